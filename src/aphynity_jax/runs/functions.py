"""Call a fitted parameter that is a function, on a user's arrays."""

import jax
import numpy as np
from numpy.typing import ArrayLike

from aphynity_jax.errors import AphynityError
from aphynity_jax.inference.function_curves import varied_values
from aphynity_jax.models.param import Learned
from aphynity_jax.runs.fitted import Fitted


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
    columns = np.broadcast_arrays(*(np.asarray(one, float) for one in arguments))
    shape, flat = columns[0].shape, [column.ravel() for column in columns]
    with fitted.precision():
        if not isinstance(param, Learned):
            points = dict(zip(names, flat, strict=True))
            return varied_values(model, fitted.weights, name, points).reshape(shape)
        function = jax.vmap(model.functions(fitted.weights)[name])
        found = np.asarray(function(np.stack(flat, axis=-1).astype(model.dtype))).astype(float)
    return found.reshape(*shape, *(n for n in found.shape[1:] if n > 1))
