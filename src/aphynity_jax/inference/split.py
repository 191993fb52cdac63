"""From the user's data to the rows that train and validate, and the lengths of their windows."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from aphynity_jax.data.inputs import kinds_of
from aphynity_jax.data.splits import cut, held_out, limit, thin
from aphynity_jax.data.survey import Survey, activity, survey
from aphynity_jax.data.timeline import Timeline, pauses, tabulate, usual_longest_step
from aphynity_jax.data.trajectories import Trajectories
from aphynity_jax.errors import AphynityError
from aphynity_jax.formatting import listed
from aphynity_jax.inference.guards import GRID_VALUES, NETWORK_GRID_VALUES
from aphynity_jax.inference.settings import Settings
from aphynity_jax.model.noise import Noise
from aphynity_jax.model.param_space import has_population, per_run_slots
from aphynity_jax.model.physics import Physics, measures_every_state

# Oversampled data are thinned toward this many rows.
COMFORTABLE_ROWS = 4096
_LONGEST_WINDOW = 2**15
_LONGEST_GRID_WINDOW = 32
_PLENTIFUL_VALUES = 2**14
# A record's tail is often at rest, so blocks are held out from all over it.
_BLOCKS = 4
_OWN_START_FRAMES = 4
_MOST_NAMED = 3


# By the name of each run that has a pause, the times at which its state is estimated afresh. None
# until the data have decided: every pause then begins a new stretch.
Restarts = Mapping[str, Sequence[float]] | None


class Continuity(NamedTuple):
    """What rows do not say of themselves: each input's interpolation, and what a pause means."""

    interpolation: tuple[str, ...]
    restarts: Restarts = None
    decided: bool = False


