"""Turn a finished fit into a `Result`: its figures, its intervals and its warnings."""

from dataclasses import replace
from typing import Any

import numpy as np

from aphynity_jax.data.survey import sample_rows
from aphynity_jax.inference.confounding import (
    by_parameter,
    confounded,
    confounding_warnings,
    deciding_scope,
    imitated_shares,
    listed,
)
from aphynity_jax.inference.continuation import continuation, finished
from aphynity_jax.inference.field_sample import FieldSample
from aphynity_jax.inference.function_curves import function_curves, recentred
from aphynity_jax.inference.identifiability import Tie, find_ties, telling_window
from aphynity_jax.inference.least_squares import Estimate
from aphynity_jax.inference.parameter_report import parameter_report
from aphynity_jax.inference.problem import HIDDEN_STARTS
from aphynity_jax.inference.residual_faults import instability, taken_over, takeover_warnings
from aphynity_jax.inference.sensors import resting_on_the_start, start_warnings
from aphynity_jax.inference.state_estimates import first_estimates, measured_starts
from aphynity_jax.inference.substeps import CHECK_TOLERANCE, StepTest, step_after_impulses
from aphynity_jax.inference.uncertainty import hybrid_uncertainty, uncertainty
from aphynity_jax.inference.unknowns import FREE
from aphynity_jax.models.forecaster import cast
from aphynity_jax.models.param_space import (
    entry_names,
    has_population,
    numeric_params,
    separate_slots,
    slots,
)
from aphynity_jax.runs.fitted import Fitted, KnownRun
from aphynity_jax.runs.prediction import extremes
from aphynity_jax.runs.result import Result
from aphynity_jax.training.fit_figures import fit_figures
from aphynity_jax.training.fit_plan import STIFF, FitPlan
from aphynity_jax.training.fit_state import HISTORY, FitState
from aphynity_jax.training.fit_warnings import fit_warnings
from aphynity_jax.training.selection import residual_norm


