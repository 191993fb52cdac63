"""The paper's problem: the smallest ‖F_a‖ with which F_p + F_a follows the trajectories.

With a multiplier λ, training minimises λ L_traj + ‖F_a‖².
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp

from aphynity_jax.data.windows import Batch
from aphynity_jax.errors import unknown_name
from aphynity_jax.models.forecaster import Forecaster, Weights
from aphynity_jax.numerics.batch_map import over_batch

NORMS = ("absolute", "relative", "none")
SUPERVISIONS = ("trajectory", "derivative")


@dataclass(frozen=True)
class Objective:
    """The default is APHYNITY, and the options are the paper's ablations.

    Attributes:
        norm: "absolute"; "relative" to the size of the state; or "none", for plain augmentation.
        supervision: Match "trajectory" forecasts, or finite differences as the "derivative".
        fixed_multiplier: Keep λ at its first value.
    """

    norm: Literal["absolute", "relative", "none"] = "absolute"
    supervision: Literal["trajectory", "derivative"] = "trajectory"
    fixed_multiplier: bool = False

    def __post_init__(self) -> None:
        if self.norm not in NORMS:
            raise unknown_name("norm", self.norm, NORMS)
        if self.supervision not in SUPERVISIONS:
            raise unknown_name("supervision", self.supervision, SUPERVISIONS)


class Losses(NamedTuple):
    """The mean squared error over observations, and the mean of ‖F_a(x)‖² over states."""

    trajectory: jax.Array
    norm: jax.Array


def losses(model: Forecaster, objective: Objective, weights: Weights, batch: Batch) -> Losses:
    local = _locals(model, weights, batch)
    window_errors = _euler_errors if objective.supervision == "derivative" else _forecast_errors
    errors = over_batch(window_errors, model, weights)(local, batch)
    observations = jnp.maximum(jnp.sum(~jnp.isnan(batch.observed)), 1).astype(errors.dtype)
    squares = jnp.sum(errors**2, axis=tuple(range(1, errors.ndim))) * _weights(batch)
    return Losses(squares.sum() / observations, _norm(model, objective, weights, local, batch))


def _forecast_errors(model: Forecaster, weights: Weights, local: Any, window: Batch) -> jax.Array:
    return model.errors(weights, local, window.states[0], window)


def _euler_errors(model: Forecaster, weights: Weights, local: Any, window: Batch) -> jax.Array:
    """The field less each finite difference, times its interval."""
    x = window.states[: len(window.dt)]
    rates = jax.vmap(model.field(weights, local))(window.t[:-1], x, window.u[:-1])
    reached = x + jnp.expand_dims(window.dt, range(1, x.ndim)) * rates
    return model.misfit(weights, local, jnp.concatenate([x[:1], reached]), window)


def _norm(
    model: Forecaster, objective: Objective, weights: Weights, local: Any, batch: Batch
) -> jax.Array:
    if not model.tiers:
        return jnp.zeros((), batch.dt.dtype)
    windows, rows = batch.states.shape[:2]
    # One axis for all frames, so that batch norm sees them at once.
    x, u = (a.reshape(windows * rows, *a.shape[2:]) for a in (batch.states, batch.u[:, :rows]))
    term = partial(Forecaster.penalised, relative=objective.norm == "relative")
    terms = over_batch(term, model, weights)(jnp.repeat(local, rows, axis=0), x, u)
    squares = jnp.sum(terms**2, axis=-1).reshape(windows, rows, -1).mean(axis=-1)
    real = jnp.concatenate([batch.dt[:, :1], batch.dt], axis=1)[:, :rows] > 0
    return jnp.mean(squares * _weights(batch)[:, None], where=real)


def _weights(batch: Batch) -> jax.Array:
    return jnp.ones_like(batch.dt[:, 0]) if batch.weight is None else batch.weight


def _locals(model: Forecaster, weights: Weights, batch: Batch) -> jax.Array:
    if model.encoder is None:
        return jnp.asarray(weights["runs"])[batch.run]
    return jax.vmap(partial(model.encode, weights))(batch.opening)
