"""From a fit to its findings: the search, the verdict, and the model that it stands by."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from aphynity_jax.checks.confounding import (
    by_parameter,
    confounded,
    deciding_scope,
    imitated_shares,
)
from aphynity_jax.data.trajectories import Trajectories
from aphynity_jax.discovery.conclusion import Conclusion, conclude
from aphynity_jax.discovery.expressions import Expression, Sum, by_equation, parse_term
from aphynity_jax.discovery.findings import Evidence, Findings
from aphynity_jax.discovery.other_causes import beside_disturbances, other_cause
from aphynity_jax.discovery.shortlist import OWN_NAMES
from aphynity_jax.discovery.sites import Sites, sites_of
from aphynity_jax.discovery.source import completion_of
from aphynity_jax.discovery.verdict import Contest, Verdict, hold_contest
from aphynity_jax.discovery.wording import explanation_warnings, summary
from aphynity_jax.discovery.writing import equations_of, laws_of
from aphynity_jax.errors import AphynityError
from aphynity_jax.inference.field_sample import FieldSample, Scope
from aphynity_jax.inference.fitted import KnownRun
from aphynity_jax.inference.forecast import follow
from aphynity_jax.inference.guards import NUMERICAL_ERROR
from aphynity_jax.inference.least_squares import Estimate
from aphynity_jax.inference.noise_shape import shaped_likelihood
from aphynity_jax.inference.outcome import Outcome, arranged
from aphynity_jax.inference.parameter_report import parameter_report
from aphynity_jax.inference.simulation import unknown_at_start
from aphynity_jax.inference.split import Split
from aphynity_jax.inference.uncertainty import posterior_of
from aphynity_jax.kernels.threads import one_blas_thread
from aphynity_jax.model.measurements import check_measurements
from aphynity_jax.model.noise import Growing
from aphynity_jax.model.param_space import entry_names, per_run_slots, slots

# Observations beyond the unknowns. With fewer, a library of terms can match the noise.
_FEWEST_SPARE = 20


def investigate(result: Outcome, data: Trajectories | None, terms: Iterable[str]) -> Findings:
    """The arguments are those of `explain`."""
    partial = data is None and not result._complete
    if (data := result._data if data is None else data) is None:
        raise AphynityError("This result keeps no data. Give them: explain(result, data).")
    result.physics.check(data, result._fitted.grid_shape)
    check_measurements(result.physics, data)
    texts = dict.fromkeys([terms] if isinstance(terms, str) else terms)
    extra = [parse_term(text, result.physics) for text in texts]
    # A wild term may overflow, and is dropped.
    with (
        result._fitted.precision(),
        one_blas_thread(),
        np.errstate(over="ignore", invalid="ignore"),
    ):
        found = _findings(result, _arranged(result, data), extra)
    note = (
        "The run's folder holds only the first part of its data, so only that was used. To use "
        "all, give them: explain(result, data)."
    )
    return replace(found, warnings=(note, *found.warnings)) if partial else found


def _arranged(result: Outcome, data: Trajectories) -> Split:
    """With the rows that the fit held out, so that the network has not trained on them either."""
    measured = [
        len(run) if data.grid_shape else np.sum(~np.isnan(run.x).all(axis=1)) for run in data
    ]
    # A row may hold many measurements, as where replicates are quantities of their own.
    values = sum(measured) if data.grid_shape else sum(np.sum(~np.isnan(run.x)) for run in data)
    rows = arranged(
        result,
        data,
        result._validation,
        hold_out=values >= _FEWEST_SPARE and max(measured) >= 3,
        by_run=not len(per_run_slots(result.physics)),
    )
    # Where estimated starts hid what even a network lacks, they would hide a formula's faults too.
    measured_starts = (
        result.metrics.get("window_starts") == "measured" and result._alone is not None
    )
    if measured_starts and rows.survey.density == 1 and not rows.interleaved:
        return replace(rows, estimated=False)
    return rows


def _findings(result: Outcome, rows: Split, extra: list[Expression]) -> Findings:
    physics, table = result.physics, rows.whole
    fitted = replace(result._fitted, estimated=rows.estimated, pushes=None)
    short = follow(fitted, table, rows.window_lengths[:1])
    shown = rows.train if rows.interleaved else rows.validation or table
    if (shaped := shaped_likelihood(short)).shape != fitted.model.likelihood.shape:
        fitted = replace(fitted, model=fitted.model.with_shape(shaped))
        short = follow(fitted, table, rows.window_lengths[:1])
    fitted = replace(fitted, weights=short.weights, runs=tuple(map(KnownRun.of, table.data)))
    sample = FieldSample(fitted.model, short.weights, short.track)
    shares, sites = imitated_shares(sample, deciding_scope(fitted.model)), sites_of(sample)
    confounding, groups = by_parameter(physics, shares), result.metrics.get("unidentified", [])
    tied = np.isin(entry_names(physics), [name for group in groups for name in group])
    withheld = [
        name for name, at in slots(physics).items() if tied[at].any() or name in physics.varying
    ]

    unknown = len(shares) + rows.estimated * _unknown_starts(short)
    verdict: Verdict = "too little data"
    contest, conclusion = None, Conclusion(fitted)
    if rows.validation is not None and rows.observations - unknown >= _FEWEST_SPARE:
        alone = replace(result.physics_alone._fitted, estimated=rows.estimated)
        contest = hold_contest(fitted, alone, rows, sites, short.track, extra)
        contest = beside_disturbances(result, contest, rows)
        verdict, conclusion = conclude(contest, rows, fitted, withheld)
        verdict, conclusion = other_cause(result, contest, rows, verdict, conclusion)
        if verdict == "no formula" and "network" in contest.scores:
            posterior = posterior_of(follow(fitted, table, contest.ranking.lengths))
            skipped = dict.fromkeys([*withheld, *confounded(confounding)], "")
            report = parameter_report(posterior, skipped, profile=False, imitated=shares)
            conclusion = replace(conclusion, posterior=posterior, intervals=report["intervals"])

    scores, best, leader = contest.scores if contest else {}, conclusion.best, conclusion.leader
    pairs = list(zip(physics.observed, best.model.likelihood.families, strict=True))
    growing = [name for name, family in pairs if isinstance(family, Growing)]
    cuts = zip(physics.noise.items(), best.model.likelihood.limits, strict=True)
    censored = [name for (name, noise), limits in cuts if limits != noise.bounds]
    formula = leader.formula if leader is not None and verdict == "formula" else ()
    judged = scores.get({"formula": "formula", "no formula": "network"}.get(verdict, "physics"))
    lengths = contest.ranking.lengths if contest and rows.estimated else rows.window_lengths
    evidence = Evidence(
        result=result,
        conclusion=conclusion,
        noise=best.model.likelihood.levels
        if conclusion.finding
        else np.zeros(len(physics.observed))
        if judged is None
        else judged.noise,
        sample=sample,
        sites=sites,
        formula=formula,
        rows=replace(rows, window_lengths=lengths)
        if leader is None or not rows.stride
        else replace(rows.every_row, window_lengths=best.window_lengths),
        approximate=contest is not None and bool(formula) and _is_approximate(contest),
        table=shown,
        window=rows.in_rows(lengths[-1]),
        completion=completion_of(sites, formula, best.values())
        if formula
        else conclusion.amended and conclusion.amended.completion,
    )
    return Findings(
        summary=summary(verdict, conclusion),
        equations=equations_of(leader)
        if leader is not None and formula
        else [*conclusion.equations],
        verdict=verdict,
        params={name: v for name, v in Outcome(best).params.items() if name not in OWN_NAMES},
        intervals=conclusion.intervals,
        terms=conclusion.terms,
        term_intervals=conclusion.term_intervals,
        scope=_scope(sites, formula, bool(fitted.grid_shape)),
        held_out_errors={name: one.error for name, one in scores.items()},
        residual_share=_residual_share(sample),
        confounding=confounding,
        unidentified=groups,
        warnings=(
            *conclusion.warnings,
            *(
                f"The errors of {name} grow with the signal, so the search weighs them so."
                for name in growing
            ),
            *(
                f"{name} seems cut off at a limit, so the search takes the readings there to lie "
                "at it or beyond."
                for name in censored
            ),
            *explanation_warnings(
                result, verdict, conclusion.posterior, confounding, evidence.approximate
            ),
        ),
        laws=laws_of(leader) if leader is not None and formula else {},
        rivals=conclusion.described_rivals,
        confident=conclusion.confident,
        undetectable=conclusion.undetectable,
        next_experiment=conclusion.next_experiment,
        _explained=result,
        _search=lambda: evidence,
    )


def _unknown_starts(estimate: Estimate) -> int:
    """How many numbers. Sensors see few of a field's modes, and a prior holds the rest."""
    table = estimate.track.table
    unknown = unknown_at_start(estimate.model, estimate.weights, table, np.flatnonzero(table.opens))
    if table.has_sensors:
        return int(unknown.reshape(len(unknown), -1, unknown.shape[-1]).any(axis=1).sum())
    return int(unknown.sum())


