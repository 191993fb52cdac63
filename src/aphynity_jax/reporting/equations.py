"""A model's equations in SymPy and LaTeX: the user's own field, and what was learned or found."""

import re
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from types import SimpleNamespace
from typing import Any, cast

import jax
import numpy as np
import sympy
from sympy.printing.latex import translate

from aphynity_jax.discovery.expressions import Site, Variable, by_equation
from aphynity_jax.discovery.findings import Findings
from aphynity_jax.errors import AphynityError, AphynityWarning
from aphynity_jax.inference.fitted import Fitted
from aphynity_jax.inference.outcome import Outcome
from aphynity_jax.model.param import Learned
from aphynity_jax.model.physics import Physics
from aphynity_jax.model.symbolic import (
    ELEMENTWISE,
    NoFormula,
    expressions,
    number,
    unknown_function,
)

_DIGITS = 4
# What a term of a formula calls, in place of NumPy.
_FUNCTIONS = SimpleNamespace(
    **ELEMENTWISE, asarray=number, arctan=sympy.atan, minimum=sympy.Min, maximum=sympy.Max
)
_ESCAPES = {"\\": r"\backslash ", "^": r"\hat{}", "~": r"\sim ", " ": r"\ "}


@dataclass(frozen=True)
class Equations:
    """
    Attributes:
        known: Each state's derivative by the physics.
        added: What a network or a formula adds to some of them.
        laws: The parameters that are functions, by the symbols that stand for them in `known`.
        outputs: What the instruments read, where the physics has an `observe`.
    """

    known: Mapping[str, sympy.Expr]
    added: Mapping[str, sympy.Expr]
    laws: Mapping[sympy.Symbol, sympy.Expr]
    outputs: Mapping[str, sympy.Expr] = field(default_factory=dict)

    def by_name(self) -> dict[str, sympy.Expr]:
        """Each state's derivative, and then each output that has a name of its own."""
        outputs = {name: one for name, one in self.outputs.items() if name not in self.known}
        return {
            name: one.xreplace(self.laws) + self.added.get(name, 0)
            for name, one in {**self.known, **outputs}.items()
        }

    def latex(self) -> str:
        lines = []
        for state, rate in self.known.items():
            # The physics first, and then what it lacked.
            parts = [_latex(one) for one in (rate, self.added.get(state, 0)) if one != 0] or ["0"]
            right = " + ".join(parts).replace("+ -", "-")
            lines.append(rf"\frac{{d {_name(state)}}}{{d t}} &= {right}")
        for name, one in self.outputs.items():
            # A measured state is told from the state itself.
            left = rf"\widetilde{{{_name(name)}}}" if name in self.known else _name(name)
            lines += [f"{left} &= {_latex(one)}"] * (one != sympy.Symbol(name))
        lines += [f"{_latex(name)} &= {_latex(law)}" for name, law in self.laws.items()]
        return "\\begin{aligned}\n" + " \\\\\n".join(lines) + "\n\\end{aligned}"


def equations_of_result(result: Outcome, values: bool) -> Equations:
    found = {n: one for n, one in result._fitted.values().items() if n not in result.physics.params}
    return _equations(result._fitted, found | (result.params if values else {}), {})


def equations_of_explanation(explanation: Findings, values: bool) -> Equations:
    evidence, sums = explanation._evidence, dict[Site, sympy.Expr]()
    if evidence.conclusion.amended:
        return _equations(evidence.best, explanation.params if values else {}, {})
    fitted, variables = explanation._explained._fitted, evidence.sites.variables
    physics = fitted.model.physics
    for (site, term), coefficient in by_equation(evidence.formula):
        shape = term.value(cast(Any, _FUNCTIONS), lambda i: _variable(physics, variables[i]))
        sums[site] = sums.get(site, 0) + sympy.Float(coefficient) * shape
    networks = evidence.conclusion.leader is None
    return _equations(fitted, explanation.params if values else {}, sums, networks)


