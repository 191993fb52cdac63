"""Measure one row with one seed, and print its record. `schedule` starts this."""

import json
import math
import platform
import sys
from dataclasses import replace
from pathlib import Path

import jax

import aphynity_jax as ap
from aphynity_jax.cli.main import guard
from aphynity_jax.cli.runtime import set_up_jax
from aphynity_jax.locations import holding, replacing
from aphynity_jax.numerics.machine import usable_cores
from aphynity_jax.systems.splits import Splits
from experiments.data import SCORED_SEED, TINY, simulate
from experiments.model import Model, build
from experiments.scoring import forecast_error, score
from experiments.tables.baselines import score_baseline
from experiments.tables.budget import FIXED_MULTIPLIERS, GRID_SUBSTEPS, SIZES, STEPS
from experiments.tables.rows import ROWS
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
        model, tried = budgeted(trial, preset), {}
        if trial.ablation == "fixed-lambda" and preset == "tuned":
            kept = out.with_name(f"{trial.name}-multipliers.json")
            tried = _multiplier_errors(trial, model, splits, kept, again=seed == 0)
            model = _with_multiplier(model, float(min(tried, key=tried.__getitem__)))
        arguments = model.arguments(splits)
        result = ap.fit(**arguments, seed=seed, out=out, resume=resume, overwrite=not resume)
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


def _multiplier_errors(
    trial: Trial, model: Model, splits: Splits, kept: Path, again: bool
) -> dict[str, float]:
    """The validation error of each fixed λ with seed 0. It is kept for the other seeds."""

    def error(multiplier: float) -> float:
        try:
            result = ap.fit(**_with_multiplier(model, multiplier).arguments(splits))
            return forecast_error(trial, result, splits.validation)[0]
        except ap.AphynityError:
            return math.inf

    kept.parent.mkdir(parents=True, exist_ok=True)
    with holding(kept.with_suffix(".lock")) as locked:
        if again or not kept.exists():
            errors = {f"{one:g}": error(one) for one in FIXED_MULTIPLIERS}
            with replacing(kept, locked=locked) as partial:
                partial.write_text(json.dumps(errors))
        return dict(json.loads(kept.read_text()))


def _with_multiplier(model: Model, multiplier: float) -> Model:
    return replace(model, settings=replace(model.settings, multiplier=multiplier))


def _run(row: str, seed: str, preset: str, out: str, start: str) -> None:
    set_up_jax()
    print(json.dumps(measure(ROWS[row], int(seed), preset, Path(out), start == "resume")))


if __name__ == "__main__":
    sys.exit(guard(lambda: _run(*sys.argv[1:])))
