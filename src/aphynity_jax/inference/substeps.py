"""The sub-steps that a fit holds, by the error control of `solve` on sampled intervals."""

from dataclasses import replace

import numpy as np

from aphynity_jax.data.timeline import Timeline
from aphynity_jax.data.windows import Windows
from aphynity_jax.inference.guards import NOISE_FLOOR
from aphynity_jax.inference.problem import Problem
from aphynity_jax.inference.simulation import Simulation, WindowIndex, at_rows, simulate
from aphynity_jax.inference.state_estimates import StateEstimates
from aphynity_jax.model.model import Model
from aphynity_jax.model.terms import Weights
from aphynity_jax.solve.error_control import LOOSE_TOLERANCE, SOLVER_TOLERANCE, step_error

# Past this, an implicit solver is the cheaper one.
MOST_SUBSTEPS = 128
# Of the motion after an impulse. A schedule of doses repeats that error many times.
_IMPULSE_TOLERANCE = 1e-5
_BY_RATIO = ("lognormal", "log_laplace", "proportional")
_CHOICES = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 256, 512)
_VALUES = 2**15
# In standard deviations of a state, and how often such a ripple crosses an interval.
_RIPPLE, _CROSSINGS = 1e-3, 5
# Over an interval. Slower growth takes hundreds of rows to lift rounding into sight.
_RIPPLE_GROWTH = 1.05


