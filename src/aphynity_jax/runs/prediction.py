"""Forecast runs: set the state from their first rows, then use only times and inputs."""

import warnings
from dataclasses import dataclass

import numpy as np

from aphynity_jax.data.timeline import Timeline, tabulate
from aphynity_jax.data.trajectories import Trajectories
from aphynity_jax.data.windows import Windows
from aphynity_jax.errors import AphynityError, AphynityWarning
from aphynity_jax.inference.marquardt import minimise
from aphynity_jax.inference.problem import Problem
from aphynity_jax.inference.simulation import WindowIndex, encode, measure, simulate
from aphynity_jax.inference.state_estimates import StateEstimates, first_estimates
from aphynity_jax.models.forecaster import Weights
from aphynity_jax.models.physics import measures_every_state
from aphynity_jax.runs.fitted import Fitted

# A forecast may pass the range of the training data by this share of it, without a warning.
_GRACE = 0.1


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
    fitted.model.physics.check(data, fitted.grid_shape)
    _check_warmup(fitted, data, warmup)
    table = tabulate(data, fitted.linear, fitted.longest_step)
    first, last = table.stretches
    ends = np.flatnonzero(table.source == warmup - 1)
    warm = np.flatnonzero(np.arange(len(table)) <= ends[table.run])
    weights, track = warm_up(fitted, table.select(warm), warmup, refine)

    states = np.empty((len(table), *fitted.grid_shape, len(track.names)), fitted.model.dtype)
    states[warm] = track.at(np.arange(len(warm)))
    ahead = WindowIndex(table, Windows(ends, last))
    states[ahead.rows] = simulate(fitted.model, weights, ahead, states[ends])
    observed = measure(fitted.model, weights, WindowIndex(table, Windows(first, last)), states)
    forecasts = []
    for i, run in enumerate(data):
        rows = np.arange(first[i], last[i] + 1)
        rows = rows[table.source[rows] >= 0]
        params = fitted.values(weights["runs"][i])
        forecasts.append(Forecast(run.name, run.t, states[rows], observed[rows], params))
    warn_of_doubts(fitted, table, states)
    return forecasts


def roll_out(fitted: Fitted, table: Timeline, start: np.ndarray) -> np.ndarray:
    """The states at the given rows of a table of one run."""
    weights = fitted.weights | {"runs": fitted.usual_local[None]}
    entries = WindowIndex(table, Windows(*table.stretches))
    states = simulate(fitted.model, weights, entries, start[None])
    warn_of_doubts(fitted, table, states)
    return states[table.source >= 0]


def warm_up(
    fitted: Fitted, table: Timeline, warmup: int, refine: bool = True
) -> tuple[Weights, StateEstimates]:
    """Each run's `local` in `weights["runs"]`, and the states over the warm-up rows."""
    model, physics = fitted.model, fitted.model.physics
    local, unknown = _stored_locals(fitted, table, refine)
    weights = fitted.weights | {"runs": local}
    measured = not np.isnan(table.observations(np.arange(len(table)))).any()
    whole = measured and measures_every_state(physics)
    track = first_estimates(model, table, estimated=not whole or (fitted.estimated and warmup > 1))
    if warmup == 1:
        invertible = physics.observe is None or not fitted.grid_shape
        _warn_of_short_warmup(fitted, measured and invertible, bool(unknown.any()))
        if physics.observe is None or fitted.grid_shape:
            return weights, track
        problem = Problem(model, track, Windows(*table.stretches), fitted.loss)
        return weights, minimise(problem, weights, iterations=50).track

    lengths = fitted.window_lengths if track.estimated else fitted.window_lengths[:1]
    for steps in sorted({min(length, len(table)) for length in lengths}):
        problem = Problem.tiled(model, track, steps, fitted.loss)
        if unknown.any():
            solution = minimise(problem, weights, ("runs",), iterations=40)
            weights = weights | {
                "runs": np.where(unknown[:, None], solution.weights["runs"], local)
            }
            problem = Problem(model, solution.track, problem.windows, fitted.loss)
        if track.estimated:
            track = minimise(problem, weights, iterations=40).track
    return weights, track


def warn_of_doubts(fitted: Fitted, table: Timeline, states: np.ndarray) -> None:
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
        if run.name in places and fitted.runs[places[run.name]].continued_by(run):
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
        if np.isnan(run.x[:warmup]).all():
            raise AphynityError(
                f"The first {warmup} row(s) of run {run.name!r} hold no measurement to start "
                "from. Fill them in, or give a longer warm-up (--warmup)."
            )


def _warn_of_short_warmup(fitted: Fitted, measured: bool, unknown_runs: bool) -> None:
    physics = fitted.model.physics
    if not measured or len(physics.observed) < len(physics.states) or unknown_runs:
        what = "per-run parameters" if unknown_runs else "states that it does not hold"
        _warn(
            f"One row cannot set the {what}, so they start at their usual values. Give a longer "
            "warm-up (--warmup)."
        )


def _warn(message: str, depth: int = 5) -> None:
    warnings.warn(message, AphynityWarning, stacklevel=depth)
