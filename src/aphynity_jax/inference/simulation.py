"""Simulate any set of windows with one compiled program.

Windows are laid end to end in a few lanes, which advance up to a fixed number of steps a call. So
neither the number of windows nor their lengths cause a new compilation, and nor does the number of
sub-steps.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import DTypeLike

from aphynity_jax.data.timeline import Interval, Timeline
from aphynity_jax.data.windows import Windows
from aphynity_jax.models.forecaster import Forecaster, Weights, cast
from aphynity_jax.numerics.batch_norm import BATCH_AXIS
from aphynity_jax.numerics.programs import program

_LANES, _MOST_GRID_LANES = 32, 16
_FEW_LANES, _LONG = 4, 256
_VALUES_IN_A_CALL = 2**16


class WindowIndex:
    """The rows of some windows, end to end. A row that two windows share has two entries.

    Attributes:
        first: (window,) the entry of each window's first row.
        window: (entry,) whose it is.
        rows: (entry,) its row in the table.
        previous: (entry,) the entry before it; itself, for the first of a window.

    With `backward`, each window runs from its last row to its first.
    """

    def __init__(self, table: Timeline, windows: Windows, backward: bool = False) -> None:
        self.table, self.windows = table, windows
        sizes = windows.steps + 1
        self.first = np.cumsum(sizes) - sizes
        self.window = np.repeat(np.arange(len(windows)), sizes)
        position = np.arange(sizes.sum()) - self.first[self.window]
        self.rows = windows.first[self.window] + position
        if backward:
            self.rows = windows.last[self.window] - position
        self.previous = np.arange(len(position)) - (position > 0)
        self.run = table.run[self.rows]
        self._arrivals: dict[DTypeLike, Interval] = {}

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def last(self) -> np.ndarray:
        return self.first + self.windows.steps

    def intervals(self, chosen: np.ndarray | slice, dtype: DTypeLike) -> Interval:
        """The step that leads to each chosen entry."""
        found = self.table.intervals(self.rows[self.previous[chosen]], self.rows[chosen])
        if found.bend is None and not self.table.grid_shape:
            # So that one program serves every interpolation.
            found = found._replace(bend=np.zeros((*found.dt.shape, 2, found.u_end.shape[-1])))
        return cast(found, dtype)

    @cached_property
    def in_step(self) -> tuple[np.ndarray, list[tuple[slice, slice]]]:
        """The entries by their place in their window, and for each step of the windows that take
        it, the parts of that order between which it leads.
        """
        place = np.arange(len(self)) - self.first[self.window]
        # Longest first, so that the windows which go on are the leading ones of those before.
        order, counts = np.lexsort((-self.windows.steps[self.window], place)), np.bincount(place)
        edges = pairwise(zip((np.cumsum(counts) - counts).tolist(), counts.tolist(), strict=True))
        return order, [(slice(a, a + count), slice(b, b + count)) for (a, _), (b, count) in edges]

    def arrivals(self, dtype: DTypeLike) -> Interval:
        """The step that leads to every entry."""
        if dtype not in self._arrivals:
            self._arrivals[dtype] = self.intervals(slice(None), dtype)
        return self._arrivals[dtype]

    @cached_property
    def calls(self) -> list[tuple[np.ndarray, int]]:
        """`laid_out` for a simulation."""
        count, size = len(self.windows), self.table.row_size
        lanes, length = _LANES, 64
        if count <= _FEW_LANES and self.windows.steps.max() > _LONG:
            # Idle lanes would cost more than a second program does.
            lanes, length = _FEW_LANES, _LONG
        if self.table.grid_shape:
            fitting = max(_VALUES_IN_A_CALL // size, 1)
            lanes = min(4 ** int(np.log2(count) / 2), _MOST_GRID_LANES, fitting)
            length = 8 if size < 1024 else 1
            if self.table.has_sensors:
                lanes, length = min(len(self.table.data), _MOST_GRID_LANES, fitting), 32
        return self.laid_out(lanes, length)

    def laid_out(self, lanes: int, length: int) -> list[tuple[np.ndarray, int]]:
        """For each call, the entry that each (step, lane) reaches, and how many steps are needed.

        An idle step has a first entry.
        """
        count, steps = len(self.windows), self.windows.steps
        before = np.cumsum(steps) - steps
        lane = np.minimum(before * lanes // max(steps.sum(), 1), lanes - 1)
        offset = before - before[np.searchsorted(lane, lane)]
        moving = np.flatnonzero(self.previous != np.arange(len(self)))
        window = self.window[moving]
        depth = max(int((offset + steps).max()), 1)
        slots = np.tile(self.first[np.arange(lanes) % count], (depth + -depth % length, 1))
        slots[offset[window] + moving - self.first[window] - 1, lane[window]] = moving
        return [(slots[k : k + length], min(depth - k, length)) for k in range(0, depth, length)]


def simulate(model: Forecaster, weights: Weights, entries: WindowIndex, starts: Any) -> np.ndarray:
    """The state at each entry, from each window's start. `weights["runs"]` gives each `local`."""
    model = model.without_silent_tiers()
    starts, local = cast((starts, weights["runs"]), model.dtype)
    states = np.empty((len(entries), *starts.shape[1:]), model.dtype)
    # Left on the host: `device_put` of so many small arrays takes longer than the work itself.
    fixed = (model.with_substeps(1), shared_weights(model, weights), model.integrator.substeps)
    x = np.zeros((entries.calls[0][0].shape[1], *starts.shape[1:]), model.dtype)
    for chosen, count in entries.calls:
        window = entries.window[chosen]
        restart = entries.previous[chosen] == entries.first[window]
        steps = (restart, starts[window], local[entries.run[chosen]])
        reached = _advance_lanes(*fixed, x, (*steps, entries.intervals(chosen, model.dtype)), count)
        states[chosen[:count]] = rows = np.asarray(reached)[:count]
        x = rows[-1]
    states[entries.first] = starts
    return states


