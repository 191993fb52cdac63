"""Algorithm 1 of the paper, as pure functions that can be jitted, vmapped and scanned.

for each epoch j:
    for each batch:  θ ← θ − τ₁ ∇[λ_j L_traj(θ) + ‖F_a‖²]      (`step`)
    λ_{j+1} = λ_j + τ₂ L_traj(θ)                               (`update_lambda`)
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from flax import struct
from jax import Array
from jaxtyping import PyTree

from aphynity_jax.data.windows import Batch
from aphynity_jax.inference.objective import (
    WEIGHT_PRECISION,
    Balance,
    Losses,
    Norms,
    Objective,
    Overlap,
    cost,
    losses,
    norm_precision,
)
from aphynity_jax.model.model import Model
from aphynity_jax.model.terms import Weights
from aphynity_jax.training.state import TrainState

# Once the loss's term is this many times the norm's, the norm only decides between equal fits.
_DOMINANCE = 10.0
_LEAST_SPREAD, _LEAST_VARIANCE = 0.01, 1e-16


@struct.dataclass
class Trainer:
    """What stays the same during training. Its numbers are traced, so it can be vmapped.

    Attributes:
        model: The hybrid model.
        weights: Where training starts, and where the prior on a network's weights is centred.
        learning_rate: τ₁.
        multiplier: λ₀.
        multiplier_rate: τ₂. Gauss-Newton's is infinite, since its steps keep up with any λ.
        loss_unit: What the trajectory loss is divided by.
        observations: How many there are in all, against which the priors are weighed.
        inflation: How many of them are worth an independent one.
        physics_rate: Each physical parameter's share of τ₁.
        steps: The length of the schedule.
        overlap: Where the objective has that term.
        objective: What is minimised.
        free: The keys of the weights that train.
        tuned: Anneal τ₁ along a cosine, and make τ₂ the share by which λ grows.
        optimiser: One of `settings.OPTIMISERS`.
    """

    model: Model
    weights: Weights
    learning_rate: Any
    multiplier: Any
    multiplier_rate: Any
    loss_unit: Any
    observations: Any
    inflation: Any
    physics_rate: Any
    steps: Any
    overlap: Overlap | None
    objective: Objective = struct.field(pytree_node=False)
    free: tuple[str, ...] = struct.field(pytree_node=False)
    tuned: bool = struct.field(pytree_node=False)
    optimiser: str = struct.field(pytree_node=False, default="adam")


class StepInfo(NamedTuple):
    """The batch's trajectory loss and ‖F_a‖² before the step, and whether the step was finite."""

    loss: Any
    norm: Any
    finite: Any


def init(trainer: Trainer, key: jax.Array) -> TrainState:
    """Make the `TrainState` before the first step, from a JAX random key.

    Example:
        >>> float(ap.init(trainer, jax.random.key(0)).multiplier)
        10.0
    """
    weights = jax.tree.map(jnp.asarray, trainer.weights)
    return TrainState(
        weights=weights,
        optimiser=_optimiser(trainer).init(weights),
        multiplier=jnp.asarray(trainer.multiplier, trainer.model.dtype),
        step=jnp.zeros((), jnp.int32),
        key=jax.random.key_data(key),
        best=weights,
        best_score=jnp.full((), jnp.inf, trainer.model.dtype),
        stopped=jnp.zeros((), bool),
    )


def lagrangian(
    trainer: Trainer, weights: Weights, multiplier: Array, batch: Batch
) -> tuple[Array, Losses]:
    """λ L_traj + ‖F_a‖² with the priors, and those two losses: a multiple of the one `cost`."""
    # Gradient steps are too coarse to keep the runs within a narrower population.
    spreads: PyTree = jnp.maximum(trainer.model.scales.population, _LEAST_SPREAD)
    scales = replace(trainer.model.scales, population=spreads)
    model = replace(trainer.model, scales=scales)
    deviance, norm = losses(model, trainer.objective, weights, batch)
    loss = deviance / trainer.loss_unit
    # The noise's variance follows the errors, and with it the priors' weight against the data.
    variance = jax.lax.stop_gradient(jnp.abs(deviance)) + _LEAST_VARIANCE
    independent = trainer.observations / trainer.inflation
    held = variance / trainer.loss_unit
    on_norm = norm_precision(trainer.objective, independent, held, multiplier)
    balance = Balance(
        on_norm, WEIGHT_PRECISION / trainer.inflation, trainer.weights, independent / held
    )
    norms = Norms(norm, 0.0 if trainer.overlap is None else trainer.overlap.at(model, weights))
    misfit = trainer.observations * deviance / variance / 2
    nats = cost(model, weights, misfit, trainer.inflation, balance, norms)
    # Leaving λ out keeps Adam's moments valid while λ grows.
    return nats * (2 * held / independent) * (1 if trainer.tuned else multiplier), Losses(
        loss, norm
    )