def conclude(plan: FitPlan, member: FitState | None) -> Result:
    """`member` is None where the physics was fitted alone."""
    rows, physics = plan.rows, plan.model.physics
    trained = None if member is None or member.physics_suffices else member
    found = plan.physics_alone if trained is None else _followed(trained)
    fitted, track = _fitted(plan, found, member), found[0].track
    scope = deciding_scope(fitted.model)
    sample = FieldSample(fitted.model, fitted.weights, track)
    imitated = imitated_shares(sample, scope)
    shares, ties, names = by_parameter(physics, imitated), _ties(plan, found), entry_names(physics)
    tied = dict.fromkeys(_tied(plan, ties), "not identifiable")
    withheld = dict.fromkeys(confounded(shares), "confounded with the residual") | tied
    if trained:
        withheld |= {name: f"varies with {listed(on)}" for name, on in physics.varying.items()}
    posterior = hybrid_uncertainty(found[-1]) if trained else uncertainty(found[-1], FREE)
    report = fit_figures(plan, found, trained) | parameter_report(
        posterior,
        resting_on_the_start(posterior) | withheld,
        profile=trained is None,
        error_control=plan.settings.error_control,
        imitated=imitated,
    )
    taken = taken_over(sample, report["intervals"]) if len(fitted.model.tiers) > 1 else {}
    for name in taken:
        report["not_pinned_down"][name] = withheld[name] = "taken over by the residual"
        for key in ("intervals", "standard_errors"):
            report[key].pop(name, None)
    metrics = report | {
        "scope": scope and scope.arguments(bool(fitted.grid_shape)),
        "confounding": shares,
        "unidentified": [[names[i] for i in tie.entries] for tie in ties],
        "residual_norm": residual_norm(fitted.model, fitted.weights, track),
        "diverged": member is not None and bool(member.progress.diverged),
        "refitted": trained.refitted if trained else rows.held is not None,
        "held_out": rows.held_spans,
        "correlated_errors": not posterior.white,
    }
    if physics.varying:
        metrics["functions"] = function_curves(posterior, track)
    alone, history = None, {}
    if member is not None:
        metrics["validation_score"] = float(member.state.best_score)
        history = _history(fitted, member.progress.history[member.rows_run])
        alone = replace(fitted, model=fitted.model.first_tiers(0), selected=None)
        if plan.physics_fit and not plan.model.has_functions:
            alone = _without_encoder(_fitted(plan, plan.physics_alone, None))
            metrics["physics_alone"] = _report_alone(plan, tied) if trained else report
    warnings = (
        *(limit for limit in rows.limits if limit == STIFF),
        *fit_warnings(
            posterior, metrics, withheld, trained=bool(trained), tried_network=bool(member)
        ),
        *(tie.message for tie in ties),
        *confounding_warnings(shares),
        *takeover_warnings(taken),
        *start_warnings(posterior),
        *instability(fitted.model, fitted.weights, rows.whole, track, fitted.training_range),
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
    if member.refitted:
        track = first_estimates(model, rows.whole, rows.estimated)
    lengths = rows.affordable_lengths
    if not plan.settings.tuned and rows.train.data.grid_shape:
        # The paper's windows are whole runs, which on a grid are too large to differentiate here.
        lengths = (1,)
    values = rows.network_values if model.tiers else None
    lengths = lengths[:1] if values else lengths
    found = continuation(
        model, weights, track, lengths, priors=HIDDEN_STARTS, steps=10, grid_values=values
    )
    if plan.wants_measured_starts(found[-1]):
        found = continuation(model, weights, measured_starts(model, track.table), lengths)
    if has_population(model.physics):
        # The spreads that go with the networks, which may have taken up a part of them.
        found[-1] = finished(found[-1], FREE, error_control=False)
    return found


def _report_alone(plan: FitPlan, tied: dict[str, str]) -> dict[str, Any]:
    """Of physics that a network has improved on, so its intervals are not worth a profile."""
    posterior = uncertainty(plan.physics_alone[-1], FREE)
    figures = fit_figures(plan, plan.physics_alone, None)
    return figures | parameter_report(posterior, tied, profile=False)


def _fitted(plan: FitPlan, found: list[Estimate], member: FitState | None) -> Fitted:
    short, model, weights = found[0], found[-1].model, found[-1].weights
    if member is not None and member.physics_suffices:
        # The networks stay in the run, switched off.
        hybrid, weights = member.outcome()
        model = replace(hybrid, integrator=model.integrator)
    # A population's typical value is reported with its runs' values, so it must stay as it is.
    drawn = (numeric_params(model.physics)[name].population for name in model.physics.varying)
    if member is not None and model.physics.varying and not any(drawn):
        weights = recentred(model, cast(weights, model.dtype), short.track)
    table = short.track.table
    states = short.track.at(sample_rows(table, max(2**23 // table.row_size, 8)))
    step, last = plan.rows.longest_step, found[-1]
    if plan.settings.error_control:
        step = step_after_impulses(last.model, last.weights, last.track, step)
    # A population's spreads and its noise were estimated together.
    noise = (last if has_population(model.physics) else short).model.scales.noise
    return Fitted(
        model=model.with_noise(noise).with_spreads(last.model.scales.population),
        weights=cast(weights, model.dtype),
        runs=tuple(KnownRun.of(run) for run in table.data),
        grid_shape=table.grid_shape,
        interpolation=table.interpolation,
        error_control=plan.settings.error_control,
        longest_step=step,
        estimated=plan.rows.estimated,
        window_lengths=plan.followed_lengths(found),
        loss=short.loss,
        training_range=np.concatenate([extremes(states), extremes(table.u)], axis=1),
        selected=member.state.weights if member is not None and member.refitted else None,
    )


def _without_encoder(fitted: Fitted) -> Fitted:
    model = replace(fitted.model, encoder=None)
    runs = fitted.weights["runs"][:, : model.local_size]
    return replace(fitted, model=model, weights=fitted.weights | {"runs": runs})


def _history(fitted: Fitted, table: np.ndarray) -> dict[str, np.ndarray]:
    columns = dict(zip(HISTORY, table.T, strict=False))
    values = fitted.model.space.flat_values(table[:, len(HISTORY) :])
    for name, where in slots(fitted.model.physics).items():
        if where.ndim == 0 and where not in separate_slots(fitted.model.physics):
            columns[f"params/{name}"] = values[:, where]
    return columns


def _ties(plan: FitPlan, found: list[Estimate]) -> list[Tie]:
    lengths = plan.rows.window_lengths[: len(found)] if plan.settings.tuned else (1,)
    window, last = telling_window(lengths, plan.rows.train.data.grid_shape), found[-1]
    # The very model that fitted the physics alone, whose code is compiled already.
    model = plan.physics_fit[-1].model if plan.physics_fit else last.model.first_tiers(0)
    return find_ties(model, last.weights, last.track, window)


def _tied(plan: FitPlan, ties: list[Tie]) -> list[str]:
    entries = [i for tie in ties for i in tie.entries]
    return [name for name, at in slots(plan.model.physics).items() if np.isin(at, entries).any()]
