"""Set the physics alone, the network and the best formula against each other."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from aphynity_jax.discovery.expressions import Expression, Site, Sum
from aphynity_jax.discovery.formula import Fit, Ranking, Search
from aphynity_jax.discovery.responses import Reference
from aphynity_jax.discovery.sites import Sites
from aphynity_jax.discovery.writing import common_sites
from aphynity_jax.inference.comparison import Comparison, HeldOut, compared, evidence
from aphynity_jax.inference.correlation import DECISIVE
from aphynity_jax.inference.fitted import Fitted
from aphynity_jax.inference.forecast import follow, sampled_values
from aphynity_jax.inference.function_curves import function_values
from aphynity_jax.inference.guards import NUMERICAL_ERROR, POOR_ERROR
from aphynity_jax.inference.ladder import ladder, resumed
from aphynity_jax.inference.problem import HIDDEN_STARTS
from aphynity_jax.inference.split import Split
from aphynity_jax.inference.state_estimates import StateEstimates
from aphynity_jax.inference.unknowns import FREE
from aphynity_jax.model.physics import measures_every_state

Verdict = Literal[
    "formula",
    "missing state",
    "delay",
    "disturbance",
    "nothing missing",
    "no formula",
    "undecided",
    "too little data",
]

# A formula that leaves a pattern is still reported, as an approximation, if it leaves no more than
# this share of the error of the physics alone, and beside a better network is within this many
# standard deviations of the data.
MOST_LEFT, _CLOSE = 0.3, 0.01
# The most terms at one site. More that still leave a large pattern are a series, and not a law.
_LONGEST, _LONGEST_ROUGH = 6, 3
# Noise does not grow this much from the shortest windows to the longest. A missing term does.
_DRIFT = 3.5


class Judged(NamedTuple):
    """A model on the held-out rows.

    Attributes:
        error: The root mean square, in standard deviations of the observations.
        noise: (observed,) the noise levels that these errors amount to.
    """

    error: float
    noise: np.ndarray
    held_out: HeldOut

    @classmethod
    def of(
        cls, fitted: Fitted, rows: Split, lengths: tuple[int, ...], refit: bool = False
    ) -> "Judged":
        """With `refit`, the parameters are first fitted to the training rows alone."""
        assert rows.validation is not None
        if refit:
            trained = follow(fitted, rows.train, lengths[: 1 if fitted.grid_shape else None])
            shared = resumed(trained, ("physics",), steps=5).weights["physics"]
            fitted = replace(fitted, weights=fitted.weights | {"physics": shared})
        estimate = follow(fitted, rows.train if rows.interleaved else rows.validation, lengths)
        problem, simulation = estimate.problem.on(rows.validation), estimate.simulation
        noise = problem.with_levels(
            simulation, problem.counts, stated_too=True
        ).model.likelihood.levels
        floor = float(np.sqrt(estimate.problem.numerical_floors.mean()))
        return cls(problem.loss(simulation) ** 0.5, noise, HeldOut.of(problem, simulation, floor))


@dataclass(frozen=True, eq=False)
class Contest:
    """The physics alone, the network and the best formula, on held-out rows.

    Attributes:
        scores: By "physics", "network" and "formula".
        short_error: That of the physics alone on the shortest windows.
        network_tried: Whether the fit had one, whether or not it helped.
    """

    ranking: Ranking
    scores: dict[str, Judged]
    short_error: float
    network_tried: bool

    @property
    def best(self) -> Fit:
        return self.ranking.fits[0]

    @property
    def verdict(self) -> Verdict:
        noise_is_left, alone = self.best.leaves_noise, self.scores["physics"].error
        network_helps = self.compare("network", "physics").better
        helps = self.compare("formula", "physics")
        # Where only noise is left, the evidence that chose the terms is sound by itself.
        if self.best.is_plain_physics or helps.worse or not (noise_is_left or helps.better):
            drifts = alone > min(POOR_ERROR, _DRIFT * self.short_error)
            if not self.ranking.physics.leaves_noise and (network_helps or drifts):
                return "no formula"
            # Only a network can tell correlated noise from a term that the library lacks.
            return "nothing missing" if self.network_tried or noise_is_left else "undecided"
        error = self.scores["formula"].error
        whole = noise_is_left or (network_helps and not self.compare("formula", "network").worse)
        close = error <= MOST_LEFT * alone and (error <= _CLOSE or not network_helps)
        close |= self._approximates_a_field_law
        longest = _LONGEST if noise_is_left or error <= _CLOSE else _LONGEST_ROUGH
        short = self.best.length <= longest and not self.ranking.screen.cancels(self.best.formula)
        # Random forces whiten what a series leaves as readily as what a law does.
        if self.best.disturbed and error > _CLOSE:
            short &= len(self.best.formula) <= _LONGEST_ROUGH
        # Where none is right, formulas that act in different places are mere curve fits.
        located = noise_is_left or bool(common_sites(self._contenders, self.ranking.screen))
        # A network could have learned the same. If it found nothing, this may be a fit to noise.
        confirmed = noise_is_left or network_helps or not self.network_tried or self._is_no_fluke
        return "formula" if short and located and confirmed and (whole or close) else "no formula"

    @property
    def _is_no_fluke(self) -> bool:
        """Whether the formula is decisive even if the physics' own errors are correlated noise."""
        best, alone, prices = self.best, self.ranking.physics.estimate, self.ranking.screen.prices
        price = sum(prices.of_term(term) for term, _ in best.formula)
        own = evidence(best.estimate, price)._replace(inflation=alone.problem.inflation)
        return compared(own, evidence(alone)).better

    @property
    def _contenders(self) -> list[Sum]:
        return [fit.formula for fit in self.ranking.fits if fit.behind < DECISIVE]

    @property
    def _approximates_a_field_law(self) -> bool:
        """Whether laws alone gain most of what the networks in their place gained, on a grid.

        Measured fields keep errors that no law removes, beside which that gain can look small.
        """
        functions = self.best.candidates.sites.functions
        only_laws = all(site in functions for (site, _), _ in self.best.formula)
        if not (only_laws and self.best.estimate.track.table.grid_shape):
            return False
        alone, network, law = (self.scores[n].error ** 2 for n in ("physics", "network", "formula"))
        return alone - law > (alone - network) / 2

    @property
    def rank(self) -> int:
        """0 if nothing is left to explain, 1 for a formula that leaves a pattern, else 2."""
        ranks = {"nothing missing": 0, "formula": int(not self.best.leaves_noise)}
        return ranks.get(self.verdict, 2)

    def compare(self, model: str, rival: str) -> Comparison:
        """A model that is absent is the physics alone."""
        own, other = (self.scores.get(name, self.scores["physics"]) for name in (model, rival))
        return own.held_out.against(other.held_out)


