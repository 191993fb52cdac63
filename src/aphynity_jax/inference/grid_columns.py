"""The derivatives of a grid's predictions by the unknowns, less what the windows' starts absorb.

A start is a whole field. Where its prior leaves it few modes, each gets a column of its own.
Otherwise conjugate gradients find how it absorbs the error and each unknown's effect, at a cost
that is linear in the data.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.linalg

from aphynity_jax.data.timeline import Timeline
from aphynity_jax.inference.field_prior import Lead
from aphynity_jax.inference.jacobians import Jacobian, Swept
from aphynity_jax.inference.problem import Problem
from aphynity_jax.inference.simulation import Simulation
from aphynity_jax.inference.unknowns import Unknowns

# Conjugate gradients cost about so many forward sweeps for each column, and a sweep stores at most
# so many values.
_SWEEPS, _MOST_VALUES = 12, 2**25
# So few values cost less than compiling the transpose would.
_FEW_VALUES = 2**18
_CASES = 16
# With fewer values, or with a network, one program for one column at a time is the quicker in all.
_MANY_VALUES = 2**16
_MOST_CONJUGATE_STEPS = 25
# They stop when a step changes each unknown's curvature by less than the first share, and the gain
# from the errors by less than the second. The search's next step takes up the rest of that.
_SETTLED, _SETTLED_GAIN = 0.02, 0.1
# In nats, for each degree of freedom of the starts. Less moves them by a hundredth of their error.
_NEGLIGIBLE = 5e-5
# In nats too.
_TINY = 1e-12


@dataclass(frozen=True, eq=False)
class StartResponse:
    """How the estimated starts of a grid respond to the columns [shared, local, error].

    Attributes:
        absorbed: (window, column, grid..., state) the change of each start that absorbs a column.
        grams: (window, column, column) what their prior adds to the Gram matrix.
        gain: The nats worth gaining by moving the starts alone.
        hat: (value, any) columns whose squares sum to the leverage of the starts.
        unresolved: (window, state) the share of the prior's variance that the data leave, in the
            field's shape or in its level. Only where the modes have columns.
        lead: For the next linearisation, where they have none.
    """

    absorbed: np.ndarray
    grams: np.ndarray
    gain: float
    hat: np.ndarray
    unresolved: np.ndarray | None
    lead: Lead | None


class _Solution(NamedTuple):
    """The columns that are left, and the amplitudes that absorb the rest. See `StartResponse`."""

    columns: np.ndarray
    moves: np.ndarray
    hat: np.ndarray
    unresolved: np.ndarray | None = None
    lead: Lead | None = None


def grid_columns(
    problem: Problem, simulation: Simulation, unknowns: Unknowns, gain: np.ndarray, pull: np.ndarray
) -> tuple[np.ndarray, StartResponse | None]:
    """(value, [shared, local, error]) weighted by `gain`, and the starts' response if they move."""
    width, prior, sd = unknowns.shared + unknowns.local, problem.field_prior, np.zeros((0, 0, 0))
    if prior is not None:
        sd = prior.given_start(
            problem.model, simulation.weights, problem.track, problem.windows.first
        )
    system = _System(problem, simulation, unknowns, gain, pull, sd)
    if prior is None or not sd.any():
        return _flat(system.columns()).astype(float), None
    offsets = prior.offsets(simulation.starts) * (sd > 0)
    free = int(sd.any(axis=0).sum())
    cheaper = (
        width > _CASES and free < _SWEEPS * width and gain.size * (free + width) < _MOST_VALUES
    )
    exact = cheaper or problem.track.table.has_sensors or _is_small(problem.track.table)
    solve = system.mode_by_mode if exact else system.iteratively
    columns, moves, hat, unresolved, lead = solve(offsets)
    left = -moves.reshape(*moves.shape[:2], -1).astype(float)
    left[:, -1] += offsets.reshape(len(left), -1)
    columns, grams = _flat(columns).astype(float), left @ left.mT
    before = np.sum(pull**2) + np.sum(offsets**2)
    gained = (before - columns[:, -1] @ columns[:, -1] - grams[:, -1, -1].sum()) / 2
    gained = max(gained - _NEGLIGIBLE * np.sum(hat**2), 0.0)
    return columns, StartResponse(system.fields(moves), grams, gained, _flat(hat), unresolved, lead)


def _is_small(table: Timeline) -> bool:
    return not table.has_sensors and table.data_rows * table.row_size**2 <= _FEW_VALUES


