"""Batch normalisation across a `vmap`, always with the current batch's statistics."""

import jax.numpy as jnp
from jax import Array, lax

BATCH_AXIS = "batch"
EPSILON = 1e-5


def batch_norm(x: Array, scale: Array, bias: Array) -> Array:
    """Normalise each channel over the grid and over the `vmap` named `BATCH_AXIS`."""
    grid = tuple(range(x.ndim - 1))
    centred = x - lax.pmean(jnp.mean(x, grid), BATCH_AXIS)
    variance = lax.pmean(jnp.mean(centred**2, grid), BATCH_AXIS)
    return centred * (scale * lax.rsqrt(variance + EPSILON)) + bias
