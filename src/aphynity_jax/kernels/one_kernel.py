"""Have XLA compile a whole function, loops and all, into one kernel for a CPU.

XLA otherwise dispatches each operation by itself, which takes several times as long as a step of a
few states does. It joins the very smallest loops unasked, and this marks others in the same way.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.core import ShapedArray
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params
from jax.lax import optimization_barrier

Value = TypeVar("Value")

# The mark is XLA's own affair, and a release that took it amiss would end the process.
TESTED = jax.__version_info__ < (0, 13)
# A kernel cannot call into XLA's libraries or share its work among threads.
OPTIONS = (
    ("xla_cpu_experimental_ynn_fusion_type", ""),
    ("xla_disable_hlo_passes", "cpu-parallel-task-assigner"),
)
# LLVM's time grows faster than a function's length. It unrolls a product of two matrices, and may
# then need more memory than the machine has, so a kernel holds only the very smallest of those.
_MOST_OPERATIONS, _MOST_MULTIPLICATIONS = 2000, 256
# What needs no library. A sort, a factorisation, a transform or a callback does.
_PLAIN = frozenset(
    """abs acos acosh add add_any and argmax argmin asin asinh atan atan2 atanh broadcast_in_dim
    cbrt ceil clamp closed_call concatenate cond convert_element_type copy cos cosh cumsum
    custom_jvp_call custom_vjp_call div dot_general dynamic_slice dynamic_update_slice empty2 eq
    erf erfc exp exp2 expm1 floor gather ge gt integer_pow iota is_finite jit le le_to log log1p
    logistic lt lt_to max min mul ne neg nextafter nonbatchable not or pad pow reduce_and
    reduce_max reduce_min reduce_or reduce_prod reduce_sum rem reshape rev round rsqrt scan
    scatter scatter-add select_n sign sin sinh slice split sqrt square squeeze stack stop_gradient
    sub tan tanh transpose unstack unvmap_any while
    xor""".split()  # noqa: SIM905
)


def in_one_kernel(function: Callable[[], Value]) -> Value:
    """What `function` gives, within a program that is being traced and has these `OPTIONS`."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)()
    run = partial(jax.core.eval_jaxpr, traced.jaxpr)
    short = _length(traced.jaxpr) <= _MOST_OPERATIONS
    found = _marked(run, traced.consts) if short else run(traced.consts)
    return jax.tree.unflatten(jax.tree.structure(shapes), found)


def _marked(run: Callable[[list[Array]], list[Array]], arguments: Sequence[Array]) -> list[Array]:
    """XLA aborts on a kernel that has an argument which it does not read.

    So each is also a result, behind barriers that no simplification crosses. Empty ones, which XLA
    would replace with constants, are made within.
    """

    def kernel(*filled: Array) -> tuple[list[Array], tuple[Array, ...]]:
        rest = iter(filled)
        given = [next(rest) if one.size else jnp.zeros(one.shape, one.dtype) for one in arguments]
        return run(given), optimization_barrier(filled)

    found = jax.jit(kernel)(*optimization_barrier([one for one in arguments if one.size]))
    found = set_xla_metadata(found, xla_cpu_small_call="true", inlineable="false")
    return optimization_barrier(found)[0]


def _length(jaxpr: Jaxpr) -> float:
    """In operations; infinite if one of them is not for a kernel."""
    return sum(
        1 + sum(map(_length, jaxprs_in_params(one.params))) if _is_plain(one) else math.inf
        for one in jaxpr.eqns
    )


def _is_plain(equation: JaxprEqn) -> bool:
    if equation.primitive.name != "dot_general":
        return equation.primitive.name in _PLAIN
    (summed, _), _ = equation.params["dimension_numbers"]
    left, right, found = (one.aval for one in (*equation.invars, *equation.outvars))
    assert (
        isinstance(left, ShapedArray)
        and isinstance(right, ShapedArray)
        and isinstance(found, ShapedArray)
    )
    terms = math.prod(left.shape[axis] for axis in summed)
    return terms in (left.size, right.size) or terms * found.size <= _MOST_MULTIPLICATIONS
