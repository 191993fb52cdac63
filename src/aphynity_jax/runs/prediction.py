"""Forecast runs: set the state from their first rows, then use only times and inputs."""

import warnings
from dataclasses import dataclass, replace

import numpy as np

from aphynity_jax.data.timeline import Timeline
from aphynity_jax.data.trajectories import Trajectories
from aphynity_jax.data.windows import Windows
from aphynity_jax.errors import AphynityError, AphynityWarning
from aphynity_jax.inference.continuation import best_starts
from aphynity_jax.inference.guards import BLOW_UP, SOLVER_TOLERANCE
from aphynity_jax.inference.least_squares import FINAL, minimise
from aphynity_jax.inference.problem import HIDDEN_STARTS, Problem
from aphynity_jax.inference.simulation import (
    WindowIndex,
    encode,
    measure,
    simulate,
    with_known_starts,
)
from aphynity_jax.inference.state_estimates import StateEstimates, first_estimates
from aphynity_jax.inference.substeps import (
    CHECK_TOLERANCE,
    LOOSE_TOLERANCE,
    StepTest,
)
from aphynity_jax.models.forecaster import Weights
from aphynity_jax.models.measurements import check_measurements
from aphynity_jax.models.param_space import Deviates, numeric_params
from aphynity_jax.models.physics import measures_every_state
from aphynity_jax.runs.fitted import Fitted

# A forecast may pass the range of the training data by this share of it, without a warning.
_GRACE = 0.1
# A forecast is simulated once and not differentiated, so it can afford more than a fit.
_MOST_SUBSTEPS, _CHECKED_INTERVALS = 4096, 2048


@dataclass(frozen=True, eq=False)
class Forecast:
    """One run's forecast, with a row for each of its rows.

    Attributes:
        name: The run's.
        t: (time,).
        states: (time, grid..., state).
        observed: (time, grid..., observed), to compare with the data.
        params: The physical parameters that this run was given.
    """

    name: str
    t: np.ndarray
    states: np.ndarray
    observed: np.ndarray
    params: dict[str, float | np.ndarray]


def predict(fitted: Fitted, data: Trajectories, warmup: int, refine: bool = True) -> list[Forecast]:
    physics = fitted.model.physics
    physics.check(data, fitted.grid_shape)
    _check_warmup(fitted, data, warmup)
    check_measurements(physics, data.rows(0, warmup), fitting=False)
    table = fitted.timeline(data)
    first, last = table.stretches
    given = np.where((table.source >= 0) & (table.source < warmup), np.arange(len(table)), 0)
    ends = np.maximum(np.maximum.reduceat(given, first), first)
    warm = np.flatnonzero(np.arange(len(table)) <= ends[table.run])
    weights, track = warm_up(fitted, table.select(warm), warmup, refine)

    states = np.empty((len(table), *fitted.grid_shape, len(track.names)), fitted.model.dtype)
    states[warm] = track.at(np.arange(len(warm)))
    states = _simulated(fitted, weights, table, Windows(ends, last), states)
    observed = measure(fitted.model, weights, WindowIndex(table, Windows(first, last)), states)
    forecasts = []
    for i, run in enumerate(data):
        rows = np.arange(first[i], last[i] + 1)
        rows = rows[table.source[rows] >= 0]
        # Rows of inputs before the start have no state.
        x, y = (
            np.insert(one[rows], [0] * (len(run) - len(rows)), np.nan, axis=0)
            for one in (states, observed)
        )
        forecasts.append(Forecast(run.name, run.t, x, y, fitted.values(weights["runs"][i])))
    _warn_of_bounds(fitted, weights, data)
    warn_of_forecast(fitted, table, states)
    return forecasts


def roll_out(fitted: Fitted, table: Timeline, start: np.ndarray) -> np.ndarray:
    """The states at the given rows of a timeline of one run."""
    weights = fitted.weights | {"runs": fitted.usual_local[None]}
    states = np.empty((len(table), *start.shape), fitted.model.dtype)
    states[0] = start
    states = _simulated(fitted, weights, table, Windows(*table.stretches), states)
    warn_of_forecast(fitted, table, states)
    return states[table.source >= 0]


