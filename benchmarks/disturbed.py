"""Process noise: how often the default fit's intervals hold the truth, and what it costs."""

import argparse
import time
import warnings
from collections import Counter
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.linalg import expm

import aphynity_jax as ap
from benchmarks.isolation import isolated


def discretised(
    slopes: np.ndarray, gains: np.ndarray, pushes: np.ndarray, dt: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The exact step of a linear system under held inputs, and its covariance, after Van Loan."""
    n = len(slopes)
    step = expm(np.pad(np.hstack([slopes, gains]), ((0, gains.shape[1]), (0, 0))) * dt)[:n]
    both = expm(np.block([[-slopes, np.diag(pushes**2)], [0 * slopes, slopes.T]]) * dt)
    return step[:, :n], step[:, n:], step[:, :n] @ both[:n, n:]


@dataclass(frozen=True)
class Linear:
    """A linear system that random forces push, of which one state is measured."""

    physics: ap.Physics
    truth: dict[str, float]
    pushes: tuple[float, ...]
    noise: float
    dt: float
    start: tuple[float, ...] = (0.0, 0.0)

    def matrices(self, params: dict[str, float]) -> tuple[np.ndarray, np.ndarray]:
        n, units = len(self.start), np.eye(len(self.start) + len(self.physics.inputs))
        columns = np.array([self.physics.field(0, one[:n], one[n:], params) for one in units]).T
        return columns[:, :n], columns[:, n:]

    def record(self, seed: int, rows: int = 400, **changes: float) -> dict[str, np.ndarray]:
        rng, t, physics = np.random.default_rng(seed), np.arange(rows) * self.dt, self.physics
        heating = np.repeat(2.0 * rng.integers(0, 2, rows // 16 + 1), 16)[:rows]
        u = np.column_stack([8 + 4 * np.sin(t / 3.8), heating])[:, : len(physics.inputs)]
        matrices = self.matrices(self.truth | changes)
        step, gain, covariance = discretised(*matrices, np.array(self.pushes), self.dt)
        states = [np.array(self.start)]
        for push in rng.multivariate_normal(0 * states[0], covariance, rows - 1) + u[:-1] @ gain.T:
            states.append(step @ states[-1] + push)
        (name,) = physics.observed
        y = rng.normal(np.array(states)[:, physics.states.index(name)], self.noise)
        return {"t": t, name: y, **dict(zip(physics.inputs, u.T, strict=True))}


def _guesses(**values: float) -> dict[str, ap.Param]:
    return {name: ap.Param(value, lower=0.0) for name, value in values.items()}


SYSTEMS = {
    "oscillator": Linear(
        ap.Physics(
            lambda t, x, u, p: [x[1], -p["k"] * x[0] - p["c"] * x[1]],
            ("x", "v"),
            observed=("x",),
            params=_guesses(k=3.0, c=0.25),
        ),
        {"k": 4.0, "c": 0.4},
        pushes=(0.0, 0.9),
        noise=0.05,
        dt=0.2,
    ),
    "house": Linear(
        ap.Physics(
            lambda t, x, u, p: [
                ((u[0] - x[0]) / p["Ro"] + (x[1] - x[0]) / p["Ri"]) / p["Cw"],
                ((x[0] - x[1]) / p["Ri"] + u[1]) / p["Ci"],
            ],
            ("wall", "air"),
            inputs=("outside", "heating"),
            observed=("air",),
            initial={"wall": 20.0},
            params=_guesses(Ro=8.0, Ri=3.0, Cw=6.0, Ci=0.6),
        ),
        {"Ro": 12.0, "Ri": 2.0, "Cw": 4.0, "Ci": 1.0},
        pushes=(0.1, 0.2),
        noise=0.05,
        dt=0.5,
        start=(19.0, 21.0),
    ),
}


def coverage(system: Linear, records: int) -> Counter[str]:
    """How many intervals hold the truth, and what the fits took the noise for."""
    found = Counter[str]()
    for seed in range(records):
        data = ap.read_data(system.record(seed), system.physics)
        result = ap.fit(system.physics, data, None, progress=False)
        for name, true in system.truth.items():
            low, high = result.intervals.get(name) or (np.nan, np.nan)
            found[name] += bool(low <= true <= high)
        found[result.metrics["noise_model"]["kind"]] += 1
    return found


def _seconds(states: int, rows: int) -> list[float]:
    """Of a first fit and a second: a row of rooms, of which the first is pushed and measured."""
    warnings.simplefilter("ignore", ap.AphynityWarning)
    names = [f"room{i}" for i in range(states)]

    def conduction(t: float, x: Array, u: Array, p: dict[str, float]) -> Array:
        flows = jnp.pad(p["k"] * jnp.diff(x), 1)
        return (jnp.diff(flows) - p["loss"] * x).at[0].add(u[1])

    physics = ap.Physics(
        conduction,
        names,
        inputs=("outside", "heating"),
        observed=names[:1],
        params=_guesses(k=0.5, loss=0.3),
        start=dict.fromkeys(names, 0.0),
        disturbed=names[:1],
    )
    zeros = (0.0,) * states
    system = Linear(physics, {"k": 0.8, "loss": 0.2}, (0.2, *zeros[1:]), 0.05, 0.25, zeros)
    data, found = ap.read_data(system.record(0, rows), physics), []
    for _ in range(2):
        began = time.perf_counter()
        ap.fit(
            physics, data, None, settings=ap.Settings(input_interpolation="hold"), progress=False
        )
        found.append(time.perf_counter() - began)
    return found


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.disturbed", description=__doc__)
    parser.add_argument("what", choices=("coverage", "time"))
    parser.add_argument("--records", type=int, default=100)
    options = parser.parse_args()
    warnings.simplefilter("ignore", ap.AphynityWarning)
    if options.what == "coverage":
        for name, system in SYSTEMS.items():
            print(
                f"{name}, of {options.records}:",
                dict(coverage(system, options.records)),
                flush=True,
            )
        return
    for states, rows in [(2, 1000), (2, 10_000), (5, 1000), (10, 1000), (20, 1000)]:
        first, later = isolated("disturbed._seconds", states, rows)
        print(
            f"{states} states, {rows} rows: first fit {first:.1f} s, second {later:.1f}", flush=True
        )


if __name__ == "__main__":
    main()
