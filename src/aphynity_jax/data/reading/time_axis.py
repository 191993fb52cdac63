"""Which axis of an array is time."""

import numpy as np

from aphynity_jax.data.reading.options import Options
from aphynity_jax.errors import AphynityError


def time_first(
    place: str,
    array: np.ndarray,
    number: int | None,
    axis: int | None,
    length: int | None,
    options: Options,
) -> np.ndarray:
    """The array with time along its first axis, or the `number`th series of a matrix.

    `axis` is time's axis if the format names it, and `length` the number of times if it is known.
    """
    if array.ndim == 0 or array.size == 0:
        raise AphynityError(f"{place} holds no series of values. Give one value for each time.")
    if axis is None and array.ndim == 2 and 1 in array.shape and number is None:
        array = array.ravel()
    if axis is None:
        axes = [i for i, size in enumerate(array.shape) if length in (None, size)]
        if array.ndim == 1:
            axes = [0]
        elif options.time_axis is not None:
            axes = [options.time_axis - 1] if options.time_axis <= array.ndim else []
        elif length is None and number is not None:
            axes = [i for i in axes if array.shape[i] == max(array.shape)]
        if len(axes) > 1:
            raise AphynityError(
                f"{place} has the shape {array.shape}, so it is ambiguous which axis is time. "
                "Say which with --time-axis, counting from 1."
            )
        axis = axes[0] if axes else None
    if axis is None or length not in (None, array.shape[axis]):
        raise AphynityError(
            f"{place} has the shape {array.shape}, but its time axis must have "
            f"{'the' if length is None else length} entries. Give one value for each time, with "
            "NaN where one is missing, and check --time-axis if you gave it."
        )
    array = np.moveaxis(array, axis, 0)
    if number is None:
        return array
    if array.ndim != 2 or not 1 <= number <= array.shape[1]:
        raise AphynityError(
            f"{place} asks for series {number} of an array of the shape {array.shape}, time "
            "first. Give a matrix, and count its series from 1."
        )
    return array[:, number - 1]
