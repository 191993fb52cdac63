"""All runs as one sequence of rows that a solver can step through."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.ndimage import median_filter

from aphynity_jax.data.trajectories import Trajectories, Trajectory
from aphynity_jax.errors import AphynityError

# An interval this many times its neighbours is a pause in the recording, not a step.
_PAUSE = 100
# Smaller data are copied into one array; larger ones, which may be memory-mapped, stay in place.
_COPY_LIMIT = 2**24


@dataclass(frozen=True, eq=False)
class Timeline:
    """Rows of several runs, end to end. Inputs have no holes, and no step is too long.

    Attributes:
        data: The observations, which are not copied.
        t: (row,) times.
        u: (row, [grid...,] input).
        run: (row,) which run of `data` each row belongs to.
        source: (row,) its row in that run; -1 for a row that only divides a long interval.
        opens: (row,) whether a stretch begins here, unconnected to the row before.
        linear: Whether inputs are interpolated, and not held.
    """

    data: Trajectories
    t: np.ndarray
    u: np.ndarray
    run: np.ndarray
    source: np.ndarray
    opens: np.ndarray
    linear: bool

    def __len__(self) -> int:
        return len(self.t)

    @cached_property
    def stretches(self) -> tuple[np.ndarray, np.ndarray]:
        """The first and the last row of each unbroken stretch."""
        first = np.flatnonzero(self.opens)
        return first, np.append(first[1:], len(self)) - 1

    @cached_property
    def stretch_end(self) -> np.ndarray:
        """For each row, the last row of its stretch."""
        return self.stretches[1][np.cumsum(self.opens) - 1]

    @property
    def row_size(self) -> int:
        return int(np.prod(self.data[0].x.shape[1:]))

    def observations(self, rows: np.ndarray) -> np.ndarray:
        """(*rows.shape, grid..., observed), with NaN where nothing was measured."""
        if len(self) * self.row_size <= _COPY_LIMIT:
            return self._all_observations[rows]
        return self._gather(rows.ravel()).reshape(*rows.shape, *self.data[0].x.shape[1:])

    def select(self, rows: np.ndarray, joined: bool = False) -> "Timeline":
        """Some rows, in order. Unless `joined`, leaving a row out breaks its stretch."""
        stretch = np.cumsum(self.opens)[rows]
        opens = np.diff(stretch, prepend=-1) != 0
        if not joined:
            opens |= np.diff(rows, prepend=-2) != 1
        return replace(
            self, t=self.t[rows], u=self.u[rows], run=self.run[rows], source=self.source[rows],
            opens=opens,
        )  # fmt: skip

    def openings(self, frames: int) -> np.ndarray:
        """The first rows of each run, as an encoder reads them: observations, then inputs."""
        found = []
        for run in self.data:
            if len(run) < frames:
                raise AphynityError(
                    f"The encoder reads {frames} rows, but run {run.name!r} has {len(run)}."
                )
            x, u = run.x[:frames], run.u[:frames]
            u = u.reshape(frames, *(1,) * (x.ndim - u.ndim), *u.shape[1:])
            u = np.broadcast_to(u, (*x.shape[:-1], u.shape[-1])).astype(x.dtype)
            found.append(np.concatenate([x, u], axis=-1))
        return np.stack(found)

    @cached_property
    def _all_observations(self) -> np.ndarray:
        return self._gather(np.arange(len(self)))

    def _gather(self, rows: np.ndarray) -> np.ndarray:
        sample = self.data[0].x
        dtype = np.result_type(np.float32, *{run.x.dtype for run in self.data})
        found = np.full((len(rows), *sample.shape[1:]), np.nan, dtype)
        real = np.flatnonzero(self.source[rows] >= 0)
        real = real[np.argsort(self.run[rows[real]], kind="stable")]
        for group in np.split(real, np.flatnonzero(np.diff(self.run[rows[real]])) + 1):
            if len(group):
                found[group] = self.data[self.run[rows[group[0]]]].x[self.source[rows[group]]]
        return found


def tabulate(data: Trajectories, linear: bool, longest_step: float, cut: bool = False) -> Timeline:
    """Lay the runs out. With `cut`, a pause in a recording begins a new stretch."""
    parts = [_rows_of(run, data.inputs, linear, longest_step, cut) for run in data]
    t, u, source, opens = (np.concatenate(column) for column in zip(*parts, strict=True))
    run = np.repeat(np.arange(len(data)), [len(part[0]) for part in parts])
    return Timeline(data, t, u, run, source, opens, linear)


def usual_longest_step(data: Trajectories) -> float:
    """A step that few intervals exceed, so that one gap does not set the sub-steps of all."""
    steps = np.concatenate([np.diff(run.t)[~_pauses(run.t)] for run in data])
    if not len(steps):
        raise AphynityError("Every run has a single row. Fitting needs rows that follow in time.")
    return float(min(steps.max(), max(2 * np.median(steps), steps.mean() / 2)))


def _pauses(t: np.ndarray) -> np.ndarray:
    steps = np.diff(t)
    if len(steps) < 3 or steps.max() < _PAUSE * steps.min():
        return np.zeros(len(steps), bool)
    # The larger of the two sides, so that a change of rate or a logarithmic clock is no pause.
    usual = np.maximum(*(median_filter(steps, 5, mode="mirror", origin=side) for side in (-2, 2)))
    return steps > _PAUSE * usual


def _rows_of(
    run: Trajectory, inputs: tuple[str, ...], linear: bool, longest_step: float, cut: bool
) -> tuple[np.ndarray, ...]:
    steps = np.diff(run.t)
    pauses = _pauses(run.t) if cut else np.zeros(len(steps), bool)
    pieces = np.where(pauses, 1, np.maximum(np.ceil(steps / longest_step - 1e-3), 1))
    if pieces.sum() > max(2**24, 16 * len(run)):
        raise AphynityError(
            f"Run {run.name!r} spans {pieces.sum():.3g} steps of {longest_step:.3g}, the longest "
            "that the model takes. Check the unit of its times, or forecast a shorter span."
        )
    pieces = np.append(pieces, 1).astype(int)
    before = np.repeat(np.arange(len(run)), pieces)
    fraction = (np.arange(len(before)) - (np.cumsum(pieces) - pieces)[before]) / pieces[before]
    t = run.t[before] + fraction * np.append(steps, 0.0)[before]
    opens = np.append(True, pauses)[before] & (fraction == 0)
    u = _inputs_at(run, inputs, t, linear)
    return t, u, np.where(fraction == 0, before, -1), opens


def _inputs_at(run: Trajectory, names: tuple[str, ...], t: np.ndarray, linear: bool) -> np.ndarray:
    if len(t) == len(run) and not np.isnan(run.u).any():
        return run.u
    columns = run.u.reshape(len(run), int(np.prod(run.u.shape[1:])))
    filled = np.empty((len(t), columns.shape[1]))
    for i, column in enumerate(columns.T):
        known = ~np.isnan(column)
        if not known.any():
            raise AphynityError(
                f"Input {names[i % len(names)]!r} has no value in run {run.name!r}. Give it one."
            )
        times, values = run.t[known], column[known]
        held = values[np.maximum(np.searchsorted(times, t, side="right") - 1, 0)]
        filled[:, i] = np.interp(t, times, values) if linear else held
    return filled.reshape(len(t), *run.u.shape[1:])
