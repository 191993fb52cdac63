"""Find the times at which a field switches, by reading its comparisons of the time."""

from collections.abc import Callable, Sequence
from enum import IntEnum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core
from jax.typing import ArrayLike
from jaxtyping import Float

# Where the difference of their operands changes sign, these jump or have a kink.
_COMPARING = frozenset({"lt", "le", "gt", "ge", "max", "min", "sign", "abs"})
_LINEAR = frozenset(
    {"add", "add_any", "sub", "neg", "convert_element_type", "copy", "broadcast_in_dim", "reshape"}
    | {"squeeze", "slice", "concatenate", "stack", "transpose"}
)
CALLS = frozenset({"jit", "pjit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2"})


class _Kind(IntEnum):
    """How a value depends on the time. One that reads the state is `OTHER`."""

    CONSTANT, LINEAR, OTHER = range(3)


class _Value(NamedTuple):
    kind: _Kind
    value: ArrayLike = 0.0


def switch_times(field: Callable[[Array, Array], Array], x: Array) -> Float[Array, " switch"]:
    """Where `field(t, x)` compares a linear function of t with what does not depend on t or x."""
    zero = jnp.zeros((), x.dtype)
    traced = jax.make_jaxpr(field)(zero, x)

    def differences(t: Array) -> Array:
        found: list[Array] = []
        _follow(traced, [_Value(_Kind.LINEAR, t), _Value(_Kind.OTHER)], found)
        return jnp.concatenate([zero[None][:0], *(jnp.ravel(one).astype(x.dtype) for one in found)])

    values, slopes = jax.jvp(differences, (zero,), (zero + 1,))
    return jnp.where(
        slopes == 0, jnp.finfo(x.dtype).max, -values / jnp.where(slopes == 0, 1, slopes)
    )


def _follow(
    traced: core.ClosedJaxpr | core.Jaxpr, arguments: Sequence[_Value], found: list[Array]
) -> list[_Value]:
    """Compute what is constant or linear, and add each comparison's difference to `found`."""
    jaxpr, constants = getattr(traced, "jaxpr", traced), getattr(traced, "consts", ())
    given = (*(_Value(_Kind.CONSTANT, one) for one in constants), *arguments)
    known = dict(zip((*jaxpr.constvars, *jaxpr.invars), given, strict=True))

    def read(variable: core.Var | core.Literal) -> _Value:
        return (
            _Value(_Kind.CONSTANT, jnp.asarray(variable.val, jnp.result_type(variable.aval)))
            if isinstance(variable, core.Literal)
            else known[variable]
        )

    for equation in jaxpr.eqns:
        name, operands = equation.primitive.name, [*map(read, equation.invars)]
        kinds, values = [one.kind for one in operands], [one.value for one in operands]
        kind = max(kinds, default=_Kind.CONSTANT)
        if name in CALLS:
            inner = equation.params.get("jaxpr") or equation.params["call_jaxpr"]
            known.update(zip(equation.outvars, _follow(inner, operands, found), strict=True))
            continue
        if kind == _Kind.LINEAR and name in _COMPARING:
            found.append(jnp.asarray(values[0]) - (values[1] if values[1:] else 0))
        scaled = (name == "mul" and min(kinds) == _Kind.CONSTANT) or (
            name == "div" and not kinds[1]
        )
        real = all(
            jnp.issubdtype(jnp.result_type(one.aval), jnp.floating) for one in equation.outvars
        )
        if kind == _Kind.LINEAR and not (real and (name in _LINEAR or scaled)):
            kind = _Kind.OTHER
        results = [0.0] * len(equation.outvars)
        if kind != _Kind.OTHER:
            results = jax.tree.leaves(equation.primitive.bind(*values, **equation.params))
        known.update(
            (out, _Value(kind, one)) for out, one in zip(equation.outvars, results, strict=True)
        )
    return [*map(read, jaxpr.outvars)]
