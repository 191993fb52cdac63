"""The networks that a residual uses by default. Each acts on one sample."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from aphynity_jax.errors import AphynityError, unknown_name
from aphynity_jax.kernels.batch_norm import batch_norm
from aphynity_jax.kernels.differences import Difference, stack_differences
from aphynity_jax.kernels.layer import FUSED_ACTIVATIONS, Activated, layer, perceptron
from aphynity_jax.kernels.padding import PADDINGS, per_axis
from aphynity_jax.kernels.programs import product_precision

DIFFERENCE_GAIN = "difference_gain"
# The weights of the first, second and fourth differences, and whether each is odd.
_DIFFERENCES = (((1.0,), True), ((1.0,), False), ((-4.0, 1.0), False))

# Of a `Diagonal`'s curves, in standard deviations of the state.
_KNOTS = (-1.5, -0.5, 0.5, 1.5)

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
            found = finite_differences(x, self.boundary or "zeros")
            # Set from the data, and not trained.
            gain = self.param(DIFFERENCE_GAIN, nn.initializers.ones, (len(found),), x.dtype)
            slopes = Activated(found, gain=jax.lax.stop_gradient(gain))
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


class Diagonal(nn.Module):
    """A curve of each equation's own state, beside a network of all that is read.

    A layer carries no more directions than it has units, so it cannot give each of many equations
    its own drag or decay. The network's inputs are scaled down together, or its many weights would
    fit the noise long before the curves' few had learned anything.

    Attributes:
        own: For each output, the input that is its own state.
    """

    network: nn.Module
    own: tuple[int, ...]

    @nn.compact
    def __call__(self, x: Float[Array, "*grid inputs"]) -> Float[Array, "*grid outputs"]:
        whole = self.own == tuple(range(x.shape[-1]))
        state = (x if whole else x[..., np.array(self.own)])[..., None, :]
        # Ramps with rounded corners, which cost a root and no exponential. The first is the line.
        knots = np.array((0, *_KNOTS), x.dtype)[:, None]
        ramps = jnp.where(knots == 0, state, jnp.sqrt((state - knots) ** 2 + 1))
        sizes = self.param("curves", nn.initializers.zeros, (len(knots), len(self.own)), x.dtype)
        curves = (sizes * ramps).sum(axis=-2)
        return curves + self.network.clone(parent=self, name="shared")(x / x.shape[-1])


def finite_differences(x: Array, boundary: str | Sequence[str]) -> Float[Array, "feature point"]:
    """The first, second and fourth differences of each channel along each axis."""
    names = per_axis(boundary, x.ndim - 1)
    for name in names:
        if name not in PADDINGS:
            raise unknown_name("boundary", name, PADDINGS)
    differences = [
        # One point is too few to fill the ghost cells from.
        Difference(axis, weights, odd, name if x.shape[axis - 1] > 1 else "zeros")
        for axis, name in enumerate(names, start=-len(names))
        for weights, odd in _DIFFERENCES
    ]
    found = stack_differences(jnp.moveaxis(x, -1, 0), differences)
    return found.reshape(len(differences) * x.shape[-1], -1)


def _layers(
    network: MLP | ConvNet,
    x: Array,
    boundary: str | Sequence[str] | None = None,
    norm: bool = False,
    slopes: Activated | None = None,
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
    # Small even where it is not zero, or a long first rollout would blow up.
    gain = 0 if network.zero_start else 0.05
    taps = () if boundary is None else (3,) * len(grid)

    def weights(name: str, *shape: int, gain: float = 1, bias: bool = True) -> _Affine:
        return _Weights(shape, gain, bias, name=name)(x.dtype)

    def affine(
        h: Activated, of: _Affine, addend: Array | None = None, moments: bool = False
    ) -> tuple[Array, ...]:
        if grid:
            return layer(h, of.kernel, grid, boundary or "zeros", of.bias, addend, moments)
        y = jnp.matmul(h.values(), of.kernel, precision=product_precision())
        y = y if of.bias is None else y + of.bias
        return (y if addend is None else addend + y,)

    # Channels come first inside: loops over a short last axis are several times slower on a CPU.
    h = given = Activated(x.reshape(-1, inputs).T if grid else x)
    activation, widths = ACTIVATIONS[network.activation], (inputs, *network.hidden)
    hidden = [
        weights(f"layer{index}", *taps, *pair, bias=not norm)
        for index, pair in enumerate(pairwise(widths), start=1)
    ]
    last = weights(f"layer{len(widths)}", *taps, widths[-1], outputs, gain=gain)
    count = inputs + (0 if slopes is None else len(slopes.x))
    skip = weights("skip", count, outputs, gain=gain, bias=False).kernel if network.skip else None
    if grid and not taps and hidden and activation in FUSED_ACTIVATIONS:
        kernels = [*(one.stacked() for one in hidden), last.stacked(skip)]
        return perceptron(h.x, kernels, activation).T.reshape(*grid, outputs)
    for index, own in enumerate(hidden, start=1):
        addend = None
        if index == 1 and slopes is not None:
            shape = (len(slopes.x), widths[1])
            (addend,) = affine(slopes, weights("slopes", *shape, gain=0, bias=False))
        y, *moments = affine(h, own, addend, moments=norm)
        scaling = _Norm(name=f"norm{index}")(*moments) if norm else ()
        h = Activated(y, activation, *scaling)
    (y,) = affine(h, last)
    if skip is not None:
        (y,) = affine(given, _Affine(skip[:inputs]), y)
        if slopes is not None:
            (y,) = affine(slopes, _Affine(skip[inputs:]), y)
    return y.T.reshape(*grid, outputs)


class _Affine(NamedTuple):
    kernel: Array
    bias: Array | None = None

    def stacked(self, skip: Array | None = None) -> Array:
        return jnp.vstack([one for one in (self.kernel, skip, self.bias) if one is not None])


class _Weights(nn.Module):
    """Those of one layer, whose kernel has this `shape`."""

    shape: tuple[int, ...]
    gain: float
    bias: bool

    @nn.compact
    def __call__(self, dtype: np.dtype) -> _Affine:
        start = nn.initializers.variance_scaling(self.gain**2, "fan_in", "truncated_normal")
        start = start if self.gain else nn.initializers.zeros
        kernel = self.param("kernel", start, self.shape, dtype)
        if not self.bias:
            return _Affine(kernel)
        return _Affine(kernel, self.param("bias", nn.initializers.zeros, self.shape[-1:], dtype))


class _Norm(nn.Module):
    @nn.compact
    def __call__(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        scale = self.param("scale", nn.initializers.ones, mean.shape, mean.dtype)
        bias = self.param("bias", nn.initializers.zeros, mean.shape, mean.dtype)
        return (scale, bias) if self.is_initializing() else batch_norm(mean, variance, scale, bias)
