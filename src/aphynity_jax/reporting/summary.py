"""The short table that ends a run."""

from collections.abc import Iterator, Mapping
from itertools import combinations
from numbers import Integral, Real
from typing import Any

import numpy as np
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from aphynity_jax.formatting import interval_text
from aphynity_jax.inference.guards import SAME_OPTIMUM
from aphynity_jax.inference.outcome import Outcome

_MOST_LISTED = 6
_MOST_PARAMETERS = 30
# In the place of a run's name, which is never empty.
_SPREAD = ""
# Parameters that are correlated more than this are listed.
_CORRELATED = 0.5
_FIGURES = {
    "fit_error": "error of the fit / sd",
    "noise": "noise level",
    "log_likelihood": "log-likelihood",
    "residual_norm": "mean squared residual",
    "train_seconds": "seconds of training",
}


def print_summary(result: Outcome, extra: Mapping[str, Any] | None = None) -> None:
    """Print the parameters with their intervals, beside the physics alone, and how the fit went.

    Args:
        result: From `fit` or `load`.
        extra: Further lines, from a label to a number, an array or text.
    """
    console, alone = Console(highlight=False), result.physics_alone
    table = Table(
        "", "fit", "95 % interval", box=box.SIMPLE_HEAD, show_edge=False, collapse_padding=True
    )
    models = [result]
    if alone is not result and result.params:
        table.add_column("physics alone")
        models.append(alone)

    def add(*cells: str) -> None:
        table.add_row(*(Text(_printable(cell, console.encoding)) for cell in cells))

    lines = [list(_parameter_lines(model)) for model in models]
    for same in list(zip(*lines, strict=False))[:_MOST_PARAMETERS]:
        (label, value, name, run), *others = same
        add(label, value, _interval(result, name, run), *(other[1] for other in others))
    if len(lines[0]) > _MOST_PARAMETERS:
        add(f"and {len(lines[0]) - _MOST_PARAMETERS} more")
    table.add_section()
    for pair, value in _correlations(result)[:_MOST_LISTED]:
        add(f"correlation of {pair}", f"{value:.2f}")
    rows = result.metrics.get("error_rows", "the data")
    headline = {"error": f"forecast error / sd, on {rows}"}
    for key, name in (headline | _FIGURES).items():
        found = [model.metrics.get(key) for model in models]
        if found[0] is None or (key == "residual_norm" and not (found[0] and alone is not result)):
            continue
        rows_of = {name: found}
        if isinstance(found[0], Mapping):
            parts = (part for part, level in found[0].items() if level is not None)
            rows_of = {f"{name} of {p}": [(one or {}).get(p) for one in found] for p in parts}
        for text, values in list(rows_of.items())[:_MOST_LISTED]:
            digits = 6 if key == "log_likelihood" else 3
            mine, *others = ("" if one is None else _show(one, digits) for one in values)
            add(text, mine, "", *others)
    if agreement := starts_that_agree(result):
        add("starts at the best optimum", agreement)
    for name, value in (extra or {}).items():
        add(str(name), _show(value, 4))
    for column in table.columns:
        column.overflow = "fold"
    console.print(table)
    for limit in result.metrics.get("limits", ()):
        if limit not in result.warnings:
            console.print(Text(_printable(limit, console.encoding)))


def starts_that_agree(result: Outcome) -> str:
    """As "3 of 8". Empty where all agree and no number of them was asked for."""
    reached = np.array(result.metrics.get("starts", ()), float) < SAME_OPTIMUM
    telling = len(reached) > 1 and (result.settings.get("starts") or not reached.all())
    return f"{reached.sum()} of {len(reached)}" if telling else ""


def _interval(result: Outcome, name: str, run: str | None) -> str:
    ends = result.intervals.get(name)
    if run == _SPREAD:
        ends = result.metrics["population"][name]["spread_interval"]
    if ends is None:
        return result.metrics.get("not_pinned_down", {}).get(
            name, "fixed" * ("intervals" in result.metrics)
        )
    ends = ends.get(run) if isinstance(ends, Mapping) else ends
    if ends is None or np.ndim(ends[0]):
        return "in metrics.json"
    return interval_text(*ends)


def _correlations(result: Outcome) -> list[tuple[str, float]]:
    """The strongest pair, and any others that are strong, strongest first."""
    table = result.metrics.get("correlations", {})
    pairs = [
        (f"{a} and {b}", table[a][b]) for a, b in combinations(table, 2) if table[a][b] is not None
    ]
    pairs.sort(key=lambda pair: -abs(pair[1]))
    return pairs[:1] + [pair for pair in pairs[1:] if abs(pair[1]) > _CORRELATED]


def _parameter_lines(result: Outcome) -> Iterator[tuple[str, str, str, str | None]]:
    """Each line's label and value, and its parameter and run."""
    for name, value in result.params.items():
        if one := result.metrics.get("population", {}).get(name):
            yield f"{name} (typical)", _show(one["typical"]), name, None
            of = f"log {name}" if one["distribution"] == "lognormal" else name
            yield f"spread of {of}", _show(one["spread"], 3), name, _SPREAD
        elif not isinstance(value, Mapping):
            yield name, _show(value), name, None
        elif len(value) <= _MOST_LISTED:
            yield from ((f"{name} ({run})", _show(one), name, run) for run, one in value.items())
        else:
            yield f"{name} ({len(value)} runs)", _show(list(value.values())), name, None


def _show(value: Any, digits: int = 6) -> str:
    if isinstance(value, str | Integral) or value is None:
        return str(value)
    if isinstance(value, Real):
        return f"{float(value):.{digits}g}"
    array = np.ravel(value)
    if array.size > _MOST_LISTED and array.dtype.kind in "fiu":
        return f"{array.min():.4g} to {array.max():.4g}"
    return ", ".join(_show(one, 4) if isinstance(one, Real) else str(one) for one in array)


def _printable(text: str, encoding: str) -> str:
    """Without control characters, or letters that the terminal's encoding lacks."""
    text = text if text.isprintable() else repr(text)
    return text.encode(encoding, "backslashreplace").decode(encoding)