class _System:
    """The starts' amplitudes, in standard deviations of their prior, and their effects.

    Readings are (entry, column, ...), and amplitudes (window, column, mode, state).
    """

    def __init__(
        self,
        problem: Problem,
        simulation: Simulation,
        unknowns: Unknowns,
        gain: np.ndarray,
        pull: np.ndarray,
        sd: np.ndarray,
    ) -> None:
        self.problem = problem
        self.unknowns = unknowns
        self.swept = partial(Swept, problem.model, problem.index, simulation, unknowns)
        self.gain, self.pull = gain[:, None].astype(problem.model.dtype), pull[:, None]
        self.sd, self.width = sd[:, None].astype(self.gain.dtype), unknowns.shared + unknowns.local
        self.index, self.modes = problem.index, problem.track.table.modes
        self.shape = simulation.starts.shape

    def fields(self, amplitudes: np.ndarray) -> np.ndarray:
        return self.modes.fields(self.sd * amplitudes)

    def columns(self, basis: np.ndarray | None = None) -> np.ndarray:
        """Those of the unknowns, then of (case, mode, state) amplitudes, then the error."""
        starts = np.zeros((self.shape[0], self.width, *self.shape[1:]), self.gain.dtype)
        if basis is not None:
            starts = np.concatenate([starts, self.fields(basis[None])], axis=1)
        if not starts.size:
            return self.pull
        # Batches of one size, so that one program serves any number of modes.
        many = basis is not None or self.width > _CASES or _is_small(self.problem.track.table)
        cases = _CASES if many else self.width
        found = self._effects(self.swept(cases), starts, self.width)
        return np.concatenate([found, self.pull], axis=1)

    def mode_by_mode(self, offsets: np.ndarray) -> _Solution:
        """Exactly, with a column for each mode."""
        mode, state = np.nonzero(self.sd.any(axis=(0, 1)))
        basis = np.zeros((len(mode), *offsets.shape[1:]), self.sd.dtype)
        basis[np.arange(len(mode)), mode, state] = 1
        found = self.columns(basis)
        by_mode = found[:, self.width : self.width + len(mode)]
        columns = np.concatenate([found[:, : self.width], found[:, -1:]], axis=1)
        moves = np.zeros((len(offsets), self.width + 1, *offsets.shape[1:]))
        hat, remaining = np.empty(by_mode.shape), np.zeros(offsets.shape)
        for window, (first, last) in enumerate(zip(self.index.first, self.index.last, strict=True)):
            rows = slice(first, last + 1)
            own, rest = _flat(by_mode[rows]), _flat(columns[rows])
            # By singular values: precise sensors make the normal equations too ill-conditioned.
            stacked = np.concatenate([own, np.eye(len(mode))])
            left, strength, right = scipy.linalg.svd(stacked, False, lapack_driver="gesvd")
            slope = left[: len(own)].T @ rest
            slope[:, -1] += left[len(own) :].T @ offsets[window, mode, state]
            root = right.T / strength
            moves[window][:, mode, state] = (root @ slope).T
            columns[rows] -= _like(left[: len(own)] @ slope, columns[rows])
            hat[rows] = _like(left[: len(own)], hat[rows])
            remaining[window, mode, state] = np.sum(root**2, axis=1)
        variance = self.sd[:, 0].astype(float) ** 2
        remaining, varied = remaining * variance, variance[:, 1:].sum(axis=1)
        unresolved = np.minimum(remaining.sum(axis=1) / (varied + 1e-300), 1)
        return _Solution(columns, moves, hat, unresolved)

    def iteratively(self, offsets: np.ndarray) -> _Solution:
        """By conjugate gradients, each window and column with steps of its own."""
        together = self.gain.size > _MANY_VALUES and not self.problem.model.tiers
        cases = min(self.width + 1, _CASES) if together else 1
        sweeps = self.swept(cases)
        rng = np.random.default_rng(0)

        def slopes(readings: np.ndarray) -> np.ndarray:
            found = self.sd * self.modes.amplitudes(sweeps.backward(self.gain * readings)[0])
            return np.where(np.isfinite(found), found, 0)

        moves, centre = np.zeros(
            (2, len(offsets), self.width + 1, *offsets.shape[1:]), self.sd.dtype
        )
        centre[:, -1], lead = offsets, self.problem.lead
        if lead is not None and lead.moves.shape[1] == self.width:
            moves[:, :-1] = lead.moves
        columns = np.zeros((len(self.index), self.width + 1, *self.gain.shape[2:]), self.sd.dtype)
        if self.width:
            columns[:, :-1] = self._effects(sweeps, -self.fields(moves[:, :-1]), self.width)
        columns[:, -1:] = self.pull
        weight = np.add.reduceat(_dots(self.gain, self.gain), self.index.first)[..., None]
        if lead is None or not lead.response.any():
            # The response to white noise shows how well each band of modes is measured.
            noise = 2 * rng.integers(2, size=columns[:, :cases].shape, dtype=np.int8) - 1
            response = self._by_band(slopes(noise), weight)
        else:
            response = lead.response
        curvature = ((response[self.modes.band] * weight)[:, None] * self.sd**2).astype(moves.dtype)

        direction, before = np.zeros_like(moves), np.full(moves.shape[:2], np.inf)
        total = 2 * _NEGLIGIBLE * np.count_nonzero(self.sd) / _SETTLED_GAIN
        for _ in range(_MOST_CONJUGATE_STEPS):
            slope = slopes(columns) + centre - moves
            scaled = slope / (1 + curvature)
            size = _dots(slope, scaled)
            with np.errstate(all="ignore"):
                direction = scaled + _per_column(size / before, scaled) * direction
            direction[~np.isfinite(_dots(direction, direction))] = 0
            effect = self._effects(sweeps, self.fields(direction))
            curve = np.add.reduceat(_dots(effect, effect), self.index.first)
            curve += _dots(direction, direction)
            # A column that has no effect, or has converged, is left with rounding alone.
            length = np.where((size > _TINY) & (curve > _TINY), size / (curve + _TINY), 0)
            moves += _per_column(length, moves) * direction
            columns -= _per_column(length[self.index.window], columns) * effect
            before, gained = np.where(length > 0, size, np.inf), (length * size).sum(axis=0)
            total += gained[-1]
            left = _dots(columns, columns).sum(axis=0)
            if np.all(gained <= np.append(_SETTLED * left[:-1], _SETTLED_GAIN * total)):
                break
        hat = self._hat(curvature / (1 + curvature), rng)
        return _Solution(columns, moves, hat, lead=Lead(moves[:, :-1], response))

    def _by_band(self, slopes: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """`Lead.response`, from the slopes of white noise in all windows."""
        sd, squares = self.sd[:, 0].astype(float), np.mean(np.square(slopes, dtype=float), axis=1)
        squares = (squares / np.where(sd > 0, sd, np.inf) ** 2).sum(axis=0)
        weights = ((sd > 0) * weight).sum(axis=0)
        return self.modes.by_band(squares) / (self.modes.by_band(weights) + 1e-300)

    def _hat(self, leverage: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A random field with each mode's `leverage` as its power, shared out over the readings."""
        index, by_mode = self.index, leverage[:, 0].sum(axis=-1, keepdims=True)
        signs = 2 * rng.integers(2, size=(len(index), *by_mode.shape[1:]), dtype=np.int8) - 1
        hat = self.modes.fields(np.sqrt(by_mode)[index.window] * signs)[:, None] * (self.gain > 0)
        counts = np.add.reduceat(_dots(self.gain > 0, np.ones_like(self.gain)), index.first)
        wanted = np.minimum(by_mode.sum(axis=1), counts)
        scale = np.sqrt(wanted / (np.add.reduceat(_dots(hat, hat), index.first) + 1e-300))
        return hat * _per_column(scale[index.window], hat)

    def _effects(self, jacobian: Jacobian, starts: np.ndarray, moved: int = 0) -> np.ndarray:
        """On the weighted errors. The first `moved` cases also change one unknown each, by one."""
        changes = np.eye(starts.shape[1], self.width) * (np.arange(self.width) < moved)
        shared, local = np.split(changes, [self.unknowns.shared], axis=1)
        readings = jacobian.forward(
            starts, shared, np.broadcast_to(local, (len(starts), *local.shape))
        )
        with np.errstate(all="ignore"):
            readings *= self.gain
            # Their squares must not overflow.
            return np.where(np.abs(readings) < np.finfo(readings.dtype).max ** 0.4, readings, 0)


def _dots(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Over all but the first two axes."""
    return np.einsum("wci,wci->wc", *(one.reshape(*one.shape[:2], -1) for one in (a, b))).astype(
        float
    )


def _per_column(numbers: np.ndarray, like: np.ndarray) -> np.ndarray:
    return numbers.reshape(*numbers.shape, *(1,) * (like.ndim - 2)).astype(like.dtype)


def _flat(readings: np.ndarray) -> np.ndarray:
    """From (entry, column, ...) to (value, column)."""
    return np.moveaxis(readings, 1, -1).reshape(-1, readings.shape[1])


def _like(flat: np.ndarray, readings: np.ndarray) -> np.ndarray:
    return np.moveaxis(flat.reshape(len(readings), *readings.shape[2:], -1), -1, 1)
