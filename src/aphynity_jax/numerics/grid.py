"""Central finite differences on a regular grid."""

import math
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import ArrayLike, Float

from aphynity_jax.errors import AphynityError, unknown_name
from aphynity_jax.numerics.padding import BOUNDARIES, pad_axis, per_axis

# (order of accuracy, derivative) -> the weights at offsets 1, 2, ... The weights at negative
# offsets follow by symmetry, and the centre's from the derivative of a constant being zero.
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
        axis %= f.ndim
        spacing = self.spacing[axis] if isinstance(self.spacing, tuple) else self.spacing
        weights = _WEIGHTS[self.order, n]
        reach, size = len(weights), f.shape[axis]
        padded = pad_axis(f, axis, reach, per_axis(self.boundary, f.ndim)[axis])

        # Shifts, not a convolution: accelerators would run that in reduced precision.
        terms = []
        for offset, weight in enumerate(weights, start=1):
            ahead = lax.slice_in_dim(padded, reach + offset, reach + offset + size, axis=axis)
            behind = lax.slice_in_dim(padded, reach - offset, reach - offset + size, axis=axis)
            # Differences come first, so that a large constant offset cancels exactly.
            difference = ahead - behind if n % 2 else (ahead - f) + (behind - f)
            terms.append(weight / spacing**n * difference)
        return sum(terms[1:], terms[0])

    def gradient(self, f: Float[ArrayLike, "*grid"]) -> Float[Array, "*grid axis"]:
        """The first derivative along each axis, stacked on a new last axis."""
        f = self._checked_field(f)
        return jnp.stack([self.derivative(f, axis) for axis in range(f.ndim)], axis=-1)

    def laplacian(self, f: Float[ArrayLike, "*grid"]) -> Float[Array, "*grid"]:
        """The sum of the second derivatives along every axis."""
        f = self._checked_field(f)
        terms = [self.derivative(f, axis, 2) for axis in range(f.ndim)]
        return sum(terms[1:], terms[0])

    def _checked_field(self, f: ArrayLike) -> Array:
        f = jnp.asarray(f)
        allowed = (len(self.spacing),) if isinstance(self.spacing, tuple) else (1, 2, 3)
        if f.ndim not in allowed:
            raise AphynityError(
                f"Expected one scalar field with {' or '.join(map(str, allowed))} axes, but got "
                f"shape {f.shape}. Pass one state at a time, as in x[..., 0]."
            )
        return f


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
