"""Convolution on a CPU, as shifts and one matrix product.

XLA's own CPU convolution is slow with few channels, and its gradient is very slow inside a loop.
Here the neighbours along some axes are stacked as extra input channels, and those along the other
axes are added up from extra output channels. Fields are (batch, channel, point), with the grid
flattened, so that every loop runs along contiguous points.
"""

import math
from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from aphynity_jax.numerics.padding import MIRROR_SIGNS, pad_axis


class Stencil(NamedTuple):
    """The axes that a kernel spans, three points along each. With none, it is pointwise."""

    sizes: tuple[int, ...]
    boundaries: tuple[str, ...]


def output(x: Array, kernel: Array, stencil: Stencil) -> Array:
    """The convolution itself."""
    return _flat(_correlate(padded(x, stencil), kernel))


def input_gradient(kernel: Array, cotangent: Array, stencil: Stencil) -> Array:
    """The transpose of `output` in its input: a convolution with the flipped kernel."""
    y = _on_grid(cotangent, stencil)
    for axis, name in enumerate(stencil.boundaries, start=2):
        # A mirror is not its own transpose: find its ghost cells' gradient, then fold that in.
        y = pad_axis(y, axis, 2, "zeros") if name in MIRROR_SIGNS else pad_axis(y, axis, 1, name)
    x = _correlate(y, jnp.flip(kernel, range(len(stencil.sizes))).mT)
    for axis, name in enumerate(stencil.boundaries, start=2):
        if name in MIRROR_SIGNS:
            x = _fold(x, axis, MIRROR_SIGNS[name])
    return _flat(x)


def kernel_gradient(x: Array, cotangent: Array, stencil: Stencil) -> Array:
    """The transpose of `output` in its kernel."""
    inputs, outputs = x.shape[1], cotangent.shape[1]
    summed, stacked = _split_axes(len(stencil.sizes), inputs, outputs)
    y = _on_grid(cotangent, stencil)
    for axis in summed:
        y = pad_axis(y, axis, 2, "zeros")
    left, right = _flat(_stack(y, summed)), _flat(_stack(padded(x, stencil), stacked))
    matrix = jnp.matmul(left, right.mT, precision="highest").sum(0)
    by_tap = matrix.reshape(3 ** len(summed), outputs, -1)[::-1].mT
    return by_tap.reshape(*(3,) * len(stencil.sizes), inputs, outputs)


def padded(x: Array, stencil: Stencil) -> Array:
    """A field on its grid, with one ghost cell at each end of each axis."""
    x = _on_grid(x, stencil)
    for axis, name in reversed(list(enumerate(stencil.boundaries, start=2))):
        x = pad_axis(x, axis, 1, name)
    return x


def _correlate(x: Array, kernel: Array) -> Array:
    """Without padding, so that each axis of the kernel loses two points."""
    inputs, outputs = kernel.shape[-2:]
    summed, stacked = _split_axes(kernel.ndim - 2, inputs, outputs)
    x = _stack(x, stacked)
    matrix = kernel.reshape(3 ** len(summed), -1, outputs).mT.reshape(-1, x.shape[1])
    # One copy for each sample, or XLA would move the batch axis there and back.
    y = jnp.matmul(lax.broadcast(matrix, (len(x),)), _flat(x), precision="highest")
    y = y.reshape(len(x), -1, *x.shape[2:])
    terms = [
        _window(y[:, tap * outputs : (tap + 1) * outputs], summed, offsets)
        for tap, offsets in enumerate(product(range(3), repeat=len(summed)))
    ]
    return sum(terms[1:], terms[0])


def _split_axes(axes: int, inputs: int, outputs: int) -> tuple[range, range]:
    """The axes to add up after the product, and to stack before it, for the fewest channels."""
    split = min(range(axes + 1), key=lambda n: 3**n * outputs + 3 ** (axes - n) * inputs)
    return range(2, 2 + split), range(2 + split, 2 + axes)


def _stack(x: Array, axes: range) -> Array:
    # One axis at a time: XLA does not fuse a concatenation of nine.
    for axis in reversed(axes):
        x = jnp.concatenate([_window(x, [axis], [offset]) for offset in range(3)], axis=1)
    return x


def _window(x: Array, axes: Sequence[int], offsets: Sequence[int]) -> Array:
    start, stop = [0] * x.ndim, list(x.shape)
    for axis, offset in zip(axes, offsets, strict=True):
        start[axis], stop[axis] = offset, x.shape[axis] - 2 + offset
    return lax.slice(x, start, stop)


def _fold(x: Array, axis: int, sign: int) -> Array:
    """The transpose of padding with one mirrored ghost cell."""
    inner = lax.slice_in_dim(x, 1, -1, axis=axis)
    position = lax.broadcasted_iota(int, inner.shape, axis)
    first = jnp.where(position == 0, lax.index_in_dim(x, 0, axis), 0)
    last = jnp.where(position == inner.shape[axis] - 1, lax.index_in_dim(x, -1, axis), 0)
    return inner + sign * (first + last)


def _on_grid(x: Array, stencil: Stencil) -> Array:
    return x.reshape(*x.shape[:2], *stencil.sizes) if stencil.sizes else x


def _flat(x: Array) -> Array:
    return x.reshape(*x.shape[:2], math.prod(x.shape[2:]))
