"""The coordinates in which physical parameters are fitted.

A value is `unit * sinh(z)`, with the unit a tenth of the guess. A step in z is then a ratio for
values near the guess or above it, as in log space, yet a value can still reach zero or change sign.

A per-run value adds an offset to z. In a population, z is the typical value, and the offset is a
normal deviate: of the value's logarithm, or of the value itself in units of the guess.
"""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from flax import struct

from aphynity_jax.model.noise import Values
from aphynity_jax.model.param import Param
from aphynity_jax.model.physics import Physics

# Keeps values off their bounds, where a field may divide by zero, and within float32's range.
_MARGIN = 1e-6
_REACH = 30.0
# In z.
_ON_A_BOUND = 1e-3
_UNITS_IN_A_GUESS = 10
_NORMAL_QUANTILE = 1.959964


def numeric_params(physics: Physics) -> dict[str, Param]:
    return {name: p for name, p in physics.params.items() if isinstance(p, Param)}


def slots(physics: Physics) -> dict[str, np.ndarray]:
    """Where each free parameter lies in z: indices, in the parameter's shape."""
    found, used = {}, 0
    for name, param in numeric_params(physics).items():
        if not param.fixed:
            found[name] = used + np.arange(np.size(param.guess)).reshape(np.shape(param.guess))
            used += found[name].size
    return found


@lru_cache(maxsize=16)
def per_run_slots(physics: Physics) -> np.ndarray:
    """The entries of z that differ between runs."""
    params = numeric_params(physics)
    chosen = [where for name, where in slots(physics).items() if params[name].per_run]
    # JAX remembers the type that it first gave a cached array, and this is the same in any
    # precision.
    return _joined(chosen).astype(np.int32)


class Deviates(NamedTuple):
    """Which of a run's offsets are drawn from a population.

    Attributes:
        local: Where they lie among the offsets.
        entries: Where their typical values lie in z.
        logarithmic: Which of them are log-normal.
    """

    local: np.ndarray
    entries: np.ndarray
    logarithmic: np.ndarray

    @classmethod
    @lru_cache(maxsize=16)
    def of(cls, physics: Physics) -> "Deviates":
        own = [param for param in numeric_params(physics).values() if param.per_run]
        local = np.flatnonzero(_joined([np.full(np.shape(p.guess), p.population) for p in own]))
        lower = _joined([param.arrays()[1] for param in own])
        return cls(local.astype(np.int32), per_run_slots(physics)[local], lower[local] == 0)

    def units(self, space: "ParamSpace") -> np.ndarray:
        """What a deviate of one adds to the value, or to its logarithm."""
        guesses = _UNITS_IN_A_GUESS * np.asarray(space.unit, float)[self.entries]
        return np.where(self.logarithmic, 1.0, guesses)

    def slopes(self, z: np.ndarray) -> np.ndarray:
        """The deviate that a small step of each typical value's z amounts to, over that step."""
        own = np.asarray(z, float)[self.entries]
        return np.cosh(own) / np.where(self.logarithmic, np.sinh(own), _UNITS_IN_A_GUESS)


def has_population(physics: Physics) -> bool:
    return bool(len(Deviates.of(physics).local))


@lru_cache(maxsize=16)
def separate_slots(physics: Physics) -> np.ndarray:
    """The entries of z that differ between runs, with no common distribution."""
    return np.delete(per_run_slots(physics), Deviates.of(physics).local)


@struct.dataclass
class ParamSpace:
    """Units and bounds of z, and the values of the fixed parameters."""

    unit: Any
    lower: Any
    upper: Any
    fixed: dict[str, Any]

    @classmethod
    def of(cls, physics: Physics) -> "ParamSpace":
        params = numeric_params(physics)
        free = [param.arrays() for param in params.values() if not param.fixed]
        guess, lower, upper = (_joined([arrays[i] for arrays in free]) for i in range(3))
        width = upper - lower
        unit = np.where(guess != 0, np.abs(guess), np.where(np.isfinite(width), width, 1.0))
        unit = unit / _UNITS_IN_A_GUESS
        return cls(
            unit=unit,
            lower=np.maximum(np.arcsinh(lower / unit) + _MARGIN, -_REACH),
            upper=np.minimum(np.arcsinh(upper / unit) - _MARGIN, _REACH),
            fixed={name: param.arrays()[0] for name, param in params.items() if param.fixed},
        )

    def on_bounds(self, physics: Physics, z: Values, runs: Values) -> dict[str, np.ndarray]:
        """For each free parameter, the runs in which it lies on one of its bounds."""
        own, (lower, upper) = by_run(physics, np.asarray(z, float), np.asarray(runs)), self.limits
        pressed = np.asarray((own < lower + _ON_A_BOUND) | (own > upper - _ON_A_BOUND))
        return {
            name: np.flatnonzero(pressed[:, where.ravel()].any(axis=1))
            for name, where in slots(physics).items()
        }

    def coordinates(self, physics: Physics, values: Mapping[str, Any] | None = None) -> np.ndarray:
        """The z of the given values; the guesses stand in for those left out."""
        params = numeric_params(physics)
        flat = _joined(
            [
                np.broadcast_to((values or {}).get(name, params[name].guess), where.shape)
                for name, where in slots(physics).items()
            ]
        )
        return np.clip(np.arcsinh(flat / np.asarray(self.unit)), self.lower, self.upper)

    def flat_values(self, z: np.ndarray) -> np.ndarray:
        """The value of each entry of z, on the host."""
        return np.asarray(self.unit, float) * np.sinh(np.clip(z, *self.limits), dtype=float)

    @property
    def limits(self) -> tuple[Any, Any]:
        """Of a run's z. Bounds that meet only hold a typical value, and leave the runs free."""
        xp, free = self.lower.__array_namespace__(), self.lower < self.upper
        return xp.where(free, self.lower, -_REACH), xp.where(free, self.upper, _REACH)

    def value(self, entries: int | slice, z: Any) -> Any:
        """Of some entries, at their coordinates `z`."""
        lower, upper = self.limits
        return self.unit[entries] * jnp.sinh(within(z, lower[entries], upper[entries]))

    def values(self, physics: Physics, z: Any) -> dict[str, Any]:
        """Every numeric parameter, in the user's units."""
        flat = self.value(slice(None), z)
        values = {name: flat[where] for name, where in slots(physics).items()} | self.fixed
        return {name: values[name] for name in numeric_params(physics)}


