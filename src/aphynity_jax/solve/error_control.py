"""How many steps an interval needs, found by comparison with twice as many."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import equinox
import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import while_loop
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import PyTree

# Of the motion over an interval. A rate is biased by about this share if the solver is.
SOLVER_TOLERANCE = 3e-4
# A model keeps its own steps up to this, so that a near miss changes nothing.
CHECK_TOLERANCE = 1e-3
# What a field with a kink can reach, such as one with dry friction. More is a sign of instability.
LOOSE_TOLERANCE = 0.02
# The most steps of a refinement, and of an interval that is merely long.
MOST_REFINED_STEPS = 16**3
MOST_STEPS = 2**24
# Up to this many numbers in a state, an interval's whole Jacobian costs less than a reverse pass.
SMALL_STATE = 32

Values = TypeVar("Values", np.ndarray, Array)
# The state after the part of an interval that lies between two fractions of it.
Part = Callable[[Array, Array, Array], Array]


def step_error(
    start: Values,
    coarse: Values,
    fine: Values,
    steps: ArrayLike,
    scale: ArrayLike,
    weight: ArrayLike = 1.0,
) -> tuple[Values, Values]:
    """The error of `coarse` in its worst state: over the motion, and over the state's `scale`.

    The arrays are (..., state), and `fine` took twice the `steps`. What is not finite is infinite.
    """
    xp = fine.__array_namespace__()
    points = tuple(range(fine.ndim - 1))
    rounding = 4 * np.finfo(start.dtype).eps * xp.sqrt(xp.asarray(steps, fine.dtype)) * abs(start)
    error = xp.mean(weight * xp.maximum(abs(coarse - fine) - rounding, 0), axis=points) / scale
    motion = xp.mean(weight * abs(fine - start), axis=points) / scale
    # A state at rest is measured against a small share of the others' motion.
    share = error / (motion + motion.mean() / 10 + np.finfo(fine.dtype).tiny)
    # Asked of the states: on a large array, XLA's `maximum` takes the 0 and loses a NaN.
    sound = xp.isfinite(coarse - fine).all()
    share, error = (xp.where(sound & xp.isfinite(a), a, np.inf).max() for a in (share, error))
    return share, error


def repeated(
    part: Part, x: Array, steps: Array | int, loop: Callable[..., Array] | None = None
) -> Array:
    """The state after so many equal steps. If their number is traced, only `jvp` can follow."""
    count = jnp.asarray(steps, x.dtype)

    def step(k: Array, x: Array) -> Array:
        k = jnp.asarray(k, x.dtype)
        return part(x, k / count, (k + 1) / count)

    return (loop or partial(lax.fori_loop, 0))(steps, step, x)


def checked(part: Part, x: Array, steps: ArrayLike, scale: Array, refine: bool) -> Array:
    """`repeated`, under every transformation. With `refine`, the steps double until they suffice.

    Where they never do, or there are too many, the state is NaN.
    """
    zero = jnp.zeros((), x.dtype)
    steps = jnp.asarray(steps)
    x = x * jnp.where(steps <= MOST_STEPS, 1, jnp.nan).astype(x.dtype)
    count = jnp.where(jnp.isfinite(x).all(), steps, 0).astype(np.int32)
    explicit = equinox.filter_closure_convert(part, x, zero, zero)
    return _checked((explicit, x), steps=count, scale=lax.stop_gradient(scale), refine=refine)


class _Trial(NamedTuple):
    """The state after so many steps, the one after half as many, and that one's error."""

    steps: Array
    fine: Array
    coarse: Array
    error: Array
    small: Array
    accepted: Array


def _refined(part: Part, x: Array, steps: Array, scale: Array) -> tuple[Array, Array]:
    """The fewest doublings of `steps` that suffice, and the state after them."""
    most = 2 * jnp.maximum(MOST_REFINED_STEPS, 16 * steps)

    def doubled(last: _Trial) -> _Trial:
        count = jnp.maximum(2 * last.steps, steps)
        fine = repeated(part, x, count)
        share, error = step_error(x, last.fine, fine, last.steps, scale)
        small = (share < LOOSE_TOLERANCE) | (error < CHECK_TOLERANCE)
        # A small error that falls only slowly is that of a kink. An unstable step's would grow, and
        # so does the field's own rounding, but that stays near the precision.
        steady = (error <= last.error) | (error < 100 * jnp.finfo(x.dtype).eps)
        kinked = last.small & ((steady & (4 * error > last.error)) | (count >= most))
        accepted = (share <= CHECK_TOLERANCE) | (small & kinked)
        return _Trial(count, fine, last.fine, error, small, accepted)

    unknown = jnp.full_like(x, jnp.nan)
    infinite = jnp.full((), jnp.inf, x.dtype)
    first = _Trial(0 * steps, unknown, x, infinite, jnp.asarray(False), steps == 0)
    found = lax.while_loop(lambda one: ~one.accepted & (one.steps < most), doubled, first)
    return found.steps // 2, jnp.where(found.accepted, found.coarse, jnp.nan)


def _crossed(
    given: tuple[Part, Array], steps: Array, scale: Array, refine: bool
) -> tuple[Array, Array]:
    return _refined(*given, steps, scale) if refine else (steps, repeated(*given, steps))


@equinox.filter_custom_jvp
def _checked(given: tuple[Part, Array], *, steps: Array, scale: Array, refine: bool) -> Array:
    return _crossed(given, steps, scale, refine)[1]


@_checked.def_jvp
def _checked_jvp(
    primals: PyTree, tangents: PyTree, *, steps: Array, scale: Array, refine: bool
) -> tuple[Array, Array]:
    """JAX cannot reverse a loop of traced length, but it can a matrix, or a loop with a bound."""
    (given,), (changes,) = primals, tangents
    steps, x = _crossed(given, steps, scale, refine)
    moves = jax.tree.map(lambda change: change is not None, changes, is_leaf=lambda a: a is None)
    moving, fixed = equinox.partition(given, moves)

    def crossed(moving: PyTree, loop: Callable[..., Array] | None = None) -> Array:
        part, start = equinox.combine(moving, fixed)
        return repeated(part, start, steps, loop)

    if x.size > SMALL_STATE:
        reversible = jax.checkpoint(partial(crossed, loop=_bounded_loop))
        return x, jax.jvp(reversible, (moving,), (changes,))[1]
    pairs = zip(*map(jax.tree.leaves, (jax.jacfwd(crossed)(moving), changes)), strict=True)
    parts = (jnp.tensordot(slope, one, one.ndim, precision="highest") for slope, one in pairs)
    return x, sum(parts, jnp.zeros_like(x))


def _bounded_loop(count: Array, step: Callable[[Array, Array], Array], x: Array) -> Array:
    done, x = while_loop(
        lambda state: state[0] < count,
        lambda state: (state[0] + 1, step(*state)),
        (jnp.zeros_like(count), x),
        max_steps=MOST_REFINED_STEPS,
        kind="bounded",
    )
    return x * jnp.where(done < count, jnp.nan, 1).astype(x.dtype)


def finite_slopes(slopes: Array) -> Array:
    """A square root at zero has no slope to follow, but the other directions still do."""
    return jnp.where(jnp.isfinite(slopes), slopes, 0)
