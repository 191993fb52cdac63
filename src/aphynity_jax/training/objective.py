"""The paper's problem: the smallest ‖F_a‖ with which F_p + F_a follows the trajectories.

With a multiplier λ, training minimises λ L_traj + ‖F_a‖². L_traj is the deviance of the
noise model, so this is the objective of `inference.problem`, on a batch and in other units.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike

from aphynity_jax.data.windows import Batch
from aphynity_jax.errors import unknown_name
from aphynity_jax.inference.network_prior import WEIGHT_PRECISION
from aphynity_jax.models.forecaster import Forecaster, Weights
from aphynity_jax.models.noise import by_family
from aphynity_jax.models.param_space import Deviates, ParamPrior
from aphynity_jax.numerics.batch_map import over_batch
from aphynity_jax.numerics.programs import full_precision

NORMS = ("absolute", "relative", "none")
# Gradient steps are too coarse to keep the runs within a narrower population than this.
_LEAST_SPREAD = 0.01
SUPERVISIONS = ("trajectory", "derivative")


@dataclass(frozen=True)
class Objective:
    """The default is APHYNITY, and the options are the paper's ablations.

    Attributes:
        norm: "absolute"; "relative" to the size of the state; or "none", for plain augmentation.
        supervision: Match "trajectory" forecasts, or finite differences as the "derivative".
            Either starts from states that are estimated, where the data are noisy.
        fixed_multiplier: Keep λ at its first value.

    Example:
        >>> plain_augmentation = ap.Settings(objective=ap.Objective(norm="none"))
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
    """The mean deviance over observations, and the mean of ‖F_a(x)‖² over states."""

    trajectory: jax.Array
    norm: jax.Array


def losses(model: Forecaster, objective: Objective, weights: Weights, batch: Batch) -> Losses:
    # Here, since users compile `step` themselves.
    with full_precision():
        local = _locals(model, weights, batch)
        states = _euler_states if objective.supervision == "derivative" else _forecast_states
        deviances = over_batch(partial(_deviance, states), model, weights)(local, batch)
        present = by_family(model.physics.families, "informative", jnp.asarray(batch.observed))
        observations = jnp.maximum(jnp.sum(present), 1).astype(deviances.dtype)
        trajectory = jnp.sum(deviances * _weights(batch)) / observations
        return Losses(trajectory, _norm(model, objective, weights, local, batch))


def prior_cost(
    model: Forecaster, weights: Weights, centre: Weights, inflation: ArrayLike
) -> jax.Array:
    """Minus the log-prior of the parameters and of the networks' weights, in nats, times the
    `inflation`. The weights' prior is about `centre`.
    """
    moves = [jax.tree.map(jnp.subtract, weights[key], centre[key]) for key in model.penalised_keys]
    cost = WEIGHT_PRECISION * sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(moves)) / 2
    if (prior := ParamPrior.of(model.physics)).weight.any():
        z, runs = jnp.asarray(weights["physics"]), weights["runs"]
        cost += inflation * prior.cost(model.physics, model.space.unit, z, runs)
    if len(drawn := Deviates.of(model.physics).local):
        spreads = jnp.maximum(model.scales.population, _LEAST_SPREAD)
        cost += jnp.sum(jnp.square(weights["runs"][:, drawn] / spreads)) / 2
    return jnp.asarray(cost, model.dtype)


def _deviance(
    states: Callable[..., jax.Array], model: Forecaster, weights: Weights, local: Any, window: Batch
) -> jax.Array:
    """Twice minus the log-likelihood of one window: for normal noise, its squared errors."""
    families, measured = model.physics.families, jnp.asarray(window.observed)
    predicted = model.readings(weights, local, states(model, weights, local, window), window)
    sd = jnp.asarray(model.scales.noise) * (1 if window.sd is None else window.sd)
    present = by_family(families, "informative", measured)
    # Replaced before use, since a masked NaN would still poison the gradient.
    arguments = (predicted, jnp.where(present, measured, 1), jnp.broadcast_to(sd, measured.shape))
    return 2 * jnp.sum(jnp.where(present, by_family(families, "cost", *arguments), 0))


def _forecast_states(model: Forecaster, weights: Weights, local: Any, window: Batch) -> jax.Array:
    return model.rollout(weights, local, window.states[0], window)


def _euler_states(model: Forecaster, weights: Weights, local: Any, window: Batch) -> jax.Array:
    """Their errors are the field less each finite difference, times its interval."""
    x = window.states[: len(window.dt)]
    first, t, u = x[:1], window.t[:-1], window.u[:-1]
    if window.amounts is not None:
        x = x + jax.vmap(partial(model.jump, weights, local))((t, x, u), window.amounts)
    rates = jax.vmap(model.field(weights, local))(t, x, u)
    return jnp.concatenate([first, x + jnp.expand_dims(window.dt, range(1, x.ndim)) * rates])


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
    return over_batch(Forecaster.encode, model, weights)(batch.opening)
