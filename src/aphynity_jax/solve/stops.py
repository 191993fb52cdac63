"""One step of a solver, divided wherever the field jumps or an event fires.

Each piece ends exactly at its stop, so derivatives follow the stop as it moves. All times here are
fractions of the interval that the step is in.
"""

from collections.abc import Callable
from functools import partial
from typing import Literal, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any, while_loop
from jax import Array, lax
from jaxtyping import Bool, Float, PyTree

Tree = TypeVar("Tree")
# The state after one step of a rate, on a clock that runs from 0 to 1.
Step = Callable[[Callable[[Array, Array, None], Array], Array], Array]

# Within one step. More events are piling up, and more pieces would not fit a reverse pass.
MOST_EVENTS, _MOST_PIECES = 32, 256
# Where each piece is searched for a crossing, so that one which crosses back is seen too.
_SAMPLES = np.linspace(0, 1, 5)
_BISECTIONS = 18
# So near to an end of its piece, the cubic between the ends is as accurate as the solver.
_NEAR = 0.01
# Of a step. An event that comes again so soon cannot be told from the one before.
_AT_ONCE = 2.0**-14


class Course(Protocol):
    """What happens in an interval. A `place` says which of its stops have been passed."""

    @property
    def directions(self) -> Float[np.ndarray, " event"]:
        """1 for one that fires on the way up, -1 on the way down, and 0 either way."""

    def place(self, begin: Array) -> PyTree: ...
    def next_stop(self, place: PyTree, end: Array) -> tuple[Array, Array]:
        """Whether one comes before `end`, and when. Otherwise `end` itself."""

    def passed(self, place: PyTree, at: Array, x: Array) -> tuple[PyTree, Array]: ...
    def rate(self, place: PyTree, at: Array, x: Array) -> Array: ...
    def sides(self, place: PyTree, begin: Array) -> Float[Array, " event"]:
        """The signs of `when` before a jump at `begin`, and zeros where there is none."""

    def when(self, place: PyTree, at: Array, x: Array) -> Float[Array, " event"]: ...
    def then(self, place: PyTree, at: Array, x: Array, fired: Bool[Array, " event"]) -> Array: ...


class _Watch(NamedTuple):
    """What is remembered of the events from piece to piece.

    Attributes:
        sides: The sign that each `when` last had. Zero where that is not known.
        fired: Which has just fired.
        near: The size of `when` below which that one is still at its surface.
        offsets: What rounding left of each `when` as it fired, which then counts as zero.
        aim: Where the next piece ends, if a crossing was seen there. Otherwise NaN.
    """

    sides: Array
    fired: Array
    near: Array
    offsets: Array
    aim: Array
    events: Array


class _Progress(NamedTuple):
    x: Array
    at: Array
    place: PyTree
    done: Array
    watch: _Watch | None


def through_stops(
    step: Step, course: Course, kind: Literal["lax", "bounded"], x: Array, begin: Array, end: Array
) -> Array:
    """The state at `end`, or NaN where events pile up. Only a "bounded" loop can be reversed."""

    def piece(now: _Progress) -> _Progress:
        due, goal = course.next_stop(now.place, end)
        aims = jnp.asarray(False) if now.watch is None else ~jnp.isnan(now.watch.aim)
        at = goal if now.watch is None else jnp.where(aims, now.watch.aim, goal)
        span = at - now.at
        x = step(lambda s, y, _: span * course.rate(now.place, now.at + s * span, y), now.x)
        place, x = _chosen(due & ~aims, course.passed(now.place, at, reached := x), (now.place, x))
        later = _Progress(x, at, place, ~(due | aims), None)
        if now.watch is not None:
            later = _with_events(course, now, later, reached, _AT_ONCE * (end - begin))
        return later._replace(done=later.done | ~jnp.isfinite(later.x).all())

    place, watch = course.place(begin), None
    if count := len(course.directions):
        zeros, none = jnp.zeros(count, x.dtype), jnp.zeros(count, bool)
        unset = jnp.full((), jnp.nan, x.dtype)
        watch = _Watch(
            course.sides(place, begin), none, zeros, zeros, unset, jnp.zeros((), np.int32)
        )
    first = _Progress(x, begin, place, jnp.asarray(False), watch)
    last = while_loop(
        lambda now: ~now.done,
        piece,
        first,
        max_steps=_MOST_PIECES if kind == "bounded" else _MOST_PIECES**2,
        kind=kind,
    )
    return last.x * jnp.where(last.done, 1, jnp.nan).astype(x.dtype)


