"""The derivatives of a simulation's predictions, by the unknowns and by each window's start.

There are two routes to the same products, and size alone chooses. `Dense` differentiates each step
by itself, all in parallel, and runs the chain rule on the host. `Swept` never forms a matrix: it
differentiates the simulator's own program.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple, Protocol

import equinox
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, PyTree

from aphynity_jax.data.inputs import Interval
from aphynity_jax.inference import chain_rule
from aphynity_jax.inference.simulation import (
    Simulation,
    Slots,
    WindowIndex,
    advance_lanes,
    in_tiles,
    is_slight,
    shared_weights,
)
from aphynity_jax.inference.unknowns import FREE, Unknowns, perturbed, shifted, size_of
from aphynity_jax.kernels.programs import briefly, program
from aphynity_jax.model.experiment import Steady
from aphynity_jax.model.model import Model, cast
from aphynity_jax.model.param_space import slots
from aphynity_jax.model.terms import Params, Weights
from aphynity_jax.solve.error_control import finite_slopes
from aphynity_jax.solve.rollout import Integrator

Starts = Float[np.ndarray, "window case *grid state"]
Shared = Float[np.ndarray, "case shared"]
Local = Float[np.ndarray, "window case local"]
Readings = Float[np.ndarray, "entry case ..."]

_TILE, _SHORT_TILE, _TILE_VALUES = 256, 32, 2**18
_SPARE_COLUMNS, _SPARE_VALUES = 64, 2**16
_STARTS = 16
# With no more, a call for a matrix product costs more than its sums do.
_FEW_STATES = 4
# Derivatives that are off by a hundredth move a start by that share of its standard error.
_STRAIGHT = 100
# A sweep's windows advance side by side until a step has about so many values, which hides its
# overhead, and a call holds what the derivatives of so many values need.
_VALUES_IN_A_STEP, _MOST_LANES, _VALUES_IN_A_CALL = 2**11, 16, 2**18


class Jacobian(Protocol):
    def forward(self, starts: Starts, shared: Shared, local: Local) -> Readings:
        """What each case of changes does to the predictions."""


class Dense:
    """For the few states of an ODE.

    Attributes:
        values: (entry, observed, [its window's start, shared, local]); zero where not finite.
        ends: (window, state, the same columns) of each window's last state.
    """

    def __init__(
        self, model: Model, index: WindowIndex, simulation: Simulation, unknowns: Unknowns
    ) -> None:
        physics = model.physics
        steps, readings, known = _of_each_step(model, index, simulation, unknowns)
        count, width = len(physics.states), steps.shape[2]
        steps, totals = np.split(steps, [count], axis=1)
        # With many columns, moving them through memory is most of the work.
        kicks = steps.astype(float) if width <= _SPARE_COLUMNS else steps
        self._index = index
        self._simulation = simulation
        self._by_state = kicks[..., :count].copy()
        self._readings = (
            physics.measured_states(np.eye(count)).T[None]
            if readings is None
            else readings[..., :count]
        )
        kicks[..., :count] = 0
        kicks[index.first] = np.eye(count, width)
        if known is not None:
            kicks[index.first[index.table.begins[index.windows.first]]] = known
        with np.errstate(all="ignore"):
            states = chain_rule.carried(index, self._by_state, kicks)
            self.ends = np.nan_to_num(states[index.last].astype(float), posinf=0, neginf=0)
            if readings is None:
                self.values = np.ascontiguousarray(physics.measured_states(states.mT).mT)
            else:
                self.values = self._readings @ states
                self.values[..., count:] += readings[..., count:]
            if physics.totals:
                shares = totals[..., :count] @ states[index.previous]
                shares[..., count:] += totals[..., count:]
                self.values[:, physics.total_places] = shares
                index.totalled(self.values, axis=1)
            # Its square must not overflow.
            self.values[~(np.abs(self.values.sum(axis=-1), dtype=float) < 1e100)] = 0

    def forward(self, starts: Starts, shared: Shared, local: Local) -> Readings:
        count = starts.shape[-1]
        by_shared = self.values[..., count : count + shared.shape[1]]
        by_own = np.delete(self.values, np.s_[count : count + shared.shape[1]], axis=-1)
        own = np.concatenate([starts, local], axis=-1)[self._index.window]
        return own @ by_own.mT + (by_shared @ shared.T).mT

    def by_states(self, readings: Readings) -> tuple[np.ndarray, np.ndarray]:
        """The transposed product: the slopes of these sums of the predictions by every state.

        Returns:
            (entry, state, case) through the entry's own reading, and through all from there on.
        """
        own = self._readings.mT @ readings.mT
        with np.errstate(all="ignore"):
            return own, chain_rule.carried(self._index, self._by_state, own.copy(), backward=True)

    def still_holds(self, simulation: Simulation, gain: np.ndarray) -> bool:
        """Whether it foresees what other starts do to each window, to a part in `_STRAIGHT`."""
        index, before = self._index, self._simulation
        moved = (simulation.starts - before.starts).astype(self.values.dtype)[index.window]
        change = simulation.predicted - before.predicted
        with np.errstate(all="ignore"):
            missed = change - (self.values[..., : moved.shape[1]] @ moved[..., None])[..., 0]
            sizes = np.square([gain * change, _STRAIGHT * gain * missed]).sum(axis=-1)
            return bool(np.all(np.add.reduceat(sizes[0] - sizes[1], index.first) >= 0))


class Swept:
    """For a grid, or for the weights of a network on many states.

    It goes a few rows at a time about the stored states, so memory does not grow with the windows.
    Cases go in batches of `cases`, which share the work of following the states.
    """

    def __init__(
        self,
        model: Model,
        index: WindowIndex,
        simulation: Simulation,
        unknowns: Unknowns,
        cases: int = 1,
    ) -> None:
        table = index.table
        model = model.without_silent_tiers(unknowns.keys)
        if not len(unknowns):
            # So that the program for the parameters serves for the starts alone too.
            unknowns = Unknowns(model, simulation.weights, FREE)
        self._index = index
        self._unknowns = unknowns
        self._cases = cases
        self._dtype = model.dtype
        plain = replace(model.dynamics.on(table), integrator=model.integrator)
        self._fixed = (plain, shared_weights(model, simulation.weights))
        self._read = simulation.predicted.shape[1:]
        size = simulation.states[0].size
        # No more than there can be windows, by a count that is the same throughout a fit.
        most = sum(1 if table.has_sensors else -(-len(run) // 8) for run in table.data)
        lanes = min(
            int(np.clip(_VALUES_IN_A_STEP // (size * -(-cases // 4)), 1, _MOST_LANES)), most
        )
        stored = lanes * size * max(cases, model.integrator.substeps)
        self._layout = index.laid_out(lanes, int(np.clip(_VALUES_IN_A_CALL // stored, 2, 32)))
        self._shape = (cases, lanes, *simulation.states.shape[1:])
        self._points = []
        for chosen, busy in zip(*self._layout, strict=True):
            before = simulation.states[index.previous[chosen[0]]]
            own = (
                simulation.starts[index.window[chosen]],
                simulation.weights["runs"][index.run[chosen]],
            )
            slots = index.slots(chosen, model.dtype, known_starts=busy)
            x, starts, local = cast((before, *own), model.dtype)
            self._points.append(_Point(x, starts, local, slots))

    def forward(self, starts: Starts, shared: Shared, local: Local) -> Readings:
        index, unknowns, count = self._index, self._unknowns, starts.shape[1]
        shared = np.pad(shared, ((0, 0), (0, unknowns.shared - shared.shape[1])))
        room = self._points[0].local.shape[-1] - local.shape[-1]
        local = np.pad(local, ((0, 0), (0, 0), (0, room)))
        found = np.empty((len(index), count, *self._read), self._dtype)
        for batch in self._batches(count):
            carried: ArrayLike = np.zeros(self._shape, self._dtype)
            change, *own = cast((shared[batch], starts[:, batch], local[:, batch]), self._dtype)
            for point, chosen, busy in zip(self._points, *self._layout, strict=True):
                given = (
                    change,
                    carried,
                    *(np.moveaxis(a[index.window[chosen]], 2, 0) for a in own),
                )
                carried, read = _pushed(*self._fixed, point, given, keys=unknowns.keys)
                found[chosen[busy, None], batch] = np.moveaxis(np.asarray(read), 0, 2)[busy]
        return index.totalled(found)

    def backward(self, readings: Readings, shared: bool = False) -> tuple[Starts, Shared]:
        """The transpose of `forward`: by the starts, and if asked by the `shared` unknowns."""
        index, count = self._index, readings.shape[1]
        keys, readings = self._unknowns.keys * shared, index.shared_out(readings)
        starts = np.zeros((len(index.windows), count, *self._shape[2:]), self._dtype)
        slopes = np.zeros((count, self._unknowns.shared * shared))
        for batch in self._batches(count):
            carried = np.zeros(self._shape, self._dtype)
            total = np.zeros((len(batch), slopes.shape[1]))
            own = readings[:, batch].astype(self._dtype)
            for point, chosen, busy in reversed([*zip(self._points, *self._layout, strict=True)]):
                read = own[chosen]
                read[~busy] = 0
                given = (carried, np.moveaxis(read, 2, 0))
                part, carried, begun = jax.device_get(
                    _pulled(*self._fixed, point, given, keys=keys)
                )
                first = busy & point.slots.restart
                starts[index.window[chosen[first, None]], batch] = np.moveaxis(begun, 0, 2)[first]
                total += part
            slopes[batch] = total
        return starts, slopes

    def _batches(self, count: int) -> Iterator[np.ndarray]:
        """Of one size, so that one program serves any number of cases."""
        return (np.arange(k, k + self._cases) % count for k in range(0, count, self._cases))


class _Point(NamedTuple):
    """The arguments of `advance_lanes` that one call of a sweep is linear about."""

    x: np.ndarray
    starts: np.ndarray
    local: np.ndarray
    slots: Slots


def _moved_lanes(
    model: Model, weights: Weights, point: _Point, keys: tuple[str, ...]
) -> tuple[Callable[..., tuple[Array, Array]], tuple[ArrayLike, ...]]:
    """The last states and all readings, as a function of a change of the weights and the point."""

    def moved(change: Array, x: Array, starts: Array, local: Array) -> tuple[Array, Array]:
        given = (shifted(weights, keys, change), model.integrator.substeps, x, starts, local)
        states, readings = advance_lanes(model, *given, point.slots)
        return states[-1], readings

    return moved, (jnp.zeros(size_of([weights[key] for key in keys]), model.dtype), *point[:3])


@program("keys", short_axes=True)
def _pushed(
    model: Model, weights: Weights, point: _Point, changes: PyTree, *, keys: tuple[str, ...]
) -> tuple[Array, Array]:
    model = model.with_stepping(mode="forward", remat=False, rolled=bool(model.tiers))
    moved, at = _moved_lanes(model, weights, point, keys)
    return jax.vmap(_finite_map(model, jax.linearize(moved, *at)[1]))(*changes)


@program("keys", short_axes=True)
def _pulled(
    model: Model, weights: Weights, point: _Point, slopes: PyTree, *, keys: tuple[str, ...]
) -> tuple[Array, Array, Array]:
    model = model.with_stepping(remat=False, rolled=bool(model.tiers))
    moved, at = _moved_lanes(model, weights, point, keys)
    pull = jax.vjp(lambda *moving: moved(*moving, at[3]), *at[:3])[1]
    return jax.vmap(_finite_map(model, pull))(slopes)


def _finite_map(model: Model, linear: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """`finite_slopes` for a linear map, whose leaves are the slopes that it keeps."""
    if model.integrator.adaptive:
        # Its leaves are the solver's checkpoints.
        return linear
    return jax.tree.map(
        lambda leaf: finite_slopes(leaf) if equinox.is_inexact_array(leaf) else leaf, linear
    )


def _of_each_step(
    model: Model, index: WindowIndex, simulation: Simulation, unknowns: Unknowns
) -> tuple[Float[np.ndarray, "entry state column"], np.ndarray | None, np.ndarray | None]:
    """Of each entry's step with its share of any totals, of its reading, and of known starts.

    The columns are [the state before, shared, local]. The last two are None where they are trivial.
    """
    table = index.table
    model = model.without_silent_tiers(unknowns.keys)
    count, states = simulation.starts.shape[-1], simulation.states
    width = computed = count + unknowns.shared + unknowns.local
    keys, size = unknowns.keys, table.data_rows
    if not keys and not unknowns.local:
        # A few more columns cost less than a program for the starts alone would.
        usual = Unknowns(model, simulation.weights, FREE)
        if usual.shared + usual.local <= _SPARE_COLUMNS:
            keys, computed = usual.keys, count + usual.shared + usual.local
        # So do a network's many, on so few rows.
        whole = Unknowns(model, simulation.weights, (*FREE, *model.penalised_keys))
        if count * len(whole) * size <= _SPARE_VALUES:
            keys, computed = whole.keys, count + whole.shared + whole.local
    arrived = (table.t[index.rows], states, table.u[index.rows])
    rows = (states[index.previous], index.arrivals(model.dtype), arrived)
    rows = cast((simulation.weights["runs"][index.run], *rows), model.dtype)
    if not (finite := np.isfinite(states).all(axis=1)).all():
        # An implicit solver's derivative raises where its step failed. Those rows have no weight.
        sound = np.where(finite, np.arange(len(index)), np.argmax(finite))
        rows = jax.tree.map(lambda column: column[sound], rows)
    function = partial(_step_jacobians, keys=keys, width=computed)
    weights = shared_weights(model, simulation.weights)
    fixed = (model.dynamics.on(table), weights, model.integrator.substeps)
    # Padding a short record to a whole tile would be most of the work.
    most = _SHORT_TILE if size <= 2 * _SHORT_TILE else _TILE * (4 if size >= 32 * _TILE else 1)
    most = _STARTS if model.integrator.adaptive else most
    tile = int(np.clip(_TILE_VALUES // (count * computed), 16, most))
    with briefly(is_slight(model, table)):
        steps, readings = in_tiles(function, fixed, rows, tile)
    known, begun = None, table.begins[index.windows.first]
    if begun.any():
        local, _, interval, (t, _, u) = jax.tree.map(lambda a: a[index.first[begun]], rows)
        given = (local, simulation.starts[begun].astype(model.dtype), interval.run, t, u)
        known = in_tiles(
            partial(_start_jacobians, keys=keys, width=computed),
            fixed[:2],
            given,
            1 if isinstance(model.physics.start, Steady) else _STARTS,
        )
    return jax.tree.map(lambda found: found[..., :width], (steps, readings, known))


def _most_forward(states: int) -> int:
    """The most columns for forward mode. A reverse pass costs about four forward ones."""
    return 4 * states + 8


@program("keys", "width", short_axes=True, loops=True)
def _step_jacobians(
    model: Model, weights: Weights, substeps: int, *rows: PyTree, keys: tuple[str, ...], width: int
) -> tuple[Array, Array | None]:
    """For each row, the derivatives of its step and of its reading."""
    columns = _Columns.of(model, weights, keys, width)
    model, stepped = columns.model, columns
    if model.integrator.adaptive and keys == ("physics",):
        # Its steps are dear, and most of a large model's parameters only scale a reading.
        stepped = columns.without(_unread(model, weights, *jax.tree.map(lambda a: a[0], rows[:3])))
    local, x, intervals, (t, reached, u) = rows

    def each(function: Callable[..., PyTree], *rows: PyTree) -> PyTree:
        if model.integrator.adaptive:
            # Side by side, all rows would wait for the one with the most steps.
            return jax.lax.map(lambda row: function(*row), rows)
        return jax.vmap(function)(*rows)

    # The loop is outside, since JAX traces a loop's body several times to batch it.
    def crossed(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        ends = [one.astype(x.dtype) / substeps for one in (k, k + 1)]

        def one(local: Array, interval: Interval, *carry: Array) -> tuple[Array, Array]:
            cross = partial(model.cross, interval=interval.part(*ends))
            return stepped.linearised(cross, local, *carry)

        return each(one, local, intervals, *carry)

    unit = stepped.unit(len(model.physics.totals))
    first = (model.with_totals(x), jnp.broadcast_to(unit, (len(x), *unit.shape)))
    steps = jax.lax.fori_loop(0, substeps, crossed, first)[1]
    if stepped is not columns:
        steps = jnp.zeros((*steps.shape[:2], width), steps.dtype).at[..., stepped.kept].set(steps)
    if model.physics.observe is None:
        return steps, None
    return steps, each(partial(columns.at_row, model.observe), local, reached, intervals.run, t, u)


def _unread(
    model: Model, weights: Weights, local: Array, x: Array, interval: Interval
) -> list[int]:
    """The entries of z on which no step depends."""
    if any(term.place is not None for term in model.terms) or model.encoder:
        return []

    def crossed(numbers: Params) -> Array:
        plain = replace(model, given=numbers, integrator=Integrator(rolled=True))
        return plain.cross(weights, local, model.with_totals(x), interval)

    places = dict(sorted(slots(model.physics).items()))
    traced = jax.make_jaxpr(crossed)(
        {n: np.ones(at.shape, x.dtype) for n, at in places.items()}
    ).jaxpr
    read = {id(one) for equation in traced.eqns for one in equation.invars}
    pairs = zip(places.values(), traced.invars, strict=True)
    return [i for at, one in pairs if id(one) not in read for i in at.ravel().tolist()]


@program("keys", "width", once=True, short_axes=True)
def _start_jacobians(
    model: Model, weights: Weights, *rows: PyTree, keys: tuple[str, ...], width: int
) -> Array:
    columns = _Columns.of(model, weights, keys, width)
    return jax.vmap(partial(columns.at_row, columns.model.start))(*rows)


class _Columns(NamedTuple):
    """Differentiates functions of (weights, local, state) by [the state before, shared, local].

    Attributes:
        kept: The columns that it gives. In reverse mode, that must be all.
    """

    model: Model
    weights: Weights
    keys: tuple[str, ...]
    width: int
    kept: np.ndarray

    @classmethod
    def of(cls, model: Model, weights: Weights, keys: tuple[str, ...], width: int) -> "_Columns":
        forward = width <= _most_forward(len(model.physics.states)) or keys == ("physics",)
        mode = "forward" if forward else "reverse"
        model = model.with_stepping(mode=mode, remat=False, rolled=True)
        return cls(model, weights, keys, width, np.arange(width))

    def without(self, shared: list[int]) -> "_Columns":
        return self._replace(
            kept=np.delete(self.kept, np.array(shared, int) + len(self.model.physics.states))
        )

    def unit(self, totals: int = 0) -> Array:
        """Those of the state itself, and of totals that begin at zero."""
        unit = np.eye(len(self.model.physics.states), self.width, dtype=self.model.dtype)[
            :, self.kept
        ]
        return jnp.pad(unit, ((0, totals), (0, 0)))

    def linearised(
        self, function: Callable[..., Array], local: Array, state: Array, before: Array
    ) -> tuple[Array, Array]:
        """The function's value and its columns, where `before` are those of `state`."""
        count = len(self.model.physics.states)
        zero = jnp.zeros(self.width - count, state.dtype)

        def moved(state: Array, change: Array) -> Array:
            return function(*perturbed(self.weights, local, self.keys, change), state)

        if self.model.integrator.mode == "forward":
            units = np.eye(len(zero), self.width, count, state.dtype)[:, self.kept]
            along = jax.vmap(partial(jax.jvp, moved, (state, zero)), 1, (None, -1))
            value, columns = along((before, units))
            return value, finite_slopes(columns)
        value, backward = jax.vjp(moved, state, zero)
        by_state, own = map(
            finite_slopes, jax.vmap(backward)(jnp.eye(len(value), dtype=state.dtype))
        )
        few = count <= _FEW_STATES
        through = (by_state[..., None] * before).sum(axis=1) if few else by_state @ before
        return value, through + jnp.pad(own, ((0, 0), (count, 0)))

    def at_row(
        self, function: Callable[..., Array], local: Array, x: Array, run: Array, t: Array, u: Array
    ) -> Array:
        """Of one of the model's functions of (weights, local, t, x, u)."""

        def there(weights: Weights, local: Array, x: Array) -> Array:
            return function(weights, local, t, x, self.model.arrived(weights, local, run, t, x, u))

        return self.linearised(there, local, x, self.unit())[1]
