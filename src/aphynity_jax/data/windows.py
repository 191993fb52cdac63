"""Short pieces of the runs, each simulated from a start of its own."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from aphynity_jax.data.inputs import Interval
from aphynity_jax.data.timeline import Timeline


class Batch(NamedTuple):
    """Windows of equal length, as arrays. A shorter one is padded with steps of zero length.

    Attributes:
        t: (window, row) times.
        dt: (window, row - 1), differenced in float64.
        u: (window, row, [grid...,] input).
        u_end: (window, row - 1, [grid...,] input), the input just before each interval ends.
        observed: (window, row, grid..., observed), NaN where missing or padded.
        states: (window, up to row, grid..., state). The first starts the forecast, and the norm of
            the residual is taken over all.
        run: (window,) whose per-run parameters apply.
        opening: (window, frames, grid..., channel) for an encoder, else None.
        weight: (window,) how much each counts, where they were not drawn evenly; else None.
        bend: (window, row - 1, 2, [grid...,] input) for cubic inputs, else None.
        sd: Broadcasts against `observed`: the standard deviations that the data give, else None.
        begins: (window,) whether the physics' known start holds at its first row.
        amounts: (window, row - 1, [grid...,] column) of the impulses after each row, else None.
        u_start: Like `u_end`, the input just after each interval begins.
        u_before: Likewise, as the interval before it ended, where the model remembers that.
        side: Like `observed`, the side of a limit that each value lies on, if the data flag any.
        closes: (window, row, observed) where a total is read, if there are totals.
    """

    t: Any
    dt: Any
    u: Any
    u_end: Any
    observed: Any
    states: Any
    run: Any
    opening: Any = None
    weight: Any = None
    bend: Any = None
    sd: Any = None
    begins: Any = None
    amounts: Any = None
    u_start: Any = None
    u_before: Any = None
    side: Any = None
    closes: Any = None

    @property
    def intervals(self) -> Interval:
        """Those of one window."""
        first = self.u[:-1] if self.u_start is None else self.u_start
        run = None if self.u_before is None else self.run + 0 * self.dt
        rest = (self.bend, self.amounts, run, self.u_before)
        return Interval(self.t[:-1], self.dt, first, self.u_end, *rest)


@dataclass(frozen=True, eq=False)
class Windows:
    """Each window runs from row `first` to row `last` of a table, both included."""

    first: np.ndarray
    last: np.ndarray

    def __len__(self) -> int:
        return len(self.first)

    def __getitem__(self, index: Any) -> "Windows":
        return Windows(self.first[index], self.last[index])

    @property
    def steps(self) -> np.ndarray:
        return self.last - self.first

    def rows(self, steps: int) -> np.ndarray:
        """(window, steps + 1). A window that is too short repeats its last row."""
        return np.minimum(self.first[:, None] + np.arange(steps + 1), self.last[:, None])

    def spread(self, count: int) -> "Windows":
        """At most `count` windows, from all over. Random, since a stride can alias."""
        if len(self) <= count:
            return self
        return self[np.sort(np.random.default_rng(0).choice(len(self), count, replace=False))]

    def spread_by(self, group: np.ndarray, count: int) -> "Windows":
        """About `count` windows, with the same share of each group and at least one."""
        shuffled = np.random.default_rng(0).permutation(len(self))
        order = shuffled[np.argsort(group[shuffled], kind="stable")]
        rank = np.arange(len(self)) - np.searchsorted(group[order], group[order])
        return self[np.sort(order[rank < max(count // len(np.unique(group)), 1)])]


def tile(table: Timeline, steps: int, knots: np.ndarray | None = None) -> Windows:
    """Cover each stretch with windows of nearly equal length, each starting where the last ends.

    With `knots`, windows begin and end only at those rows, and `steps` counts from one to the next.
    """
    knots = np.arange(len(table)) if knots is None else knots
    firsts, lasts = [], []
    for first, last in zip(*np.searchsorted(knots, table.stretches), strict=True):
        count = -(-(last - first) // steps)
        edges = knots[first + np.arange(count + 1) * (last - first) // max(count, 1)]
        firsts.append(edges[:-1])
        lasts.append(edges[1:])
    return Windows(np.concatenate(firsts), np.concatenate(lasts))


def sliding(table: Timeline, steps: int) -> Windows:
    """Every window of this length, and the whole of each stretch that is shorter."""
    rows, end = np.arange(len(table)), table.stretch_end
    first = rows[(rows + steps <= end) | (table.opens & (rows < end))]
    return Windows(first, np.minimum(first + steps, end[first]))


def gather(table: Timeline, windows: Windows, steps: int, states: Any, dtype: Any) -> Batch:
    """The arrays of these windows, padded to `steps`."""
    rows = windows.rows(steps)
    _, dt, u_start, u_end, bend, amounts, _, u_before = table.intervals(rows[:, :-1], rows[:, 1:])
    observed, sd = table.observations(rows).astype(dtype, copy=False), table.stated_sd(rows)
    observed[np.arange(steps + 1) > windows.steps[:, None]] = np.nan
    side = table.sides(rows)
    if table.closes is not None:
        whole = whole_spans(table.closes[rows].swapaxes(0, 1)).swapaxes(0, 1) | ~table.totals
        observed = np.where(
            np.expand_dims(whole, tuple(range(2, observed.ndim - 1))), observed, np.nan
        )
    return Batch(
        t=table.t[rows].astype(dtype),
        dt=dt.astype(dtype),
        u=table.u[rows].astype(dtype),
        u_end=u_end.astype(dtype),
        observed=observed,
        states=np.asarray(states, dtype),
        run=table.run[windows.first].astype(np.int32),
        bend=None if bend is None else bend.astype(dtype),
        sd=None if sd is None else sd.astype(dtype),
        begins=table.begins[windows.first],
        amounts=None if amounts is None else amounts.astype(dtype),
        u_start=u_start.astype(dtype) if "backward" in table.interpolation else None,
        u_before=None if u_before is None else u_before.astype(dtype),
        side=None if side is None else side.astype(dtype),
        closes=None if table.closes is None else table.closes[rows],
    )


def whole_spans(closes: np.ndarray) -> np.ndarray:
    """For (row, ...) of one window, whether the total that each row reads began within it."""
    return np.cumsum(closes, axis=0) - closes > 0
