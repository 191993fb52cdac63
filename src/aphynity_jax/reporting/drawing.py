"""What every plot shares: colours, a grid of panels, literal labels, and saving."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from aphynity_jax.errors import AphynityError
from aphynity_jax.runs.files import writing

# Told apart with any colour vision.
DATA, HYBRID, ALONE, NETWORK = "#444444", "#0072B2", "#E69F00", "#009E73"

_BINS = 2000
_LONGEST_LABEL = 28


def panels(
    rows: int, columns: int, size: tuple[float, float], **sharing: Any
) -> tuple[Figure, np.ndarray]:
    """A figure and its (rows, columns) axes, each `size` inches wide and high."""
    figure = Figure((size[0] * columns + 0.6, size[1] * rows + 0.6), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **sharing)
    for one in axes.flat:
        one.spines[["top", "right"]].set_visible(False)
    return figure, axes


def label(axes: Axes, *, title: str = "", x: str = "", y: str = "") -> None:
    """Name a panel. The text is the user's, so a dollar sign in it is not mathematics."""
    for put, text in ((axes.set_title, title), (axes.set_xlabel, x), (axes.set_ylabel, y)):
        if text:
            put("\n".join(map(_shortened, text.split("\n"))), parse_math=False, fontsize=10)


def outline(t: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Few enough points to draw, with each stretch's lowest and highest among them."""
    if len(t) <= 2 * _BINS:
        return t, y
    width = -(-len(y) // _BINS)
    bins = np.pad(y, (0, -len(y) % width), "edge").reshape(-1, width)
    picks = [np.where(np.isnan(bins), np.inf, sign * bins).argmin(axis=1) for sign in (1, -1)]
    rows = np.unique(np.minimum(np.array(picks) + width * np.arange(len(bins)), len(y) - 1))
    return t[rows], y[rows]


def limits(reference: np.ndarray, *others: np.ndarray, reach: float = 0.5) -> tuple[float, float]:
    """The range of `reference`, widened towards `others` by at most `reach` times itself."""
    known = reference[np.isfinite(reference)]
    low, high = (float(known.min()), float(known.max())) if known.size else (0.0, 0.0)
    span = high - low or abs(high) or 1.0
    rest = np.concatenate([[low, high], *(other[np.isfinite(other)] for other in others)])
    low, high = max(rest.min(), low - reach * span), min(rest.max(), high + reach * span)
    return low - 0.04 * span, high + 0.04 * span


def drawable(values: np.ndarray, bounds: tuple[float, float]) -> np.ndarray:
    """Without values so far out of view that the renderer would overflow."""
    margin = 100 * (bounds[1] - bounds[0])
    return np.clip(np.asarray(values, float), bounds[0] - margin, bounds[1] + margin)


def save(figure: Figure, path: str | Path, dpi: int = 110) -> None:
    """Write the figure in the format that the suffix names."""
    path, formats = Path(path), figure.canvas.get_supported_filetypes()
    if path.suffix[1:].lower() not in formats:
        raise AphynityError(f"Cannot draw into {path}. End its name in .png, .svg or .pdf.")
    with writing(path), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        path.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, dpi=dpi)


def _shortened(text: str) -> str:
    text = text if text.isprintable() else repr(text)[1:-1]
    half = _LONGEST_LABEL // 2
    return text if len(text) <= _LONGEST_LABEL else f"{text[: half - 1]}…{text[-half:]}"
