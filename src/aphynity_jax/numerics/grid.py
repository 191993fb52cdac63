"""Central finite differences on a regular grid."""

import math
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float

from aphynity_jax.errors import AphynityError, unknown_name
from aphynity_jax.numerics.differences import Difference, sum_differences
from aphynity_jax.numerics.padding import BOUNDARIES, per_axis

# (order of accuracy, derivative) -> the weights at offsets 1, 2, ...
_WEIGHTS = {
    (2, 1): (1 / 2,),
    (2, 2): (1.0,),
    (2, 3): (-1.0, 1 / 2),
    (2, 4): (-4.0, 1.0),
    (4, 1): (2 / 3, -1 / 12),
    (4, 2): (4 / 3, -1 / 12),
    (4, 3): (-13 / 8, 1.0, -1 / 8),
    (4, 4): (-13 / 2, 2.0, -1 / 6),
}


@dataclass(frozen=True)
class Grid:
    """A regular grid in one to three dimensions, and derivatives of scalar fields on it.

    Args:
        spacing: The distance between points: one number, or one for each axis.
        boundary: "periodic", "neumann" (no slope at the wall) or "dirichlet" (zero at the wall):
            one name, or one for each axis. Points are the centres of cells, so a wall lies half
            a spacing outside the outermost point.
        order: The order of accuracy of the stencils, 2 or 4.
    """

    spacing: float | tuple[float, ...]
    boundary: str | tuple[str, ...] = "periodic"
    order: int = 2

    def __post_init__(self) -> None:
        # Lists and arrays become plain tuples and floats, so that a grid can be hashed.
        object.__setattr__(self, "spacing", _checked_spacing(self.spacing))
        if isinstance(self.boundary, list):
            object.__setattr__(self, "boundary", tuple(self.boundary))
        for name in self.boundary if isinstance(self.boundary, tuple) else (self.boundary,):
            if name not in BOUNDARIES:
                raise unknown_name("boundary", name, BOUNDARIES)
        if isinstance(self.spacing, tuple):
            per_axis(self.boundary, len(self.spacing))
        if self.order not in (2, 4):
            raise AphynityError(f"A grid's order must be 2 or 4, not {self.order!r}.")

    def derivative(
        self, f: Float[ArrayLike, "*grid"], axis: int = 0, n: int = 1
    ) -> Float[Array, "*grid"]:
        """The `n`-th derivative (1 to 4) along an axis."""
        f = self._checked_field(f)
        if n not in (1, 2, 3, 4):
            raise AphynityError(f"The derivative's n must be 1, 2, 3 or 4, not {n!r}.")
        if not -f.ndim <= axis < f.ndim:
            raise AphynityError(
                f"A field of shape {f.shape} has no axis {axis}. Use 0 to {f.ndim - 1}."
            )
        return sum_differences(f, [self._difference(f, axis % f.ndim, n)])

    def gradient(self, f: Float[ArrayLike, "*grid"]) -> Float[Array, "*grid axis"]:
        """The first derivative along each axis, stacked on a new last axis."""
        f = self._checked_field(f)
        return jnp.stack([self.derivative(f, axis) for axis in range(f.ndim)], axis=-1)

    def laplacian(self, f: Float[ArrayLike, "*grid"]) -> Float[Array, "*grid"]:
        """The sum of the second derivatives along every axis."""
        f = self._checked_field(f)
        return sum_differences(f, [self._difference(f, axis, 2) for axis in range(f.ndim)])

    def _difference(self, f: Array, axis: int, n: int) -> Difference:
        spacing = self.spacing[axis] if isinstance(self.spacing, tuple) else self.spacing
        weights = tuple(weight / spacing**n for weight in _WEIGHTS[self.order, n])
        if f.shape[axis] < len(weights):
            raise AphynityError(
                f"This stencil needs at least {len(weights)} grid points along each axis, but one "
                f"has {f.shape[axis]}. Use a finer grid or a lower order."
            )
        return Difference(axis - f.ndim, weights, n % 2 == 1, per_axis(self.boundary, f.ndim)[axis])

    def _checked_field(self, f: ArrayLike) -> Array:
        f = jnp.asarray(f)
        allowed = (len(self.spacing),) if isinstance(self.spacing, tuple) else (1, 2, 3)
        if f.ndim not in allowed:
            raise AphynityError(
                f"Expected one scalar field with {' or '.join(map(str, allowed))} axes, but got "
                f"shape {f.shape}. Pass one state at a time, as in x[..., 0]."
            )
        return f.astype(jnp.result_type(f, float))


def _checked_spacing(spacing: object) -> float | tuple[float, ...]:
    try:
        values = np.asarray(spacing, dtype=float)
    except (TypeError, ValueError):
        values = np.asarray(math.nan)
    if (
        values.ndim > 1
        or not 1 <= values.size <= 3
        or not np.all(np.isfinite(values) & (values > 0))
    ):
        raise AphynityError(
            "A grid's spacing must be a positive number, or one for each of 1 to 3 axes, "
            f"not {spacing!r}."
        )
    return tuple(values.tolist()) if values.ndim else float(values)
