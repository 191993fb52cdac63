"""A model's curves through some runs, at times close enough to draw them smoothly."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from aphynity_jax.data.trajectories import Trajectories, Trajectory
from aphynity_jax.data.windows import Windows
from aphynity_jax.inference.bands import Predictor
from aphynity_jax.inference.disturbed import Disturbed
from aphynity_jax.inference.noise_formulas import levels_factor
from aphynity_jax.inference.outcome import Outcome, followed
from aphynity_jax.inference.simulation import WindowIndex, simulate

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


def curves(
    result: Outcome, model: Predictor, data: Trajectories, warmup: int | None
) -> list[Curve]:
    """Forecasts from `warmup` rows, or else the trajectories that match all rows best."""
    with model.fitted.precision():
        if warmup is not None:
            return _forecasts(model, data, warmup)
        return _trajectories(result, model, data)


def _forecasts(model: Predictor, data: Trajectories, warmup: int) -> list[Curve]:
    most = 1 if model.fitted.grid_shape or model.fitted.known.totals else _POINTS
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
    columns["side"] = filled(run.side, 0)
    finer = replace(
        run,
        t=np.insert(run.t, places, extra),
        amounts=filled(run.amounts, 0),
        lines=None,
        **columns,
    )
    return finer, np.arange(len(run)) + np.searchsorted(extra, run.t)


def _trajectories(result: Outcome, model: Predictor, data: Trajectories) -> list[Curve]:
    estimate = followed(result, model.fitted, data)
    table, windows = estimate.track.table, estimate.problem.windows
    # A disturbed model has no trajectory of its own, so its curve is each row's forecast.
    pushed = isinstance(estimate.problem, Disturbed)
    parts = (
        1 if model.fitted.grid_shape or pushed else -(-_POINTS // int(np.bincount(table.run).min()))
    )
    finer = table.divided(parts) if parts > 1 else table
    index = WindowIndex(finer, Windows(windows.first * parts, windows.last * parts))

    forecaster = estimate.model.with_stepping(refine=model.fitted.error_control)
    simulation = estimate.simulation
    if not pushed:
        simulation = simulate(forecaster, estimate.weights, index, simulation.starts, True)
    states, observed = simulation.states, simulation.predicted.astype(float)
    source, limits = finer.source[index.rows], {}
    if model.posterior is not None:
        variance = model.variance(estimate, index)
        levels = np.empty(observed.shape)
        for i, run in enumerate(data):
            nearest = np.searchsorted(run.t, finer.t[index.rows[index.run == i]])
            levels[index.run == i] = model.levels(run)[np.minimum(nearest, len(run) - 1)]
        levels *= levels_factor(estimate.model, index, simulation)
        limits = model.limits([observed], levels, variance)
    for i in np.flatnonzero(table.totals).tolist():
        # A total has values only where it is read.
        read = np.asarray(finer.closes)[index.rows, i] & (index.previous < np.arange(len(index)))
        for values in (observed, *limits.values()) if observed.ndim == 2 and read.any() else ():
            values[:, i] = np.interp(np.arange(len(index)), np.flatnonzero(read), values[read, i])
    found = []
    for i, run in enumerate(data):
        own, at_rows = np.flatnonzero(index.run == i), np.full(run.x.shape, np.nan)
        at_rows[source[own[source[own] >= 0]]] = observed[own[source[own] >= 0]]
        breaks = np.flatnonzero(np.diff(index.window[own])) + 1
        columns = {"t": finer.t[index.rows], "states": states, "observed": observed, **limits}
        parted = {key: np.insert(one[own], breaks, np.nan, axis=0) for key, one in columns.items()}
        found.append(Curve(**parted, at_rows=at_rows))
    return found
