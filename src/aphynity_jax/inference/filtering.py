"""Follow a record as it arrives: the states so far, and forecasts so many rows ahead."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from aphynity_jax.data.trajectories import Trajectories, Trajectory
from aphynity_jax.data.windows import Windows
from aphynity_jax.errors import AphynityError
from aphynity_jax.inference.disturbed import start_doubt
from aphynity_jax.inference.fitted import Fitted
from aphynity_jax.inference.kalman import (
    Belief,
    Filter,
    Reading,
    Row,
    Scatter,
    blank,
    for_filter,
    in_calls,
    rows_of,
)
from aphynity_jax.inference.simulation import WindowIndex, shared_weights
from aphynity_jax.kernels.programs import program
from aphynity_jax.model.measurements import check_measurements
from aphynity_jax.model.model import Model, cast
from aphynity_jax.model.param_space import Deviates
from aphynity_jax.model.terms import Weights

# Each row carries so many forecasts along.
MOST_AHEAD = 1024


class Memory(NamedTuple):
    """Where a filter stopped.

    Attributes:
        beliefs: (ahead,) from all rows, from all but the last, and so on.
        run: The rows that the next ones follow.
    """

    beliefs: Belief
    run: Trajectory
    local: np.ndarray
    ahead: int

    @property
    def learned(self) -> np.ndarray:
        """`local`, as the rows so far show it."""
        latest = self.beliefs.mean[0]
        return self.local + latest[len(latest) - len(self.local) :]


def filtered(
    fitted: Fitted,
    scatter: Scatter,
    data: Trajectories,
    ahead: int,
    after: Sequence[Memory | None] | None,
) -> list[tuple[Reading, Memory]]:
    """For each run, a reading at each of its rows. The arguments are those of `Result.filter`."""
    physics = fitted.model.physics
    physics.check(data, fitted.grid_shape)
    if fitted.grid_shape:
        raise AphynityError(
            "A filter cannot hold the covariance of a field. Use predict, with a warm-up."
        )
    if not isinstance(ahead, Integral) or not 0 <= ahead <= MOST_AHEAD:
        raise AphynityError(
            f"ahead must be a whole number of rows from 0 to {MOST_AHEAD}, not {ahead!r}."
        )
    check_measurements(physics, data, fitting=False)
    if after is not None and (
        len(after) != len(data) or any(not one or one.ahead != ahead for one in after)
    ):
        raise AphynityError(
            f"after must be what filter gave for the same runs, with ahead={ahead}."
        )
    return [
        _of_run(fitted, scatter, data[i : i + 1], int(ahead), None if after is None else after[i])
        for i in range(len(data))
    ]


def _of_run(
    fitted: Fitted, scatter: Scatter, data: Trajectories, ahead: int, memory: Memory | None
) -> tuple[Reading, Memory]:
    model, count = fitted.model, len(data[0])
    (place,) = fitted.places(data)
    local = fitted.usual_local if place < 0 else fitted.weights["runs"][place]
    if memory is not None:
        local, data = memory.local, replace(data, runs=(_continued(memory.run, data[0]),))
    table = fitted.timeline(data)
    index, weights = (
        WindowIndex(table, Windows(*table.stretches)),
        fitted.weights | {"runs": local[None]},
    )
    centre = model.scales.centre[None, : len(model.physics.states)]
    rows = rows_of(
        model, weights, index, centre, start_doubt(model), _local_doubt(fitted)[None] * (place < 0)
    )
    plain = for_filter(model, table)
    fixed = (
        plain,
        shared_weights(plain, weights),
        cast(scatter, model.dtype),
        model.integrator.substeps,
    )
    beliefs = jax.tree.map(lambda one: np.stack([one] * max(ahead, 1)), blank(model, scatter, rows))
    if memory is not None:
        beliefs, rows = memory.beliefs, jax.tree.map(lambda column: column[1:], rows)
    parts = []
    for part in in_calls(rows):
        beliefs, read = _ahead(*fixed, beliefs, part, now=not ahead, censored=bool(rows.side.any()))
        parts.append(read)

    def at_rows(*pieces: np.ndarray) -> np.ndarray:
        found = np.concatenate(pieces)[: len(rows.counts)][rows.counts]
        # Rows before the start's time have no state.
        return np.insert(found, [0] * (count - len(found)), np.nan, axis=0)

    last = data[0][-1:]
    last = last if model.physics.delays else replace(last, whole=None)
    return jax.tree.map(at_rows, *parts), Memory(jax.device_get(beliefs), last, local, ahead)


def _local_doubt(fitted: Fitted) -> np.ndarray:
    """The variance of a new run's own values: a population's, or that of the fitted runs."""
    runs, model = fitted.weights["runs"], fitted.model
    found = runs.var(axis=0, ddof=1) if len(runs) > 1 else np.ones(runs.shape[1])
    found[Deviates.of(model.physics).local] = model.scales.population**2
    return found


def _continued(last: Trajectory, new: Trajectory) -> Trajectory:
    """The `last` row and then the `new` ones, as a slice of all that came before."""
    if new.t[0] < last.t[0]:
        raise AphynityError(
            f"Run {new.name!r} begins at t = {new.t[0]:g}, but the filter is at {last.t[0]:g}. "
            "Give only the rows that came since."
        )
    old = (
        last
        if last.whole is None
        else last.whole[: np.searchsorted(last.whole.t, last.t[0], "right")]
    )
    columns: dict[str, PyTree] = {
        name: np.concatenate([getattr(old, name), getattr(new, name)]) for name in "txu"
    }
    if old.amounts is not None and new.amounts is not None:
        columns["amounts"] = np.concatenate([old.amounts, new.amounts])
    for name in ("sd", "side"):
        if (values := getattr(new, name)) is not None:
            columns[name] = np.pad(values, ((len(old), 0), (0, 0)))
    whole = replace(new, **columns, lines=None, skipped=1, whole=None)
    return whole[len(old) - 1 :]


@program("now", "censored", short_axes=True, loops=True)
def _ahead(
    model: Model,
    weights: Weights,
    scatter: Scatter,
    substeps: PyTree,
    beliefs: Belief,
    rows: Row,
    *,
    now: bool,
    censored: bool,
) -> tuple[Belief, Reading]:
    """Each reading is that of the oldest belief, or if `now` of one that has seen its own row."""
    steps = Filter(model, weights, scatter, substeps, censored)

    def step(beliefs: Belief, row: Row) -> tuple[Belief, Reading]:
        beliefs = jax.vmap(steps.advanced, (0, None))(beliefs, row)
        newest, oldest = (jax.tree.map(lambda one, k=k: one[k], beliefs) for k in (0, -1))
        newest = steps.updated(newest, row)[0]
        aged = jax.tree.map(
            lambda new, old: jnp.concatenate([new[None], old[:-1]]), newest, beliefs
        )
        beliefs = jax.tree.map(partial(jnp.where, row.counts), aged, beliefs)
        reading = steps.reading(newest if now else oldest, row)
        return jax.vmap(steps.closed, (0, None))(beliefs, row), reading

    return jax.lax.scan(step, beliefs, rows)
