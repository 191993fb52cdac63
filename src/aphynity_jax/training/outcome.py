"""Turn a finished course into a `Result`."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from aphynity_jax.data.survey import sample_rows
from aphynity_jax.inference.confounding import (
    by_parameter,
    confounding_doubts,
    deciding_scope,
    imitated_shares,
)
from aphynity_jax.inference.field_sample import FieldSample
from aphynity_jax.inference.identifiability import Tie, entry_names, find_ties, telling_window
from aphynity_jax.inference.marquardt import minimise
from aphynity_jax.inference.problem import POOR_ERROR
from aphynity_jax.inference.state_estimates import StateEstimates
from aphynity_jax.models.forecaster import Forecaster, Weights, cast
from aphynity_jax.models.param_space import per_run_slots, slots
from aphynity_jax.runs.doubts import fit_doubts, is_poor
from aphynity_jax.runs.fitted import Fitted, KnownRun
from aphynity_jax.runs.prediction import extremes
from aphynity_jax.runs.result import Result
from aphynity_jax.training.fit_plan import FitPlan
from aphynity_jax.training.fit_state import HISTORY, FitState
from aphynity_jax.training.selection import residual_norm


def conclude(plan: FitPlan, member: FitState | None) -> Result:
    """`member` is None where the physics was fitted alone."""
    model, rows = plan.model, plan.rows
    if member is None:
        fitted, alone, history = _physics_alone(plan), None, {}
        track = plan.physics_alone.track
        figures = {"error": float(plan.physics_alone.loss) ** 0.5}
    else:
        fitted, track, figures = _trained(member)
        history = _history(fitted, member.progress.history[member.rows_run])
        if plan.physics_fit is None or model.has_learned:
            alone = replace(fitted, model=fitted.model.first_tiers(0))
        else:
            alone = _physics_alone(plan)
    sample, scope = FieldSample(fitted.model, fitted.weights, track), deciding_scope(fitted.model)
    shares = by_parameter(model.physics, imitated_shares(sample, scope))
    ties, names = _ties(plan, fitted, track), entry_names(model.physics)
    diverged, refitted = member is not None and bool(member.progress.diverged), _refitted(member)
    observations = round(rows.survey.density * len(rows.train) * rows.train.row_size)
    warnings = (
        *fit_doubts(fitted, figures["error"], observations, diverged),
        *(tie.message for tie in ties),
        *confounding_doubts(shares),
    )
    metrics = figures | {
        "scope": scope and scope.arguments(bool(fitted.grid_shape)),
        "confounding": shares,
        "unidentified": [[names[i] for i in tie.entries] for tie in ties],
        "residual_norm": residual_norm(fitted.model, fitted.weights, track),
        "diverged": diverged,
        "poor_fit": is_poor(figures["error"]),
        "rows_fitted": len(rows.whole if rows.whole and refitted else rows.train),
        "refitted": refitted,
        "substeps": None if model.integrator.adaptive else model.integrator.substeps,
        "precision": model.dtype.name,
    }
    held = rows.validation
    return Result(
        fitted,
        alone,
        rows.train.data,
        None if held is None or held.data is rows.train.data else held.data,
        metrics=metrics,
        history=history,
        settings=plan.settings.record(),
        warnings=warnings,
    )


def _physics_alone(plan: FitPlan) -> Fitted:
    assert plan.physics_fit is not None
    final, window = plan.physics_alone, plan.physics_fit.window
    plain = replace(plan.model.first_tiers(0), encoder=None)
    weights = final.weights | {"runs": final.weights["runs"][:, : plain.local_size]}
    window_lengths = tuple(length for length in plan.rows.window_lengths if length <= window)
    return _fitted(plan, plain, weights, final.track, window_lengths, plan.physics_fit.short.loss)


def _trained(member: FitState) -> tuple[Fitted, StateEstimates, dict[str, Any]]:
    plan, window_lengths = member.plan, member.plan.rows.window_lengths
    model, best = member.outcome()
    short = member.follow(model, best, window_lengths[0], 10)
    # A refit has seen the validation rows, so the error is that of the weights before it.
    selected = member.state.weights if _refitted(member) else best
    weights, track = member.localised(selected, validation=True), member.validation
    errors: list[float] = []
    for window in window_lengths[: 2 if track.estimated and track.table.data.grid_shape else None]:
        solution = minimise(member.shooting(model, track, window), weights, iterations=5)
        # Past the horizon of a chaotic system, every model is poor.
        if errors and solution.loss > POOR_ERROR**2 and errors[-1] < POOR_ERROR / 6:
            break
        errors.append(float(solution.loss) ** 0.5)
        track = solution.track
    seen = plan.whole_track(model, best, window_lengths[0]) if plan.refits else short.track
    fitted = _fitted(plan, model, short.weights, seen, window_lengths[: len(errors)], short.loss)
    figures = {"error": errors[-1], "validation_score": float(member.state.best_score)}
    return fitted, short.track, figures


def _refitted(member: FitState | None) -> bool:
    if member is None or not member.plan.refits or member.progress.diverged:
        return False
    return not jax.tree.all(jax.tree.map(np.array_equal, member.state.best, member.state.weights))


def _fitted(
    plan: FitPlan,
    model: Forecaster,
    weights: Weights,
    track: StateEstimates,
    window_lengths: tuple[int, ...],
    loss: float,
) -> Fitted:
    table = track.table
    sample = sample_rows(table, max(2**23 // table.row_size, 8))
    return Fitted(
        model=model,
        weights=cast(weights, model.dtype),
        runs=tuple(KnownRun.of(run) for run in table.data),
        grid_shape=table.data.grid_shape,
        linear=table.linear,
        longest_step=plan.rows.longest_step,
        estimated=plan.rows.estimated,
        window_lengths=window_lengths,
        loss=float(loss),
        training_range=np.concatenate([extremes(track.at(sample)), extremes(table.u)], axis=1),
    )


def _history(fitted: Fitted, table: np.ndarray) -> dict[str, np.ndarray]:
    columns = dict(zip(HISTORY, table.T, strict=False))
    values = fitted.model.space.unit * np.sinh(table[:, len(HISTORY) :])
    for name, where in slots(fitted.model.physics).items():
        if where.ndim == 0 and where not in per_run_slots(fitted.model.physics):
            columns[f"params/{name}"] = values[:, where]
    return columns


def _ties(plan: FitPlan, fitted: Fitted, track: StateEstimates) -> list[Tie]:
    # The very model that fitted the physics alone, whose code is compiled already.
    model = fitted.model.first_tiers(0) if plan.physics_fit is None else plan.physics_fit.model
    window = telling_window(
        fitted.window_lengths if plan.settings.tuned else (1,), fitted.grid_shape
    )
    return find_ties(model, fitted.weights, track, window)
