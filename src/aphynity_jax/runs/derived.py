"""A function of the fitted parameters, with its interval."""

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from aphynity_jax.errors import AphynityError, unknown_name
from aphynity_jax.inference.outcome import Outcome, kept_data
from aphynity_jax.model.param_space import per_run_slots, slots

# Of an interval's half-width, over which a slope is taken.
_STEP = 0.1


class Derived(NamedTuple):
    """A quantity with its 95 % interval. Each field is an array if the quantity is one."""

    value: float | np.ndarray
    low: float | np.ndarray
    high: float | np.ndarray
    standard_error: float | np.ndarray

    @property
    def interval(self) -> tuple[float | np.ndarray, float | np.ndarray]:
        return self.low, self.high


class _Number(NamedTuple):
    """One number among the parameters.

    Attributes:
        run: Its run, if it has one of its own.
        at: Its place in the parameter's array.
        ends: Of its interval. NaN if it has none.
    """

    name: str
    run: str | None
    at: tuple[int, ...]
    value: float
    ends: np.ndarray
    error: float


def derive(result: Outcome, function: Callable[[dict[str, PyTree]], ArrayLike]) -> Derived:
    """Each end is the function's value where the parameters move it most, within their intervals.

    So a function of one parameter has the image of that one's interval.
    """
    if not callable(function):
        raise AphynityError(
            'derive takes a function of the parameters, as in lambda p: 1 / p["k"].'
        )
    typical = {name: one["typical"] for name, one in result.metrics.get("population", {}).items()}
    params = result.params | {name: np.array(one)[()] for name, one in typical.items()}
    numbers = list(_numbers(result, params))

    def at(moves: Mapping[int, float]) -> np.ndarray:
        moved = jax.tree.map(np.array, params)
        for i, move in moves.items():
            name, run, place = numbers[i][:3]
            (moved[name] if run is None else moved[name][run])[place] += move
        try:
            return np.asarray(function(jax.tree.map(lambda a: a[()], moved)), float)
        except KeyError as error:
            raise unknown_name("parameter or run", error.args[0], params) from error

    value, slopes = at({}), {}
    for i, one in enumerate(numbers):
        steps = np.nan_to_num(_STEP * (one.ends - one.value), nan=1e-3 * (abs(one.value) or 1.0))
        if np.isnan(one.ends).any():
            if np.any(at({i: steps[0]}) != value):
                reason = result.metrics.get("not_pinned_down", {}).get(
                    one.name, "it was not fitted"
                )
                raise AphynityError(
                    f"This depends on {one.name}, which has no interval ({reason}). Settle that "
                    "first, or call the function on result.params for its value alone."
                )
        elif (slope := (at({i: steps[1]}) - at({i: steps[0]})).ravel() / np.ptp(steps)).any():
            slopes[i] = slope
    used = [numbers[i] for i in slopes]
    correlations = _correlations(result, used)
    found = np.zeros((3, value.size))
    for k, slope in enumerate(np.reshape([*slopes.values()], (len(used), value.size)).T):
        effects = slope * [one.error for one in used]
        found[2, k] = np.sqrt(effects @ correlations @ effects)
        effects = slope * [np.ptp(one.ends) for one in used]
        shares = correlations @ effects / (np.sqrt(effects @ correlations @ effects) + 1e-300)
        ends = [
            at(
                {
                    i: abs(s) * (one.ends[int(s > 0)] - one.value)
                    for i, one, s in zip(slopes, used, sign * shares, strict=True)
                }
            )
            for sign in (-1, 1)
        ]
        found[:2, k] = np.quantile([one.flat[k] for one in (*ends, value)], [0, 1])
    columns = (value, *found.reshape(3, *value.shape))
    return Derived(*(one if value.ndim else float(one) for one in columns))


def _numbers(result: Outcome, params: Mapping[str, PyTree]) -> Iterator[_Number]:
    errors = result.metrics.get("standard_errors", {})
    for name in slots(result.physics):
        given = (params[name], result.intervals.get(name), errors.get(name))
        for run in given[0] if isinstance(given[0], Mapping) else [None]:
            value, ends, error = (one[run] if isinstance(one, Mapping) else one for one in given)
            value = np.asarray(value)
            shape = value.shape
            ends = np.full((2, *shape), np.nan) if ends is None else np.array(ends, float)
            error = np.ptp(ends, axis=0) / 4 if error is None else np.array(error, float)
            for at in np.ndindex(shape):
                yield _Number(name, run, at, float(value[at]), ends[:, *at], float(error[at]))


def _correlations(result: Outcome, numbers: list[_Number]) -> np.ndarray:
    """From the posterior that the bands have."""
    if len(numbers) < 2:
        return np.eye(len(numbers))
    kept_data(result)
    posterior, physics = result._predictor.posterior, result._fitted.model.physics
    assert posterior is not None
    shared, normal = posterior.directions(), posterior.normal
    names, own = posterior.estimate.track.table.data.names, per_run_slots(physics).tolist()
    following = normal.runs_following(shared)
    moves, apart = [], np.zeros((len(numbers), len(own)))
    for k, one in enumerate(numbers):
        entry = int(slots(physics)[one.name][one.at])
        if one.run is None or normal.runs is None:
            moves.append(shared[posterior.where[entry]])
        else:
            moves.append(following[names.index(one.run), own.index(entry)])
            apart[k] = normal.runs.root[names.index(one.run), own.index(entry), : len(own)]
    same_run = np.array([[a.run == b.run for a in numbers] for b in numbers])
    covariance = np.array(moves) @ np.array(moves).T + same_run * (apart @ apart.T)
    size = np.sqrt(np.diag(covariance)) + 1e-300
    return covariance / size / size[:, None]
