"""The library of terms from which a formula is built."""

import ast
import itertools
import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from aphynity_jax.errors import AphynityError, unknown_name
from aphynity_jax.models.physics import Physics

FUNCTIONS = (
    *("sin", "cos", "tan", "arctan", "sinh", "cosh", "tanh", "exp", "log", "sqrt", "abs", "sign"),
    *("minimum", "maximum"),
)
_SYNTAX = (ast.BinOp, ast.UnaryOp, ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow, ast.USub, ast.Load)
_AXES = "xyz"
_MOST_VARIABLES_IN_CUBICS = 12


@dataclass(frozen=True)
class Term:
    """
    Attributes:
        name: As the user reads it.
        code: In Python, with `{0}`, `{1}`... for the states and then the inputs.
        complexity: Of two terms that fit alike, the lower is chosen.
    """

    name: str
    code: str
    complexity: int

    @property
    def reads(self) -> set[int]:
        return {int(index) for index in re.findall(r"\{(\d+)\}", self.code)}

    @property
    def spatial(self) -> bool:
        return "grid." in self.code

    @property
    def timed(self) -> bool:
        return bool(re.search(r"\bt\b", self.code))


def default_terms(physics: Physics, reads: Collection[str], axes: int) -> list[Term]:
    """Of the states and inputs in `reads`, simplest first; with derivatives along `axes` axes."""
    names = (*physics.states, *physics.inputs)
    chosen = [i for i, name in enumerate(names) if name in reads]
    found = [("1", "1.0", 1)]
    for degree in range(1, 4 if len(chosen) <= _MOST_VARIABLES_IN_CUBICS else 3):
        for factors in itertools.combinations_with_replacement(chosen, degree):
            powers = Counter(factors).items()
            product = "*".join(f"{{{i}}}" if n == 1 else f"{{{i}}}**{n}" for i, n in powers)
            found.append((product, product, degree))
    for i, shape in itertools.product(chosen, ("sign(@)", "sin(@)", "cos(@)", "@*abs(@)")):
        text = shape.replace("@", f"{{{i}}}")
        found.append((text, _with_module(text), 3))
    found += _derivatives([i for i in chosen if i < len(physics.states)], axes, names)
    terms = [Term(text.format(*names), code, complexity) for text, code, complexity in found]
    return sorted(terms, key=lambda term: term.complexity)


def parse_term(text: str, physics: Physics) -> Term:
    """A user's term: arithmetic and `FUNCTIONS` of the states, the inputs and the time `t`."""
    if not isinstance(text, str):
        raise AphynityError(f'A term must be text, such as "exp(-x**2)", not {text!r}.')
    names = (*physics.states, *physics.inputs)
    # Longest first, and before parsing, since a name may hold spaces or brackets.
    either = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    pattern = rf"(?<![\w.])({either})(?![\w(])"
    marked = re.sub(pattern, lambda match: f"_{names.index(match[1])}_", text.strip())
    advice = f"Write arithmetic (+ - * / **) of {', '.join(names)}, and {', '.join(FUNCTIONS)}."
    try:
        tree = ast.parse(marked, mode="eval").body
    except (SyntaxError, ValueError):
        raise AphynityError(f"The term {text!r} is not an expression. {advice}") from None
    called = [node.func for node in ast.walk(tree) if isinstance(node, ast.Call)]
    for node in ast.walk(tree):
        if isinstance(node, ast.Name) and node in called:
            if node.id not in FUNCTIONS:
                raise unknown_name("function", node.id, FUNCTIONS)
        elif isinstance(node, ast.Name):
            if node.id not in ("t", *(f"_{i}_" for i in range(len(names)))):
                raise unknown_name("state or input", node.id, (*names, "t"))
        elif not (_is_number(node) or _is_plain_call(node) or isinstance(node, _SYNTAX)):
            raise AphynityError(f"The term {text!r} is more than a formula. {advice}")
    code = _with_module(re.sub(r"_(\d+)_", r"{\1}", ast.unparse(tree)))
    return Term(text.strip(), f"({code})" if isinstance(tree, ast.BinOp) else code, 2)


def evaluate(terms: Sequence[Term], physics: Physics, t: Any, x: Any, u: Any) -> jax.Array:
    """(grid..., term) at one state."""
    variables = [x[..., i] for i in range(x.shape[-1])] + [u[..., i] for i in range(u.shape[-1])]
    known = {"__builtins__": {}, "jnp": jnp, "grid": physics.grid, "t": t, "v": variables}
    slots = [f"v[{i}]" for i in range(len(variables))]
    # The same text goes into the completed model.py. It is ours, or has passed `parse_term`.
    values = (jnp.asarray(eval(term.code.format(*slots), known), x.dtype) for term in terms)
    return jnp.stack([jnp.broadcast_to(value, x.shape[:-1]) for value in values], axis=-1)


def _derivatives(
    states: list[int], axes: int, names: tuple[str, ...]
) -> Iterator[tuple[str, str, int]]:
    for i in states if axes > 1 else ():
        yield f"laplacian({{{i}}})", f"grid.laplacian({{{i}}})", 2
    for i, axis, order in itertools.product(states, range(axes), range(1, 5)):
        along = _AXES[axis] * order
        text = f"d({{{i}}}, {along})" if f"{names[i]}_{along}" in names else f"{{{i}}}_{along}"
        code = f"grid.derivative({{{i}}}, axis={axis}, n={order})"
        yield text, code, 1 + order
        for j in states if order == 1 else ():
            yield f"{{{j}}}*{text}", f"{{{j}}}*{code}", 3


def _with_module(code: str) -> str:
    return re.sub(r"\b([a-z]+)\(", r"jnp.\1(", code)


def _is_number(node: ast.AST) -> bool:
    return isinstance(node, ast.Constant) and type(node.value) in (int, float)


def _is_plain_call(node: ast.AST) -> bool:
    if not (isinstance(node, ast.Call) and isinstance(node.func, ast.Name)):
        return False
    return len(node.args) == (2 if node.func.id in ("minimum", "maximum") else 1)
