"""A model against its data over time: a column for each run, and a row for each quantity."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase

from aphynity_jax.data.trajectories import Trajectories, Trajectory, extremes
from aphynity_jax.formatting import with_unit
from aphynity_jax.inference.outcome import FITTED, HELD_OUT, NEW
from aphynity_jax.model.likelihood import Likelihood
from aphynity_jax.model.physics import Physics
from aphynity_jax.reporting.curves import Curve
from aphynity_jax.reporting.drawing import (
    ALONE,
    DATA,
    HELD,
    HYBRID,
    NETWORK,
    WIDTH,
    Plate,
    drawable,
    label,
    legend,
    limits,
    outline,
    subplots,
)

_MOST_OBSERVED, _MOST_HIDDEN, _MOST_INPUTS = 6, 4, 3
# Of a panel of values and of a slim one, in inches.
_TALL, _SLIM = 1.5, 0.7
_STYLES: tuple[dict[str, Any], ...] = (
    {"color": HYBRID, "linewidth": 1.2, "zorder": 4},
    {"color": ALONE, "linewidth": 1.0, "linestyle": "--", "zorder": 2},
    {"color": NETWORK, "linewidth": 1.0, "linestyle": ":", "zorder": 2},
)
_SHADE: dict[str, Any] = {"color": HYBRID, "alpha": 0.2, "linewidth": 0, "zorder": 1}
_MOST_SHADED = 2000
_DAY = 86_400
_STEPS = {"hold": "steps-post", "backward": "steps-pre"}


@dataclass(frozen=True, eq=False)
class Series:
    """What the figure shows.

    Attributes:
        curves: From each model's label to its curve through every run, the main model first.
        roles: For each run, what the fit did with each row.
        warmup: How many rows set the state, if the curves are forecasts.
        refitted: Whether held-out rows were fitted in the end.
        interpolation: How each input goes from row to row.
    """

    physics: Physics
    data: Trajectories
    curves: Mapping[str, Sequence[Curve]]
    roles: Sequence[np.ndarray]
    warmup: int | None = None
    refitted: bool = False
    interpolation: tuple[str, ...] = ()


def series_plate(series: Series) -> Plate:
    """Each observed quantity has its errors beneath it. Hidden states and inputs follow."""
    physics, data = series.physics, series.data
    # A network's conditions are in the names of its runs.
    moving = [
        i
        for i in range(len(data.inputs))
        if not physics.species or any(np.ptp(run.u[:, i]) for run in data)
    ]
    observed, inputs = data.observed[:_MOST_OBSERVED], moving[:_MOST_INPUTS]
    # The states that sensors see are a field, of which only a line can be drawn against time.
    grid_axes = next(iter(series.curves.values()))[0].states.ndim - 2
    hidden = physics.hidden[: _MOST_HIDDEN * (grid_axes < 2)]
    inputs = inputs * (data[0].u.ndim == 2)
    impulses = data.impulses[: _MOST_INPUTS * (data[0].u.ndim == 2)]

    named = partial(axis_name, data)
    rows = [row for name in observed for row in ((named(name), _TALL), ("error", _SLIM))]
    rows += [("position" if grid_axes else f"{name}\n(hidden)", _TALL * 0.7) for name in hidden]
    rows += [(named(name), _SLIM * 1.3) for name in (*(data.inputs[i] for i in inputs), *impulses)]
    names, heights = zip(*rows, strict=True)

    def draw(figure: FigureBase) -> None:
        axes = subplots(figure, len(rows), len(data), sharex="col", height_ratios=heights)
        for column, run in enumerate(data):
            panels, scale = iter(axes[:, column]), 1 / _DAY if run.dated else 1.0
            curves = {model: runs[column] for model, runs in series.curves.items()}
            sane = _before_straying(run, main := next(iter(curves.values())))
            for i in range(len(observed)):
                _draw_observed(next(panels), next(panels), series, column, i, scale)
            for i in map(physics.states.index, hidden):
                if grid_axes:
                    _draw_field(next(panels), physics, i, main, scale)
                    continue
                lines = {model: (scale * one.t, one.states[:, i]) for model, one in curves.items()}
                _draw_models(next(panels), main.states[:sane, i], lines)
            for i in inputs:
                known = np.isfinite(run.u[:, i])
                points = outline(scale * run.t[known], run.u[known, i])
                style = _STEPS.get(series.interpolation[i], "default")
                next(panels).plot(*points, drawstyle=style, color=DATA, linewidth=0.8)
            for i in range(len(impulses)):
                amounts = np.asarray(run.amounts)[:, i]
                next(panels).vlines(scale * run.t[amounts != 0], 0, amounts[amounts != 0], DATA)
            for one in axes[:, column] if (series.warmup or 0) > 1 else ():
                span = scale * run.t[[0, (series.warmup or 1) - 1]]
                one.axvspan(*span, color="#000000", alpha=0.07, linewidth=0, label="warm-up")
            label(axes[0, column], title=run.name * (len(data) > 1))
            _label_time(axes[-1, column], run, named("time"))
        for one, name in zip(axes[:, 0], names, strict=True):
            label(one, y=name)
        figure.align_ylabels(axes[:, 0])
        legend(figure, axes[0])

    return Plate(WIDTH * max(0.4 * len(data), 1), sum(heights) + 0.9, draw)


def axis_name(data: Trajectories | None, name: str) -> str:
    """With the unit that the file gave it."""
    name = "time" if name == "t" and data and "t" not in (*data.observed, *data.inputs) else name
    return with_unit(name, data.units.get(name, "") if data else "")


def _draw_observed(
    values: Axes, errors: Axes, series: Series, column: int, i: int, scale: float
) -> None:
    run, curves = series.data[column], {m: runs[column] for m, runs in series.curves.items()}
    main, measured = next(iter(curves.values())), run.x[:, i]
    cut, side = Likelihood.of(series.physics).cut(run.x, run.side)
    if side is not None:
        for sign, marker, word in ((-1, "v", "below"), (1, "^", "above")):
            if (beyond := side[:, i] == sign).any():
                points = outline(scale * run.t[beyond], cut[beyond, i])
                values.plot(
                    *points, marker, ms=4, color=DATA, mfc="none", label=f"{word} the limit"
                )
        measured = np.where(side[:, i] == 0, measured, np.nan)
    missed, t = measured - main.at_rows[:, i], scale * main.t
    reference = measured
    if not np.isfinite(measured).any():
        reference = main.observed[: _before_straying(run, main), i]
    ends = [] if main.low is None or main.high is None else [main.low[:, i], main.high[:, i]]
    widths = [end - main.observed[:, i] for end in ends]
    # Errors far beyond the data's own range would say only that the model has strayed.
    reach = 2 * np.ptp(limits(reference))
    bounds = limits(np.clip(np.r_[missed, -missed], -reach, reach), *widths, reach=3)
    for axes, y in ((values, measured), (errors, drawable(missed, bounds))):
        draw_rows(axes, scale * run.t, y, series.roles[column], series.roles, series.refitted)
    lines = {model: (scale * one.t, one.observed[:, i]) for model, one in curves.items()}
    with_band = np.r_[reference, limits(reference, *ends, reach=1) if ends else ()]
    shown = _draw_models(values, with_band, lines)
    if ends:
        some = slice(None, None, -(-len(t) // _MOST_SHADED))
        for axes, (low, high), view in ((values, ends, shown), (errors, widths, bounds)):
            low, high = drawable(low[some], view), drawable(high[some], view)
            axes.fill_between(t[some], low, high, label="95 % band", **_SHADE)
    errors.axhline(0, color=HYBRID, linewidth=0.8, zorder=2)
    errors.set_ylim(bounds)


def draw_rows(
    axes: Axes,
    t: np.ndarray,
    y: np.ndarray,
    roles: np.ndarray,
    every: Sequence[np.ndarray],
    refitted: bool,
) -> None:
    """Measurements, marked by their `roles`. `every` has those of all runs in the figure."""
    told = any(np.any(one != NEW) for one in every)
    known = np.isfinite(y)
    size = 3.5 if known.sum() < 100 else 2.2 if known.sum() < 1000 else 1.2
    hollow = {"markerfacecolor": "none", "markeredgewidth": size / 4}
    held = "held out, then refitted" if refitted else "held out"
    kinds: dict[int, dict[str, Any]] = {
        FITTED: {"label": "fitted data", "marker": "o", "color": DATA, "markeredgewidth": 0},
        HELD_OUT: {"label": held, "marker": "s", "color": HELD, **hollow},
        NEW: {"label": "new data" if told else "data", "marker": "o", "color": DATA, **hollow},
    }
    for role, style in kinds.items():
        if (chosen := known & (roles == role)).any():
            axes.plot(*outline(t[chosen], y[chosen]), linestyle="", ms=size, zorder=3, **style)


def _draw_models(
    axes: Axes,
    reference: np.ndarray,
    lines: Mapping[str, tuple[np.ndarray, np.ndarray]],
) -> tuple[float, float]:
    """Gives the limits of the panel, which a model that blows up does not stretch."""
    bounds = limits(reference, *(y for _, y in lines.values()))
    for (model, (t, y)), style in zip(lines.items(), _STYLES, strict=False):
        axes.plot(*outline(t, drawable(y, bounds)), label=model, **style)
    axes.set_ylim(bounds)
    return bounds


def _draw_field(axes: Axes, physics: Physics, i: int, curve: Curve, scale: float) -> None:
    rows = np.flatnonzero(np.isfinite(curve.t))
    rows = rows[:: -(-len(rows) // _MOST_SHADED)]
    sheet = curve.states[rows, :, i].T
    places = physics.grid.coordinates(shape=sheet.shape[:1]) if physics.grid else range(len(sheet))
    bounds = limits(sheet)
    mesh = axes.pcolormesh(scale * curve.t[rows], places, drawable(sheet, bounds), rasterized=True)
    mesh.set_clim(bounds)
    bar = axes.figure.colorbar(mesh, cax=axes.inset_axes((1.01, 0, 0.02, 1)))
    label(bar.ax, y=f"{physics.states[i]} (hidden)")


def _label_time(axes: Axes, run: Trajectory, name: str) -> None:
    if run.dated:
        axes.xaxis.set_major_locator(ticks := dates.AutoDateLocator(minticks=3, maxticks=7))
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(ticks))
    label(axes, x="time (UTC)" if run.dated else name)


def _before_straying(run: Trajectory, curve: Curve) -> int:
    """How many points come before the curve leaves the data far behind."""
    low, high = extremes(run.x)
    margin = 2 * np.where(high > low, high - low, np.inf)
    strayed = ((curve.observed < low - margin) | (curve.observed > high + margin)).any(axis=1)
    return max(int(np.argmax(np.append(strayed, True))), 1)
