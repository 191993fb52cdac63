"""Which rows train, and which validate."""

import math
from dataclasses import replace

import numpy as np

from aphynity_jax.data.timeline import Timeline
from aphynity_jax.data.windows import tile
from aphynity_jax.errors import AphynityError

_VALIDATION_SHARE = 0.2
_FEWEST_ROWS = 12


def held_out(table: Timeline, by_run: bool, blocks: int) -> np.ndarray:
    """(row,) the fifth of the rows that validate.

    They are whole runs, where `by_run` and those make about a fifth. Otherwise they are `blocks`
    blocks from all over each run, the last at its end. Runs too short for that give a row here and
    there.
    """
    runs, measured = len(table.data), table.measured
    lengths = np.bincount(table.run[measured], minlength=runs)
    count = max(round(_VALIDATION_SHARE * runs), 1)
    # From the interior, so that runs sorted by amplitude keep their extremes for training.
    held_runs = ((np.arange(count) + 0.5) * runs / count).astype(int)
    share = lengths[held_runs].sum() / lengths.sum()
    if by_run and runs >= 3 and _VALIDATION_SHARE / 4 < share < 2 * _VALIDATION_SHARE:
        return np.isin(table.run, held_runs)
    if lengths.sum() < _FEWEST_ROWS or lengths.max() < 3:
        raise AphynityError(
            f"{lengths.sum()} rows are too few to train and validate a residual: at least "
            f"{_FEWEST_ROWS} are needed. Add data, or fit the physics alone with residual=None."
        )
    held = np.zeros(len(table), bool)
    if np.median(lengths) * _VALIDATION_SHARE < 1 and lengths.sum() >= 4 * _FEWEST_ROWS:
        # A row from each run would be too many, and always the last. Random, as a stride can alias.
        later = measured & (np.cumsum(measured) - (np.cumsum(lengths) - lengths)[table.run] > 1)
        rows = np.random.default_rng(0).permutation(np.flatnonzero(later & ~table.opens))
        held[rows[: min(round(_VALIDATION_SHARE * lengths.sum()), len(rows) // 2)]] = True
        return held
    for rows in np.split(np.flatnonzero(measured), np.cumsum(lengths)[:-1]):
        wanted = math.ceil(_VALIDATION_SHARE * (len(rows) - 1)) if len(rows) >= 3 else 0
        parts = min(blocks, wanted)
        for k in range(parts):
            end = (k + 1) * (len(rows) - 1) // parts + 1
            held[rows[end - (wanted + k) // parts : end]] = True
    # After a pause, only a stretch's own training rows can set the start that leads to a block.
    for first, last in zip(*table.stretches, strict=True):
        rows = first + np.flatnonzero(measured[first : last + 1])
        leading = np.argmin(np.append(held[rows], False))
        held[rows[: (leading + 1) // 2]] = False
    return held


def cut(table: Timeline, held: np.ndarray) -> tuple[Timeline, Timeline]:
    """The training and validation rows as separate stretches, which share no interval."""

    def reaching(chosen: np.ndarray) -> Timeline:
        # The row before a block is where the simulation of that block starts.
        before = np.append(chosen[1:] & ~table.opens[1:], False)
        rows = np.flatnonzero(chosen | before)
        part = table.select(rows)
        return replace(part, opens=part.opens | ~chosen[rows])

    return reaching(~held), reaching(held)


def thin(table: Timeline, stride: int) -> Timeline:
    """One row in `stride`, and each row that an impulse or an input's course needs."""
    if stride <= 1:
        return table
    keep = table.opens | table.has_impulse
    keep[table.stretches[1]] = True
    # Any row of each block, since an even stride turns mains hum into an offset.
    order = np.random.default_rng(0).permutation(len(table))
    # Sensors that are logged on alternate rows must each keep their share, and a gap its steps.
    present = ~np.isnan(table.observations(order))
    for rows in (order, *(order[column] for column in present.T)):
        keep[rows[np.unique(rows // stride, return_index=True)[1]]] = True
    changes = np.any(table.u[1:] != table.u[:-1], axis=tuple(range(1, table.u.ndim)))
    keep[1:] |= changes
    keep[:-1] |= changes
    return table.select(np.flatnonzero(keep), joined=True)


def limit(table: Timeline, rows: int) -> Timeline:
    """About `rows` rows at most, as long pieces from all over the data."""
    return table if len(table) <= rows else table.select(limited_rows(table, rows))


def limited_rows(table: Timeline, rows: int) -> np.ndarray:
    """Those that `limit` keeps."""
    if len(table) <= rows:
        return np.arange(len(table))
    if table.has_sensors:
        # A piece would begin with a field that nothing tells, so each run keeps its beginning.
        position = np.arange(len(table)) - np.searchsorted(table.run, table.run)
        return np.flatnonzero(position < max(rows // len(table.data), 2))
    pieces = tile(table, max(rows // 8, 8))
    pieces = pieces.spread(max(int(rows / np.mean(pieces.steps + 1)), 1))
    chosen = [np.arange(a, b + 1) for a, b in zip(pieces.first, pieces.last, strict=True)]
    return np.unique(np.concatenate(chosen))
