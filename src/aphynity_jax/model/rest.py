"""The start of a run that begins at rest, as a function of a model's weights."""

from collections.abc import Callable
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PyTree

from aphynity_jax.model.scales import Scales
from aphynity_jax.model.terms import Tier, Weights
from aphynity_jax.solve.steady import relaxed, settled, settling

# In durations of a run. A residual conserves nothing exactly, so a hybrid is followed only so long.
_HORIZON = 100.0


class Dynamic(Protocol):
    """What is needed here of a `Model`."""

    @property
    def scales(self) -> Scales: ...
    @property
    def tiers(self) -> tuple[Tier, ...]: ...
    @property
    def state_spread(self) -> Array: ...
    def field(self, weights: Weights, local: Array) -> Callable[[Array, Array, Array], Array]: ...


def at_rest(
    model: Dynamic, weights: Weights, local: Array, t: Array, x: Array, u: Array
) -> Float[Array, "*grid state"]:
    """Where the model comes to rest from `x`, with the time and the inputs held."""
    moving = (weights["physics"], local, x)
    found = _relaxed(moving, jax.lax.stop_gradient((model, weights, t, u)))
    rate = _scaled_rate(model, weights, local, t, x, u)
    return settled(rate, found, *_spans(model)).reshape(x.shape) * model.state_spread


def response_of_rest(
    model: Dynamic, weights: Weights, local: Array, t: Array, x: Array, u: Array
) -> Float[Array, "state state"]:
    """Of an ODE's rest `x`, to a constant push on each derivative."""
    duration, spread = _spans(model)[0], model.state_spread
    rate = _scaled_rate(model, weights, local, t, x, u)
    return settling(rate, x / spread, duration, _HORIZON * duration) * spread[:, None] / spread


def _spans(model: Dynamic) -> tuple[Array, Array]:
    # The standard deviation of evenly spread times is about a third of their range.
    duration = 3 * jnp.asarray(model.scales.clock[1])
    return duration, duration * (_HORIZON if model.tiers else np.inf)


def _scaled_rate(
    model: Dynamic, weights: Weights, local: Array, t: Array, x: Array, u: Array
) -> Callable[[Array], Array]:
    field, spread = model.field(weights, local), model.state_spread
    return lambda y: (field(t, y.reshape(x.shape) * spread, u) / spread).ravel()


def _followed(moving: PyTree, fixed: PyTree) -> Array:
    (z, local, x), (model, weights, t, u) = moving, fixed
    rate = _scaled_rate(model, weights | {"physics": z}, local, t, x, u)
    return relaxed(rate, (x / model.state_spread).ravel(), *_spans(model))


_relaxed = jax.custom_jvp(_followed)


@_relaxed.defjvp
def _relaxed_jvp(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    """As a matrix, which JAX can reverse. A network's many weights are left to `settled`."""
    moving, fixed = primals
    slopes, found = jax.jacfwd(lambda one: (_followed(one, fixed),) * 2, has_aux=True)(moving)
    pairs = zip(slopes, tangents[0], strict=True)
    return found, sum((jnp.tensordot(a, b, b.ndim) for a, b in pairs), jnp.zeros_like(found))
