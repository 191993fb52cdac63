"""Set the physics alone, the network and the best formula against each other."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from aphynity_jax.discovery.candidate_model import CandidateModel
from aphynity_jax.discovery.formula import LONGEST, Formula, find_formula
from aphynity_jax.discovery.held_out import Score, score
from aphynity_jax.discovery.screening import screen
from aphynity_jax.discovery.terms import Term, default_terms
from aphynity_jax.inference.comparison import Comparison, by_held_out
from aphynity_jax.inference.field_sample import FieldSample, Scope
from aphynity_jax.inference.guards import POOR_ERROR
from aphynity_jax.inference.state_estimates import StateEstimates
from aphynity_jax.runs.fitted import Fitted
from aphynity_jax.runs.result import Result
from aphynity_jax.training.split import Split

Verdict = Literal["formula", "nothing missing", "no formula", "undecided", "too little data"]

# A formula that leaves a pattern is still reported, as an approximation, if it leaves no more than
# this share of the error of the physics alone, and beside a better network is within this many
# standard deviations of the data.
_MOST_LEFT, _CLOSE = 0.3, 0.01
# More terms than this that still leave a large pattern are a series, and not a law.
_LONGEST_ROUGH = 3
# Noise does not grow this much from the shortest windows to the longest. A missing term does.
_DRIFT = 3.5


@dataclass(frozen=True, eq=False)
class Contest:
    """The physics alone, the network and the best formula, on held-out rows.

    Attributes:
        formula: The best one.
        window_lengths: The windows that lead up to the formula's.
        scores: By "physics", "network" and "formula".
        short_error: That of the physics alone on the shortest windows.
    """

    formula: Formula
    window_lengths: tuple[int, ...]
    scores: dict[str, Score]
    short_error: float

    @property
    def verdict(self) -> Verdict:
        noise_is_left, alone = self.formula.leaves_noise, self.scores["physics"].error
        network_helps, helps = (
            self.compare("network", "physics").better,
            self.compare("formula", "physics"),
        )
        # Where only noise is left, the evidence that chose the terms is sound by itself.
        if not (self.formula.terms and (not helps.worse if noise_is_left else helps.better)):
            if network_helps or (
                alone > min(POOR_ERROR, _DRIFT * self.short_error) and not noise_is_left
            ):
                return "no formula"
            # Only a network can tell correlated noise from a term that the library lacks.
            network_tried = bool(self.formula.candidates.known.tiers)
            return "nothing missing" if network_tried or noise_is_left else "undecided"
        error = self.scores["formula"].error
        whole = not self.compare("formula", "network").worse if network_helps else noise_is_left
        close = error <= _MOST_LEFT * alone and (error <= _CLOSE or not network_helps)
        longest = LONGEST if noise_is_left or error <= _CLOSE else _LONGEST_ROUGH
        return "formula" if self.formula.length <= longest and (whole or close) else "no formula"

    @property
    def rank(self) -> int:
        """0 if nothing is left to explain, 1 for a formula that leaves a pattern, else 2."""
        ranks = {"nothing missing": 0, "formula": int(not self.formula.leaves_noise)}
        return ranks.get(self.verdict, 2)

    def compare(self, model: str, rival: str) -> Comparison:
        """A model that is absent is the physics alone."""
        costs = (self.scores.get(name, self.scores["physics"]).costs for name in (model, rival))
        return by_held_out(*costs)


def hold_contest(
    result: Result,
    fitted: Fitted,
    rows: Split,
    sample: FieldSample,
    track: StateEstimates,
    extra: Sequence[Term],
) -> Contest:
    """Terms are chosen on the training rows. The held-out rows only pass judgement."""
    model, grid_shape = fitted.model, fitted.grid_shape
    physics = model.physics
    # The scope that the user gave is an assumption about the formula too.
    scopes = [*map(Scope.of, model.tiers)] or [Scope(sample.names, physics.states, True)]
    sees: dict[str, set[str]] = {}
    for state, names in (pair for scope in scopes for pair in scope.by_state().items()):
        sees.setdefault(state, set()).update(names)
    spatial = physics.grid is not None and any(scope.spatial for scope in scopes)
    terms = default_terms(physics, set().union(*sees.values()), len(grid_shape) * spatial)
    candidates = CandidateModel(model, screen(sample, track, terms, extra, sees))

    def attempt(candidates: CandidateModel) -> Contest:
        lengths = rows.window_lengths[: 1 if grid_shape else None]
        found = find_formula(candidates, sample.weights, track, lengths)
        return _judged(found[-1], lengths[: len(found)], result, fitted, rows)

    # A term in x' = v would redefine v, or stand for a sensor's lag. So it is a last resort.
    careful = replace(candidates, closed=_definitions(sample))
    if careful.allowed.all() or not careful.allowed.any():
        return attempt(candidates)
    first = attempt(careful)
    return min(first, attempt(candidates), key=lambda one: one.rank) if first.rank else first


def _definitions(sample: FieldSample) -> tuple[int, ...]:
    """The states whose derivative the physics gives as simply another state."""
    known, count = sample.known(), len(sample.model.physics.states)
    rates, states = known[..., -1] * sample.model.state_spread, sample.values[:, :count]
    same = np.isclose(rates[:, :, None], states[:, None], rtol=1e-5, atol=1e-30).all(axis=0)
    defined = (same & ~np.eye(count, dtype=bool)).any(axis=1) & ~known[..., :-1].any(axis=(0, 2))
    return tuple(np.flatnonzero(defined).tolist())


def _judged(
    formula: Formula, lengths: tuple[int, ...], result: Result, fitted: Fitted, rows: Split
) -> Contest:
    candidates, alone = formula.candidates, result.physics_alone._fitted
    plain = replace(fitted, model=candidates.model(()), weights=candidates.weights(alone.weights))
    rivals = {"physics": replace(plain, runs=alone.runs)}
    if fitted.uses_network:
        # A refit has seen the held-out rows, so the network is scored as it was before that.
        rivals["network"] = replace(fitted, weights=fitted.weights | (fitted.selected or {}))
    if formula.terms:
        rivals["formula"] = formula.as_fitted(fitted)
    longest = lengths if rows.estimated else rows.window_lengths
    scores = {name: score(rival, rows, longest) for name, rival in rivals.items()}
    return Contest(formula, lengths, scores, alone.loss**0.5)
