"""Read a JAX function as SymPy expressions, by following its jaxpr on arrays of symbols."""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
import sympy
from jax.extend import core
from jax.typing import ArrayLike
from sympy.core.function import AppliedUndef

from aphynity_jax.kernels.programs import program
from aphynity_jax.model.switches import CALLS

# Stands for a function that has no formula. It has no derivative either, so none comes out as zero.
_UNKNOWN = core.Primitive("unknown_function")
_UNKNOWN.def_abstract_eval(lambda x, name, shape: x.update(shape=shape))

_SAME_NAME = "sin cos tan asin acos atan atan2 sinh cosh tanh asinh acosh atanh exp log sqrt sign"
_CAPITALISED = "Abs Max Min Lt Le Gt Ge And Or Not"
ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{n.lower(): getattr(sympy, n) for n in f"{_SAME_NAME} {_CAPITALISED} erf erfc floor".split()},
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg")},
    # JAX's own functions guard against infinite values, which a formula need not.
    "eq": lambda a, b: sympy.false if _is_infinite(a) != _is_infinite(b) else sympy.Eq(a, b),
    "ne": lambda a, b: sympy.true if _is_infinite(a) != _is_infinite(b) else sympy.Ne(a, b),
    "add_any": operator.add,
    "div": operator.truediv,
    "pow": lambda a, b: a ** (sympy.Rational(b) if b.is_Float and (4 * b) % 1 < 1e-12 else b),
    "rem": lambda a, b: sympy.sign(a) * sympy.Mod(abs(a), abs(b)),
    "ceil": sympy.ceiling,
    "square": lambda a: a**2,
    "rsqrt": lambda a: 1 / sympy.sqrt(a),
    "exp2": lambda a: 2**a,
    "expm1": lambda a: sympy.exp(a) - 1,
    "log1p": lambda a: sympy.log(1 + a),
    "logistic": lambda a: 1 / (1 + sympy.exp(-a)),
    "clamp": lambda low, a, high: sympy.Min(sympy.Max(a, low), high),
    "select_n": lambda test, otherwise, chosen: sympy.Piecewise((chosen, test), (otherwise, True)),
    "copy": lambda a: a,
    "stop_gradient": lambda a: a,
}
# These only move or add up the entries of their floating operands.
_LINEAR = {
    *("broadcast_in_dim", "reshape", "rev", "squeeze", "tile", "transpose", "cumsum", "reduce_sum"),
    *("concatenate", "pad", "split", "stack", "unstack", "slice", "dynamic_slice", "gather"),
    *("dynamic_update_slice", "scatter", "scatter-add", "scatter-sub"),
}


class NoFormula(Exception):
    """The function does something that has no closed form here."""


def expressions(function: Callable[..., jax.Array], *arguments: Any) -> np.ndarray:
    """What `function` gives for `arguments`, which are pytrees of arrays of SymPy expressions."""
    arrays = jax.tree.map(lambda leaf: np.asarray(leaf, object), arguments)
    # In float64, so that the user's 0.1 is not read as 0.100000001.
    with jax.enable_x64():
        shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, float), arrays)
        (found,) = _evaluate(jax.make_jaxpr(function)(*shapes), jax.tree.leaves(arrays))
        _check(function, arrays, found := _symbolic(found))
    return found


def unknown_function(name: str, shape: tuple[int, ...]) -> Callable[[jax.Array], jax.Array]:
    """For a traced function to call. It comes out as an undefined function of this name."""
    return lambda x: _UNKNOWN.bind(jax.numpy.asarray(x, float), name=name, shape=shape)


def number(value: Any) -> sympy.Basic:
    value = np.asarray(value).item()
    whole = isinstance(value, float) and value.is_integer() and abs(value) < 1e6
    return sympy.sympify(int(value) if whole else value)


def _is_infinite(value: sympy.Basic) -> bool:
    return value in (sympy.oo, -sympy.oo)


def _check(function: Callable[..., jax.Array], arrays: Any, found: np.ndarray) -> None:
    """SymPy simplifies as it goes, by rules of its own. So the two are compared at a point."""
    every = sympy.Tuple(*found.flat, *(e for leaf in jax.tree.leaves(arrays) for e in leaf.flat))
    if every.atoms(AppliedUndef):
        return
    rng = np.random.default_rng(0)
    point = {one: sympy.Float(rng.uniform(0.2, 0.9)) for one in sympy.ordered(every.free_symbols)}

    def values(array: np.ndarray) -> np.ndarray:
        numbers = (sympy.sympify(one).xreplace(point) for one in array.flat)
        return np.reshape([float(one) if one.is_real else np.nan for one in numbers], array.shape)

    ours, theirs = (
        values(found),
        np.asarray(program(once=True)(function)(*jax.tree.map(values, arrays))),
    )
    defined = np.isfinite(ours) & np.isfinite(theirs)
    if not np.allclose(ours[defined], theirs[defined], rtol=1e-5):
        raise NoFormula("SymPy's reading of it gives other values")


