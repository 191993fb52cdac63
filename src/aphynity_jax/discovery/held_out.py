"""Follow data with a model whose shared weights stay as they are."""

from dataclasses import dataclass, replace

import numpy as np

from aphynity_jax.data.timeline import Timeline
from aphynity_jax.data.trajectories import Trajectories
from aphynity_jax.discovery.formula import grid_values
from aphynity_jax.inference.comparison import held_out_costs
from aphynity_jax.inference.continuation import resumed
from aphynity_jax.inference.least_squares import Estimate, minimise
from aphynity_jax.inference.problem import HIDDEN_STARTS, Problem
from aphynity_jax.inference.state_estimates import first_estimates
from aphynity_jax.runs.fitted import Fitted
from aphynity_jax.runs.prediction import warm_up
from aphynity_jax.training.split import Split


@dataclass(frozen=True, eq=False)
class Score:
    """
    Attributes:
        error: The root mean square, in standard deviations of the observations.
        noise: (observed,) the noise levels that these errors amount to.
        costs: From `held_out_costs`.
    """

    error: float
    noise: np.ndarray
    costs: np.ndarray


def followed(fitted: Fitted, table: Timeline, lengths: tuple[int, ...]) -> Estimate:
    """On the last of these windows. Their starts are estimated, and so are a new run's values."""
    shorter = replace(fitted, window_lengths=lengths[:-1] or lengths)
    if table.data.grid_shape and not fitted.model.local_size and not fitted.model.physics.hidden:
        # Frames are a good first guess of their own starts.
        weights = fitted.weights | {"runs": np.zeros((len(table.data), 0))}
        track = first_estimates(fitted.model, table, fitted.estimated)
    else:
        weights, track = warm_up(shorter, table, len(table))
    problem = Problem.tiled(
        fitted.model, track, lengths[-1], HIDDEN_STARTS, 1.0, grid_values(track)
    )
    return minimise(problem, weights, steps=20)


def score(fitted: Fitted, rows: Split, lengths: tuple[int, ...], refit: bool = False) -> Score:
    """With `refit`, the parameters are first fitted to the training rows alone."""
    assert rows.validation is not None
    if refit:
        trained = followed(fitted, rows.train, lengths[: 1 if fitted.grid_shape else None])
        shared = resumed(trained, ("physics",), steps=5).weights["physics"]
        fitted = replace(fitted, weights=fitted.weights | {"physics": shared})
    estimate = followed(fitted, rows.train if rows.interleaved else rows.validation, lengths)
    problem, simulation = estimate.problem.on(rows.validation), estimate.simulation
    squares = problem.by_quantity(problem.each("square", simulation)) / np.maximum(
        problem.counts, 1
    )
    floor = float(np.sqrt(estimate.problem.numerical_floors.mean()))
    costs = held_out_costs(problem, simulation, floor)
    return Score(problem.loss(simulation) ** 0.5, problem.model.scales.noise * squares**0.5, costs)


def longest_piece(table: Timeline, steps: int) -> Trajectories:
    """The first `steps` steps of the longest stretch, with any rows that were thinned out."""
    first, last = (edge[np.argmax(np.diff(table.stretches, axis=0))] for edge in table.stretches)
    run, times = table.data[int(table.run[first])], table.t[[first, min(first + steps, last)]]
    measured = ~np.isnan(run.x).reshape(len(run), -1).all(axis=1)
    start = int(np.argmax(measured & (run.t >= times[0])))
    stop = max(int(np.searchsorted(run.t, times[1], side="right")), start + 2)
    return replace(table.data, runs=(run[start:stop],))
