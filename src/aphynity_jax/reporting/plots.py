"""The plots of a run: its forecast, its training, and its parameters that vary."""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from aphynity_jax.data.trajectories import Trajectories, Trajectory
from aphynity_jax.errors import AphynityWarning
from aphynity_jax.reporting.drawing import HYBRID, label, panels, save
from aphynity_jax.reporting.field_plot import draw_fields
from aphynity_jax.reporting.series_plot import draw_series
from aphynity_jax.runs.result import Result

_MOST_RUNS = 3
_MOST_PARAMETERS = 8
_MOST_GRID_VALUES = 2**25
_TRAINING = {
    "loss": "training loss",
    "validation": "validation loss",
    "multiplier": "λ",
    "residual_norm": "‖Fa‖²",
}


def plot_forecast(result: Result, data: Trajectories, path: str | Path, warmup: int = 1) -> Figure:
    """Draw the forecast against the data and the physics alone, into `path`.

    It shows the first three runs of an ODE, or the first run on a grid. Each is forecast from its
    first `warmup` rows, counted from its first measurement.
    """
    result.physics.check(data)
    runs = [_from_first_measurement(run) for run in data]
    runs = [run for run in runs if len(run) > warmup] or runs
    if data.grid_shape:
        runs = [runs[0][: max(_MOST_GRID_VALUES // runs[0].x[0].size, warmup + 1)]]
    data = replace(data, runs=tuple(runs[:_MOST_RUNS]))
    models, alone = {"forecast": result}, result.physics_alone
    if alone is not result:
        models["physics alone"] = alone
    with warnings.catch_warnings():
        # The plot itself shows a forecast that strays.
        warnings.simplefilter("ignore", AphynityWarning)
        forecasts = {name: model.predict(data, warmup) for name, model in models.items()}
    if data.grid_shape:
        fields = {"data": data[0].x} | {name: f[0].observed for name, f in forecasts.items()}
        figure = draw_fields(data.observed, data[0].t, fields)
    else:
        figure = draw_series(result.physics, data, forecasts, warmup)
    save(figure, path)
    return figure


def plot_history(result: Result, path: str | Path) -> Figure:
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


def plot_functions(result: Result, path: str | Path) -> Figure:
    """Draw each varying parameter with its 95 % band, against each name that it varies with."""
    curves = [
        (name, *one) for name, on in result.metrics["functions"].items() for one in on.items()
    ]
    columns = min(len(curves), 3)
    figure, axes = panels(-(-len(curves) // columns), columns, (3.6, 2.6))
    for one, (name, variable, curve) in zip(axes.flat, curves, strict=False):
        at, value, low, high = (np.array(curve[k], float) for k in ("at", "value", "low", "high"))
        one.fill_between(at, low, high, color=HYBRID, alpha=0.25, linewidth=0)
        one.plot(at, value, color=HYBRID)
        label(one, x=variable, y=f"{name}, with its 95 % band")
    for unused in axes.flat[len(curves) :]:
        unused.remove()
    save(figure, path)
    return figure


def _from_first_measurement(run: Trajectory) -> Trajectory:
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
