"""From what the user has to `Trajectories`."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain, count, pairwise
from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import as_strided

from aphynity_jax.data.trajectories import Trajectories, Trajectory
from aphynity_jax.errors import AphynityError
from aphynity_jax.readers.arrays import array_parts, groups, vectors
from aphynity_jax.readers.censoring import with_limits
from aphynity_jax.readers.dosing import dosing_records, event_records, items_of
from aphynity_jax.readers.formats import open_source
from aphynity_jax.readers.formats.memory import Source, with_its_name
from aphynity_jax.readers.joining import by_run
from aphynity_jax.readers.names import is_unit
from aphynity_jax.readers.numbers import in_blocks
from aphynity_jax.readers.options import Channels, Missing, Options, Wanted, sd_key, side_key
from aphynity_jax.readers.runs import Record, records
from aphynity_jax.readers.selection import Headers, select
from aphynity_jax.readers.stacked import is_stacked, unstacked
from aphynity_jax.readers.table import Table, Variables, warn
from aphynity_jax.readers.tidy import names_column, tidy_parts
from aphynity_jax.readers.units import in_common_units


def read_data(
    source: Source | Sequence[Source | Sequence[Source]],
    physics: Channels,
    *,
    time: str | int | None = None,
    dt: float | None = None,
    trajectory: str | int | None = None,
    columns: Mapping[str, str | int] | None = None,
    sheet: str | int | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    time_format: str | None = None,
    time_axis: int | None = None,
    time_zone: str | None = None,
    missing: Missing = (),
    values: str | int | None = None,
    group: str | None = None,
    join: bool = False,
    units: Mapping[str, str] | None = None,
) -> Trajectories:
    """Read the runs that `physics` is to be fitted to, or to forecast.

    Columns are matched to the model's observed states and inputs by name. Wherever a header is
    asked for, a column's number will do, counted from 1, and so will several headers with commas
    between them, for runs that stand side by side. A column of impulses is read as an input is,
    and under `u` it comes after the inputs.

    Args:
        source: A path, a DataFrame, a named Series, an xarray Dataset or named DataArray, a mapping
            from names to columns, a mapping with `t`, `x` (trajectory, time, grid..., observed)
            and optionally `u` and `t_u`, or a list of any of these. Float arrays under `x` and
            `u` are not copied. A list inside the list holds the parts of one run, as with `join`.
        physics: The model, for its names.
        time: The header of the time column, if it has none of the usual names.
        dt: The time step, in place of a time column.
        trajectory: The header of the column that labels the runs.
        columns: The header for each state, input or column of standard deviations whose own
            name is not the header. In a dosing table, a value such as "CMT=2" picks rows.
        sheet: The name or number of a workbook's sheet.
        separator: What stands between the cells of a text file.
        decimal: "." or ",", where a number such as 1,234 can be read both ways.
        encoding: The encoding of a text file.
        time_format: How stamps are written, in the codes of `strptime`.
        time_axis: Which axis of a gridded variable is time, counted from 1.
        time_zone: The zone of stamps that are in local time, such as "Europe/Berlin".
        missing: A number or a word that stands for no value, or a list of them.
        values: The header of the column of values in a tidy table or a dosing table.
        group: The group of an HDF5 or NetCDF file, or a struct; several with commas between them.
        join: Whether the sources are parts of one run, each with some of its quantities and with
            a clock of its own.
        units: The model's unit of "time" and of any name, to which those in the sources are
            converted. Default: the unit of the first source that gives one.

    Raises:
        AphynityError: If the source is faulty, ambiguous or past a limit.

    Example:
        >>> columns = {"t": [0.0, 0.1], "x": [1.0, 0.99], "v": [0.0, -0.2], "F": [0.0, 0.0]}
        >>> ap.read_data(columns, physics, columns={"force": "F"})[0].x
        array([[ 1.  ,  0.  ],
               [ 0.99, -0.2 ]])
    """
    options = Options(
        time=time,
        dt=dt,
        trajectory=trajectory,
        columns=columns or {},
        sheet=sheet,
        separator=separator,
        decimal=decimal,
        encoding=encoding,
        time_format=time_format,
        time_axis=time_axis,
        time_zone=time_zone,
        missing=missing,
        values=values,
        group=group,
        units=units or {},
    ).check()
    wanted = Wanted.by(physics)
    options.check_names(wanted)
    bundles = [_listed(one) for one in _listed(source)]
    bundles = [list(chain(*bundles))] if join else bundles
    found: list[list[Record]] = []
    for bundle in bundles:
        own = replace(wanted, partial=len(bundle) > 1)
        for one in bundle:
            label = f"Source {len(found) + 1}" if own.partial or len(bundles) > 1 else "The data"
            opened = open_source(with_its_name(one, wanted, options), label, options)
            found.append(list(_records(opened, own, options)))
    alike, stated = in_common_units(found, wanted, options)

    named: dict[str, Record] = {}
    for number, bundle in enumerate(filter(None, bundles), 1):
        stem = Path(bundle[0]).stem if isinstance(bundle[0], str | os.PathLike) else f"run{number}"
        parts = [run for _ in bundle for run in by_run(next(alike), wanted, apart=False)]
        for record in by_run(parts, wanted, apart=True):
            first = f"{stem}:{record.label}" if record.label else stem
            # Files in different folders may share a name, and per-run parameters go by it.
            copies = (f"{first}-{copy}" for copy in count(2))
            name = next(name for name in chain([first], copies) if name not in named)
            named[name] = record
    limited = with_limits((record.values for record in named.values()), wanted)
    runs = tuple(
        _trajectory(replace(record, values=values), name, wanted)
        for (name, record), values in zip(named.items(), limited, strict=True)
    )
    observed = tuple(wanted.observed)
    data = Trajectories(runs, observed, tuple(wanted.inputs), wanted.doses, stated)
    _check_measurements(data)
    return data


def _listed(source: Source) -> list[Source]:
    return list(source) if isinstance(source, list | tuple) else [source]


def _records(source: Table | Variables, wanted: Wanted, options: Options) -> Iterator[Record]:
    if isinstance(source, Table):
        yield from _of_table(source, wanted, options)
        return
    for group, variables in groups(source, wanted, options):
        own = options
        if stacked := is_stacked(variables, wanted, options):
            variables, own = unstacked(variables, wanted, options)
        if not stacked and items_of(table := vectors(variables), wanted, own):
            found = _of_table(table, wanted, own)
        else:
            found = (
                run for part in array_parts(variables, wanted, own) for run in records(*part, own)
            )
        for run in found:
            yield replace(run, label=f"{group}:{run.label}".removesuffix(":")) if group else run


def _of_table(table: Table, wanted: Wanted, options: Options) -> Iterator[Record]:
    items = items_of(table, wanted, options)
    names = names_column(table, wanted, options)
    if names is not None and not (items and (wanted.doses or "amt" in items)):
        for part in tidy_parts(table, names, wanted, options):
            yield from (
                event_records(*part, items, wanted, options) if items else records(*part, options)
            )
    elif items:
        # A column that names the outputs does what DVID does.
        items = items if names is None else {"dvid": names, **items}
        yield from dosing_records(table, items, wanted, options)
    else:
        selections = select(Headers.of(table), wanted, options)
        if len(selections) > 1:
            # For runs side by side, brackets may hold a label, as in "angle (run 2)".
            given = map(table.unit, range(len(table.headers)))
            table = replace(table, units={i: u if is_unit(u) else "-" for i, u in enumerate(given)})
        for selection in selections:
            yield from records(table, selection, options)


def _trajectory(record: Record, name: str, wanted: Wanted) -> Trajectory:
    values = record.values
    for one in wanted.driving:
        if one not in values or (one in wanted.inputs and _is_empty(values[one])):
            raise AphynityError(
                f"The input {one!r} has no value in run {name!r}. Fill in its column, or choose "
                f"another with --column {one}=HEADER."
            )
    present = [one for one in wanted.names if one in values]
    for one in present:
        grid = values[one].shape[1:]
        if grid != values[present[0]].shape[1:] and (grid or one in wanted.observed):
            raise AphynityError(
                f"{record.origins[one].place} has the shape {values[one].shape} with time first, "
                f"but {present[0]!r} has {values[present[0]].shape}. Put them on one grid, or take "
                "one row or column of a matrix with NAME:NUMBER."
            )
    length = len(record.t)
    unknown = np.full(length, np.nan)
    driving = _stacked([values[one] for one in wanted.driving], length)
    amounts = driving[..., [wanted.driving.index(one) for one in wanted.doses]]
    # A forecast needs no standard deviations, so it is for the fit to miss them.
    has_sd = wanted.sd and all(sd_key(one) in values for one in wanted.sd)
    sd = [values.get(sd_key(one), unknown) for one in wanted.observed]
    sides = np.nan_to_num([values.get(side_key(one), unknown) for one in wanted.observed]).T
    return Trajectory(
        record.t,
        _stacked([values.get(one, unknown) for one in wanted.observed], length),
        driving[..., : len(wanted.inputs)] if wanted.inputs else np.empty((length, 0)),
        name,
        record.dated,
        sd=np.stack(sd, axis=-1, dtype=np.float64) if has_sd else None,
        lines=record.lines,
        amounts=np.nan_to_num(amounts) if wanted.doses else None,
        side=sides if sides.any() else None,
    )


def _stacked(channels: Sequence[np.ndarray], length: int) -> np.ndarray:
    """Along a new last axis, with no copy if they are the evenly spaced views of one array."""
    if len(channels) < 2:
        return channels[0][..., None] if channels else np.empty((length, 0))
    first = channels[0]
    layouts = {(id(one.base), one.dtype, one.shape, one.strides) for one in channels}
    steps = {b.ctypes.data - a.ctypes.data for a, b in pairwise(channels)}
    if len(layouts) == len(steps) == 1 and first.base is not None and min(steps) > 0:
        return as_strided(first, (*first.shape, len(channels)), (*first.strides, min(steps)))
    # Transposed, an input that is the same everywhere broadcasts against one on the grid.
    return np.stack([one.T for one in np.broadcast_arrays(*(one.T for one in channels))], axis=-1)


def _check_measurements(data: Trajectories) -> None:
    empty = [n for i, n in enumerate(data.observed) if all(_is_empty(r.x[..., i]) for r in data)]
    message = f"There is no value of {', '.join(empty)} in {', '.join(data.names[:5])}."
    if 0 < len(empty) < len(data.observed):
        warn(f"{message} Check the column, or leave the state out of the model's `observed`.")
    # A schedule of doses is there to be forecast.
    elif empty and not any(run.has_impulse.any() for run in data):
        raise AphynityError(f"{message} Fill in the columns, or choose others with --column.")


def _is_empty(values: np.ndarray) -> bool:
    return all(np.isnan(block).all() for _, block in in_blocks(values))
