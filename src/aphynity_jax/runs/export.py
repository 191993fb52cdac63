"""The fitted forecaster as a file that `jax.export` runs without this package."""

import os
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from aphynity_jax.errors import AphynityError
from aphynity_jax.numerics.batch_norm import BATCH_AXIS
from aphynity_jax.numerics.rollout import rollout
from aphynity_jax.runs.files import replacing, writing
from aphynity_jax.runs.fitted import Fitted

_PLATFORMS = ("cpu", "cuda", "rocm", "tpu")


def export(fitted: Fitted, input_shape: tuple[int, ...], path: str | os.PathLike[str]) -> None:
    model = fitted.model
    (rows,) = jax.export.symbolic_shape("rows", constraints=["rows >= 2"])
    shapes = [(*fitted.grid_shape, len(model.physics.states)), (rows,), (rows, *input_shape)]
    specs = [jax.ShapeDtypeStruct(s, model.dtype) for s in shapes[: 2 + bool(model.physics.inputs)]]

    def forecast(*arguments: jax.Array) -> jax.Array:
        # A batch of one, since batch norm needs its axis.
        alone = jax.vmap(lambda _: _forecast(fitted, *arguments), axis_name=BATCH_AXIS)
        return alone(np.zeros(1))[0]

    try:
        with fitted.precision():
            program = jax.export.export(jax.jit(forecast), platforms=_PLATFORMS)(*specs).serialize()
    except (NotImplementedError, ValueError) as error:
        raise AphynityError(
            f"JAX cannot export this model: {str(error).splitlines()[0]} Use a fixed-step solver "
            "such as RK4, and a field without callbacks."
        ) from error
    with writing(Path(path)), replacing(Path(path)) as partial:
        partial.write_bytes(program)


def _forecast(fitted: Fitted, x0: jax.Array, ts: jax.Array, u: Any = None) -> jax.Array:
    model = fitted.model
    field = model.field(fitted.weights, fitted.usual_local)
    u = jnp.zeros((ts.shape[0], 0), ts.dtype) if u is None else u

    def cross(x: jax.Array, interval: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
        t, dt, first, last = interval
        # As in `Result.forecast`, an interval longer than the fitted ones is divided.
        pieces = jnp.maximum(jnp.ceil(dt / fitted.longest_step - 1e-3), 1)
        change = (last - first) / pieces if fitted.linear else jnp.zeros_like(first)

        def piece(i: jax.Array, x: jax.Array) -> jax.Array:
            k = i.astype(dt.dtype)
            ends = (t + k * dt / pieces, dt / pieces, first + k * change, first + (k + 1) * change)
            t0, step, u0, u1 = (value[None] for value in ends)
            return rollout(field, model.integrator, x, t0, step, u0, u1, model.state_spread)[-1]

        x = jax.lax.fori_loop(0, pieces.astype(jnp.int32), piece, x)
        return x, x

    _, later = jax.lax.scan(cross, x0, (ts[:-1], ts[1:] - ts[:-1], u[:-1], u[1:]))
    return jnp.concatenate([x0[None], later])
