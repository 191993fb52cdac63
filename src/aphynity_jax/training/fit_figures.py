"""How well a fit went, in numbers: its errors, its noise, and the budgets that bound it."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from aphynity_jax.inference.continuation import continuation
from aphynity_jax.inference.forecast_error import forecast_error
from aphynity_jax.inference.guards import POOR_ERROR
from aphynity_jax.inference.least_squares import Estimate, Stop
from aphynity_jax.inference.problem import HIDDEN_STARTS
from aphynity_jax.inference.state_estimates import first_estimates
from aphynity_jax.training.fit_plan import FitPlan
from aphynity_jax.training.fit_state import FitState


def fit_figures(plan: FitPlan, found: list[Estimate], member: FitState | None) -> dict[str, Any]:
    """Entries of `metrics`, for the last of `found`. `member` is None for the physics alone."""
    last, model = found[-1], found[-1].model
    error, scored = _headline(plan, found, member)
    noises = zip(model.physics.noise.items(), model.scales.noise.tolist(), strict=True)
    return {
        "error": error,
        "error_rows": scored,
        "fit_error": last.loss**0.5,
        "poor_fit": not last.loss < POOR_ERROR**2,
        "noise": {name: level if one.estimated else one.sd for (name, one), level in noises},
        "log_likelihood": last.log_likelihood,
        "converged": None if member else last.stop == Stop.CONVERGED,
        "rows_fitted": int(last.track.table.measured.sum()),
        "window_starts": "estimated" if last.track.estimated else "measured",
        "solver": type(model.integrator.solver).__name__,
        "substeps": None if model.integrator.adaptive else model.integrator.substeps,
        "precision": model.dtype.name,
        "limits": [*plan.rows.limits, *_limits_reached(plan, found)],
    }


def _headline(plan: FitPlan, found: list[Estimate], member: FitState | None) -> tuple[float, str]:
    """The error of forecasts, and which rows it is from."""
    rows, last, horizon = plan.rows, found[-1], plan.followed_lengths(found)[-1]
    model, weights = last.model.with_noise(found[0].model.scales.noise), last.weights
    given = rows.validation is not None and rows.held is None
    back = rows.window_lengths[0] if rows.plentiful_frames else None
    if member is None and not given:
        return forecast_error(model, weights, last.track, horizon, back=back), "fitted rows"
    table, free = rows.validation if given else rows.whole, tuple[str, ...]()
    assert table is not None
    if member is not None:
        # A refit has seen the held-out rows, so the error is that of the weights before it.
        selected = member.state.weights if member.refitted else member.state.best
        weights = member.localised(selected, validation=True)
    if given and (member is None or model.encoder is None):
        usual = np.tile(model.typical_local(last.weights["runs"]), (len(table.data), 1))
        weights, free = weights | {"runs": usual}, ("runs",) * bool(model.local_size)
    track = first_estimates(model, table, last.track.estimated or rows.survey.density < 1)
    if track.estimated and (given or not rows.plentiful_frames):
        lengths = rows.window_lengths[: len(found)]
        *_, estimate = continuation(
            model, weights, track, lengths, free, priors=HIDDEN_STARTS, steps=10
        )
        weights, track = estimate.weights, estimate.track
    error = forecast_error(model, weights, track, horizon, rows.held, free, back)
    return error, "validation data" if given else "held-out rows"


def _limits_reached(plan: FitPlan, found: list[Estimate]) -> Iterator[str]:
    problem, lengths = found[-1].problem, plan.rows.window_lengths
    table = problem.track.table
    if plan.settings.tuned and not problem.whole:
        chaotic = plan.followed_lengths(found) != lengths
        why = "nearby trajectories part beyond that" if chaotic else "longer ones cost too much"
        yield f"The likelihood is over windows of {lengths[len(found) - 1]} intervals: {why}."
    if plan.rows.estimated and not problem.track.estimated:
        yield "Windows start from the measured frames: estimated ones hid what the physics lacks."
    covered = len(np.unique(problem.index.rows))
    if table.data.grid_shape and covered < len(table):
        yield f"Least squares and the likelihood use {covered} of {len(table)} frames."
    for name in np.array(problem.model.physics.observed)[problem.at_noise_floor]:
        yield f"The noise level of {name} is at its floor, below which errors are numerical."
