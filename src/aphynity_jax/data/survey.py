"""What the measurements look like, before any model: sizes, time scale and noise."""

from dataclasses import dataclass

import numpy as np

from aphynity_jax.data.timeline import Timeline
from aphynity_jax.data.windows import sliding
from aphynity_jax.errors import AphynityError

_SAMPLE_VALUES = 2**21


@dataclass(frozen=True)
class Survey:
    """
    Attributes:
        centre: Each observed quantity's mean.
        spread: Its standard deviation.
        density: The share of values that are present.
        lag: The rows over which the signal changes by a good part of its spread.
        noisy: Whether white noise shows beside the change from one row to the next.
    """

    centre: np.ndarray
    spread: np.ndarray
    density: float
    lag: int
    noisy: bool


def survey(table: Timeline) -> Survey:
    count = max(_SAMPLE_VALUES // table.row_size, 8)
    values = table.observations(sample_rows(table, count))
    for name, present in zip(table.data.observed, _any(~np.isnan(values)), strict=True):
        if not present:
            raise AphynityError(
                f"The data for fitting hold no value of {name!r}. If it was not measured, leave it "
                "out of `observed`."
            )
    centre, spread = centre_and_spread(values)
    density = float(np.mean(~np.isnan(values)))
    count = min(count // 4, 2**15) + 1
    return Survey(centre, spread, density, _lag(table, spread, count), _noisy(table, spread, count))


def sample_rows(table: Timeline, count: int) -> np.ndarray:
    if len(table) <= count:
        return np.arange(len(table))
    return np.sort(np.random.default_rng(0).choice(len(table), count, replace=False))


def activity(table: Timeline, spread: np.ndarray) -> np.ndarray:
    """For each row of a complete table, the mean squared change to the next, in variances."""
    found = np.zeros(len(table))
    size = max(_SAMPLE_VALUES // table.row_size, 1)
    for start in range(0, len(table) - 1, size):
        rows = np.arange(start, min(start + size + 1, len(table)))
        change = np.diff(table.observations(rows), axis=0).reshape(len(rows) - 1, -1, len(spread))
        squares = (
            np.einsum("rp,rp->r", change[..., i], change[..., i]) for i in range(len(spread))
        )
        found[rows[:-1]] = sum(s / unit**2 for s, unit in zip(squares, spread, strict=True))
    return found / table.row_size


def centre_and_spread(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of each entry of the last axis. A constant takes its own size as its spread, and zero one."""
    flat = values.reshape(int(np.prod(values.shape[:-1])), values.shape[-1]).astype(float)
    centre = _mean(flat)
    spread = np.sqrt(_mean((flat - centre) ** 2))
    constant = spread <= 1e-12 * np.abs(centre)
    return centre, np.where(constant, np.where(centre == 0, 1.0, np.abs(centre)), spread)


def _any(flags: np.ndarray) -> np.ndarray:
    return np.asarray(flags.reshape(-1, flags.shape[-1]).any(axis=0))


def _mean(values: np.ndarray) -> np.ndarray:
    """Over all but the last axis, passing over NaN; zero where there is nothing else."""
    axes = tuple(range(values.ndim - 1))
    return np.nansum(values, axis=axes) / np.maximum((~np.isnan(values)).sum(axis=axes), 1)


def _lag(table: Timeline, spread: np.ndarray, count: int) -> int:
    """Where the mean squared change, less the noise, first reaches 5 % of the variance."""
    longest = int(np.max(table.stretches[1] - table.stretches[0]))
    lag, floor = 1, np.zeros_like(spread)
    while 2 * lag <= longest:
        windows = sliding(table, lag).spread(count)
        change = _mean(
            ((table.observations(windows.last) - table.observations(windows.first)) / spread) ** 2
        )
        if change.max() > 1 or (change - floor).max() > 0.05 * (1 if lag > 1 else 4):
            break
        floor = np.where(floor == 0, change, floor)
        lag *= 2
    return lag


def _noisy(table: Timeline, spread: np.ndarray, count: int) -> bool:
    windows = sliding(table, 4)
    windows = windows[windows.steps == 4].spread(count)
    if not len(windows):
        return False
    values = table.observations(windows.rows(4)) / spread
    first, third, fourth = (_mean(np.diff(values, n, axis=1) ** 2) for n in (1, 3, 4))
    # For white noise of variance s, these differences have variances 2 s, 20 s and 70 s.
    return bool(np.any((fourth > 3 * third) & (fourth / 70 > 1e-4 * first)))
