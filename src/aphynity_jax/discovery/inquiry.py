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
from aphynity_jax.inference.field_sample import FieldSample, Scope
from aphynity_jax.inference.problem import POOR_ERROR
from aphynity_jax.inference.state_estimates import StateEstimates
from aphynity_jax.runs.fitted import Fitted
from aphynity_jax.runs.result import Result
from aphynity_jax.training.split import Split

Verdict = Literal["formula", "nothing missing", "no formula", "undecided", "too little data"]
_MODELS = ("physics", "network", "formula")

# A formula stands for the network if its held-out error is no more than this many times as large.
AS_GOOD = 1.3
# Otherwise it must leave no more than this share of the error of the physics alone, and beside a
# better network be within this of the data, in standard deviations.
_MOST_LEFT, _CLOSE = 0.3, 0.01
# More terms than this that still leave a large pattern are a series, and not a law.
_LONGEST_ROUGH = 3
# Noise does not grow this much from the shortest windows to the longest. A missing term does.
_DRIFT = 3.5


@dataclass(frozen=True, eq=False)
class Finding:
    """
    Attributes:
        formula: The best one.
        ladder: The windows that lead up to the formula's.
        scores: On held-out data, by "physics", "network" and "formula".
        short_error: That of the physics alone on the shortest windows.
    """

    formula: Formula
    window_lengths: tuple[int, ...]
    scores: dict[str, Score]
    short_error: float

    @property
    def verdict(self) -> Verdict:
        alone, network, formula = self._errors
        network_helps = AS_GOOD * network < alone
        if not formula < (1.0 if self._noise_is_left else 0.9) * alone:
            poor = alone > min(POOR_ERROR, _DRIFT * self.short_error) and not self._noise_is_left
            if network_helps or poor:
                return "no formula"
            # Only a network can tell correlated noise from a term that the library lacks.
            network_tried = bool(self.formula.completion.known.tiers)
            return "nothing missing" if network_tried or self._noise_is_left else "undecided"
        whole = formula <= AS_GOOD * network if network_helps else self._noise_is_left
        close = formula <= _MOST_LEFT * alone and (formula <= _CLOSE or not network_helps)
        longest = LONGEST if self._noise_is_left or formula <= _CLOSE else _LONGEST_ROUGH
        return "formula" if self.formula.length <= longest and (whole or close) else "no formula"

    @property
    def rank(self) -> int:
        """0 if nothing is left to explain, 1 for a formula that leaves a pattern, else 2."""
        return {"nothing missing": 0, "formula": int(not self._noise_is_left)}.get(self.verdict, 2)

    @property
    def _noise_is_left(self) -> bool:
        return self.formula.misfit.white or self.formula.misfit.negligible

    @property
    def _errors(self) -> list[float]:
        found = (self.scores.get(name, self.scores["physics"]) for name in _MODELS)
        return [float(np.hypot(one.error, one.floor)) for one in found]


def inquire(
    result: Result,
    fitted: Fitted,
    rows: Split,
    sample: FieldSample,
    track: StateEstimates,
    extra: Sequence[Term],
) -> Finding:
    """Terms are chosen on the training rows. The held-out rows only pass judgement."""
    model, grid_shape = fitted.model, fitted.grid_shape
    physics, spread = model.physics, np.asarray(model.scales.observed_spread, float)
    # The scope that the user gave is an assumption about the formula too.
    scopes = [*map(Scope.of, model.tiers)] or [Scope(sample.names, physics.states, True)]
    sees: dict[str, set[str]] = {}
    for state, names in (pair for scope in scopes for pair in scope.by_state().items()):
        sees.setdefault(state, set()).update(names)
    spatial = physics.grid is not None and any(scope.spatial for scope in scopes)
    terms = default_terms(physics, set().union(*sees.values()), len(grid_shape) * spatial)
    completion = CandidateModel(
        model, screen(sample, track, terms, extra, sees), spread, fitted.loss
    )

    def attempt(completion: CandidateModel) -> Finding:
        window_lengths = rows.window_lengths[: 1 if grid_shape else None]
        formula = find_formula(completion, sample.weights, track, window_lengths)
        return _judged(formula, result, fitted, rows)

    # A term in x' = v would redefine v, or stand for a sensor's lag. So it is a last resort.
    careful = replace(completion, closed=_definitions(sample))
    if careful.allowed.all() or not careful.allowed.any():
        return attempt(completion)
    first = attempt(careful)
    return min(first, attempt(completion), key=lambda one: one.rank) if first.rank else first


def _definitions(sample: FieldSample) -> tuple[int, ...]:
    """The states whose derivative the physics gives as simply another state."""
    known, count = sample.known(), len(sample.model.physics.states)
    rates, states = known[..., -1] * sample.model.state_spread, sample.values[:, :count]
    same = np.isclose(rates[:, :, None], states[:, None], rtol=1e-5, atol=1e-30).all(axis=0)
    defined = (same & ~np.eye(count, dtype=bool)).any(axis=1) & ~known[..., :-1].any(axis=(0, 2))
    return tuple(np.flatnonzero(defined).tolist())


def _judged(formula: Formula, result: Result, fitted: Fitted, rows: Split) -> Finding:
    assert rows.validation is not None
    window_lengths = tuple(length for length in rows.window_lengths if length <= formula.window)
    longest = window_lengths if rows.estimated else rows.window_lengths
    completion, alone = formula.completion, result.physics_alone._fitted
    plain = replace(alone, model=completion.model(()), weights=completion.weights(alone.weights))
    rivals = {"physics": replace(plain, estimated=rows.estimated)}
    if fitted.uses_network:
        rivals["network"] = fitted
    if formula.terms:
        rivals["formula"] = formula.as_fitted(fitted)
    held, spread = rows.validation, completion.spread
    scores = {name: score(rival, held, longest, spread) for name, rival in rivals.items()}
    if (
        "network" in scores
        and result.metrics.get("refitted")
        and fitted.window_lengths[-1] <= longest[-1]
    ):
        # The fit ended on the held-out rows too, and recorded its error from before that.
        error = max(scores["network"].error, result.metrics["error"])
        scores["network"] = replace(scores["network"], error=error)
    return Finding(formula, window_lengths, scores, alone.loss**0.5)
