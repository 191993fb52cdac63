"""What happens within one interval: switches in time, delayed inputs and doses, and events."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from aphynity_jax.data.history import History
from aphynity_jax.data.inputs import Interval
from aphynity_jax.model.physics import Physics
from aphynity_jax.model.terms import Params, Point


class Place(NamedTuple):
    """Which switches have been passed, and the piece of the history that each delay has reached."""

    passed: Bool[Array, " switch"]
    pieces: Int[Array, " delay"]


def delays_of(physics: Physics, params: Params, dtype: np.dtype) -> Float[Array, " delay"]:
    """A negative one, which only a traced call can give, is NaN."""
    given = [params[one] if isinstance(one, str) else one for one in physics.delays.values()]
    found = jnp.asarray(given, dtype)
    return found * jnp.where(found < 0, jnp.nan, 1).astype(dtype)


def margin_at(t: Array, dt: Array, delays: Array) -> Array:
    """A time that exceeds the rounding of these, and yet is short beside the interval."""
    rounding = 4 * jnp.finfo(dt.dtype).eps * (abs(t) + abs(dt) + delays.sum())
    return lax.stop_gradient(jnp.where(dt == 0, rounding, jnp.minimum(rounding, abs(dt) / 8)))


def with_delays(
    physics: Physics, history: History, pieces: Array, delays: Array, t: Array, u: Array
) -> Float[Array, "*grid input"]:
    """`u`, with each delayed input as it arrives at `t` from its piece of the history."""
    for k, name in enumerate(physics.delays):
        if name in physics.inputs:
            late = history.inputs(pieces[k], t - delays[k])
            u = jnp.where(np.isin(physics.inputs, name), late, u)
    return u


@dataclass(frozen=True, eq=False)
class Passage:
    """A model's `Course` over one interval. The states may be followed by running totals.

    Attributes:
        params: What the user's functions get at a point.
        switches: The times at which the field jumps.
        before: The state before the interval's own impulses.
    """

    physics: Physics
    field: Callable[[Array, Array, Array], Array]
    params: Callable[[Point], Params]
    interval: Interval
    switches: Float[Array, " switch"]
    history: History | None
    delays: Float[Array, " delay"]
    before: Array

    @property
    def directions(self) -> np.ndarray:
        return np.array([event.direction for event in self.physics.events], np.float32)

    def place(self, begin: Array) -> Place:
        # A stop at a row belongs to the interval after it, whichever way both were rounded.
        limit = self._limit(begin)
        pieces = jnp.zeros(0, np.int32)
        if self.history is not None:
            pieces = self.history.reached(self.interval.run, self.delays, self.interval.t, limit)
        return Place(self.switches - self.interval.t < limit, pieces)

    def next_stop(self, place: Place, end: Array) -> tuple[Array, Array]:
        if not len(waits := self._waits(place)):
            return jnp.asarray(False), end
        wait, dt = waits[jnp.argmin(waits)], self.interval.dt
        due = (wait < self._limit(end)) & (dt > 0)
        return due, jnp.where(due, jnp.where(due, wait, 0) / jnp.where(due, dt, 1), end)

    def passed(self, place: Place, at: Array, x: Array) -> tuple[Place, Array]:
        if not len(waits := self._waits(place)):
            return place, x
        physics = self.physics
        switch, delay = jnp.split(jnp.arange(len(waits)) == jnp.argmin(waits), [len(self.switches)])
        place = Place(place.passed | switch, place.pieces + delay)
        doses = [
            (k, name) for k, name in enumerate(physics.delays) if name in physics.impulse_columns
        ]
        if not doses or self.history is None:
            return place, x
        amounts = sum(
            self.history.pieces.amounts[place.pieces[k]]
            * delay[k]
            * np.isin(physics.impulse_columns, name)
            for k, name in doses
        )
        point = self._point(place, at, x)
        jump = physics.jump(point[1], point[2], jnp.asarray(amounts), self.params(point))
        return place, x.at[..., : jump.shape[-1]].add(jump)

    def rate(self, place: Place, at: Array, x: Array) -> Array:
        t, _, u = self._point(place, at, x)
        return (self.interval.dt * self.field(t, x, u)).astype(x.dtype)

    def sides(self, place: Place, begin: Array) -> Array:
        point = self._point(place, begin, self.before, self.interval.u_before)
        return jnp.sign(lax.stop_gradient(self._when(point))) * (begin == 0)

    def when(self, place: Place, at: Array, x: Array) -> Array:
        return self._when(self._point(place, at, x))

    def then(self, place: Place, at: Array, x: Array, fired: Array) -> Array:
        t, state, u = point = self._point(place, at, x)
        after = self.physics.then(t, state, u, self.params(point))[jnp.argmax(fired)]
        return x.at[..., : state.shape[-1]].set(after)

    def _when(self, point: Point) -> Array:
        # A little ahead, so that an event at a row's own time fires once, whatever the rounding.
        return self.physics.when(point[0] + self._margin, point[1], point[2], self.params(point))

    def _point(self, place: Place, at: Array, x: Array, u: Array | None = None) -> Point:
        t = self.interval.t + at * self.interval.dt
        u = self.interval.inputs(at) if u is None else u
        if self.history is not None:
            u = with_delays(self.physics, self.history, place.pieces, self.delays, t, u)
        if len(self.switches):
            # Just inside the piece, so that no stage sees the other side of a switch.
            last = jnp.max(self.switches, where=place.passed, initial=-np.inf)
            coming = jnp.min(self.switches, where=~place.passed, initial=np.inf)
            inside = lax.stop_gradient(jnp.clip(t, last + self._margin, coming - self._margin))
            t = inside + (t - lax.stop_gradient(t))
        return t, x[..., : len(self.physics.states)], u

    def _waits(self, place: Place) -> Array:
        """From the interval's start to each switch that is to come, and to each delay's next."""
        waits = jnp.where(place.passed, np.inf, self.switches - self.interval.t)
        if self.history is None:
            return waits
        late = self.history.pieces.t[place.pieces + 1] - self.interval.t + self.delays
        return jnp.concatenate([waits, late])

    def _limit(self, fraction: Array) -> Array:
        return fraction * self.interval.dt - 2 * self._margin

    @property
    def _margin(self) -> Array:
        return margin_at(self.interval.t, self.interval.dt, self.delays)