def _evaluate(traced: Any, arguments: Sequence[np.ndarray]) -> list[np.ndarray]:
    jaxpr, constants = getattr(traced, "jaxpr", traced), getattr(traced, "consts", ())
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*constants, *arguments), strict=True))

    def read(variable: Any) -> np.ndarray:
        if isinstance(variable, core.Literal):
            return np.asarray(variable.val)
        return np.asarray(values[variable])

    for equation in jaxpr.eqns:
        found = _apply(equation, [read(variable) for variable in equation.invars])
        values.update(zip(equation.outvars, found, strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def _apply(equation: Any, operands: list[np.ndarray]) -> Sequence[np.ndarray]:
    name, options = equation.primitive.name, equation.params
    if name in CALLS:
        return _evaluate(options.get("jaxpr") or options["call_jaxpr"], operands)
    if name == _UNKNOWN.name:
        found, given = np.empty(options["shape"], object), _symbolic(operands[0]).ravel()
        for i, index in enumerate(np.ndindex(found.shape)):
            found[index] = sympy.Function(options["name"] + f"_{i}" * (found.size > 1))(*given)
        return [found]
    if all(one.dtype != object for one in operands):
        return _bound(equation, operands)
    if name in _LINEAR:
        return _linear(equation, operands)
    if name == "integer_pow":
        return [_each(lambda a: a ** options["y"], operands)]
    if name == "convert_element_type":
        return [_converted(operands[0], equation.invars[0].aval.dtype, options["new_dtype"])]
    if name == "reduce_prod":
        return [np.prod(operands[0], axis=options["axes"])]
    if name == "dot_general" and not options["dimension_numbers"][1][0]:
        left, right = map(_symbolic, operands)
        return [np.tensordot(left, right, options["dimension_numbers"][0])]
    if name not in ELEMENTWISE or (name == "select_n" and len(operands) != 3):
        raise NoFormula(f"it uses JAX's `{name}`")
    try:
        return [_each(ELEMENTWISE[name], operands)]
    except (TypeError, ValueError) as error:
        raise NoFormula(f"SymPy cannot take its `{name}`") from error


def _bound(equation: Any, operands: Sequence[Any]) -> list[Any]:
    found = equation.primitive.bind(*operands, **equation.params)
    return list(found) if equation.primitive.multiple_results else [found]


def _linear(equation: Any, operands: list[np.ndarray]) -> list[np.ndarray]:
    """JAX applies it to each unit vector, which gives its matrix."""
    data = [i for i, one in enumerate(operands) if one.dtype.kind not in "iu"]
    entries = np.concatenate([_symbolic(operands[i]).ravel() for i in data])
    ends = np.cumsum([operands[i].size for i in data])[:-1]

    def applied(unit: ArrayLike) -> list[jax.Array]:
        parts = dict(zip(data, jax.numpy.split(unit, ends), strict=True))
        given = [parts[i].reshape(a.shape) if i in parts else a for i, a in enumerate(operands)]
        return _bound(equation, given)

    def combined(weights: np.ndarray) -> sympy.Basic:
        chosen = np.flatnonzero(weights)
        # A truth value can be moved, but not multiplied.
        if len(chosen) == 1 and weights[chosen[0]] == 1:
            return entries[chosen[0]]
        return sympy.Add(*(number(weights[i]) * entries[i] for i in chosen))

    found = []
    for matrix in map(np.asarray, program(once=True)(jax.vmap(applied))(np.eye(len(entries)))):
        found.append(np.empty(matrix.shape[1:], object))
        for index in np.ndindex(matrix.shape[1:]):
            found[-1][index] = combined(matrix[(slice(None), *index)])
    return found


def _converted(values: np.ndarray, old: np.dtype, new: np.dtype) -> np.ndarray:
    if old.kind == "b" and new.kind != "b":
        return _each(lambda test: sympy.Piecewise((1, test), (0, True)), [values])
    if old.kind != new.kind and new.kind != "f":
        raise NoFormula(f"it rounds a number to {new}")
    return values


def _each(function: Callable[..., Any], operands: Sequence[np.ndarray]) -> np.ndarray:
    return np.asarray(np.frompyfunc(function, len(operands), 1)(*map(_symbolic, operands)), object)


def _symbolic(values: np.ndarray) -> np.ndarray:
    if values.dtype == object:
        return values
    return np.asarray(np.frompyfunc(number, 1, 1)(values), object)
