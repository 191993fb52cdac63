"""Call a fitted parameter that is a function, on a user's arrays."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from aphynity_jax.errors import AphynityError
from aphynity_jax.inference.fitted import Fitted
from aphynity_jax.inference.function_curves import function_at, function_values
from aphynity_jax.kernels.programs import is_compiling, is_traced
from aphynity_jax.model.param import Learned
from aphynity_jax.runs.arguments import traced_dtype


def call_function(
    fitted: Fitted, name: str, /, *given: ArrayLike, **named: ArrayLike
) -> np.ndarray:
    """The arguments broadcast. A `Learned` function of several outputs adds an axis for them."""
    param = fitted.known.params[name]
    reads = fitted.functions.get(name, ())
    if isinstance(param, Learned):
        arguments, wanted = [*given, *named.values()], f"{param.inputs} array(s)"
        fits = len(arguments) == param.inputs
    else:
        names = tuple(param.varies_with)
        arguments = [*given, *(named[one] for one in names[len(given) :] if one in named)]
        wanted, fits = ", ".join(names), len(arguments) == len(names) == len(given) + len(named)
    if not fits:
        raise AphynityError(f"{name} is a function of {wanted}. Give each once.")
    traced = is_traced(arguments) or is_compiling()
    xp = jnp if traced else np
    points = xp.stack(xp.broadcast_arrays(*(xp.asarray(one, float) for one in arguments)), axis=-1)
    flat = points.reshape(-1, len(arguments))
    found: PyTree
    if traced:
        found = function_at(*fitted.dynamics({}, traced_dtype(fitted)), flat, name, reads)
    else:
        with fitted.precision():
            found = function_values(fitted.model, fitted.weights, name, flat, reads)
    return found.reshape((*points.shape[:-1], *(n for n in found.shape[1:] if n > 1)))
