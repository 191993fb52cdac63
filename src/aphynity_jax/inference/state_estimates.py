"""The best estimate so far of the state at each row of a table."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Float

from aphynity_jax.data.timeline import Timeline
from aphynity_jax.data.trajectories import extremes
from aphynity_jax.model.model import Model

# Values that are read together, since the frames may not fit in memory.
_AT_ONCE = 2**20


@dataclass(frozen=True, eq=False)
class StateEstimates:
    """
    Attributes:
        table: The rows.
        names: The states.
        states: (row, grid..., state), or None where the observations are taken as the states.
        fixed: Whether `states` are taken as they are, and not estimated further.
    """

    table: Timeline
    names: tuple[str, ...]
    states: np.ndarray | None = None
    fixed: bool = False

    @property
    def estimated(self) -> bool:
        return self.states is not None and not self.fixed

    def at(self, rows: np.ndarray) -> np.ndarray:
        if self.states is not None:
            return self.states[rows]
        values, observed = self.table.observations(rows), self.table.data.observed
        if observed == self.names:
            return values
        return values[..., [observed.index(name) for name in self.names]]

    @cached_property
    def range(self) -> Float[np.ndarray, "2 state"]:
        """The lowest and the highest of each state, in any row. A sample would miss the peaks."""
        rows = np.arange(len(self.table))
        parts = np.array_split(
            rows, min(len(rows) * self.table.row_size // _AT_ONCE + 1, len(rows))
        )
        return extremes(np.concatenate([extremes(self.at(part)) for part in parts]))

    def updated(self, rows: np.ndarray, states: np.ndarray) -> "StateEstimates":
        """With new estimates for some rows, each given once."""
        if self.states is None:
            return self
        merged = self.states.copy()
        merged[rows] = np.where(np.isfinite(states), states, merged[rows])
        return replace(self, states=merged)


def measured_starts(model: Model, table: Timeline) -> StateEstimates:
    """A grid's frames as they are, or smoothed if they have gaps."""
    gappy = np.isnan(table.observations(np.arange(len(table)))).any()
    return replace(first_estimates(model, table, bool(gappy)), fixed=True)


def first_estimates(
    model: Model, table: Timeline, estimated: bool, typical: np.ndarray | None = None
) -> StateEstimates:
    """A first track: the observations, with their holes bridged if states are `estimated`.

    Frames are then smoothed too. States that were not measured start at `typical`, or the model's
    centre.
    """
    physics = model.physics
    if not estimated:
        return StateEstimates(table, physics.states)
    observed = table.smoothed.frames if table.data.grid_shape else table.bridged()
    states = np.full((len(table), *table.grid_shape, len(physics.states)), np.nan)
    for i, name in enumerate(physics.states):
        if name in physics.observed and not table.has_sensors:
            states[..., i] = observed[..., physics.observed.index(name)]
    fallback = (model.scales.centre if typical is None else typical)[: len(physics.states)]
    return StateEstimates(table, physics.states, np.where(np.isnan(states), fallback, states))
