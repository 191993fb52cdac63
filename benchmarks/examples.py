"""Test errors on the public data sets.

Each fit has its own process, and its figures are kept as soon as it ends.
"""

import argparse
import importlib
import json
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from types import ModuleType

import numpy as np
from jax import Array

import aphynity_jax as ap

Scores = dict[str, float]

_EXAMPLES = Path(__file__).parents[1] / "examples"


def _example(name: str) -> ModuleType:
    sys.path.insert(0, str(_EXAMPLES))
    return importlib.import_module(name)


def _scored(result: ap.Result, test: ap.Trajectories, warmup: int = 1) -> Scores:
    return {"rmse": _example("scoring").rmse(result, test, warmup)}


def _real_pendulum(args: argparse.Namespace, seed: int) -> Scores:
    from scipy.io import loadmat

    example = _example("real_pendulum")
    path = args.data / "multiarm_single" / "SinglePendulumDataForParameterEstimation.mat"
    train = ap.read_data(path, example.physics, dt=1e-3, columns={"angle": "Y_id:1"})
    result = ap.fit(example.physics, train, example.residual, seed=seed)
    errors = [
        result.forecast(piece[:, 0], 1e-3 * np.arange(piece.shape[1]))[:, 0] - piece[0]
        for piece in loadmat(path)["Y_vad"].ravel()
    ]
    return {"rmse": _example("scoring").root_mean_square(errors)}


def _tanks(args: argparse.Namespace, seed: int, scoped: bool) -> Scores:
    example, path = _example("cascaded_tanks"), args.data / "cascaded_tanks" / "dataBenchmark.csv"
    residual = example.residual if scoped else ap.Residual()
    result = ap.fit(example.physics, example.read(path, "Est"), residual, seed=seed)
    return _scored(result, example.read(path, "Val"), 50)


def _emps(args: argparse.Namespace, seed: int, curve: str) -> Scores:
    example, folder = _example("emps"), args.data / "emps"
    train, test = (example.read(folder / f"DATA_EMPS{part}.mat") for part in ("", "_PULSES"))
    result = ap.fit(example.physics, train, getattr(example, curve), seed=seed)
    return _scored(result, test, 20) | {"mass_percent": abs(result.params["mass"] / 0.9511 - 100)}


def _tclab(args: argparse.Namespace, seed: int) -> Scores:
    example = _example("tclab")
    files = [args.data / "tclab" / f"{name}_data.txt" for name in ("hybrid_mimo", "mimo_steps")]
    records, warmup = ap.read_data(files, example.physics), example.WARMUP
    train = replace(records, runs=tuple(run[: 3 * len(run) // 4] for run in records))
    test = replace(records, runs=tuple(run[3 * len(run) // 4 - warmup :] for run in records))
    return _scored(ap.fit(example.physics, train, seed=seed), test, warmup)


def _burgers(args: argparse.Namespace, seed: int) -> Scores:
    example, path = _example("burgers"), args.data / "burgers" / "burgers.mat"
    record = ap.read_data(path, example.complete, columns={"u": "usol"})
    result = ap.fit(example.incomplete, record.rows(stop=71), seed=seed)
    return _scored(result, record.rows(start=70))


def _scratch_assay(args: argparse.Namespace, seed: int) -> Scores:
    """Fisher-KPP alone, on four seeding densities. Two others are forecast from one frame."""
    grid = ap.Grid(50.0, "neumann")

    def field(t: Array, x: Array, u: Array, params: dict[str, Array]) -> Array:
        n = x[..., 0]
        return (params["D"] * grid.laplacian(n) + params["r"] * n * (1 - n / params["K"]))[
            ..., None
        ]

    def read(*densities: int) -> ap.Trajectories:
        with np.load(args.data / "scratch_assay" / "cell_density_profiles.npz") as file:
            frames = [1000 * file[f"dens_{one}000_U_mean"][1:].T for one in densities]
        return ap.read_data([{"t": 12.0 * np.arange(5), "n": n} for n in frames], physics)

    params = {name: ap.Param(x, lower=0.0) for name, x in {"D": 500, "r": 0.1, "K": 1.5}.items()}
    physics = ap.Physics(field, ("n",), params=params, grid=grid)
    return _scored(ap.fit(physics, read(10, 14, 16, 20), None), read(12, 18))


# Each case's function, and its number of seeds.
CASES: dict[str, tuple[Callable[[argparse.Namespace, int], Scores], int]] = {
    "real_pendulum": (_real_pendulum, 5),
    "tanks": (partial(_tanks, scoped=True), 5),
    "tanks_full_scope": (partial(_tanks, scoped=False), 5),
    "emps_smooth": (partial(_emps, curve="smooth"), 5),
    "emps_detailed": (partial(_emps, curve="detailed"), 1),
    "tclab": (_tclab, 5),
    "burgers": (_burgers, 5),
    "scratch_assay": (_scratch_assay, 1),
}


def read(path: Path) -> dict[str, dict[int, Scores]]:
    """The figures in a file, by case and seed."""
    found: dict[str, dict[int, Scores]] = {}
    for row in map(json.loads, path.read_text().splitlines() if path.exists() else ()):
        found.setdefault(row["case"], {})[row["seed"]] = row["scores"]
    return found


def table(found: dict[str, dict[int, Scores]]) -> str:
    """Medians and ranges over the seeds, in Markdown."""

    def cell(values: list[float]) -> str:
        spread = f" ({min(values):.3g} to {max(values):.3g})" * (len(values) > 1)
        return f"{np.median(values):.3g}{spread}"

    lines = ["| Case | Figure | Result |", "|---|---|---|"]
    for case in (case for case in CASES if case in found):
        seeds = list(found[case].values())
        lines += [f"| {case} | {name} | {cell([s[name] for s in seeds])} |" for name in seeds[0]]
    return "\n".join(lines)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.examples", description=__doc__)
    add = parser.add_argument
    add("out", type=Path, help="a JSON Lines file; fits that it holds are not run again")
    add("--data", type=Path, required=True, help="the examples' data, a folder for each")
    add("--only", nargs="+", choices=CASES, default=list(CASES), metavar="CASE")
    add("--seeds", type=int, default=5, help="the most seeds of a case")
    add("--one", nargs=2, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.one:
        case, seed, began = args.one[0], int(args.one[1]), time.process_time()
        with warnings.catch_warnings(action="ignore"):
            scores = CASES[case][0](args, seed) | {"cpu_seconds": time.process_time() - began}
        with args.out.open("a") as file:
            print(json.dumps({"case": case, "seed": seed, "scores": scores}), file=file)
        return
    for seed in range(args.seeds):
        for case in args.only:
            if seed < CASES[case][1] and seed not in read(args.out).get(case, ()):
                print(f"Fitting {case} with seed {seed}", file=sys.stderr, flush=True)
                command = [sys.executable, "-m", "benchmarks.examples", *sys.argv[1:]]
                subprocess.run([*command, "--one", case, str(seed)], stdout=subprocess.DEVNULL)
    print(table(read(args.out)))


if __name__ == "__main__":
    main()
