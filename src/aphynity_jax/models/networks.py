"""The networks that a residual uses by default. Each acts on one sample."""

from collections.abc import Callable, Sequence
from itertools import pairwise

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from aphynity_jax.errors import AphynityError, unknown_name
from aphynity_jax.numerics.batch_norm import batch_norm
from aphynity_jax.numerics.convolution import convolve
from aphynity_jax.numerics.padding import pad_axis, per_axis

DIFFERENCE_GAIN = "difference_gain"
_WIDE_LAYER = 2**12

ACTIVATIONS: dict[str, Callable[[Array], Array]] = {
    "tanh": jnp.tanh,
    "silu": jax.nn.silu,
    "relu": jax.nn.relu,
    "softplus": jax.nn.softplus,
    "gelu": jax.nn.gelu,
}


class MLP(nn.Module):
    """A multilayer perceptron on the last axis. On a grid, it acts on each point alone.

    Example:
        >>> wider = ap.Residual(network=ap.MLP(hidden=(64, 64), activation="silu"))
    """

    hidden: Sequence[int] = (16, 16)
    outputs: int | None = None
    activation: str = "tanh"
    skip: bool = True
    zero_start: bool = True

    @nn.compact
    def __call__(self, x: Float[Array, "*grid inputs"]) -> Float[Array, "*grid outputs"]:
        return _layers(self, x)


class ConvNet(nn.Module):
    """Three-wide convolutions on a grid of one to three dimensions.

    With `differences`, the first layer and the skip also see finite differences of unit size. On a
    smooth field, a convolution would need large weights that nearly cancel to form them itself.

    Example:
        >>> deeper = ap.Residual(network=ap.ConvNet(hidden=(16, 16, 16)))
    """

    hidden: Sequence[int] = (16, 16)
    outputs: int | None = None
    activation: str = "silu"
    boundary: str | Sequence[str] | None = None
    batch_norm: bool = False
    skip: bool = True
    zero_start: bool = True
    differences: bool = False

    @nn.compact
    def __call__(self, x: Float[Array, "*grid inputs"]) -> Float[Array, "*grid outputs"]:
        slopes = None
        if self.differences and 1 < x.ndim <= 4:
            slopes = finite_differences(x, self.boundary or "zeros")
            # Set from the data, and not trained.
            gain = self.param(DIFFERENCE_GAIN, nn.initializers.ones, (len(slopes),), x.dtype)
            slopes *= jax.lax.stop_gradient(gain)[:, None]
        return _layers(self, x, self.boundary or "zeros", self.batch_norm, slopes)


class PerState(nn.Module):
    """A network of one output for each state that is written, each blind to some inputs."""

    network: nn.Module
    blind: tuple[tuple[int, ...], ...]

    @nn.compact
    def __call__(self, x: Float[Array, "*grid inputs"]) -> Float[Array, "*grid outputs"]:
        outputs = []
        for index, hidden in enumerate(self.blind, start=1):
            seen = jnp.where(np.isin(np.arange(x.shape[-1]), hidden), 0, x)
            outputs.append(self.network.clone(parent=self, name=f"output{index}")(seen))
        return jnp.concatenate(outputs, axis=-1)


def finite_differences(x: Array, boundary: str | Sequence[str]) -> Float[Array, "feature point"]:
    """The first, second and fourth differences of each channel along each axis."""
    fields, found = jnp.moveaxis(x, -1, 0), []
    for axis, name in enumerate(per_axis(boundary, x.ndim - 1), start=1):
        size = fields.shape[axis]
        padded = jax.lax.optimization_barrier(pad_axis(fields, axis, 2, name))
        a, b, c, d, e = (jax.lax.slice_in_dim(padded, i, i + size, axis=axis) for i in range(5))
        second = (b - c) + (d - c)
        found += [d - b, second, (a - c) + (e - c) - 4 * second]
    return jnp.concatenate(found).reshape(len(found) * len(fields), -1)


def _layers(
    network: MLP | ConvNet,
    x: Array,
    boundary: str | Sequence[str] | None = None,
    norm: bool = False,
    slopes: Array | None = None,
) -> Array:
    """The body of both networks. Without a boundary, the layers are pointwise."""
    if network.activation not in ACTIVATIONS:
        raise unknown_name("activation", network.activation, ACTIVATIONS)
    grid, inputs = x.shape[:-1], x.shape[-1]
    if boundary is not None and not 1 <= len(grid) <= 3:
        raise AphynityError(
            f"A ConvNet needs a grid of 1 to 3 axes, then the channels, but got shape {x.shape}. "
            "Use an MLP for a state without a grid."
        )
    outputs = inputs if network.outputs is None else network.outputs
    # Channels come first inside: loops over a short last axis are several times slower on a CPU.
    h = x = x.reshape(-1, inputs).T if grid else x
    # `convolve` has a quicker product for a wide network, whose vector is a grid of one point.
    wide = not grid and any(a * b >= _WIDE_LAYER for a, b in pairwise(network.hidden))
    if wide:
        grid, h, x = (1,), h[:, None], x[:, None]
    for index, width in enumerate(network.hidden, start=1):
        h = _Layer(width, grid, boundary, bias=not norm, name=f"layer{index}")(h)
        if index == 1 and slopes is not None:
            h += _Layer(width, grid, gain=0, bias=False, name="slopes")(slopes)
        if norm:
            h = _Norm(name=f"norm{index}")(h)
        h = ACTIVATIONS[network.activation](h)
    # Small even where it is not zero, or a long first rollout would blow up.
    gain = 0 if network.zero_start else 0.05
    last = f"layer{len(network.hidden) + 1}"
    y = _Layer(outputs, grid, boundary, gain=gain, name=last)(h)
    if network.skip:
        x = x if slopes is None else jnp.concatenate([x, slopes])
        y += _Layer(outputs, grid, gain=gain, bias=False, name="skip")(x)
    return y[:, 0] if wide else y.T.reshape(*grid, outputs)


class _Layer(nn.Module):
    """An affine map of (channel,), or of (channel, point) on a grid."""

    width: int
    grid: tuple[int, ...]
    boundary: str | Sequence[str] | None = None
    gain: float = 1.0
    bias: bool = True

    @nn.compact
    def __call__(self, x: Array) -> Array:
        taps = () if self.boundary is None else (3,) * len(self.grid)
        start = nn.initializers.variance_scaling(self.gain**2, "fan_in", "truncated_normal")
        start = start if self.gain else nn.initializers.zeros
        kernel = self.param("kernel", start, (*taps, len(x), self.width), x.dtype)
        if self.grid:
            y = convolve(x, kernel, self.grid, self.boundary or "zeros")
        else:
            y = jnp.matmul(x, kernel, precision="highest")
        if self.bias:
            bias = self.param("bias", nn.initializers.zeros, (self.width,), x.dtype)
            y += bias[:, None] if self.grid else bias
        return y


class _Norm(nn.Module):
    @nn.compact
    def __call__(self, x: Array) -> Array:
        scale = self.param("scale", nn.initializers.ones, (len(x),), x.dtype)
        bias = self.param("bias", nn.initializers.zeros, (len(x),), x.dtype)
        return x if self.is_initializing() else batch_norm(x, scale, bias)
