"""What drives a system between its rows: each input's course, and the impulses."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from aphynity_jax.data.trajectories import Trajectory
from aphynity_jax.errors import AphynityError, unknown_name

INTERPOLATIONS = ("hold", "backward", "linear", "cubic")
Interpolation = str | Mapping[str, str]


class Interval(NamedTuple):
    """From one row to the next. Each has its own inputs, so that none leaks across a row.

    Attributes:
        bend: (2, [grid...,] input) how far a cubic input's slopes at the two ends depart from a
            straight line's. None for a straight line.
        amounts: ([grid...,] column) of the impulses at its earlier end, negated if it runs
            backward. None if there are none.
        run: Whose it is. Like `u_before`, it is None unless the model remembers its inputs.
        u_before: The inputs as the interval before it ended.
    """

    t: Any
    dt: Any
    u_start: Any
    u_end: Any
    bend: Any = None
    amounts: Any = None
    run: Any = None
    u_before: Any = None

    @classmethod
    def between(
        cls,
        kinds: Sequence[str],
        t: Any,
        dt: Any,
        u: tuple[Any, Any],
        slopes: tuple[Any, Any] | None = None,
        amounts: Any = None,
        forward: Any = True,
    ) -> "Interval":
        """From a stack of rows to the next ones, with inputs `u` and their `slopes` at both.

        `kinds` are the inputs' interpolations. It works on NumPy and on JAX arrays.
        """
        first, last = u
        xp, rest = first.__array_namespace__(), tuple(range(dt.ndim, first.ndim))
        hold, backward, cubic = np.array(kinds, str) == np.array(
            [["hold"], ["backward"], ["cubic"]]
        )
        forward = np.expand_dims(forward, rest) if np.ndim(forward) else forward
        start = xp.where(np.where(forward, backward, hold), last, first)
        end = xp.where(np.where(forward, hold, backward), first, last)
        if slopes is None:
            return cls(t, dt, start, end, None, amounts)
        span = dt.reshape(*dt.shape, *(1,) * len(rest))
        bends = [(slope * span - (last - first)) * cubic for slope in slopes]
        return cls(t, dt, start, end, bends[0].__array_namespace__().stack(bends, dt.ndim), amounts)

    def inputs(self, fraction: Any) -> Any:
        u = self.u_start + fraction * (self.u_end - self.u_start)
        if self.bend is None:
            return u
        rest = 1 - fraction
        return u + fraction * rest * (rest * self.bend[0] - fraction * self.bend[1])

    def part(self, begin: Any, end: Any) -> "Interval":
        """What lies between two fractions of it."""
        first, last, bend = self.inputs(begin), self.inputs(end), None
        if self.bend is not None:
            # A cubic is fixed by its ends and by its values at two points between them.
            line = Interval(0, 0, first, last)
            a, b = (self.inputs(begin + s * (end - begin)) - line.inputs(s) for s in (1 / 3, 2 / 3))
            bend = a.__array_namespace__().stack([9 * a - 4.5 * b, 4.5 * a - 9 * b])
        amounts = None if self.amounts is None else self.amounts * self.has_impulses(begin, end)
        span = (self.t + begin * self.dt, (end - begin) * self.dt)
        before = self.u_before
        if before is not None:
            before = first.__array_namespace__().where(begin == 0, before, first)
        return Interval(*span, first, last, bend, amounts, self.run, before)

    def has_impulses(self, begin: Any, end: Any) -> Any:
        """Whether the part between two fractions reaches the end at which the impulses are."""
        return ((self.dt >= 0) & (begin == 0)) | ((self.dt < 0) & (end > 1 - 1e-6))


def kinds_of(stated: Interpolation | None, inputs: Sequence[str]) -> dict[str, str]:
    """The interpolation of each input that has one `stated`."""
    found = dict.fromkeys(inputs, stated) if isinstance(stated, str) else dict(stated or {})
    for name in found:
        if name not in inputs:
            raise unknown_name("input in input_interpolation", name, inputs)
    return found


def inputs_at(
    run: Trajectory, names: Sequence[str], t: np.ndarray, kinds: Sequence[str]
) -> tuple[np.ndarray, np.ndarray]:
    """The inputs and, if any is cubic, their slopes. Beyond its values, an input is constant."""
    cubic = "cubic" in kinds
    if not cubic and np.array_equal(t, run.t) and not np.isnan(run.u).any():
        return run.u, run.u[:0]
    columns = run.u.reshape(len(run), int(np.prod(run.u.shape[1:])))
    filled, slopes = np.zeros((2, len(t), columns.shape[1]))
    # Rows that share a time keep their own values, since a logger writes a step so.
    own = np.searchsorted(run.t, t) + np.arange(len(t)) - np.searchsorted(t, t)
    own = np.minimum(own, len(run) - 1)
    for i, column in enumerate(columns.T):
        known, kind = ~np.isnan(column), kinds[i % len(names)]
        if not known.any():
            raise AphynityError(
                f"Input {names[i % len(names)]!r} has no value in run {run.name!r}. Give it one."
            )
        times, values = run.t[known], column[known]
        if kind == "hold" or times[0] == times[-1]:
            filled[:, i] = values[np.maximum(np.searchsorted(times, t, side="right") - 1, 0)]
        elif kind == "backward":
            filled[:, i] = values[np.minimum(np.searchsorted(times, t), len(times) - 1)]
        elif kind == "linear":
            filled[:, i] = np.interp(t, times, values)
        else:
            distinct = np.diff(times, append=np.inf) > 0
            spline, within = CubicSpline(times[distinct], values[distinct]), t.clip(*times[[0, -1]])
            filled[:, i], slopes[:, i] = spline(within), spline(within, 1) * (within == t)
        filled[:, i] = np.where((run.t[own] == t) & known[own], column[own], filled[:, i])
    shape = (len(t), *run.u.shape[1:])
    return filled.reshape(shape), slopes.reshape(shape)[: len(t) * cubic]
