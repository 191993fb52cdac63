"""Forecasts of an ODE against time: a row for each quantity and a column for each run."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from aphynity_jax.data.trajectories import Trajectories, Trajectory
from aphynity_jax.models.physics import Physics
from aphynity_jax.reporting.drawing import (
    ALONE,
    DATA,
    HYBRID,
    drawable,
    label,
    limits,
    outline,
    panels,
)
from aphynity_jax.runs.prediction import Forecast, extremes

_MOST_OBSERVED, _MOST_HIDDEN, _MOST_INPUTS = 8, 4, 3
_STYLES: tuple[dict[str, Any], ...] = (
    {"color": HYBRID, "zorder": 4},
    {"color": ALONE, "linestyle": "--", "zorder": 3},
)


def draw_series(
    physics: Physics, data: Trajectories, forecasts: Mapping[str, Sequence[Forecast]], warmup: int
) -> Figure:
    """`forecasts` maps each model's label to its forecast of every run, the main model first."""
    observed, hidden = physics.observed[:_MOST_OBSERVED], physics.hidden[:_MOST_HIDDEN]
    inputs = physics.inputs[:_MOST_INPUTS]
    names = (*observed, *(f"{n}\n(hidden)" for n in hidden), *(f"{n}\n(input)" for n in inputs))
    size = (8.0 if len(data) == 1 else 4.0, 2.4 if len(names) < 3 else 1.6)
    figure, axes = panels(len(names), len(data), size, sharex="col")
    for column, run in enumerate(data):
        t, clock = _clock(run)
        ours = {model: runs[column] for model, runs in forecasts.items()}
        main = next(iter(ours.values()))
        sane = _before_straying(run, main)
        rows = iter(axes[:, column])
        for i in range(len(observed)):
            one, measured = next(rows), run.x[:, i]
            _scatter(one, t, measured)
            reference = measured if np.isfinite(measured).any() else main.observed[: len(sane), i]
            _compare(one, t, reference, {m: f.observed[:, i] for m, f in ours.items()})
        for i in map(physics.states.index, hidden):
            _compare(next(rows), t, sane[:, i], {m: f.states[:, i] for m, f in ours.items()})
        for i in range(len(inputs)):
            known = np.isfinite(run.u[:, i])
            next(rows).step(*outline(t[known], run.u[known, i]), where="post", color=DATA, lw=1)
        for one in axes[:, column] if warmup > 1 else ():
            one.axvspan(t[0], t[warmup - 1], color="#000000", alpha=0.07, lw=0, label="warm-up")
        label(axes[0, column], title=run.name)
        label(axes[-1, column], x=clock)
    for one, name in zip(axes[:, 0], names, strict=True):
        label(one, y=name)
    figure.legend(
        *axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False
    )
    return figure


def _clock(run: Trajectory) -> tuple[np.ndarray, str]:
    if run.dated:
        return run.t - run.t[0], "seconds from the first row"
    return run.t, "time"


def _compare(
    axes: Axes, t: np.ndarray, reference: np.ndarray, curves: Mapping[str, np.ndarray]
) -> None:
    bounds = limits(reference, *curves.values())
    for (model, curve), style in zip(curves.items(), _STYLES, strict=False):
        axes.plot(*outline(t, drawable(curve, bounds)), label=model, linewidth=1.3, **style)
    axes.set_ylim(bounds)


def _scatter(axes: Axes, t: np.ndarray, measured: np.ndarray) -> None:
    known = np.isfinite(measured)
    size = 3.5 if known.sum() < 200 else 1.5
    axes.plot(*outline(t[known], measured[known]), "o", ms=size, color=DATA, label="data")


def _before_straying(run: Trajectory, forecast: Forecast) -> np.ndarray:
    """The states until the forecast leaves the data far behind. They set a hidden state's range."""
    low, high = extremes(run.x)
    margin = 2 * np.where(high > low, high - low, np.inf)
    strayed = ((forecast.observed < low - margin) | (forecast.observed > high + margin)).any(axis=1)
    return forecast.states[: max(int(np.argmax(np.append(strayed, True))), 1)]
