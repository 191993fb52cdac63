"""The derivatives of an ODE's predictions by the unknowns and by each window's start.

Each step is differentiated by itself, all in parallel, and the chain rule runs on the host. That
is quicker than differentiating the loop, and compiles once for every window length.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from aphynity_jax.data.timeline import Interval
from aphynity_jax.inference.chain import Chain
from aphynity_jax.inference.problem import Problem, Simulation
from aphynity_jax.inference.simulation import in_tiles, shared_weights, substep
from aphynity_jax.inference.unknowns import FREE, Unknowns, perturbed
from aphynity_jax.models.forecaster import Forecaster, Weights, cast
from aphynity_jax.numerics.programs import program

_TILE, _SHORT_TILE, _TILE_VALUES = 256, 32, 2**18
_SPARE_COLUMNS, _SPARE_VALUES = 64, 2**16
# With no more, a call for a matrix product costs more than its sums do.
_FEW_STATES = 4
# Derivatives that are off by a hundredth move a start by that share of its standard error.
_STRAIGHT = 100


def step_jacobians(
    problem: Problem, simulation: Simulation, unknowns: Unknowns
) -> tuple[Float[np.ndarray, "entry state column"], np.ndarray | None, np.ndarray | None]:
    """Of the step to each entry, of its reading, and of a known start there.

    The columns are [the state before, shared, local]. The last two are None where they are trivial.
    """
    index, table = problem.index, problem.track.table
    model = problem.model.without_silent_tiers(unknowns.keys)
    count, states = simulation.starts.shape[-1], simulation.states
    width = computed = count + unknowns.shared + unknowns.local
    keys, size = unknowns.keys, sum(map(len, table.data))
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
    fixed = (model.with_substeps(1), weights, model.integrator.substeps)
    # With many columns, padding a short record to a whole tile would be most of the work.
    most = _SHORT_TILE if computed > _SPARE_COLUMNS and size <= 2 * _SHORT_TILE else _TILE
    tile = int(np.clip(_TILE_VALUES // (count * computed), 16, most))
    return jax.tree.map(lambda found: found[..., :width], in_tiles(function, fixed, rows, tile))


class OdeJacobian:
    """
    Attributes:
        values: (entry, observed, [its window's start, shared, local]); zero where not finite.
        chain: From each state to the next.
        readings: (entry, observed, state) the derivatives of any `observe` function.
    """

    def __init__(self, problem: Problem, simulation: Simulation, unknowns: Unknowns) -> None:
        physics, index, table = problem.model.physics, problem.index, problem.track.table
        steps, readings, known = step_jacobians(problem, simulation, unknowns)
        count, width = steps.shape[1:]
        # With many columns, moving them through memory is most of the work.
        kicks = steps.astype(float) if width <= _SPARE_COLUMNS else steps
        self.chain, self._simulation = Chain(index, kicks[..., :count]), simulation
        self.readings = None if readings is None else readings[..., :count]
        kicks[..., :count] = 0
        kicks[index.first] = np.eye(count, width)
        if known is not None:
            begun = index.first[table.begins[problem.windows.first]]
            kicks[begun] = known[begun]
        with np.errstate(all="ignore"):
            self.values = states = self.chain.carried(kicks)
            if readings is not None:
                self.values = self.readings @ states
                self.values[..., count:] += readings[..., count:]
            elif physics.observed != physics.states:
                self.values = states.take([*map(physics.states.index, physics.observed)], 1)
            # Its square must not overflow.
            self.values[~(np.abs(self.values.sum(axis=-1), dtype=float) < 1e100)] = 0

    def still_holds(self, problem: Problem, simulation: Simulation) -> bool:
        """Whether it foresees what other starts do to each window, to a part in `_STRAIGHT`."""
        index, before = problem.index, self._simulation
        moved = (simulation.starts - before.starts).astype(self.values.dtype)[index.window]
        change, gain = simulation.predicted - before.predicted, problem.each("gain", simulation)
        with np.errstate(all="ignore"):
            missed = change - (self.values[..., : moved.shape[1]] @ moved[..., None])[..., 0]
            sizes = np.square([gain * change, _STRAIGHT * gain * missed]).sum(axis=-1)
            return bool(np.all(np.add.reduceat(sizes[0] - sizes[1], index.first) >= 0))


def _most_forward(states: int) -> int:
    """The most columns for forward mode. A reverse pass costs about four forward ones."""
    return 4 * states + 8


@program("keys", "width", short_axes=True)
def _step_jacobians(
    model: Forecaster,
    weights: Weights,
    substeps: int,
    local: Array,
    x: Array,
    interval: Interval,
    arrived: tuple[Array, ...],
    *,
    keys: tuple[str, ...],
    width: int,
) -> tuple[Array, Array | None, Array | None]:
    """For each row, the derivatives of its step, of its reading and of a known start there."""
    physics, count = model.physics, len(model.physics.states)
    forward = width <= _most_forward(count) or keys == ("physics",)
    integrator = replace(model.integrator, forward_mode=forward, remat=False, rolled=True)
    model = replace(model, integrator=integrator)

    def jacobians(local: Array, x: Array, interval: Interval, arrived: tuple[Array, ...]) -> tuple:
        zero, unit = jnp.zeros(width - count, x.dtype), jnp.eye(count, width, dtype=x.dtype)

        def linearised(
            function: Callable[..., Array], state: Array, before: Array = unit
        ) -> tuple[Array, Array]:
            """The function's value and its columns, where `before` are those of `state`."""

            def moved(state: Array, change: Array) -> Array:
                return function(*perturbed(weights, local, keys, change), state)

            if forward:
                own = jnp.eye(width - count, width, count, x.dtype)
                along = jax.vmap(partial(jax.jvp, moved, (state, zero)), 1, (None, -1))
                value, columns = along((before, own))
                return value, _finite(columns)
            value, backward = jax.vjp(moved, state, zero)
            by_state, own = map(_finite, jax.vmap(backward)(jnp.eye(len(value), dtype=x.dtype)))
            if count > _FEW_STATES:
                through = by_state @ before
            else:
                through = (by_state[..., None] * before).sum(axis=1)
            return value, through + jnp.pad(own, ((0, 0), (count, 0)))

        def crossed(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            part = substep(k, substeps, x.dtype)
            return linearised(partial(model.cross, interval=interval, part=part), *carry)

        def reading(weights: Weights, local: Array, state: Array) -> Array:
            return model.output(weights, local, t, state, u)

        t, reached, u = arrived
        start = partial(model.started, u=u, begins=True)
        return (
            jax.lax.fori_loop(0, substeps, crossed, (x, unit))[1],
            None if physics.observe is None else linearised(reading, reached)[1],
            None if physics.start is None else linearised(start, reached)[1],
        )

    return jax.vmap(jacobians)(local, x, interval, arrived)


def _finite(slopes: Array) -> Array:
    """A square root at zero has no slope to follow, but the other directions still do."""
    return jnp.where(jnp.isfinite(slopes), slopes, 0)