class ParamPrior(NamedTuple):
    """For each entry of z, a normal prior on its value or on the logarithm of that.

    Attributes:
        centre: Its mean.
        weight: One over its standard deviation; zero where there is no prior.
        logarithmic: Whether it is on the logarithm.
    """

    centre: np.ndarray
    weight: np.ndarray
    logarithmic: np.ndarray

    @classmethod
    @lru_cache(maxsize=16)
    def of(cls, physics: Physics) -> "ParamPrior":
        free = [param for param in numeric_params(physics).values() if not param.fixed]
        low, high = (
            _joined([np.broadcast_to((p.prior or (0, np.inf))[i], np.shape(p.guess)) for p in free])
            for i in range(2)
        )
        logarithmic = (_joined([param.arrays()[1] for param in free]) >= 0) & (low > 0)
        low, high = (np.log(end, out=end, where=logarithmic) for end in (low, high))
        centre = np.where(np.isfinite(high), (low + high) / 2, 0)
        return cls(centre, 2 * _NORMAL_QUANTILE / (high - low), logarithmic)

    def errors(self, unit: Values, z: Values) -> Values:
        """How many standard deviations each value lies from its prior's mean."""
        xp = z.__array_namespace__()
        values = unit * xp.sinh(z)
        scaled = xp.where(self.logarithmic, xp.log(xp.where(values > 0, values, 1)), values)
        return (scaled - self.centre.astype(z.dtype)) * self.weight.astype(z.dtype)

    def cost(self, physics: Physics, unit: Values, z: Values, runs: Values) -> Values:
        """In nats. A per-run prior holds for each run, and a population's for its typical value."""
        own = np.isin(np.arange(len(z)), separate_slots(physics))
        shared, each = self.errors(unit, z), self.errors(unit, by_run(physics, z, runs))
        return ((shared**2 * ~own).sum() + (each**2 * own).sum()) / 2

    def slopes(self, unit: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Of `errors`, by z."""
        return self.weight * np.cosh(z) * unit / np.where(self.logarithmic, unit * np.sinh(z), 1)


def within_bounds(physics: Physics, shares: np.ndarray) -> np.ndarray:
    """The values at these shares of the way between their bounds. NaN where there are not two."""
    free = [param for param in numeric_params(physics).values() if not param.fixed]
    lower, upper = (_joined([param.arrays()[i] for param in free]) for i in (1, 2))
    linear = _joined([np.full(np.shape(p.guess), p.scale == "linear") for p in free])
    with np.errstate(all="ignore"):
        by_ratio = lower * (upper / lower) ** shares
        values = np.where((lower > 0) & (linear == 0), by_ratio, lower + shares * (upper - lower))
    return np.where(np.isfinite(values), values, np.nan)


def within(values: Any, lower: Any, upper: Any) -> Any:
    """Not jnp.clip, whose gradient is halved on a bound."""
    return jnp.where(values < lower, lower, jnp.where(values > upper, upper, values))


def by_run(physics: Physics, z: Values, runs: Values) -> Values:
    """(run, z): the coordinates with each run's own offsets."""
    chosen = np.eye(len(z), dtype=z.dtype)[per_run_slots(physics)]
    xp, deviates = runs.__array_namespace__(), Deviates.of(physics)
    # Not a product of matrices, which an accelerator would round.
    offsets = (runs[:, : len(chosen), None] * chosen).sum(axis=1)
    if not len(deviates.local):
        return z + offsets
    drawn, logarithmic = (
        np.isin(np.arange(len(z)), entries)
        for entries in (deviates.entries, deviates.entries[deviates.logarithmic])
    )
    scaled = xp.sinh(z) * xp.exp(xp.where(logarithmic, offsets, 0))
    shifted = scaled + xp.where(logarithmic, 0, _UNITS_IN_A_GUESS * offsets)
    return xp.where(drawn, xp.arcsinh(shifted), z + offsets)


def entry_names(physics: Physics) -> list[str]:
    """The name of each entry of z: `k`, or `k[2]` for one of an array."""
    return [
        f"{name}{list(index)}" if index else name
        for name, where in slots(physics).items()
        for index in np.ndindex(where.shape)
    ]


def _joined(arrays: list[np.ndarray]) -> np.ndarray:
    return np.concatenate([np.zeros(0), *(np.ravel(array) for array in arrays)])
