"""Simulate any set of windows with one compiled program.

Windows are laid end to end in one lane or a few, which advance up to a fixed number of steps a
call. So neither the number of windows nor their lengths cause a new compilation, and nor does the
number of sub-steps.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, PyTree
from numpy.typing import DTypeLike

from aphynity_jax.data.inputs import Interval
from aphynity_jax.data.timeline import Timeline
from aphynity_jax.data.windows import Windows
from aphynity_jax.kernels.programs import MANY_NUMBERS, briefly, program, steps_are_cheap
from aphynity_jax.kernels.threads import side_by_side
from aphynity_jax.model.model import Model, cast
from aphynity_jax.model.terms import Weights
from aphynity_jax.solve.rollout import rollout

_LANES, _MOST_GRID_LANES = 32, 16
_FEW_WINDOWS = 4
# Fewer are not worth starting threads for.
_MANY_TILES = 16
# The steps of a call, where each is dear and where it is cheap.
_SHORT, _LONG = 64, 2048
# Up to so many rows, one lane is as quick as many. So it is for any number of them, where steps are
# cheap and hold no more than so many values.
_FEW_ROWS, _WIDE = 256, 64
_VALUES_IN_A_CALL, _SLIGHT_VALUES = 2**16, 2**11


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
        self._layouts: dict[tuple[int, int], Layout] = {}
        self._calls: dict[tuple[object, ...], list[Slots]] = {}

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

    def layout(self, model: Model, weights: Weights) -> "Layout":
        """That of a simulation. Its shape follows the data, so that a fit compiles few programs."""
        table, size = self.table, self.table.row_size
        count = max(int(np.count_nonzero(self.windows.steps)), 1)
        if table.grid_shape:
            fitting = max(_VALUES_IN_A_CALL // size, 1)
            if table.has_sensors:
                return self.laid_out(min(len(table.data), _MOST_GRID_LANES, fitting), 32)
            lanes = min(4 ** int(np.log2(count) / 2), _MOST_GRID_LANES, fitting)
            return self.laid_out(lanes, 8 if size < 1024 else 2)
        few = table.data_rows <= _FEW_ROWS
        if model.integrator.adaptive:
            # Its lanes would all wait for the slowest.
            return self.laid_out(1, _SHORT)
        # A step holds its states, and two bends for each input.
        states = len(model.physics.states) + len(model.physics.totals)
        width = max(states, 2 * table.u.shape[-1], model.local_size)
        wide = width > _WIDE or max(map(np.size, jax.tree.leaves(weights))) >= MANY_NUMBERS
        # So many runs fill the lanes at any length of window, and lanes share vector instructions.
        if wide or len(table.data) >= _LANES or not steps_are_cheap():
            return self.laid_out(1 if few or count <= _FEW_WINDOWS else _LANES, _SHORT)
        return self.laid_out(1, min((MANY_NUMBERS - 1) // width, _FEW_ROWS if few else _LONG))

    def calls(self, layout: "Layout", dtype: DTypeLike, known_starts: bool) -> Iterable["Slots"]:
        """The slots of each call. They are kept, unless they may hold a grid's inputs."""
        made = (
            self.slots(one, dtype, known_starts & busy) for one, busy in zip(*layout, strict=True)
        )
        if self.table.grid_shape:
            return made
        if (key := (layout.entries.shape, dtype, known_starts)) not in self._calls:
            self._calls[key] = list(made)
        return self._calls[key]

    def laid_out(self, lanes: int, length: int) -> "Layout":
        """The windows end to end in so many lanes, for calls of `length` steps."""
        if (lanes, length) in self._layouts:
            return self._layouts[lanes, length]
        lane = np.minimum(self.first * lanes // len(self), lanes - 1)
        lane = lane[self.window]
        depth = np.arange(len(self)) - np.searchsorted(lane, lane)
        entries = np.full((-(-(depth.max() + 1) // length) * length, lanes), -1)
        entries[depth, lane] = np.arange(len(self))
        entries = entries.reshape(-1, length, lanes)
        self._layouts[lanes, length] = Layout(np.maximum(entries, 0), entries >= 0)
        return self._layouts[lanes, length]

    @cached_property
    def spans(self) -> np.ndarray:
        """(entry, observed) the entry at which the total that it reads began, or its window did."""
        closes, entries = self.table.closes, np.arange(len(self))
        assert closes is not None
        marks = closes[self.rows] | (self.previous == entries)[:, None]
        return np.maximum.accumulate(np.where(marks, entries[:, None], 0))[self.previous]

    def totalled(self, values: np.ndarray, axis: int = -1) -> np.ndarray:
        """From each interval's share of the totals to their sums. `axis` is the observed one."""
        for i in np.flatnonzero(self.table.totals):
            own, begun = np.moveaxis(values, axis, 1)[:, i], self.spans[:, i]
            own[self.first] = 0
            for entries in self._later_in_spans(begun):
                own[entries] += own[entries - 1]
        return values

    def shared_out(self, weights: np.ndarray, axis: int = -1) -> np.ndarray:
        """The transpose of `totalled`."""
        weights = weights.copy() if self.table.totals.any() else weights
        for i in np.flatnonzero(self.table.totals):
            own = np.moveaxis(weights, axis, 1)[:, i]
            for entries in reversed(self._later_in_spans(self.spans[:, i])):
                own[entries - 1] += own[entries]
            own[self.first] = 0
        return weights

    def _later_in_spans(self, begun: np.ndarray) -> list[np.ndarray]:
        """The entries that end the second interval of a total, then those of the third..."""
        depth = np.arange(len(self)) - begun
        order = np.argsort(depth, kind="stable")
        return np.split(order, np.searchsorted(depth[order], np.arange(2, depth.max() + 1)))[1:]

    def slots(
        self, chosen: np.ndarray, dtype: DTypeLike, known_starts: np.ndarray | bool
    ) -> "Slots":
        """What leads to each chosen entry."""
        rows = self.rows[chosen]
        restart = self.previous[chosen] == chosen
        begins = restart & self.table.begins[rows] & known_starts
        arrival = cast((self.table.t[rows], self.table.u[rows]), dtype)
        return Slots(restart, begins, self.intervals(chosen, dtype), *arrival)


class Layout(NamedTuple):
    """
    Attributes:
        entries: (call, step, lane) the entry that each reaches. An idle one has the very first.
        busy: Likewise, which are not idle.
    """

    entries: np.ndarray
    busy: np.ndarray


class Slots(NamedTuple):
    """(step, lane) of one call. A slot begins a window, or crosses the interval to its next row.

    Attributes:
        restart: Whether it begins a window.
        begins: Whether the physics' known start holds there.
        t: The time of the row that it reaches.
        u: The inputs there.
    """

    restart: PyTree
    begins: PyTree
    interval: Interval
    t: PyTree
    u: PyTree


@dataclass(frozen=True, eq=False)
class Simulation:
    """Every window, simulated once.

    Attributes:
        weights: What was simulated.
        starts: (window, grid..., state), before the physics' known start is put in.
        states: (entry, grid..., state).
        predicted: (entry, grid..., observed) what the instruments would read.
        sound: Likewise, false where it blew up.
        noise: Likewise, the model's `noise_factors` and the slopes of their logarithms by the
            predictions. Only a `Problem` gives them, and only where there is a noise formula.
        slopes: Those that a filter finds on its way.
    """

    weights: Weights
    starts: np.ndarray
    states: np.ndarray
    predicted: np.ndarray
    sound: np.ndarray
    noise: tuple[np.ndarray, np.ndarray] | None = None
    slopes: np.ndarray | None = None


def simulate(
    model: Model,
    weights: Weights,
    index: WindowIndex,
    starts: np.ndarray,
    known_starts: bool = False,
) -> Simulation:
    """From each window's start, or with `known_starts` from what the physics knows of it.

    `weights["runs"]` gives each run's `local`.
    """
    model = model.without_silent_tiers()
    given, local = cast((starts, weights["runs"]), model.dtype)
    # Left on the host: `device_put` of so many small arrays takes longer than the work itself.
    fixed = (
        model.dynamics.on(index.table),
        shared_weights(model, weights),
        model.integrator.substeps,
    )
    layout = index.layout(model, fixed[1])
    x = np.zeros((layout.entries.shape[-1], *given.shape[1:]), model.dtype)
    states = np.empty((len(index), *given.shape[1:]), model.dtype)
    read = []
    calls = index.calls(layout, model.dtype, known_starts)
    slight = is_slight(model, index.table)
    for chosen, busy, slots in zip(*layout, calls, strict=True):
        own = (given[index.window[chosen]], local[index.run[chosen]])
        with briefly(slight):
            reached, readings = jax.tree.map(np.asarray, _simulated(*fixed, x, *own, slots))
        states[chosen[busy]] = reached[busy]
        x = reached[-1]
        read += [] if readings is None else [readings[busy]]
    if read:
        order = np.argsort(layout.entries[layout.busy])
        predicted = index.totalled(np.concatenate(read)[order])
    else:
        predicted = model.physics.measured_states(states)
    return Simulation(weights, starts, states, predicted, np.isfinite(predicted))


def is_slight(model: Model, table: Timeline) -> bool:
    """Whether a whole fit runs its programs for less time than optimising them would take."""
    plain = not (model.has_networks or model.integrator.adaptive or table.grid_shape)
    return plain and table.data_rows * len(model.physics.states) <= _SLIGHT_VALUES


def at_rows(
    model: Model, weights: Weights, table: Timeline, rows: np.ndarray, states: np.ndarray
) -> Simulation:
    """The `states` at some rows, with what the physics knows of a start, and their readings."""
    return simulate(model, weights, WindowIndex(table, Windows(rows, rows)), states, True)


def unknown_at_start(
    model: Model, weights: Weights, table: Timeline, rows: np.ndarray
) -> np.ndarray:
    """(row, grid..., state) which states the physics does not give at some rows."""
    blank = np.full((len(rows), *table.grid_shape, len(model.physics.states)), np.nan)
    if not table.begins[rows].any():
        return np.isnan(blank)
    return np.isnan(at_rows(model, weights, table, rows, blank).states)


def advance_lanes(
    model: Model,
    weights: Weights,
    substeps: Array | int,
    x: Float[Array, "lane *grid state"],
    starts: Float[Array, "step lane *grid state"],
    local: Float[Array, "step lane local"],
    slots: Slots,
) -> tuple[Float[Array, "step lane *grid state"], Float[Array, "step lane ..."]]:
    """The state that each slot reaches from `x`, and its reading: of a total, the slot's share."""
    count = x.shape[-1]

    def at_row(function: Callable[..., Array], own: Array, slot: Slots, x: Array) -> Array:
        u = model.arrived(weights, own, slot.interval.run, slot.t, x, slot.u)
        return function(weights, own, slot.t, x, u)

    def where(chosen: ArrayLike, first: Array, second: Array) -> Array:
        return jnp.where(
            jnp.expand_dims(chosen, range(jnp.ndim(chosen), first.ndim)), first, second
        )

    def cross(x: Array, one: tuple[Array, Array, Slots]) -> Array:
        start, own, slot = one
        if model.physics.start is not None:
            known = jax.vmap(partial(at_row, model.start))
            start = jax.lax.cond(
                slot.begins.any(),
                lambda: where(slot.begins, known(own, slot, start), start),
                lambda: start,
            )
        crossed = jax.vmap(partial(model.cross, weights, steps=substeps))
        x = model.with_totals(where(slot.restart, start, x[..., :count]))
        reached = jax.lax.cond(
            slot.restart.all(), lambda: x, lambda: crossed(own, x, slot.interval)
        )
        return where(slot.restart, x, reached)

    def read(own: Array, slot: Slots, x: Array) -> Array:
        return model.with_integrals(at_row(model.observe, own, slot, x[..., :count]), x)

    reached = rollout(cross, model.with_totals(x), (starts, local, slots))
    return reached[..., :count], jax.vmap(jax.vmap(read))(local, slots, reached)


@program(loops=True)
def _simulated(
    model: Model, weights: Weights, substeps: Any, x: Any, starts: Any, local: Any, slots: Slots
) -> tuple[Array, Array | None]:
    model = model.with_stepping(
        mode="forward", remat=False, rolled=x.ndim == 2 or bool(model.tiers)
    )
    states, readings = advance_lanes(model, weights, substeps, x, starts, local, slots)
    return states, None if model.physics.observe is None else readings


def residual_at(model: Model, weights: Weights, x: Any, u: Any, local: Any) -> np.ndarray:
    """F_a at each of a stack of states, in the user's units."""
    fixed = (model.dynamics, shared_weights(model, weights))
    return in_tiles(_residuals, fixed, cast((local, x, u), model.dtype), tile_rows(x[0].size))


def encode(model: Model, weights: Weights, openings: np.ndarray) -> np.ndarray:
    """The `local` of each run, from its opening rows."""
    fixed = (model.first_tiers(0), cast({"encoder": weights["encoder"]}, model.dtype))
    return in_tiles(_encoded, fixed, cast((openings,), model.dtype), 16)


def shared_weights(model: Model, weights: Weights) -> Weights:
    """The weights that the field reads, whose shapes do not depend on the data."""
    keys = ("physics", "learned", *(f"tier{k}" for k in range(len(model.tiers))))
    return cast({key: weights[key] for key in keys}, model.dtype)


def tile_rows(row_size: int) -> int:
    return int(np.clip(_VALUES_IN_A_CALL // row_size, 1, 1024))


def in_tiles(function: Callable[..., Any], fixed: Any, rows: Any, size: int) -> Any:
    """`function(*fixed, *rows)`, `size` rows at a time, so that it compiles for one shape."""
    leaves, structure = jax.tree.flatten(rows)
    count = len(leaves[0])

    def tile(start: int) -> PyTree:
        end = start + size
        chosen = slice(start, end) if end <= count else np.arange(start, end) % count
        found = function(*fixed, *jax.tree.unflatten(structure, [a[chosen] for a in leaves]))
        return jax.tree.map(np.asarray, found)

    parts = side_by_side(tile, range(0, count, size), count >= _MANY_TILES * size)
    return jax.tree.map(lambda *pieces: np.concatenate(pieces)[:count], *parts)


@program(once=True)
def _residuals(model: Model, weights: Weights, *rows: Any) -> jax.Array:
    return jax.vmap(lambda *row: model.residual(weights, *row))(*rows)


@program()
def _encoded(model: Model, weights: Weights, openings: Any) -> jax.Array:
    return jax.vmap(lambda opening: model.encode(weights, opening))(openings)


def jumps_at(
    model: Model, weights: Weights, table: Timeline, rows: np.ndarray, states: np.ndarray
) -> Float[np.ndarray, "row *grid state"]:
    """What is added just after each of some `rows`, at which the system is in `states`."""
    if table.amounts is None:
        return np.zeros_like(states)
    plain = model.known
    at = (table.t[rows], states, table.u[rows])
    prompt = ~np.isin(model.physics.impulse_columns, [*model.physics.delays])
    given = cast((weights["runs"][table.run[rows]], at, table.amounts[rows] * prompt), model.dtype)
    fixed = (plain, shared_weights(plain, weights))
    return in_tiles(_jumps, fixed, given, tile_rows(table.row_size))


@program()
def _jumps(model: Model, weights: Weights, *rows: Array) -> Array:
    return jax.vmap(lambda *row: model.jump(weights, *row))(*rows)


def points_at(
    model: Model, weights: Weights, table: Timeline, rows: np.ndarray, states: np.ndarray
) -> tuple[np.ndarray, ...]:
    """(local, t, x, u) at some rows, with delayed inputs as they arrive there."""
    local, t, u = weights["runs"][table.run[rows]], table.t[rows], table.u[rows]
    if set(model.physics.delays) & set(model.physics.inputs):
        plain = model.known.on(table)
        given = cast((local, table.run[rows], t, np.nan_to_num(states), u), model.dtype)
        u = in_tiles(
            _arrived, (plain, shared_weights(plain, weights)), given, tile_rows(table.row_size)
        )
    return local, t, states, u


@program()
def _arrived(model: Model, weights: Weights, *rows: Array) -> Array:
    return jax.vmap(partial(model.arrived, weights))(*rows)
