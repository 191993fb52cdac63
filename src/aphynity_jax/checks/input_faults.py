"""What is wrong with the inputs: a gap, a wild value, or the way that they are interpolated."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from aphynity_jax.data.timeline import Timeline, gaps
from aphynity_jax.data.trajectories import Trajectories
from aphynity_jax.formatting import listed
from aphynity_jax.inference.comparison import by_evidence
from aphynity_jax.inference.continuity import refitted
from aphynity_jax.inference.guards import BLOW_UP, NUMERICAL_ERROR
from aphynity_jax.inference.least_squares import Estimate

# An input is missing, and not just sampled unevenly, over this many times its usual spacing.
_GAP = 10


def input_gaps(table: Timeline) -> Iterator[str]:
    """The longest gap in each input that changes."""
    data = table.data
    for i, name in enumerate(data.inputs):
        found = []
        for number, run in enumerate(data):
            values = run.u[..., i].reshape(len(run), -1)[:, 0]
            known = np.flatnonzero(~np.isnan(values))
            if np.ptp(values[known]) == 0:
                continue
            rows = np.unique(np.r_[0, known, len(run) - 1])
            bridged = table.t[(table.run == number) & ~table.opens]
            for k in np.flatnonzero(gaps(run.t[rows], _GAP)):
                early, late = run.t[rows[k : k + 2]]
                # Nothing is simulated across a pause in the recording.
                if np.any((bridged > early) & (bridged <= late)):
                    found.append((late - early, number, rows[k], rows[k + 1]))
        if found:
            _, number, first, last = max(found)
            others = f", the longest of {len(found)}" * (len(found) > 1)
            yield (
                f"The input {name} has a gap{others} between {data.place(number, first)} and "
                f"{data.place(number, last)}. The fit made its values up, and the parameters may "
                "be far off. Fill them in, or split the data there into two runs."
            )


def wild_inputs(estimate: Estimate, free: tuple[str, ...], steps: int) -> Iterator[str]:
    """An input's values that are far out, and that the fit can do without after `steps` steps."""
    table = estimate.problem.track.table
    if table.data.grid_shape or estimate.loss < NUMERICAL_ERROR**2:
        return
    for i, name in enumerate(table.data.inputs):
        data, places = _without_wild_values(table.data, i)
        if not places:
            continue
        tables = (table.with_inputs(data, table.interpolation), table)
        # A real blow to the system is also far out, but the fit cannot do without it.
        if not by_evidence(*(refitted(estimate, one, free, steps) for one in tables)).worse:
            yield (
                f"The input {name} is far outside its usual range in {listed(places[:5])}, and the "
                "measurements show no sign of that. The parameters are probably wrong: correct or "
                "empty the cell."
            )
            return


def interpolation_warnings(better: Mapping[str, str]) -> Iterator[str]:
    for name, kind in better.items():
        yield (
            f"The model fits decisively better if the input {name} is {kind!r} between rows, so "
            f"the parameters may be biased. State that: input_interpolation={{{name!r}: {kind!r}}}."
        )


def _without_wild_values(data: Trajectories, column: int) -> tuple[Trajectories, list[str]]:
    """The data without the values of an input that lie far beyond all its others."""
    values = np.concatenate([run.u[:, column] for run in data])
    distinct = np.unique(values[~np.isnan(values)])
    # A fill value is one number, however often it occurs.
    low, high = np.quantile(distinct[1:-1], [0.02, 0.98]) if len(distinct) > 3 else (0.0, 0.0)
    if low == high:
        low, high = np.nanquantile(values, [0.05, 0.95])
    if low == high:
        return data, []
    runs, places = [], []
    for number, run in enumerate(data):
        wild = np.abs(run.u[:, column] - (low + high) / 2) > BLOW_UP * (high - low) / 4
        u = np.array(run.u, float)
        if np.any(~wild & ~np.isnan(u[:, column])):
            u[wild, column] = np.nan
            places += [data.place(number, int(row)) for row in np.flatnonzero(wild)[:5]]
        runs.append(replace(run, u=u))
    return replace(data, runs=tuple(runs)), places
