"""Switches, delays, events, rest, totals and limits: their intervals' coverage, and their cost."""

import argparse
import statistics
import time
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import aphynity_jax as ap
from benchmarks.isolation import isolated

Values = Mapping[str, float]
T = np.linspace(0, 8, 81)
STEPS = np.repeat([0.0, 1.0, 0.3, 1.5, 0.0, 1.0], 14)[: len(T)]


def _normal(y: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return y + 0.02 * rng.normal(size=y.shape)


@dataclass(frozen=True)
class Experiment:
    """A model that uses one way of describing an experiment, and its plain twin.

    Attributes:
        exact: The measured quantity at the times `T`, without the library.
        twin: The changes that make the physics plain.
    """

    physics: ap.Physics
    truth: Values
    exact: Callable[[Values], np.ndarray]
    twin: Mapping[str, object]
    columns: Mapping[str, np.ndarray] = field(default_factory=dict)
    noisy: Callable[[np.ndarray, np.random.Generator], np.ndarray] = _normal

    def record(self, seed: int) -> dict[str, np.ndarray]:
        y = self.noisy(self.exact(self.truth), np.random.default_rng(seed))
        return {"t": T, self.physics.observed[0]: y, **self.columns}


def _guesses(**values: float) -> dict[str, ap.Param]:
    return {name: ap.Param(value, lower=0.0) for name, value in values.items()}


def _fed_until(p: Values) -> np.ndarray:
    fed = p["feed"] / p["k"] * -np.expm1(-p["k"] * np.minimum(T, p["stop"]))
    return fed * np.exp(-p["k"] * np.maximum(T - p["stop"], 0))


def _heated(p: Values) -> np.ndarray:
    since = np.maximum(T[:, None] - T - p.get("late", 0), 0)
    return p["gain"] * -np.expm1(-since / p["tau"]) @ np.diff(STEPS, prepend=0)


def _bounced(p: Values) -> np.ndarray:
    def floor(t: float, x: np.ndarray) -> float:
        return x[0]

    vars(floor).update(terminal=True, direction=-1)
    t, x, found = 0.0, [20.0, 0.0], np.empty(len(T))
    while t < T[-1]:
        flight = solve_ivp(
            lambda t, x: [x[1], -9.81 - p["drag"] * x[1]],
            (t, T[-1]),
            x,
            events=floor,
            dense_output=True,
            rtol=1e-10,
            atol=1e-10,
        )
        found[t <= T] = flight.sol(T[t <= T])[0]
        t, x = flight.t[-1], [0.0, -p["bounce"] * flight.y[1, -1]]
    return found


def _bound(p: Values) -> np.ndarray:
    """A receptor, of which there are two units, at rest under half a unit of its ligand."""
    found = [2 * p["on"] / (p["on"] + 2 * p["off"])]
    for ligand, dt in zip(STEPS, np.diff(T), strict=False):
        rate = p["on"] * ligand + p["off"]
        rest = 2 * p["on"] * ligand / rate
        found.append(rest + (found[-1] - rest) * np.exp(-rate * dt))
    return np.array(found)


def _decayed(p: Values) -> np.ndarray:
    return p["first"] * np.exp(-p["k"] * T)


def _excreted(p: Values) -> np.ndarray:
    return -np.diff(_decayed(p), prepend=np.nan)


def _decay(noise: ap.Noise, first: float = 1.0, **more: float) -> ap.Physics:
    params = _guesses(k=0.3, first=first, **more)
    return ap.Physics(
        lambda t, x, u, p: -p["k"] * x, ("y",), params=params, start={"y": "first"}, noise=noise
    )


EXPERIMENTS = {
    "switch": Experiment(
        ap.Physics(
            lambda t, x, u, p: jnp.where(t < p["stop"], p["feed"], 0.0) - p["k"] * x,
            ("y",),
            params=_guesses(stop=2.5, feed=0.7, k=0.3),
            start={"y": 0.0},
        ),
        {"stop": 3.33, "feed": 1.0, "k": 0.5},
        _fed_until,
        {"field": lambda t, x, u, p: p["feed"] / (1 + (t / p["stop"]) ** 8) - p["k"] * x},
    ),
    "delay": Experiment(
        ap.Physics(
            lambda t, x, u, p: (p["gain"] * u - x) / p["tau"],
            ("y",),
            inputs=("heater",),
            params=_guesses(late=0.2, gain=1.0, tau=1.0),
            start={"y": 0.0},
            delays={"heater": "late"},
        ),
        {"late": 0.43, "gain": 2.0, "tau": 0.7},
        _heated,
        {"delays": None, "params": _guesses(gain=1.0, tau=1.0)},
        {"heater": STEPS},
    ),
    "event": Experiment(
        ap.Physics(
            lambda t, x, u, p: [x[1], -9.81 - p["drag"] * x[1]],
            ("y", "v"),
            observed=("y",),
            params=_guesses(drag=0.2, bounce=0.7),
            events=[
                ap.Event(lambda t, x, u, p: x[0], lambda t, x, u, p: [0, -p["bounce"] * x[1]], -1)
            ],
            start={"y": 20.0, "v": 0.0},
        ),
        {"drag": 0.1, "bounce": 0.85},
        _bounced,
        {
            "events": (),
            "field": lambda t, x, u, p: [x[1], 9.81 * (p["bounce"] - x[0] / 6) - p["drag"] * x[1]],
        },
    ),
    "rest": Experiment(
        ap.Physics(
            lambda t, x, u, p: (p["on"] * u[0] * x[0] - p["off"] * x[1]) * jnp.array([-1, 1]),
            ("free", "y"),
            inputs=("ligand",),
            observed=("y",),
            params=_guesses(on=1.0, off=0.5),
            start=ap.Steady({"ligand": 0.5}, {"free": 2.0, "y": 0.0}),
        ),
        {"on": 2.0, "off": 0.8},
        _bound,
        {"start": {"free": 0.89, "y": 1.11}},
        {"ligand": STEPS},
    ),
    "totals": Experiment(
        _decay(ap.Noise(), 10.0).changed(
            observe=lambda t, x, u, p: p["k"] * x,
            observed=("urine",),
            totals=("urine",),
            noise=None,
        ),
        {"k": 0.5, "first": 20.0},
        _excreted,
        {"totals": ()},
    ),
    "limit": Experiment(
        _decay(ap.Noise(below=0.1)),
        {"k": 0.5, "first": 2.0},
        _decayed,
        {"noise": None},
        noisy=lambda y, rng: np.maximum(_normal(y, rng), 0.1),
    ),
    "noise formula": Experiment(
        _decay(ap.Noise(sd=lambda y, u, p: p["a"] + p["b"] * y), a=0.05, b=0.05),
        {"k": 0.5, "first": 2.0, "a": 0.01, "b": 0.1},
        _decayed,
        {"noise": None, "params": _guesses(k=0.3, first=1.0)},
        noisy=lambda y, rng: rng.normal(y, 0.01 + 0.1 * y),
    ),
    "negative binomial": Experiment(
        _decay(ap.Noise("negative_binomial"), 100.0),
        {"k": 0.5, "first": 200.0},
        _decayed,
        {"noise": ap.Noise("poisson")},
        noisy=lambda y, rng: rng.negative_binomial(10, 10 / (10 + y)).astype(float),
    ),
}


def coverage(experiment: Experiment, records: int) -> dict[str, int]:
    """How many of the 95 % intervals hold the truth, and how many fits warn."""
    found = dict.fromkeys([*experiment.truth, "warned"], 0)
    for seed in range(records):
        data = ap.read_data(experiment.record(seed), experiment.physics)
        result = ap.fit(experiment.physics, data, None, progress=False)
        for name, true in experiment.truth.items():
            low, high = result.intervals.get(name) or (np.nan, np.nan)
            found[name] += bool(low <= true <= high)
        found["warned"] += bool(result.warnings)
    return found


def _seconds(name: str, plain: bool) -> list[float]:
    """Of a first fit, and of one that finds its programs compiled."""
    warnings.simplefilter("ignore", ap.AphynityWarning)
    experiment = EXPERIMENTS[name]
    physics = experiment.physics.changed(**experiment.twin) if plain else experiment.physics
    record = experiment.record(0)
    # Each gets data that it can fit, since a wrong model takes longer.
    true = physics.changed(params={key: experiment.truth[key] for key in physics.params})
    data = ap.read_data(record, true)
    y = ap.evaluate(true, data).predict(data)[0].observed[:, 0]
    record[physics.observed[0]] = experiment.noisy(y, np.random.default_rng(0))
    jax.clear_caches()
    data, found = ap.read_data(record, physics), []
    for _ in range(4):
        began = time.perf_counter()
        ap.fit(physics, data, None, progress=False)
        found.append(time.perf_counter() - began)
    return [found[0], statistics.median(found[1:])]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.described", description=__doc__)
    parser.add_argument("what", choices=("coverage", "time"))
    parser.add_argument("--only", nargs="+", choices=EXPERIMENTS, default=list(EXPERIMENTS))
    parser.add_argument("--records", type=int, default=100)
    options = parser.parse_args()
    warnings.simplefilter("ignore", ap.AphynityWarning)
    for name in options.only:
        if options.what == "coverage":
            print(f"{name}, of {options.records}:", coverage(EXPERIMENTS[name], options.records))
            continue
        own, twin = (isolated("described._seconds", name, plain) for plain in (False, True))
        print(
            f"{name}: first fit {own[0]:.1f} s, twin {twin[0]:.1f}; "
            f"later fits {own[1]:.2f} s, twin {twin[1]:.2f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
