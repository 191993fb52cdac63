"""Call a fitted parameter that is a function, on a user's arrays."""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from aphynity_jax.errors import AphynityError
from aphynity_jax.inference.function_curves import varied_values
from aphynity_jax.models.param import Learned
from aphynity_jax.runs.arguments import is_compiling, is_traced, traced_dtype
from aphynity_jax.runs.fitted import Fitted
from aphynity_jax.runs.traced import Dynamics


def call_function(
    fitted: Fitted, name: str, /, *given: ArrayLike, **named: ArrayLike
) -> np.ndarray:
    """The arguments broadcast. A `Learned` function of several outputs adds an axis for them."""
    model, param = fitted.model, fitted.model.physics.params[name]
    if isinstance(param, Learned):
        arguments, wanted = [*given, *named.values()], f"{param.inputs} array(s)"
        fits = len(arguments) == param.inputs
    else:
        names = tuple(param.varies_with)
        arguments = [*given, *(named[one] for one in names[len(given) :] if one in named)]
        wanted, fits = ", ".join(names), len(arguments) == len(names) == len(given) + len(named)
    if not fits:
        raise AphynityError(f"{name} is a function of {wanted}. Give each once.")
    if is_traced(arguments) or is_compiling():
        return _traced(fitted, name, arguments)  # type: ignore[return-value]
    columns = np.broadcast_arrays(*(np.asarray(one, float) for one in arguments))
    shape, flat = columns[0].shape, [column.ravel() for column in columns]
    with fitted.precision():
        if not isinstance(param, Learned):
            points = dict(zip(names, flat, strict=True))
            return varied_values(model, fitted.weights, name, points).reshape(shape)
        function = jax.vmap(model.functions(fitted.weights)[name])
        found = np.asarray(function(np.stack(flat, axis=-1).astype(model.dtype))).astype(float)
    return found.reshape(*shape, *(n for n in found.shape[1:] if n > 1))


def _traced(fitted: Fitted, name: str, arguments: list[ArrayLike]) -> jax.Array:
    model, weights, local = Dynamics.of(fitted, {}, traced_dtype(fitted))
    physics, count = model.physics, len(model.physics.states)

    def at(values: jax.Array) -> jax.Array:
        if name not in physics.varying:
            return model.functions(weights)[name](values)
        places = np.array([physics.variables.index(one) for one in physics.varying[name]])
        point = jnp.zeros(len(physics.variables), model.dtype).at[places].set(values)
        x, u, (t, *place) = jnp.split(point, [count, count + len(physics.inputs)])
        return model.params(weights, local, (t, x, u, *place))[name]

    points = jnp.stack(jnp.broadcast_arrays(*(jnp.asarray(a, model.dtype) for a in arguments)), -1)
    found = jax.vmap(at)(points.reshape(-1, len(arguments)))
    return found.reshape((*points.shape[:-1], *(n for n in found.shape[1:] if n > 1)))
