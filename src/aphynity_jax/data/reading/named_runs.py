"""From variables that go by the names of states and inputs to runs."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from aphynity_jax.data.reading import limits
from aphynity_jax.data.reading.names import RUN_NAMES, plain, time_columns
from aphynity_jax.data.reading.options import Channels, Options
from aphynity_jax.data.reading.selection import Headers, Selection, select
from aphynity_jax.data.reading.table import Table, Variables
from aphynity_jax.data.reading.table_runs import run_label, table_runs
from aphynity_jax.data.trajectories import Trajectory
from aphynity_jax.errors import AphynityError

_PART = re.compile(r"(.+):(\d+)")


def named_runs(
    variables: Variables, physics: Channels, options: Options, name: str
) -> Iterator[Trajectory]:
    if (dimension := _run_dimension(variables, options)) is not None:
        for label, one in _split_along(variables, dimension):
            yield from named_runs(
                one, physics, replace(options, trajectory=None), f"{name}:{label}"
            )
        return
    names = [*variables.arrays, *_requested_parts(variables, options)]
    headers = Headers(variables.label, names, "variable", variables.caveat)
    tables = []
    for selection in select(headers, physics, options):
        # In this order, the time has index 0 and the run's label comes last.
        used = [selection.time, *selection.channels, selection.trajectory]
        chosen = [names[i] for i in used if i is not None]
        timed = selection.time is not None
        compact = Selection(
            0 if timed else None,
            None if selection.trajectory is None else len(chosen) - 1,
            tuple(range(timed, timed + len(selection.channels))),
        )
        tables += [(table, compact) for table in _tables(variables, chosen, timed, options)]
    for number, (table, compact) in enumerate(tables, 1):
        own = f"{name}:{number}" if len(tables) > 1 else name
        yield from table_runs(table, compact, len(physics.observed), options, own)


def _run_dimension(variables: Variables, options: Options) -> str | None:
    dimensions = [d for own in variables.dimensions.values() for d in own]
    if options.trajectory is not None:
        return str(options.trajectory) if options.trajectory in dimensions else None
    return next((d for d in dimensions if plain(d) in RUN_NAMES), None)


def _split_along(variables: Variables, dimension: str) -> Iterator[tuple[str, Variables]]:
    leading = {
        name: np.moveaxis(np.asarray(variables.arrays[name]), own.index(dimension), 0)
        for name, own in variables.dimensions.items()
        if dimension in own
    }
    others = {
        name: tuple(d for d in own if d != dimension) for name, own in variables.dimensions.items()
    }
    count = len(next(iter(leading.values())))
    limits.check_limit(variables.label, count, limits.MAX_RUNS, "runs")
    for i in range(count):
        label = run_label(leading[dimension][i]) if dimension in leading else str(i + 1)
        arrays = {**variables.arrays, **{name: runs[i, ...] for name, runs in leading.items()}}
        yield label, Variables(f"{variables.label}, run {label}", arrays, others, variables.caveat)


def _requested_parts(variables: Variables, options: Options) -> list[str]:
    """The requests such as Y:2, for the second row or column of the matrix Y."""
    requests = [options.time, options.trajectory, *options.columns.values()]
    texts = dict.fromkeys(text.strip() for r in requests for text in str(r).split(","))
    return [
        text
        for text in texts
        if text not in variables.arrays
        and (part := _PART.fullmatch(text))
        and part[1] in variables.arrays
    ]


def _base(variables: Variables, request: str) -> str:
    return request if request in variables.arrays else request.rpartition(":")[0]


def _tables(
    variables: Variables, chosen: list[str], timed: bool, options: Options
) -> Iterator[Table]:
    """A table with time along its rows for each run of the chosen variables."""
    values = [variables.arrays[_base(variables, request)] for request in chosen]
    clock = values[0]
    whole = timed and chosen[0] in variables.arrays
    if whole and isinstance(clock, np.ndarray) and clock.ndim == 2 and 1 not in clock.shape:
        # Times of the shape (trajectory, time) tell how the other arrays begin.
        values = [
            list(v) if isinstance(v, np.ndarray) and v.shape[:2] == clock.shape else v
            for v in values
        ]
    counts = {r: len(v) for r, v in zip(chosen, values, strict=True) if isinstance(v, list)}
    if len(set(counts.values())) > 1:
        raise AphynityError(
            f"{variables.label}: the variables hold different numbers of runs, {counts}. Choose "
            "ones that belong together, with --time and --column."
        )
    for run in range(max(counts.values(), default=1)):
        label = f"{variables.label}, run {run + 1}" if counts else variables.label
        columns: list[np.ndarray] = []
        dimension = _time_dimension(variables, _base(variables, chosen[0]) if timed else None)
        for request, value in zip(chosen, values, strict=True):
            array = value[run] if isinstance(value, list) else value
            base = _base(variables, request)
            own = variables.dimensions.get(base, ())[-array.ndim :]
            axis = own.index(dimension) if dimension in own else None
            length = len(columns[0]) if columns else None
            place = f"{label}: {request!r}"
            number = None if request == base else int(request.rpartition(":")[2])
            columns.append(_time_first(place, array, number, axis, length, options))
            if own and dimension and axis is None:
                raise AphynityError(f"{place} does not run along {dimension!r}. Choose another.")
        if timed and columns[0].ndim > 1:
            raise AphynityError(f"{label}: {chosen[0]!r} is not a vector. Choose another --time.")
        yield Table(label, chosen, columns)


def _time_dimension(variables: Variables, clock: str | None) -> str | None:
    if own := variables.dimensions.get(clock or ""):
        return own[-1]
    dimensions = list(dict.fromkeys(d for own in variables.dimensions.values() for d in own))
    return next((dimensions[i] for i in time_columns(dimensions)), None)


def _time_first(
    place: str,
    array: np.ndarray,
    number: int | None,
    axis: int | None,
    length: int | None,
    options: Options,
) -> np.ndarray:
    """The array with time along its first axis, or the `number`th series of a matrix."""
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
