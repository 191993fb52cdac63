"""The extended Kalman filter: the path of a disturbed system, integrated out one row at a time.

    between rows    x ← F(x),                 P ← A P Aᵀ + ∫ Φ Q Φᵀ
    at a value      S = h P hᵀ + R,  K = P hᵀ / S,  x ← x + K (y − ŷ),  P ← P − K S Kᵀ

Beside the states it may follow running totals, the sensors' slow errors, and a run's own values.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.stats import norm
from jaxtyping import PyTree

from aphynity_jax.data.timeline import Timeline
from aphynity_jax.inference.simulation import Slots, WindowIndex, unknown_at_start
from aphynity_jax.model.model import Model, cast
from aphynity_jax.model.terms import Weights

ROWS_IN_A_CALL = 256
# Of the data's spread, for a family whose own deviation vanishes with the signal.
_LEAST_DEVIATION = 1e-6


class Scatter(NamedTuple):
    """Variances of all that is random. The sensors' are in units of the likelihood's own.

    Attributes:
        pushes: (state,) what random forces add to each in a unit of time.
        sensors: (observed,) of the errors that are independent from row to row.
        drifts: (observed,) of those that are correlated. It is empty if none are.
        rates: Likewise, how quickly those forget.
    """

    pushes: PyTree
    sensors: PyTree
    drifts: PyTree
    rates: PyTree


class Belief(NamedTuple):
    """The mean and the covariance of [states, totals, drifts, a run's offsets]."""

    mean: PyTree
    covariance: PyTree


class Row(NamedTuple):
    """
    Attributes:
        slot: What leads to it.
        start: (state,) the mean where it begins a window.
        doubt: (state,) the variance there, beside that of the pushes.
        pushed_for: How long those had acted there. A start that the physics gives has them too, or
            its parameters would fit the first row infinitely well.
        local: Its run's.
        local_doubt: The variance of that. It is empty if every run's is known.
        measured: (observed,) NaN where there is nothing.
        stated: (observed,) what the data multiply the levels by.
        side: (observed,) of a limit that the value lies beyond, or zero.
        counts: Whether it is a row of the data.
    """

    slot: Slots
    start: PyTree
    doubt: PyTree
    pushed_for: PyTree
    local: PyTree
    local_doubt: PyTree
    measured: PyTree
    stated: PyTree
    side: PyTree
    counts: PyTree


class Reading(NamedTuple):
    """
    Attributes:
        states: (state,).
        predicted: (observed,).
        factor: (observed,) the standard deviation of its error, over that of the likelihood.
    """

    states: PyTree
    predicted: PyTree
    factor: PyTree


def rows_of(
    model: Model,
    weights: Weights,
    index: WindowIndex,
    starts: np.ndarray,
    doubt: np.ndarray | float = 0.0,
    local_doubt: np.ndarray | None = None,
) -> Row:
    """For every entry. `doubt` is about the `starts`, and `local_doubt` is by run."""
    table, rows, window = index.table, index.rows, index.window
    unknown = unknown_at_start(model, weights, table, index.windows.first)
    steps = (
        table.t[np.minimum(index.windows.first + 1, index.windows.last)]
        - table.t[index.windows.first]
    )
    measured, side = model.likelihood.cut(table.observations(rows).astype(float), table.sides(rows))
    measured[~model.likelihood.each("informative", measured)] = np.nan
    stated = table.stated_sd(rows)
    numbers = (
        starts[window],
        (doubt * unknown)[window],
        steps[window],
        weights["runs"][index.run],
        np.zeros((len(index), 0)) if local_doubt is None else local_doubt[index.run],
        measured,
        np.ones(measured.shape) if stated is None else stated,
        np.zeros(measured.shape) if side is None else side,
    )
    slots = index.slots(np.arange(len(index)), model.dtype, known_starts=True)
    return Row._make((slots, *cast(numbers, model.dtype), table.source[rows] >= 0))


def in_calls(rows: Row) -> Iterator[Row]:
    """Of one size. The last is filled up with rows that change nothing."""
    count = len(rows.counts)
    for first in range(0, count, ROWS_IN_A_CALL):
        chosen = np.arange(first, first + ROWS_IN_A_CALL)
        part = jax.tree.map(partial(np.take, indices=chosen, axis=0, mode="clip"), rows)
        for column in (
            part.slot.restart,
            part.slot.interval.dt,
            part.slot.interval.amounts,
            part.counts,
        ):
            if column is not None:
                column[chosen >= count] = 0
        part.measured[chosen >= count] = np.nan
        yield part


def blank(model: Model, scatter: Scatter, rows: Row) -> Belief:
    """What a first row replaces."""
    physics = model.physics
    size = (
        len(physics.states) + len(physics.totals) + len(scatter.drifts) + rows.local_doubt.shape[1]
    )
    return Belief(np.zeros(size, model.dtype), np.zeros((size, size), model.dtype))


@dataclass(frozen=True, eq=False)
class Filter:
    """A model's steps, for one belief and one row. Only if `censored` may a value be a limit."""

    model: Model
    weights: Weights
    scatter: Scatter
    substeps: Array
    censored: bool

    def advanced(self, belief: Belief, row: Row) -> Belief:
        """To the row, before its measurements."""
        return lax.cond(row.slot.restart, self._begun, self._crossed, belief, row)

    def reading(self, belief: Belief, row: Row) -> Reading:
        predicted, slopes, sd = self._linearised(belief.mean, row)
        own = self._deviation(predicted, sd) ** 2
        spread = ((slopes @ belief.covariance) * slopes).sum(axis=1) / own + self.scatter.sensors
        return Reading(
            self._parts(belief.mean)[0], predicted, jnp.sqrt(spread) * sd / self._level(row)
        )

    def updated(self, belief: Belief, row: Row) -> tuple[Belief, Reading]:
        """By one value after another, each with the reading that those before it led to."""
        likelihood = self.model.likelihood
        prior, slopes, sd = self._linearised(belief.mean, row)
        present = ~jnp.isnan(row.measured)
        measured = jnp.where(present, row.measured, 1)

        def by_value(now: Belief, i: Array) -> tuple[Belief, tuple[Array, Array]]:
            predicted, h = prior + slopes @ (now.mean - belief.mean), slopes[i]
            along, own = now.covariance @ h, self._deviation(predicted, sd)[i] ** 2
            noise = own * self.scatter.sensors[i]
            spread = jnp.maximum(h @ along, 0) + noise
            factor = jnp.full_like(sd, jnp.sqrt(spread / own))
            error = likelihood.each("surprise", predicted, measured, sd, factor)[i]
            share = jnp.ones_like(error)
            if self.censored:
                # The mean and the variance of a normal that is cut off.
                inside = (row.side * likelihood.each("distance", predicted, measured, sd * factor))[
                    i
                ]
                hazard = jnp.exp(norm.logpdf(inside) - norm.logcdf(inside))
                error = jnp.where(row.side[i], -row.side[i] * hazard, error)
                share = jnp.where(row.side[i], jnp.clip(hazard * (hazard + inside), 0, 1), 1)
            gain = along / spread
            # Joseph's form, which rounding cannot make indefinite.
            less = now.covariance - jnp.outer(gain, along)
            less += jnp.outer(noise * gain - less @ h, gain)
            less = share * (less + less.T) / 2 + (1 - share) * now.covariance
            after = Belief(now.mean - gain * error * jnp.sqrt(spread), less)
            return jax.tree.map(partial(jnp.where, present[i]), after, now), (
                predicted[i],
                factor[i],
            )

        after, each = lax.scan(by_value, belief, jnp.arange(len(prior)))
        predicted, factor = each
        return after, Reading(self._parts(after.mean)[0], predicted, factor * sd / self._level(row))

    def closed(self, belief: Belief, row: Row) -> Belief:
        """With each total that the row has measured begun again."""
        physics = self.model.physics
        if not physics.totals:
            return belief
        places = len(physics.states) + np.arange(len(physics.totals))
        kept = (
            jnp.ones_like(belief.mean).at[places].set(jnp.isnan(row.measured[physics.total_places]))
        )
        return Belief(belief.mean * kept, belief.covariance * kept * kept[:, None])

    def _begun(self, _: Belief, row: Row) -> Belief:
        model, slot, x = self.model, row.slot, row.start
        if model.physics.start is not None:
            u = model.arrived(self.weights, row.local, slot.interval.run, slot.t, x, slot.u)
            x = jnp.where(slot.begins, model.start(self.weights, row.local, slot.t, x, u), x)
        own = model.with_totals(row.doubt + row.pushed_for * self.scatter.pushes)
        variances = jnp.concatenate([own, self.scatter.drifts, row.local_doubt])
        return Belief(jnp.pad(x, (0, len(variances) - len(x))), jnp.diag(variances))

    def _crossed(self, belief: Belief, row: Row) -> Belief:
        """In twice the sub-steps, over which Simpson's rule sums the pushes."""
        scatter, halves = self.scatter, 2 * self.substeps
        h = row.slot.interval.dt / halves
        pushes = (
            jnp.diag(jnp.pad(scatter.pushes, (0, len(belief.mean) - len(scatter.pushes)))) * h / 3
        )
        kept = jnp.exp(-scatter.rates * h)
        first = len(self.model.physics.states) + len(self.model.physics.totals)
        renewed = (
            jnp.zeros_like(belief.mean)
            .at[first : first + len(kept)]
            .set(scatter.drifts * (1 - kept**2))
        )

        def half(k: Array, now: Belief) -> Belief:
            part = row.slot.interval.part(*(one.astype(h.dtype) / halves for one in (k, k + 1)))

            def moved(y: Array) -> tuple[Array, Array]:
                _, x, drifts, offsets = self._parts(y)
                x = self.model.cross(self.weights, self._local(row, offsets), x, part)
                return (jnp.concatenate([x, drifts * kept, offsets]),) * 2

            slopes, mean = jax.jacfwd(moved, has_aux=True)(now.mean)
            slopes = jnp.where(jnp.isfinite(slopes), slopes, 0)
            odd = (k % 2).astype(h.dtype)
            before = now.covariance + (1 + 3 * odd) * pushes
            return Belief(mean, slopes @ before @ slopes.T + odd * pushes + jnp.diag(renewed))

        return lax.fori_loop(0, halves, half, belief)

    def _linearised(self, mean: Array, row: Row) -> tuple[Array, Array, Array]:
        """The readings, their slopes, and the likelihood's levels there."""
        model, slot = self.model, row.slot

        def read(y: Array) -> tuple[Array, tuple[Array, Array]]:
            x, with_totals, drifts, offsets = self._parts(y)
            own = (self.weights, self._local(row, offsets))
            at = (slot.t, x, model.arrived(*own, slot.interval.run, slot.t, x, slot.u))
            found, sd = (
                model.with_integrals(model.observe(*own, *at), with_totals),
                self._level(row),
            )
            if model.physics.has_noise_formula:
                sd *= model.noise_factors(*own, at, found)
            found += drifts * self._deviation(found, sd) if len(drifts) else 0
            return found, (found, sd)

        slopes, (predicted, sd) = jax.jacfwd(read, has_aux=True)(mean)
        return predicted, slopes, sd

    def _parts(self, y: Array) -> tuple[Array, Array, Array, Array]:
        """The states, the states with the totals, the drifts, and the run's offsets."""
        physics = self.model.physics
        first = len(physics.states) + len(physics.totals)
        x, drifts, offsets = jnp.split(y, [first, first + len(self.scatter.drifts)])
        return x[: len(physics.states)], x, drifts, offsets

    def _local(self, row: Row, offsets: Array) -> Array:
        return row.local + offsets if len(offsets) else row.local

    def _level(self, row: Row) -> Array:
        return self.model.likelihood.levels * row.stated

    def _deviation(self, predicted: Array, sd: Array) -> Array:
        least = _LEAST_DEVIATION * self.model.scales.observed_spread
        return jnp.maximum(self.model.likelihood.each("deviation", predicted, sd), least)


def for_filter(model: Model, table: Timeline) -> Model:
    """Like `dynamics`, but with the likelihood."""
    plain = model.without_silent_tiers().with_substeps(1).on(table)
    return plain.with_stepping(mode="forward", remat=False, rolled=True, refine=False)
