"""The multiple-shooting problem: each window is simulated from a start of its own."""

from dataclasses import dataclass

import numpy as np

from aphynity_jax.data.windows import Windows, tile
from aphynity_jax.inference.simulation import WindowIndex, measure, simulate
from aphynity_jax.inference.state_estimates import StateEstimates
from aphynity_jax.models.forecaster import Forecaster, Weights

# In standard deviations. A window that blows up costs this much, and so cannot drown the others.
LARGEST_ERROR = 30.0
# Likewise. A model with such errors lacks something, or follows chaos past its horizon.
POOR_ERROR = 0.3
# The `pull` on hidden starts, as a share of a fit's loss.
PULL_SHARE = 0.1
# The most values of a grid that one problem takes, where its starts are not being estimated.
_GRID_VALUES = 2**19


@dataclass(frozen=True, eq=False)
class Simulation:
    """One simulation of every window.

    Attributes:
        weights: What was simulated.
        starts: (window, grid..., state).
        states: (entry, grid..., state).
        errors: (entry, grid..., observed) in standard deviations; zero where nothing was measured.
        loss: The mean squared error.
        costs: (window,) each one's share of the loss and of the pull on its start.
    """

    weights: Weights
    starts: np.ndarray
    states: np.ndarray
    errors: np.ndarray
    loss: float
    costs: np.ndarray


class Problem:
    """Windows of a track, to be matched by a model.

    Args:
        pull: The variance of an error, with which hidden starts are drawn to their usual range.
    """

    def __init__(
        self, model: Forecaster, track: StateEstimates, windows: Windows, pull: float = 0
    ) -> None:
        self.model, self.track, self.windows = model, track, windows
        self.entries = WindowIndex(track.table, windows)
        self.observed = track.table.observations(self.entries.rows)
        self.present = ~np.isnan(self.observed)
        if not track.estimated:
            self.present[self.entries.first] = False
        self.count = max(int(self.present.sum()), 1)
        hidden = np.isin(model.physics.states, model.physics.hidden)
        on = track.estimated and not track.table.data.grid_shape
        self.stiffness = on * hidden * pull / np.asarray(model.state_spread, float) ** 2

    @classmethod
    def tiled(
        cls, model: Forecaster, track: StateEstimates, steps: int, pull: float = 0
    ) -> "Problem":
        """Windows of about `steps` that cover the track, or on a large grid a sample of them."""
        table, windows = track.table, tile(track.table, steps)
        if table.data.grid_shape and not track.estimated:
            count = max(_GRID_VALUES // (table.row_size * int(windows.steps.max())), 8)
            if model.local_size:
                windows = windows.spread_by(table.run[windows.first], count)
            else:
                windows = windows.spread(count)
        return cls(model, track, windows, pull)

    def shoot(self, weights: Weights, starts: np.ndarray | None = None) -> Simulation:
        """Simulate from `starts`, or from where the track puts them."""
        starts = self.track.at(self.windows.first) if starts is None else starts
        with np.errstate(all="ignore"):
            states = simulate(self.model, weights, self.entries, starts)
            outputs = measure(self.model, weights, self.entries, states)
            errors = (outputs - self.observed) / self.model.scales.observed_spread
            errors = np.where(np.abs(errors) < LARGEST_ERROR, errors, LARGEST_ERROR) * self.present
            squares = np.square(errors).reshape(len(errors), -1).sum(axis=1, dtype=float)
            costs = np.add.reduceat(squares, self.entries.first)
            if self.stiffness.any():
                costs += self.offsets(starts) ** 2 @ self.stiffness
        return Simulation(
            weights, starts, states, errors, squares.sum() / self.count, costs / self.count
        )

    def offsets(self, starts: np.ndarray) -> np.ndarray:
        return starts - self.model.scales.centre[: starts.shape[-1]]

    def tracked(self, shot: Simulation) -> StateEstimates:
        """The track after `shot`. Where two windows meet, the later one's start counts."""
        if not self.track.estimated:
            return self.track
        sound = (shot.errors < LARGEST_ERROR).reshape(len(self.entries), -1).all(axis=1)
        sound = np.logical_and.reduceat(sound, self.entries.first)[self.entries.window]
        sound[self.entries.last] &= ~np.isin(self.windows.last, self.windows.first)
        return self.track.updated(self.entries.rows[sound], shot.states[sound])
