"""How often a fit of the physics alone finds the optimum, and its intervals hold the truth."""

import argparse
import warnings
from collections import Counter
from functools import cache

import numpy as np
from scipy.signal import lfilter

import aphynity_jax as ap
from benchmarks.problems import SYSTEMS, case, field_of, solve

# Each kind of data: its rows, its noise family, and the correlation between neighbouring errors.
KINDS = {
    "white": (60, "normal", 0.0),
    "lognormal": (60, "lognormal", 0.0),
    "correlated": (150, "normal", 0.9),
    "15 rows": (15, "normal", 0.0),
}
_COVERED = ("logistic", "Lotka-Volterra")
_WITHIN = 0.1


def shortfall(seed: int) -> tuple[float, ap.Result]:
    """By how many nats a fit from the guesses falls short of SciPy's from the true values."""
    problem = case(seed)
    result = _fit(problem.physics, problem.columns)
    return problem.scipy_log_likelihood() - result.metrics["log_likelihood"], result


def covered(kind: str, seed: int) -> list[bool]:
    """For each parameter of one data set, whether its interval holds it. None counts as a miss."""
    (rows, family, correlation), name = KINDS[kind], _COVERED[seed % len(_COVERED)]
    system, rng = SYSTEMS[name], np.random.default_rng([seed, list(KINDS).index(kind)])
    t = np.linspace(0, system.span, rows)
    clean = solve(system, system.params, system.start, t)
    white = rng.normal(size=(rows + 100, clean.shape[1]))
    errors = lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], white, axis=0)[100:]
    noisy = (
        clean * np.exp(0.2 * errors)
        if family == "lognormal"
        else clean + 0.05 * clean.std(0) * errors
    )
    found = _fit(_physics(name, family), {"t": t, "x": noisy[None]}).intervals
    ends = (found.get(f"p{i}", (np.nan, np.nan)) for i in range(len(system.params)))
    return [low < true < high for true, (low, high) in zip(system.params, ends, strict=True)]


@cache
def _physics(name: str, family: str) -> ap.Physics:
    system = SYSTEMS[name]
    guesses = (value * (1.5 if i % 2 else 0.6) for i, value in enumerate(system.params))
    params = {f"p{i}": ap.Param(guess, lower=0.0) for i, guess in enumerate(guesses)}
    states = [f"x{i}" for i in range(len(system.start))]
    return ap.Physics(field_of(name), states, params=params, noise=ap.Noise(family))


def _fit(physics: ap.Physics, columns: dict[str, np.ndarray]) -> ap.Result:
    with warnings.catch_warnings(action="ignore"):
        return ap.fit(physics, ap.read_data(columns, physics), None, progress=False)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.reliability", description=__doc__)
    parser.add_argument("--problems", type=int, default=100, help="for the optimum (default: 100)")
    parser.add_argument("--sets", type=int, default=200, help="of each kind (default: 200)")
    parser.add_argument("--first-seed", type=int, default=0)
    args = parser.parse_args()
    tally = Counter[str]()
    for seed in range(args.first_seed, args.first_seed + args.problems):
        nats, result = shortfall(seed)
        outcome = "found" if nats < _WITHIN else "missed"
        outcome += " with a warning" * bool(result.warnings)
        tally[outcome] += 1
        if outcome != "found":
            print(
                f"Seed {seed}, {case(seed).name}: {outcome}, {nats:.3g} nats.",
                *result.warnings,
                flush=True,
            )
    print(f"The optimum, within {_WITHIN} nat:", dict(tally), flush=True)
    for kind in KINDS if args.sets else ():
        hits = [hit for seed in range(args.sets) for hit in covered(kind, args.first_seed + seed)]
        print(f"Coverage, {kind}: {np.mean(hits):.1%} of {len(hits)} intervals", flush=True)


if __name__ == "__main__":
    main()
