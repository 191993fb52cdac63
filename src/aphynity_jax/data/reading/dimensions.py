"""Arrays whose axes have names, as in NetCDF."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from aphynity_jax.data.reading import limits
from aphynity_jax.data.reading.names import RUN_NAMES, matches, plain, time_columns
from aphynity_jax.data.reading.options import Options
from aphynity_jax.data.reading.table import Variables
from aphynity_jax.data.reading.table_runs import run_label


def aligned(variables: Variables, leader: str) -> Variables:
    """Every array with its axes in the leader's order: on a square grid, no shape would tell."""
    names = list(variables.dimensions)
    found = matches(leader, names, loosely=False) or matches(leader, names, loosely=True)
    if not found:
        return variables
    rank = {dimension: i for i, dimension in enumerate(variables.dimensions[names[found[0]]])}
    arrays, dimensions = dict(variables.arrays), {}
    for name, own in variables.dimensions.items():
        order = np.argsort([rank.get(dimension, -1) for dimension in own], kind="stable")
        arrays[name] = np.transpose(arrays[name], order)
        dimensions[name] = tuple(own[i] for i in order)
    return replace(variables, arrays=arrays, dimensions=dimensions)


def run_dimension(variables: Variables, options: Options) -> str | None:
    dimensions = [d for own in variables.dimensions.values() for d in own]
    if options.trajectory is not None:
        return str(options.trajectory) if options.trajectory in dimensions else None
    return next((d for d in dimensions if plain(d) in RUN_NAMES), None)


def split_along(variables: Variables, dimension: str) -> Iterator[tuple[str, Variables]]:
    leading = {
        name: np.moveaxis(np.asarray(variables.arrays[name]), own.index(dimension), 0)
        for name, own in variables.dimensions.items()
        if dimension in own
    }
    others = {
        name: tuple(d for d in own if d != dimension) for name, own in variables.dimensions.items()
    }
    count = len(next(iter(leading.values())))
    limits.check_limit(variables.label, count, limits.MAX_RUNS, "runs")
    for i in range(count):
        label = run_label(leading[dimension][i]) if dimension in leading else str(i + 1)
        arrays = {**variables.arrays, **{name: runs[i, ...] for name, runs in leading.items()}}
        yield label, Variables(f"{variables.label}, run {label}", arrays, others, variables.caveat)


def time_dimension(variables: Variables, clock: str | None) -> str | None:
    if own := variables.dimensions.get(clock or ""):
        return own[-1]
    dimensions = list(dict.fromkeys(d for own in variables.dimensions.values() for d in own))
    return next((dimensions[i] for i in time_columns(dimensions)), None)
