"""A term of a formula: a small mathematical expression, with constants to fit inside it.

Its text names the variables `{0}`, `{1}`... and the constants `{a}`, `{b}`... It is parsed as
mathematics and computed node by node, so a user's text is never run as code.
"""

import ast
import operator
import re
import string
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from aphynity_jax.errors import AphynityError, unknown_name
from aphynity_jax.model.physics import Physics

FUNCTIONS = (
    *("sin", "cos", "tan", "arctan", "sinh", "cosh", "tanh", "exp", "log", "sqrt", "abs", "sign"),
    *("minimum", "maximum"),
)
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
}
_SYNTAX = (ast.BinOp, ast.UnaryOp, ast.Load, *_OPERATORS)
_LETTERS = string.ascii_lowercase
_AXES = "xyz"


@dataclass(frozen=True)
class Expression:
    """
    Attributes:
        text: With placeholders for its variables and constants.
        cost: In nats, of the choices made in writing it.
        constants: Their values. None changes its sign in a fit.
        label: What the user wrote, where it has no constants.
    """

    text: str
    cost: float
    constants: tuple[float, ...] = ()
    label: str | None = None
    is_product: bool = False

    @property
    def reads(self) -> frozenset[int]:
        return frozenset(map(int, re.findall(r"\{(\d+)\}", self.text)))

    def written(self, names: Sequence[str], constants: Sequence[str] | None = None) -> str:
        """With these names for its variables, and its constants as numbers or as `constants`."""
        if self.label is not None and constants is None:
            return self.label
        numbers = [f"{value:.6g}" for value in self.constants] if constants is None else constants
        text = _with_powers_joined(self.text).format(
            *names, **dict(zip(_LETTERS, numbers, strict=False))
        )
        return text.replace("- -", "+ ").replace("(--", "(")

    def value(self, xp: ModuleType, variable: Callable[[int], Any], constants: Any = None) -> Any:
        """With `xp` NumPy or jax.numpy, and `variable` from an index to its values."""
        constants = self.constants if constants is None else constants

        def compute(node: ast.expr) -> Any:
            if isinstance(node, ast.BinOp):
                left = compute(node.left)
                # Python would raise on 1/0, and work out a tower of whole powers without end.
                left = xp.asarray(float(left)) if isinstance(left, int | float) else left
                return _OPERATORS[type(node.op)](left, compute(node.right))
            if isinstance(node, ast.UnaryOp):
                return -compute(node.operand)
            if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
                arguments = [*map(compute, node.args)]
                if xp is jnp and node.func.id == "exp":
                    # Past overflow a sigmoid is still zero, but its derivative is not a number.
                    most = jnp.finfo(jnp.result_type(*arguments, float)).maxexp / 2
                    arguments = [jnp.minimum(arguments[0], most)]
                return getattr(xp, node.func.id)(*arguments)
            if isinstance(node, ast.Name):
                own = node.id in _LETTERS
                return constants[_LETTERS.index(node.id)] if own else variable(int(node.id[1:]))
            assert isinstance(node, ast.Constant)
            return node.value

        return compute(_tree(self.text))


# The states that a reaction changes, each by so much for a unit of its rate.
Reaction = tuple[tuple[int, float], ...]
# The state to whose derivative a term adds, the parameter, or the reaction whose rate it is.
Site = int | str | Reaction


class Candidate(NamedTuple):
    site: Site
    term: Expression


# Expressions with their coefficients.
Sum = tuple[tuple[Candidate, float], ...]
Key = tuple[Site, str]


def changes_of(site: Site) -> Reaction:
    """What a term of one adds to each derivative. A parameter's acts only through the physics."""
    return ((site, 1.0),) if isinstance(site, int) else () if isinstance(site, str) else site


def by_equation(formula: Sum) -> Sum:
    """With a term in each of a reaction's equations."""
    return tuple(
        (Candidate(place, term), count * value)
        for (site, term), value in formula
        for place, count in changes_of(site) or [(site, 1.0)]
    )


