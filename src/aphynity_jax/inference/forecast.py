"""The one forecast: a `Problem` with the shared weights held sets the state, and then the model
runs on with its steps checked, by times and inputs alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from aphynity_jax.data.history import History
from aphynity_jax.data.inputs import Interval
from aphynity_jax.data.splines import spline_slopes
from aphynity_jax.data.timeline import Timeline, check_span
from aphynity_jax.data.trajectories import Trajectories
from aphynity_jax.data.windows import Windows
from aphynity_jax.inference.comparison import Score, compared
from aphynity_jax.inference.disturbed import Disturbed, start_doubt, stated_scatter
from aphynity_jax.inference.failures import (
    first_failure,
    refuse_failures,
    refuse_piled_events,
    without_events,
)
from aphynity_jax.inference.fitted import Dynamics, Fitted
from aphynity_jax.inference.forecast_warnings import (
    check_warmup,
    warn_of_bounds,
    warn_of_dropped_starts,
    warn_of_forecast,
    warn_of_short_warmup,
)
from aphynity_jax.inference.guards import GRID_VALUES
from aphynity_jax.inference.ladder import ladder
from aphynity_jax.inference.least_squares import FINAL, FIRST_DAMPING, Estimate, Stop, minimise
from aphynity_jax.inference.noise_formulas import levels_factor
from aphynity_jax.inference.problem import FLAT, HIDDEN_STARTS, Problem
from aphynity_jax.inference.simulation import Simulation, WindowIndex, encode, simulate
from aphynity_jax.inference.state_estimates import StateEstimates, first_estimates
from aphynity_jax.inference.unknowns import NOISE
from aphynity_jax.kernels.programs import full_precision, is_traced
from aphynity_jax.model.measurements import check_measurements
from aphynity_jax.model.model import Model, cast
from aphynity_jax.model.noise import namespace
from aphynity_jax.model.param_space import Deviates
from aphynity_jax.model.physics import measures_every_state
from aphynity_jax.solve.rollout import rollout

# A plain call goes through its intervals so many at a time, so that one program serves any number.
_INTERVALS_IN_A_CALL, _VALUES_IN_A_CALL = 256, 2**20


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


class Prediction(NamedTuple):
    """
    Attributes:
        table: The rows of all runs.
        warm: Those of the warm-up, in `table`.
        start: The estimate on those.
        noise: For each row, what a noise formula multiplies the levels by.
    """

    forecasts: list[Forecast]
    table: Timeline
    warm: np.ndarray
    start: Estimate
    noise: np.ndarray

    def by_run(self, values: np.ndarray) -> list[np.ndarray]:
        """From the rows of `table` to those of each run. Rows before the start get NaN."""
        own = np.flatnonzero(self.table.source >= 0)
        parts = np.split(
            values[own], np.searchsorted(self.table.run[own], np.arange(1, len(self.table.data)))
        )
        pairs = zip(self.table.data, parts, strict=True)
        return [
            np.insert(part, [0] * (len(run) - len(part)), np.nan, axis=0) for run, part in pairs
        ]


def predict(fitted: Fitted, data: Trajectories, warmup: int, refine: bool = True) -> Prediction:
    """The arguments are those of `Result.predict`."""
    physics = fitted.model.physics
    physics.check(data, fitted.grid_shape)
    check_warmup(fitted, data, warmup)
    check_measurements(physics, data.rows(0, warmup), fitting=False)
    table = fitted.timeline(data)
    first = table.stretches[0]
    given = np.where((table.source >= 0) & (table.source < warmup), np.arange(len(table)), 0)
    ends = np.maximum(np.maximum.reduceat(given, first), first)
    warm = np.flatnonzero(np.arange(len(table)) <= ends[table.run])
    lengths = fitted.window_lengths if warmup > 1 else ()
    if fitted.pushes is None:
        start = warm_up(fitted, table.select(warm), lengths, refine)
    else:
        start = filter_on(fitted, table.select(warm), refine, from_nothing=True)
    contested = lengths and table.begins.any() and fitted.pushes is None
    if contested and (dropped := _contradicted(fitted, start, lengths, refine)).any():
        warn_of_dropped_starts(np.array(data.names)[dropped].tolist())
        table = replace(table, begins=table.begins & ~dropped[table.run])
        start = warm_up(fitted, table.select(warm), lengths, refine)
    weights = start.weights
    states = np.empty((len(table), *fitted.grid_shape, len(physics.states)), fitted.model.dtype)
    track = start.problem.track.updated(start.problem.index.rows, start.simulation.states)
    states[warm] = track.at(np.arange(len(warm)))
    # Each row of the warm-up is a window, so that it is read as the others are.
    windows = Windows(warm, np.where(np.isin(warm, ends), table.stretch_end[warm], warm))
    index = WindowIndex(table, windows)
    found = simulate(fitted.forecaster, weights, index, states[warm], True)
    refuse_failures(fitted.forecaster, index, found)
    if physics.totals:
        found = replace(found, predicted=_totals_along(fitted.forecaster, table, found))
    warn_of_bounds(fitted, weights, data)
    warn_of_forecast(
        fitted, np.array(data.names)[table.run].tolist(), table.t, found.states, table.u
    )
    prediction = Prediction([], table, warm, start, levels_factor(fitted.model, index, found))
    columns = zip(
        data, *map(prediction.by_run, (found.states, found.predicted)), weights["runs"], strict=True
    )
    forecasts = [
        Forecast(run.name, run.t, x, y, fitted.known_values(local)) for run, x, y, local in columns
    ]
    return prediction._replace(forecasts=forecasts)


def _totals_along(model: Model, table: Timeline, found: Simulation) -> np.ndarray:
    """The readings at every row, with the totals summed across the windows of a warm-up."""
    rows = np.flatnonzero(~table.opens[1:])
    steps = WindowIndex(table, Windows(rows, rows + 1))
    readings = found.predicted.copy()
    if len(rows):
        readings[rows + 1] = simulate(model, found.weights, steps, found.states[rows]).predicted[
            steps.last
        ]
    readings = WindowIndex(table, Windows(*table.stretches)).totalled(readings)
    readings[np.flatnonzero(table.opens)[:, None], ..., np.flatnonzero(table.totals)] = np.nan
    return readings


def warm_up(
    fitted: Fitted, table: Timeline, lengths: Sequence[int], refine: bool = True
) -> Estimate:
    """The states over all of `table`, and the values of the runs that were not fitted.

    They are found on windows of these `lengths`. With none, each run has only one measured row.
    """
    model, physics = fitted.model, fitted.model.physics
    local, unknown = _stored_locals(fitted, table, refine)
    weights = fitted.weights | {"runs": local}
    holes = np.isnan(table.observations(np.arange(len(table)))).any()
    noisy = (fitted.estimated and len(lengths) > 0) or table.begins.any()
    track = first_estimates(model, table, bool(holes or noisy or not measures_every_state(physics)))
    free = ("runs",) * bool(unknown.any())
    whole = Windows(*table.stretches)
    if lengths and whole.steps.any():
        lengths = sorted({min(n, len(table)) for n in lengths[: None if track.estimated else 1]})
        return ladder(
            *(model, weights, track, lengths, free),
            priors=HIDDEN_STARTS,
            tolerance=FINAL,
            calibrate=False,
            settled=~unknown,
            to_the_end=True,
        )[-1]
    # A population says what a run is like before any row does, and each row adds to that.
    drawn = len(Deviates.of(physics).local) == model.local_size
    warn_of_short_warmup(fitted, weights, table, bool(free) and not drawn)
    free = free * bool(drawn and table.measured.any() and track.estimated)
    problem = Problem(model, track, whole, HIDDEN_STARTS)
    problem.settled = ~(unknown & drawn)
    if free or whole.steps.any() or (physics.observe is not None and not fitted.grid_shape):
        return minimise(problem, weights, free, tolerance=FINAL, calibrate=False)
    # The row is the state, as far as anything tells it.
    return Estimate(problem, problem.simulate(weights), Stop.CONVERGED, FIRST_DAMPING)


def filter_on(
    fitted: Fitted, table: Timeline, refine: bool = True, from_nothing: bool = False
) -> Estimate:
    """`warm_up` for a disturbed model. `from_nothing`, the starts are in wide doubt."""
    model, (local, unknown) = fitted.model, _stored_locals(fitted, table, refine)
    track = first_estimates(model, table, estimated=True)
    doubt = start_doubt(model) if from_nothing else 0.0
    problem = Disturbed(model, track, stated_scatter(model, fitted.pushes), FLAT, doubt)
    problem.settled = ~unknown
    weights = fitted.weights | {"runs": local, NOISE: problem.coordinates()}
    return minimise(
        problem, weights, ("runs",) * bool(unknown.any()), tolerance=FINAL, calibrate=False
    )


def _contradicted(
    fitted: Fitted, known: Estimate, lengths: Sequence[int], refine: bool
) -> np.ndarray:
    """(run,) whose warm-up is decisively against the physics' known start."""
    table = known.track.table

    def by_run(estimate: Estimate, values: np.ndarray) -> np.ndarray:
        rows = (values * estimate.problem.distinct).reshape(len(values), -1).sum(axis=1)
        return np.bincount(estimate.problem.index.run, rows, len(table.data))

    def squares(estimate: Estimate) -> np.ndarray:
        return by_run(estimate, estimate.problem.each("square", estimate.simulation))

    counts, before = np.maximum(by_run(known, known.problem.present), 1), squares(known)
    # Errors of less than twice the noise may be the model's own, and say nothing of the start.
    doubted = (before > 4 * counts) & np.isin(np.arange(len(table.data)), table.run[table.begins])
    if not doubted.any():
        return doubted
    freed = replace(table, begins=table.begins & ~doubted[table.run])
    after = squares(warm_up(fitted, freed, lengths, refine))
    price = float(len(fitted.model.physics.states))
    for run in np.flatnonzero(doubted):
        # What a free start leaves counts as noise, if it is more than the fit's.
        inflation = max(after[run] / counts[run], 1)
        free, held = (-one[run : run + 1] / 2 for one in (after, before))
        doubted[run] = compared(Score(free, inflation, price), Score(held, inflation)).better
    return doubted & (before > 4 * after)