def _equations(
    fitted: Fitted,
    values: Mapping[str, Any],
    sums: Mapping[Site, sympy.Expr],
    networks: bool = True,
) -> Equations:
    """`sums` are a formula's terms, by the state or the parameter that they act on."""
    model, physics = fitted.model, fitted.model.physics
    params, functions, laws = {}, {}, {}
    for name, param in physics.params.items():
        symbol = sympy.Symbol(name if name not in physics.variables else f"{name}_param")
        if isinstance(param, Learned):
            sample = np.zeros(param.inputs, model.dtype)
            functions[name] = jax.eval_shape(model.functions(fitted.weights)[name], sample).shape
        if name in sums and (name in functions or name in physics.varying):
            params[name], laws[symbol] = symbol, sums[name]
        elif name in physics.varying and networks:
            params[name] = _undefined(name, physics.varying[name])
        elif not isinstance(param, Learned):
            params[name] = _parameter(symbol, np.shape(param.guess), values.get(name))
            params[name] += sums.get(name, 0)
    added = {physics.states[site]: terms for site, terms in sums.items() if isinstance(site, int)}
    for i, state in enumerate(physics.states if networks else ()):
        tiers = zip(model.tiers, model.scales.output[:, i], strict=True)
        used = [tier for tier, size in tiers if size and state in tier.writes]
        if used:
            reads = {name for tier in used for name in tier.reads}
            added[state] = _undefined(
                f"residual_{state}", sorted(reads, key=physics.variables.index)
            )
    read = partial(_read, physics, params, functions, bool(fitted.grid_shape))
    outputs = read(physics.lawful(physics.output), physics.observed) if physics.observe else {}
    return Equations(read(physics.lawful(physics.rate), physics.states), added, laws, outputs)


def _read(
    physics: Physics,
    params: dict[str, Any],
    functions: dict[str, tuple[int, ...]],
    gridded: bool,
    function: Callable[..., jax.Array],
    names: tuple[str, ...],
) -> dict[str, sympy.Expr]:
    """A `function` of the physics, by the `names` of its values.

    `functions` has the shape of each `Learned` parameter's value.
    """

    def traced(t: jax.Array, x: jax.Array, u: jax.Array, params: dict[str, Any]) -> jax.Array:
        calls = {name: unknown_function(name, shape) for name, shape in functions.items()}
        for name in functions.keys() & params.keys():
            value = jax.numpy.broadcast_to(params[name], functions[name])
            calls[name] = lambda _, value=value: value  # type: ignore[misc]
        return function(t, x, u, params | calls)

    x, u = (np.array([*map(sympy.Symbol, n)], object) for n in (physics.states, physics.inputs))
    for i, name in enumerate(physics.inputs):
        if (delay := physics.delays.get(name)) is not None:
            late = np.asarray(params[delay]).item() if isinstance(delay, str) else number(delay)
            u[i] = sympy.Function(re.sub(r"\W+", "_", name))(sympy.Symbol("t") - late)
    try:
        if gridded:
            raise NoFormula("it is a field on a grid")
        found = expressions(traced, sympy.Symbol("t"), x, u, params)
    except (NoFormula, AphynityError) as error:
        reason = error if isinstance(error, NoFormula) else "it differentiates a network"
        warnings.warn(
            f"The known physics is written as an undefined function, since {reason}.",
            AphynityWarning,
            stacklevel=5,
        )
        reads = (*physics.states, *physics.inputs)
        found = np.array([_undefined(f"physics_{name}", reads) for name in names])
    return dict(zip(names, found, strict=True))


def _parameter(symbol: sympy.Symbol, shape: tuple[int, ...], value: Any) -> np.ndarray:
    """One that differs between runs stays a symbol."""
    found = np.empty(shape, object)
    for index in np.ndindex(shape):
        if value is None or isinstance(value, Mapping):
            found[index] = sympy.Symbol("_".join(map(str, (symbol.name, *index))))
        else:
            found[index] = number(np.asarray(value)[index])
    return found


def _variable(physics: Physics, variable: Variable) -> sympy.Expr:
    if variable.order and variable.axis is None:
        return _undefined("laplacian", [physics.states[variable.base]])
    return sympy.Symbol(variable.name)


def _undefined(name: str, arguments: Any) -> sympy.Expr:
    return sympy.Function(re.sub(r"\W+", "_", name))(*map(sympy.Symbol, arguments))


def _latex(expression: sympy.Expr) -> str:
    short = {one: sympy.Float(one, _DIGITS) for one in expression.atoms(sympy.Float)}
    names = {one: _name(one.name) for one in expression.free_symbols}
    options = {"mul_symbol": r"\,", "symbol_names": names, "min": -4, "max": 6}
    return re.sub(r"\\,(?=10\^)", r" \\cdot ", sympy.latex(expression.xreplace(short), **options))


def _name(name: str) -> str:
    """A word is set upright, so that it does not read as a product. `k_on` has a subscript."""
    base, _, subscript = name.partition("_")
    if digits := re.fullmatch(r"([A-Za-z]+)(\d+)", name):
        base, subscript = digits.groups()
    if not base:
        base, subscript = name, ""
    return _word(base) + (f"_{{{_word(subscript.replace('_', ','))}}}" if subscript else "")


def _word(text: str) -> str:
    if re.fullmatch(r"\\[A-Za-z]+", greek := translate(text)) and text.isalpha():
        return greek
    escaped = "".join(_ESCAPES.get(c, f"\\{c}" if c in "#$%&_{}" else c) for c in text)
    return escaped if len(text) == 1 or text.isdigit() else rf"\mathrm{{{escaped}}}"
