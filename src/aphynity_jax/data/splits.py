"""Which rows train, and which validate."""

import numpy as np

from aphynity_jax.data.timeline import Timeline
from aphynity_jax.data.windows import tile
from aphynity_jax.errors import AphynityError

_VALIDATION_SHARE = 0.2
_FEWEST_ROWS = 12


def split(table: Timeline, by_run: bool) -> tuple[Timeline, Timeline]:
    """Hold out whole runs where `by_run` and there are enough, else the end of each run."""
    runs = len(table.data)
    lengths = np.bincount(table.run, minlength=runs)
    count = max(round(_VALIDATION_SHARE * runs), 1)
    # From the interior, so that runs sorted by amplitude keep their extremes for training.
    held_runs = ((np.arange(count) + 0.5) * runs / count).astype(int)
    share = lengths[held_runs].sum() / len(table)
    if by_run and runs >= 3 and 0.05 < share < 0.4:
        held = np.isin(table.run, held_runs)
        return table.select(np.flatnonzero(~held)), table.select(np.flatnonzero(held))
    if len(table) < _FEWEST_ROWS or lengths.max() < 3:
        raise AphynityError(
            f"{len(table)} rows are too few to train and validate a residual: at least "
            f"{_FEWEST_ROWS} are needed. Add data, or fit the physics alone with residual=None."
        )
    rows_left = (np.cumsum(lengths)[table.run] - 1) - np.arange(len(table))
    held_steps = np.where(lengths >= 3, np.ceil(_VALIDATION_SHARE * (lengths - 1)), 0)[table.run]
    # The row on the border ends the training part, and starts the validation part.
    return (
        table.select(np.flatnonzero(rows_left >= held_steps)),
        table.select(np.flatnonzero(rows_left <= held_steps)),
    )


def thin(table: Timeline, stride: int) -> Timeline:
    """Every `stride`-th row, and each row that an input needs to keep its course."""
    if stride <= 1:
        return table
    keep = (np.arange(len(table)) % stride == 0) | table.opens
    keep[table.stretches[1]] = True
    # Sensors that are logged on alternate rows must each keep their share.
    for column in table.observations(np.arange(len(table))).T:
        rows = np.flatnonzero(~np.isnan(column))
        keep[rows[np.diff(rows // stride, prepend=-1) > 0]] = True
    changes = np.any(table.u[1:] != table.u[:-1], axis=tuple(range(1, table.u.ndim)))
    keep[1:] |= changes
    keep[:-1] |= changes & table.linear
    return table.select(np.flatnonzero(keep), joined=True)


def limit(table: Timeline, rows: int) -> Timeline:
    """About `rows` rows at most, as long pieces from all over the data."""
    if len(table) <= rows:
        return table
    pieces = tile(table, max(rows // 8, 8))
    pieces = pieces.spread(max(int(rows / np.mean(pieces.steps + 1)), 1))
    chosen = [np.arange(a, b + 1) for a, b in zip(pieces.first, pieces.last, strict=True)]
    return table.select(np.unique(np.concatenate(chosen)))
