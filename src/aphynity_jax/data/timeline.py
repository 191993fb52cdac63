"""All runs as one sequence of rows that a solver can step through."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.ndimage import median_filter

from aphynity_jax.data.history import History
from aphynity_jax.data.inputs import Interval, inputs_at
from aphynity_jax.data.smoothing import SmoothFrames, smooth_frames
from aphynity_jax.data.trajectories import Trajectories, Trajectory, any_amount
from aphynity_jax.errors import AphynityError
from aphynity_jax.grid.grid import Grid
from aphynity_jax.grid.modes import Modes
from aphynity_jax.kernels.padding import per_axis

# An interval this many times its neighbours is a pause in the recording, and may end a stretch.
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
        source: (row,) its row in that run; -1 for a row that holds no measurement, as one
            that divides a long interval.
        opens: (row,) whether a stretch begins here, unconnected to the row before.
        begins: (row,) whether the physics' known start holds here.
        interpolation: How each input goes from row to row: one of `INTERPOLATIONS`.
        slope: Like `u`, its derivative by time where it is cubic; else None.
        hidden: (row,) which measurements are held out, if any are.
        amounts: (row, [grid...,] column) of the impulses that follow each row, if there are any.
        grid: The physics', if it has one.
        closes: (row, observed) where a total is read and the next begins, if there are totals.
        remembers: Whether intervals say whose they are, and which inputs came before them.
    """

    data: Trajectories
    t: np.ndarray
    u: np.ndarray
    run: np.ndarray
    source: np.ndarray
    opens: np.ndarray
    begins: np.ndarray
    interpolation: tuple[str, ...]
    slope: np.ndarray | None
    hidden: np.ndarray | None = None
    amounts: np.ndarray | None = None
    grid: Grid | None = None
    closes: np.ndarray | None = None
    remembers: bool = False

    def __len__(self) -> int:
        return len(self.t)

    @property
    def grid_shape(self) -> tuple[int, ...]:
        """That of the states. The data have it too, unless they come from sensors."""
        return self.data.grid_shape or (self.grid and self.grid.shape) or ()

    @property
    def has_sensors(self) -> bool:
        """Whether the states are fields, of which the data hold only a few readings."""
        return self.grid_shape != self.data.grid_shape

    @cached_property
    def modes(self) -> Modes:
        walls = per_axis(self.grid.boundary if self.grid else "neumann", len(self.grid_shape))
        return Modes(self.grid_shape, tuple(wall == "periodic" for wall in walls))

    @cached_property
    def smoothed(self) -> SmoothFrames:
        """A grid's frames, with their gaps filled and most of their noise removed."""
        present, frames = ~np.isnan(self.observations(np.arange(len(self)))), self.bridged()
        axes = tuple(range(frames.ndim - 1))
        usual = np.nansum(frames, axes) / np.maximum(np.sum(~np.isnan(frames), axes), 1)
        frames = np.where(np.isnan(frames), usual, frames)
        return smooth_frames(self.modes, frames, present, ~self.opens[1:])

    def bridged(self) -> np.ndarray:
        """The observations, interpolated over missing values within each stretch."""
        values = self.observations(np.arange(len(self))).astype(float)
        if not np.isnan(values).any():
            return values
        flat = values.reshape(len(self), -1)
        rows, known = np.arange(len(self))[:, None], ~np.isnan(flat)
        before = np.maximum.accumulate(np.where(known, rows, -1))
        after = np.minimum.accumulate(np.where(known, rows, len(self))[::-1])[::-1]
        has_before = before >= self.stretches[0][np.cumsum(self.opens) - 1, None]
        has_after = after <= self.stretch_end[:, None]
        early = np.where(has_before, before, np.where(has_after, after, rows))
        late = np.where(has_after, after, early)
        span = self.t[late] - self.t[early]
        share = (self.t[:, None] - self.t[early]) / np.where(span > 0, span, np.inf)
        low, high = (np.take_along_axis(flat, index, 0) for index in (early, late))
        return (low + share * (high - low)).reshape(values.shape)

    @cached_property
    def stretches(self) -> tuple[np.ndarray, np.ndarray]:
        """The first and the last row of each unbroken stretch."""
        first = np.flatnonzero(self.opens)
        return first, np.append(first[1:], len(self)) - 1

    @cached_property
    def stretch_end(self) -> np.ndarray:
        """For each row, the last row of its stretch."""
        return self.stretches[1][np.cumsum(self.opens) - 1]

    @cached_property
    def measured(self) -> np.ndarray:
        """(row,) whether it holds a measurement. A grid's frames are too large to look into."""
        if self.data.grid_shape:
            return self.source >= 0
        return ~np.isnan(self.observations(np.arange(len(self)))).all(axis=1)

    @cached_property
    def has_impulse(self) -> np.ndarray:
        """(row,) whether an impulse follows it."""
        return any_amount(self.amounts, len(self))

    @cached_property
    def totals(self) -> np.ndarray:
        """(observed,) which are totals."""
        return (
            np.zeros(len(self.data.observed), bool)
            if self.closes is None
            else self.closes.max(axis=0)
        )

    @cached_property
    def data_rows(self) -> int:
        """Those of all its data. Every part of them has the same, and so can share programs."""
        return sum(map(len, self.data))

    @cached_property
    def histories(self) -> dict[object, History]:
        """What has been built of its data's `History`, by the physics that it is for."""
        return {}

    @cached_property
    def knots(self) -> np.ndarray:
        """The rows where a window may begin or end: one for each measured time, and the ends."""
        rows, (first, last) = np.flatnonzero(self.measured), self.stretches
        if self.closes is not None:
            rows = rows[self.closes[rows][:, self.totals].all(axis=1)]
        rows = rows[(self.t[rows] > self.t[first][np.cumsum(self.opens)[rows] - 1])]
        rows = rows[self.t[rows] < self.t[self.stretch_end[rows]]]
        distinct = (np.diff(self.t[rows], prepend=np.nan) != 0) | (
            np.diff(self.run[rows], prepend=-1) != 0
        )
        return np.unique(np.concatenate([first, rows[distinct], last]))

    def intervals(self, start: np.ndarray, end: np.ndarray) -> Interval:
        """Between neighbouring rows, in either direction."""
        slopes = None if self.slope is None else (self.slope[start], self.slope[end])
        amounts = None
        if self.amounts is not None:
            # The sign is zero for padding, which repeats a row.
            amounts = (self.amounts[np.minimum(start, end)].T * np.sign(end - start).T).T
        span = (self.t[start], self.t[end] - self.t[start], (self.u[start], self.u[end]))
        found = Interval.between(self.interpolation, *span, slopes, amounts, end >= start)
        if not self.remembers:
            return found
        earlier = np.where(self.opens[start] | (end <= start), start, start - 1)
        before = np.where(np.isin(self.interpolation, "hold"), self.u[earlier], self.u[start])
        return found._replace(run=self.run[start], u_before=before)

    def stated_sd(self, rows: np.ndarray) -> np.ndarray | None:
        """The standard deviations that the data give, and 1 elsewhere. Shaped to broadcast."""
        if all(run.sd is None for run in self.data):
            return None
        found = self._all_sd[rows]
        return np.expand_dims(found, tuple(range(rows.ndim, rows.ndim + len(self.data.grid_shape))))

    def sides(self, rows: np.ndarray) -> np.ndarray | None:
        """Those that the data flag, as in `Trajectory`."""
        if all(run.side is None for run in self.data):
            return None
        return self._all_sides[rows]

    def place(self, row: int) -> str:
        """Where a measured row is, as a user would look for it."""
        return self.data.place(int(self.run[row]), int(self.source[row]))

    def without(self, hidden: np.ndarray) -> "Timeline":
        """The same rows, with no measurement in those that `hidden` marks."""
        return replace(self, source=np.where(hidden, -1, self.source), hidden=hidden)

    def broken(self, length: int) -> "Timeline":
        """With a new stretch after each block of more than `length` hidden measurements."""
        if self.hidden is None:
            return self
        rows = np.flatnonzero(self.hidden | self.measured)
        counts = np.cumsum(self.hidden[rows])
        resumes = np.flatnonzero(~self.hidden[rows])
        opens = self.opens.copy()
        opens[rows[resumes[np.diff(counts[resumes], prepend=0) > length]]] = True
        return replace(self, opens=opens)

    def with_inputs(self, data: Trajectories, interpolation: tuple[str, ...]) -> "Timeline":
        """The same rows, with the inputs of `data`."""
        times = np.split(self.t, np.searchsorted(self.run, np.arange(1, len(data))))
        parts = [
            inputs_at(run, data.inputs, t, interpolation)
            for run, t in zip(data, times, strict=True)
        ]
        u, slope = (np.concatenate(column) for column in zip(*parts, strict=True))
        return replace(
            self,
            u=u,
            interpolation=interpolation,
            slope=slope if "cubic" in interpolation else None,
        )

    def divided(self, parts: int) -> "Timeline":
        """With each interval in equal parts. Row `r` becomes row `r * parts`."""
        rows, share = np.divmod(np.arange(len(self) * parts), parts)
        steps = np.append(np.diff(self.t) * ~self.opens[1:], 0)
        first = share == 0
        finer = replace(
            self,
            t=self.t[rows] + steps[rows] * share / parts,
            run=self.run[rows],
            source=np.where(first, self.source[rows], -1),
            opens=self.opens[rows] & first,
            begins=self.begins[rows] & first,
            hidden=None,
            closes=None if self.closes is None else self.closes[rows] & first[:, None],
            amounts=None if self.amounts is None else (self.amounts[rows].T * first).T,
        )
        return finer.with_inputs(self.data, self.interpolation)

    @property
    def row_size(self) -> int:
        """The values in a row of the data, or with sensors in one of the fields behind it."""
        return int(np.prod(self.grid_shape if self.has_sensors else self.data[0].x.shape[1:]))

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
        columns = {
            name: getattr(self, name)[rows] for name in ("t", "u", "run", "source", "begins")
        }
        slope = None if self.slope is None else self.slope[rows]
        hidden = None if self.hidden is None else self.hidden[rows]
        amounts = None if self.amounts is None else self.amounts[rows]
        closes = None if self.closes is None else self.closes[rows]
        return replace(
            self, **columns, closes=closes, opens=opens, slope=slope, hidden=hidden, amounts=amounts
        )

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

    @cached_property
    def _all_sd(self) -> np.ndarray:
        found = self._by_row([run.sd for run in self.data])
        return np.where(found > 0, found, 1.0)

    @cached_property
    def _all_sides(self) -> np.ndarray:
        return self._by_row([run.side for run in self.data])

    def _by_row(self, columns: Sequence[np.ndarray | None]) -> np.ndarray:
        """From (time, observed) of each run, or None for zeros."""
        pairs = zip(self.data, columns, strict=True)
        given = [
            np.zeros((len(run), run.x.shape[-1])) if one is None else one for run, one in pairs
        ]
        before = np.cumsum([0, *map(len, given)])
        return np.concatenate(given)[before[self.run] + np.maximum(self.source, 0)]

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


