"""From a column of numbers or stamps to float64 times."""

import re

import numpy as np

from aphynity_jax.data.reading.cells import MISSING, TEXT, as_text, is_missing, is_stamp, shorten
from aphynity_jax.data.reading.dates import read_dates, seconds
from aphynity_jax.data.reading.names import plain, split_unit
from aphynity_jax.data.reading.numbers import column_numbers
from aphynity_jax.data.reading.options import Options
from aphynity_jax.data.reading.repeats import check_repeats
from aphynity_jax.data.reading.table import Table
from aphynity_jax.data.reading.warn import warn
from aphynity_jax.errors import AphynityError

_STOPWATCH = re.compile(r"(?:(\d+):)?(\d+):([0-5]\d(?:[.,]\d+)?)")
_TIME_OF_DAY = re.compile(r"\d+:\d\d")
_PACKED_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(\d{6})?")
# The years 2000 to 2050, as spreadsheets count days.
_SERIAL_DAYS = (36526, 55153)
# How much of a time step may be lost to rounding without a word.
_COARSEST_ROUNDING = 0.01
_TOO_FINE = "Times are held to 16 digits: count them from the start of the record, or give --dt."


def column_times(table: Table, column: int, options: Options) -> tuple[np.ndarray, bool]:
    """The times, NaN where missing, and whether they are Unix seconds from calendar stamps."""
    cells = table.columns[column]
    if cells.dtype.kind in "mM":
        return seconds(cells), cells.dtype.kind == "M"
    if options.time_format and cells.dtype.kind != "T":
        cells = np.array([as_text(cell) for cell in cells], TEXT)
    first = next((c for c in cells if not is_missing(c)), "") if cells.dtype.kind == "T" else ""
    if not first or not (options.time_format or is_stamp(first)):
        times = column_numbers(table, column, options.decimal).astype(np.float64)
        _warn_of_dates(table, column, times)
        return times, False

    rows = np.flatnonzero([cell.casefold() not in MISSING for cell in cells.tolist()])
    stamps, dated = cells[rows], True
    if _TIME_OF_DAY.match(first):
        days = _date_column(table, column)
        dated = days is not None or "%d" in (options.time_format or "")
        if days is not None:
            stamps = np.strings.add(np.strings.add(days[rows], " "), stamps)
    times = np.full(len(cells), np.nan)
    if dated or options.time_format:
        times[rows] = read_dates(table, column, rows, stamps.tolist(), options.time_format)
        if not dated:
            times %= 86400
    else:
        times[rows] = [_read_stopwatch(table, column, row) for row in rows.tolist()]
    return times, dated


def check_clock(
    t: np.ndarray, values: np.ndarray, table: Table, column: int, rows: np.ndarray, hint: str
) -> None:
    """Refuse one run's missing, backward or rounded times. `rows` are its rows of the table."""
    if np.isnan(t).any():
        raise AphynityError(
            f"{table.place(column, rows[np.isnan(t).argmax()])}: the time is missing. Fill it "
            "in, delete the row, or give the time step with --dt."
        )
    cells = table.columns[column]
    tied = np.flatnonzero((t[1:] == t[:-1]) & (np.abs(t[1:]) > 1e9))
    merged = tied[cells[rows[tied]] != cells[rows[tied + 1]]]
    for i in np.union1d(merged[:1], np.flatnonzero(t[1:] < t[:-1])[:1]):
        before, after = (shorten(cells[row]) for row in rows[i : i + 2])
        place, previous = table.place(column, rows[i + 1]), table.row_number(rows[i])
        if t[i] == t[i + 1]:
            raise AphynityError(f"{place}: {after} is too close to {before}. {_TOO_FINE}")
        raise AphynityError(
            f"{place}: time goes backward, from {before} in row {previous} to {after}. Sort the "
            f"rows by time. {hint}"
        )
    # Halved, so that no difference overflows.
    steps = np.diff(t / 2)
    step = 2 * float(steps[steps > 0].min(initial=np.inf))
    if np.spacing(min(abs(t[0]), abs(t[-1]))) > _COARSEST_ROUNDING * step:
        warn(f"{table.place(column)}: the steps are rounded. {_TOO_FINE}")
    check_repeats(t, values, table, column, rows, hint)


def _warn_of_dates(table: Table, column: int, times: np.ndarray) -> None:
    """Numbers are read as they stand, but some are dates in disguise."""
    known = times[~np.isnan(times)]
    if not len(known) or table.units.get(column) or split_unit(table.headers[column])[1]:
        return
    sample = known[:: len(known) // 100 + 1]
    if all(_PACKED_DATE.fullmatch(as_text(time)) for time in sample):
        spelling = "%Y%m%d%H%M%S" if known[0] > 1e8 else "%Y%m%d"
        warn(
            f"{table.place(column)} is read as numbers, but {as_text(known[0])} looks like a date. "
            f"If it is one, give --time-format {spelling}."
        )
    elif _SERIAL_DAYS[0] <= known.min() and known.max() <= _SERIAL_DAYS[1]:
        warn(
            f"{table.place(column)}: {as_text(known[0])} may be a spreadsheet's serial date. If "
            "it is, time is in days: format the cells as dates to have it in seconds."
        )


def _date_column(table: Table, column: int) -> np.ndarray | None:
    """The days that go with a column of times of day: named so, or right before it."""
    named = [i for i, h in enumerate(table.headers) if plain(h) in ("date", "datum", "day")]
    for i in [*named, *range(column)[-1:]]:
        cells = table.columns[i]
        if cells.dtype.kind == "M":
            return cells.astype("datetime64[D]").astype(TEXT)
        if is_stamp(first := str(cells[0])) and ":" not in first:
            return cells
    return None


def _read_stopwatch(table: Table, column: int, row: int) -> float:
    cell = table.columns[column][row]
    match = _STOPWATCH.fullmatch(cell)
    # With neither a third part nor a fraction, 10:30 may count hours or minutes.
    if not match or (match[1] is None and len(match[3]) == 2):
        raise AphynityError(
            f"{table.place(column, row)}: {shorten(cell)} is not hours:minutes:seconds. Correct "
            "it, or say what it is, as in --time-format %H:%M or --time-format %M:%S."
        )
    return 3600 * int(match[1] or 0) + 60 * int(match[2]) + float(match[3].replace(",", "."))
