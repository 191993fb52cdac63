"""The fitted forecaster as a file that `jax.export` runs without this package."""

import os
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from aphynity_jax.data.timeline import Interval
from aphynity_jax.errors import AphynityError
from aphynity_jax.numerics.batch_norm import BATCH_AXIS
from aphynity_jax.runs.files import replacing, writing
from aphynity_jax.runs.fitted import Fitted

_PLATFORMS = ("cpu", "cuda", "rocm", "tpu")
_Row = tuple[jax.Array, ...]


def export(fitted: Fitted, input_shape: tuple[int, ...], path: str | os.PathLike[str]) -> None:
    model = fitted.model
    (rows,) = jax.export.symbolic_shape(
        "rows", constraints=[f"rows >= {4 if _is_cubic(fitted) else 2}"]
    )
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
    u = jnp.zeros((ts.shape[0], 0), ts.dtype) if u is None else u
    jumps = np.asarray(model.physics.breakpoints, ts.dtype)

    def cross(x: jax.Array, interval: Interval) -> tuple[jax.Array, jax.Array]:
        t, dt = interval[:2]

        def segment(x: jax.Array, ends: jax.Array) -> tuple[jax.Array, None]:
            # As in `Result.forecast`, a step longer than the fitted ones is divided.
            span = ends[1] - ends[0]
            pieces = jnp.maximum(jnp.ceil(span / fitted.longest_step - 1e-3), span > 0)

            def piece(i: jax.Array, x: jax.Array) -> jax.Array:
                start = ends[0] + i.astype(dt.dtype) * span / pieces
                own = interval.part(start / dt, (start + span / pieces) / dt)
                return model.cross(fitted.weights, fitted.usual_local, x, own)

            return jax.lax.fori_loop(0, pieces.astype(jnp.int32), piece, x), None

        edges = jnp.concatenate([0 * dt[None], jnp.clip(jumps - t, 0, dt), dt[None]])
        x, _ = jax.lax.scan(segment, x, jnp.stack([edges[:-1], edges[1:]], axis=1))
        return x, x

    dt, ends, bend = ts[1:] - ts[:-1], u[:-1] if fitted.interpolation == "hold" else u[1:], None
    if _is_cubic(fitted):
        span = jnp.expand_dims(dt, range(1, u.ndim))
        slopes = _spline_slopes(span, (u[1:] - u[:-1]) / span)
        bend = jnp.stack(
            [one * span - (ends - u[:-1]) for one in (slopes[:-1], slopes[1:])], axis=1
        )
    _, later = jax.lax.scan(cross, x0, Interval(ts[:-1], dt, u[:-1], ends, bend))
    return jnp.concatenate([x0[None], later])


def _is_cubic(fitted: Fitted) -> bool:
    return fitted.interpolation == "cubic" and bool(fitted.model.physics.inputs)


def _spline_slopes(h: jax.Array, chords: jax.Array) -> jax.Array:
    """At each knot, of the not-a-knot cubic spline with these spacings and chords' slopes."""

    def end(h0: jax.Array, h1: jax.Array, chord0: jax.Array, chord1: jax.Array) -> jax.Array:
        return (((3 * h0 + 2 * h1) * h1 * chord0 + h0**2 * chord1) / (h0 + h1))[None]

    below = jnp.concatenate([0 * h[:1], h[1:], h[-1:] + h[-2:-1]])
    middle = jnp.concatenate([h[1:2], 2 * (h[:-1] + h[1:]), h[-2:-1]])
    above = jnp.concatenate([h[:1] + h[1:2], h[:-1], 0 * h[:1]])
    inner = 3 * (h[1:] * chords[:-1] + h[:-1] * chords[1:])
    first, last = end(h[0], h[1], chords[0], chords[1]), end(h[-1], h[-2], chords[-1], chords[-2])

    def eliminate(carry: _Row, row: _Row) -> tuple[_Row, _Row]:
        pivot = row[1] - row[0] * carry[0]
        carry = (row[2] / pivot, (row[3] - row[0] * carry[1]) / pivot)
        return carry, carry

    def substitute(later: jax.Array, row: _Row) -> tuple[jax.Array, jax.Array]:
        return (row[1] - row[0] * later,) * 2

    rows: _Row = (below, middle, above, jnp.concatenate([first, inner, last]))
    zeros: _Row = (0 * h[0], 0 * chords[0])
    _, reduced = jax.lax.scan(eliminate, zeros, rows)
    return jax.lax.scan(substitute, 0 * chords[0], reduced, reverse=True)[1]
