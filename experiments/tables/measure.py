"""Measure one row with one seed, and print its record. `schedule` starts this."""

import json
import math
import platform
import sys
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import jax

import aphynity_jax as ap
from aphynity_jax.cli.main import guard
from aphynity_jax.cli.runtime import set_up_jax
from aphynity_jax.kernels.machine import usable_cores
from aphynity_jax.locations import holding, replacing
from aphynity_jax.systems.splits import Splits
from experiments.data import SCORED_SEED, TINY, simulate
from experiments.model import Model, build
from experiments.scoring import forecast_error, score
from experiments.tables.baselines import score_baseline
from experiments.tables.budget import FIXED_MULTIPLIERS, GRID_SUBSTEPS, SIZES, STEPS
from experiments.tables.rows import NAMED
from experiments.tables.store import Record
from experiments.trial import PENDULUM, Trial

_TINY_BASELINE_STEPS = 10


def measure(trial: Trial, seed: int, preset: str, out: Path, resume: bool = False) -> Record:
    sizes = {"tiny": TINY[trial.system], "tuned": SIZES.get(trial.study)}.get(preset)
    splits = simulate(trial, sizes, SCORED_SEED)
    if trial.baseline:
        steps = _TINY_BASELINE_STEPS if preset == "tiny" else STEPS[trial.baseline]
        scores, budget = score_baseline(trial, splits, seed, steps), f"{trial.baseline} {steps}"
    else:
        model, tried = budgeted(trial, preset), dict[str, float]()
        if trial.ablation == "fixed-lambda" and preset == "tuned":
            result, tried = _with_best_multiplier(trial, model, splits, seed, out)
        else:
            kept: dict[str, Any] = {"out": out, "resume": resume, "overwrite": not resume}
            result = ap.fit(**model.arguments(splits), seed=seed, explain=False, **kept)
        scores = score(trial, result, splits) | ({"validation_mse": tried} if tried else {})
        scores |= {key: result.metrics[key] for key in ("residual_norm", "train_seconds")}
        budget = str(model.settings.steps or "") if result.history else ""
    runs = [len(part) for part in (splits.train, splits.validation, splits.test)]
    machine = f"{jax.devices()[0].device_kind}, {usable_cores()} {platform.machine()} cores"
    return scores | {"study": trial.study, "runs": runs, "budget": budget, "machine": machine}


def budgeted(trial: Trial, preset: str) -> Model:
    model = build(trial, preset)
    if preset != "tuned":
        return model
    substeps = model.settings.substeps if trial.system == PENDULUM else GRID_SUBSTEPS
    settings = replace(model.settings, steps=STEPS.get(trial.study), substeps=substeps)
    return replace(model, settings=settings)


def _with_best_multiplier(
    trial: Trial, model: Model, splits: Splits, seed: int, out: Path
) -> tuple[ap.Result, dict[str, float]]:
    """The fit, and the validation error of each fixed λ. Seed 0 chooses for all the seeds."""

    @cache
    def fitted(multiplier: float, seed: int) -> ap.Result:
        fixed = replace(model, settings=replace(model.settings, multiplier=multiplier))
        return ap.fit(**fixed.arguments(splits), seed=seed, explain=False)

    def error(multiplier: float) -> float:
        try:
            return forecast_error(trial, fitted(multiplier, 0), splits.validation)[0]
        except ap.AphynityError:
            return math.inf

    kept = out.with_name(f"{trial.name}-multipliers.json")
    kept.parent.mkdir(parents=True, exist_ok=True)
    with holding(kept.with_suffix(".lock")) as locked:
        if seed == 0 or not kept.exists():
            text = json.dumps({f"{one:g}": error(one) for one in FIXED_MULTIPLIERS})
            with replacing(kept, locked=locked) as partial:
                partial.write_text(text)
        errors: dict[str, float] = json.loads(kept.read_text())
    result = fitted(float(min(errors, key=errors.__getitem__)), seed)
    result.save(out, overwrite=True)
    return result, errors


def _run(row: str, seed: str, preset: str, out: str, start: str) -> None:
    set_up_jax()
    print(json.dumps(measure(NAMED[row], int(seed), preset, Path(out), start == "resume")))


if __name__ == "__main__":
    sys.exit(guard(lambda: _run(*sys.argv[1:])))
