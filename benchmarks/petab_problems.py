"""PEtab's conformance suite, and the log-likelihoods of published problems."""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import yaml

import aphynity_jax as ap
from aphynity_jax.model.param_space import numeric_params
from aphynity_jax.petab.problem import Source
from aphynity_jax.reporting.summary import starts_that_agree
from benchmarks.isolation import peak_bytes


def conformance(path: Path) -> str:
    """Of one case, whose solution lies beside it."""
    solution = yaml.safe_load(path.with_name(f"{path.stem}_solution.yaml").read_text())
    try:
        found = ap.evaluate(*ap.read_petab(path)).metrics["log_likelihood"]
    except ap.AphynityError as refusal:
        return f"refused: {refusal}"
    return "right" if abs(found - solution["llh"]) < solution["tol_llh"] else f"WRONG: {found}"


def guessed(source: Source) -> tuple[ap.Physics, ap.Trajectories]:
    """With guesses that are up to twice off."""
    rng, params = np.random.default_rng(0), numeric_params(ap.read_petab(source)[0])
    guesses = {n: p.guess * 2 ** rng.uniform(-1, 1) for n, p in params.items() if not p.fixed}
    return ap.read_petab(source, guesses)


def published(path: Path, fitting: bool, starts: int | None) -> str:
    """At the nominal values, or fitted with its intervals."""
    began = time.perf_counter()
    if fitting:
        result = ap.fit(*guessed(path), None, settings=ap.Settings(starts=starts), progress=False)
    else:
        result = ap.evaluate(*ap.read_petab(path))
    found = f"{result.metrics['log_likelihood']:.4f} in {time.perf_counter() - began:.0f} s"
    peak = peak_bytes() / 1e9
    reached = starts_that_agree(result) or "all"
    search = f", {reached} starts there, converged {result.metrics['converged']}"
    return f"{found}{search * fitting}, {peak:.1f} GB so far"


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.petab_problems", description=__doc__
    )
    parser.add_argument("what", choices=("conformance", "nominal", "fit"))
    parser.add_argument("problems", type=Path, nargs="+", help="their YAML files")
    parser.add_argument("--starts", type=int, help="of a fit")
    options = parser.parse_args()
    warnings.simplefilter("ignore", ap.AphynityWarning)
    for path in options.problems:
        found = (
            conformance(path)
            if options.what == "conformance"
            else published(path, options.what == "fit", options.starts)
        )
        print(f"{path.parent.parent.name}/{path.parent.name}: {found}", flush=True)


if __name__ == "__main__":
    main()
