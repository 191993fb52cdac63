"""Measurements as the user gave them: in their units, on their clocks, on the host."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import overload

import numpy as np

from aphynity_jax.errors import AphynityError
from aphynity_jax.formatting import Card, Shown, counted, listing, with_unit


@dataclass(frozen=True, eq=False, repr=False)
class Trajectory:
    """One run. NaN marks a missing value.

    An input that is logged on a finer clock than the states has rows of its own, where `x` is NaN.

    Attributes:
        t: Float64 times that never decrease, (time,). Replicates share a time.
        x: Observations, (time, grid..., observed).
        u: Inputs, (time, inputs) or (time, grid..., inputs). The last axis may be empty.
        name: What messages and per-run parameters call this run.
        dated: Whether `t` was read from calendar stamps, and so holds Unix seconds.
        sd: (time, observed) the standard deviations in the columns that the physics' `noise`
            names, and NaN for the other quantities. None if no such column was read.
        lines: (time,) each row's number in its file, as the reader's messages count them.
        skipped: How many rows were sliced off its beginning.
        amounts: (time, [grid...,] column) of the impulses that follow each row's measurement, and
            zero where there is none. None if the physics has no impulses.
        side: (time, observed) -1 where `x` is a limit that the value lies below, 1 where it lies
            above, and else 0. None if the data flag no such value.
        whole: The run that it is a slice of, if it is one.
    """

    t: np.ndarray
    x: np.ndarray
    u: np.ndarray
    name: str
    dated: bool = False
    sd: np.ndarray | None = None
    lines: np.ndarray | None = None
    skipped: int = 0
    amounts: np.ndarray | None = None
    side: np.ndarray | None = None
    whole: "Trajectory | None" = field(default=None, compare=False)

    def __repr__(self) -> str:
        return f"Trajectory({self.name!r}, {counted(len(self), 'row')})"

    def __len__(self) -> int:
        return len(self.t)

    def __getitem__(self, rows: slice) -> "Trajectory":
        return replace(
            self,
            t=self.t[rows],
            x=self.x[rows],
            u=self.u[rows],
            sd=None if self.sd is None else self.sd[rows],
            lines=None if self.lines is None else self.lines[rows],
            skipped=self.skipped + rows.indices(len(self))[0],
            amounts=None if self.amounts is None else self.amounts[rows],
            side=None if self.side is None else self.side[rows],
            whole=self if self.whole is None else self.whole,
        )

    @property
    def has_impulse(self) -> np.ndarray:
        """(time,) whether an impulse follows each row."""
        return any_amount(self.amounts, len(self))


def any_amount(amounts: np.ndarray | None, rows: int) -> np.ndarray:
    if amounts is None:
        return np.zeros(rows, bool)
    return np.any(amounts != 0, axis=tuple(range(1, amounts.ndim)))


@dataclass(frozen=True, eq=False, repr=False)
class Trajectories(Shown):
    """Runs of one system, which may differ in length and clock. Made by `read_data`.

    An integer index gives one run, and a slice gives a subset.

    Attributes:
        impulses: The names of the last axis of each run's `amounts`.
        units: From "time" and each name to the unit that the file gave it.

    Example:
        >>> data[0].x.shape
        (400, 2)
        >>> len(data.rows(0, 100)[0])
        100
    """

    runs: tuple[Trajectory, ...]
    observed: tuple[str, ...]
    inputs: tuple[str, ...] = ()
    impulses: tuple[str, ...] = ()
    units: Mapping[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not self.runs:
            raise AphynityError("The data hold no run. Give at least one.")
        first = self.runs[0]
        for run in self.runs:
            if (run.x.shape[1:], run.u.shape[1:]) != (first.x.shape[1:], first.u.shape[1:]):
                raise AphynityError(
                    f"A row of run {run.name!r} has states {run.x.shape[1:]} and inputs "
                    f"{run.u.shape[1:]}, but one of run {first.name!r} has {first.x.shape[1:]} "
                    f"and {first.u.shape[1:]}. Put every run on the same grid."
                )

    def _card(self) -> Card:
        facts = {
            "observed": listing(self.observed, self.units),
            "inputs": listing(self.inputs, self.units),
            "impulses": listing(self.impulses, self.units),
            "grid": " by ".join(map(str, self.grid_shape)),
        }
        rows = [("Run", "Rows", with_unit("Time", self.units.get("time", "")))]
        for run in self.runs:
            span = f"{run.t[0]:.6g} to {run.t[-1]:.6g}" if len(run) else ""
            if run.dated and len(run):
                span = " to ".join(map(str, run.t[[0, -1]].astype("datetime64[s]")))
            rows.append((run.name, str(len(run)), span))
        return Card(f"Data of {counted(len(self), 'run')}", facts, [rows])

    @property
    def grid_shape(self) -> tuple[int, ...]:
        """The spatial axes; empty for an ODE."""
        return self.runs[0].x.shape[1:-1]

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(run.name for run in self.runs)

    def place(self, run: int, row: int) -> str:
        """Where a row is, as a user would look for it."""
        one = self.runs[run]
        where = f"index {one.skipped + row}" if one.lines is None else f"line {one.lines[row]}"
        return f"{where} (t = {one.t[row]:.6g}" + (f", run {one.name!r})" if len(self) > 1 else ")")

    def rows(self, start: int | None = None, stop: int | None = None) -> "Trajectories":
        """The same rows of every run, counted as in a slice."""
        return replace(self, runs=tuple(run[start:stop] for run in self.runs))

    def __len__(self) -> int:
        return len(self.runs)

    def __iter__(self) -> Iterator[Trajectory]:
        return iter(self.runs)

    @overload
    def __getitem__(self, index: int) -> Trajectory: ...
    @overload
    def __getitem__(self, index: slice | Sequence[int]) -> "Trajectories": ...
    def __getitem__(self, index: int | slice | Sequence[int]) -> "Trajectory | Trajectories":
        if isinstance(index, int | np.integer):
            return self.runs[index]
        if isinstance(index, slice):
            return replace(self, runs=self.runs[index])
        return replace(self, runs=tuple(self.runs[i] for i in index))


def row_digests(run: Trajectory, order: np.ndarray | slice = slice(None)) -> np.ndarray:
    """(time,) one number for each row's time and measurements. NaN where it has none.

    The quantities are taken in this `order`.
    """
    weights = 1 + np.random.default_rng(0).random(np.prod(run.x.shape[1:]))
    found, block = np.empty(len(run)), max(2**20 // len(weights), 1)
    for rows in (slice(start, start + block) for start in range(0, len(run), block)):
        # In single precision, so that it does not matter in which the file was read.
        values = run.x[rows][..., order].astype(np.float32).reshape(-1, len(weights)) * weights
        total = np.nansum(values, axis=1) + run.t[rows]
        found[rows] = np.where(np.isnan(values).all(axis=1), np.nan, total)
    return found


def extremes(values: np.ndarray) -> np.ndarray:
    """(2, last axis): the lowest and the highest values that are not NaN."""
    if values.ndim > 2:
        # Whole frames first, which lie together in memory.
        values = np.array([f.reduce(values) for f in (np.fmin, np.fmax)])
    columns = [values[..., i] for i in range(values.shape[-1])]
    return np.array([[f.reduce(c, axis=None) for c in columns] for f in (np.fmin, np.fmax)], float)