def tabulate(
    data: Trajectories,
    interpolation: str | tuple[str, ...],
    longest_step: float,
    *,
    restarts: Sequence[Sequence[float]] | None = None,
    totals: Sequence[str] = (),
    remembers: bool = False,
    start_times: Sequence[float | None] | None = None,
    grid: Grid | None = None,
) -> Timeline:
    """Lay the runs out.

    Args:
        interpolation: That of all inputs, or of each.
        restarts: For each run, the times of the rows that begin a new stretch.
        totals: The observed names that are integrals since the measurement before.
        start_times: For each run, when its known start holds, if it has one.
    """
    kinds = (interpolation,) * len(data.inputs) if isinstance(interpolation, str) else interpolation
    parts = []
    each = zip(data, restarts or [()] * len(data), start_times or [None] * len(data), strict=True)
    for run, afresh, begin in each:
        t, source, opens = _rows_of(run, longest_step, afresh, begin)
        begins = (np.arange(len(t)) == 0) & (begin is not None)
        parts.append((t, source, opens, begins, *inputs_at(run, data.inputs, t, kinds)))
    t, source, opens, begins, u, slope = map(np.concatenate, zip(*parts, strict=True))
    owner = np.repeat(np.arange(len(data)), [len(part[0]) for part in parts])
    cubic = slope if "cubic" in kinds else None
    amounts = None
    if data.impulses:
        before = np.cumsum([0, *map(len, data)])
        given = np.concatenate([run.amounts for run in data if run.amounts is not None])
        amounts = (given[before[owner] + np.maximum(source, 0)].T * (source >= 0)).T
    columns = (t, u, owner, source, opens, begins)
    table = Timeline(data, *columns, kinds, cubic, amounts=amounts, grid=grid, remembers=remembers)
    return (
        replace(table, closes=_closes(table) & np.isin(data.observed, totals)) if totals else table
    )


