"""`explain`: what the physics lacks, and how far to trust each parameter."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from aphynity_jax.data.trajectories import Trajectories
from aphynity_jax.discovery import wording
from aphynity_jax.discovery.candidate_model import COEFFICIENTS
from aphynity_jax.discovery.estimates import Estimate, with_formula, with_network
from aphynity_jax.discovery.explanation import Evidence, Explanation
from aphynity_jax.discovery.held_out import followed
from aphynity_jax.discovery.inquiry import Verdict, inquire
from aphynity_jax.discovery.intervals import FEWEST_SPARE
from aphynity_jax.discovery.screening import Candidate
from aphynity_jax.discovery.source import completing_function
from aphynity_jax.discovery.subsets import Subset
from aphynity_jax.discovery.terms import Term, parse_term
from aphynity_jax.errors import AphynityError
from aphynity_jax.inference.confounding import (
    by_parameter,
    confounded,
    deciding_scope,
    imitated_shares,
)
from aphynity_jax.inference.field_sample import FieldSample, Scope
from aphynity_jax.inference.identifiability import entry_names
from aphynity_jax.inference.problem import Problem
from aphynity_jax.models.param_space import per_run_slots, slots
from aphynity_jax.models.physics import Physics
from aphynity_jax.runs.fitted import KnownRun
from aphynity_jax.runs.result import Result
from aphynity_jax.training.settings import Settings
from aphynity_jax.training.split import Split, arrange


def explain(
    result: Result, data: Trajectories | None = None, *, terms: Iterable[str] = ()
) -> Explanation:
    """Find the missing term as a formula, and give each parameter a 95 % interval.

    Args:
        result: From `fit` or `load`.
        data: What was fitted. Default: the data that `result` keeps.
        terms: More terms for the library, such as "x/(1 + x)" or "sin(2*t)".
    """
    if not isinstance(result, Result):
        raise AphynityError(f"explain takes what fit or load gave, not {type(result).__name__}.")
    if (data := result._data if data is None else data) is None:
        raise AphynityError("This result keeps no data. Give them: explain(result, data).")
    result.physics.check(data, result._fitted.grid_shape)
    texts = dict.fromkeys([terms] if isinstance(terms, str) else terms)
    extra = [parse_term(text, result.physics) for text in texts]
    # The matrices are small. More threads only spin, against JAX's.
    with result._fitted.precision(), threadpool_limits(1, "blas"):
        return _explain(result, _arranged(result, data), extra)


def _arranged(result: Result, data: Trajectories) -> Split:
    """As `fit` holds rows out, so that the network has not trained on them either."""
    kept = ("max_rows", "window", "input_interpolation")
    settings = Settings(**{name: result.settings[name] for name in kept if name in result.settings})
    divisible = sum(map(len, data)) >= FEWEST_SPARE and max(map(len, data)) >= 3
    by_run = not len(per_run_slots(result.physics))
    return arrange(
        result.physics, data, result._validation, settings, hold_out=divisible, by_run=by_run
    )


def _explain(result: Result, rows: Split, extra: list[Term]) -> Explanation:
    physics, table = result.physics, rows.train
    fitted = replace(result._fitted, estimated=rows.estimated)
    problem, shot = followed(fitted, table, rows.window_lengths[:1])
    track, runs = problem.tracked(shot), tuple(KnownRun.of(run) for run in table.data)
    fitted = replace(fitted, weights=shot.weights, runs=runs)
    sample = FieldSample(fitted.model, shot.weights, track)
    shares = imitated_shares(sample, deciding_scope(fitted.model))

    unknown = len(shares) + rows.estimated * table.opens.sum() * shot.starts[0].size
    count = Problem.tiled(fitted.model, track, rows.window_lengths[-1]).count
    verdict: Verdict = "too little data"
    estimate, scores, formula = Estimate(fitted), {}, []
    if rows.validation is not None and count - unknown >= FEWEST_SPARE:
        finding = inquire(result, fitted, rows, sample, track, extra)
        verdict, scores = finding.verdict, finding.scores
        if verdict == "formula":
            estimate = with_formula(finding.formula, fitted, finding.window_lengths)
            formula = finding.formula.coefficients
        elif verdict != "no formula":
            estimate = with_formula(
                finding.formula.refitted(Subset()), fitted, finding.window_lengths
            )
        elif fitted.uses_network:
            estimate = with_network(fitted, table, finding.window_lengths, shares)

    names = entry_names(physics)
    groups = result.metrics.get("unidentified", [])
    tied = np.isin(names, [name for group in groups for name in group])
    withheld = {name for name, where in slots(physics).items() if tied[where].any()}
    confounding = by_parameter(physics, shares)
    if verdict == "no formula":
        withheld |= set(confounded(confounding))
    intervals = estimate.intervals(withheld)
    ends = np.transpose(intervals.pop(COEFFICIENTS, [])).tolist()
    best = estimate.fitted
    values = {name: value for name, value in best.values().items() if name != COEFFICIENTS}
    candidates = finding.formula.completion.shortlist.candidates if formula else ()
    judged = scores.get({"formula": "formula", "no formula": "network"}.get(verdict, "physics"))
    held, errors = rows.validation or table, {name: one.error for name, one in scores.items()}
    evidence = Evidence(
        result=result,
        best=best,
        doubt=estimate.doubt,
        noise=np.zeros(len(physics.observed)) if judged is None else judged.errors,
        sample=sample,
        formula=formula,
        table=held,
        window=finding.window_lengths[-1] if scores and rows.estimated else rows.window_lengths[-1],
        function=completing_function(physics, formula, values) if formula else None,
    )
    return Explanation(
        verdict=verdict,
        params={name: value for name, value in Result(best).params.items() if name in values},
        intervals=intervals,
        terms=_by_state(physics, formula),
        term_intervals=_by_state(
            physics, [(one, ends[candidates.index(one)]) for one, _ in formula if ends]
        ),
        scope=_scope(sample, [candidate for candidate, _ in formula]),
        held_out_errors=errors,
        residual_share=_residual_share(sample),
        confounding=confounding,
        unidentified=groups,
        warnings=tuple(wording.doubts(result, verdict, estimate, confounding, errors)),
        _evidence=evidence,
    )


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
