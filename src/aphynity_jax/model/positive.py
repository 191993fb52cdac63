"""Keep a learned parameter from driving a state below zero, and keep every balance as it is."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PyTree

from aphynity_jax.model.physics import Physics
from aphynity_jax.model.terms import Params, Point

# The share of a state that counts as none of it. At zero itself, a field may divide by it.
_NONE = 1e-6


def throttling(
    physics: Physics, at: Point, params: Params, learned: Sequence[str], floor: Array
) -> Float[Array, "*grid state"]:
    """What to add to the physics' rate, so that no `positive` state is drained below `floor`.

    Only a drain that would go on with nothing left counts. It is stopped by turning down the
    `learned` parameter behind it, in every equation that this enters.
    """
    t, x, u = at[:3]
    own = np.eye(x.shape[-1], dtype=bool)[np.isin(physics.states, physics.positive)]

    def rate(x: Array, factors: Array) -> Array:
        scaled = {
            name: _scaled(params[name], one) for name, one in zip(learned, factors, strict=True)
        }
        return physics.rate(t, x, u, params | scaled)

    ones = jnp.ones(len(learned), x.dtype)
    whole, slope = jax.linearize(lambda factors: rate(x, factors), ones)
    emptied = jax.vmap(lambda one: jnp.where(one, rate(jnp.where(one, _NONE * x, x), ones), 0))(own)
    drain = jnp.maximum(emptied.sum(axis=0), whole)
    excess = jnp.where(own.any(axis=0), floor - drain, -np.inf)
    total = jnp.zeros_like(x)
    for effect in jax.vmap(slope)(jnp.eye(len(learned), dtype=x.dtype)):
        needed = (excess > 0) & (effect != 0)
        # No more than the parameter's whole effect is taken off.
        shares = jnp.clip(jnp.where(needed, excess, 0) / jnp.where(needed, effect, 1), -1, 1)
        change = effect * jnp.take_along_axis(shares, abs(shares).argmax(-1, keepdims=True), -1)
        total += change
        excess -= change
    return total


def _scaled(value: PyTree, factor: Array) -> PyTree:
    return (lambda argument: factor * value(argument)) if callable(value) else factor * value
