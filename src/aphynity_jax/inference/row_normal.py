"""Normal equations of an ODE's shooting problem, with the windows' starts eliminated.

Each step is differentiated by itself, all in parallel, and the chain rule runs on the host in
float64. That is quicker than differentiating the loop, and compiles once for every window length.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from aphynity_jax.inference.problem import LARGEST_ERROR, Problem, Simulation
from aphynity_jax.inference.simulation import in_tiles, shared_weights
from aphynity_jax.inference.unknowns import Unknowns, block_columns, perturbed
from aphynity_jax.models.forecaster import Forecaster, Weights, cast
from aphynity_jax.numerics.rollout import advance

_TILE = 256


class RowNormal:
    """The Gauss-Newton model of `problem` around `shot`."""

    def __init__(self, problem: Problem, shot: Simulation, unknowns: Unknowns) -> None:
        self.problem, self.unknowns = problem, unknowns
        self._factored: dict[float, tuple[np.ndarray, np.ndarray, np.ndarray]] = {}
        entries, windows, states = problem.entries, len(shot.starts), shot.starts.shape[-1]
        jacobian = error_jacobian(problem, shot, unknowns)
        by_start = jacobian[..., :states].reshape(-1, states)
        columns = np.concatenate([jacobian[..., states:], shot.errors[..., None]], axis=-1)
        columns = columns.reshape(len(by_start), -1)
        each = shot.errors.shape[-1]
        self.gram = unknowns.gram(columns, np.repeat(entries.run, each))
        self.run = entries.run[entries.first]
        if problem.track.estimated:
            spread_out = block_columns(by_start, np.repeat(entries.window, each), windows).T
            self.starts = (spread_out @ by_start).reshape(windows, states, states)
            self.starts += np.diag(problem.stiffness)
            self.cross = (spread_out @ columns).reshape(windows, states, -1)
            self.cross[..., -1] += problem.stiffness * problem.offsets(shot.starts)

    def reduced(self, damping: float) -> np.ndarray:
        """[[JᵀJ, Jᵀe], [eᵀJ, eᵀe]] over the number of observations, once the starts follow."""
        if not self.problem.track.estimated:
            return self.gram / self.problem.count
        factor, cross, _ = self._factor(damping)
        whitened = np.linalg.inv(factor) @ cross
        run = np.repeat(self.run, whitened.shape[1])
        taken = self.unknowns.gram(whitened.reshape(len(run), -1), run)
        return (self.gram - taken) / self.problem.count

    def start_step(self, damping: float, step: np.ndarray) -> Any:
        """How each window's start moves when the unknowns take `step`."""
        if not self.problem.track.estimated:
            return 0.0
        factor, cross, size = self._factor(damping)
        target = cross @ self.unknowns.by_run(step, self.run)[..., None]
        return -np.linalg.solve(factor @ factor.transpose(0, 2, 1), target)[..., 0] / size

    def _factor(self, damping: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The damped Cholesky factor of each start's block, and its right side, at unit size."""
        if damping in self._factored:
            return self._factored[damping]
        diagonal = np.einsum("wii->wi", self.starts)
        # The usual sensitivity is the floor, so that a start that barely shows does not run away.
        size = np.sqrt(diagonal + np.median(diagonal, axis=0))
        size = np.where(size > 0, size, 1.0)
        blocks = self.starts / size[:, :, None] / size[:, None, :]
        blocks += (damping + 1e-11) * np.eye(size.shape[1])
        self._factored = {damping: (np.linalg.cholesky(blocks), self.cross / size[..., None], size)}
        return self._factored[damping]


def error_jacobian(problem: Problem, shot: Simulation, unknowns: Unknowns) -> np.ndarray:
    """(entry, observed, [its window's start, shared, local]); zero where an error is not used."""
    model, entries, table = problem.model, problem.entries, problem.track.table
    count = shot.starts.shape[-1]
    width = count + unknowns.shared + unknowns.local
    arrived = (table.t[entries.rows], shot.states, table.u[entries.rows])
    rows = (shot.states[entries.previous], entries.intervals(slice(None), model.dtype), arrived)
    rows = cast((shot.weights["runs"][entries.run], *rows), model.dtype)
    function = partial(_step_jacobians, keys=unknowns.keys, width=width)
    steps, readings = in_tiles(function, (model, shared_weights(model, shot.weights)), rows, _TILE)

    with np.errstate(all="ignore"):
        chain = steps.astype(float)
        by_state = chain[..., :count].copy()
        chain[..., :count] = 0
        chain[entries.first] = np.eye(count, width)
        order = np.argsort(-problem.windows.steps, kind="stable")
        first, lengths = entries.first[order], problem.windows.steps[order]
        reached = chain[first]
        for k, active in enumerate(np.searchsorted(-lengths, -np.arange(lengths[0])), start=1):
            at = first[:active] + k
            reached = by_state[at] @ reached[:active]
            chain[at] = reached = np.add(reached, chain[at], out=reached)
        physics = model.physics
        if readings is None:
            jacobian = chain.take([physics.states.index(name) for name in physics.observed], 1)
        else:
            jacobian = readings[..., :count] @ chain
            jacobian[..., count:] += readings[..., count:]
        jacobian /= np.asarray(model.scales.observed_spread, float)[:, None]
        sound = np.abs(jacobian.sum(axis=-1)) < 1e100
    jacobian[~(sound & problem.present & (shot.errors < LARGEST_ERROR))] = 0
    return jacobian


@partial(jax.jit, static_argnames=("keys", "width"))
def _step_jacobians(
    model: Forecaster, weights: Weights, *rows: Any, keys: tuple[str, ...], width: int
) -> tuple[jax.Array, jax.Array | None]:
    """For each row, the derivatives of its step and of its reading by [state, shared, local]."""
    count = len(model.physics.states)
    forward = width <= 4 * count + 8
    differentiate = jax.jacfwd if forward else jax.jacrev
    integrator = replace(model.integrator, forward_mode=forward, remat=False)

    def jacobians(local: Any, x: Any, interval: Any, arrived: Any) -> Any:
        def step(change: jax.Array) -> jax.Array:
            offset, change = jnp.split(change, [count])
            field, start = model.field(*perturbed(weights, local, keys, change)), x + offset
            t, dt, u_start, u_end = interval
            return advance(field, integrator, start, t, dt, u_start, u_end, model.state_spread)

        def reading(change: jax.Array) -> jax.Array:
            (t, state, u), (offset, change) = arrived, jnp.split(change, [count])
            params = model.params(*perturbed(weights, local, keys, change))
            return model.physics.output(t, state + offset, u, params)

        def at_zero(function: Any) -> jax.Array:
            # A square root at zero has no slope to follow, but the other directions still do.
            jacobian = differentiate(function)(jnp.zeros(width, x.dtype))
            return jnp.where(jnp.isfinite(jacobian), jacobian, 0)

        return at_zero(step), None if model.physics.observe is None else at_zero(reading)

    return jax.vmap(jacobians)(*rows)
