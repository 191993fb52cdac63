"""Follow data with a model whose shared weights stay as they are."""

from dataclasses import dataclass, replace

import numpy as np

from aphynity_jax.data.timeline import Timeline
from aphynity_jax.data.trajectories import Trajectories
from aphynity_jax.discovery.formula import shooting
from aphynity_jax.discovery.misfit import Misfit
from aphynity_jax.inference.marquardt import minimise
from aphynity_jax.inference.problem import Problem, Simulation
from aphynity_jax.runs.fitted import Fitted
from aphynity_jax.runs.prediction import warm_up


@dataclass(frozen=True, eq=False)
class Score:
    """
    Attributes:
        error: The root mean square, in standard deviations of the observations.
        errors: (observed,) in the user's units.
        floor: The `error` below which differences mean nothing.
    """

    error: float
    errors: np.ndarray
    floor: float


def followed(
    fitted: Fitted, table: Timeline, window_lengths: tuple[int, ...]
) -> tuple[Problem, Simulation]:
    """On the last of these windows. Their starts are estimated, and so are a new run's values."""
    weights, track = warm_up(
        replace(fitted, window_lengths=window_lengths[:-1] or window_lengths), table, len(table)
    )
    problem = shooting(fitted.model, track, window_lengths[-1], fitted.loss)
    return problem, minimise(problem, weights, iterations=20, tolerance=1e-3).shot


def score(
    fitted: Fitted, table: Timeline, window_lengths: tuple[int, ...], spread: np.ndarray
) -> Score:
    misfit, unit = (
        Misfit.of(*followed(fitted, table, window_lengths)),
        fitted.model.scales.observed_spread,
    )
    errors, floors = unit * np.sqrt(misfit.losses), unit * np.sqrt(misfit.floors)
    error, floor = (float(np.sqrt(np.mean(np.square(e / spread)))) for e in (errors, floors))
    return Score(error, errors, floor)


def longest_piece(table: Timeline, steps: int) -> Trajectories:
    """The first `steps` steps of the longest stretch, with any rows that were thinned out."""
    first, last = (edge[np.argmax(np.diff(table.stretches, axis=0))] for edge in table.stretches)
    run, times = table.data[int(table.run[first])], table.t[[first, min(first + steps, last)]]
    measured = ~np.isnan(run.x).reshape(len(run), -1).all(axis=1)
    start = int(np.argmax(measured & (run.t >= times[0])))
    stop = max(int(np.searchsorted(run.t, times[1], side="right")), start + 2)
    return replace(table.data, runs=(run[start:stop],))
