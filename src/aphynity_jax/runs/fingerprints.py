"""How a run knows its data and its functions again.

A resumed fit must repeat every bit, so it compares the operations that JAX traces. A loaded one
must only compute the same, under any later JAX, so it compares values at fixed points.
"""

import hashlib
import math
import re
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from aphynity_jax.data.trajectories import Trajectories
from aphynity_jax.inference.fitted import Fitted
from aphynity_jax.model.model import Model, cast
from aphynity_jax.model.terms import Weights
from aphynity_jax.readers.numbers import in_blocks

_POINTS = 64
_TOLERANCE = 1e-3


def data_digest(data: Trajectories | None) -> dict[str, Any] | None:
    if data is None:
        return None
    digest = hashlib.sha256()
    for run in data:
        for array in (
            run.t,
            run.x,
            run.u,
            *(a for a in (run.sd, run.amounts, run.side) if a is not None),
        ):
            digest.update(f"{array.dtype.str}{array.shape}".encode())
            for _, block in in_blocks(array) if array.size else ():
                digest.update(np.ascontiguousarray(block).data)
    return {"runs": len(data), "rows": sum(map(len, data)), "values": digest.hexdigest()[:16]}


def code_digests(model: Model, data: Trajectories) -> dict[str, str]:
    """Of what each function computes, helpers and constants included, and comments not."""
    x = np.zeros((1, *model.physics.grid_shape(data), len(model.physics.states)), model.dtype)
    t, u = np.zeros(1, model.dtype), np.zeros((1, *data[0].u.shape[1:]), model.dtype)
    weights = model.init_weights(0, x[0], u[0], 1)
    local, digests = np.zeros(model.local_size, model.dtype), {}
    for name, part in _parts(model).items():
        traced = jax.make_jaxpr(part)(model, weights, local, t, x, u)
        digest = hashlib.sha256(without_addresses(str(traced)).encode())
        _add_constants(digest, traced)
        digests[name] = digest.hexdigest()[:16]
    return digests


def probe(fitted: Fitted, input_shape: tuple[int, ...]) -> dict[str, np.ndarray]:
    """The values of each function, at points that fill the range of the training data."""
    model, states = fitted.model, len(fitted.model.physics.states)
    count = 2 if fitted.grid_shape else _POINTS
    low, width = np.nan_to_num([fitted.training_range[0], np.ptp(fitted.training_range, axis=0)])
    x = low[:states] + width[:states] * _scattered((count, *fitted.grid_shape, states), 2)
    u = low[states:] + width[states:] * _scattered((count, *input_shape), 3)
    t = fitted.runs[0].start + 10.0 ** (6 * _scattered((count,), 5) - 3)
    arguments = cast((fitted.weights, fitted.usual_local, t, x, u), model.dtype)

    @jax.jit
    def evaluate(model: Model, *arguments: Any) -> dict[str, jax.Array]:
        return {name: part(model, *arguments) for name, part in _parts(model).items()}

    # Whatever the user has chosen, so that a run from a CPU passes on an accelerator.
    with fitted.precision(), jax.default_matmul_precision("highest"):
        found = jax.device_get(evaluate(model, *arguments))
    rows = {name: values.reshape(-1, values.shape[-1]) for name, values in found.items()}
    # An odd stride, so that it does not keep to one line of the grid.
    return {name: values[:: len(values) // _POINTS | 1] for name, values in rows.items()}


def differing(stored: Mapping[str, np.ndarray], found: Mapping[str, np.ndarray]) -> list[str]:
    """The functions whose probes differ by more than rounding on another machine could."""

    def same(old: np.ndarray, new: np.ndarray) -> bool:
        size = np.max(np.abs(old), axis=0, where=np.isfinite(old), initial=0)
        return old.shape == new.shape and np.allclose(old, new, 0, _TOLERANCE * size, True)

    return [name for name in stored if name not in found or not same(stored[name], found[name])]


def without_addresses(text: str) -> str:
    """Without what differs between processes: memory addresses, and places in source files."""
    return re.sub(r" at (0x[0-9a-fA-F]+|\S+:\d+)", "", text)


def _parts(model: Model) -> dict[str, Callable[..., jax.Array]]:
    def start(model: Model, weights: Weights, local: Any, *row: Any) -> jax.Array:
        return model.start(weights, local, *row)

    def impulses(model: Model, weights: Weights, local: Any, *row: Any) -> jax.Array:
        return model.jump(weights, local, row, np.ones(len(model.physics.impulse_columns)))

    def events(model: Model, weights: Weights, local: Any, *row: Any) -> jax.Array:
        params = model.params(weights, local, row)
        found = (model.physics.when(*row, params), model.physics.then(*row, params))  # type: ignore[call-arg]
        return jnp.concatenate([one.ravel()[:_POINTS] for one in found])

    def noise(model: Model, weights: Weights, local: Any, *row: Any) -> jax.Array:
        return model.noise_factors(weights, local, row, model.observe(weights, local, *row))

    def residual(model: Model, weights: Weights, local: Any, *row: Any) -> jax.Array:
        return model.residual(weights, local, *row[1:])

    def encoder(model: Model, weights: Weights, local: Any, *row: Any) -> jax.Array:
        assert model.encoder is not None
        channels = len(model.physics.observed) + len(model.physics.inputs)
        shape = (model.encoder.frames, *row[1].shape[:-1], channels)
        return model.encode(weights, jnp.asarray(_scattered(shape, 7), row[1].dtype))

    parts: dict[str, Any] = {
        "field": Model.known_rate,
        "observation": model.physics.observe and Model.observe,
        "start": model.physics.start and start,
        "impulses": model.physics.impulses and impulses,
        "events": model.physics.events and events,
        "noise formula": model.physics.has_noise_formula and noise,
        "residual": model.tiers and residual,
        "encoder": model.encoder and encoder,
    }
    axes = (None, None, None, 0, 0, 0)
    return {n: jax.vmap(part, axes) for n, part in parts.items() if part}


def _add_constants(digest: Any, traced: Any) -> None:
    """A trace's text leaves out the arrays that it, and any jitted helper, closed over."""
    for constant in getattr(traced, "consts", ()):
        if not jnp.issubdtype(jnp.result_type(constant), jax.dtypes.prng_key):
            digest.update(np.asarray(constant).tobytes())
    for equation in getattr(traced, "eqns", ()):
        for inner in jax.tree.leaves(list(equation.params.values())):
            _add_constants(digest, inner)


def _scattered(shape: tuple[int, ...], prime: int) -> np.ndarray:
    """Numbers between 0 and 1, by a formula that no library's release can change."""
    index = np.arange(1, math.prod(shape) + 1, dtype=np.int64)
    return (index**2 % 1_000_003 * math.sqrt(prime) % 1).reshape(shape)
