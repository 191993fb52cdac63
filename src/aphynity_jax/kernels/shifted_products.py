"""Convolution on a CPU without compiled C++, as shifts and one matrix product.

XLA's own CPU convolution is slow with few channels, and its gradient is very slow inside a loop.
Here the neighbours along some axes are stacked as extra input channels, and those along the other
axes are added up from extra output channels.

Fields are (batch, channel, point) throughout, because XLA vectorises only loops along one long
axis. So a shift is a slice of the flattened grid, corrected at the walls. A field starts with a
margin at both ends, and each shift uses some of it up.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from aphynity_jax.kernels.padding import MIRROR_SIGNS
from aphynity_jax.kernels.programs import product_precision

_OFFSETS = (-1, 0, 1)
# A larger batch goes a few samples at a time, so that its shifted copies stay in the cache.
_MOST_POINTS_AT_ONCE = 2**15
_SAMPLES_AT_ONCE = 4


class Stencil(NamedTuple):
    """The axes that a kernel spans, three points along each. With none, it is pointwise."""

    sizes: tuple[int, ...]
    boundaries: tuple[str, ...]


class _Axis(NamedTuple):
    size: int
    stride: int
    boundary: str
    outermost: bool

    @property
    def reach(self) -> int:
        """How far away a neighbour can be. The margin itself wraps the outermost axis."""
        wraps = self.boundary == "periodic" and not self.outermost
        return self.stride * (max(self.size - 1, 1) if wraps else 1)


def compute(a: Array, b: Array, *, result: str, stencil: Stencil) -> Array:
    """The "input", "kernel" or "output" from the other two, which come in that order."""
    ways: dict[str, Callable[..., Array]] = {
        "input": _input_gradient,
        "kernel": _kernel_gradient,
        "output": _output,
    }
    product = partial(ways[result], stencil=stencil)
    samples, _, points = (b if result == "input" else a).shape
    if not stencil.sizes or samples * points <= _MOST_POINTS_AT_ONCE:
        return product(a, b)
    size = math.gcd(samples, _SAMPLES_AT_ONCE)

    def chunks(fields: Array) -> Array:
        return fields.reshape(-1, size, *fields.shape[1:])

    if result == "kernel":
        return lax.map(lambda pair: product(*pair), (chunks(a), chunks(b))).sum(0)
    fields, channels = (chunks(b), a.shape[-2]) if result == "input" else (chunks(a), b.shape[-1])

    def write(index: Array, done: Array) -> Array:
        chunk = product(a, fields[index]) if result == "input" else product(fields[index], b)
        return lax.dynamic_update_index_in_dim(done, chunk, index, 0)

    # Not `lax.map`, whose blank result depends on nothing: XLA would allocate each at the start.
    blank = jnp.full((len(fields), size, channels, points), fields[0, 0, 0, 0])
    return lax.collapse(lax.fori_loop(0, len(fields), write, blank), 0, 2)


def _output(x: Array, kernel: Array, stencil: Stencil) -> Array:
    """The convolution itself."""
    summed, stacked = _split_axes(stencil, *kernel.shape[-2:])
    return _multiply(_as_matrix(kernel, summed), x, stacked, summed, transposed=False)


def _input_gradient(kernel: Array, cotangent: Array, stencil: Stencil) -> Array:
    """The transpose of `_output` in its input."""
    summed, stacked = _split_axes(stencil, *kernel.shape[-2:])
    return _multiply(_as_matrix(kernel, summed).T, cotangent, summed, stacked, transposed=True)


def _kernel_gradient(x: Array, cotangent: Array, stencil: Stencil) -> Array:
    """The transpose of `_output` in its kernel."""
    (_, inputs, points), outputs = x.shape, cotangent.shape[1]
    summed, stacked = _split_axes(stencil, inputs, outputs)
    left = _stack(_with_margin(cotangent, summed), summed, points, transposed=True)
    right = _stack(_with_margin(x, stacked), stacked, points, transposed=False)
    matrix = jnp.matmul(left, right.mT, precision=product_precision()).sum(0)
    by_tap = matrix.reshape(3 ** len(summed), outputs, -1).mT
    return by_tap.reshape(*(3,) * len(stencil.sizes), inputs, outputs)


def _split_axes(stencil: Stencil, inputs: int, outputs: int) -> tuple[list[_Axis], list[_Axis]]:
    """The axes to add up after the product, and to stack before it, for the fewest channels."""
    axes = [
        _Axis(size, math.prod(stencil.sizes[index + 1 :]), boundary, outermost=index == 0)
        for index, (size, boundary) in enumerate(zip(*stencil, strict=True))
    ]
    split = min(range(len(axes) + 1), key=lambda n: 3**n * outputs + 3 ** (len(axes) - n) * inputs)
    return axes[:split], axes[split:]


def _as_matrix(kernel: Array, summed: Sequence[_Axis]) -> Array:
    taps, outputs = 3 ** len(summed), kernel.shape[-1]
    return kernel.reshape(taps, -1, outputs).mT.reshape(taps * outputs, -1)


def _multiply(
    matrix: Array, x: Array, stacked: list[_Axis], summed: list[_Axis], transposed: bool
) -> Array:
    points = x.shape[-1]
    x = _stack(_with_margin(x, stacked + summed), stacked, points, transposed)
    # One matrix for each sample, or XLA would move the batch axis there and back.
    y = jnp.matmul(lax.broadcast(matrix, (len(x),)), x, precision=product_precision())
    for axis in summed:
        width = y.shape[1] // 3
        behind, here, ahead = (
            _shift(y[:, tap * width : (tap + 1) * width], axis, offset, points, transposed)
            for tap, offset in enumerate(_OFFSETS)
        )
        y = behind + here + ahead
    return y


def _with_margin(x: Array, axes: Sequence[_Axis]) -> Array:
    margin = sum(axis.reach for axis in axes)
    wraps = any(axis.outermost and axis.boundary == "periodic" for axis in axes)
    return jnp.pad(x, [(0, 0), (0, 0), (margin, margin)], "wrap" if wraps else "constant")


def _stack(x: Array, axes: Sequence[_Axis], points: int, transposed: bool) -> Array:
    for axis in reversed(axes):
        x = jnp.concatenate([_shift(x, axis, step, points, transposed) for step in _OFFSETS], 1)
    return x


def _shift(x: Array, axis: _Axis, offset: int, points: int, transposed: bool) -> Array:
    """Each point's neighbour at `offset` along an axis, or the transpose of that linear map."""
    length = x.shape[-1] - 2 * axis.reach
    position = (np.arange(length) - (length - points) // 2) // axis.stride % axis.size

    def moved(steps: int) -> Array:
        start = axis.reach + steps * axis.stride
        return lax.slice_in_dim(x, start, start + length, axis=2)

    def at_wall(direction: int, there: Array, elsewhere: Array) -> Array:
        wall = position == (axis.size - 1 if direction > 0 else 0)
        return lax.select(lax.broadcast(wall, x.shape[:2]), there, elsewhere)

    step = -offset if transposed else offset
    shifted = moved(step)
    if step == 0:
        return shifted
    zero = jnp.zeros_like(shifted)
    if not axis.outermost:
        beyond = moved(step * (1 - axis.size)) if axis.boundary == "periodic" else zero
        shifted = at_wall(step, beyond, shifted)
    if axis.boundary in MIRROR_SIGNS:
        # A ghost cell mirrors the point at the wall: a diagonal term, which is its own transpose.
        shifted += at_wall(offset, MIRROR_SIGNS[axis.boundary] * moved(0), zero)
    return shifted