def follow(
    fitted: Fitted, table: Timeline, lengths: tuple[int, ...], calibrate: bool = True
) -> Estimate:
    """`warm_up` on all the data, then on windows of the last length with the noise estimated."""
    model = fitted.model
    settled = None
    if table.data.grid_shape and not (model.local_size or model.physics.hidden):
        # Frames are a good first guess of their own starts.
        weights = fitted.weights | {"runs": np.zeros((len(table.data), 0))}
        track = first_estimates(model, table, fitted.estimated)
    else:
        start = warm_up(fitted, table, lengths[:-1] or lengths)
        weights, track, settled = start.weights, start.track, start.problem.settled
    return ladder(
        *(model, weights, track, lengths[-1:]),
        priors=HIDDEN_STARTS,
        steps=20,
        calibrate=calibrate,
        settled=settled,
        grid_values=sampled_values(track),
    )[-1]


def sampled_values(track: StateEstimates) -> int:
    """How many values of a grid a model is followed over. A fit has more, but only one model."""
    return GRID_VALUES // (16 if track.estimated else 4)


def forecast(
    fitted: Fitted,
    dynamics: Dynamics,
    x0: Float[Array | np.ndarray, "*grid state"],
    ts: Float[Array | np.ndarray, " time"],
    columns: Float[Array | np.ndarray, "time ..."],
) -> Float[Array, "time *grid state"]:
    """From a whole state, under any transformation. `columns` are the inputs, then the impulses.

    Times that do not increase give NaN.
    """
    x0 = jnp.asarray(x0, dynamics.model.dtype)
    given = jax.tree.map(lambda a: jnp.asarray(a, x0.dtype), _intervals(fitted, ts, columns))
    return jnp.concatenate([x0[None], _forecast(dynamics, x0, *given)])


