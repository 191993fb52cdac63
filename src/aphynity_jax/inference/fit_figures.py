"""How well a fit went, in numbers: its errors, its noise, and the budgets that bound it."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from aphynity_jax.inference.disturbed import Disturbed, without_filter
from aphynity_jax.inference.forecast_error import forecast_error
from aphynity_jax.inference.guards import POOR_ERROR
from aphynity_jax.inference.ladder import ladder
from aphynity_jax.inference.least_squares import Estimate, Stop
from aphynity_jax.inference.noise_formulas import noise_factors
from aphynity_jax.inference.problem import HIDDEN_STARTS
from aphynity_jax.inference.settings import Settings
from aphynity_jax.inference.simulation import simulate
from aphynity_jax.inference.split import Split
from aphynity_jax.inference.state_estimates import first_estimates
from aphynity_jax.model.terms import Weights

# Fewer errors than this could hide a pattern.
_TELLING = 30
# Of the data's variance. A model that leaves more explains less than it misses.
_MISSED = 0.5


def fit_figures(
    rows: Split,
    settings: Settings,
    found: list[Estimate],
    lengths: tuple[int, ...],
    validated: tuple[Split, Weights] | None,
) -> dict[str, Any]:
    """Entries of `metrics`, for the last of `found`.

    Args:
        lengths: Of the windows that the model can follow.
        validated: If a network trained: the rows that it trained on, and the weights that
            validation saw, with its runs' values.
    """
    last, model = found[-1], found[-1].model
    sample, weights = validated or (rows, None)
    horizon = lengths[-1] if sample is rows else max(lengths[-1] // sample.stride, 1)
    error, scored = _headline(sample, settings, found, horizon, weights)
    held = "The network was trained on a sample of the rows, and then held while all were fitted."
    noises = zip(
        model.physics.noise.items(), without_filter(last)[0].likelihood.levels.tolist(), strict=True
    )
    return {
        "error": error,
        "error_rows": scored,
        "fit_error": last.loss**0.5,
        "poor_fit": is_poor(last, last.unexplained_loss, trained=validated is not None),
        "noise": {
            name: level if one.estimated else "formula" if callable(one.sd) else one.sd
            for (name, one), level in noises
        },
        "log_likelihood": _uncut(last).log_likelihood,
        "converged": None if validated else last.stop == Stop.CONVERGED,
        "rows_fitted": int(last.track.table.measured.sum()),
        "window_starts": "estimated" if last.track.estimated else "measured",
        "solver": type(model.integrator.solver).__name__,
        "substeps": None if model.integrator.adaptive else model.integrator.substeps,
        "precision": model.dtype.name,
        "input_interpolation": dict(
            zip(model.physics.inputs, rows.continuity.interpolation, strict=True)
        ),
        "limits": [
            *rows.limits,
            *[held] * (sample is not rows),
            *rows.notes,
            *_limits_reached(rows, settings, found, lengths),
        ],
    }


def _uncut(estimate: Estimate) -> Estimate:
    """A search cuts off what strays far, but the likelihood that is reported must not."""
    problem, found = estimate.problem, estimate.simulation
    if found.sound[problem.present].all() or isinstance(problem, Disturbed):
        return estimate
    predicted = simulate(problem.model, found.weights, problem.index, found.starts, True).predicted
    predicted = np.where(np.abs(predicted) < 1e30, predicted, found.predicted)
    found = replace(found, predicted=predicted)
    if found.noise is not None:
        found = replace(found, noise=noise_factors(problem.model, problem.index, found)[:2])
    return replace(estimate, simulation=found)


def is_poor(estimate: Estimate, loss: float, trained: bool) -> bool:
    """Whether so large a `loss` speaks against the model, and may not be mere noise.

    It may be noise if enough errors show no pattern, or if even a network has left it. But a model
    that misses a quick motion altogether leaves errors as white as noise does.
    """
    problem = estimate.problem
    noise = trained or (problem.inflation == 1 and problem.count >= _TELLING)
    return not loss < (_MISSED if noise else POOR_ERROR**2)


def _headline(
    rows: Split, settings: Settings, found: list[Estimate], horizon: int, validated: Weights | None
) -> tuple[float, str]:
    """The error of forecasts, and which rows it is from."""
    last, refine = found[-1], settings.error_control
    model, weights = last.model.with_noise(found[0].model.likelihood.levels), last.weights
    given = rows.validation is not None and rows.held is None
    back = rows.window_lengths[0] if rows.plentiful_frames else None
    if validated is None and not given:
        return forecast_error(model, refine, weights, last.track, horizon, back=back), "fitted rows"
    table, free = rows.validation if given else rows.whole, tuple[str, ...]()
    assert table is not None
    # A refit has seen the held-out rows, so the error is that of the weights before it.
    weights = validated or weights
    if given and (validated is None or model.encoder is None):
        usual = np.tile(model.typical_local(last.weights["runs"]), (len(table.data), 1))
        weights, free = weights | {"runs": usual}, ("runs",) * bool(model.local_size)
    track = first_estimates(model, table, last.track.estimated or rows.survey.density < 1)
    if track.estimated and (given or not rows.plentiful_frames):
        lengths = rows.window_lengths[: len(found)]
        *_, estimate = ladder(model, weights, track, lengths, free, priors=HIDDEN_STARTS, steps=10)
        weights, track = estimate.weights, estimate.track
    error = forecast_error(model, refine, weights, track, horizon, rows.held, free, back)
    return error, "validation data" if given else "held-out rows"


def _limits_reached(
    rows: Split, settings: Settings, found: list[Estimate], followed: tuple[int, ...]
) -> Iterator[str]:
    problem, lengths = found[-1].problem, rows.window_lengths
    table = problem.track.table
    if settings.tuned and not problem.whole:
        chaotic = followed != lengths
        why = "nearby trajectories part beyond that" if chaotic else "longer ones cost too much"
        yield f"The likelihood is over windows of {lengths[len(found) - 1]} intervals: {why}."
    if rows.estimated and not problem.track.estimated:
        yield "Windows start from the measured frames: estimated ones hid what the physics lacks."
    covered = len(np.unique(problem.index.rows))
    if table.data.grid_shape and covered < len(table):
        yield f"Least squares and the likelihood use {covered} of {len(table)} frames."
    for name in np.array(problem.model.physics.observed)[problem.at_noise_floor]:
        yield f"The noise level of {name} is at its floor, below which errors are numerical."
