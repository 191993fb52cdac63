"""Normal equations of a PDE's shooting problem.

A start is a whole field, too large for a dense block. Conjugate gradients find how it would absorb
the error and each parameter's effect, and what they leave over makes the equations.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from aphynity_jax.data.windows import Batch, gather
from aphynity_jax.inference.problem import LARGEST_ERROR, Problem, Simulation
from aphynity_jax.inference.simulation import in_tiles, shared_weights
from aphynity_jax.inference.unknowns import Unknowns, perturbed
from aphynity_jax.models.forecaster import Forecaster, Weights, cast
from aphynity_jax.numerics.batch_norm import BATCH_AXIS

_CONJUGATE_STEPS = 12
_RIDGE = 1e-4


class GridNormal:
    """The Gauss-Newton model of `problem` around `shot`.

    Attributes:
        columns: (window, value, [shared, local, error]), less what the starts absorb.
    """

    def __init__(self, problem: Problem, shot: Simulation, unknowns: Unknowns) -> None:
        model, table = problem.model, problem.track.table
        steps = int(problem.windows.steps.max())
        batch = gather(table, problem.windows, steps, shot.starts[:, None], model.dtype)
        function = partial(
            _columns,
            keys=unknowns.keys,
            width=unknowns.shared + unknowns.local,
            estimated=problem.track.estimated,
        )
        fixed = (model, shared_weights(model, shot.weights))
        rows = (cast(shot.weights["runs"][batch.run], model.dtype), batch)
        size = int(np.clip(2**13 // table.row_size, 1, 8))
        self.columns, self.absorbed = in_tiles(function, fixed, rows, size)
        self.unknowns, self.run = unknowns, batch.run
        flat = self.columns.reshape(-1, self.columns.shape[-1]).astype(float)
        self.gram = unknowns.gram(flat, np.repeat(batch.run, self.columns.shape[1])) / problem.count

    def reduced(self, damping: float) -> np.ndarray:
        """[[JᵀJ, Jᵀe], [eᵀJ, eᵀe]] over the number of observations, once the starts follow."""
        return self.gram

    def start_step(self, damping: float, step: np.ndarray) -> Any:
        """How each window's start moves when the unknowns take `step`."""
        if self.absorbed is None:
            return 0.0
        amounts = self.unknowns.by_run(step, self.run)
        amounts[:, -1] /= 1 + damping
        return -np.einsum("wc...,wc->w...", self.absorbed, amounts)


@partial(jax.jit, static_argnames=("keys", "width", "estimated"))
def _columns(
    model: Forecaster,
    weights: Weights,
    *rows: Any,
    keys: tuple[str, ...],
    width: int,
    estimated: bool,
) -> tuple[jax.Array, jax.Array | None]:
    def of_window(local: Any, window: Batch) -> Any:
        start, zero = window.states[0], jnp.zeros(width, model.dtype)
        spread = jnp.broadcast_to(model.state_spread, start.shape)

        def errors(change: Any, shift: Any, forward: bool) -> jax.Array:
            varied = replace(model, integrator=replace(model.integrator, forward_mode=forward))
            moved = perturbed(weights, local, keys, change)
            found = varied.errors(*moved, start + shift * spread, window)
            return (found if estimated else found[1:]).ravel()

        still = jnp.zeros_like(start)
        error, pull_back = jax.vjp(lambda shift: errors(zero, shift, False), still)
        columns = error[None]
        if width:
            slopes = jax.jacfwd(lambda change: errors(change, still, True))(zero)
            columns = jnp.concatenate([slopes.T, columns])
        sound = jnp.all(jnp.abs(error) < LARGEST_ERROR) & jnp.all(jnp.isfinite(columns))
        if not estimated:
            return jnp.where(sound, columns.T, 0), None

        # The transpose of the gradient stands in for forward mode, and reuses its linearisation.
        _, push = jax.vjp(lambda cotangent: pull_back(cotangent)[0], jnp.zeros_like(error))

        def absorb(column: jax.Array) -> tuple[jax.Array, jax.Array]:
            shift, _ = jax.scipy.sparse.linalg.cg(
                lambda v: pull_back(push(v)[0])[0] + _RIDGE * v,
                pull_back(column)[0],
                maxiter=_CONJUGATE_STEPS,
            )
            return column - push(shift)[0], shift * spread

        left, absorbed = jax.vmap(absorb)(columns)
        sound &= jnp.all(jnp.isfinite(left))
        return jnp.where(sound, left.T, 0), jnp.where(sound, absorbed, 0)

    return jax.vmap(of_window, axis_name=BATCH_AXIS)(*rows)
