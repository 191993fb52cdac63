"""The curve of each parameter that varies, with a 95 % band."""

from collections.abc import Mapping

import jax
import numpy as np
from jax import Array

from aphynity_jax.data.survey import sample_rows
from aphynity_jax.inference.simulation import in_tiles, shared_weights
from aphynity_jax.inference.state_estimates import StateEstimates
from aphynity_jax.inference.uncertainty import Uncertainty
from aphynity_jax.models.forecaster import Forecaster, Weights, cast
from aphynity_jax.models.param_space import numeric_params, slots
from aphynity_jax.numerics.programs import program

_POINTS, _DRAWS = 64, 64
# Draws are shrunk by this factor and their effect stretched again, which keeps them first-order.
_SHRINK = 0.01
_NORMAL_QUANTILE = 1.96

Curves = dict[str, dict[str, dict[str, list[float]]]]


def function_curves(posterior: Uncertainty, track: StateEstimates) -> Curves:
    """By name and variable: `at`, `value`, `low` and `high`, with others at their medians."""
    model, weights = posterior.estimate.model, posterior.estimate.weights
    physics, seen = model.physics, _seen(model, track)
    rng, unknowns = np.random.default_rng(0), posterior.normal.linear.unknowns
    draws = [unknowns.moved(weights, _SHRINK * posterior.draw(rng)) for _ in range(_DRAWS)]
    curves: Curves = {name: {} for name in physics.varying}
    for name, variable in ((name, one) for name, on in physics.varying.items() for one in on):
        at = np.linspace(np.nanmin(seen[variable]), np.nanmax(seen[variable]), _POINTS)
        given = {one: np.full(_POINTS, np.nanmedian(seen[one])) for one in physics.varying[name]}
        value, *drawn = (
            varied_values(model, one, name, given | {variable: at}) for one in (weights, *draws)
        )
        half = _NORMAL_QUANTILE * np.sqrt(np.mean(np.square(drawn - value), axis=0)) / _SHRINK
        low, high = np.clip(
            [value - half, value + half], *numeric_params(physics)[name].arrays()[1:]
        )
        found = {"at": at, "value": value, "low": low, "high": high}
        curves[name][variable] = {key: column.tolist() for key, column in found.items()}
    return curves


def recentred(model: Forecaster, weights: Weights, track: StateEstimates) -> Weights:
    """The same functions, with each one's median over the data as its typical value."""
    physics, seen = model.physics, _seen(model, track)
    z, learned = np.array(weights["physics"]), dict(weights["learned"])
    for name, on in physics.varying.items():
        columns = np.broadcast_arrays(*(seen[one].T for one in on))
        chosen = np.random.default_rng(0).permutation(columns[0].size)[: 2**12]
        given = {one: column.ravel()[chosen] for one, column in zip(on, columns, strict=True)}
        entry, own = slots(physics)[name], weights | {"runs": 0 * weights["runs"]}
        typical = np.nanmedian(varied_values(model, own, name, given))
        shift = (np.arcsinh(typical / model.space.unit[entry]) - z[entry]).astype(z.dtype)
        last = learned[name]["layer2"]
        learned[name] = learned[name] | {"layer2": last | {"bias": last["bias"] - shift}}
        z[entry] += shift
    return weights | {"physics": z, "learned": learned}


def _seen(model: Forecaster, track: StateEstimates) -> dict[str, np.ndarray]:
    """Each variable's values at a sample of rows."""
    table = track.table
    rows = sample_rows(table, max(2**16 // table.row_size, 8))
    parts = (track.at(rows), table.u[rows], table.t[rows, None])
    columns = [part[..., i] for part in parts for i in range(part.shape[-1])]
    if grid := model.physics.grid:
        columns += [grid.coordinates(axis)[None] for axis in model.physics.coordinates.values()]
    return dict(zip(model.physics.variables[::-1], columns[::-1], strict=True))


def varied_values(
    model: Forecaster, weights: Weights, name: str, given: Mapping[str, np.ndarray]
) -> np.ndarray:
    """A varying parameter at (point,) values of the variables that it reads, in the mean run."""
    physics, count = model.physics, len(model.physics.states)
    points = np.zeros((len(next(iter(given.values()))), len(physics.variables)))
    for variable, values in given.items():
        points[:, physics.variables.index(variable)] = values
    x, u, rest = np.split(points, [count, count + len(physics.inputs)], axis=1)
    rows = cast((rest[:, 0], x, u, *rest.T[1:]), model.dtype)
    plain, local = model.first_tiers(0).with_substeps(1), weights["runs"].mean(axis=0)
    fixed = (plain, shared_weights(plain, weights), cast(local, model.dtype))
    return np.asarray(in_tiles(_varied, fixed, rows, 256)[name], float)


@program()
def _varied(model: Forecaster, weights: Weights, local: Array, *rows: Array) -> dict[str, Array]:
    def at(*point: Array) -> dict[str, Array]:
        params = model.params(weights, local, point)
        return {name: params[name] for name in model.physics.varying}

    return jax.vmap(at)(*rows)
