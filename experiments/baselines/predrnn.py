"""PredRNN++ as a forecaster of two-dimensional fields, trained with scheduled sampling."""

from dataclasses import dataclass
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from aphynity_jax.data.trajectories import Trajectories
from aphynity_jax.errors import AphynityError
from aphynity_jax.systems.simulation import require_whole
from experiments.baselines.predrnn_network import Memory, PredRNN
from experiments.baselines.samples import Scale, as_batch, common_interval, elapsed, windows
from experiments.baselines.tuning import Draw, Search, Tuning, override, tune
from experiments.baselines.weights import PyTree, starting_weights

_SEARCH = {"learning_rate": (2e-3, 5e-3)}
_MOST_WINDOWS = 512
# An output of 1 is this many standard deviations of change, so that the cells need not saturate.
_REACH = 20.0
# Small gates at first, for the same reason: saturated cells learn only the field's mean drift.
_GAINS = {"temporal": 0.3, "spatial": 0.3, "output": 0.3, "change": 0.0}
_VALIDATION_WINDOWS = 12

_Carry = tuple[Memory, Array]


@dataclass(frozen=True, eq=False)
class PredRNNForecaster:
    """A network that is fed its own forecasts, one `interval` at a time."""

    network: PredRNN
    weights: PyTree
    scale: Scale
    pace: Scale
    interval: float
    frame_shape: tuple[int, ...]
    tuning: Tuning

    def forecast(self, x0: np.ndarray, ts: np.ndarray) -> np.ndarray:
        """From frames (..., row, column, state) at `ts[0]`: (..., time, row, column, state)."""
        x0, batch = as_batch(x0, self.frame_shape, "initial frames")
        if not np.allclose(np.diff(elapsed(ts)), self.interval, rtol=1e-3, atol=0):
            raise AphynityError(
                f"PredRNN++ forecasts in steps of {self.interval:g}. Give times that far apart."
            )
        z = _roll_out(self.network, self.weights, self.pace, self.scale.apply(x0), len(ts))
        x = self.scale.undo(z)
        return x.reshape(*batch, *x.shape[1:])


def fit_predrnn(
    train: Trajectories,
    validation: Trajectories,
    seed: int = 0,
    *,
    steps: int = 4000,
    horizon: int = 25,
    truncation: int = 5,
    network: PredRNN | None = None,
    search: Search | None = None,
) -> PredRNNForecaster:
    """Tune and train PredRNN++ to forecast from a single frame.

    Args:
        train: Evenly sampled runs on a two-dimensional grid.
        validation: Chooses the setting and the weights.
        seed: Decides the starting weights and the order of the windows.
        steps: The budget of optimiser steps, tuning included.
        horizon: Frames forecast in each training window.
        truncation: Frames between updates of the weights; it must divide the horizon. The memory
            runs through the whole window, but gradients go back only this far.
        network: Sets the size and the padding.
        search: The values of "learning_rate" to try.
    """
    require_whole(0, seed=seed)
    require_whole(1, steps=steps, horizon=horizon, truncation=truncation)
    interval = common_interval(train, validation)
    if horizon % truncation:
        raise AphynityError(f"Give a truncation that divides {horizon}, not {truncation}.")
    model = network or PredRNN()
    blank = model.blank(train.grid_shape)
    pieces = horizon // truncation
    rng = np.random.default_rng(seed)
    x = windows(train, horizon + 1, min(_MOST_WINDOWS, max(1, steps // pieces)), rng)
    held_out = windows(validation, horizon + 1, _VALIDATION_WINDOWS, rng)
    scale = Scale.of(x)
    z = scale.apply(x)
    pace = Scale.of(np.diff(z, axis=1))

    def loss(weights: PyTree, carry: _Carry, z: Array, draw: Draw) -> tuple[Array, _Carry]:
        window, piece = jnp.divmod(draw.step, pieces)
        frames = jax.lax.dynamic_slice_in_dim(
            z[window % len(z)], piece * truncation, truncation + 1
        )
        carry = jax.tree.map(lambda new, old: jnp.where(piece, old, new), (blank, frames[0]), carry)
        # Scheduled sampling: true frames give way to the network's own as training goes on.
        forced = jax.random.uniform(draw.key, (truncation,)) > draw.progress

        def advance(carry: _Carry, row: tuple[Array, Array]) -> tuple[_Carry, Array]:
            carry = _next(model, weights, pace, carry[0], jnp.where(*row, carry[1]))
            return carry, carry[1]

        carry, forecast = jax.lax.scan(advance, carry, (forced, frames[:-1]))
        error = forecast - frames[1:]
        return jnp.mean(error**2 + jnp.abs(error)), carry

    def validation_error(weights: PyTree) -> float:
        z = _roll_out(model, weights, pace, scale.apply(held_out[:, 0]), horizon + 1)
        return float(np.mean((scale.undo(z) - held_out)[:, 1:] ** 2))

    weights, tuning = tune(
        loss,
        validation_error,
        starting_weights(model, rng, blank, x[0, 0], gains=_GAINS),
        jnp.asarray(z),
        search=override(_SEARCH, search),
        steps=steps,
        seed=seed,
        memory=(blank, x[0, 0]),
    )
    return PredRNNForecaster(model, weights, scale, pace, interval, x.shape[2:], tuning)


def _next(network: PredRNN, weights: PyTree, pace: Scale, memory: Memory, frame: Array) -> _Carry:
    # Frames are close, so the standardised change is far easier to learn than the next frame.
    memory, change = cast(_Carry, network.apply(weights, memory, frame))
    return memory, frame + pace.mean[None, None] + _REACH * pace.spread[None, None] * change


def _roll_out(
    network: PredRNN, weights: PyTree, pace: Scale, starts: np.ndarray, rows: int
) -> np.ndarray:
    # One start at a time: any number of them then shares a compilation.
    return np.array([_frames(network, weights, pace, start, rows) for start in starts])


@jax.jit(static_argnums=(0, 4))
def _frames(network: PredRNN, weights: PyTree, pace: Scale, start: Array, rows: int) -> Array:
    def advance(carry: _Carry, _: None) -> tuple[_Carry, Array]:
        carry = _next(network, weights, pace, *carry)
        return carry, carry[1]

    _, later = jax.lax.scan(advance, (network.blank(start.shape[:-1]), start), length=rows - 1)
    return jnp.concatenate([start[None], later])