def warm_up(
    fitted: Fitted, table: Timeline, warmup: int, refine: bool = True
) -> tuple[Weights, StateEstimates]:
    """Each run's `local` in `weights["runs"]`, and the states over the warm-up rows."""
    model, physics, first = fitted.model, fitted.model.physics, table.stretches[0]
    local, unknown = _stored_locals(fitted, table, refine)
    weights = fitted.weights | {"runs": local}
    holes = np.isnan(table.observations(np.arange(len(table)))).any()
    noisy = (fitted.estimated and warmup > 1) or table.begins.any()
    track = first_estimates(model, table, bool(holes or noisy or not measures_every_state(physics)))

    def with_own_values(problem: Problem) -> tuple[Weights, StateEstimates]:
        estimate = minimise(problem, weights, ("runs",), tolerance=FINAL, calibrate=False)
        runs = np.where(unknown[:, None], estimate.weights["runs"], local)
        return weights | {"runs": runs}, estimate.track

    # A population says what a run is like before any row does, and each row adds to that.
    drawn = len(Deviates.of(physics).local) == model.local_size
    if warmup == 1:
        _warn_of_short_warmup(fitted, weights, table, bool(unknown.any()) and not drawn)
        if drawn and unknown.any() and table.measured.any() and track.estimated:
            whole = Windows(*table.stretches)
            weights, track = with_own_values(Problem(model, track, whole, HIDDEN_STARTS))
        if len(table) == len(first) and (physics.observe is None or fitted.grid_shape):
            starts = with_known_starts(model, weights, table, first, track.at(first))
            return weights, track.updated(first, starts)
        problem = Problem(model, track, Windows(*table.stretches), HIDDEN_STARTS)
        return weights, minimise(problem, weights, tolerance=FINAL, calibrate=False).track

    lengths = fitted.window_lengths if track.estimated else fitted.window_lengths[:1]
    for length in sorted({min(length, len(table)) for length in lengths}):
        problem = Problem.tiled(model, track, length, HIDDEN_STARTS)
        if not len(problem.windows):
            break
        if unknown.any():
            weights, moved = with_own_values(problem)
            problem = Problem(model, moved, problem.windows, HIDDEN_STARTS)
        if track.estimated:
            starts = best_starts(problem, weights)
            track = minimise(
                problem, weights, starts=starts, tolerance=FINAL, calibrate=False
            ).track
    return weights, track


def _simulated(
    fitted: Fitted, weights: Weights, table: Timeline, windows: Windows, states: np.ndarray
) -> np.ndarray:
    """`states`, filled in from each window's first row, with sub-steps enough for this forecast."""
    model, index = fitted.model, WindowIndex(table, windows)
    while True:
        states[index.rows] = simulate(model, weights, index, states[windows.first])
        if not fitted.error_control:
            return states
        track, now = StateEstimates(table, model.physics.states, states), model.integrator.substeps
        if not np.isfinite(states).all():
            # No number of sub-steps converges from where an unstable step has thrown the state.
            reach = BLOW_UP * (np.abs(states[windows.first]).max(axis=0) + model.state_spread)
            track = replace(track, states=np.where(np.abs(states) < reach, states, np.nan))
        test = StepTest(model, weights, track, most=_CHECKED_INTERVALS)
        error = test.error(now)
        # A small error that does not fall with the step is that of rounding, or of a kink.
        if error <= CHECK_TOLERANCE or error < min(LOOSE_TOLERANCE, 4 * test.error(2 * now)):
            return states
        needed = test.enough(SOLVER_TOLERANCE, now, 16 * now)
        needed = needed or test.enough(LOOSE_TOLERANCE, now, _MOST_SUBSTEPS)
        if needed == now:
            return states
        if needed is None and not np.isfinite(states).all():
            # A true blow-up, which has a warning of its own.
            return states
        if needed is None:
            model = model.with_substeps(_MOST_SUBSTEPS)
            states[index.rows] = simulate(model, weights, index, states[windows.first])
            _warn(
                f"The forecast is not accurate even with {_MOST_SUBSTEPS} solver steps between "
                "rows. The equations are stiff there: fit with --solver kvaerno5.",
                depth=6,
            )
            return states
        model = model.with_substeps(needed)


def warn_of_forecast(fitted: Fitted, table: Timeline, states: np.ndarray) -> None:
    finite = np.isfinite(states.reshape(len(states), -1)).all(axis=1)
    if not finite.all():
        row = np.argmin(finite)
        _warn(
            f"The forecast of run {table.data.names[table.run[row]]!r} is not finite from "
            f"t = {table.t[row]:.6g}: the model blows up or leaves the domain of its equations."
        )
    if fitted.uses_network and finite.any():
        warn_of_range(fitted, states, table.u)


