"""Parameters as a table, with a row for each number: of an array, of a run, of a population."""

from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from aphynity_jax.formatting import Row, interval_digits, interval_text, number_text
from aphynity_jax.inference.outcome import Outcome
from aphynity_jax.model.param_space import numeric_params
from aphynity_jax.model.physics import Physics

if TYPE_CHECKING:
    from pandas import DataFrame


class Entry(NamedTuple):
    """One number, with its 95 % interval. If it has none, its ends are NaN and `note` says why."""

    parameter: str
    value: float
    low: float = np.nan
    high: float = np.nan
    standard_error: float = np.nan
    note: str = ""

    @property
    def value_text(self) -> str:
        return number_text(self.value, interval_digits(self.low, self.high))

    @property
    def interval_text(self) -> str:
        known = np.isfinite([self.low, self.high]).all()
        return interval_text(self.low, self.high) if known else self.note or "none"


def parameter_entries(
    physics: Physics, params: Mapping[str, Any], report: Mapping[str, Any]
) -> dict[str, list[Entry]]:
    """Those of each parameter. `report` has the keys of `metrics` that describe parameters."""
    found, numeric = {}, numeric_params(physics)
    for name, value in params.items():
        keys = ("intervals", "standard_errors", "not_pinned_down", "population")
        ends, error, reason, population = (report.get(key, {}).get(name) for key in keys)
        note, entries = (
            "fixed" if name in numeric and numeric[name].fixed else reason or "",
            list[Entry](),
        )
        if population is not None:
            spread = (population["spread"], population.get("spread_interval"), None)
            entries += _numbers(name, population["typical"], ends, error, note, " (typical)")
            entries += _numbers(name, *spread, "", " (spread)")
            ends, error, note = population.get("run_intervals"), None, ""
        if isinstance(value, Mapping):
            for run, own in value.items():
                span, size = (a.get(run) if isinstance(a, Mapping) else None for a in (ends, error))
                entries += _numbers(name, own, span, size, note, f" ({run})")
        else:
            entries += _numbers(name, value, ends, error, note)
        found[name] = entries
    return found


def entry_rows(entries: Iterable[Entry]) -> list[Row]:
    rows = ((one.parameter, one.value_text, one.interval_text) for one in entries)
    return [("Parameter", "Value", "95 % interval"), *rows]


def entry_frame(entries: Iterable[Entry]) -> "DataFrame":
    from pandas import DataFrame

    return DataFrame(list(entries), columns=Entry._fields).set_index("parameter")


def _numbers(
    name: str, value: Any, ends: Any, error: Any, note: str, suffix: str = ""
) -> Iterator[Entry]:
    low, high = (np.nan, np.nan) if ends is None else ends
    columns = np.broadcast_arrays(*(np.asarray(one, float) for one in (value, low, high, error)))
    for index in np.ndindex(columns[0].shape):
        number, low, high, size = (float(column[index]) for column in columns)
        yield Entry(f"{name}{list(index) if index else ''}{suffix}", number, low, high, size, note)


def entries_of(result: Outcome) -> list[Entry]:
    by_name = parameter_entries(result.physics, result.params, result.metrics)
    pushes = result.metrics.get("disturbances", {}).items()
    levels = [Entry(f"disturbance of {name}", **one) for name, one in pushes]
    return [*(entry for entries in by_name.values() for entry in entries), *levels]
