"""Turn a finished course into a `Result`."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from aphynity_jax.data.survey import sample_rows
from aphynity_jax.estimation.confounding import (
    by_parameter,
    confounding_doubts,
    deciding_scope,
    imitated_shares,
)
from aphynity_jax.estimation.field_sample import FieldSample
from aphynity_jax.estimation.identifiability import Tie, entry_names, find_ties, telling_window
from aphynity_jax.estimation.marquardt import minimise
from aphynity_jax.estimation.shooting import POOR_ERROR
from aphynity_jax.estimation.track import Track
from aphynity_jax.models.forecaster import Forecaster, Weights, cast
from aphynity_jax.models.param_space import per_run_slots, slots
from aphynity_jax.runs.doubts import fit_doubts, is_poor
from aphynity_jax.runs.fitted import Fitted, KnownRun
from aphynity_jax.runs.prediction import extremes
from aphynity_jax.runs.result import Result
from aphynity_jax.training.course import Course
from aphynity_jax.training.member import HISTORY, Member
from aphynity_jax.training.selection import residual_norm


def conclude(course: Course, member: Member | None) -> Result:
    """`member` is None where the physics was fitted alone."""
    model, rows = course.model, course.rows
    if member is None:
        fitted, alone, history = _physics_alone(course), None, {}
        track = course.physics_alone.track
        figures = {"error": float(course.physics_alone.loss) ** 0.5}
    else:
        fitted, track, figures = _trained(member)
        history = _history(fitted, member.progress.history[member.rows_run])
        if course.physics_fit is None or model.has_learned:
            alone = replace(fitted, model=fitted.model.first_tiers(0))
        else:
            alone = _physics_alone(course)
    sample, scope = FieldSample(fitted.model, fitted.weights, track), deciding_scope(fitted.model)
    shares = by_parameter(model.physics, imitated_shares(sample, scope))
    ties, names = _ties(course, fitted, track), entry_names(model.physics)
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
        settings=course.settings.record(),
        warnings=warnings,
    )


def _physics_alone(course: Course) -> Fitted:
    assert course.physics_fit is not None
    final, window = course.physics_alone, course.physics_fit.window
    plain = replace(course.model.first_tiers(0), encoder=None)
    weights = final.weights | {"runs": final.weights["runs"][:, : plain.local_size]}
    ladder = tuple(rung for rung in course.rows.ladder if rung <= window)
    return _fitted(course, plain, weights, final.track, ladder, course.physics_fit.short.loss)


def _trained(member: Member) -> tuple[Fitted, Track, dict[str, Any]]:
    course, ladder = member.course, member.course.rows.ladder
    model, best = member.outcome()
    short = member.follow(model, best, ladder[0], 10)
    # A refit has seen the validation rows, so the error is that of the weights before it.
    selected = member.state.weights if _refitted(member) else best
    weights, track = member.localised(selected, validation=True), member.validation
    errors: list[float] = []
    for window in ladder[: 2 if track.estimated and track.table.data.grid_shape else None]:
        solution = minimise(member.shooting(model, track, window), weights, iterations=5)
        # Past the horizon of a chaotic system, every model is poor.
        if errors and solution.loss > POOR_ERROR**2 and errors[-1] < POOR_ERROR / 6:
            break
        errors.append(float(solution.loss) ** 0.5)
        track = solution.track
    seen = course.whole_track(model, best, ladder[0]) if course.refits else short.track
    fitted = _fitted(course, model, short.weights, seen, ladder[: len(errors)], short.loss)
    figures = {"error": errors[-1], "validation_score": float(member.state.best_score)}
    return fitted, short.track, figures


def _refitted(member: Member | None) -> bool:
    if member is None or not member.course.refits or member.progress.diverged:
        return False
    return not jax.tree.all(jax.tree.map(np.array_equal, member.state.best, member.state.weights))


def _fitted(
    course: Course,
    model: Forecaster,
    weights: Weights,
    track: Track,
    ladder: tuple[int, ...],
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
        longest_step=course.rows.longest_step,
        estimated=course.rows.estimated,
        ladder=ladder,
        loss=float(loss),
        reach=np.concatenate([extremes(track.at(sample)), extremes(table.u)], axis=1),
    )


def _history(fitted: Fitted, table: np.ndarray) -> dict[str, np.ndarray]:
    columns = dict(zip(HISTORY, table.T, strict=False))
    values = fitted.model.space.unit * np.sinh(table[:, len(HISTORY) :])
    for name, where in slots(fitted.model.physics).items():
        if where.ndim == 0 and where not in per_run_slots(fitted.model.physics):
            columns[f"params/{name}"] = values[:, where]
    return columns


def _ties(course: Course, fitted: Fitted, track: Track) -> list[Tie]:
    # The very model that fitted the physics alone, whose code is compiled already.
    model = fitted.model.first_tiers(0) if course.physics_fit is None else course.physics_fit.model
    window = telling_window(fitted.ladder if course.settings.tuned else (1,), fitted.grid_shape)
    return find_ties(model, fitted.weights, track, window)
