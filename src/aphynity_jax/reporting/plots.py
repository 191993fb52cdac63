"""The plots of a run: its forecast, its training, and its parameters that vary."""

import os
import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from aphynity_jax.data.trajectories import Trajectories, Trajectory
from aphynity_jax.errors import AphynityError, AphynityWarning
from aphynity_jax.inference.bands import Predictor
from aphynity_jax.inference.guards import SAME_OPTIMUM
from aphynity_jax.inference.outcome import Outcome, kept_data, row_roles
from aphynity_jax.reporting.curves import curves
from aphynity_jax.reporting.drawing import (
    DATA,
    HYBRID,
    PRINT_DPI,
    Plate,
    assembled,
    label,
    panels,
    picture_path,
    save,
)
from aphynity_jax.reporting.field_plot import draw_fields
from aphynity_jax.reporting.fit_plot import Series, axis_name, series_plate
from aphynity_jax.reporting.runs_plot import draw_runs

_MOST_RUNS = 4
_MOST_PARAMETERS = 8
_MOST_GRID_VALUES = 2**25
_TRAINING = {
    "loss": "training loss",
    "validation": "validation loss",
    "multiplier": "λ",
    "residual_norm": "‖Fa‖²",
}


def plot_result(
    result: Outcome,
    data: Trajectories | None,
    warmup: int | None,
    bands: bool,
    out: str | os.PathLike[str] | None,
) -> Figure:
    """The arguments are those of `Result.plot`."""
    path = None if out is None else picture_path(out)
    data = runs_to_show(result, data, warmup, most=None)
    if len(data) > _MOST_RUNS:
        figure = draw_runs(result, data, warmup)
    else:
        figure = figure_of(
            series_of(result, _models(result, bands and not data.grid_shape), data, warmup)
        )
    if path is not None:
        save(figure, path, PRINT_DPI)
    return figure


def _models(result: Outcome, bands: bool) -> dict[str, Predictor]:
    hybrid = result._fitted.uses_network or result._fitted.model.has_learned
    main = result._predictor if bands else without_bands(result)
    models = {"physics + network" if hybrid else "model": main}
    if hybrid and result.physics_alone is not result:
        models["physics alone"] = without_bands(result.physics_alone)
    return models


def plot_starts(result: Outcome, out: str | os.PathLike[str] | None) -> Figure:
    """The arguments are those of `Result.plot_starts`."""
    path = None if out is None else picture_path(out)
    behind = np.array(result.metrics.get("starts") or (), float)
    if not len(behind):
        raise AphynityError("This result holds no search. Fit with Settings(starts=20).")
    order, reached = np.arange(1, len(behind) + 1), np.sum(behind < SAME_OPTIMUM)
    behind = np.sort(behind)
    figure, ((axes,),) = panels(1, 1, (5.0, 3.0))
    axes.plot(order, behind, "-o", color=DATA, markersize=4, lw=0.7)
    axes.plot(order[:reached], behind[:reached], "o", color=HYBRID)
    axes.set_yscale("symlog", linthresh=SAME_OPTIMUM)
    axes.set_ylim(-0.1 * SAME_OPTIMUM, 2 * behind[np.isfinite(behind)].max(initial=SAME_OPTIMUM))
    axes.set_yticks([tick for tick in axes.get_yticks() if 0 <= tick <= axes.get_ylim()[1]])
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    title = f"{reached} of {len(behind)} starting points reached the best optimum"
    label(axes, title=title, x="starting point, best first", y="nats short of the best")
    if path is not None:
        save(figure, path, PRINT_DPI)
    return figure


def plot_forecast(result: Outcome, data: Trajectories, path: str | Path, warmup: int = 1) -> Figure:
    """Draw forecasts from each run's first `warmup` rows into `path`, without bands."""
    figure = plot_result(result, data, warmup, bands=False, out=None)
    save(figure, path)
    return figure


def without_bands(result: Outcome) -> Predictor:
    return Predictor(result._fitted, result._fitted.model.likelihood.levels)


