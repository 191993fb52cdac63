"""Whether a field reads the time, and at which times it jumps."""

import jax
import jax.numpy as jnp
import numpy as np

from aphynity_jax.data.timeline import Timeline
from aphynity_jax.inference.simulation import in_tiles, shared_weights, tile_rows
from aphynity_jax.inference.state_estimates import StateEstimates
from aphynity_jax.kernels.programs import program
from aphynity_jax.model.model import Model, cast
from aphynity_jax.model.terms import Weights

_TIMES, _VALUES = 2**16, 2**24
# A change between two of those times is a jump if it is this many times those on either side.
_ABRUPT = 10
_MOST_JUMPS = 64


def reads_time(model: Model, weights: Weights, table: Timeline) -> bool:
    physics = model.physics
    x = np.zeros((*table.grid_shape, len(physics.states)), np.float32)

    def both(t: jax.Array, x: jax.Array, u: jax.Array) -> tuple[jax.Array, jax.Array]:
        at = (weights, np.zeros(model.local_size), t, x, u)
        return model.known_rate(*at), model.observe(*at)

    program = jax.make_jaxpr(both)(0.0, x, table.u[0]).jaxpr
    used = [*program.outvars, *(value for step in program.eqns for value in step.invars)]
    return any(value is program.invars[0] for value in used)


def undeclared_jumps(model: Model, weights: Weights, track: StateEstimates) -> list[float]:
    """The first times within the data at which the field jumps, and steps do not stop."""
    table, model = track.table, model.known
    if not reads_time(model, weights, table):
        return []
    row = len(table) // 2
    given = (weights["runs"][table.run[row]], track.at(np.array([row]))[0], table.u[row])
    shared, (local, x, u) = shared_weights(model, weights), cast(given, model.dtype)
    fixed = (model, shared, local, x, u)

    def changes(times: np.ndarray) -> np.ndarray:
        rates = in_tiles(_rates, fixed, (times.astype(model.dtype),), tile_rows(table.row_size))
        rates = np.nan_to_num(rates.astype(float))
        rounding = 100 * np.finfo(model.dtype).eps * np.abs(rates).max(axis=0)
        # No change counts as smaller, so a smooth curve's rounding does not stand out.
        return np.maximum(np.abs(np.diff(rates, axis=0)), rounding)

    times = np.linspace(table.t.min(), table.t.max(), min(_TIMES, _VALUES // table.row_size + 8))
    change, step = changes(times), times[1] - times[0]
    found = []
    for i in np.flatnonzero((change[1:-1] > _ABRUPT * (change[:-2] + change[2:])).any(axis=1)) + 1:
        known = model.switches(shared, local, (times[0].astype(model.dtype), x, u))
        if not np.any(np.abs(np.asarray(known, float) - times[i]) < 2 * step):
            finer = np.linspace(times[i], times[i + 1], 257)
            time = finer[np.argmax(changes(finer).sum(axis=1))]
            found.append(round(float(time), int(-np.log10(step / 64))))
        if len(found) == _MOST_JUMPS:
            break
    return found


@program()
def _rates(model: Model, weights: Weights, *arguments: jax.Array) -> jax.Array:
    local, x, u, times = arguments
    rates = jax.vmap(lambda t: model.field(weights, local)(t, x, u))(times)
    rates = rates.reshape(len(times), -1, x.shape[-1])
    # Unequal weights, so that jumps at different points of a grid do not cancel.
    return jnp.einsum("tps,p->ts", rates, jnp.linspace(1, 2, rates.shape[1], dtype=x.dtype))