def warn_of_range(fitted: Fitted, states: np.ndarray, u: np.ndarray) -> None:
    physics = fitted.model.physics
    low, high = fitted.training_range + _GRACE * np.diff(fitted.training_range, axis=0) * [
        [-1],
        [1],
    ]
    found = np.concatenate([extremes(states), extremes(u)], axis=1)
    outside = np.array([*physics.states, *physics.inputs])[(found[0] < low) | (found[1] > high)]
    if len(outside):
        _warn(
            f"The forecast leaves the range that the training data covered in {', '.join(outside)}."
            " The residual extrapolates there: trust it less, or fit data from that range.",
            depth=6,
        )


def extremes(values: np.ndarray) -> np.ndarray:
    """(2, last axis): the lowest and the highest values that are not NaN."""
    columns = [values[..., i] for i in range(values.shape[-1])]
    return np.array([[f.reduce(c, axis=None) for c in columns] for f in (np.fmin, np.fmax)], float)


def _stored_locals(fitted: Fitted, table: Timeline, refine: bool) -> tuple[np.ndarray, np.ndarray]:
    """Each run's `local` as far as it is known, and which runs must have theirs estimated."""
    model, data = fitted.model, table.data
    unknown = np.zeros(len(data), bool)
    if model.encoder is not None:
        return encode(model, fitted.weights, table.openings(model.encoder.frames)), unknown | refine
    local = np.tile(fitted.usual_local, (len(data), 1))
    places = {known.name: i for i, known in enumerate(fitted.runs)}
    for i, run in enumerate(data if model.local_size else ()):
        if run.name in places and fitted.runs[places[run.name]].continued_by(run, model.physics):
            local[i] = fitted.weights["runs"][places[run.name]]
        else:
            unknown[i] = True
    return local, unknown


def _check_warmup(fitted: Fitted, data: Trajectories, warmup: int) -> None:
    if not isinstance(warmup, int | np.integer) or warmup < 1:
        raise AphynityError(f"The warm-up must be a whole number of rows from 1, not {warmup!r}.")
    encoder = fitted.model.encoder
    if encoder is not None and warmup < encoder.frames:
        raise AphynityError(f"The encoder reads {encoder.frames} rows. Give a warm-up that long.")
    for run in data:
        if len(run) < warmup:
            raise AphynityError(
                f"The warm-up is {warmup} rows, but run {run.name!r} has {len(run)}. Shorten it."
            )
        if np.isnan(run.x[:warmup]).all() and fitted.model.physics.start is None:
            raise AphynityError(
                f"The first {warmup} row(s) of run {run.name!r} hold no measurement to start "
                "from. Fill them in, or give a longer warm-up (--warmup)."
            )


def _warn_of_short_warmup(
    fitted: Fitted, weights: Weights, table: Timeline, unknown_runs: bool
) -> None:
    model, (first, last) = fitted.model, table.stretches
    blank = np.full((len(first), *fitted.grid_shape, len(model.physics.states)), np.nan)
    unset = np.isnan(with_known_starts(model, weights, table, first, blank))
    measured, physics = ~np.isnan(table.observations(last)), model.physics
    if physics.observe is None:
        unset[..., [physics.states.index(name) for name in physics.observed]] &= ~measured
    elif not fitted.grid_shape:
        unset = unset.sum(axis=-1) > measured.sum(axis=-1)
    if unset.any() or unknown_runs:
        what = "per-run parameters" if unknown_runs else "states that it does not hold"
        _warn(
            f"One row cannot set the {what}, so they start at their usual values. Give a longer "
            "warm-up (--warmup)."
        )


def _warn_of_bounds(fitted: Fitted, weights: Weights, data: Trajectories) -> None:
    physics, space = fitted.model.physics, fitted.model.space
    for name, runs in space.on_bounds(physics, weights["physics"], weights["runs"]).items():
        if len(runs) and numeric_params(physics)[name].per_run:
            others = f" and {len(runs) - 1} more" * (len(runs) > 1)
            _warn(
                f"{name} lies on one of its bounds in run {data.names[runs[0]]!r}{others}, so the "
                "rows did not settle it, and the forecast may be far off. Check the bound, the "
                "length of the warm-up, and whether the physics lacks a term."
            )


def _warn(message: str, depth: int = 5) -> None:
    warnings.warn(message, AphynityWarning, stacklevel=depth)
