"""From a fit to its findings: the search, the verdict, and the model that it stands by."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from aphynity_jax.data.trajectories import Trajectories
from aphynity_jax.discovery.candidate_model import COEFFICIENTS
from aphynity_jax.discovery.findings import Evidence, Findings
from aphynity_jax.discovery.formula import grid_values
from aphynity_jax.discovery.held_out import followed
from aphynity_jax.discovery.screening import Candidate
from aphynity_jax.discovery.source import completing_function
from aphynity_jax.discovery.subsets import Subset
from aphynity_jax.discovery.terms import Term, parse_term
from aphynity_jax.discovery.verdict import Contest, Verdict, hold_contest
from aphynity_jax.discovery.wording import explanation_warnings
from aphynity_jax.errors import AphynityError
from aphynity_jax.inference.confounding import (
    by_parameter,
    confounded,
    deciding_scope,
    imitated_shares,
)
from aphynity_jax.inference.continuation import continuation, finished
from aphynity_jax.inference.field_sample import FieldSample, Scope
from aphynity_jax.inference.guards import NUMERICAL_ERROR
from aphynity_jax.inference.parameter_report import parameter_report
from aphynity_jax.inference.state_estimates import StateEstimates, first_estimates
from aphynity_jax.inference.uncertainty import Uncertainty, hybrid_uncertainty, uncertainty
from aphynity_jax.inference.unknowns import FREE
from aphynity_jax.models.measurements import check_measurements
from aphynity_jax.models.param_space import entry_names, per_run_slots, slots
from aphynity_jax.models.physics import Physics
from aphynity_jax.runs.fitted import Fitted, KnownRun
from aphynity_jax.runs.prediction import extremes
from aphynity_jax.runs.result import Result
from aphynity_jax.training.settings import Settings
from aphynity_jax.training.split import Split, arrange

# Observations beyond the unknowns. With fewer, a library of terms can match the noise.
_FEWEST_SPARE = 20


def investigate(result: Result, data: Trajectories | None, terms: Iterable[str]) -> Findings:
    """The arguments are those of `explain`."""
    if not isinstance(result, Result):
        raise AphynityError(f"explain takes what fit or load gave, not {type(result).__name__}.")
    partial = data is None and not result._complete
    if (data := result._data if data is None else data) is None:
        raise AphynityError("This result keeps no data. Give them: explain(result, data).")
    result.physics.check(data, result._fitted.grid_shape)
    check_measurements(result.physics, data)
    texts = dict.fromkeys([terms] if isinstance(terms, str) else terms)
    extra = [parse_term(text, result.physics) for text in texts]
    # The matrices are small. More threads only spin, against JAX's.
    with result._fitted.precision(), threadpool_limits(1, "blas"):
        found = _findings(result, _arranged(result, data), extra)
    note = (
        "The run's folder holds only the first part of its data, so only that was used. To use "
        "all, give them: explain(result, data)."
    )
    return replace(found, warnings=(note, *found.warnings)) if partial else found


def _arranged(result: Result, data: Trajectories) -> Split:
    """With the rows that the fit held out, so that the network has not trained on them either."""
    kept = ("max_rows", "window", "input_interpolation")
    settings = Settings(**{name: result.settings[name] for name in kept if name in result.settings})
    if (integrator := result._fitted.model.integrator).adaptive:
        settings = replace(settings, solver=integrator.solver)
    measured = [
        len(run) if data.grid_shape else np.sum(~np.isnan(run.x).all(axis=1)) for run in data
    ]
    return arrange(
        result.physics,
        data,
        result._validation,
        settings,
        hold_out=sum(measured) >= _FEWEST_SPARE and max(measured) >= 3,
        by_run=not len(per_run_slots(result.physics)),
        spans=result.metrics.get("held_out"),
    )


def _findings(result: Result, rows: Split, extra: list[Term]) -> Findings:
    physics, table = result.physics, rows.train
    fitted = replace(result._fitted, estimated=rows.estimated)
    short = followed(fitted, table, rows.window_lengths[:1])
    fitted = replace(fitted, weights=short.weights, runs=tuple(map(KnownRun.of, table.data)))
    sample = FieldSample(fitted.model, short.weights, short.track)
    shares = imitated_shares(sample, deciding_scope(fitted.model))

    unknown = len(shares) + rows.estimated * table.opens.sum() * short.simulation.starts[0].size
    measured = table.measured.mean() / rows.whole.measured.mean() * rows.observations
    verdict: Verdict = "too little data"
    best, posterior, contest, formula = fitted, None, None, []
    if rows.validation is not None and measured - unknown >= _FEWEST_SPARE:
        contest = hold_contest(result, fitted, rows, sample, short.track, extra)
        verdict = contest.verdict
        if verdict != "no formula":
            best, posterior = _on_all_rows(contest, fitted, rows, result.physics_alone._fitted)
            formula = replace(contest.formula, estimate=posterior.estimate).coefficients
        elif fitted.uses_network:
            posterior = hybrid_uncertainty(followed(fitted, rows.whole, contest.window_lengths))

    names, groups = entry_names(physics), result.metrics.get("unidentified", [])
    tied = np.isin(names, [name for group in groups for name in group])
    withheld = [name for name, where in slots(physics).items() if tied[where].any()]
    confounding, hybrid = by_parameter(physics, shares), verdict == "no formula"
    intervals, reasons = {}, {}
    if posterior is not None:
        withheld += confounded(confounding) * hybrid
        report = parameter_report(
            posterior,
            dict.fromkeys(withheld, ""),
            profile=not hybrid and not fitted.grid_shape,
            imitated=shares * hybrid,
        )
        intervals, reasons = report["intervals"], report["not_pinned_down"]
    ends = np.transpose(intervals.pop(COEFFICIENTS, [])).tolist()
    values = {name: value for name, value in best.values().items() if name != COEFFICIENTS}
    scores = contest.scores if contest else {}
    candidates = contest.formula.candidates.shortlist.candidates if contest else ()
    judged = scores.get({"formula": "formula", "no formula": "network"}.get(verdict, "physics"))
    lengths = contest.window_lengths if contest and rows.estimated else rows.window_lengths
    evidence = Evidence(
        result=result,
        best=best,
        posterior=posterior,
        noise=np.zeros(len(physics.observed)) if judged is None else judged.noise,
        sample=sample,
        formula=formula,
        table=rows.validation or table,
        window=rows.in_rows(lengths[-1]),
        function=completing_function(physics, formula, values) if formula else None,
    )
    approximate = bool(contest and formula) and _is_approximate(contest)
    open_ended = (
        f"{'A coefficient' if name == COEFFICIENTS else name} is not pinned down: {reason}."
        for name, reason in reasons.items()
        if reason
    )
    return Findings(
        verdict=verdict,
        params={name: value for name, value in Result(best).params.items() if name in values},
        intervals=intervals,
        terms=_by_state(physics, formula),
        term_intervals=_by_state(
            physics, [(one, ends[candidates.index(one)]) for one, _ in formula if ends]
        ),
        scope=_scope(sample, [candidate for candidate, _ in formula]),
        held_out_errors={name: one.error for name, one in scores.items()},
        residual_share=_residual_share(sample),
        confounding=confounding,
        unidentified=groups,
        warnings=(
            *open_ended,
            *explanation_warnings(result, verdict, posterior, confounding, approximate),
        ),
        _evidence=evidence,
    )


def _is_approximate(contest: Contest | None) -> bool:
    assert contest is not None
    visible = contest.scores["formula"].error > NUMERICAL_ERROR
    return visible and "network" in contest.scores and contest.compare("formula", "network").worse


def _on_all_rows(
    contest: Contest, like: Fitted, rows: Split, alone: Fitted
) -> tuple[Fitted, Uncertainty]:
    """The physics, with the formula if the verdict has one, refitted with the held-out rows too."""
    formula, lengths = contest.formula, contest.window_lengths
    model, weights = formula.estimate.model, formula.estimate.weights
    if formula.terms and contest.verdict != "formula":
        model = formula.with_terms(Subset())
        weights = weights | {"physics": formula.candidates.weights(alone.weights)["physics"]}
    track: StateEstimates = first_estimates(model, rows.whole, rows.estimated)
    # The starts first, so that short windows do not lead the parameters off again.
    found = continuation(model, weights, track, lengths, grid_values=grid_values(track))
    control = not (model.integrator.adaptive or like.grid_shape)
    estimate = finished(found[-1], FREE, control)
    # Incomplete physics may have estimated a narrower range of states than the data cover.
    states, covered = estimate.simulation.states, like.training_range.copy()
    count = states.shape[-1]
    covered[:, :count] = extremes(np.concatenate([extremes(states), covered[:, :count]]))
    best = replace(
        like,
        model=estimate.model.with_noise(found[0].model.scales.noise),
        weights=estimate.weights,
        window_lengths=lengths,
        training_range=covered,
        selected=None,
    )
    return best, uncertainty(estimate, FREE)


def _by_state(
    physics: Physics, pairs: Iterable[tuple[Candidate, Any]]
) -> dict[str, dict[str, Any]]:
    found: dict[str, dict[str, Any]] = {}
    for (state, term), value in pairs:
        found.setdefault(physics.states[state], {})[term.name] = value
    return found


def _scope(sample: FieldSample, formula: list[Candidate]) -> dict[str, Any] | None:
    if not formula or any(term.timed for _, term in formula):
        return None
    reads = sorted(set().union(*(term.reads for _, term in formula)))
    writes = sorted({state for state, _ in formula})
    read, written = (tuple(sample.names[i] for i in chosen) for chosen in (reads, writes))
    scope = Scope(read, written, any(term.spatial for _, term in formula))
    return scope.arguments(gridded=sample.x.ndim > 2)


def _residual_share(sample: FieldSample) -> dict[str, float]:
    if not sample.model.tiers:
        return {}
    learned = sample.learned()
    sizes = np.linalg.norm([learned, learned + sample.known()[..., -1]], axis=1)
    shares = sizes[0] / np.maximum(sizes[1], 1e-300)
    return dict(zip(sample.model.physics.states, shares.tolist(), strict=True))