@dataclass(frozen=True, eq=False)
class Split:
    """
    Attributes:
        whole: All the rows of the data that are used.
        held: (row,) those of `whole` that validate. None if none do.
        train: What is fitted while something validates.
        validation: What stops and selects; None where nothing needs it.
        interleaved: Whether `train` and `validation` are the same rows, each with the other's
            measurements hidden, so that a simulation runs on through a held-out block.
        survey: Of `whole`.
        estimated: Whether states are estimated, and not read from the observations.
        window_lengths: In measured intervals, each about four times the last.
        longest_step: The longest interval that the sub-steps are chosen for.
        complete_state: Whether every state is measured.
        own_values: Whether each run has parameters of its own.
        limits: The budgets that changed which rows are used, or how, in plain words.
        continuity: How the rows are joined.
        stride: One row in about so many is kept. Zero unless `whole` is a sample of an ODE's rows.
        again: `arrange`, with the arguments that made this split.
        notes: What is said of the fit beside the `limits`.
    """

    whole: Timeline
    held: np.ndarray | None
    train: Timeline
    validation: Timeline | None
    interleaved: bool
    survey: Survey
    estimated: bool
    window_lengths: tuple[int, ...]
    longest_step: float
    complete_state: bool
    own_values: bool
    limits: tuple[str, ...]
    continuity: Continuity
    stride: int
    again: Callable[..., "Split"]
    notes: tuple[str, ...] = ()

    @cached_property
    def every_row(self) -> "Split":
        """Where `whole` is a sample of an ODE's rows: all of them, with none held out."""
        if not self.stride:
            return self
        every = self.again(continuity=self.continuity, hold_out=False, sampled=False)
        # Windows that span less time than the sample's first would lead the parameters off again.
        shortest = min(self.window_lengths[0] * self.stride, every.window_lengths[-1])
        longer = tuple(n for n in every.window_lengths if n >= shortest)
        return replace(every, window_lengths=longer, notes=self.notes)

    def reaching(self, count: int) -> tuple[int, ...]:
        """The lengths of `every_row` that span no more than the first `count` of its own."""
        lengths = self.every_row.window_lengths
        if count >= len(self.window_lengths):
            return lengths
        longest = self.window_lengths[count - 1] * max(self.stride, 1)
        return lengths[: max(int(np.searchsorted(lengths, longest, side="right")), 1)]

    def holding(self, table: Timeline) -> "Split":
        """`every_row`, if `table` is that."""
        return self.every_row if self.stride and len(table) > len(self.whole) else self

    def noting(self, note: str) -> "Split":
        return replace(self, notes=(*self.notes, note))

    def with_continuity(self, continuity: Continuity) -> "Split":
        return replace(self.again(continuity=continuity), notes=self.notes)

    @cached_property
    def activity(self) -> np.ndarray:
        return activity(self.train, self.survey.spread)

    @property
    def validates_other_runs(self) -> bool:
        return self.validation is not None and self.validation.data is not self.train.data

    @property
    def observations(self) -> float:
        return self.survey.density * len(self.train) * self.train.data[0].x[0].size

    @property
    def plentiful_frames(self) -> bool:
        """Whether the frames hold so many values that short windows give tight intervals."""
        table = self.whole
        return bool(table.data.grid_shape and self.complete_state) and (
            len(table) * table.row_size > _PLENTIFUL_VALUES
        )

    @property
    def network_values(self) -> int | None:
        """How many values of a grid a residual is followed over, where not all."""
        sampled = self.estimated and self.plentiful_frames and not self.interleaved
        return NETWORK_GRID_VALUES if sampled else None

    @property
    def affordable_lengths(self) -> tuple[int, ...]:
        """Those of which least squares can take several windows at once."""
        # A run's own parameters need a window of that run.
        data = self.whole.data
        windows = max(8, len(data) * self.own_values)
        most = GRID_VALUES / windows / self.whole.row_size if data.grid_shape else math.inf
        lengths = self.window_lengths
        if self.estimated and self.plentiful_frames:
            # Longer ones add little, once the field changes visibly within a window.
            return lengths[: np.searchsorted(lengths, self.survey.lag) + 1]
        return lengths if self.estimated else (lengths[0], *(n for n in lengths[1:] if n <= most))

    @property
    def held_spans(self) -> dict[str, list[list[float]]]:
        """From a run's name to the first and last time of each of its blocks that is held out."""
        table, found = self.whole, dict[str, list[list[float]]]()
        rows = np.flatnonzero(table.measured)
        if self.held is not None:
            edges = np.diff(self.held[rows] * (table.run[rows] + 1), prepend=0, append=0) != 0
            for first, end in itertools.pairwise(np.flatnonzero(edges)):
                if self.held[rows[first]]:
                    name = table.data[int(table.run[rows[first]])].name
                    found.setdefault(name, []).append(table.t[rows[[first, end - 1]]].tolist())
        return found

    def followed_lengths(self, found: int, tuned: bool, sampled: bool) -> tuple[int, ...]:
        """`window_lengths`, without those that chaos kept a ladder of so many rungs from reaching.

        One that is `sampled` ended early for its cost.
        """
        chaotic = tuned and not sampled and found < len(self.affordable_lengths)
        return self.window_lengths[: found if chaotic else None]

    def in_rows(self, length: int) -> int:
        """The rows that so many measured intervals span, on average."""
        return round(length * len(self.whole) / len(self.whole.knots))

    def in_intervals(self, rows: int) -> int:
        return max(round(rows * len(self.whole.knots) / len(self.whole)), 1)


