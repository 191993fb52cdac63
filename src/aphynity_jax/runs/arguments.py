"""Check the arrays that a user gives `Result.forecast`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from aphynity_jax.data.trajectories import Trajectories, Trajectory
from aphynity_jax.errors import AphynityError
from aphynity_jax.models.physics import Physics


def unmeasured_run(physics: Physics, grid: tuple[int, ...], ts: Any, inputs: Any) -> Trajectories:
    """One run with these times and inputs, and no observations."""
    t = checked(ts, "ts", (max(np.size(ts), 1),))
    if np.any(np.diff(t) <= 0):
        raise AphynityError("The times ts must increase strictly. Sort them, and drop repeats.")
    nothing = np.broadcast_to(np.nan, (len(t), *grid, len(physics.observed)))
    run = Trajectory(t, nothing, _inputs(inputs, physics.inputs, len(t), grid), "forecast")
    return Trajectories((run,), physics.observed, physics.inputs)


def checked(values: Any, name: str, shape: tuple[int, ...]) -> np.ndarray:
    try:
        array = np.asarray(values)
        if array.dtype.kind not in "biufO":
            raise TypeError
        array = array.astype(float)
    except (TypeError, ValueError):
        raise AphynityError(f"{name} must be an array of real numbers, of shape {shape}.") from None
    if array.shape != shape:
        raise AphynityError(f"{name} has shape {array.shape}, but {shape} was expected.")
    if not np.isfinite(array).all():
        raise AphynityError(f"{name} holds a value that is not finite. Give a number for each.")
    return array


def _inputs(inputs: Any, names: tuple[str, ...], rows: int, grid: tuple[int, ...]) -> np.ndarray:
    def column(values: Any, name: str) -> np.ndarray:
        return checked(values, f"Input {name!r}", (rows, *(grid if np.ndim(values) > 1 else ())))

    if inputs is None and not names:
        return np.zeros((rows, 0))
    if inputs is None or (isinstance(inputs, Mapping) and set(inputs) != set(names)):
        raise AphynityError(f"The model's inputs are {names}. Give each, at every time in ts.")
    if isinstance(inputs, Mapping):
        return np.stack([column(inputs[name], name) for name in names], axis=-1)
    if len(names) == 1 and np.ndim(inputs) == 1:
        return column(inputs, names[0])[:, None]
    return checked(inputs, "inputs", (rows, *(grid if np.ndim(inputs) > 2 else ()), len(names)))
