"""Measure one row with one seed, and print its record. `schedule` starts this."""

import json
import platform
import sys
from dataclasses import replace
from pathlib import Path

import jax

import aphynity_jax as ap
from aphynity_jax.cli.main import guard
from aphynity_jax.cli.runtime import set_up_jax
from aphynity_jax.numerics.machine import usable_cores
from experiments.data import TINY, simulate
from experiments.model import build
from experiments.scoring import score
from experiments.tables.baselines import score_baseline
from experiments.tables.budget import GRID_SUBSTEPS, SIZES, steps_of
from experiments.tables.rows import ROWS
from experiments.tables.store import Record
from experiments.trial import PENDULUM, Trial

_TINY_BASELINE_STEPS = 10


def measure(trial: Trial, seed: int, preset: str, out: Path, resume: bool = False) -> Record:
    sizes = {"tiny": TINY[trial.system], "tuned": SIZES.get(trial.study)}.get(preset)
    splits, steps = simulate(trial, sizes), steps_of(trial)
    if trial.baseline:
        steps = _TINY_BASELINE_STEPS if preset == "tiny" else steps
        scores, budget = score_baseline(trial, splits, seed, steps), f"{trial.baseline} {steps}"
    else:
        model = build(trial, preset)
        if preset == "tuned":
            substeps = model.settings.substeps if trial.system == PENDULUM else GRID_SUBSTEPS
            model = replace(model, settings=replace(model.settings, steps=steps, substeps=substeps))
        arguments = model.arguments(splits)
        result = ap.fit(**arguments, seed=seed, out=out, resume=resume, overwrite=not resume)
        scores = score(trial, result, splits)
        scores |= {key: result.metrics[key] for key in ("residual_norm", "train_seconds")}
        budget = str(model.settings.steps) if result.history else ""
    runs = [len(part) for part in (splits.train, splits.validation, splits.test)]
    machine = f"{jax.devices()[0].device_kind}, {usable_cores()} {platform.machine()} cores"
    return scores | {"study": trial.study, "runs": runs, "budget": budget, "machine": machine}


def _run(row: str, seed: str, preset: str, out: str, start: str) -> None:
    set_up_jax()
    print(json.dumps(measure(ROWS[row], int(seed), preset, Path(out), start == "resume")))


if __name__ == "__main__":
    sys.exit(guard(lambda: _run(*sys.argv[1:])))
