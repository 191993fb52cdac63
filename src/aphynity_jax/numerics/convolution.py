"""Three-wide convolution in one to three dimensions, with a fast path for CPUs.

A convolution is linear in its input and in its kernel, so it and its two gradients are closed
under differentiation. They are one JAX primitive here, rather than a `custom_vjp`, so that forward
mode works and so that a `vmap` over samples becomes one large product.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Float

from aphynity_jax.errors import AphynityError, unknown_name
from aphynity_jax.numerics import shifted_products
from aphynity_jax.numerics.padding import PADDINGS, pad_axis, per_axis
from aphynity_jax.numerics.shifted_products import Stencil

# The primitive computes any one of these from the other two, which it takes in this order.
_ROLES = ("input", "kernel", "output")
_SHIFTED_PRODUCTS: dict[str, Callable[..., Array]] = {
    "input": shifted_products.input_gradient,
    "kernel": shifted_products.kernel_gradient,
    "output": shifted_products.output,
}
# A larger batch goes a few samples at a time, so that its shifted copies stay in the cache.
_MOST_POINTS_AT_ONCE = 2**15
_SAMPLES_AT_ONCE = 4


def convolve(
    x: Float[Array, "inputs points"],
    kernel: Float[Array, "*taps inputs outputs"],
    grid: Sequence[int],
    boundary: str | Sequence[str] = "zeros",
) -> Float[Array, "outputs points"]:
    """Correlate each channel's flattened `grid` with a kernel, keeping the grid's size.

    The kernel has three taps along every axis of the grid, or no such axes to act pointwise.
    """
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
    dtype = jnp.result_type(x, kernel)
    x, kernel = jnp.asarray(x, dtype), jnp.asarray(kernel, dtype)
    return _convolution.bind(x[None], kernel, result="output", stencil=Stencil(sizes, boundaries))[
        0
    ]


def _operands(result: str) -> list[str]:
    return [role for role in _ROLES if role != result]


def _shape(a: Any, b: Any, *, result: str, stencil: Stencil) -> Any:
    if result == "kernel":
        shape = (*(3,) * len(stencil.sizes), a.shape[1], b.shape[1])
    elif result == "output":
        shape = (a.shape[0], b.shape[-1], a.shape[2])
    else:
        shape = (b.shape[0], a.shape[-2], b.shape[2])
    return jax.core.ShapedArray(shape, a.dtype)


def _stock_output(x: Array, kernel: Array, stencil: Stencil) -> Array:
    if not stencil.sizes:
        return jnp.einsum("bip,io->bop", x, kernel, precision="highest")
    padded = x.reshape(*x.shape[:2], *stencil.sizes)
    for axis, name in enumerate(stencil.boundaries, start=2):
        padded = pad_axis(padded, axis, 1, name)
    axes = "XYZ"[: len(stencil.sizes)]
    layout = (f"NC{axes}", f"{axes}IO", f"NC{axes}")
    y = lax.conv_general_dilated(
        padded, kernel, (1,) * len(axes), "VALID", dimension_numbers=layout, precision="highest"
    )
    return y.reshape(*y.shape[:2], -1)


def _stock(a: Array, b: Array, *, result: str, stencil: Stencil) -> Array:
    output = partial(_stock_output, stencil=stencil)
    if result == "output":
        return output(a, b)
    linear = partial(output, a) if result == "kernel" else partial(output, kernel=a)
    return jax.linear_transpose(linear, _shape(a, b, result=result, stencil=stencil))(b)[0]


def _on_cpu(a: Array, b: Array, *, result: str, stencil: Stencil) -> Array:
    compute = partial(_SHIFTED_PRODUCTS[result], stencil=stencil)
    samples, _, points = (b if result == "input" else a).shape
    if not stencil.sizes or samples * points <= _MOST_POINTS_AT_ONCE:
        return compute(a, b)
    size = math.gcd(samples, _SAMPLES_AT_ONCE)

    def chunks(fields: Array) -> Array:
        return fields.reshape(-1, size, *fields.shape[1:])

    if result == "kernel":
        return lax.map(lambda pair: compute(*pair), (chunks(a), chunks(b))).sum(0)
    fields = chunks(b if result == "input" else a)

    def write(index: Array, done: Array) -> Array:
        chunk = compute(a, fields[index]) if result == "input" else compute(fields[index], b)
        return lax.dynamic_update_index_in_dim(done, chunk, index, 0)

    # Not `lax.map`, whose blank result depends on nothing: XLA would allocate each at the start.
    blank = jnp.full(_shape(a, b, result=result, stencil=stencil).shape, fields[0, 0, 0, 0])
    return lax.collapse(lax.fori_loop(0, len(fields), write, chunks(blank)), 0, 2)


@partial(jax.jit, static_argnames=("result", "stencil"))
def _compute(a: Array, b: Array, *, result: str, stencil: Stencil) -> Array:
    return lax.platform_dependent(
        a,
        b,
        cpu=partial(_on_cpu, result=result, stencil=stencil),
        default=partial(_stock, result=result, stencil=stencil),
    )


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
    roles = _operands(result)
    if result == "kernel" or axes[roles.index("kernel")] is not None:
        # Each member has a kernel of its own, as in a sweep.
        compute = partial(_compute, result=result, stencil=stencil)
        return jax.vmap(compute, tuple(axes))(*operands), 0
    at = 1 - roles.index("kernel")
    fields, merged = jnp.moveaxis(operands[at], axes[at], 0), list(operands)
    merged[at] = lax.collapse(fields, 0, 2)
    y = _convolution.bind(*merged, result=result, stencil=stencil)
    return y.reshape(*fields.shape[:2], *y.shape[1:]), 0


_convolution = Primitive("three_wide_convolution")
_convolution.def_impl(_compute)
_convolution.def_abstract_eval(_shape)
mlir.register_lowering(_convolution, mlir.lower_fun(_compute, multiple_results=False))
ad.defjvp(
    _convolution,
    lambda tangent, a, b, **params: _convolution.bind(tangent, b, **params),
    lambda tangent, a, b, **params: _convolution.bind(a, tangent, **params),
)
ad.primitive_transposes[_convolution] = _transpose
batching.primitive_batchers[_convolution] = _batch
