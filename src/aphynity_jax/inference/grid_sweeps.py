"""The linear response of a grid's readings along a simulation, and its transpose.

Both are swept a few rows at a time about the stored states, as `simulation.py` runs. So neither the
windows' lengths nor the sub-steps cause a new compilation, and memory does not grow with either.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float

from aphynity_jax.data.timeline import Interval
from aphynity_jax.inference.problem import Problem, Simulation
from aphynity_jax.inference.simulation import in_tiles, shared_weights, substep
from aphynity_jax.inference.unknowns import FREE, Unknowns, perturbed
from aphynity_jax.models.forecaster import Forecaster, Weights, cast
from aphynity_jax.numerics.batch_norm import BATCH_AXIS
from aphynity_jax.numerics.programs import program

# Windows advance side by side until a step has about this many values, which hides its overhead.
_VALUES_IN_A_STEP, _MOST_LANES = 2**11, 16
_VALUES_IN_A_CALL = 2**18
# The transpose keeps the state before each sub-step, in a buffer whose size is a power of this.
_ROOM = 16

Rows = TypeVar("Rows")


class _Row(NamedTuple):
    """Where a reading is taken."""

    local: ArrayLike
    t: ArrayLike
    x: ArrayLike
    u: ArrayLike


class _Step(NamedTuple):
    """From the state `x` to a `row`. With `restart`, `x` is the start of a window."""

    restart: ArrayLike
    x: ArrayLike
    interval: Interval
    row: _Row


class Sweeps:
    """Cases go in batches of `cases`, which share the work of following the states."""

    def __init__(
        self, problem: Problem, simulation: Simulation, unknowns: Unknowns, cases: int
    ) -> None:
        index, table = problem.index, problem.track.table
        model = problem.model.without_silent_tiers(unknowns.keys)
        self.asked = unknowns.shared + unknowns.local
        if not self.asked:
            # So that the program for the parameters serves for the starts alone too.
            unknowns = Unknowns(model, simulation.weights, FREE)
        self.index, self.keys, self.dtype = index, unknowns.keys, model.dtype
        self.width, self.substeps = unknowns.shared + unknowns.local, model.integrator.substeps
        self.fixed = (model.with_substeps(1), shared_weights(model, simulation.weights))
        # What follows a blow-up has no weight, but a NaN would spread through the transpose.
        states = simulation.states
        states = np.where(np.isfinite(states), states, model.scales.centre[: states.shape[-1]])
        local = simulation.weights["runs"][index.run]
        rows = cast(_Row(local, table.t[index.rows], states, table.u[index.rows]), self.dtype)
        size = states[0].size * -(-cases // 4)
        lanes = int(np.clip(_VALUES_IN_A_STEP // size, 1, _MOST_LANES))
        # No more than there can be windows, by a count that is the same throughout a fit.
        most = (
            len(table.data) if table.has_sensors else sum(-(-len(run) // 8) for run in table.data)
        )
        lanes = min(lanes, most)
        self.lanes, self.shape = lanes, (lanes, cases, *states.shape[1:])
        length = int(np.clip(_VALUES_IN_A_CALL // np.prod(self.shape), 1, 32))
        self.first = (
            jax.tree.map(lambda a: a[index.first], rows),
            table.begins[index.windows.first],
        )
        self.calls = []
        for chosen, count in index.laid_out(lanes, length):
            before = index.previous[chosen]
            restart, row = before == index.first[index.window[chosen]], _taken(rows, chosen)
            step = _Step(restart, rows.x[before], index.intervals(chosen, self.dtype), row)
            self.calls.append((chosen, count, step))

    def forward(
        self, starts: Float[np.ndarray, "window case ..."], unknowns: bool = False
    ) -> Float[np.ndarray, "entry case ..."]:
        """What changes of the starts do to the readings.

        With `unknowns`, each of the first cases also changes one unknown by one.
        """
        changes = np.eye(starts.shape[1], self.width)
        changes[self.asked * unknowns :] = 0
        return self._in_batches(self._forward, starts, changes[None])

    def backward(
        self, readings: Float[np.ndarray, "entry case ..."]
    ) -> Float[np.ndarray, "window case ..."]:
        """The transpose of `forward` by the starts."""
        return self._in_batches(self._backward, readings)

    def _in_batches(self, sweep: Callable[..., np.ndarray], *arrays: np.ndarray) -> np.ndarray:
        count, size = arrays[0].shape[1], self.shape[1]
        batches = (np.arange(first, first + size) % count for first in range(0, count, size))
        found = [sweep(*(cast(one[:, batch], self.dtype) for one in arrays)) for batch in batches]
        return np.concatenate(found, axis=1)[:, :count]

    def _forward(self, starts: np.ndarray, changes: np.ndarray) -> np.ndarray:
        index, keys, fixed = self.index, self.keys, (self.fixed[0], self.fixed[1], changes[0])
        starts, first = in_tiles(
            partial(_begun, keys=keys), fixed, (*self.first, starts), self.lanes
        )
        found = np.empty((len(index), *first.shape[1:]), self.dtype)
        carried: ArrayLike = np.zeros(self.shape, self.dtype)
        for chosen, count, step in self.calls:
            carried, readings = _forward_steps(
                *fixed, self.substeps, carried, step, starts[index.window[chosen]], count, keys=keys
            )
            found[chosen[:count]] = np.asarray(readings)[:count]
        found[index.first] = first
        return found

    def _backward(self, readings: np.ndarray) -> np.ndarray:
        index = self.index
        found = in_tiles(_unread, self.fixed, (self.first[0], readings[index.first]), self.lanes)
        room = _ROOM ** max(int(np.ceil(np.log(self.substeps) / np.log(_ROOM) - 1e-9)), 1)
        carried: ArrayLike = np.zeros(self.shape, self.dtype)
        for chosen, count, step in reversed(self.calls):
            carried, reached = _backward_steps(
                *self.fixed, self.substeps, carried, step, readings[chosen], count, room=room
            )
            opening = step.restart & (index.previous[chosen] != chosen)
            found[index.window[chosen[opening]]] += np.asarray(reached)[opening]
        return found


def _taken(rows: Rows, index: ArrayLike | tuple[int, ...]) -> Rows:
    return jax.tree.map(lambda column: column[index], rows)


def _moved(
    function: Callable[[Weights, Array, Array], Array],
    at: tuple[Weights, ArrayLike, ArrayLike],
    keys: tuple[str, ...],
    changes: Array,
    shifts: Array,
) -> tuple[Array, Array]:
    """The value of `function(weights, local, x)`, and its change in each case."""

    def one(change: Array, shift: Array) -> tuple[Array, Array]:
        return jax.jvp(
            lambda change, x: function(*perturbed(*at[:2], keys, change), x),
            (jnp.zeros(changes.shape[1], changes.dtype), at[2]),
            (change, shift),
        )

    return jax.vmap(one, out_axes=(None, 0))(changes, shifts)


def _reading(model: Forecaster, row: _Row, weights: Weights, local: ArrayLike, x: Array) -> Array:
    return model.output(weights, local, row.t, x, row.u)


def _pulled(function: Callable[[Array], Array], x: ArrayLike, cases: Array) -> Array:
    return jax.vmap(jax.vjp(function, x)[1])(cases)[0]


@program("keys")
def _begun(
    model: Forecaster,
    weights: Weights,
    changes: Array,
    rows: _Row,
    begins: Array,
    shifts: Array,
    *,
    keys: tuple[str, ...],
) -> tuple[Array, Array]:
    """The change of each start, given what the physics knows of it, and that of its reading."""

    def one(row: _Row, begins: Array, shifts: Array) -> tuple[Array, Array]:
        at, start = (
            (weights, row.local, row.x),
            partial(model.started, u=jnp.asarray(row.u), begins=begins),
        )
        shifts = _moved(start, at, keys, changes, shifts)[1]
        return shifts, _moved(partial(_reading, model, row), at, keys, changes, shifts)[1]

    return jax.vmap(one)(rows, begins, shifts)


@program()
def _unread(model: Forecaster, weights: Weights, rows: _Row, readings: Array) -> Array:
    def one(row: _Row, readings: Array) -> Array:
        return _pulled(partial(_reading, model, row, weights, row.local), row.x, readings)

    return jax.vmap(one)(rows, readings)


@program("keys")
def _forward_steps(
    model: Forecaster,
    weights: Weights,
    changes: ArrayLike,
    substeps: int,
    carried: ArrayLike,
    steps: _Step,
    starts: ArrayLike,
    count: int,
    *,
    keys: tuple[str, ...],
) -> tuple[Array, Array]:
    rolled = bool(model.tiers)
    integrator = replace(model.integrator, forward_mode=True, remat=False, rolled=rolled)
    model = replace(model, integrator=integrator)
    changes, carried, starts = map(jnp.asarray, (changes, carried, starts))

    def cross(shifts: Array, step: _Step, start: Array) -> tuple[Array, Array]:
        def part(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            crossing = partial(
                model.cross, interval=step.interval, part=substep(k, substeps, dtype)
            )
            return _moved(crossing, (weights, step.row.local, carry[0]), keys, changes, carry[1])

        shifts = jnp.where(step.restart, start, shifts)
        shifts = jax.lax.fori_loop(0, substeps, part, (jnp.asarray(step.x), shifts))[1]
        reading, at = partial(_reading, model, step.row), (weights, step.row.local, step.row.x)
        return shifts, _moved(reading, at, keys, changes, shifts)[1]

    def cross_lanes(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        shifts, read = jax.vmap(cross, axis_name=BATCH_AXIS)(carry[0], _taken(steps, k), starts[k])
        return shifts, carry[1].at[k].set(read)

    row, dtype = _taken(steps.row, (0, 0)), carried.dtype
    shape = jax.eval_shape(_reading, model, row, weights, row.local, row.x).shape
    readings = jnp.zeros((*starts.shape[:3], *shape), dtype)
    return jax.lax.fori_loop(0, count, cross_lanes, (carried, readings))


@program("room")
def _backward_steps(
    model: Forecaster,
    weights: Weights,
    substeps: int,
    carried: ArrayLike,
    steps: _Step,
    readings: ArrayLike,
    count: int,
    *,
    room: int,
) -> tuple[Array, Array]:
    """What is carried on to earlier rows, and the gradient by the state before each step."""
    model = replace(model, integrator=replace(model.integrator, remat=False))
    carried, readings = jnp.asarray(carried), jnp.asarray(readings)

    def uncross(slopes: Array, before: Array, step: _Step, read: Array) -> tuple[Array, ...]:
        def part(k: Array, x: Array) -> Array:
            fractions = substep(k, substeps, x.dtype)
            return model.cross(weights, step.row.local, x, step.interval, fractions)

        def stored(k: Array, before: Array) -> Array:
            return before.at[k + 1].set(part(k, before[k]))

        def undone(k: Array, slopes: Array) -> Array:
            return _pulled(partial(part, substeps - 1 - k), before[substeps - 1 - k], slopes)

        before = jax.lax.fori_loop(0, substeps - 1, stored, before.at[0].set(step.x))
        slopes += _pulled(
            partial(_reading, model, step.row, weights, step.row.local), step.row.x, read
        )
        slopes = jax.lax.fori_loop(0, substeps, undone, slopes)
        return jnp.where(step.restart, 0, slopes), before, slopes

    def uncross_lanes(k: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        k = count - 1 - k
        found = jax.vmap(uncross, axis_name=BATCH_AXIS)(
            carry[0], carry[1], _taken(steps, k), readings[k]
        )
        return *found[:2], carry[2].at[k].set(found[2])

    before = jnp.zeros((len(carried), room, *carried.shape[2:]), carried.dtype)
    reached = jnp.zeros((len(readings), *carried.shape), carried.dtype)
    onward, _, reached = jax.lax.fori_loop(0, count, uncross_lanes, (carried, before, reached))
    return onward, reached
