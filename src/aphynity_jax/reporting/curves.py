"""A model's curves through some runs, at times close enough to draw them smoothly."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from aphynity_jax.data.trajectories import Trajectories, Trajectory
from aphynity_jax.data.windows import Windows
from aphynity_jax.inference.least_squares import Estimate, minimise
from aphynity_jax.inference.normal_equations import LEAST_DAMPING
from aphynity_jax.inference.simulation import WindowIndex, measure, simulate
from aphynity_jax.models.forecaster import Weights
from aphynity_jax.reporting.following import follow
from aphynity_jax.runs.bands import Predictor, Shake
from aphynity_jax.runs.result import Result

_POINTS = 300


@dataclass(frozen=True, eq=False)
class Curve:
    """One run. A row of NaN parts two windows that have starts of their own.

    Attributes:
        t: (time,).
        states: (time, grid..., state).
        observed: (time, grid..., observed).
        at_rows: Like the run's `x`: the prediction of each measurement, or NaN.
        low: Like `observed`, where a band was asked for and is known.
        high: Likewise.
    """

    t: np.ndarray
    states: np.ndarray
    observed: np.ndarray
    at_rows: np.ndarray
    low: np.ndarray | None = None
    high: np.ndarray | None = None


def curves(result: Result, model: Predictor, data: Trajectories, warmup: int | None) -> list[Curve]:
    """Forecasts from `warmup` rows, or else the trajectories that match all rows best."""
    with model.fitted.precision():
        if warmup is not None:
            return _forecasts(model, data, warmup)
        return _trajectories(result, model, data)


def _forecasts(model: Predictor, data: Trajectories, warmup: int) -> list[Curve]:
    most = 1 if model.fitted.grid_shape else _POINTS
    runs, rows = zip(*(_with_rows_between(run, warmup, most) for run in data), strict=True)
    bands = model.predict(replace(data, runs=runs), warmup)
    return [
        Curve(one.t, one.states, one.observed, one.observed[own], one.low, one.high)
        for one, own in zip(bands, rows, strict=True)
    ]


def _with_rows_between(run: Trajectory, warmup: int, most: int) -> tuple[Trajectory, np.ndarray]:
    """With empty rows added after the warm-up, and where the run's own rows then are."""
    if len(run) >= most or not isinstance(warmup, int | np.integer) or not 0 < warmup < len(run):
        return run, np.arange(len(run))
    extra = np.linspace(run.t[warmup - 1], run.t[-1], most)
    extra = extra[np.abs(extra[:, None] - run.t).min(axis=1) > np.ptp(extra) / most / 10]
    places = np.searchsorted(run.t, extra)

    def filled(values: np.ndarray | None, blank: float = np.nan) -> np.ndarray | None:
        return None if values is None else np.insert(values.astype(float), places, blank, axis=0)

    columns: dict[str, Any] = {name: filled(getattr(run, name)) for name in ("x", "u", "sd")}
    finer = replace(
        run,
        t=np.insert(run.t, places, extra),
        amounts=filled(run.amounts, 0),
        lines=None,
        **columns,
    )
    return finer, np.arange(len(run)) + np.searchsorted(extra, run.t)


def _trajectories(result: Result, model: Predictor, data: Trajectories) -> list[Curve]:
    estimate = follow(result, model.fitted, data)
    table, windows = estimate.track.table, estimate.problem.windows
    parts = 1 if model.fitted.grid_shape else -(-_POINTS // int(np.bincount(table.run).min()))
    finer = table.divided(parts) if parts > 1 else table
    index = WindowIndex(finer, Windows(windows.first * parts, windows.last * parts))

    def simulated(one: Estimate) -> tuple[np.ndarray, np.ndarray]:
        starts = one.simulation.states[one.problem.index.first]
        with np.errstate(all="ignore"):
            states = simulate(one.model, one.weights, index, starts)
            return states, np.asarray(measure(one.model, one.weights, index, states), float)

    (states, observed), source, limits = simulated(estimate), finer.source[index.rows], {}
    if model.posterior is not None:
        # Many rows pin a trajectory down, and its band is then nearly all noise.
        rough = len(table) > _POINTS * len(windows)
        variance = model.variance(
            lambda *draw: simulated(_redrawn(model, estimate, *draw))[1], rough
        )
        levels = np.empty(observed.shape)
        for i, run in enumerate(data):
            nearest = np.searchsorted(run.t, finer.t[index.rows[index.run == i]])
            levels[index.run == i] = model.levels(run)[np.minimum(nearest, len(run) - 1)]
        limits = model.limits([observed], levels, variance)
    found = []
    for i, run in enumerate(data):
        own, at_rows = np.flatnonzero(index.run == i), np.full(run.x.shape, np.nan)
        at_rows[source[own[source[own] >= 0]]] = observed[own[source[own] >= 0]]
        breaks = np.flatnonzero(np.diff(index.window[own])) + 1
        columns = {"t": finer.t[index.rows], "states": states, "observed": observed, **limits}
        parted = {key: np.insert(one[own], breaks, np.nan, axis=0) for key, one in columns.items()}
        found.append(Curve(**parted, at_rows=at_rows))
    return found


def _redrawn(model: Predictor, estimate: Estimate, weights: Weights, shake: Shake) -> Estimate:
    """With drawn weights, and the starts that then match measurements with their noise redrawn."""
    problem, simulation = estimate.problem, estimate.simulation
    known = {run.name: i for i, run in enumerate(model.fitted.runs)}
    places = [known.get(name, -1) for name in problem.track.table.data.names]
    # A fitted run's own values are drawn with the rest. A new run's follow from its rows.
    fitted = min(places) >= 0 and np.allclose(
        model.fitted.weights["runs"][places], estimate.weights["runs"]
    )
    runs = weights["runs"][places] if fitted else estimate.weights["runs"]
    stated = problem.track.table.stated_sd(problem.index.rows)
    deviation = model.deviation(
        simulation.predicted, model.noise * (1 if stated is None else stated)
    )
    shaken = problem.changed(measured=shake(problem.measured, deviation))
    return minimise(
        shaken,
        estimate.weights | weights | {"runs": runs},
        () if fitted else ("runs",),
        starts=simulation.starts,
        tolerance=1e-9,
        steps=1,
        damping=LEAST_DAMPING,
        calibrate=False,
    )
