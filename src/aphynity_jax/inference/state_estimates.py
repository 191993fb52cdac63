"""The best estimate so far of the state at each row of a table."""

from dataclasses import dataclass, replace

import numpy as np

from aphynity_jax.data.timeline import Timeline
from aphynity_jax.models.forecaster import Forecaster


@dataclass(frozen=True, eq=False)
class StateEstimates:
    """
    Attributes:
        table: The rows.
        names: The states.
        states: (row, grid..., state), or None where the observations are taken as the states.
    """

    table: Timeline
    names: tuple[str, ...]
    states: np.ndarray | None = None

    @property
    def estimated(self) -> bool:
        return self.states is not None

    def at(self, rows: np.ndarray) -> np.ndarray:
        if self.states is not None:
            return self.states[rows]
        values, observed = self.table.observations(rows), self.table.data.observed
        if observed == self.names:
            return values
        return values[..., [observed.index(name) for name in self.names]]

    def updated(self, rows: np.ndarray, states: np.ndarray) -> "StateEstimates":
        """With new estimates for some rows, each given once."""
        if self.states is None:
            return self
        merged = self.states.copy()
        merged[rows] = np.where(np.isfinite(states), states, merged[rows])
        return replace(self, states=merged)


def first_estimates(
    model: Forecaster, table: Timeline, estimated: bool, typical: np.ndarray | None = None
) -> StateEstimates:
    """A first track: the observations, with their holes bridged if states are `estimated`.

    States that were not measured start at `typical`, or the model's centre.
    """
    physics = model.physics
    if not estimated:
        return StateEstimates(table, physics.states)
    observed = _bridged(table, table.observations(np.arange(len(table))).astype(float))
    states = np.full((*observed.shape[:-1], len(physics.states)), np.nan)
    for i, name in enumerate(physics.states):
        if name in physics.observed:
            states[..., i] = observed[..., physics.observed.index(name)]
    fallback = (model.scales.centre if typical is None else typical)[: len(physics.states)]
    return StateEstimates(table, physics.states, np.where(np.isnan(states), fallback, states))


def _bridged(table: Timeline, values: np.ndarray) -> np.ndarray:
    """Interpolate over missing values within each stretch."""
    if not np.isnan(values).any():
        return values
    flat = values.reshape(len(table), -1)
    rows, known = np.arange(len(table))[:, None], ~np.isnan(flat)
    before = np.maximum.accumulate(np.where(known, rows, -1))
    after = np.minimum.accumulate(np.where(known, rows, len(table))[::-1])[::-1]
    has_before = before >= table.stretches[0][np.cumsum(table.opens) - 1, None]
    has_after = after <= table.stretch_end[:, None]
    early = np.where(has_before, before, np.where(has_after, after, rows))
    late = np.where(has_after, after, early)
    span = table.t[late] - table.t[early]
    share = (table.t[:, None] - table.t[early]) / np.where(span > 0, span, np.inf)
    low, high = (np.take_along_axis(flat, index, 0) for index in (early, late))
    return (low + share * (high - low)).reshape(values.shape)
