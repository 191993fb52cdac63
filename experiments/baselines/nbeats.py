"""N-BEATS (Oreshkin et al., 2020) in its generic form: a univariate, doubly residual forecaster."""

from dataclasses import dataclass
from typing import cast

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from aphynity_jax.data.trajectories import Trajectories
from aphynity_jax.errors import AphynityError
from aphynity_jax.systems.simulation import require_whole
from experiments.baselines.samples import Scale, as_batch, common_interval, windows
from experiments.baselines.tuning import Draw, Search, Tuning, override, tune
from experiments.baselines.weights import PyTree, starting_weights

_SEARCH = {"learning_rate": (1e-3, 3e-3)}
_MOST_WINDOWS = 20_000
_GAINS = {"backcast": 0.1, "forecast": 0.1}


class Block(nn.Module):
    """Fully connected layers that give the coefficients of two learned bases."""

    horizon: int
    width: int
    layers: int

    @nn.compact
    def __call__(self, past: Array) -> tuple[Array, Array]:
        h = past
        for _ in range(self.layers):
            h = nn.relu(nn.Dense(self.width)(h))
        backcast = nn.Dense(past.shape[-1], name="backcast")(h)
        return backcast, nn.Dense(self.horizon, name="forecast")(h)


class NBeats(nn.Module):
    """Each block explains part of the past, hands on the rest, and adds to the forecast."""

    horizon: int
    blocks: int = 3
    width: int = 128
    layers: int = 2

    @nn.compact
    def __call__(self, past: Float[Array, "*batch past"]) -> Float[Array, "*batch horizon"]:
        unexplained, forecast = past, jnp.zeros(self.horizon, past.dtype)
        for _ in range(self.blocks):
            backcast, part = Block(self.horizon, self.width, self.layers)(unexplained)
            unexplained, forecast = unexplained - backcast, forecast + part
        return forecast


@dataclass(frozen=True, eq=False)
class NBeatsForecaster:
    """One network that forecasts each state from that state's own past."""

    network: NBeats
    weights: PyTree
    scale: Scale
    lookback: int
    tuning: Tuning

    def forecast(self, past: np.ndarray) -> np.ndarray:
        """From rows shaped (..., lookback, state), the next ones: (..., horizon, state)."""
        past, batch = as_batch(past, (self.lookback, len(self.scale.mean)), "past rows")
        future = self.scale.undo(_predict(self.network, self.weights, self.scale.apply(past)))
        return future.reshape(*batch, *future.shape[1:])


def fit_nbeats(
    train: Trajectories,
    validation: Trajectories,
    seed: int = 0,
    *,
    steps: int = 24_000,
    lookback: int = 20,
    network: NBeats | None = None,
    batch: int = 32,
    search: Search | None = None,
) -> NBeatsForecaster:
    """Tune and train N-BEATS.

    Args:
        train: Evenly sampled runs with no grid.
        validation: Chooses the setting and the weights.
        seed: Decides the starting weights and the minibatches.
        steps: The budget of optimiser steps, tuning included.
        lookback: Rows read.
        network: Sets the horizon, which is otherwise 20 rows, and the size.
        batch: Windows a step.
        search: The values of "learning_rate" to try.
    """
    require_whole(0, seed=seed)
    require_whole(1, lookback=lookback, batch=batch)
    common_interval(train, validation)
    if train.grid_shape:
        raise AphynityError("N-BEATS forecasts plain series. Use PredRNN++ for fields on a grid.")
    model = network or NBeats(horizon=20)
    rng = np.random.default_rng(seed)
    x, held_out = (
        windows(data, lookback + model.horizon, _MOST_WINDOWS, rng) for data in (train, validation)
    )
    scale, rows = Scale.of(x), np.arange(x.shape[1])
    # As its authors do, let a window overhang its series, where the past is zero and the future
    # does not count. A short run then gives many windows, and not one to be learned by heart.
    overhang = min(lookback, model.horizon) // 2
    padded = np.pad(scale.apply(x), ((0, 0), (overhang,) * 2, (0, 0)), constant_values=np.nan)

    def loss(weights: PyTree, memory: None, z: Array, draw: Draw) -> tuple[Array, None]:
        series, first = jax.random.randint(
            draw.key, (2, batch, 1), 0, np.reshape([len(z), 2 * overhang + 1], (2, 1, 1))
        )
        z = z[series, first + rows]
        known, z = jnp.isfinite(z[:, lookback:]), jnp.nan_to_num(z)
        errors = _predict(model, weights, z[:, :lookback]) - z[:, lookback:]
        # Absolute errors, as N-BEATS is trained, so that a few large series do not dominate.
        return jnp.abs(errors).mean(where=known), memory

    def validation_error(weights: PyTree) -> float:
        future = scale.undo(_predict(model, weights, scale.apply(held_out[:, :lookback])))
        return float(np.mean((future - held_out[:, lookback:]) ** 2))

    weights, tuning = tune(
        loss,
        validation_error,
        starting_weights(model, rng, np.zeros(lookback, np.float32), gains=_GAINS),
        jnp.asarray(padded),
        search=override(_SEARCH, search),
        steps=steps,
        seed=seed,
    )
    return NBeatsForecaster(model, weights, scale, lookback, tuning)


@jax.jit(static_argnums=0)
def _predict(network: NBeats, weights: PyTree, past: np.ndarray | Array) -> Array:
    return jnp.matrix_transpose(cast(Array, network.apply(weights, past.mT)))
