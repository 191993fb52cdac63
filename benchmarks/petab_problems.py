"""PEtab's conformance suite, and the log-likelihoods of published problems."""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import yaml

import aphynity_jax as ap


def conformance(path: Path) -> str:
    """Of one case, whose solution lies beside it."""
    solution = yaml.safe_load(path.with_name(f"{path.stem}_solution.yaml").read_text())
    try:
        found = ap.evaluate(*ap.read_petab(path)).metrics["log_likelihood"]
    except ap.AphynityError as refusal:
        return f"refused: {refusal}"
    return "right" if abs(found - solution["llh"]) < solution["tol_llh"] else f"WRONG: {found}"


def published(path: Path, fitting: bool) -> str:
    """At the nominal values, or fitted from guesses that are up to twice off."""
    began, (physics, data) = time.perf_counter(), ap.read_petab(path)
    if fitting:
        rng, free = np.random.default_rng(0), physics.params.items()
        guesses = {
            n: p.guess * 2 ** rng.uniform(-1, 1)
            for n, p in free
            if isinstance(p, ap.Param) and not p.fixed
        }
        result = ap.fit(*ap.read_petab(path, guesses), None, progress=False)
    else:
        result = ap.evaluate(physics, data)
    return f"{result.metrics['log_likelihood']:.4f} in {time.perf_counter() - began:.0f} s"


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.petab_problems", description=__doc__
    )
    parser.add_argument("what", choices=("conformance", "nominal", "fit"))
    parser.add_argument("problems", type=Path, nargs="+", help="their YAML files")
    options = parser.parse_args()
    warnings.simplefilter("ignore", ap.AphynityWarning)
    for path in options.problems:
        found = (
            conformance(path)
            if options.what == "conformance"
            else published(path, options.what == "fit")
        )
        print(f"{path.parent.parent.name}/{path.parent.name}: {found}", flush=True)


if __name__ == "__main__":
    main()
