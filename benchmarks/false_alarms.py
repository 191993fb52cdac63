"""How often a right model gets a warning, and whether a wrong one's warning names the cause."""

import argparse
import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np
from scipy.signal import lfilter

import aphynity_jax as ap
from benchmarks.problems import SYSTEMS, field_of, solve

Columns = dict[str, np.ndarray]
Spoil = Callable[[np.ndarray, np.random.Generator], np.ndarray]


def _normal(share: float) -> Spoil:
    return lambda x, rng: x + share * x.std(axis=0) * rng.normal(size=x.shape)


_USUAL = _normal(0.05)


def _then(change: Spoil) -> Spoil:
    return lambda x, rng: change(_normal(0.03)(x, rng), rng)


def _by_ratio(x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return x * np.exp(0.1 * rng.normal(size=x.shape))


def _spiked(x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    x[rng.integers(5, len(x) - 5)] += 2 * x.std(axis=0)
    return x


def _correlated(x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return x + lfilter([0.02], [1, -0.9], rng.normal(size=x.shape), axis=0) * x.std(axis=0)


@dataclass(frozen=True, eq=False)
class Kind:
    """A textbook system, and how it is measured.

    Attributes:
        cause: For a wrong model, words that one of its warnings must hold.
        known: Whether the start is stated.
        spread: Of the logarithm of the first parameter over the runs.
        population: Whether the model allows for that.
        fitted_as: The system whose equations are fitted, if they are not the true ones.
    """

    system: str
    rows: int = 60
    spoil: Spoil = _USUAL
    noise: ap.Noise = field(default_factory=ap.Noise)
    cause: str = ""
    hidden: bool = False
    known: bool = False
    runs: int = 1
    spread: float = 0.0
    population: bool = False
    fitted_as: str = ""


RIGHT = {
    "plain": Kind("Lotka-Volterra"),
    "12 rows": Kind("cooling", 12),
    "2,000 rows": Kind("oscillator", 2000),
    "no noise": Kind("van der Pol", spoil=_normal(0.0)),
    "noise of half the signal": Kind("oscillator", 200, _normal(0.5)),
    "growth out of the noise": Kind("logistic"),
    "stated sd": Kind("cooling", 40, lambda x, r: r.normal(x, 8.0), ap.Noise(sd=8.0)),
    "lognormal": Kind("logistic", spoil=_by_ratio, noise=ap.Noise("lognormal")),
    "proportional": Kind(
        "second order", 60, lambda x, r: r.normal(x, 0.1 * x), ap.Noise("proportional")
    ),
    "counts": Kind("SIR", 30, lambda x, r: r.poisson(x) * 1.0, ap.Noise("poisson"), known=True),
    "heavy tails": Kind(
        "cooling", 80, lambda x, r: x + r.standard_t(4, x.shape), ap.Noise("student")
    ),
    "hidden rate": Kind("oscillator", 100, hidden=True),
    "hidden, with a start": Kind("SIR", 30, hidden=True, known=True),
    "consecutive reactions": Kind("consecutive", 25, hidden=True, known=True),
    "rounded readings": Kind("cooling", spoil=_then(lambda x, _: x.round())),
    "missing values": Kind(
        "Lotka-Volterra", spoil=_then(lambda x, r: np.where(r.random(x.shape) < 0.3, np.nan, x))
    ),
    "saturating rate": Kind("Michaelis-Menten", spoil=_normal(0.02)),
    "several runs": Kind("second order", 20, runs=5),
    "population": Kind("second order", 12, known=True, runs=15, spread=0.3, population=True),
    "steep growth": Kind("exponential growth", 30),
}
WRONG = {
    "a bad row": Kind("cooling", spoil=_then(_spiked), cause="squared error"),
    "a saturated sensor": Kind(
        "oscillator", 100, _then(lambda x, _: np.minimum(x, 0.5)), cause="saturated", hidden=True
    ),
    "errors that grow": Kind("logistic", 100, _by_ratio, cause="grow with the signal"),
    "correlated errors": Kind("oscillator", 200, _correlated, cause="have a pattern"),
    "too small an sd": replace(
        RIGHT["stated sd"], noise=ap.Noise(sd=2.0), cause="times as large as its noise"
    ),
    "runs that differ": replace(RIGHT["population"], population=False, cause="between runs"),
    "a wrong law": Kind(
        "Michaelis-Menten", spoil=_normal(0.005), fitted_as="cooling", cause="physics lacks"
    ),
}


def warnings_of(kind: Kind, seed: int) -> tuple[str, ...]:
    """Those of a fit of the physics alone to one seeded data set."""
    system, physics, rng = SYSTEMS[kind.system], _physics(kind), np.random.default_rng(seed)
    t, runs = np.linspace(0, system.span, kind.rows), list[Columns]()
    truth = np.array(system.params) * rng.uniform(0.8, 1.25, len(system.params))
    for _ in range(kind.runs):
        own = truth * np.exp(kind.spread * rng.normal() * (np.arange(len(truth)) == 0))
        start = np.array(system.start) * (1 if kind.known else rng.uniform(0.8, 1.25))
        x = kind.spoil(solve(system, own, start, t), rng)
        runs.append({"t": t} | {name: x[:, int(name[1:])] for name in physics.observed})
    with warnings.catch_warnings(action="ignore"):
        return ap.fit(physics, ap.read_data(runs, physics), None, progress=False).warnings


@cache
def _physics(kind: Kind) -> ap.Physics:
    name = kind.fitted_as or kind.system
    system = SYSTEMS[name]
    states = [f"x{i}" for i in range(len(system.start))]
    params = {
        f"p{i}": ap.Param(
            value * (1.5 if i % 2 else 0.6),
            lower=None if kind.fitted_as else 0.0,
            population=kind.population and i == 0,
        )
        for i, value in enumerate(system.params)
    }
    hidden = system.hideable * kind.hidden
    return ap.Physics(
        field_of(name),
        states,
        observed=[state for i, state in enumerate(states) if i not in hidden],
        params=params,
        start=dict(zip(states, system.start, strict=True)) if kind.known else None,
        noise=kind.noise,
    )


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.false_alarms", description=__doc__)
    parser.add_argument("--sets", type=int, default=10, help="of each kind (default: 10)")
    parser.add_argument("--first-seed", type=int, default=0)
    args, tally = parser.parse_args(), Counter[str]()
    for number, (name, kind) in enumerate((RIGHT | WRONG).items()):
        for seed in range(args.first_seed, args.first_seed + args.sets):
            found = warnings_of(kind, 1000 * number + seed)
            named = any(kind.cause in warning for warning in found)
            tally["wrong" if kind.cause else "right"] += named
            if named != bool(kind.cause):
                print(f"{name}, seed {seed}:", *found or ["no warning"], flush=True)
    print(f"Right models with a warning: {tally['right']} of {len(RIGHT) * args.sets}")
    print(f"Wrong models whose cause is named: {tally['wrong']} of {len(WRONG) * args.sets}")


if __name__ == "__main__":
    main()
