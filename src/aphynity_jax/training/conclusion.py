"""Turn a finished fit into a `Result`: its figures, its intervals and its warnings."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from aphynity_jax.data.survey import sample_rows
from aphynity_jax.inference.confounding import (
    by_parameter,
    confounded,
    confounding_warnings,
    deciding_scope,
    imitated_shares,
)
from aphynity_jax.inference.continuation import continuation
from aphynity_jax.inference.field_sample import FieldSample
from aphynity_jax.inference.forecast_error import forecast_error
from aphynity_jax.inference.guards import POOR_ERROR
from aphynity_jax.inference.identifiability import Tie, find_ties, telling_window
from aphynity_jax.inference.least_squares import Estimate
from aphynity_jax.inference.parameter_report import parameter_report
from aphynity_jax.inference.problem import HIDDEN_STARTS
from aphynity_jax.inference.state_estimates import first_estimates
from aphynity_jax.inference.substeps import CHECK_TOLERANCE, StepTest
from aphynity_jax.inference.uncertainty import hybrid_uncertainty, uncertainty
from aphynity_jax.inference.unknowns import FREE
from aphynity_jax.models.forecaster import Forecaster, Weights, cast
from aphynity_jax.models.param_space import entry_names, per_run_slots, slots
from aphynity_jax.runs.fitted import Fitted, KnownRun
from aphynity_jax.runs.prediction import extremes
from aphynity_jax.runs.result import Result
from aphynity_jax.training.fit_plan import STIFF, FitPlan
from aphynity_jax.training.fit_state import HISTORY, FitState
from aphynity_jax.training.fit_warnings import fit_warnings, limits_reached
from aphynity_jax.training.selection import residual_norm


def conclude(plan: FitPlan, member: FitState | None) -> Result:
    """`member` is None where the physics was fitted alone."""
    rows, physics, control = plan.rows, plan.model.physics, plan.settings.error_control
    plain = member is None or member.physics_suffices
    found = plan.physics_alone if member is None or plain else _followed(member)
    last = found[-1]
    fitted = _fitted(plan, found)
    if member is not None and plain:
        # The networks stay in the run, switched off.
        model, weights = member.outcome()
        model = replace(model, integrator=last.model.integrator).with_noise(
            fitted.model.scales.noise
        )
        fitted = replace(fitted, model=model, weights=cast(weights, model.dtype))

    sample, scope = (
        FieldSample(fitted.model, fitted.weights, found[0].track),
        deciding_scope(fitted.model),
    )
    imitated = imitated_shares(sample, scope)
    shares, ties = by_parameter(physics, imitated), _ties(plan, found)
    withheld = dict.fromkeys(confounded(shares), "confounded with the residual") | _tied(plan, ties)
    doubt = uncertainty(last, FREE) if plain else hybrid_uncertainty(last)
    report = parameter_report(
        doubt, withheld, profile=plain, error_control=control, imitated=imitated
    )

    diverged, names = member is not None and bool(member.progress.diverged), entry_names(physics)
    metrics = (
        _figures(plan, found, None if plain else member)
        | report
        | {
            "scope": scope and scope.arguments(bool(fitted.grid_shape)),
            "confounding": shares,
            "unidentified": [[names[i] for i in tie.entries] for tie in ties],
            "residual_norm": residual_norm(fitted.model, fitted.weights, found[0].track),
            "diverged": diverged,
            "refitted": member is not None
            and rows.held is not None
            and (plain or _refitted(member)),
            "held_out": rows.held_spans,
            "correlated_errors": not doubt.white,
            "limits": [*rows.limits, *limits_reached(plan, found)],
        }
    )
    alone, history = None, {}
    if member is not None and _refitted(member):
        fitted = replace(fitted, selected=member.state.weights)
    if member is not None:
        metrics["validation_score"] = float(member.state.best_score)
        history = _history(fitted, member.progress.history[member.rows_run])
        alone = replace(fitted, model=fitted.model.first_tiers(0))
        if plan.physics_fit and not plan.model.has_learned:
            alone = _fitted(plan, plan.physics_alone)
            alone = replace(alone, model=replace(alone.model, encoder=None))
            alone = replace(
                alone,
                weights=alone.weights
                | {"runs": alone.weights["runs"][:, : alone.model.local_size]},
            )
            metrics["physics_alone"] = _figures(plan, plan.physics_alone, None) | (
                report
                if plain
                else parameter_report(
                    uncertainty(plan.physics_alone[-1], FREE), _tied(plan, ties), profile=False
                )
            )
    warnings = (
        *(limit for limit in rows.limits if limit == STIFF),
        *fit_warnings(
            doubt, metrics, withheld, trained=not plain, tried_network=member is not None
        ),
        *(tie.message for tie in ties),
        *confounding_warnings(shares),
    )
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


def _followed(member: FitState) -> list[Estimate]:
    """The trained model on windows of each length, with its starts estimated."""
    plan, rows = member.plan, member.plan.rows
    model, weights = member.outcome()
    weights, track = member.localised(weights), member.train
    if plan.settings.error_control:
        test, now = StepTest(model, weights, track), model.integrator.substeps
        if test.error(now) > CHECK_TOLERANCE:
            model = model.with_substeps(test.best(now) or now)
    if _refitted(member):
        track = first_estimates(model, rows.whole, rows.estimated)
    lengths = rows.affordable_lengths[
        : 2 if rows.estimated and rows.train.data.grid_shape else None
    ]
    if not plan.settings.tuned:
        # The paper's windows are whole runs, which on a grid are too large to differentiate here.
        lengths = (1,) if rows.train.data.grid_shape else lengths
    return continuation(model, weights, track, lengths, priors=HIDDEN_STARTS, steps=10)


def _figures(plan: FitPlan, found: list[Estimate], member: FitState | None) -> dict[str, Any]:
    """How well the last of `found` fits. `member` is None for the physics alone."""
    last, model = found[-1], found[-1].model
    error, scored = _headline(plan, found, member)
    levels = dict(
        zip(model.physics.observed, np.asarray(model.scales.noise, float).tolist(), strict=True)
    )
    for name, noise in model.physics.noise.items():
        if not noise.estimated:
            levels[name] = noise.sd
    return {
        "error": error,
        "error_rows": scored,
        "fit_error": last.loss**0.5,
        "poor_fit": not last.loss < POOR_ERROR**2,
        "noise": levels,
        "log_likelihood": last.log_likelihood,
        "converged": None if member else last.stop.value == "converged",
        "rows_fitted": int(last.track.table.measured.sum()),
        "window": plan.rows.window_lengths[len(found) - 1] if plan.settings.tuned else None,
        "window_starts": "estimated" if plan.rows.estimated else "measured",
        "solver": type(model.integrator.solver).__name__,
        "substeps": None if model.integrator.adaptive else model.integrator.substeps,
        "precision": model.dtype.name,
    }


def _headline(plan: FitPlan, found: list[Estimate], member: FitState | None) -> tuple[float, str]:
    """The error of forecasts, and which rows it is from."""
    rows, last = plan.rows, found[-1]
    model, weights, track = (
        last.model.with_noise(found[0].model.scales.noise),
        last.weights,
        last.track,
    )
    stopped = len(found) < len(rows.affordable_lengths) and plan.settings.tuned
    horizon = rows.window_lengths[len(found) - 1 if stopped else -1]
    given = rows.validation is not None and rows.held is None
    if member is None and not given:
        return forecast_error(model, weights, track, horizon), "fitted rows"
    table, free = rows.validation if given else rows.whole, tuple[str, ...]()
    assert table is not None
    if member is not None:
        # A refit has seen the held-out rows, so the error is that of the weights before it.
        selected = member.state.weights if _refitted(member) else member.state.best
        weights = member.localised(selected, validation=True)
    if given and model.local_size and (member is None or model.encoder is None):
        usual = np.tile(last.weights["runs"].mean(axis=0), (len(table.data), 1))
        weights, free = weights | {"runs": usual}, ("runs",)
    track = first_estimates(model, table, rows.estimated)
    if rows.estimated:
        lengths = rows.window_lengths[: len(found)]
        estimate = continuation(
            model, weights, track, lengths, free, priors=HIDDEN_STARTS, steps=10
        )[-1]
        weights, track = estimate.weights, estimate.track
    error = forecast_error(model, weights, track, horizon, rows.held, free)
    return error, "validation data" if given else "held-out rows"


def _refitted(member: FitState) -> bool:
    return (
        member.plan.refits
        and not member.progress.diverged
        and member.progress.best_row >= 0
        and not jax.tree.all(jax.tree.map(np.array_equal, member.state.best, member.state.weights))
    )


def _fitted(plan: FitPlan, found: list[Estimate]) -> Fitted:
    short, last, rows = found[0], found[-1], plan.rows
    table, model = last.track.table, last.model.with_noise(short.model.scales.noise)
    sample = sample_rows(table, max(2**23 // table.row_size, 8))
    stopped = len(found) < len(rows.affordable_lengths) and plan.settings.tuned
    return Fitted(
        model=model,
        weights=cast(last.weights, model.dtype),
        runs=tuple(KnownRun.of(run) for run in table.data),
        grid_shape=table.data.grid_shape,
        interpolation=table.interpolation,
        error_control=plan.settings.error_control,
        longest_step=rows.longest_step,
        estimated=rows.estimated,
        window_lengths=rows.window_lengths[: len(found) if stopped else None],
        loss=short.loss,
        training_range=np.concatenate(
            [extremes(short.track.at(sample)), extremes(table.u)], axis=1
        ),
    )


def _history(fitted: Fitted, table: np.ndarray) -> dict[str, np.ndarray]:
    columns = dict(zip(HISTORY, table.T, strict=False))
    values = fitted.model.space.flat_values(table[:, len(HISTORY) :])
    for name, where in slots(fitted.model.physics).items():
        if where.ndim == 0 and where not in per_run_slots(fitted.model.physics):
            columns[f"params/{name}"] = values[:, where]
    return columns


def _ties(plan: FitPlan, found: list[Estimate]) -> list[Tie]:
    lengths = plan.rows.window_lengths[: len(found)] if plan.settings.tuned else (1,)
    window, last = telling_window(lengths, plan.rows.train.data.grid_shape), found[-1]
    # The very model that fitted the physics alone, whose code is compiled already.
    model: Forecaster = (
        plan.physics_fit[-1].model if plan.physics_fit else last.model.first_tiers(0)
    )
    weights: Weights = last.weights
    return find_ties(model, weights, last.track, window)


def _tied(plan: FitPlan, ties: list[Tie]) -> dict[str, str]:
    entries = [i for tie in ties for i in tie.entries]
    places = slots(plan.model.physics).items()
    return {name: "not identifiable" for name, where in places if np.isin(where, entries).any()}
