"""The curve of each parameter that varies, with a 95 % band."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from aphynity_jax.data.survey import sample_rows
from aphynity_jax.inference.simulation import in_tiles, shared_weights
from aphynity_jax.inference.state_estimates import StateEstimates
from aphynity_jax.inference.uncertainty import Uncertainty
from aphynity_jax.inference.unknowns import shifted, size_of
from aphynity_jax.kernels.programs import program
from aphynity_jax.model.model import Model, cast
from aphynity_jax.model.param_space import numeric_params, slots
from aphynity_jax.model.terms import Weights

_POINTS = 64
_NORMAL_QUANTILE = 1.96

Curves = dict[str, dict[str, dict[str, list[float]]]]


def function_curves(
    posterior: Uncertainty, track: StateEstimates, varying: Mapping[str, tuple[str, ...]]
) -> Curves:
    """By name and variable: `at`, `value`, `low` and `high`, with others at their medians."""
    model, weights = posterior.estimate.model, posterior.estimate.weights
    physics, seen = model.physics, _seen(model, track)
    unknowns, directions = posterior.normal.linear.unknowns, posterior.directions()
    typical = model.typical_local(weights["runs"])
    fixed = (model.known, shared_weights(model.known, weights), cast(typical, model.dtype))
    keys = tuple(key for key in unknowns.keys if key in fixed[1])
    directions = directions[
        np.concatenate([np.zeros(0, int), *(unknowns.span(weights, key) for key in keys)])
    ]
    curves: Curves = {name: {} for name in varying}
    for name, variable in ((name, one) for name, on in varying.items() for one in on):
        at = np.linspace(np.nanmin(seen[variable]), np.nanmax(seen[variable]), _POINTS)
        given = {one: np.full(_POINTS, np.nanmedian(seen[one])) for one in varying[name]}
        points = np.stack(list((given | {variable: at}).values()), axis=-1).astype(model.dtype)
        value, slopes = jax.device_get(
            _with_slopes(*fixed, points, name=name, reads=varying[name], keys=keys)
        )
        half = _NORMAL_QUANTILE * np.linalg.norm(slopes @ directions, axis=1)
        low, high = np.clip(
            [value - half, value + half], *numeric_params(physics)[name].arrays()[1:]
        )
        found = {"at": at, "value": value, "low": low, "high": high}
        curves[name][variable] = {key: column.tolist() for key, column in found.items()}
    return curves


def recentred(model: Model, weights: Weights, track: StateEstimates) -> Weights:
    """The same functions, with each one's median over the data as its typical value."""
    physics, seen = model.physics, _seen(model, track)
    z, learned = np.array(weights["physics"]), dict(weights["learned"])
    for name, on in physics.varying.items():
        columns = np.broadcast_arrays(*(seen[one].T for one in on))
        chosen = np.random.default_rng(0).permutation(columns[0].size)[: 2**12]
        given = np.stack([column.ravel()[chosen] for column in columns], axis=-1)
        entry, own = slots(physics)[name], weights | {"runs": 0 * weights["runs"]}
        typical = np.nanmedian(function_values(model, own, name, given))
        shift = (np.arcsinh(typical / model.space.unit[entry]) - z[entry]).astype(z.dtype)
        last = learned[name]["layer2"]
        learned[name] = learned[name] | {"layer2": last | {"bias": last["bias"] - shift}}
        z[entry] += shift
    return weights | {"physics": z, "learned": learned}


def _seen(model: Model, track: StateEstimates) -> dict[str, np.ndarray]:
    """Each variable's values at a sample of rows."""
    table = track.table
    rows = sample_rows(table, max(2**16 // table.row_size, 8))
    parts = (track.at(rows), table.u[rows], table.t[rows, None])
    columns = [part[..., i] for part in parts for i in range(part.shape[-1])]
    if grid := model.physics.grid:
        columns += [grid.coordinates(axis)[None] for axis in model.physics.coordinates.values()]
    return dict(zip(model.physics.variables[::-1], columns[::-1], strict=True))


def function_values(
    model: Model,
    weights: Weights,
    name: str,
    points: Float[np.ndarray, "point argument"],
    reads: tuple[str, ...] = (),
) -> np.ndarray:
    """A varying or `Learned` parameter at values of what it reads, in the usual run."""
    local = cast(model.typical_local(weights["runs"]), model.dtype)
    fixed = (model.known, shared_weights(model.known, weights), local)
    found = in_tiles(
        partial(_values, name=name, reads=reads), fixed, (points.astype(model.dtype),), 256
    )
    return found.astype(float)


def function_at(
    model: Model,
    weights: Weights,
    local: ArrayLike,
    points: Array,
    name: str,
    reads: tuple[str, ...] = (),
) -> Array:
    """What `function_values` compiles. A law is given the variables that it `reads`."""
    reads = reads or model.physics.varying.get(name, ())
    physics, count = model.physics, len(model.physics.states)

    def at(values: Array) -> Array:
        if not reads:
            return model.functions(weights)[name](values)
        places = np.array([physics.variables.index(one) for one in reads])
        point = jnp.zeros(len(physics.variables), values.dtype).at[places].set(values)
        x, u, (t, *place) = jnp.split(point, [count, count + len(physics.inputs)])
        found = model.params(weights, local, (t, x, u, *place))[name]
        return found(values) if callable(found) else found

    return jax.vmap(at)(points)


_values = program("name", "reads")(function_at)


@program("name", "reads", "keys", once=True)
def _with_slopes(
    model: Model,
    weights: Weights,
    local: Array,
    points: Any,
    *,
    name: str,
    reads: tuple[str, ...],
    keys: tuple[str, ...],
) -> tuple[Array, Array]:
    def values(change: Array) -> Array:
        return function_at(model, shifted(weights, keys, change), local, points, name, reads)

    zero = jnp.zeros(size_of([weights[key] for key in keys]), model.dtype)
    return values(zero), jax.jacfwd(values)(zero)