def _with_events(
    course: Course, now: _Progress, later: _Progress, reached: Array, soonest: Array
) -> _Progress:
    """`later` if no event fires on the way to it. Otherwise the event, or a shorter piece's aim."""
    watch, span, dtype = now.watch, later.at - now.at, reached.dtype
    assert watch is not None
    ends = (jnp.stack([now.at, later.at]), jnp.stack([now.x, reached]))
    first, last = jax.vmap(partial(course.rate, now.place))(*ends)
    change = reached - now.x

    def state(share: Array) -> Array:
        bend = (1 - share) * (span * first - change) - share * (span * last - change)
        return now.x + share * (change + (1 - share) * bend)

    def when(share: Array) -> Array:
        return course.when(now.place, now.at + share * span, state(share))

    values = lax.stop_gradient(jax.vmap(when)(jnp.asarray(_SAMPLES, dtype)))
    onward = (jnp.ones((), dtype), first)
    heading = jnp.sign(jax.jvp(partial(course.when, now.place), (now.at, now.x), onward)[1])
    fresh = watch.fired & (abs(values[0]) <= watch.near)
    offsets = jnp.where(fresh, values[0], watch.offsets * ~watch.fired)
    # At its surface, an event is on the side that it is heading for.
    side = jnp.where(fresh & (heading != 0), heading, watch.sides * (fresh | ~watch.fired))
    signs = jnp.sign(values - offsets)
    signs = jnp.concatenate([side[None], jnp.where(fresh & (signs == 0), side, signs)])
    before = signs[:-1]
    crosses = (before != 0) & (signs[1:] != before) & (before * course.directions <= 0)
    segment = jnp.argmax(crosses.any(axis=1))
    share, fired = lax.cond(
        unvmap_any(crosses.any()),
        lambda: _located(lambda s: when(s) - offsets, segment, crosses[segment], before[segment]),
        lambda: (jnp.zeros((), dtype), crosses[segment]),
    )
    # A step of Newton's, whose derivative is that of the crossing.
    value, slope = jax.jvp(lambda s: jnp.sum((when(s) - offsets) * fired), (share,), (onward[0],))
    slope = lax.stop_gradient(slope)
    shift = -value / jnp.where(slope == 0, 1, slope) * ((segment > 0) & (slope != 0))
    exact = share + shift - lax.stop_gradient(shift - jnp.clip(shift, -_AT_ONCE, _AT_ONCE))
    at = now.at + exact * span
    piled = (watch.events >= MOST_EVENTS) | ((fired & fresh).any() & (share * span < soonest))
    x = course.then(now.place, at, state(exact), fired) * jnp.where(piled, jnp.nan, 1).astype(dtype)

    unset = jnp.full((), jnp.nan, dtype)
    near = 1e-3 * abs(values).max(axis=0)
    firing = _Watch(before[segment], fired, near, offsets, unset, watch.events + 1)
    quiet = _Watch(signs[-1], watch.fired & False, near, offsets, unset, watch.events)
    aiming = watch._replace(aim=lax.stop_gradient(now.at + share * span))
    crossing = _chosen(
        (share < _NEAR) | (share > 1 - _NEAR),
        now._replace(x=x, at=at, watch=firing),
        now._replace(watch=aiming),
    )
    return _chosen(crosses.any(), crossing, later._replace(watch=quiet))


def _located(
    when: Callable[[Array], Array], segment: Array, crosses: Array, sides: Array
) -> tuple[Array, Bool[Array, " event"]]:
    """The first crossing in a segment between `_SAMPLES`, by bisection, and whose it is."""

    def halved(_: Array, bracket: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        low, high, crossed = bracket
        middle = (low + high) / 2
        there = crosses & (when(middle) * sides <= 0)
        return _chosen(there.any(), (low, middle, there), (middle, high, crossed))

    ends = jnp.asarray(np.r_[0, _SAMPLES], sides.dtype)
    _, share, crossed = lax.fori_loop(
        0, _BISECTIONS, halved, (ends[segment], ends[segment + 1], crosses)
    )
    return lax.stop_gradient(share), crossed & (jnp.cumsum(crossed) == 1)


def _chosen(condition: Array, first: Tree, second: Tree) -> Tree:
    return jax.tree.map(partial(jnp.where, condition), first, second)
