"""Check the arrays that a user gives a `Result`. Of a traced one, only the shape is known."""

import warnings
from collections.abc import Mapping
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from aphynity_jax.errors import AphynityError, AphynityWarning, unknown_name
from aphynity_jax.inference.fitted import Fitted
from aphynity_jax.kernels.programs import is_traced
from aphynity_jax.model.param import Param
from aphynity_jax.model.param_space import numeric_params
from aphynity_jax.model.physics import Physics

Values: TypeAlias = np.ndarray | jax.Array
Columns: TypeAlias = ArrayLike | Mapping[str, ArrayLike] | None


def traced_dtype(fitted: Fitted) -> np.dtype:
    """Inside a JAX transformation, the caller's precision holds."""
    dtype = np.dtype(jax.dtypes.canonicalize_dtype(float))
    if dtype.itemsize < fitted.model.dtype.itemsize:
        warnings.warn(
            "This model was fitted in float64, but the JAX transformation around it runs in "
            "float32, which may not be enough. Work inside `with jax.enable_x64():`.",
            AphynityWarning,
            stacklevel=4,
        )
    return dtype


def checked(values: object, name: str, shape: tuple[int, ...], blanks: bool = False) -> Values:
    """Real numbers of this shape, in float64 unless they are traced. `blanks` allows NaN."""
    array = _as_array(values, name)
    if array.shape != shape:
        batched = array.ndim == len(shape) + 1 and array.shape[1:] == shape and len(array) > 1
        advice = " For several at once, use jax.vmap." * batched
        raise AphynityError(f"{name} has shape {array.shape}, but {shape} was expected.{advice}")
    if not is_traced(array) and not (np.isfinite(array) | (blanks & np.isnan(array))).all():
        raise AphynityError(f"{name} holds a value that is not finite. Give a number for each.")
    return array


def checked_times(ts: object) -> Values:
    t = _as_array(ts, "ts")
    t = checked(t, "ts", (max(t.shape[-1], 1) if t.ndim else 1,))
    if not is_traced(t) and np.any(np.diff(t) <= 0):
        raise AphynityError("The times ts must increase strictly. Sort them, and drop repeats.")
    return t


def checked_columns(
    physics: Physics, inputs: Columns, impulses: Columns, rows: int, grid: tuple[int, ...]
) -> Values:
    """(time, [grid...,] column): the inputs, then the impulses."""
    names, required = physics.columns, physics.inputs
    if impulses is not None and not isinstance(impulses, Mapping):
        raise AphynityError("impulses must be a dict from the names of their columns to amounts.")
    for name in impulses or ():
        if name not in physics.impulse_columns:
            raise unknown_name("column of impulses", name, physics.impulse_columns)
    given = {} if inputs is None else inputs
    if named := [name for name in names if name in getattr(given, "columns", ())]:
        # A DataFrame, whose columns may be in any order.
        given = {name: given[name] for name in named}  # type: ignore[index]
    if not isinstance(given, Mapping):
        array = _as_array(given, "inputs")
        # The columns of impulses may be left out.
        listed = required if (array.shape[-1] if array.ndim > 1 else 1) == len(required) else names
        if len(listed) != 1 or array.ndim != 1:
            array = checked(array, "inputs", (rows, *grid * (array.ndim > 2), len(listed)), True)
        given = {name: array[..., i] if array.ndim > 1 else array for i, name in enumerate(listed)}
    given = {**given, **(impulses or {})}
    if not set(required) <= set(given) <= set(names):
        raise AphynityError(f"The model's inputs are {names}. Give each, at every time in ts.")
    columns = []
    for name in names:
        array = _as_array(given.get(name, np.zeros(rows)), f"Input {name!r}")
        shape = (rows, *grid * (array.ndim > 1))
        columns.append(checked(array, f"Input {name!r}", shape, blanks=name not in required))
    return _stacked(columns) if columns else np.zeros((rows, 0))


def checked_inputs(physics: Physics, u: Columns, grid: tuple[int, ...]) -> Values:
    """([grid...,] input) at one time, from an array, a dict by name, or one number."""
    names = physics.inputs
    if (u is None and names) or (isinstance(u, Mapping) and set(u) != set(names)):
        raise AphynityError(f"The model's inputs are {names}. Give a value for each, as u.")
    if isinstance(u, Mapping):
        columns = [_as_array(u[name], f"Input {name!r}") for name in names]
        return checked_inputs(physics, _stacked(columns) if names else None, grid)
    array = _as_array(() if u is None else u, "u")
    array = array if array.ndim else array[None]
    return checked(array, "u", (*grid * (array.ndim > 1), len(names)))


def checked_params(physics: Physics, params: Mapping[str, ArrayLike] | None) -> dict[str, Values]:
    """Values in place of fitted ones. Those that are traced cannot be held to their bounds."""
    if params is not None and not isinstance(params, Mapping):
        raise AphynityError('params must be a dict from names to values, such as {"k": 2.0}.')
    numeric, found = numeric_params(physics), {}
    for name, value in (params or {}).items():
        if name not in numeric:
            raise unknown_name("parameter", name, numeric)
        if isinstance(value, Mapping):
            raise AphynityError(
                f"{name!r} has a value for each run, but a forecast is of one. Choose it: "
                f"result.params[{name!r}][run]."
            )
        param = numeric[name]
        if not is_traced(value):
            if name in physics.delays.values() and np.any(np.asarray(value) < 0):
                raise AphynityError(f"{name} is a delay, so it must be zero or more, not {value}.")
            # Refuses a value beyond the bounds.
            Param(value, param.lower, param.upper)
        found[name] = checked(value, repr(name), np.shape(param.guess))
    return found


def _stacked(columns: list[Values]) -> Values:
    xp = jnp if is_traced(columns) else np
    # Transposed, a column that is the same everywhere broadcasts against one on the grid.
    return xp.stack([one.T for one in xp.broadcast_arrays(*(c.T for c in columns))], axis=-1)


def _as_array(values: object, name: str) -> Values:
    try:
        array = jnp.asarray(values) if is_traced(values) else np.asarray(values)
        if array.dtype.kind not in "biufO":
            raise TypeError
        return array.astype(float)
    except (TypeError, ValueError):
        raise AphynityError(f"{name} must be an array of real numbers.") from None
