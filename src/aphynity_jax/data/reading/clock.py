"""From a column of numbers or stamps to float64 times."""

import re
import warnings
from typing import Any

import numpy as np

from aphynity_jax.data.reading.cells import is_missing, is_stamp, shorten
from aphynity_jax.data.reading.names import plain
from aphynity_jax.data.reading.numbers import column_numbers
from aphynity_jax.data.reading.options import Options
from aphynity_jax.data.reading.table import Table
from aphynity_jax.errors import AphynityError

_STOPWATCH = re.compile(r"(?:(\d+):)?(\d+):([0-5]\d(?:[.,]\d+)?)")
_TIME_OF_DAY = re.compile(r"\d+:\d\d")
_ZONE = re.compile(r":\d\d(\.\d+)? ?(Z|[+-]\d\d:?(\d\d)?)$")
_FORMAT_HINT = "--time-format, as in --time-format '%d/%m/%Y %H:%M:%S'"


def column_times(table: Table, column: int, options: Options) -> tuple[np.ndarray, bool]:
    """The times, NaN where missing, and whether they are Unix seconds from calendar stamps."""
    cells = table.columns[column]
    if cells.dtype.kind in "mM":
        return _seconds(cells), cells.dtype.kind == "M"
    first = next((c for c in cells if not is_missing(c)), "") if cells.dtype.kind == "T" else ""
    if not first or not (options.time_format or is_stamp(first)):
        return column_numbers(table, column, options.decimal).astype(np.float64), False

    rows = np.flatnonzero([not is_missing(cell) for cell in cells])
    stamps, dated = cells[rows], True
    if _TIME_OF_DAY.match(first):
        days = _date_column(table)
        dated = days is not None or "%d" in (options.time_format or "")
        if days is not None:
            stamps = np.strings.add(np.strings.add(days[rows], " "), stamps)
    times = np.full(len(cells), np.nan)
    if dated or options.time_format:
        times[rows] = _read_calendar(table, column, rows, stamps.tolist(), options.time_format)
        if not dated:
            times %= 86400
    else:
        times[rows] = [_read_stopwatch(table, column, row) for row in rows]
    return times, dated


def check_increasing(t: np.ndarray, table: Table, column: int, rows: np.ndarray, hint: str) -> None:
    """Refuse one run's missing, repeated or backward times. `rows` are its rows of the table."""
    if np.isnan(t).any():
        raise AphynityError(
            f"{table.place(column, rows[np.isnan(t).argmax()])}: the time is missing. Fill it "
            "in, delete the row, or give the time step with --dt."
        )
    faults = np.flatnonzero(np.diff(t) <= 0)
    if not len(faults):
        return
    i = faults[0]
    before, after = (shorten(table.columns[column][row]) for row in rows[i : i + 2])
    place, previous = table.place(column, rows[i + 1]), table.row_number(rows[i])
    if t[i] == t[i + 1]:
        raise AphynityError(
            f"{place}: the time {after} repeats that of row {previous}. If the times were "
            f"rounded, give the true step with --dt. Otherwise delete one of the rows. {hint}"
        )
    raise AphynityError(
        f"{place}: time goes backward, from {before} in row {previous} to {after}. Sort the rows "
        f"by time. {hint}"
    )


def _seconds(stamps: np.ndarray) -> np.ndarray:
    if np.datetime_data(stamps.dtype)[0] in ("Y", "M"):
        stamps = stamps.astype(f"{stamps.dtype.kind}8[s]")
    spans = stamps - np.datetime64(0, "s") if stamps.dtype.kind == "M" else stamps
    return spans / np.timedelta64(1, "s")


def _date_column(table: Table) -> np.ndarray | None:
    """The days that go with a column of times of day."""
    for header, cells in zip(table.headers, table.columns, strict=True):
        if plain(header) in ("date", "datum", "day") and is_stamp(str(cells[0])):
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


def _read_calendar(
    table: Table, column: int, rows: np.ndarray, stamps: list[str], time_format: str | None
) -> np.ndarray:
    if not time_format and re.search(r":\d\d,\d", stamps[0]):
        stamps = [stamp.replace(",", ".") for stamp in stamps]
    formats = [time_format] if time_format else _likely_formats(stamps[0])
    readings = {spelling: _parse(stamps, spelling) for spelling in formats}
    whole = [spelling for spelling, times in readings.items() if not np.isnan(times).any()]
    if not whole:
        furthest = max((int(np.isnan(times).argmax()) for times in readings.values()), default=0)
        raise AphynityError(
            f"{table.place(column, rows[furthest])}: {shorten(stamps[furthest])} cannot be read "
            f"as a date. Correct it, or spell out the format with {_FORMAT_HINT}."
        )
    times = readings[whole[0]]
    if (differs := times != readings[whole[-1]]).any():
        i = int(differs.argmax())
        raise AphynityError(
            f"{table.place(column, rows[i])}: {shorten(stamps[i])} is ambiguous: the day or the "
            f"month may come first. Give --time-format {whole[0]!r} or {whole[-1]!r}."
        )
    if whole == ["ISO8601"]:
        zoned = [_ZONE.search(stamp, 10) is not None for stamp in stamps]
        if len(set(zoned)) > 1:
            i = zoned.index(not zoned[0])
            raise AphynityError(
                f"{table.place(column, rows[i])}: of {shorten(stamps[0])} and "
                f"{shorten(stamps[i])}, only one has a time zone. Give one to all or to none."
            )
    return times


def _likely_formats(stamp: str) -> list[str]:
    from pandas.tseries.api import guess_datetime_format

    if re.match(r"\d{4}-\d\d-\d\d|\d{8}T", stamp) and stamp[-1] not in "mMCT":
        return ["ISO8601"]
    # No convention puts the year first and the month last.
    orders = [False] if re.match(r"\d{4}", stamp) else [True, False]
    with warnings.catch_warnings(action="ignore"):
        guesses = [guess_datetime_format(stamp, dayfirst=order) for order in orders]
    return [guess for guess in dict.fromkeys(guesses) if guess]


def _parse(stamps: list[str], spelling: str) -> np.ndarray:
    import pandas as pd

    try:
        parsed: Any = pd.to_datetime(stamps, format=spelling, utc=True, errors="coerce")
    except (ValueError, re.error) as error:
        raise AphynityError(f"Cannot use {spelling!r} ({error}). Give {_FORMAT_HINT}.") from None
    times = _seconds(parsed.tz_localize(None).to_numpy())
    # pandas reads these two words as the moment of the call.
    times[[stamp in ("now", "today") for stamp in stamps]] = np.nan
    return times
