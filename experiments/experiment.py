"""One experiment from end to end: simulate, fit, score, and draw."""

import argparse
import sys
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import aphynity_jax as ap
from aphynity_jax.checks.confounding import confounded
from aphynity_jax.cli.explain import show_explanation_of_fit
from aphynity_jax.cli.settings_options import settings_from
from aphynity_jax.reporting.plots import plot_forecast, plot_history
from aphynity_jax.reporting.summary import print_summary
from aphynity_jax.runs.folder import FORECAST_PLOT, HISTORY_PLOT, RunFolder, add_metrics
from aphynity_jax.runs.model_source import MODEL, Origin
from experiments.data import MODULES, TINY, simulate
from experiments.duration import expected_duration
from experiments.flags import sizes_from
from experiments.model import build
from experiments.scoring import score, true_model_score
from experiments.trial import PENDULUM, WAVE, Trial


def run(
    trial: Trial, args: argparse.Namespace, out: Path, fit: Callable[..., ap.Result] = ap.fit
) -> None:
    model = build(trial, args.preset)
    model = replace(model, settings=settings_from(args, model.settings))
    sizes = (TINY[trial.system] if args.preset == "tiny" else {}) | sizes_from(args)
    # `fit` checks this too, but only after the simulation.
    folder = RunFolder(out, _origin(trial))
    folder.check_free(args.resume or args.overwrite)
    _say(f"Simulating the {trial.system} data, or reading them from the cache")
    splits = simulate(trial, sizes, args.data_seed)
    if args.preset == "paper" and not trial.is_true_model:
        print(expected_duration(model, splits), flush=True)

    kept = {"out": folder, "resume": args.resume, "overwrite": args.overwrite}
    result = fit(**model.arguments(splits), **kept, seed=args.seed, explain=False, progress=True)
    _say("Scoring on the test runs")
    scores = score(trial, result, splits) | true_model_score(trial, splits)
    given = {"name": trial.name, "preset": args.preset, "data_seed": args.data_seed, "sizes": sizes}
    add_metrics(out, scores | {"experiment": given})
    plot_forecast(result, splits.test.rows(0, trial.horizon + 1), out / FORECAST_PLOT)
    plot_history(result, out / HISTORY_PLOT)
    explains = trial.system == PENDULUM and fit is ap.fit and not (args.no_explain or trial.varying)
    if explains and confounded(result.metrics["confounding"]):
        show_explanation_of_fit(result, out)
        print("The fit with the smallest residual, which the paper reports:")
    print_summary(result, _lines(trial, scores))
    print(f"Saved in {out}")


def _origin(trial: Trial) -> Origin:
    """A model file for `aphynity explain` and `forecast`, where one call gives the physics."""
    if trial.varying or trial.physics == "hamiltonian":
        return Origin()
    arguments = f'"{trial.physics}"' + f", order={trial.stencil}" * (trial.system == WAVE)
    module = MODULES[trial.system].__name__
    text = f"import {module} as system\n\nphysics = system.physics({arguments})\n"
    return Origin({MODEL: text.encode()})


def _lines(trial: Trial, scores: dict[str, Any]) -> dict[str, str]:
    base = trial.logarithm
    lines = {
        f"test {base} MSE": f"{scores[f'{base}_mse']:.2f}",
        "  that of the true model": f"{scores[f'true_model_{base}_mse']:.2f}",
    }
    for name, error in scores["param_error_percent"].items():
        lines[f"error of {name}"] = f"{error:+.3g} %"
        lines[f"  that of {name}'s projection"] = (
            f"{scores['projection_error_percent'][name]:+.3g} %"
        )
    return lines


def _say(doing: str) -> None:
    print(doing, file=sys.stderr, flush=True)
