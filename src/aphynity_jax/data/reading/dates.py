"""From calendar stamps to Unix seconds. A stamp with no zone is taken for UTC."""

import re
import warnings
from typing import Any

import numpy as np

from aphynity_jax.data.reading.cells import shorten
from aphynity_jax.data.reading.table import Table
from aphynity_jax.errors import AphynityError

_FORMAT_HINT = "--time-format, as in --time-format '%d/%m/%Y %H:%M:%S'"


def seconds(stamps: np.ndarray) -> np.ndarray:
    if np.datetime_data(stamps.dtype)[0] in ("Y", "M"):
        stamps = stamps.astype(f"{stamps.dtype.kind}8[s]")
    second = np.timedelta64(1, "s")
    if stamps.dtype.kind == "m":
        return stamps / second
    # A count of nanoseconds since 1970 does not fit a float64, so it would be rounded twice.
    whole = stamps.astype("M8[s]")
    return (whole - np.datetime64(0, "s")) / second + (stamps - whole) / second


def read_dates(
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
        zoned = [s[-1] == "Z" or s.find("+", 10) + s.find("-", 10) > 0 for s in stamps]
        if len(set(zoned)) > 1:
            i = zoned.index(not zoned[0])
            raise AphynityError(
                f"{table.place(column, rows[i])}: of {shorten(stamps[0])} and "
                f"{shorten(stamps[i])}, only one has a time zone. Give one to all or to none."
            )
    return times


def _likely_formats(stamp: str, may_be_iso: bool = True) -> list[str]:
    from pandas.tseries.api import guess_datetime_format

    # pandas does not guess a 12-hour clock reliably.
    if half := re.search(r"(?i) ?[ap]m$", stamp):
        ending = half[0][:-2] + "%p"
        whole_day = _likely_formats(stamp[: half.start()], may_be_iso=False)
        return [spelling.replace("%H", "%I") + ending for spelling in whole_day]
    if may_be_iso and re.match(r"\d{4}-\d\d(-\d\d|$)|\d{8}(T|$)", stamp) and stamp[-1] not in "CT":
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
    times = seconds(parsed.tz_localize(None).to_numpy())
    # pandas reads these two words as the moment of the call.
    times[[stamp in ("now", "today") for stamp in stamps]] = np.nan
    return times
