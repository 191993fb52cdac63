"""Batch normalisation across a `vmap`, always with the current batch's statistics."""

import jax.numpy as jnp
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name
from jax.sharding import get_abstract_mesh
from jaxtyping import Float

BATCH_AXIS, DEVICE_AXIS = "batch", "batch_devices"
EPSILON = 1e-5
# Names them for rematerialisation: they are tiny to keep, and a pass over the field to recompute.
STATISTICS = "batch_statistics"


def batch_norm(
    x: Float[Array, "channel point"],
    scale: Float[Array, " channel"],
    bias: Float[Array, " channel"],
) -> Float[Array, "channel point"]:
    """Normalise each channel over its points and over the `vmap` named `BATCH_AXIS`."""
    mean = _mean(x)
    # The variance has no slope in the mean, and saying so saves the gradient a pass over the field.
    centre = lax.stop_gradient(mean)
    variance = _mean((x - centre[:, None]) ** 2) - (mean - centre) ** 2
    gain = scale * lax.rsqrt(variance + EPSILON)
    # In terms of `x`, or the backward pass would keep the centred field too.
    return x * gain[:, None] + (bias - mean * gain)[:, None]


def _mean(x: Array) -> Array:
    mean = lax.pmean(jnp.mean(x, axis=1), BATCH_AXIS)
    if DEVICE_AXIS in get_abstract_mesh().manual_axes:
        mean = lax.pmean(mean, DEVICE_AXIS)
    return checkpoint_name(mean, STATISTICS)
