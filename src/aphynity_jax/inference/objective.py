"""The one objective: minus the log-posterior of a model, in nats.

    cost = −log likelihood / inflation + the priors on parameters and weights + precision ‖F_a‖² / 2

`inflation` is the number of measurements that are worth one independent one. Without it, correlated
errors would outvote any prior and make every extra term look significant. Over a constant, this is
the paper's λ L_traj + ‖F_a‖². Gauss-Newton evaluates it on all of a `Problem`'s windows, and a
gradient step on a batch of them.
"""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PyTree

from aphynity_jax.data.inputs import Interval
from aphynity_jax.data.windows import Batch
from aphynity_jax.errors import unknown_name
from aphynity_jax.kernels.batch_map import over_batch
from aphynity_jax.kernels.programs import full_precision
from aphynity_jax.model.model import Model
from aphynity_jax.model.param_space import Deviates, ParamPrior
from aphynity_jax.model.terms import Weights
from aphynity_jax.solve.rollout import rollout

NORMS = ("absolute", "relative", "none")
SUPERVISIONS = ("trajectory", "derivative")
# Of the normal prior on each weight, about its first value. A network's inputs and outputs are of
# unit size, and so are the weights that it needs. This prior is divided by the inflation, as the
# likelihood is: the errors that a network is there to remove are correlated, but are not noise.
WEIGHT_PRECISION = 4.0

Number = TypeVar("Number", float, Array)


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


class Overlap(NamedTuple):
    """What the parameters and the last tier can both do, at a sample of states.

    The smallest residual has no such part. But once λ is large, the norm pulls that way more
    faintly than the weights' prior pulls another, so this part is weighed as if λ were one.

    Attributes:
        basis: (point and state, z) orthonormal columns, and zeros.
    """

    run: PyTree
    x: PyTree
    u: PyTree
    basis: PyTree

    def share(self, terms: Any) -> Any:
        """Of the mean of ‖F_a‖², given (point, state) terms."""
        return ((terms.ravel() @ self.basis) ** 2).sum() / len(terms)

    def at(self, model: Model, weights: Weights) -> Array:
        local = weights["runs"][self.run.astype(np.int32)]
        with full_precision():
            return self.share(
                jax.vmap(partial(model.penalised, weights, relative=False))(local, self.x, self.u)
            )


class Norms(NamedTuple):
    """The mean of ‖F_a‖², and its part in the `Overlap`."""

    whole: Any = 0.0
    overlap: Any = 0.0


class Balance(NamedTuple):
    """How much a network's priors weigh, in nats.

    Attributes:
        norm_precision: Of the root mean square of the last tier's output.
        weight_precision: Of each weight of that tier, and of the physics' own networks.
        centre: The weights that training began with. About zero, the prior would shrink every
            layer at once, and hold a network in the saddle where it has no features.
        overlap_precision: Of the part of that output which the parameters could supply.
    """

    norm_precision: Any
    weight_precision: Any
    centre: Weights
    overlap_precision: Any = 0.0

    def moved(self, weights: Weights, keys: tuple[str, ...]) -> Weights:
        """Some of the weights, less their centre."""
        return {key: jax.tree.map(operator.sub, weights[key], self.centre[key]) for key in keys}

    def distance(self, model: Model, weights: Weights) -> Any:
        """The squared distance of the networks that train from their centre."""
        moves = jax.tree.leaves(self.moved(weights, model.penalised_keys))
        return sum((move**2).sum() for move in moves)


def norm_precision(
    objective: Objective, independent: ArrayLike, loss: ArrayLike, multiplier: ArrayLike
) -> Any:
    """What λ amounts to, for so many `independent` measurements and the trajectory loss L_traj."""
    return (objective.norm != "none") * independent / (loss * multiplier)


def cost(
    model: Model,
    weights: Weights,
    misfit: Number,
    inflation: Number,
    balance: Balance | None,
    norms: Norms,
) -> Number:
    """`misfit` is minus the log-likelihood, and all may be NumPy's or JAX's."""
    if len(drawn := Deviates.of(model.physics).local):
        # A population's likelihood includes each run's distance from it.
        misfit = misfit + ((weights["runs"][:, drawn] / model.scales.population) ** 2).sum() / 2
    return misfit / inflation + prior_cost(model, weights, balance, norms)


def prior_cost(model: Model, weights: Weights, balance: Balance | None, norms: Norms) -> Any:
    total = 0.0
    if (prior := ParamPrior.of(model.physics)).weight.any():
        total += prior.cost(model.physics, model.space.unit, weights["physics"], weights["runs"])
    if balance is None:
        return total
    total += balance.weight_precision * balance.distance(model, weights) / 2
    return (
        total
        + (balance.norm_precision * norms.whole + balance.overlap_precision * norms.overlap) / 2
    )


