"""Noise whose size is a formula of the prediction and the parameters, as terms of least squares.

A measurement then informs through its error and through its size. So its Fisher information has
two parts, of which one joins the error's own row, and the rest is a further row.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from aphynity_jax.inference.simulation import (
    Simulation,
    WindowIndex,
    in_tiles,
    points_at,
    shared_weights,
    tile_rows,
)
from aphynity_jax.inference.unknowns import perturbed
from aphynity_jax.kernels.programs import program
from aphynity_jax.model.model import Model, cast
from aphynity_jax.model.terms import Weights


def noise_factors(
    model: Model, index: WindowIndex, simulation: Simulation
) -> tuple[np.ndarray, np.ndarray, Float[np.ndarray, "entry *grid observed unknown"]]:
    """The model's, and the slopes of their logarithms: by the predictions, and by [z, local]."""
    plain, weights = model.known, simulation.weights
    points = points_at(model, weights, index.table, index.rows, np.nan_to_num(simulation.states))
    rows = cast((*points, simulation.predicted), model.dtype)
    size = min(tile_rows(index.table.row_size), 256)
    found = in_tiles(_factors, (plain, shared_weights(plain, weights)), rows, size)
    return tuple(
        np.nan_to_num(one.astype(float), nan=k) for one, k in zip(found, (1, 0, 0), strict=True)
    )


def levels_factor(model: Model, index: WindowIndex, simulation: Simulation) -> np.ndarray:
    """Like the predictions: what the levels of the noise are multiplied by."""
    if not model.physics.has_noise_formula:
        return np.ones(simulation.predicted.shape)
    return noise_factors(model, index, simulation)[0]


@program()
def _factors(model: Model, weights: Weights, *rows: Array) -> tuple[Array, Array, Array]:
    def at(local: Array, t: Array, x: Array, u: Array, y: Array) -> tuple[Array, Array, Array]:
        def logarithm(y: Array, change: Array) -> Array:
            moved = perturbed(weights, local, ("physics",), change)
            return jnp.log(model.noise_factors(*moved, (t, x, u), y))

        zero = jnp.zeros(len(weights["physics"]) + len(local), y.dtype)
        value, growth = jax.jvp(partial(logarithm, change=zero), (y,), (jnp.ones_like(y),))
        return jnp.exp(value), growth, jax.jacfwd(partial(logarithm, y))(zero)

    return jax.vmap(at)(*rows)