def key_of(candidate: Candidate) -> Key:
    """The same for any values of its constants."""
    return candidate.site, candidate.term.text


def keys_of(formula: Sum) -> frozenset[Key]:
    return frozenset(key_of(candidate) for candidate, _ in formula)


class Variable(NamedTuple):
    """What a term may read: one of `Physics.variables`, or on a grid a derivative of a state.

    Attributes:
        base: Its place among `Physics.variables`.
        order: Of the derivative; zero for none.
        axis: Of the derivative; None for the Laplacian.
    """

    name: str
    base: int
    order: int = 0
    axis: int | None = None

    def value(self, physics: Physics, t: Array, x: Array, u: Array) -> Array:
        """(grid...)."""
        count, grid = x.shape[-1], physics.grid
        if self.base == count + u.shape[-1]:
            return jnp.broadcast_to(t, x.shape[:-1]).astype(x.dtype)
        if grid and self.name in physics.coordinates:
            return jnp.asarray(grid.coordinates(physics.coordinates[self.name]), x.dtype)
        field = x[..., self.base] if self.base < count else u[..., self.base - count]
        if grid is None or not self.order:
            return jnp.broadcast_to(field, x.shape[:-1])
        if self.axis is None:
            return grid.laplacian(field)
        return grid.derivative(field, axis=self.axis, n=self.order)

    def code(self, physics: Physics) -> str:
        """The same in the Python of a completed model."""
        count = len(physics.states)
        if self.name in physics.coordinates:
            return f"known.grid.coordinates({physics.coordinates[self.name]})"
        if self.base == count + len(physics.inputs):
            return "t"
        plain = (
            f"state[..., {self.base}]" if self.base < count else f"inputs[..., {self.base - count}]"
        )
        if not self.order:
            return plain
        if self.axis is None:
            return f"known.grid.laplacian({plain})"
        return f"known.grid.derivative({plain}, axis={self.axis}, n={self.order})"


def variables_of(physics: Physics, axes: int) -> tuple[Variable, ...]:
    """With the derivatives along `axes` axes, to fourth order."""
    found = [Variable(name, i) for i, name in enumerate(physics.variables)]
    for i, state in enumerate(physics.states):
        found += [Variable(f"laplacian({state})", i, 2)] * (axes > 1)
        for axis, order in ((axis, order) for axis in range(axes) for order in range(1, 5)):
            along = _AXES[axis] * order
            taken = f"{state}_{along}" in physics.variables
            found.append(
                Variable(f"d({state}, {along})" if taken else f"{state}_{along}", i, order, axis)
            )
    return tuple(found)


def parse_term(text: str, physics: Physics) -> Expression:
    """A user's term: arithmetic and `FUNCTIONS` of the states, the inputs and the time `t`.

    Constants to fit follow it with their guesses, as in "x/(K + x); K=2".
    """
    if not isinstance(text, str):
        raise AphynityError(f'A term must be text, such as "exp(-x**2)", not {text!r}.')
    formula, *settings = re.split(r"[;,]\s*(?=\w+\s*=)", text.strip())
    guesses, names = _guesses(text, settings, physics), physics.variables
    # Longest first, and before parsing, since a name may hold spaces or brackets.
    either = "|".join(map(re.escape, sorted([*names, *guesses], key=len, reverse=True)))
    marks = {name: f"_{_LETTERS[i]}_" for i, name in enumerate(guesses)}
    marks |= {name: f"_{names.index(name)}_" for name in names}
    marked = re.sub(rf"(?<![\w.])({either})(?![\w(])", lambda match: marks[match[1]], formula)
    advice = f"Write arithmetic (+ - * / **) of {', '.join(names)}, and {', '.join(FUNCTIONS)}."
    try:
        tree = ast.parse(marked, mode="eval").body
    except (SyntaxError, ValueError, RecursionError):
        raise AphynityError(f"The term {text!r} is not an expression. {advice}") from None
    called = [node.func for node in ast.walk(tree) if isinstance(node, ast.Call)]
    for node in ast.walk(tree):
        if isinstance(node, ast.Name) and node in called:
            if node.id not in FUNCTIONS:
                raise unknown_name("function", node.id, FUNCTIONS)
        elif isinstance(node, ast.Name):
            if node.id not in marks.values():
                raise AphynityError(
                    f"{unknown_name('state or input', node.id, names)} To fit it as a constant, "
                    f'give it a guess: "{formula}; {node.id}=1".'
                )
        elif not (_is_number(node) or _is_plain_call(node) or isinstance(node, _SYNTAX)):
            raise AphynityError(f"The term {text!r} is more than a formula. {advice}")
    for name in guesses:
        if marks[name] not in marked:
            raise AphynityError(f"The term {text!r} does not use its constant {name}. Drop it.")
    template = re.sub(r"_(\d+|[a-z])_", r"{\1}", ast.unparse(tree)).replace(" ** ", "**")
    if isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.Add | ast.Sub):
        template = f"({template})"
    # The user chose its form, so only its constants cost anything.
    label = None if guesses else formula
    return Expression(template, 1.0 + 2 * len(guesses), tuple(guesses.values()), label)