def arrange(
    physics: Physics,
    data: Trajectories,
    validation: Trajectories | None,
    settings: Settings,
    *,
    hold_out: bool,
    by_run: bool,
    spans: Mapping[str, Sequence[Sequence[float]]] | None = None,
    sampled: bool = True,
    continuity: Continuity | None = None,
) -> Split:
    """With `hold_out`, a part of `data` validates unless `validation` is given.

    `spans` is the `held_spans` of an earlier split, to be kept if it is of these data. Unless
    `sampled`, no row is left out.
    """
    if has_population(physics) and sum(not np.isnan(run.x).all() for run in data) < 2:
        raise AphynityError(
            "A population needs at least two runs with measurements, but the data have one. If "
            "they hold several, name the column that labels them (--trajectory). Otherwise drop "
            "population=True."
        )
    again = partial(
        arrange, physics, data, validation, settings, hold_out=hold_out, by_run=by_run, spans=spans
    )
    stated = kinds_of(settings.input_interpolation, physics.inputs)
    continuity = continuity or Continuity(
        tuple(stated.get(name, "hold") for name in physics.inputs)
    )
    step = usual_longest_step(
        data, physics.start_time, _restarts(physics, data, continuity.restarts)
    )
    step = np.inf if settings.integrator().adaptive else step

    def laid_out(runs: Trajectories) -> Timeline:
        return tabulate(
            runs,
            continuity.interpolation,
            step,
            restarts=_restarts(physics, runs, continuity.restarts),
            totals=physics.totals,
            remembers=physics.remembers,
            start_times=physics.start_times(runs),
            grid=physics.grid,
        )

    whole, given = laid_out(data), None if validation is None else laid_out(validation)
    found, limits = survey(whole), []
    if afresh := [
        whole.place(int(row))
        for row in np.flatnonzero(whole.opens[1:] & (np.diff(whole.run) == 0)) + 1
    ]:
        why = "" if continuity.restarts is None else ": one trajectory does not fit across them"
        more = [f"{len(afresh) - _MOST_NAMED} more"] * (len(afresh) > _MOST_NAMED)
        limits.append(
            f"The state is estimated afresh after {len(afresh)} long pause(s), at "
            f"{listed(afresh[:_MOST_NAMED] + more)}{why}."
        )
    estimated = _estimates_states(physics, settings, found, [whole, *([given] if given else [])])
    stride, dropped = 1, False
    if estimated and sampled:
        rows, most = int(whole.measured.sum()), settings.max_rows
        stride = min(-(-len(whole) // COMFORTABLE_ROWS), int(found.lag * found.density / 16))
        # A total needs the measurement before it.
        stride = 1 if physics.totals else stride
        if data.grid_shape:
            stride, most = 1, min(most, max(GRID_VALUES // whole.row_size, 64))
        if stride > 1 and settings.window is None:
            whole = thin(whole, stride)
            given, found = given and thin(given, stride), survey(whole)
        whole, given = limit(whole, most), given and limit(given, max(most // 4, 16))
        if dropped := (used := int(whole.measured.sum())) < rows:
            limits.append(
                f"{used} of {rows} rows are used. To use more, set window and raise max_rows."
            )

    train, held, interleaved = whole, None, False
    if given is None and hold_out:
        held = np.zeros(len(whole), bool)
        for number, name in enumerate(data.names):
            for first, last in (spans or {}).get(name, ()):
                held |= (whole.run == number) & (whole.t >= first) & (whole.t <= last)
        if held[whole.measured].all() or not held.any():
            held = held_out(whole, by_run, _BLOCKS if settings.tuned else 1)
        elif not np.isin(whole.run[held], whole.run[~held & whole.measured]).any():
            held = np.isin(whole.run, whole.run[held])
        interleaved = estimated and bool(np.isin(whole.run[held], whole.run[~held]).any())
        if interleaved and data.grid_shape and measures_every_state(physics):
            # Frames set their own starts, if a block has a few.
            blocks = np.count_nonzero(np.diff(held, prepend=False) & held)
            interleaved = bool(held.sum() * found.density < _OWN_START_FRAMES * blocks)
        train, given = (
            (whole.without(held), whole.without(~held)) if interleaved else cut(whole, held)
        )
    if given is not None and not given.measured[~given.opens].any():
        raise AphynityError(
            "No measurement in the validation data follows another row. Drop the empty rows at "
            "the end of the data, or give more validation data."
        )
    longest_step = float(np.diff(whole.t)[~whole.opens[1:]].max()) if step < np.inf else step
    lengths = _window_lengths(
        physics, whole if settings.tuned else train, found, estimated, settings
    )
    parts = (whole, held, train, given, interleaved, found, estimated, lengths, longest_step)
    own_values = bool(len(per_run_slots(physics)))
    stride = max(stride, 1) if settings.window is None else 1
    stride *= dropped and not whole.grid_shape
    complete = measures_every_state(physics)
    return Split(*parts, complete, own_values, tuple(limits), continuity, stride, again)


def pauses_of(physics: Physics, data: Trajectories) -> dict[str, list[float]]:
    """The times at which each run that has a pause resumes."""
    if physics.grid_shape(data) != data.grid_shape or physics.disturbed == ():
        # Sensors could not tell the field afresh, and what nothing disturbs needs no new start.
        return {}
    pairs = zip(data, physics.start_times(data), strict=True)
    return {run.name: found for run, begin in pairs if (found := pauses(run, begin is not None))}


def _restarts(physics: Physics, data: Trajectories, decided: Restarts) -> list[list[float]]:
    """A run that the decision did not see has one trajectory if all that it saw have."""
    found = pauses_of(physics, data)
    if decided is not None:
        unseen = found if any(decided.values()) else {}
        found = {
            name: [t for t in times if t in decided.get(name, unseen.get(name, ()))]
            for name, times in found.items()
        }
    return [found.get(name, []) for name in data.names]


def _estimates_states(
    physics: Physics, settings: Settings, found: Survey, tables: list[Timeline]
) -> bool:
    """Always, but for the paper's own training and for a grid's clean, complete frames."""
    if settings.objective.supervision == "derivative" and not measures_every_state(physics):
        raise AphynityError(
            "Derivative supervision needs every state to be measured, since a hidden one has no "
            "finite differences. Use the default objective for these data."
        )
    if settings.objective.supervision == "derivative" and physics.remembers:
        raise AphynityError(
            "Finite differences know nothing of delays or events. Use the default objective."
        )
    noisy = found.noisy or set(physics.noise.values()) != {Noise()}
    if settings.tuned and (noisy or not tables[0].data.grid_shape):
        return True
    complete = measures_every_state(physics) and all(map(_complete, tables))
    if not (settings.tuned or complete):
        raise AphynityError(
            "tuned=False starts from measured states, so it needs every state in every row, with "
            "no gaps. Use the default settings for these data."
        )
    return not complete


def _complete(table: Timeline) -> bool:
    runs = (run.x for run in table.data)
    return bool((table.source >= 0).all()) and not any(np.isnan(np.min(x)) for x in runs)


def _window_lengths(
    physics: Physics, table: Timeline, found: Survey, estimated: bool, settings: Settings
) -> tuple[int, ...]:
    first_knot, last_knot = np.searchsorted(table.knots, table.stretches)
    longest, rows = int(np.max(last_knot - first_knot)), len(table) / len(table.knots)
    if table.has_sensors:
        # They cannot tell a short window's start.
        return (longest,)
    first, density = 1, found.density * rows
    if estimated:
        # Enough observations to settle a start, and enough time for the dynamics to show.
        unknown = len(physics.states) / len(physics.observed) / density
        lag = 2 * found.lag / rows * (2 if physics.hidden else 1)
        first = int(max(4 * unknown, min(lag, 128), 4))
    # Windows that are hardly shorter than the runs would only lose the known start.
    if not settings.tuned or (physics.stiff and physics.start is not None and 2 * first > longest):
        first = longest
    if table.data.grid_shape and estimated:
        first = min(first, math.ceil(8 / density))
    lengths = [min(settings.window or first, longest)]
    top = min(longest, _LONGEST_GRID_WINDOW if table.data.grid_shape else _LONGEST_WINDOW)
    while settings.tuned and lengths[-1] < top:
        lengths.append(top if 6 * lengths[-1] >= top else 4 * lengths[-1])
    return tuple(lengths)
