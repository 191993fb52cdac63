"""Three-wide convolution in one to three dimensions, with a fast path for CPUs.

A convolution is linear in its input and in its kernel, so it and its two gradients are closed
under differentiation. They are one JAX primitive here, rather than a `custom_vjp`, so that forward
mode works and so that a `vmap` over samples becomes one call.

The primitive's fields are (*members, sample, channel, point), and its kernel is (*members, *taps,
input, output). Members are what a `vmap` over kernels adds, as in a sweep.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Float

from aphynity_jax.errors import AphynityError, unknown_name
from aphynity_jax.kernels import native, shifted_products
from aphynity_jax.kernels.padding import PADDINGS, pad_axis, per_axis
from aphynity_jax.kernels.programs import product_precision
from aphynity_jax.kernels.shifted_products import Stencil

# The primitive computes any one of these from the other two, which it takes in this order.
_ROLES = ("input", "kernel", "output")
GRID_LAYER = "aphynity_grid_layer", Path(__file__).with_name("grid_layer.cc")
# The arrays that it can take or give. The "d_" of each is its tangent or its cotangent.
_VALUES = ("x", "kernel", "bias", "gain", "shift", "addend", "y", "mean", "variance")
SLOTS = (*_VALUES, *(f"d_{name}" for name in _VALUES))
_SLOTS_BY_RESULT = {
    "input": ("kernel", "d_y", "d_x"),
    "kernel": ("x", "d_y", "d_kernel"),
    "output": ("x", "kernel", "y"),
}


def convolve(
    x: Float[Array, "inputs points"],
    kernel: Float[Array, "*taps inputs outputs"],
    grid: Sequence[int],
    boundary: str | Sequence[str] = "zeros",
) -> Float[Array, "outputs points"]:
    """Correlate each channel's flattened `grid` with a kernel, keeping the grid's size.

    The kernel has three taps along every axis of the grid, or no such axes to act pointwise.
    """
    stencil, dtype = stencil_of(x, kernel, grid, boundary), jnp.result_type(x, kernel)
    x, kernel = jnp.asarray(x, dtype), jnp.asarray(kernel, dtype)
    return _convolution.bind(x[None], kernel, result="output", stencil=stencil)[0]


def stencil_of(
    x: Array, kernel: Array, grid: Sequence[int], boundary: str | Sequence[str]
) -> Stencil:
    """That of `convolve`, whose arguments this checks."""
    sizes = tuple(grid) if kernel.ndim > 2 else ()
    if kernel.shape[:-1] != (*(3,) * len(sizes), len(x)) or x.shape[1:] != (math.prod(grid),):
        raise AphynityError(
            f"Cannot convolve shape {x.shape} with a kernel of shape {kernel.shape} on the grid "
            f"{tuple(grid)}. Give (inputs, points), and three taps an axis, then (inputs, outputs)."
        )
    boundaries = per_axis(boundary, len(sizes)) if sizes else ()
    for name in boundaries:
        if name not in PADDINGS:
            raise unknown_name("boundary", name, PADDINGS)
    return Stencil(sizes, boundaries)


def call_grid_layer(
    given: Mapping[str, Array],
    wanted: Mapping[str, Any],
    stencil: Stencil,
    activation: int = 0,
    matrices: Sequence[tuple[int, int]] = (),
) -> Sequence[Array]:
    """Call the C++ handler, with arrays and the results' shapes named as in `SLOTS`."""
    shapes = {name.removeprefix("d_"): one.shape for name, one in {**given, **wanted}.items()}
    (*members, samples, inputs, points), outputs = shapes["x"], shapes["y"][-2]
    return native.call(
        GRID_LAYER[0],
        list(wanted.values()),
        list(given.values()),
        slots=[SLOTS.index(name) for name in (*given, *wanted)],
        counts=(math.prod(members), samples, inputs, outputs, points),
        sizes=stencil.sizes,
        boundaries=[PADDINGS.index(name) for name in stencil.boundaries],
        activation=activation,
        shapes=matrices,
    )


def _operands(result: str) -> list[str]:
    return [role for role in _ROLES if role != result]


def _members(a: Any, b: Any, *, result: str) -> tuple[int, ...]:
    return (b if result == "input" else a).shape[:-3]


def _shape(a: Any, b: Any, *, result: str, stencil: Stencil) -> Any:
    if result == "kernel":
        shape = (*a.shape[:-3], *(3,) * len(stencil.sizes), a.shape[-2], b.shape[-2])
    elif result == "output":
        shape = (*a.shape[:-2], b.shape[-1], a.shape[-1])
    else:
        shape = (*b.shape[:-2], a.shape[-2], b.shape[-1])
    return jax.core.ShapedArray(shape, a.dtype)