def _guesses(text: str, settings: list[str], physics: Physics) -> dict[str, float]:
    found = {}
    for name, _, number in (map(str.strip, one.partition("=")) for one in settings):
        try:
            found[name] = float(number)
        except ValueError:
            found[name] = 0.0
        if name in physics.variables or not 0 < abs(found[name]) < float("inf"):
            raise AphynityError(
                f"In the term {text!r}, the constant {name} needs a name that no state or input "
                "has, and a guess that is a number of the right sign, not zero."
            )
    if len(found) > len(_LETTERS):
        raise AphynityError(f"The term {text!r} has too many constants. Make them parameters.")
    return found


def _with_powers_joined(text: str) -> str:
    """As x**3*z for x**2*z*x, among the factors that it begins with."""
    factor = r"(\{\d+\})(?:\*\*(\d+))?(?![\d.]|\*\*)"
    if not (leading := re.match(rf"{factor}(?:\*{factor})+", text)):
        return text
    powers = Counter[str]()
    for variable, power in re.findall(factor, leading[0]):
        powers[variable] += int(power or 1)
    joined = "*".join(variable + f"**{n}" * (n > 1) for variable, n in powers.items())
    return joined + text[leading.end() :]


@lru_cache(maxsize=2**14)
def _tree(text: str) -> ast.expr:
    return ast.parse(
        re.sub(r"\{([a-z])\}", r"\1", re.sub(r"\{(\d+)\}", r"_\1", text)), mode="eval"
    ).body


def _is_number(node: ast.AST) -> bool:
    return isinstance(node, ast.Constant) and type(node.value) in (int, float)


def _is_plain_call(node: ast.AST) -> bool:
    if not (isinstance(node, ast.Call) and isinstance(node.func, ast.Name)):
        return False
    return len(node.args) == (2 if node.func.id in ("minimum", "maximum") else 1)


def checked_expression(text: str, constants: Sequence[float]) -> Expression:
    """A stored term, which is refused unless it is only mathematics."""
    nodes = [*ast.walk(_tree(text))] if re.fullmatch(r"[\w{}(), .*/+-]+", text, re.ASCII) else []
    called = [node.func for node in nodes if isinstance(node, ast.Call)]

    def plain(node: ast.AST) -> bool:
        if isinstance(node, ast.Name):
            return (
                node.id in FUNCTIONS
                if node in called
                else bool(re.fullmatch(r"_\d+|[a-z]", node.id))
            )
        return _is_number(node) or _is_plain_call(node) or isinstance(node, _SYNTAX)

    if not (nodes and all(map(plain, nodes))):
        raise AphynityError(f"The stored term {text!r} is more than a formula. Fit the run again.")
    return Expression(text, 0.0, tuple(map(float, constants)))
