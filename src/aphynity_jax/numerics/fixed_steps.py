"""Steps of fixed length, without diffrax. `solvers.py` makes diffrax solvers of the tableaux."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

# The rate of change, in a time that runs from 0 to 1 over one step.
Motion = Callable[[ArrayLike, Array], Array]


class FixedStep(ABC):
    """A step from the state alone, with no error estimate."""

    @abstractmethod
    def reached(self, motion: Motion, y0: Array) -> Array:
        """The state at 1 under dy/ds = motion(s, y), from `y0` at 0."""

    def plain(self) -> "FixedStep":
        """The same method, without its interface to diffrax."""
        return self


class Tableau(FixedStep):
    """An explicit method of four stages, which runs much faster so than in diffrax's loop."""

    couplings: ClassVar[tuple[tuple[float, ...], ...]]
    weights: ClassVar[tuple[float, ...]]

    # Compiled code is keyed on the step. A dataclass could not be a base of diffrax's classes.
    def __eq__(self, other: object) -> Any:
        return type(other) is type(self)

    def __hash__(self) -> int:
        return hash(type(self))

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"

    def reached(self, motion: Motion, y0: Array) -> Array:
        increments: list[Array] = []
        for row in self.couplings:
            increments.append(motion(sum(row), _combine(y0, row, increments)))
        return _combine(y0, self.weights, increments)


class RK4(Tableau):
    """The classic fourth-order Runge-Kutta method."""

    couplings = ((), (1 / 2,), (0, 1 / 2), (0, 0, 1))
    weights = (1 / 6, 1 / 3, 1 / 3, 1 / 6)


class RK38(Tableau):
    """Kutta's 3/8 rule."""

    couplings = ((), (1 / 3,), (-1 / 3, 1), (1, -1, 1))
    weights = (1 / 8, 3 / 8, 3 / 8, 1 / 8)


def rolled_step(solver: Tableau, rate: Callable[..., Array], t0: Any, h: float, y0: Array) -> Array:
    """The same step for a vector, as a loop. The field is then compiled once, not four times."""
    table = np.array([[*row, *[0] * (4 - len(row))] for row in solver.couplings], y0.dtype)

    def stage(slopes: Array, one: tuple[ArrayLike, ArrayLike]) -> tuple[Array, None]:
        row, own = map(jnp.asarray, one)
        slope = h * rate(t0 + h * row.sum(), y0 + (row[:, None] * slopes).sum(axis=0), None)
        return jnp.where(own[:, None], slope, slopes), None

    slopes = jax.lax.scan(stage, jnp.zeros((4, len(y0)), y0.dtype), (table, np.eye(4, dtype=bool)))[
        0
    ]
    return _combine(y0, solver.weights, list(slopes))


def rolled_grid_step(
    solver: RK4, rate: Callable[..., Array], t0: Array, h: float, y0: Array
) -> Array:
    """`rolled_step` for a field. Each stage reads only the last, so the loop carries two fields."""

    def stage(carry: tuple[Array, Array], row: Array) -> tuple[tuple[Array, Array], None]:
        (slope, total), (share, weight) = carry, row
        slope = h * jnp.broadcast_to(rate(t0 + h * share, y0 + share * slope, None), y0.shape)
        return (slope, total + weight * slope), None

    table = jnp.array([list(map(sum, solver.couplings)), solver.weights], y0.dtype).T
    return y0 + jax.lax.scan(stage, (jnp.zeros_like(y0),) * 2, table)[0][1]


def _combine(start: Array, weights: Sequence[float], increments: list[Array]) -> Array:
    def leaf(y: Array, *ks: Array) -> Array:
        # The small terms are summed first, so that the state is rounded only once.
        terms = [weight * k for weight, k in zip(weights, ks, strict=True) if weight]
        return y + sum(terms[1:], terms[0]) if terms else y

    # diffrax may pass any pytree.
    return jax.tree.map(leaf, start, *increments)
