"""Set the physics alone, the network and the best formula against each other."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from aphynity_jax.analysis.completion import Completion
from aphynity_jax.analysis.formula import Formula, find_formula
from aphynity_jax.analysis.held_out import Score, score
from aphynity_jax.analysis.intervals import window_for_blocks
from aphynity_jax.analysis.screening import screen
from aphynity_jax.analysis.subsets import Subset
from aphynity_jax.analysis.terms import Term, default_terms
from aphynity_jax.estimation.field_sample import FieldSample
from aphynity_jax.estimation.track import Track
from aphynity_jax.runs.fitted import Fitted, KnownRun
from aphynity_jax.training.rows import Rows

Verdict = Literal["formula", "nothing missing", "no formula", "too little data"]

# A formula stands for the network if its held-out error is no more than this many times as large.
_AS_GOOD = 1.3
# With no network to compare with, a formula must leave noise, or no more than this of the error.
_MOST_LEFT = 0.3
# In standard deviations: no model with such errors is complete.
_POOR_ERROR = 0.3


@dataclass(frozen=True, eq=False)
class Finding:
    """
    Attributes:
        verdict: Any but "too little data".
        formula: The best one, which has no terms if nothing is missing.
        ladder: The windows that lead up to the formula's.
        scores: On held-out data, by "physics", "network" and "formula".
    """

    verdict: Verdict
    formula: Formula
    ladder: tuple[int, ...]
    scores: dict[str, Score]


def inquire(
    fitted: Fitted,
    alone: Fitted,
    rows: Rows,
    sample: FieldSample,
    track: Track,
    extra: Sequence[Term],
) -> Finding:
    """Terms are chosen on the training rows. The held-out rows only pass judgement."""
    assert rows.validation is not None
    model, held, grid_shape = fitted.model, rows.validation, fitted.grid_shape
    physics, spread = model.physics, np.asarray(model.scales.observed_spread, float)
    # The scope that the user gave is an assumption about the formula too.
    tiers = model.tiers
    reads = [name for tier in tiers for name in tier.reads] if tiers else sample.names
    writes = [name for tier in tiers for name in tier.writes] if tiers else physics.states
    spatial = physics.grid is not None and not (tiers and all(tier.pointwise for tier in tiers))
    terms = default_terms(physics, reads, len(grid_shape) * spatial)
    completion = Completion(model, screen(sample, track, terms, extra, writes), spread, fitted.loss)

    formula = find_formula(
        completion, sample.weights, track, rows.ladder[: 1 if grid_shape else None]
    )
    if not (formula.misfit.white or formula.misfit.negligible):
        window = window_for_blocks(rows.train, formula.window, rows.ladder[0])
        formula = formula if window == formula.window else formula.refitted(window=window)
    ladder = (*(rung for rung in rows.ladder if rung < formula.window), formula.window)
    judged = ladder if rows.estimated else rows.ladder

    plain = formula.completion.weights(alone.weights)
    rivals = {"physics": replace(alone, model=formula.completion.model(()), weights=plain)}
    if np.any(model.scales.output):
        rivals["network"] = fitted
    if formula.terms:
        rivals["formula"] = as_fitted(formula, fitted)
    scores = {
        name: score(replace(rival, estimated=rows.estimated), held, judged, spread)
        for name, rival in rivals.items()
    }
    verdict = _verdict(formula, scores)
    if verdict == "nothing missing" and formula.terms:
        formula = formula.refitted(Subset())
    return Finding(verdict, formula, ladder, scores)


def as_fitted(formula: Formula, like: Fitted) -> Fitted:
    runs = tuple(KnownRun.of(run) for run in formula.problem.track.table.data)
    return replace(like, model=formula.problem.model, weights=formula.solution.weights, runs=runs)


def _verdict(formula: Formula, scores: dict[str, Score]) -> Verdict:
    error = {name: float(np.hypot(one.error, one.floor)) for name, one in scores.items()}
    alone, misfit = error["physics"], formula.misfit
    network = error.get("network", alone)
    noise_is_left = misfit.white or misfit.negligible
    network_helps = _AS_GOOD * network < alone
    if error.get("formula", np.inf) < (1.0 if noise_is_left else 0.9) * alone:
        enough = _AS_GOOD * network if network_helps else _MOST_LEFT * alone
        fits = error["formula"] <= enough or (noise_is_left and not network_helps)
        return "formula" if fits and formula.short else "no formula"
    return (
        "no formula"
        if network_helps or (alone > _POOR_ERROR and not noise_is_left)
        else "nothing missing"
    )
