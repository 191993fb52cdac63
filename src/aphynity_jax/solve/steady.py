"""The state at which a system comes to rest.

It follows the trajectory there, since a root finder may land on a rest that the system never
reaches, or on one with other amounts of what is conserved.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

Vector = Float[Array, " value"]
Matrix = Float[Array, "value value"]

# Of each step. The rest itself is exact, unless it depends on the way there.
_TOLERANCE = 1e-4
# Enough for an oscillation to die away that loses a few per cent in each period.
_MOST_STEPS = 2**14
_GAMMA = 1 / (2 + np.sqrt(2))
_ITERATIONS = 3


class _Relaxing(NamedTuple):
    x: Array
    largest: Array
    step: Array
    time: Array
    steps: Array
    rests: Array


def relaxed(rate: Callable[[Vector], Vector], x: Vector, duration: Array, horizon: Array) -> Vector:
    """The rest of values of about unit size, or their state after `horizon`. NaN if there is none.

    The steps are those of Shampine's second-order Rosenbrock method, which keep every linear
    invariant and grow without limit as the motion dies. `duration` is that of a usual run.
    """
    eps = jnp.finfo(x.dtype).eps

    def stepped(now: _Relaxing) -> _Relaxing:
        slopes, first = jax.jacfwd(lambda x: (rate(x),) * 2, has_aux=True)(now.x)
        longest = longest_step(lax.stop_gradient(slopes), duration)
        h = jnp.minimum(now.step, jnp.minimum(longest, horizon - now.time))
        solve = jnp.linalg.inv(jnp.eye(len(x), dtype=x.dtype) - h * _GAMMA * slopes)
        k1 = solve @ first
        middle = rate(now.x + h * k1 / 2)
        k2 = solve @ (middle - k1) + k1
        reached = now.x + h * k2
        k3 = solve @ (rate(reached) - (6 + np.sqrt(2)) * (k2 - middle) - 2 * (k1 - first))
        size = jnp.maximum(abs(now.x), abs(reached)) + 100 * jnp.sqrt(eps) * now.largest
        error = lax.stop_gradient(jnp.max(abs(solve @ (k1 - 2 * k2 + k3)) * h / 6 / size))
        error = jnp.where(jnp.isfinite(error), error / _TOLERANCE, np.inf)
        still = (h >= longest) & jnp.all(
            abs(h * k2) < 8 * jnp.sqrt(eps) * (size + 1e-3 * now.largest)
        )
        good = error <= 1
        return _Relaxing(
            jnp.where(good, reached, now.x),
            lax.stop_gradient(jnp.maximum(now.largest, jnp.where(good, abs(reached), 0))),
            h * jnp.clip(0.8 * error ** (-1 / 3), 0.1, 10),
            now.time + good * h,
            now.steps + 1,
            good & (still | (h >= horizon - now.time)),
        )

    def goes_on(now: _Relaxing) -> Array:
        return ~now.rests & (now.steps < _MOST_STEPS) & (now.step > eps * now.time + 1e-30)

    zero = jnp.zeros((), x.dtype)
    first = _Relaxing(
        x,
        jnp.ones_like(x),
        1e-3 * duration + zero,
        zero,
        jnp.zeros((), np.int32),
        jnp.asarray(False),
    )
    last = lax.while_loop(goes_on, stepped, first)
    return last.x * jnp.where(last.rests, 1, jnp.nan).astype(x.dtype)


def longest_step(slopes: Matrix, duration: Array) -> Array:
    """Beyond it, rounding would change what is conserved by more than the precision's root."""
    # In a form that no state's unit changes, since one that never moves has no known size.
    fastest = jnp.maximum(jnp.sqrt(abs(slopes * slopes.T)).sum(axis=1).max(), 1 / duration)
    return 1 / jnp.sqrt(jnp.finfo(slopes.dtype).eps) / fastest


def settling(
    rate: Callable[[Vector], Vector], x: Vector, duration: Array, horizon: Array
) -> Matrix:
    """How far a constant push moves the rest `x`: minus the inverse Jacobian, where it has one."""
    slopes = lax.stop_gradient(jax.jacfwd(rate)(x))
    h = jnp.minimum(longest_step(slopes, duration), horizon)
    return jnp.linalg.inv(jnp.eye(len(x), dtype=x.dtype) / h - slopes)


def settled(rate: Callable[[Vector], Vector], x: Vector, duration: Array, horizon: Array) -> Vector:
    """The same rest, with the derivatives of the implicit function theorem.

    Those of `x` itself survive only along what is conserved, where the theorem says nothing.
    """
    response = settling(rate, x, duration, horizon / _ITERATIONS)
    return lax.fori_loop(0, _ITERATIONS, lambda _, x: x + response @ rate(x), x)
