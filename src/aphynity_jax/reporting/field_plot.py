"""Forecasts on a grid: space against time in one dimension, and frames in two or three."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from aphynity_jax.reporting.drawing import drawable, label, limits, panels

_MOST_QUANTITIES = 3
_FRAMES = 4
_MOST_PIXELS = 1000
_COLOURS = colormaps["viridis"].with_extremes(bad="#dddddd")


def draw_fields(names: Sequence[str], t: np.ndarray, fields: Mapping[str, np.ndarray]) -> Figure:
    """Each of `fields` is (time, grid..., name). The first sets the range of the colours."""
    names = names[:_MOST_QUANTITIES]
    if next(iter(fields.values())).ndim == 3:
        return _space_and_time(names, t, fields)
    rows = np.unique(np.linspace(0, len(t) - 1, _FRAMES).round().astype(int))
    return draw_frames(names, t[rows], {model: x[rows] for model, x in fields.items()})


def draw_frames(
    names: Sequence[str], t: np.ndarray, fields: Mapping[str, np.ndarray], reach: float = 0
) -> Figure:
    """A column for each time, with its own colours, since a field may fade or grow.

    They span the first field's range, widened towards the others by at most `reach` times itself.
    """
    figure, axes = panels(len(fields), len(names) * len(t), (1.35, 1.5))
    for column, (i, row) in enumerate(np.ndindex(len(names), len(t))):
        frames = [x[row, ..., i] for x in fields.values()]
        frames = [f[..., f.shape[-1] // 2] if f.ndim == 3 else f for f in frames]
        reference = frames[0] if np.isfinite(frames[0]).any() else frames[1]
        bounds = limits(reference, *frames, reach=reach)
        for one, frame in zip(axes[:, column], frames, strict=True):
            image = one.imshow(drawable(frame, bounds), _COLOURS, clim=bounds)
            one.set(xticks=[], yticks=[], frame_on=False)
        bar = figure.colorbar(
            image,
            cax=axes[-1, column].inset_axes((0.1, -0.12, 0.8, 0.06)),
            orientation="horizontal",
        )
        bar.set_ticks(bounds, labels=[f"{bound:.2g}" for bound in bounds], fontsize=7)
        label(axes[0, column], title=f"{names[i]}\nt = {t[row]:.4g}")
    for one, model in zip(axes[:, 0], fields, strict=True):
        label(one, y=model)
    if next(iter(fields.values())).ndim == 5:
        figure.suptitle("The middle slice of the last axis", fontsize=10)
    return figure


def _space_and_time(
    names: Sequence[str], t: np.ndarray, fields: Mapping[str, np.ndarray]
) -> Figure:
    figure, axes = panels(len(names), len(fields), (3.4, 2.6), sharex=True, sharey=True)
    rows = slice(None, None, -(-len(t) // _MOST_PIXELS))
    for i, name in enumerate(names):
        sheets = [x[rows, :, i].T for x in fields.values()]
        bounds = limits(sheets[0])
        for one, model, sheet in zip(axes[i], fields, sheets, strict=True):
            points, shown = np.arange(len(sheet)), drawable(sheet, bounds)
            mesh = one.pcolormesh(t[rows], points, shown, cmap=_COLOURS, rasterized=True)
            mesh.set_clim(bounds)
            label(one, title=model * (i == 0), x="time" * (i == len(names) - 1))
        label(axes[i, 0], y="grid point")
        label(figure.colorbar(mesh, ax=axes[i]).ax, y=name)
    return figure
