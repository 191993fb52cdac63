"""Batch normalisation across a `vmap`, always with the current batch's statistics."""

import jax.numpy as jnp
from jax import Array, lax

BATCH_AXIS = "batch"
EPSILON = 1e-5


def batch_norm(x: Array, scale: Array, bias: Array) -> Array:
    """Normalise each channel over its points and over the `vmap` named `BATCH_AXIS`."""
    centred = x - lax.pmean(jnp.mean(x, 1), BATCH_AXIS)[:, None]
    variance = lax.pmean(jnp.mean(centred**2, 1), BATCH_AXIS)
    return centred * (scale * lax.rsqrt(variance + EPSILON))[:, None] + bias[:, None]
