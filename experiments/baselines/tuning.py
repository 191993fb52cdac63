"""The baselines' trainer: Adam, a small grid of settings, and early stopping on validation data."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree

from aphynity_jax.errors import AphynityError, unknown_name
from aphynity_jax.systems.simulation import require_whole
from experiments.baselines.weights import PyTree

Setting = Mapping[str, float]
Search = Mapping[str, Sequence[float]]

# The share of the budget that compares settings. The winner goes on with the rest.
_TRIAL_SHARE = 0.3
_CHECKS = 8
_PATIENCE = 5


class Draw(NamedTuple):
    """What a loss may depend on besides its weights and data.

    Attributes:
        key: Fresh at every step.
        step: Counts from 0 in each stage of training.
        progress: Rises from 0 to 1 over each stage.
        setting: The point of the tuning grid.
    """

    key: jax.Array
    step: jax.Array
    progress: jax.Array
    setting: Setting


@dataclass(frozen=True)
class Tuning:
    """How a fit was chosen. Errors are mean squares on validation data, in the data's units.

    Attributes:
        setting: The chosen point of the grid.
        trials: Each point tried, with its error.
        validation_error: That of the weights that were kept.
        steps: Optimiser steps taken in all.
    """

    setting: Setting
    trials: tuple[tuple[Setting, float], ...]
    validation_error: float
    steps: int


class _Stage(NamedTuple):
    weights: PyTree
    error: float
    steps: int


def override(default: Search, given: Search | None) -> Search:
    """The default grid, with the given axes replaced."""
    for name, values in (given or {}).items():
        if name not in default:
            raise unknown_name("setting", name, default)
        if np.ndim(values) != 1 or not len(values) or not all(0 <= v < np.inf for v in values):
            raise AphynityError(f"{name} is {values!r}. Give a list of values of 0 or more.")
    return {**default, **(given or {})}


def tune(
    loss: Callable[[PyTree, PyTree, PyTree, Draw], tuple[jax.Array, PyTree]],
    validation_error: Callable[[PyTree], float],
    weights: PyTree,
    data: PyTree,
    *,
    search: Search,
    steps: int,
    seed: int,
    memory: PyTree = None,
) -> tuple[PyTree, Tuning]:
    """Train briefly at each point of the grid, then train the best one further.

    Args:
        loss: From (weights, memory, data, draw) to a minibatch's loss and the next memory.
        validation_error: Decides the setting, when to stop, and which weights are kept.
        weights: Where every trial starts.
        data: The training data.
        search: The values to try for "learning_rate", and for anything else that the loss reads.
        steps: The budget of optimiser steps, trials included.
        seed: Decides the minibatches, which are the same for every trial.
        memory: The start of whatever the loss carries between steps.
    """
    settings = [
        dict(zip(search, map(float, row), strict=True)) for row in product(*search.values())
    ]
    # Each setting needs a step, and the winner one more.
    require_whole(len(settings) + 1, steps=steps)
    optimiser = optax.chain(optax.clip_by_global_norm(1.0), optax.scale_by_adam())

    # The bounds and the setting are traced, so that every stage shares one compilation.
    @jax.jit
    def advance(
        state: PyTree, data: PyTree, key: jax.Array, setting: Setting, span: tuple[int, int, int]
    ) -> PyTree:
        start, stop, total = span
        # One vector for the optimiser, or it would compile loops of its own for every layer.
        vector, unravel = ravel_pytree(state[0])

        def update(step: jax.Array, state: PyTree) -> PyTree:
            vector, moments, memory = state
            draw = Draw(jax.random.fold_in(key, step), step, step / total, setting)
            gradient, memory = jax.grad(loss, has_aux=True)(unravel(vector), memory, data, draw)
            direction, moments = optimiser.update(ravel_pytree(gradient)[0], moments)
            rate = setting["learning_rate"] * _warm_then_decay(draw.progress)
            return (vector - rate * direction).astype(vector.dtype), moments, memory

        vector, *rest = jax.lax.fori_loop(start, stop, update, (vector, *state[1:]))
        return unravel(vector), *rest

    no_moments = jax.jit(lambda weights: optimiser.init(ravel_pytree(weights)[0]))(weights)

    def train(best: _Stage, setting: Setting, key: jax.Array, total: int, checks: int) -> _Stage:
        state = (best.weights, no_moments, memory)
        done = worse = 0
        lowest = np.inf
        for stop in np.unique(np.ceil(np.arange(1, checks + 1) * total / checks)).astype(int):
            state, done = advance(state, data, key, setting, (done, int(stop), total)), int(stop)
            error = float(validation_error(state[0]))
            if error < best.error:
                best = _Stage(state[0], error, done)
            # Against this stage's own record: a restarted rate first undoes some of the trial.
            lowest, worse = (error, 0) if error < lowest else (lowest, worse + 1)
            if worse == _PATIENCE:
                break
        return best._replace(steps=done)

    trial_key, final_key = jax.random.split(jax.random.key(seed))
    each = max(1, int(_TRIAL_SHARE * steps / len(settings)))
    trials = [train(_Stage(weights, np.inf, 0), s, trial_key, each, 1) for s in settings]
    winner = int(np.argmin([trial.error for trial in trials]))
    if np.isinf(trials[winner].error):
        raise AphynityError("Training diverged at every setting. Try lower learning rates.")
    spent = each * len(settings)
    final = train(trials[winner], settings[winner], final_key, steps - spent, _CHECKS)
    record = tuple((s, trial.error) for s, trial in zip(settings, trials, strict=True))
    return final.weights, Tuning(settings[winner], record, final.error, spent + final.steps)


def _warm_then_decay(progress: jax.Array) -> jax.Array:
    return jnp.minimum(1, 0.1 + 20 * progress) * jnp.cos(jnp.pi / 2 * progress) ** 2
