"""Whole commands, timed from outside: start-up, compilation and plots included."""

import itertools
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from aphynity_jax.errors import AphynityError
from benchmarks.isolation import Figures, isolated, median_seconds
from experiments.data import SCORED_SEED
from experiments.sweep import GRID

ROOT = Path(__file__).resolve().parents[1]
_LOOPED = 3
_SCORES = ("log10_mse", "true_model_log10_mse", "param_error_percent", "projection_error_percent")


def sweep(machine: Figures) -> Figures:
    """The whole command with an empty compilation cache, beside a loop that has compiled."""
    members = [dict(zip(GRID, one, strict=True)) for one in itertools.product(*GRID.values())]
    # Far apart in the grid.
    timed = members[:: len(members) // _LOOPED + 1]
    loop = len(members) * isolated("fits.warm_seconds", machine["platform"], timed)
    with _scratch() as folder:
        flags = ("--out", folder / "run", "--platform", machine["platform"])
        seconds = _seconds(folder, "experiments.sweep", *flags)
    return {
        "members": len(members),
        "sweep_seconds": seconds,
        "warm_loop_seconds": loop,
        "speedup_over_warm_loop": loop / seconds,
        "note": f"The warm loop is extrapolated from {len(timed)} of its fits.",
    }


def experiment(system: str, machine: Figures, *flags: str) -> Figures:
    """With empty caches, so its data are simulated too. No default was chosen on those data."""
    module = f"experiments.{system.replace('-', '_')}"
    flags += ("--platform", machine["platform"], f"--data-seed={SCORED_SEED}")
    with _scratch() as folder:
        cpu = os.times()
        seconds = _seconds(folder, module, "--out", folder / "run", *flags, fresh=True)
        cpu_seconds = sum(os.times()[2:4]) - sum(cpu[2:4])
        metrics = json.loads((folder / "run" / "metrics.json").read_bytes())
    scores = {name: metrics[name] for name in _SCORES}
    return {"seconds": seconds, "cpu_seconds": cpu_seconds} | scores


def startup(machine: Figures) -> Figures:
    with _scratch() as folder:
        seconds = median_seconds(lambda: _seconds(folder, "aphynity_jax.cli.main", "--help"), 1.0)
    return {"help_seconds": seconds}


def large_csv(machine: Figures) -> Figures:
    with _scratch() as folder:
        isolated("fits.write_long_record", folder / "swing.csv")
        return isolated("fits.read_and_fit", machine["platform"], folder / "swing.csv")


@contextmanager
def _scratch() -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="aphynity-benchmark-") as folder:
        yield Path(folder)


def _seconds(scratch: Path, module: str, *arguments: object, fresh: bool = False) -> float:
    variables = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(scratch / "compiled")}
    variables |= {"APHYNITY_CACHE": str(scratch / "cache")} if fresh else {}
    command, began = [sys.executable, "-m", module, *map(str, arguments)], time.perf_counter()
    done = subprocess.run(command, cwd=ROOT, env=variables, capture_output=True, text=True)
    if done.returncode:
        raise AphynityError(f"python -m {module} failed:\n{done.stderr[-2000:]}")
    return time.perf_counter() - began