def _closes(table: Timeline) -> np.ndarray:
    """A total is read at each measurement. After a run's last one, it is read at every row."""
    values = table.observations(np.arange(len(table)))
    read = ~np.isnan(values).reshape(len(table), -1, values.shape[-1]).all(axis=1)
    counts = np.cumsum(read, axis=0)
    ended = counts == counts[np.searchsorted(table.run, table.run, side="right") - 1]
    first = np.diff(table.run, prepend=-1) != 0
    return read | first[:, None] | (ended & (table.source >= 0)[:, None])


def usual_longest_step(
    data: Trajectories, start_time: float | None, restarts: Sequence[Sequence[float]]
) -> float:
    """A step that few intervals exceed, so that one gap does not set the sub-steps of all."""
    clocks = (run.t if start_time is None else np.append(start_time, run.t) for run in data)
    pairs = zip(clocks, restarts, strict=True)
    steps = np.concatenate([np.diff(t)[~np.isin(t[1:], afresh)] for t, afresh in pairs])
    if not len(steps := steps[steps > 0]):
        raise AphynityError("Every run has a single time. Fitting needs rows that follow in time.")
    return float(min(steps.max(), max(2 * np.median(steps), steps.mean() / 2)))


def pauses(run: Trajectory, known_start: bool) -> list[float]:
    """The times at which its recording resumes after a pause."""
    # A wait for an impulse to act is no pause, even a few samples after an infusion's quick rows.
    recent = np.convolve(run.has_impulse, np.ones(4))[: len(run)] > 0
    paused = gaps(run.t, _PAUSE) & ~np.isin(run.t[:-1], run.t[recent])
    if known_start and paused.any() and run.x.ndim == 2:
        # Nor is a wait from the known start to the first measurement.
        paused[: np.argmax(~np.isnan(run.x).all(axis=1))] = False
    return run.t[1:][paused].tolist()


