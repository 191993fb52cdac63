"""The short table that ends a run."""

from collections.abc import Iterator, Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from aphynity_jax.runs.result import Result

_MOST_LISTED = 6
_MOST_PARAMETERS = 30
_FIGURES = {
    "error": "error, in standard deviations of the data",
    "residual_norm": "mean squared residual",
    "train_seconds": "seconds of training",
}


def print_summary(result: Result, extra: Mapping[str, Any] | None = None) -> None:
    """Print the parameters beside those of the physics alone, then how the fit went.

    Args:
        result: From `fit` or `load`.
        extra: Further lines, from a label to a number, an array or text.
    """
    console, alone = Console(highlight=False), result.physics_alone
    table = Table("", "fit", box=box.SIMPLE_HEAD, show_edge=False)
    models = [result]
    if alone is not result and result.params:
        table.add_column("physics alone")
        models.append(alone)

    def add(*cells: str) -> None:
        table.add_row(*(Text(_printable(cell, console.encoding)) for cell in cells))

    lines = [list(_parameter_lines(model.params)) for model in models]
    for same in list(zip(*lines, strict=False))[:_MOST_PARAMETERS]:
        add(same[0][0], *(value for _, value in same))
    if len(lines[0]) > _MOST_PARAMETERS:
        add(f"and {len(lines[0]) - _MOST_PARAMETERS} more")
    table.add_section()
    for key, name in _FIGURES.items():
        if result.metrics.get(key) is not None and (key != "residual_norm" or alone is not result):
            add(name, _show(result.metrics[key], 3))
    for name, value in (extra or {}).items():
        add(str(name), _show(value, 4))
    for column in table.columns:
        column.overflow = "fold"
    console.print(table)


def _parameter_lines(params: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    for name, value in params.items():
        if not isinstance(value, Mapping):
            yield name, _show(value)
        elif len(value) <= _MOST_LISTED:
            yield from ((f"{name} ({run})", _show(one)) for run, one in value.items())
        else:
            yield f"{name} ({len(value)} runs)", _show(list(value.values()))


def _show(value: Any, digits: int = 6) -> str:
    if isinstance(value, str | Integral) or value is None:
        return str(value)
    if isinstance(value, Mapping):
        return ", ".join(f"{name} {_show(one, digits)}" for name, one in value.items())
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
