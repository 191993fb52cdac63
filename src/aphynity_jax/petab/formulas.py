"""SymPy's expressions as JAX's, node by node, so that no text of a file is ever run."""

import operator
from collections.abc import Callable, Mapping
from functools import reduce

import jax.numpy as jnp
import sympy
from jax import Array
from jax.scipy.special import gamma
from jax.typing import ArrayLike

from aphynity_jax.errors import AphynityError

# No SBML name has a space.
TIME = sympy.Symbol(" time")
_PLAIN = "sin cos tan sinh cosh tanh exp log sign floor"
_FUNCTIONS: dict[str, Callable[..., ArrayLike]] = {
    **{name: getattr(jnp, name) for name in _PLAIN.split()},
    **{f"a{name}": getattr(jnp, f"arc{name}") for name in _PLAIN.split()[:6]},
    "Abs": jnp.abs,
    "ceiling": jnp.ceil,
    "cot": lambda x: 1 / jnp.tan(x),
    "sec": lambda x: 1 / jnp.cos(x),
    "csc": lambda x: 1 / jnp.sin(x),
    "factorial": lambda x: gamma(x + 1.0),
    "Mod": jnp.mod,
    "Not": jnp.logical_not,
    "ITE": jnp.where,
    "Equality": operator.eq,
    "Unequality": operator.ne,
    "LessThan": operator.le,
    "StrictLessThan": operator.lt,
    "GreaterThan": operator.ge,
    "StrictGreaterThan": operator.gt,
}
_FOLDED: dict[str, Callable[..., Array]] = {
    "Add": operator.add,
    "Mul": operator.mul,
    "Min": jnp.minimum,
    "Max": jnp.maximum,
    "And": jnp.logical_and,
    "Or": jnp.logical_or,
    "Xor": jnp.logical_xor,
}


def plain(expression: sympy.Basic | float, where: str) -> sympy.Basic:
    """With bare symbols, since each library makes its own. What cannot be computed is refused."""
    found = sympy.Float(expression) if isinstance(expression, int | float) else expression
    for node in sympy.preorder_traversal(found):
        kind = type(node).__name__
        if node.args and kind not in (*_FUNCTIONS, *_FOLDED, "Pow", "Piecewise", "ExprCondPair"):
            raise AphynityError(f"{where} uses {kind}, which is not supported. Write it without.")
    return found.xreplace({one: _bare(one) for one in found.free_symbols})


def _bare(symbol: sympy.Symbol) -> sympy.Symbol:
    return TIME if type(symbol).__name__ == "TimeSymbol" else sympy.Symbol(symbol.name)


class Values:
    """Computes expressions, each part once.

    Args:
        known: Gives the value of a name, or None if one of the `rules` defines it.
    """

    def __init__(
        self, known: Callable[[str], ArrayLike | None], rules: Mapping[str, sympy.Basic]
    ) -> None:
        self._known, self._rules = known, rules
        self._done: dict[sympy.Basic, Array] = {}

    def __call__(self, node: sympy.Basic) -> Array:
        if node not in self._done:
            self._done[node] = self._computed(node)  # type: ignore[assignment]
        return self._done[node]

    def _computed(self, node: sympy.Basic) -> ArrayLike:
        if isinstance(node, sympy.Symbol):
            value = self._known(node.name)
            return self(self._rules[node.name]) if value is None else value
        if not node.args:
            return bool(node) if node.is_Boolean else float(node)
        if isinstance(node, sympy.Piecewise):
            found: ArrayLike = jnp.nan
            for value, condition in reversed(node.args):
                found = jnp.where(self(condition), self(value), found)
            return found
        if isinstance(node, sympy.Pow):
            base = self(node.base) * 1.0
            if node.exp.is_number and float(node.exp).is_integer():
                return jnp.asarray(base) ** int(node.exp)
            # A solver's rounding takes a concentration just below zero, where a Hill term is NaN.
            power, positive = self(node.exp), base > 0
            whole = jnp.where(power == jnp.round(power), jnp.cos(jnp.pi * jnp.round(power)), 0)
            size = jnp.where(base == 0, 1, jnp.abs(base)) ** power
            at_zero = jnp.where(power > 0, 0, jnp.where(power == 0, 1, jnp.inf))
            return jnp.where(base == 0, at_zero, size * jnp.where(positive, 1, whole))
        kind, arguments = type(node).__name__, [*map(self, node.args)]
        return reduce(_FOLDED[kind], arguments) if kind in _FOLDED else _FUNCTIONS[kind](*arguments)
