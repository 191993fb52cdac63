"""The one comparison of models: by how many nats one beats another, and how surely.

Models with few unknowns are scored by their evidence on the fitted rows, and networks by their
likelihood on held-out rows. A run of correlated errors counts as one observation.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from aphynity_jax.inference.correlation import DECISIVE
from aphynity_jax.inference.guards import NOISE_FLOOR
from aphynity_jax.inference.least_squares import Estimate
from aphynity_jax.inference.problem import Problem
from aphynity_jax.inference.simulation import Simulation

# Held-out rows are summed in this many blocks. They are long, so they are nearly independent.
BLOCKS = 8
# Enough to try each of eight parts alone, or to find one among a hundred.
_MOST_TRIALS = 15

Found = TypeVar("Found")
Part = TypeVar("Part")


class Score(NamedTuple):
    """
    Attributes:
        parts: The log-likelihoods of parts of the data, whose scatter gives a standard error.
        inflation: How many of its errors are worth one independent one.
        price: The nats that its freedom costs.
    """

    parts: np.ndarray
    inflation: float = 1.0
    price: float = 0.0


@dataclass(frozen=True)
class Comparison:
    """The nats that a model gains over its rival, with their standard error."""

    gain: float
    error: float = 0.0

    def margin(self, standard_errors: float = 1.0) -> float:
        """The least gain that is more than luck. Within it, the simpler model is kept."""
        return max(DECISIVE, standard_errors * self.error)

    @property
    def better(self) -> bool:
        return self.gain > self.margin()

    @property
    def worse(self) -> bool:
        return not -self.gain <= self.margin()


def compared(score: Score, rival: Score) -> Comparison:
    """Both must be of the same parts of the same data."""
    inflation = max(score, rival, key=lambda one: one.parts.sum()).inflation
    if inflation > 1:
        # Neither is right. Enough terms shorten any pattern, and would then vouch for themselves.
        inflation = max(inflation, np.sqrt(score.inflation * rival.inflation))
    gains = score.parts - rival.parts
    error = np.sqrt(len(gains) / inflation) * gains.std(ddof=1) if len(gains) > 1 else 0.0
    return Comparison(float(gains.sum() / inflation - score.price + rival.price), float(error))


def evidence(estimate: Estimate, price: float = 0.0, floor: np.ndarray | float = 0.0) -> Score:
    """On the rows that it was fitted to.

    Args:
        price: Beside that of its priors.
        floor: (observed,) the squared errors below which a gain means nothing.
    """
    problem = estimate.problem
    unearned = problem.counts @ np.log1p(floor / (estimate.losses + NOISE_FLOOR**2)) / 2
    total = np.array([estimate.log_likelihood - unearned])
    return Score(total, problem.inflation, price + problem.prior_cost(estimate.weights))


def by_evidence(model: Estimate, rival: Estimate) -> Comparison:
    return compared(evidence(model), evidence(rival))


class HeldOut(NamedTuple):
    """How well a model predicts rows that it was not fitted to.

    Attributes:
        blocks: (`BLOCKS`,) their log-likelihoods.
        log_square: The mean logarithm of the squared noise levels, in variances of the data.
    """

    blocks: np.ndarray
    log_square: np.ndarray

    @classmethod
    def of(cls, problem: Problem, simulation: Simulation, floor: float = NOISE_FLOOR) -> "HeldOut":
        """In the noise's own family, at the levels that suit these errors best.

        So a model is not punished for having been too sure. Errors below `floor` standard
        deviations of the data are not told apart.
        """
        model = problem.model
        units = np.where(model.likelihood.relative, 1.0, model.scales.observed_spread)
        best = problem.with_levels(simulation, problem.counts, stated_too=True)
        levels = np.hypot(best.model.likelihood.levels, floor * units)
        scaled = np.array([family.has_level for family in model.likelihood.families])
        judge = problem.changed(model=model.with_noise(np.where(scaled, levels, 1)))
        densities = (
            judge.log_densities(simulation)
            - scaled * (floor * units / levels) ** 2 / 2 * judge.distinct
        )
        blocks = np.zeros(BLOCKS)
        for values in judge.series(densities):
            blocks += np.bincount(
                np.arange(len(values)) * BLOCKS // max(len(values), 1), values, BLOCKS
            )
        # A family without a level is measured by the scatter of its errors.
        scatter = judge.by_quantity(judge.each("error", simulation) ** 2) / np.maximum(
            judge.counts, 1
        )
        squares = np.where(scaled, (levels / units) ** 2, scatter + floor**2)
        return cls(blocks, np.asarray(judge.counts @ np.log(squares) / judge.count))

    @property
    def mean_square(self) -> float:
        return float(np.exp(self.log_square))

    def against(self, rival: "HeldOut") -> Comparison:
        return compared(Score(self.blocks), Score(rival.blocks))


def simplified(
    current: Found, parts: Sequence[Part], without: Callable[[Found, Sequence[Part]], Found | None]
) -> Found:
    """A model less as many of its `parts` as the data can spare, tried together and then by halves.

    `without` gives the model less some parts, or None if that is worse.
    """
    groups = [parts] * bool(parts)
    for group in itertools.islice(groups, _MOST_TRIALS):
        if (simpler := without(current, group)) is not None:
            current = simpler
        elif half := len(group) // 2:
            groups += [group[:half], group[half:]]
    return current
