"""The networks that a residual uses by default. Each acts on one sample."""

from collections.abc import Callable, Sequence

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from aphynity_jax.errors import AphynityError, unknown_name
from aphynity_jax.numerics.batch_norm import batch_norm
from aphynity_jax.numerics.convolution import convolve

ACTIVATIONS: dict[str, Callable[[Array], Array]] = {
    "tanh": jnp.tanh,
    "silu": jax.nn.silu,
    "relu": jax.nn.relu,
    "softplus": jax.nn.softplus,
    "gelu": jax.nn.gelu,
}


class MLP(nn.Module):
    """A multilayer perceptron on the last axis. On a grid, it acts on each point alone."""

    hidden: Sequence[int] = (16, 16)
    outputs: int | None = None
    activation: str = "tanh"
    skip: bool = True
    zero_start: bool = True

    @nn.compact
    def __call__(self, x: Float[Array, "*grid inputs"]) -> Float[Array, "*grid outputs"]:
        outputs = x.shape[-1] if self.outputs is None else self.outputs
        h = x
        for index, width in enumerate(self.hidden, start=1):
            h = ACTIVATIONS[self.activation](_Layer(width, name=f"layer{index}")(h))
        y = _Layer(outputs, zero=self.zero_start, name=f"layer{len(self.hidden) + 1}")(h)
        if self.skip:
            y += _Layer(outputs, zero=self.zero_start, bias=False, name="skip")(x)
        return y


class ConvNet(nn.Module):
    """Three-wide convolutions on a grid of one to three dimensions."""

    hidden: Sequence[int] = (16, 16)
    outputs: int | None = None
    activation: str = "silu"
    boundary: str | Sequence[str] | None = None
    batch_norm: bool = False
    skip: bool = True
    zero_start: bool = True

    @nn.compact
    def __call__(self, x: Float[Array, "*grid inputs"]) -> Float[Array, "*grid outputs"]:
        outputs = x.shape[-1] if self.outputs is None else self.outputs
        boundary = self.boundary or "zeros"
        h = x
        for index, width in enumerate(self.hidden, start=1):
            h = _Layer(width, boundary, bias=not self.batch_norm, name=f"layer{index}")(h)
            if self.batch_norm:
                h = _Norm(name=f"norm{index}")(h)
            h = ACTIVATIONS[self.activation](h)
        y = _Layer(outputs, boundary, zero=self.zero_start, name=f"layer{len(self.hidden) + 1}")(h)
        if self.skip:
            y += _Layer(outputs, zero=self.zero_start, bias=False, name="skip")(x)
        return y


class _Layer(nn.Module):
    width: int
    boundary: str | Sequence[str] | None = None
    zero: bool = False
    bias: bool = True

    @nn.compact
    def __call__(self, x: Array) -> Array:
        taps = () if self.boundary is None else (3,) * (x.ndim - 1)
        start = nn.initializers.zeros if self.zero else nn.initializers.lecun_normal()
        kernel = self.param("kernel", start, (*taps, x.shape[-1], self.width), x.dtype)
        if self.boundary is None:
            y = jnp.matmul(x, kernel, precision="highest")
        else:
            y = convolve(x, kernel, self.boundary)
        if self.bias:
            y += self.param("bias", nn.initializers.zeros, (self.width,), x.dtype)
        return y


class _Norm(nn.Module):
    @nn.compact
    def __call__(self, x: Array) -> Array:
        scale = self.param("scale", nn.initializers.ones, x.shape[-1:], x.dtype)
        bias = self.param("bias", nn.initializers.zeros, x.shape[-1:], x.dtype)
        return x if self.is_initializing() else batch_norm(x, scale, bias)
