"""Values beyond a limit of quantification: cells such as <0.15, and the columns that flag them."""

from collections.abc import Collection, Iterable, Mapping

import numpy as np

from aphynity_jax.errors import AphynityError
from aphynity_jax.readers.cells import MISSING, TEXT, beyond_limit
from aphynity_jax.readers.numbers import distinct, labels
from aphynity_jax.readers.options import Wanted, limit_key, side_key
from aphynity_jax.readers.table import Table, is_text, warn

Columns = dict[str, np.ndarray]

FLAGS = ("cens", "blq", "bloq")
_UNSET = [*MISSING, "0", "false", "no", "n"]
_SET = ["1", "true", "yes", "y", *FLAGS[1:]]
# The side of a value that is below the limit, but is not said to be that limit.
_UNSTATED = -2.0


def without_signs(
    table: Table, column: int, missing: Collection[object]
) -> tuple[Table, int, np.ndarray | None]:
    """With <0.15 as 0.15, and each row's side: NaN for a plain cell, and None if all are."""
    if not is_text(table.columns[column]):
        return table, column, None
    which, cells = distinct(table.columns[column])
    found = [None if cell in missing else beyond_limit(cell) for cell in cells]
    if not any(found):
        return table, column, None
    plain = [(one[1] or "0") if one else cell for one, cell in zip(found, cells, strict=True)]
    sides = [np.nan if not one else one[0] if one[1] else _UNSTATED for one in found]
    return *table.plus(column, np.array(plain, TEXT)[which]), np.array(sides, float)[which]


def flagged_sides(table: Table, items: Mapping[str, int]) -> np.ndarray:
    """Each row's side by its flag, or NaN. Beside CENS the value is the limit, as in Monolix."""
    sides = np.full(len(table), np.nan)
    for name in (name for name in FLAGS if name in items):
        flags = np.strings.lower(labels(table.columns[items[name]]))
        above = (flags == "-1") & (name == "cens")
        fault = (
            f"{name.upper()} must be 1 for a value below the limit, and else 0"
            f"{', or -1 for one above it' * (name == 'cens')}. If it is no flag, rename it."
        )
        table.refuse(items[name], ~(np.isin(flags, [*_UNSET, *_SET]) | above), fault)
        sides[np.isin(flags, _SET)] = -1 if name == "cens" else _UNSTATED
        sides[above] = 1
    return sides


def with_limits(runs: Iterable[Mapping[str, np.ndarray]], wanted: Wanted) -> list[Columns]:
    """With its limit in the place of each value that lies beyond one, and its side as -1 or 1."""
    found = [dict(run) for run in runs]
    for name in wanted.observed:
        own = [values for values in found if name in values]
        key, stated = side_key(name), wanted.limits.get((name, -1))
        for side in (-1, 1):
            column, limit_of = wanted.limits.get((name, side)), limit_key(name, side)
            for values in own if isinstance(column, str) else ():
                if limit_of not in values:
                    raise AphynityError(
                        f"The noise of {name} names the column {column!r}, which the data lack. "
                        f"Add it, or name its header with --column {column}=HEADER."
                    )
                limits, sides = values[limit_of], values.get(key, np.nan)
                unstated = (sides == _UNSTATED) & (side < 0) & ~np.isnan(limits)
                beyond = (side * (values[name] - limits) >= 0) | unstated
                values[name] = np.where(
                    beyond & ((sides != side) | np.isnan(sides)), limits, values[name]
                )
                values[key] = np.where(beyond, side, sides)
        flagged = [values for values in own if np.any(values.get(key, 0) == _UNSTATED)]
        if flagged:
            limit = stated if isinstance(stated, int | float) else _likely_limit(name, own)
        for values in flagged:
            unstated = values[key] == _UNSTATED
            values[name], values[key] = (
                np.where(unstated, limit, values[name]),
                np.where(unstated, -1, values[key]),
            )
    return found


def _likely_limit(name: str, runs: list[Columns]) -> float:
    """Labs write the limit, its half or a zero. It is no higher than any measured value."""
    values = np.concatenate([run[name] for run in runs])
    sides = np.concatenate([run.get(side_key(name), np.nan * run[name]) for run in runs])
    written = np.unique(values[sides == _UNSTATED])
    least = values[np.isnan(sides) & (values > 0)].min(initial=np.inf)
    if (len(written) == 1 and least / 2 < written[0] <= least) or least == np.inf:
        return float(written[-1])
    warn(
        f"Some values of {name} are flagged as below a limit that nothing states, so it is taken "
        f"as {least:g}, the least that was measured. State it: ap.Noise(below=...)."
    )
    return float(least)
