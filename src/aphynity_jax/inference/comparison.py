"""The one comparison of models: by how many nats one beats another, and how surely.

Models with few unknowns are compared by their evidence on the fitted rows, and networks by their
likelihood on held-out rows. Both count a run of correlated errors as one observation.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from aphynity_jax.inference.correlation import DECISIVE
from aphynity_jax.inference.guards import NOISE_FLOOR
from aphynity_jax.inference.least_squares import Estimate
from aphynity_jax.inference.problem import Problem, Simulation

# Held-out rows are summed in this many blocks. They are long, so they are nearly independent.
BLOCKS = 8


@dataclass(frozen=True)
class Comparison:
    """The nats that a model gains over its rival, with their standard error."""

    gain: float
    error: float = 0.0

    @property
    def better(self) -> bool:
        """By more than luck: of two models within one standard error, the simpler is kept."""
        return self.gain > max(DECISIVE, self.error)

    @property
    def worse(self) -> bool:
        return not -self.gain <= max(DECISIVE, self.error)


def by_evidence(
    model: Estimate, rival: Estimate, price: float = 0.0, floors: Sequence[np.ndarray] = ()
) -> Comparison:
    """On the rows that both were fitted to.

    Args:
        price: The nats that `model`'s extra freedom costs.
        floors: For each model, (observed,) squared errors below which a gain means nothing.
    """
    best = max(model, rival, key=lambda one: one.log_likelihood)
    likelihoods = [model.log_likelihood, rival.log_likelihood]
    for i, (one, floor) in enumerate(zip((model, rival), floors, strict=False)):
        likelihoods[i] -= one.problem.counts @ np.log1p(floor / (one.losses + NOISE_FLOOR**2)) / 2
    inflation = best.problem.inflation
    if inflation > 1:
        # Neither is right. Enough terms shorten any pattern, and would then vouch for themselves.
        inflation = max(inflation, np.sqrt(model.problem.inflation * rival.problem.inflation))
    gain = (likelihoods[0] - likelihoods[1]) / inflation
    priors = [one.problem.prior_cost(one.weights) for one in (model, rival)]
    return Comparison(gain - priors[0] + priors[1] - price)


def by_held_out(costs: np.ndarray, rival: np.ndarray) -> Comparison:
    """From each model's `held_out_costs`."""
    gains = (rival - costs)[:BLOCKS]
    return Comparison(float(gains.sum()), float(np.sqrt(BLOCKS) * gains.std(ddof=1)))


def held_out_costs(
    problem: Problem, simulation: Simulation, floor: float = NOISE_FLOOR
) -> np.ndarray:
    """Minus the log-likelihood of each of `BLOCKS` blocks, then the mean log squared error.

    The level of each quantity's noise is the best for these errors, so a model is not punished for
    having been too sure. Errors below `floor` standard deviations of the data are not told apart.
    """
    scales, physics, costs = problem.model.scales, problem.model.physics, np.zeros(BLOCKS + 1)
    relative = [family.relative for family in physics.families]
    # The levels that the model comes with must not favour it.
    levels = np.where(relative, 1.0, scales.observed_spread)
    stated = [not noise.estimated for noise in physics.noise.values()]
    judge = problem.changed(model=problem.model.with_noise(np.where(stated, scales.noise, levels)))
    units = np.where(stated, (scales.noise / levels) ** 2, 1.0)
    for errors, unit in zip(judge.series(judge.each("error", simulation)), units, strict=True):
        if len(errors):
            squares = errors**2 * unit + floor**2
            each = (squares / squares.mean() + np.log(squares.mean())) / 2
            block = np.arange(len(each)) * BLOCKS // len(each)
            costs[:BLOCKS] += np.bincount(block, each, BLOCKS)
            costs[BLOCKS] += len(each) * np.log(squares.mean()) / problem.count
    return costs


def score_of(costs: np.ndarray) -> float:
    """The geometric mean of the squared errors behind `costs`, in variances of the data."""
    return float(np.exp(costs[BLOCKS]))
