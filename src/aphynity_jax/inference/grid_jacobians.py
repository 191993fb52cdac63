"""The derivatives of a grid's predictions by the unknowns.

A window's start is a whole field, too large for a dense block, so conjugate gradients find how it
would absorb the error and each unknown's effect.
"""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from aphynity_jax.data.windows import Batch, gather
from aphynity_jax.inference.problem import Problem, Simulation
from aphynity_jax.inference.simulation import in_tiles, shared_weights
from aphynity_jax.inference.unknowns import Unknowns, perturbed
from aphynity_jax.models.forecaster import Forecaster, Weights, cast
from aphynity_jax.numerics.batch_norm import BATCH_AXIS
from aphynity_jax.numerics.programs import program

_CONJUGATE_STEPS = 12
# Of the squared weight of one measurement. It keeps what a start barely shows from running away.
_RIDGE = 1e-4


def grid_columns(
    problem: Problem, simulation: Simulation, unknowns: Unknowns, gain: np.ndarray, pull: np.ndarray
) -> tuple[Float[np.ndarray, "value column"], Float[np.ndarray, "window column ..."] | None]:
    """[shared, local, error], weighted by `gain` and less what the starts absorb; and by what
    change each start absorbs it, where starts are estimated.
    """
    model, table, index = problem.model, problem.track.table, problem.index
    steps = max(int(problem.windows.steps.max()), 1)
    batch = gather(table, problem.windows, steps, simulation.starts[:, None], model.dtype)
    where = (index.window, np.arange(len(index)) - index.first[index.window])
    # Near one, whatever the noise's level.
    unit = np.sqrt(np.sum(np.square(gain * model.scales.observed_spread)) / problem.count) or 1.0
    padded = np.zeros((2, *batch.observed.shape), model.dtype)
    padded[0][where], padded[1][where] = gain / unit, pull / unit
    width, estimated = unknowns.shared + unknowns.local, problem.track.estimated
    function = partial(_columns, keys=unknowns.keys, width=width, estimated=estimated)
    fixed = (model, shared_weights(model, simulation.weights))
    local = cast(simulation.weights["runs"][batch.run], model.dtype)
    size = int(np.clip(2**13 // table.row_size, 1, 8))
    columns, absorbed = in_tiles(function, fixed, (local, batch, *padded), size)
    columns = columns.reshape(len(columns), steps + 1, -1, width + 1)[where]
    return unit * columns.reshape(-1, width + 1).astype(float), absorbed


@program("keys", "width", "estimated")
def _columns(
    model: Forecaster,
    weights: Weights,
    local: Array,
    windows: Batch,
    gain: Array,
    pull: Array,
    *,
    keys: tuple[str, ...],
    width: int,
    estimated: bool,
) -> tuple[Array, Array | None]:
    def of_window(local: Array, window: Batch, gain: Array, pull: Array) -> tuple:
        start, zero = window.states[0], jnp.zeros(width, model.dtype)
        spread = jnp.broadcast_to(model.state_spread, start.shape)

        def weighted(change: Array, shift: Array, forward: bool) -> Array:
            varied = replace(model, integrator=replace(model.integrator, forward_mode=forward))
            moved = perturbed(weights, local, keys, change)
            states = varied.rollout(*moved, start + shift * spread, window)
            return (gain * varied.readings(*moved, states, window)).ravel()

        still, columns = jnp.zeros_like(start), pull.reshape(1, -1)
        if width:
            slopes = jax.jacfwd(lambda change: weighted(change, still, True))(zero)
            columns = jnp.concatenate([slopes.T, columns])
        sound = jnp.all(jnp.isfinite(columns))
        if not estimated:
            return jnp.where(sound, columns.T, 0), None

        # The transpose of the gradient stands in for forward mode, and reuses its linearisation.
        _, pull_back = jax.vjp(lambda shift: weighted(zero, shift, False), still)
        _, push = jax.vjp(lambda cotangent: pull_back(cotangent)[0], jnp.zeros_like(columns[0]))

        def absorb(column: Array) -> tuple[Array, Array]:
            shift, _ = jax.scipy.sparse.linalg.cg(
                lambda v: pull_back(push(v)[0])[0] + _RIDGE * v,
                pull_back(column)[0],
                maxiter=_CONJUGATE_STEPS,
            )
            return column - push(shift)[0], shift * spread

        left, absorbed = jax.vmap(absorb)(columns)
        sound &= jnp.all(jnp.isfinite(left))
        return jnp.where(sound, left.T, 0), jnp.where(sound, absorbed, 0)

    return jax.vmap(of_window, axis_name=BATCH_AXIS)(local, windows, gain, pull)
