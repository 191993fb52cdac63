"""From the chosen columns of a table to the record of each run. Every source passes here."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from aphynity_jax.errors import AphynityError
from aphynity_jax.readers import limits
from aphynity_jax.readers.cells import is_missing, shorten
from aphynity_jax.readers.censoring import without_signs
from aphynity_jax.readers.clock import Clock
from aphynity_jax.readers.names import RUN_NAMES, plain
from aphynity_jax.readers.numbers import distinct, labels, measurements
from aphynity_jax.readers.options import Options, sd_key, side_key
from aphynity_jax.readers.repeats import check_repeats
from aphynity_jax.readers.selection import Selection
from aphynity_jax.readers.table import Table, warn

_LABEL_NAMES = RUN_NAMES | {"subject", "batch", "segment", "sensor", "channel", "variable", "id"}


class Origin(NamedTuple):
    """Where a quantity was read, and in what unit. `implied` is the second of stamps."""

    place: str
    unit: str
    implied: bool = False


@dataclass(frozen=True, eq=False)
class Record:
    """What one table holds of one run.

    Attributes:
        values: From each name, or its `sd_key`, to its values, with time first.
        origins: Of each of those, and of "time".
        rows: Where they are in the table.
        lines: Each row's number, if it is one of a file.
        epsilon: The relative rounding of the times as they were stored.
    """

    label: str
    t: np.ndarray
    values: Mapping[str, np.ndarray]
    origins: Mapping[str, Origin]
    dated: bool
    rows: np.ndarray
    lines: np.ndarray | None
    epsilon: float


def records(table: Table, selection: Selection, options: Options) -> Iterator[Record]:
    columns = dict(selection.columns)
    for name in selection.measured:
        table, columns[name], sides = without_signs(table, columns[name], options.marks)
        if sides is not None:
            table, columns[side_key(name)] = table.plus(columns[name], sides)
    parsed = {i: measurements(table, i, options) for i in dict.fromkeys(columns.values())}
    values = {name: parsed[i] for name, i in columns.items()}
    origins = {name: Origin(table.place(i), table.unit(i)) for name, i in columns.items()}
    for name in (name for name in values if name.startswith(sd_key(""))):
        fault = "a standard deviation must be one number, and not negative. Correct it."
        table.refuse(columns[name], (values[name] < 0) | (values[name].ndim > 1), fault)
    clock = None
    single = False
    if (time := selection.time) is not None:
        clock = Clock.read(table, time, options)
        implied = clock.kind != "numbers"
        origins["time"] = Origin(table.place(time), "s" if implied else table.unit(time), implied)
        single = table.columns[time].dtype == np.float32
    elif table.blank_row is not None and selection.trajectory is None:
        raise AphynityError(
            f"{table.label}, row {table.blank_row} is empty, and with --dt it is ambiguous "
            "whether it stands for a time step. Write NaN in it if it does, or delete it."
        )

    hint = _runs_hint(table, selection)
    repeats = False
    for label, rows in _groups(table, selection, _rows(table, selection, values, clock)).items():
        # A slice keeps a large array from being copied.
        index = slice(rows[0], rows[-1] + 1) if rows[-1] - rows[0] + 1 == len(rows) else rows
        own = {name: column[index] for name, column in values.items()}
        if clock is None:
            t = np.arange(len(rows)) * float(options.dt or 1)
        else:
            t = clock.of_run(rows, hint)
            measured = [own[name] for name in selection.measured]
            check_repeats(t, measured, table, clock.column, rows, hint)
            repeats |= bool(measured and (t[1:] == t[:-1]).any())
        yield Record(
            ":".join(filter(None, (selection.label, label))),
            t,
            own,
            origins,
            clock is not None and clock.dated,
            rows,
            table.number(rows) if "first_data_row" in table.details else None,
            float(np.finfo("f4" if single else "f8").eps),
        )
    # Rows of one time would otherwise pass for replicates.
    likely = _likely_labels(table, selection, _LABEL_NAMES if repeats else RUN_NAMES)
    if likely is not None and 1 < len(set(labels(table.columns[likely]))) < len(table):
        warn(
            f"{table.place(likely)} seems to label several runs, but all rows are read as one. "
            f"To keep them apart, give --trajectory {table.headers[likely]}."
        )


def _rows(
    table: Table, selection: Selection, values: Mapping[str, np.ndarray], clock: Clock | None
) -> np.ndarray:
    """All but those that belong to other columns: a longer run beside this one, or a note."""

    def filled(names: Collection[str]) -> np.ndarray:
        found = np.zeros(len(table), bool) if clock is None else ~np.isnan(clock.times)
        for name in () if found.all() else names:
            found |= ~np.isnan(values[name]).reshape(len(table), -1).all(axis=1)
        return found

    rows = np.arange(len(table)) if clock is None else np.flatnonzero(filled(values))
    if selection.padded:
        rows = rows[rows <= np.flatnonzero(filled(selection.measured)).max(initial=0)]
    if not len(rows):
        raise AphynityError(f"{table.label}: the chosen columns are empty. Choose others.")
    return rows


def _groups(table: Table, selection: Selection, rows: np.ndarray) -> dict[str, np.ndarray]:
    """The rows of each run, in the order in which the runs first appear."""
    if (column := selection.trajectory) is None:
        return {"": rows}
    which, names = distinct(labels(table.columns[column][rows]))
    limits.check_limit(table.label, len(names), limits.MAX_RUNS, "runs")
    members = np.split(rows[np.argsort(which, kind="stable")], np.cumsum(np.bincount(which)))
    groups = dict(zip(names, members, strict=False))
    for name, own in groups.items():
        if name.casefold() in ("nan", "nat") or (is_missing(name) and not name.isalpha()):
            raise AphynityError(
                f"{table.place(column, own[0])}: the run is not named. Name it in every row."
            )
    lone = [name for name, own in groups.items() if len(own) == 1]
    if 0 < len(lone) < len(groups):
        warn(
            f"{table.place(column, groups[lone[0]][0])}: the run {shorten(lone[0])} has only this "
            "row. Correct the label if it is mistyped, or delete the row if it is a subtotal."
        )
    return groups


def _likely_labels(table: Table, selection: Selection, names: Collection[str]) -> int | None:
    """A column that is named as if it told runs apart, when none was chosen to."""
    used = (selection.time, *selection.columns.values())
    free = [i for i, header in enumerate(table.headers) if i not in used and plain(header) in names]
    return free[0] if free and selection.trajectory is None else None


def _runs_hint(table: Table, selection: Selection) -> str:
    if selection.trajectory is not None:
        return "Each run needs a label of its own."
    likely = _likely_labels(table, selection, _LABEL_NAMES)
    header = "HEADER" if likely is None else table.headers[likely]
    return f"If there are several runs, name the column that labels them: --trajectory {header}."