def step(trainer: Trainer, state: TrainState, batch: Batch) -> tuple[TrainState, StepInfo]:
    """Take one gradient step on λ L_traj + ‖F_a‖², and give the next state and the batch's losses.

    A step that is not finite is counted, but not taken.

    Example:
        >>> batch = jax.tree.map(lambda stack: stack[0], batches(jax.random.key(2), 1))
        >>> jax.eval_shape(ap.step, trainer, state, batch)[1]._fields
        ('loss', 'norm', 'finite')
    """

    free = _only(state.weights, trainer.free)
    gradient, (loss, norm) = jax.grad(
        lambda free: lagrangian(trainer, state.weights | free, state.multiplier, batch),
        has_aux=True,
    )(free)
    direction, moments = _optimiser(trainer).update(gradient, _only(state.optimiser, trainer.free))
    weights = _descend(trainer, state, direction)

    finite = _all_finite((loss, norm, weights, moments))
    optimiser = jax.tree.map(_merged, state.optimiser, moments, is_leaf=_is_weights)
    moved = state._replace(weights=weights, optimiser=optimiser)
    # One branch, since a selection for each array would be a third of what there is to compile.
    state = jax.lax.cond(finite & ~state.stopped, lambda: moved, lambda: state)
    return state._replace(step=state.step + ~state.stopped), StepInfo(loss, norm, finite)


def update_lambda(trainer: Trainer, state: TrainState, info: StepInfo) -> TrainState:
    """Raise λ, the weight of the trajectory loss, at the rate τ₂.

    `info` is one step's, or an epoch's mean.

    Example:
        >>> bool(ap.update_lambda(trainer, state, info).multiplier >= state.multiplier)
        True
    """
    if trainer.objective.fixed_multiplier:
        return state
    raised = state.multiplier + trainer.multiplier_rate * info.loss
    if trainer.tuned:
        # The paper's rule stalls as the loss falls. Growth by a share does not, so it needs an end.
        grown = state.multiplier * (1 + trainer.multiplier_rate)
        # The norm sums over equations and the loss is a mean. Below their number, λ would hold the
        # residual so small that its norm never called for a larger λ.
        equations = sum(len(tier.writes) for tier in trainer.model.tiers[-1:])
        end = jnp.maximum(_DOMINANCE * info.norm / (info.loss + 1e-20), equations)
        raised = jnp.clip(end, state.multiplier, grown)
    accepted = _all_finite((raised, info.loss, info.norm)) & ~state.stopped
    return state._replace(multiplier=jnp.where(accepted, raised, state.multiplier))


def _optimiser(trainer: Trainer) -> optax.GradientTransformation:
    if trainer.optimiser != "adam":
        return optax.scale_by_adadelta() if trainer.optimiser == "adadelta" else optax.identity()
    return optax.scale_by_adam(b2=0.99, eps=1e-12) if trainer.tuned else optax.scale_by_adam()


def _descend(trainer: Trainer, state: TrainState, direction: Any) -> Weights:
    rate = trainer.learning_rate
    if trainer.tuned:
        done = (state.step + 0.5).astype(trainer.model.dtype) / trainer.steps
        rate *= jnp.minimum(done * 30, 1) * (1 + jnp.cos(jnp.pi * jnp.minimum(done, 1))) / 2
    if "physics" in direction:
        direction = direction | {"physics": direction["physics"] * trainer.physics_rate}
    free = _only(state.weights, trainer.free)
    moved = jax.tree.map(lambda weight, slope: weight - rate * slope, free, direction)
    return trainer.model.bounded(state.weights | moved)


def _is_weights(tree: Any) -> bool:
    return isinstance(tree, dict)


def _only(tree: Any, keys: tuple[str, ...]) -> Any:
    """With each set of weights, or of their moments, cut down to these keys."""

    def cut(one: Any) -> Any:
        return {key: one[key] for key in keys} if _is_weights(one) else one

    return jax.tree.map(cut, tree, is_leaf=_is_weights)


def _merged(whole: Any, part: Any) -> Any:
    return whole | part if _is_weights(whole) else part


def _all_finite(tree: Any) -> jax.Array:
    return jnp.isfinite(jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(tree)])).all()