def runs_to_show(
    result: Outcome, data: Trajectories | None, warmup: int | None, most: int | None = _MOST_RUNS
) -> Trajectories:
    """The first `most` runs of an ODE, or the first on a grid.

    Unless its start is known, a run is shown from its first measurement.
    """
    physics, data = result.physics, kept_data(result) if data is None else data
    physics.check(data)
    rows = warmup if isinstance(warmup, int | np.integer) else 1
    runs = [run if physics.start or physics.impulses else _from_first_value(run) for run in data]
    runs = [run for run in runs if len(run) > rows] or runs
    if data.grid_shape:
        runs = [runs[0][: max(_MOST_GRID_VALUES // runs[0].x[0].size, rows + 1)]]
    return replace(data, runs=tuple(runs[:most]))


def series_of(
    result: Outcome, models: Mapping[str, Predictor], data: Trajectories, warmup: int | None
) -> Series:
    """Of these models of the result's physics. A field is always a forecast."""
    if warmup is None and data.grid_shape:
        encoder = result._fitted.model.encoder
        warmup = encoder.frames if encoder else 1
    if warmup is None:
        models = {
            name + ", one row ahead" * (one.fitted.pushes is not None): one
            for name, one in models.items()
        }
    with warnings.catch_warnings(action="ignore", category=AphynityWarning):
        # The plot itself shows a forecast that strays.
        lines = {name: curves(result, model, data, warmup) for name, model in models.items()}
    return Series(
        result.physics,
        data,
        lines,
        row_roles(result, data),
        warmup,
        refitted=bool(result.metrics.get("refitted")),
        interpolation=result._fitted.interpolation,
    )


def figure_of(series: Series, *below: Plate) -> Figure:
    """Curves against time with further plates `below` them, or else frames of the fields."""
    data = series.data
    if not data.grid_shape:
        return assembled(series_plate(series), *below)
    fields = {"data": data[0].x} | {name: one[0].at_rows for name, one in series.curves.items()}
    return draw_fields(data.observed, data[0].t, fields, series.physics.grid)


def plot_history(result: Outcome, path: str | Path) -> Figure:
    """Draw the losses, λ, ‖F_a‖² and the shared parameters over training, into `path`.

    Grey lines mark each change of the windows' length or of the tier.
    """
    history = result.history
    if not len(history.get("loss", ())):
        figure = Figure((6, 1))
        note = "There is no history: the physics alone is fitted by least squares."
        figure.text(0.5, 0.5, note, ha="center", va="center")
        save(figure, path)
        return figure
    params = [key for key in history if key.startswith("params/")][:_MOST_PARAMETERS]
    titles = _TRAINING | {key: key.removeprefix("params/") for key in params}
    columns = 3 if len(titles) in (5, 6, 9) else 4
    figure, axes = panels(-(-len(titles) // columns), columns, (3.0, 2.2))
    changes = np.flatnonzero((np.diff(history["tiers"]) != 0) | (np.diff(history["window"]) != 0))
    for one, (key, title) in zip(axes.flat, titles.items(), strict=False):
        _trace(one, np.asarray(history[key], float), logarithmic=key in _TRAINING)
        for change in changes:
            one.axvline(change + 1.5, color="#cccccc", linewidth=0.8, zorder=0)
        label(one, title=title, x="epoch (grey: a new stage)" if len(changes) else "epoch")
    for unused in axes.flat[len(titles) :]:
        unused.remove()
    save(figure, path)
    return figure


def plot_functions(result: Outcome, path: str | Path) -> Figure:
    """Draw each varying parameter with its 95 % band, against each name that it varies with."""
    lines = [(name, *one) for name, on in result.metrics["functions"].items() for one in on.items()]
    columns = min(len(lines), 3)
    figure, axes = panels(-(-len(lines) // columns), columns, (3.6, 2.6))
    for one, (name, variable, curve) in zip(axes.flat, lines, strict=False):
        at, value, low, high = (np.array(curve[k], float) for k in ("at", "value", "low", "high"))
        one.fill_between(at, low, high, color=HYBRID, alpha=0.25, linewidth=0)
        one.plot(at, value, color=HYBRID)
        label(one, x=axis_name(result._data, variable), y=f"{name}, with its 95 % band")
    for unused in axes.flat[len(lines) :]:
        unused.remove()
    save(figure, path)
    return figure


def _from_first_value(run: Trajectory) -> Trajectory:
    measured = (row for row, x in enumerate(run.x) if not np.isnan(x).all())
    return run[next(measured, 0) :]


def _trace(axes: Axes, values: np.ndarray, logarithmic: bool) -> None:
    values = np.where(np.isfinite(values), values, np.nan)
    positive = values[values > 0]
    if logarithmic and positive.size and positive.max() > 10 * positive.min():
        axes.set_yscale("log", nonpositive="mask")
    else:
        axes.ticklabel_format(axis="y", useOffset=False, scilimits=(-3, 5))
    axes.plot(np.arange(1, len(values) + 1), values, ".-", color=HYBRID, linewidth=1.3, ms=4)
    axes.locator_params(axis="x", integer=True, nbins=6)