def _stock_output(x: Array, kernel: Array, stencil: Stencil) -> Array:
    if not stencil.sizes and x.shape[-1] == 1:
        return jnp.matmul(x[..., 0], kernel, precision=product_precision())[..., None]
    if not stencil.sizes:
        return jnp.einsum("bip,io->bop", x, kernel, precision=product_precision())
    padded = x.reshape(*x.shape[:2], *stencil.sizes)
    for axis, name in enumerate(stencil.boundaries, start=2):
        padded = pad_axis(padded, axis, 1, name)
    axes = "XYZ"[: len(stencil.sizes)]
    layout = (f"NC{axes}", f"{axes}IO", f"NC{axes}")
    y = lax.conv_general_dilated(
        padded,
        kernel,
        (1,) * len(axes),
        "VALID",
        dimension_numbers=layout,
        precision=product_precision(),
    )
    return y.reshape(*y.shape[:2], -1)


def _stock(a: Array, b: Array, *, result: str, stencil: Stencil) -> Array:
    output = partial(_stock_output, stencil=stencil)
    if result == "output":
        return output(a, b)
    linear = partial(output, a) if result == "kernel" else partial(output, kernel=a)
    return jax.linear_transpose(linear, _shape(a, b, result=result, stencil=stencil))(b)[0]


def _direct(a: Array, b: Array, *, result: str, stencil: Stencil) -> Any:
    shape = _shape(a, b, result=result, stencil=stencil)
    first, second, found = _SLOTS_BY_RESULT[result]
    return call_grid_layer({first: a, second: b}, {found: shape}, stencil)[0]


def _lower_each_member(
    compute: Callable[..., Array], context: Any, *operands: Any, **params: Any
) -> Any:
    mapped = partial(compute, **params)
    for _ in _members(*context.avals_in, result=params["result"]):
        mapped = jax.vmap(mapped)
    return mlir.lower_fun(mapped, multiple_results=False)(context, *operands)


def _lower_for_cpu(context: Any, *operands: Any, **params: Any) -> Any:
    if native.can_call(context, *GRID_LAYER):
        return mlir.lower_fun(_direct, multiple_results=False)(context, *operands, **params)
    return _lower_each_member(shifted_products.compute, context, *operands, **params)


@partial(jax.jit, static_argnames=("result", "stencil"))
def _compiled(a: Array, b: Array, *, result: str, stencil: Stencil) -> Array:
    return _convolution.bind(a, b, result=result, stencil=stencil)


def _evaluate(a: Array, b: Array, **params: Any) -> Array:
    with jax.disable_jit(False):
        return _compiled(a, b, **params)


def _second_tangent(tangent: Array, a: Array, b: Array, *, result: str, stencil: Stencil) -> Array:
    return _convolution.bind(a, tangent, result=result, stencil=stencil)


def _first_tangent(tangent: Array, a: Array, b: Array, *, result: str, stencil: Stencil) -> Array:
    if result == "output" and not stencil.sizes and a.shape[-1] == 1:
        # The same product, written so that the backward pass reads the weights along their rows.
        # A loop then transposes them once, before it begins.
        return _convolution.bind(b.mT, tangent, result="input", stencil=stencil)
    return _convolution.bind(tangent, b, result=result, stencil=stencil)


def _transpose(cotangent: Any, a: Any, b: Any, *, result: str, stencil: Stencil) -> list[Any]:
    known = dict(zip(_operands(result), (a, b), strict=True))
    known[result] = ad.instantiate_zeros(cotangent)
    return [
        _convolution.bind(
            *(known[other] for other in _operands(role)), result=role, stencil=stencil
        )
        if ad.is_undefined_primal(known[role])
        else None
        for role in _operands(result)
    ]


def _batch(
    operands: Sequence[Array], axes: Sequence[Any], *, result: str, stencil: Stencil
) -> tuple[Array, int]:
    roles, bind = _operands(result), partial(_convolution.bind, result=result, stencil=stencil)
    if result == "kernel" or axes[roles.index("kernel")] is not None:
        pairs = list(zip(operands, axes, strict=True))
        size = next(one.shape[axis] for one, axis in pairs if axis is not None)
        return bind(*(batching.bdim_at_front(one, axis, size) for one, axis in pairs)), 0
    at = 1 - roles.index("kernel")
    fields, merged = jnp.moveaxis(operands[at], axes[at], -4), list(operands)
    axis = fields.ndim - 4
    merged[at] = lax.collapse(fields, axis, axis + 2)
    y = bind(*merged)
    return y.reshape(*fields.shape[:-2], *y.shape[-2:]), axis


_convolution = Primitive("three_wide_convolution")
_convolution.def_impl(_evaluate)
_convolution.def_abstract_eval(_shape)
mlir.register_lowering(_convolution, partial(_lower_each_member, _stock))
mlir.register_lowering(_convolution, _lower_for_cpu, platform="cpu")
ad.defjvp(_convolution, _first_tangent, _second_tangent)
ad.primitive_transposes[_convolution] = _transpose
batching.primitive_batchers[_convolution] = _batch