def plain_forecast(
    fitted: Fitted, dynamics: Dynamics, x0: np.ndarray, ts: np.ndarray, columns: np.ndarray
) -> np.ndarray:
    """`forecast` of values that can be inspected, and so refused or warned of."""
    check_span("forecast", np.diff(ts) / fitted.longest_step, fitted.longest_step)
    *given, history = cast(_intervals(fitted, ts, columns), fitted.model.dtype)
    size = int(np.clip(_VALUES_IN_A_CALL // x0.size, 1, _INTERVALS_IN_A_CALL))
    states = [x0.astype(fitted.model.dtype)[None]]
    for first in range(0, len(ts) - 1, size):
        rows = np.arange(first, first + size)
        intervals, steps = jax.tree.map(lambda a, rows=rows: a.take(rows, 0, mode="clip"), given)
        steps[rows >= len(ts) - 1] = 0
        states.append(np.asarray(_forecast(dynamics, states[-1][-1], intervals, steps, history)))
    found = np.concatenate(states)[: len(ts)]
    if dynamics.model.physics.events and (row := first_failure(found, np.arange(len(ts)) - 1)):
        rows = np.arange(row - 1, row)
        plain = dynamics._replace(model=without_events(dynamics.model))
        after = _forecast(plain, found[row - 1], *jax.tree.map(lambda a: a[rows], given), history)
        refuse_piled_events(np.asarray(after), ts[row - 1], ts[row])
    warn_of_forecast(
        fitted, ["forecast"] * len(ts), ts, found, fitted.model.physics.split_columns(columns)[0]
    )
    return found


def is_cubic(fitted: Fitted) -> bool:
    return "cubic" in fitted.interpolation


def _intervals(fitted: Fitted, ts: Any, columns: Any) -> tuple[Interval, Any, History | None]:
    """Those between the times, the steps that each needs, and the history that delays read."""
    physics, xp = fitted.model.physics, jnp if is_traced((ts, columns)) else np
    # Times that are known are differenced in float64, as a late clock needs.
    t, dt = ts[:-1], ts[1:] - ts[:-1]
    clock = namespace(dt)
    pieces = clock.maximum(clock.ceil(dt / fitted.longest_step - 1e-3), 1)
    steps = clock.where(dt > 0, pieces * fitted.model.integrator.substeps, np.inf)
    u, amounts = physics.split_columns(xp.asarray(columns))
    slopes = None
    if is_cubic(fitted) and u.shape[0] > 2:
        span = jnp.expand_dims(jnp.asarray(dt), range(1, u.ndim))
        found = spline_slopes(span, (u[1:] - u[:-1]) / span)
        slopes = (found[:-1], found[1:])
    given = None if amounts is None else amounts[:-1]
    rows = Interval.between(fitted.interpolation, t, dt, (u[:-1], u[1:]), slopes, given)
    if physics.remembers:
        before = xp.concatenate([rows.u_start[:1], rows.u_end[:-1]])
        rows = rows._replace(run=0 * dt, u_before=before)
    return rows, steps, History.of_run(rows, ts, u, amounts, u[0]) if physics.delays else None


@jax.jit
def _forecast(
    dynamics: Dynamics, x0: Array, intervals: Interval, steps: Array, history: History | None
) -> Array:
    model, weights, local = dynamics
    model = replace(model.with_stepping(mode="both", rolled=x0.ndim == 1), history=history)

    def cross(x: Array, one: tuple[Interval, Array]) -> Array:
        return jnp.where(one[1] > 0, model.cross(weights, local, x, *one), x)

    with full_precision():
        return rollout(cross, x0, (intervals, steps))


def _stored_locals(fitted: Fitted, table: Timeline, refine: bool) -> tuple[np.ndarray, np.ndarray]:
    """Each run's `local` as far as it is known, and which runs must have theirs estimated."""
    model, data = fitted.model, table.data
    if model.encoder is not None:
        local = encode(model, fitted.weights, table.openings(model.encoder.frames))
        return local, np.full(len(data), refine)
    places = fitted.places(data) if model.local_size else np.zeros(len(data), int)
    local = np.where(places[:, None] < 0, fitted.usual_local, fitted.weights["runs"][places])
    return local, places < 0
