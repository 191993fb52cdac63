"""The model that an explanation stands by, and its parameters' intervals."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from aphynity_jax.data.timeline import Timeline
from aphynity_jax.discovery.formula import FREE, Formula
from aphynity_jax.discovery.held_out import followed
from aphynity_jax.discovery.intervals import Uncertainty, uncertainty
from aphynity_jax.discovery.misfit import Misfit
from aphynity_jax.inference.confounding import CONFOUNDED
from aphynity_jax.inference.unknowns import size_of
from aphynity_jax.models.param_space import numeric_params, per_run_slots, slots
from aphynity_jax.runs.fitted import Fitted
from aphynity_jax.runs.prediction import extremes

_MOST_NETWORK_WEIGHTS = 1000


@dataclass(frozen=True, eq=False)
class Estimate:
    """
    Attributes:
        fitted: The model.
        misfit: Its errors on the training rows; None where no interval was attempted.
        doubt: In its weights; None with too little data.
        widening: For each entry of z, a factor for the confounding that `doubt` leaves out.
    """

    fitted: Fitted
    misfit: Misfit | None = None
    doubt: Uncertainty | None = None
    widening: Any = 1.0

    def intervals(self, withheld: Collection[str]) -> dict[str, Any]:
        """Name to [low, high]; for a per-run parameter, a dict of those by run."""
        fitted, doubt = self.fitted, self.doubt
        if doubt is None or not len(fitted.weights["physics"]):
            return {}
        physics, unknowns, weights = fitted.model.physics, doubt.unknowns, fitted.weights
        z, varying = fitted.coordinates, per_run_slots(physics)
        half = np.tile(doubt.half_widths[unknowns.span(weights, "physics")], (len(z), 1))
        half[:, varying] = doubt.half_widths[unknowns.shared :].reshape(len(z), -1)
        unit = np.asarray(fitted.model.space.unit, float)
        ends = unit * (np.sinh(z) + np.multiply.outer([-1, 1], np.cosh(z) * half * self.widening))

        found: dict[str, Any] = {}
        for name, where in slots(physics).items():
            param = numeric_params(physics)[name]
            if name in withheld or (param.per_run and doubt.jackknife):
                continue
            by_run = np.clip(ends[:, :, where], *param.arrays()[1:]).swapaxes(0, 1).tolist()
            names = (run.name for run in fitted.runs)
            found[name] = dict(zip(names, by_run, strict=True)) if param.per_run else by_run[0]
        return found


def with_formula(formula: Formula, like: Fitted, window_lengths: tuple[int, ...]) -> Estimate:
    doubt = uncertainty(formula.problem, formula.solution.shot, FREE, window_lengths[0])
    # Incomplete physics may have estimated a narrower range of states than the data cover.
    states, training_range = formula.solution.shot.states, like.training_range.copy()
    count = states.shape[-1]
    training_range[:, :count] = extremes(
        np.concatenate([extremes(states), training_range[:, :count]])
    )
    best = replace(
        formula.as_fitted(like), window_lengths=window_lengths, training_range=training_range
    )
    return Estimate(best, formula.misfit, doubt)


def with_network(
    fitted: Fitted, table: Timeline, window_lengths: tuple[int, ...], shares: np.ndarray
) -> Estimate:
    """A small network's weights vary with the parameters; for another, `shares` stand in."""
    problem, shot = followed(fitted, table, window_lengths)
    tier = f"tier{np.argmax(fitted.model.scales.output.any(axis=1))}"
    free: tuple[str, ...] = FREE
    widening = 1 / np.sqrt(1 - np.minimum(shares, CONFOUNDED))
    if not fitted.grid_shape and size_of(fitted.weights[tier]) <= _MOST_NETWORK_WEIGHTS:
        free, widening = (*FREE, tier), np.ones(len(shares))
    return Estimate(
        fitted,
        Misfit.of(problem, shot),
        uncertainty(problem, shot, free, window_lengths[0]),
        widening,
    )
