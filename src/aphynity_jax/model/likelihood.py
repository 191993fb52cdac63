"""The one likelihood: it turns a prediction and a measurement into an error and its cost."""

from collections.abc import Callable
from functools import partial
from numbers import Real

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array

from aphynity_jax.model.limits import Beyond
from aphynity_jax.model.noise import FAMILIES, Family, Values, namespace
from aphynity_jax.model.physics import Physics


@struct.dataclass
class Likelihood:
    """A family and a level for each observed quantity. It works on NumPy and on JAX arrays.

    Attributes:
        levels: (observed,) as each family counts them. A column of deviations multiplies its level.
        limits: For each quantity, the low and the high limit at which all its values are cut off.
    """

    levels: np.ndarray
    families: tuple[Family, ...] = struct.field(pytree_node=False)
    limits: tuple[tuple[float, float], ...] = struct.field(pytree_node=False, default=())

    @classmethod
    def of(cls, physics: Physics, spread: np.ndarray | None = None) -> "Likelihood":
        """With the levels that were stated, and the others as large as the signals' `spread`."""
        noises = physics.noise.values()
        families = tuple(FAMILIES[noise.family] for noise in noises)
        sizes = np.ones(len(families)) if spread is None else spread
        levels = []
        for noise, family, size in zip(noises, families, sizes, strict=True):
            free = noise.sd is None or callable(noise.sd)
            unit = size if free and not family.relative else 1.0
            levels.append(noise.sd if isinstance(noise.sd, Real) else unit)
        return cls(np.array(levels, float), families, tuple(noise.bounds for noise in noises))

    @property
    def shape(self) -> tuple[tuple[Family, ...], tuple[tuple[float, float], ...]]:
        """All but the levels."""
        return self.families, self.limits

    @property
    def relative(self) -> np.ndarray:
        """(observed,) whether its level is a share of the signal."""
        return np.array([family.relative for family in self.families])

    def each(self, method: str, *arrays: Values) -> Values:
        """Each quantity's own `method` of `Family`, along the last axis of arrays of one shape."""
        methods: list[Callable[..., Values]] = [getattr(one, method) for one in self.families]
        if len(set(self.families)) == 1:
            return methods[0](*arrays)
        columns = [one(*(array[..., i] for array in arrays)) for i, one in enumerate(methods)]
        return namespace(columns[0]).stack(columns, axis=-1)

    def cut(self, measured: Values, flagged: Values | None) -> tuple[Values, Values | None]:
        """With the limits in the place of values beyond them, and each value's side of its limit.

        `flagged` are the sides that the data give. The sides are None where there can be none.
        """
        if not np.isfinite(self.limits).any():
            return measured, flagged
        xp, (low, high) = namespace(measured), np.array(self.limits, measured.dtype).T
        side = (measured >= high).astype(measured.dtype) - (measured <= low)
        side = side if flagged is None else xp.where(flagged != 0, flagged, side)
        return xp.clip(measured, low, high), side

    def at(
        self,
        method: str,
        predicted: np.ndarray,
        measured: np.ndarray,
        sd: np.ndarray,
        side: np.ndarray | None = None,
        noise: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> np.ndarray:
        """A `method` of `Family` at each value, or its `residual`, in which to look for a pattern.

        Args:
            side: From `cut`.
            noise: A formula's factors on `sd`, and their logarithms' slopes by the predictions.
        """
        if noise is not None:
            factor, growth = noise
            plain = partial(
                self.at, predicted=predicted, measured=measured, sd=sd * factor, side=side
            )
            if method == "cost":
                return plain(method) + np.log(factor) * (1 if side is None else side == 0)
            if method not in ("gain", "pull"):
                return plain(method)
            gain = plain("gain")
            whole = np.sqrt(gain**2 + 2 * plain("information") * growth**2) + 1e-300
            if method == "gain":
                return whole
            return (gain * plain("pull") + (1 - plain("square")) * growth) / whole
        found = self.each("pull" if method == "residual" else method, predicted, measured, sd)
        for i, family in enumerate(self.families if side is not None else ()):
            if (cut := np.asarray(side)[..., i] != 0).any():
                given = (np.asarray(one)[..., i][cut] for one in (predicted, measured, sd, side))
                found[..., i][cut] = getattr(Beyond(family, *given), method)()
        return found

    def cost(
        self,
        predicted: Array,
        measured: Array,
        stated: Array | None,
        flagged: Array | None,
        factor: Array | None,
    ) -> Array:
        """That of `at`, for JAX to differentiate. It is zero where `measured` says nothing.

        `stated` are the standard deviations that the data give, if any.
        """
        measured, side = self.cut(measured, flagged)
        present = self.each("informative", measured)
        # Replaced before use, since a masked NaN would still poison a gradient.
        measured = jnp.where(present, measured, 1)
        sd = jnp.broadcast_to(self.levels * (1 if stated is None else stated), measured.shape)
        sd = sd if factor is None else sd * factor
        found = self.each("cost", predicted, measured, sd)
        if factor is not None:
            # Only its slope, since a gradient step takes the cost for a mean squared error.
            found += jnp.log(factor / jax.lax.stop_gradient(factor))
        if side is not None:
            distance = side * self.each("distance", predicted, measured, sd)
            found = jnp.where(side != 0, -self.each("log_tail", distance), found)
        return jnp.where(present, found, 0)
