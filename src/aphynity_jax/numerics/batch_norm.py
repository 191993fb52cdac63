"""Batch normalisation across a `vmap`, always with the current batch's statistics."""

import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import get_abstract_mesh
from jaxtyping import Float

BATCH_AXIS, DEVICE_AXIS = "batch", "batch_devices"
EPSILON = 1e-5


def batch_norm(
    x: Float[Array, "channel point"],
    scale: Float[Array, " channel"],
    bias: Float[Array, " channel"],
) -> Float[Array, "channel point"]:
    """Normalise each channel over its points and over the `vmap` named `BATCH_AXIS`."""
    # The field is centred on a constant, and `drift`, which is zero, carries the mean's derivative.
    # The gradient then takes two sums and one pass over the field, like a hand-written one.
    mean = _mean(x)
    centre = lax.stop_gradient(mean)
    centred, drift = x - centre[:, None], mean - centre
    gain = scale * lax.rsqrt(_mean(centred * centred) - drift**2 + EPSILON)
    return centred * gain[:, None] + (bias - drift * gain)[:, None]


def _mean(x: Array) -> Array:
    mean = lax.pmean(jnp.mean(x, axis=1), BATCH_AXIS)
    return lax.pmean(mean, DEVICE_AXIS) if DEVICE_AXIS in get_abstract_mesh().manual_axes else mean