class StepTest:
    """Some intervals of a trajectory, to be crossed with more and more sub-steps."""

    def __init__(
        self, model: Model, weights: Weights, track: StateEstimates, most: int = 256
    ) -> None:
        table = track.table
        rows = np.flatnonzero(~table.opens[1:] & (np.diff(table.t) > 0))
        if track.states is not None:
            rows = rows[np.isfinite(track.states.reshape(len(table), -1)).all(axis=1)[rows]]
        windows = Windows(rows, rows + 1).spread(int(np.clip(_VALUES // table.row_size, 4, most)))
        self.model, self.weights, self.windows, self.table = model, weights, windows, table
        self.starts = track.at(windows.first)
        if table.begins[windows.first].any():
            self.starts = at_rows(model, weights, table, windows.first, self.starts).states
        self._index = WindowIndex(table, windows)
        self._ends: dict[int, np.ndarray] = {}
        self._unstable: dict[int, bool] = {}

    def error(self, substeps: int) -> float:
        """The solver's error over the motion, in the state where that is largest."""
        if not len(self.windows):
            return 0.0
        stepped = self.table.grid_shape and not self.model.integrator.adaptive
        if stepped and self._amplifies_ripples(substeps):
            return np.inf
        with np.errstate(all="ignore"):
            coarse, fine = self._reached(substeps), self._reached(2 * substeps)
            # A few guessed states may lie where the field is undefined, whatever the step.
            usable = np.isfinite(fine).all(axis=(1, 2)) | np.isfinite(coarse).all(axis=(1, 2))
            if not usable.all():
                usable |= np.isfinite(self._reached(2 * MOST_SUBSTEPS)).all(axis=(1, 2))
            if usable.mean() < 0.8:
                return np.inf
            starts = self.starts.reshape(fine.shape)[usable]
            coarse, fine = coarse[usable], fine[usable]
            weight = self._weights(np.abs(starts) + np.abs(fine))
            given = (starts.astype(self.model.dtype), coarse, fine, substeps)
            return float(step_error(*given, self.model.state_spread, weight)[0])

    def enough(self, tolerance: float, least: int = 1, most: int = MOST_SUBSTEPS) -> int | None:
        """The fewest sub-steps whose error is within `tolerance`, if any are."""
        choices = [least, *(n for n in _CHOICES if least < n <= most)]
        return next((n for n in choices if self.error(n) <= tolerance), None)

    def best(self, least: int = 1) -> int | None:
        """Enough for a smooth field, or else for a kinked one. None if it is stiff or blows up."""
        return self.enough(SOLVER_TOLERANCE, least) or self.enough(LOOSE_TOLERANCE, least)

    def is_stiff(self) -> bool:
        """Where no number of sub-steps converges, tell stiffness from a true blow-up between rows.

        The second is smooth over a small part of an interval. A missing term can cause it.
        """
        return self._shortened(1 / MOST_SUBSTEPS).error(1) > LOOSE_TOLERANCE

    def is_undefined(self) -> bool:
        """Whether the field is not finite at the starts themselves."""
        return self._shortened(1e-9).error(1) == np.inf

    def _weights(self, sizes: np.ndarray) -> np.ndarray | float:
        """Where the noise is a share of the signal, an error in a small state counts for more."""
        physics = self.model.physics
        names = [name for name, one in physics.noise.items() if one.family in _BY_RATIO]
        if not (relative := np.isin(physics.states, names)).any():
            return 1.0
        weight = 1 / (sizes + NOISE_FLOOR * self.model.state_spread)
        # The motion keeps its total, against which the other states' is measured.
        total = sizes.sum(axis=(0, 1)) / (weight * sizes + 1e-300).sum(axis=(0, 1))
        return np.where(relative, weight * total, 1)

    def _amplifies_ripples(self, substeps: int) -> bool:
        """Whether some ripple grows, and differently with twice the sub-steps.

        An unstable step crosses one interval of a smooth field well, and blows up many rows later.
        """
        if substeps not in self._unstable:
            ends, starts = self._reached(substeps), self.starts.astype(float)
            rounding = 100 * np.finfo(self.model.dtype).eps * np.abs(np.nan_to_num(starts))
            unit = (_RIPPLE * self.model.state_spread + rounding).reshape(ends.shape)
            grown = np.random.default_rng(0).normal(size=ends.shape)

            def size(ripples: np.ndarray) -> np.ndarray:
                return np.sqrt(np.mean(ripples**2, axis=(1, 2), keepdims=True))

            with np.errstate(all="ignore"):
                # Power iteration, which leaves the ripple that grows fastest.
                for _ in range(_CROSSINGS):
                    rippled = starts + (unit * grown / (size(grown) + 1e-300)).reshape(starts.shape)
                    grown = (self._crossed(rippled, substeps) - ends) / unit
                if unstable := bool(np.any(growing := size(grown) > _RIPPLE_GROWTH)):
                    finer = self._crossed(rippled, 2 * substeps) - self._reached(2 * substeps)
                    unstable = bool(
                        np.any(growing & ~(size(grown - finer / unit) < size(grown) / 2))
                    )
            self._unstable[substeps] = unstable
        return self._unstable[substeps]

    def _shortened(self, share: float) -> "StepTest":
        t, windows = self.table.t, self.windows
        spans = share * (t[windows.last] - t[windows.first])
        track = _intervals_from(self.model, self.table, windows.first, self.starts, spans)
        return StepTest(self.model, self.weights, track)

    def _reached(self, substeps: int) -> np.ndarray:
        """(interval, point, state)."""
        if substeps not in self._ends:
            self._ends[substeps] = self._crossed(self.starts, substeps)
        return self._ends[substeps]

    def _crossed(self, starts: np.ndarray, substeps: int) -> np.ndarray:
        index, model = self._index, self.model.with_substeps(substeps)
        ends = simulate(model, self.weights, index, starts).states[index.last].astype(float)
        return ends.reshape(len(ends), -1, ends.shape[-1])


def with_accurate_steps(
    model: Model, weights: Weights, track: StateEstimates, tolerance: float = SOLVER_TOLERANCE
) -> Model:
    """With more sub-steps, if those that it has miss the `tolerance` and more would help."""
    test, now = StepTest(model, weights, track), model.integrator.substeps
    return model if test.error(now) <= tolerance else model.with_substeps(test.best(now) or now)


def step_after_impulses(
    model: Model, weights: Weights, track: StateEstimates, longest: float
) -> float:
    """The longest interval, up to `longest`, that the sub-steps cross well after an impulse.

    Samples crowd after a dose, so a fit's own intervals do not show that. A forecast's may be long.
    """
    table, now = track.table, model.integrator.substeps
    rows = np.flatnonzero(table.has_impulse[:-1] & ~table.opens[1:])
    if not len(rows) or model.integrator.adaptive:
        return longest
    test = StepTest(model, weights, _intervals_from(model, table, rows, track.at(rows), longest))
    # At a kink in the field, no number of sub-steps is so accurate.
    return longest * now / (test.enough(_IMPULSE_TOLERANCE, now, 32 * now) or now)


def _intervals_from(
    model: Model,
    table: Timeline,
    first: np.ndarray,
    starts: np.ndarray,
    spans: np.ndarray | float,
) -> StateEstimates:
    """The interval after each `first` row as a stretch of its own, with another length."""
    rows = Windows(first, first + 1).rows(1).ravel()
    times = np.column_stack([table.t[first], table.t[first] + spans]).ravel()
    table = replace(table.select(rows), t=times, opens=np.arange(len(rows)) % 2 == 0)
    return StateEstimates(table, model.physics.states, np.repeat(starts, 2, axis=0))


def solver_error(problem: Problem, simulation: Simulation) -> np.ndarray:
    """Like the predictions: how far twice the sub-steps move each, in units of its noise."""
    if problem.model.integrator.adaptive:
        return np.zeros_like(simulation.predicted)
    finer = problem.changed(
        model=problem.model.with_substeps(2 * problem.model.integrator.substeps)
    )
    change = finer.simulate(simulation.weights, simulation.starts).predicted - simulation.predicted
    return change * problem.each("gain", simulation)