def with_known_starts(
    model: Forecaster, weights: Weights, table: Timeline, rows: np.ndarray, starts: np.ndarray
) -> np.ndarray:
    """The `starts` at some rows, with what the physics knows of those that begin a run."""
    if not (begins := table.begins[rows]).any():
        return starts
    plain, starts, rows = model.first_tiers(0).with_substeps(1), np.array(starts), rows[begins]
    given = cast((weights["runs"][table.run[rows]], starts[begins], table.u[rows]), model.dtype)
    fixed = (plain, shared_weights(plain, weights))
    starts[begins] = in_tiles(_started, fixed, given, min(tile_rows(table.row_size), _LANES))
    return starts


def measure(model: Forecaster, weights: Weights, entries: WindowIndex, states: Any) -> np.ndarray:
    """What the instruments would read at each entry."""
    physics, table = model.physics, entries.table
    if physics.observe is None:
        return physics.output(None, states, table.u, {})  # type: ignore[arg-type, return-value]
    rows = (table.t[entries.rows], states, table.u[entries.rows], weights["runs"][entries.run])
    plain = model.first_tiers(0).with_substeps(1)
    fixed = (plain, shared_weights(plain, weights))
    return in_tiles(_outputs, fixed, cast(rows, model.dtype), tile_rows(table.row_size))


def residual_at(model: Forecaster, weights: Weights, x: Any, u: Any, local: Any) -> np.ndarray:
    """F_a at each of a stack of states, in the user's units."""
    fixed = (model.with_substeps(1), shared_weights(model, weights))
    return in_tiles(_residuals, fixed, cast((local, x, u), model.dtype), tile_rows(x[0].size))


def encode(model: Forecaster, weights: Weights, openings: np.ndarray) -> np.ndarray:
    """The `local` of each run, from its opening rows."""
    fixed = (model.first_tiers(0), cast({"encoder": weights["encoder"]}, model.dtype))
    return in_tiles(_encoded, fixed, cast((openings,), model.dtype), 16)


def shared_weights(model: Forecaster, weights: Weights) -> Weights:
    """The weights that the field reads, whose shapes do not depend on the data."""
    keys = ("physics", "learned", *(f"tier{k}" for k in range(len(model.tiers))))
    return cast({key: weights[key] for key in keys}, model.dtype)


def tile_rows(row_size: int) -> int:
    return int(np.clip(_VALUES_IN_A_CALL // row_size, 1, 1024))


def in_tiles(function: Callable[..., Any], fixed: Any, rows: Any, size: int) -> Any:
    """`function(*fixed, *rows)`, `size` rows at a time, so that it compiles for one shape."""
    leaves, structure = jax.tree.flatten(rows)
    count, parts = len(leaves[0]), []
    for start in range(0, count, size):
        end = start + size
        chosen = slice(start, end) if end <= count else np.arange(start, end) % count
        parts.append(function(*fixed, *jax.tree.unflatten(structure, [a[chosen] for a in leaves])))
    return jax.tree.map(lambda *pieces: np.concatenate(pieces)[:count], *parts)


def substep(k: jax.Array, substeps: int, dtype: np.dtype) -> tuple[jax.Array, jax.Array]:
    """The fractions of an interval between which a sub-step lies."""
    return k.astype(dtype) / substeps, (k + 1).astype(dtype) / substeps


@program()
def _advance_lanes(
    model: Forecaster, weights: Weights, substeps: int, x: Any, steps: Any, count: int
) -> jax.Array:
    rolled = x.ndim == 2 or bool(model.tiers)
    model = replace(model, integrator=replace(model.integrator, rolled=rolled))

    def cross(x: Any, step: Any) -> jax.Array:
        restart, start, local, interval = step

        def part(k: jax.Array, x: jax.Array) -> jax.Array:
            return model.cross(weights, local, x, interval, substep(k, substeps, x.dtype))

        return jax.lax.fori_loop(0, substeps, part, jnp.where(restart, start, x))

    def cross_lanes(k: Any, carry: Any) -> tuple[jax.Array, jax.Array]:
        x, reached = carry
        x = jax.vmap(cross, axis_name=BATCH_AXIS)(x, jax.tree.map(lambda a: a[k], steps))
        return x, reached.at[k].set(x)

    return jax.lax.fori_loop(0, count, cross_lanes, (x, jnp.zeros_like(steps[1])))[1]


@program(once=True)
def _started(model: Forecaster, weights: Weights, *rows: jax.Array) -> jax.Array:
    return jax.vmap(lambda local, x, u: model.started(weights, local, x, u, True))(*rows)


@program()
def _outputs(model: Forecaster, weights: Weights, *rows: Any) -> jax.Array:
    def output(t: Any, x: Any, u: Any, local: Any) -> jax.Array:
        return model.output(weights, local, t, x, u)

    return jax.vmap(output)(*rows)


@program(once=True)
def _residuals(model: Forecaster, weights: Weights, *rows: Any) -> jax.Array:
    return jax.vmap(lambda *row: model.residual(weights, *row), axis_name=BATCH_AXIS)(*rows)


@program()
def _encoded(model: Forecaster, weights: Weights, openings: Any) -> jax.Array:
    return jax.vmap(lambda opening: model.encode(weights, opening), axis_name=BATCH_AXIS)(openings)