def gaps(t: np.ndarray, factor: float) -> np.ndarray:
    """For each interval, whether it is `factor` times as long as its neighbours."""
    found, real = np.zeros(len(t) - 1, bool), np.diff(t) > 0
    steps = np.diff(t)[real]
    if len(steps) >= 3 and steps.max() >= factor * steps.min():
        # The larger of the two sides, so that a change of rate or a logarithmic clock is no gap.
        sides = (median_filter(steps, 5, mode="mirror", origin=side) for side in (-2, 2))
        found[real] = steps > factor * np.maximum(*sides)
    return found


def check_span(name: str, pieces: np.ndarray, longest_step: float) -> None:
    """Refuse a run whose intervals would be divided into so many `pieces`."""
    if pieces.sum() > max(2**24, 16 * len(pieces)):
        raise AphynityError(
            f"Run {name!r} spans {pieces.sum():.3g} steps of {longest_step:.3g}, the longest "
            "that the model takes. Check the unit of its times, or forecast a shorter span."
        )


def _rows_of(
    run: Trajectory,
    longest_step: float,
    restarts: Sequence[float],
    begin: float | None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The times, the sources, and which rows open a stretch."""
    t, source = run.t, np.arange(len(run))
    paused = np.append(False, np.isin(t[1:], restarts) & (np.diff(t) > 0))
    first = t[0] if begin is None else begin
    if first not in t:
        at = np.searchsorted(t, first)
        t, source, paused = (
            np.insert(t, at, first),
            np.insert(source, at, -1),
            np.insert(paused, at, False),
        )
    t, source, paused = (column[np.searchsorted(t, first) :] for column in (t, source, paused))

    steps = np.diff(t)
    pieces = np.where(paused[1:], 1, np.maximum(np.ceil(steps / longest_step - 1e-3), 1))
    check_span(run.name, pieces, longest_step)
    pieces = np.append(pieces, 1).astype(int)
    before = np.repeat(np.arange(len(t)), pieces)
    fraction = (np.arange(len(before)) - (np.cumsum(pieces) - pieces)[before]) / pieces[before]
    opens = np.append(True, paused[1:])[before] & (fraction == 0)
    times = t[before] + fraction * np.append(steps, 0.0)[before]
    return times, np.where(fraction == 0, source[before], -1), opens