class Losses(NamedTuple):
    """The mean deviance over observations, and the mean of ‖F_a(x)‖² over states."""

    trajectory: jax.Array
    norm: jax.Array


def losses(model: Model, objective: Objective, weights: Weights, batch: Batch) -> Losses:
    """What a batch of windows says of the two parts of the `cost` that need simulating."""
    # Here, since users compile `step` themselves.
    with full_precision():
        local = _locals(model, weights, batch)
        states = _euler_states if objective.supervision == "derivative" else window_states
        misfits = over_batch(partial(_misfit, states), model, weights)(local, batch)
        present = model.likelihood.each(
            "informative", model.likelihood.cut(jnp.asarray(batch.observed), batch.side)[0]
        )
        observations = jnp.maximum(jnp.sum(present), 1).astype(misfits.dtype)
        trajectory = 2 * jnp.sum(misfits * _weights(batch)) / observations
        return Losses(trajectory, _norm(model, objective, weights, local, batch))


def window_states(model: Model, weights: Weights, local: ArrayLike, window: Batch) -> Array:
    """(row, grid..., state) of one window, with each interval's share of any totals."""
    x, count = jnp.asarray(window.states[0]), window.states.shape[-1]
    if model.physics.start is not None:
        u = model.arrived(weights, local, window.run, window.t[0], x, window.u[0])
        x = jnp.where(window.begins, model.start(weights, local, window.t[0], x, u), x)

    def cross(x: Array, interval: Interval) -> Array:
        return model.cross(weights, local, model.with_totals(x[..., :count]), interval)

    x = model.with_totals(x)
    return jnp.concatenate([x[None], rollout(cross, x, window.intervals)])


def _misfit(
    states: Callable[..., Array], model: Model, weights: Weights, local: Array, window: Batch
) -> Array:
    reached = states(model, weights, local, window)
    x = reached[..., : len(model.physics.states)]
    u = jax.vmap(partial(model.arrived, weights, local, window.run))(window.t, x, window.u)
    predicted = jax.vmap(partial(model.observe, weights, local))(window.t, x, u)
    if window.closes is not None:
        predicted = _totalled(
            model, jax.vmap(model.with_integrals)(predicted, reached), window.closes
        )
    factors = None
    if model.physics.has_noise_formula:
        factors = jax.vmap(partial(model.noise_factors, weights, local))(
            (window.t, x, u), predicted
        )
    observed = jnp.asarray(window.observed)
    return model.likelihood.cost(predicted, observed, window.sd, window.side, factors).sum()


def _totalled(model: Model, shares: Array, closes: Array) -> Array:
    totals = np.isin(model.physics.observed, model.physics.totals)

    def added(running: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        total = running + row[0]
        return jnp.where(row[1] | ~totals, 0, total), total

    return jax.lax.scan(added, jnp.zeros_like(shares[0]), (shares, closes))[1]


def _euler_states(model: Model, weights: Weights, local: Any, window: Batch) -> jax.Array:
    """Their errors are the field less each finite difference, times its interval."""
    x = window.states[: len(window.dt)]
    first, t, u = x[:1], window.t[:-1], window.u[:-1]
    if window.amounts is not None:
        x = x + jax.vmap(partial(model.jump, weights, local))((t, x, u), window.amounts)
    rates = jax.vmap(model.field(weights, local))(t, x, u)
    return jnp.concatenate([first, x + jnp.expand_dims(window.dt, range(1, x.ndim)) * rates])


def _norm(
    model: Model, objective: Objective, weights: Weights, local: Any, batch: Batch
) -> jax.Array:
    if not model.tiers:
        return jnp.zeros((), batch.dt.dtype)
    windows, rows = batch.states.shape[:2]
    # One axis for all frames, so that batch norm sees them at once.
    x, u = (a.reshape(windows * rows, *a.shape[2:]) for a in (batch.states, batch.u[:, :rows]))
    term = partial(Model.penalised, relative=objective.norm == "relative")
    terms = over_batch(term, model, weights)(jnp.repeat(local, rows, axis=0), x, u)
    squares = jnp.sum(terms**2, axis=-1).reshape(windows, rows, -1).mean(axis=-1)
    real = jnp.concatenate([batch.dt[:, :1], batch.dt], axis=1)[:, :rows] > 0
    return jnp.mean(squares * _weights(batch)[:, None], where=real)


def _weights(batch: Batch) -> jax.Array:
    return jnp.ones_like(batch.dt[:, 0]) if batch.weight is None else batch.weight


def _locals(model: Model, weights: Weights, batch: Batch) -> jax.Array:
    if model.encoder is None:
        return jnp.asarray(weights["runs"])[batch.run]
    return over_batch(Model.encode, model, weights)(batch.opening)
