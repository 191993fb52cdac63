"""What the impulses of a timeline add to the states."""

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from aphynity_jax.data.timeline import Timeline
from aphynity_jax.inference.simulation import in_tiles, shared_weights, tile_rows
from aphynity_jax.models.forecaster import Forecaster, Weights, cast
from aphynity_jax.numerics.programs import program


def jumps_at(
    model: Forecaster, weights: Weights, table: Timeline, rows: np.ndarray, states: np.ndarray
) -> Float[np.ndarray, "row *grid state"]:
    """What is added just after each of some `rows`, at which the system is in `states`."""
    if table.amounts is None:
        return np.zeros_like(states)
    plain = model.first_tiers(0).with_substeps(1)
    at = (table.t[rows], states, table.u[rows])
    given = cast((weights["runs"][table.run[rows]], at, table.amounts[rows]), model.dtype)
    fixed = (plain, shared_weights(plain, weights))
    return in_tiles(_jumps, fixed, given, tile_rows(table.row_size))


@program()
def _jumps(model: Forecaster, weights: Weights, *rows: Array) -> Array:
    return jax.vmap(lambda *row: model.jump(weights, *row))(*rows)