def _is_approximate(contest: Contest) -> bool:
    visible = contest.scores["formula"].error > NUMERICAL_ERROR and not contest.best.leaves_noise
    return visible and "network" in contest.scores and contest.compare("formula", "network").worse


def _scope(sites: Sites, formula: Sum, gridded: bool) -> dict[str, Any] | None:
    """That of a residual that could stand in for the formula, if one could."""
    physics = sites.known.physics
    read = [sites.variables[i] for (_, term), _ in formula for i in term.reads]
    reads = sorted({one.base for one in read})
    writes = {site for (site, _), _ in by_equation(formula)}
    states = tuple(name for i, name in enumerate(physics.states) if i in writes)
    if not formula or len(states) < len(writes) or physics.variables.index("t") in reads:
        return None
    scope = Scope(tuple(physics.variables[i] for i in reads), states, any(v.order for v in read))
    return scope.arguments(gridded)


def _residual_share(sample: FieldSample) -> dict[str, float]:
    if not sample.model.tiers:
        return {}
    learned = sample.learned()
    sizes = np.linalg.norm([learned, learned + sample.known()[..., -1]], axis=1)
    shares = sizes[0] / np.maximum(sizes[1], 1e-300)
    return dict(zip(sample.model.physics.states, shares.tolist(), strict=True))