def hold_contest(
    fitted: Fitted,
    alone: Fitted,
    rows: Split,
    sites: Sites,
    track: StateEstimates,
    extra: Sequence[Expression],
) -> Contest:
    """Formulas are chosen by their evidence on all rows, whose states `track` estimates."""
    model, lengths = fitted.model, rows.window_lengths[: 1 if fitted.grid_shape else None]
    has_network = fitted.uses_network or bool(sites.functions)
    model = model if fitted.uses_network else sites.known
    climb = partial(
        ladder, model, priors=HIDDEN_STARTS, steps=10, grid_values=sampled_values(track)
    )
    followed = climb(fitted.weights, track, lengths)
    if (
        not has_network
        and measures_every_state(model.physics)
        and followed[0].problem.inflation > 1
    ):
        # On whole runs a missing term bends the parameters, and the search would start far off.
        short = resumed(followed[0], FREE)
        if 2 * short.loss < followed[0].loss:
            followed = climb(short.weights, short.track, lengths)

    def function(name: str, values: np.ndarray) -> np.ndarray:
        return function_values(
            fitted.model, fitted.weights, name, values[list(sites.reads[name])].T
        ).ravel()

    def attempt(closed: Sequence[Site]) -> Contest:
        ranking = Search(sites, rows, extra, closed).run(
            followed, Reference(followed[0], None, function)
        )
        lengths = ranking.lengths if rows.estimated else rows.window_lengths

        def scored(one: Fitted, refit: bool = False) -> Judged:
            # Under one likelihood, whatever shape the search has come to give the noise.
            alike = one.model.with_shape(model.likelihood)
            return Judged.of(replace(one, model=alike), rows, lengths, refit)

        scores = {
            "physics": scored(ranking.physics.as_fitted(fitted) if model.has_functions else alone)
        }
        if has_network:
            # A refit has seen the held-out rows, so the network is scored as it was before that.
            scores["network"] = scored(
                replace(fitted, weights=fitted.weights | (fitted.selected or {}))
            )
        if not ranking.fits[0].is_plain_physics:
            scores["formula"] = scored(ranking.fits[0].as_fitted(fitted), refit=True)
        return Contest(ranking, scores, alone.loss**0.5, bool(fitted.model.tiers) or has_network)

    # A term in x' = v would redefine v, or stand for a sensor's lag. So it is a last resort.
    closed = set(sites.definitions) & set(sites.reads)
    if not closed or closed == set(sites.reads):
        return attempt(())
    first = attempt(tuple(closed))
    # Errors that even a network leaves in a pattern are the instruments', so no formula ranks 0.
    patterned = followed[0].problem.inflation > 1 and followed[0].loss > NUMERICAL_ERROR**2
    if first.rank <= (has_network and patterned) or first.verdict == "undecided":
        return first
    return min(first, attempt(()), key=lambda one: one.rank)
