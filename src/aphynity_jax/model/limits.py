"""A value beyond a limit of quantification: it adds the probability of lying there."""

import numpy as np
from scipy.special import erfcx, log_ndtr, ndtri_exp

from aphynity_jax.model.noise import Family

_STEP = 1e-4


class Beyond:
    """The methods of a `Family`, for values on the `side` (-1 or 1) of their `limit`.

    Attributes:
        short: The standard normal deviate whose upper tail has the same probability.
        hazard: The mean of a standard normal that is known to exceed that.
    """

    def __init__(
        self,
        family: Family,
        predicted: np.ndarray,
        limit: np.ndarray,
        sd: np.ndarray,
        side: np.ndarray,
    ) -> None:
        def short(predicted: np.ndarray, sd: np.ndarray) -> np.ndarray:
            distance = side * family.distance(predicted, limit, sd)
            return np.sign(distance) * ndtri_exp(family.log_tail(-abs(distance)))

        self._side, self._deviation = side, family.deviation(limit, sd)
        self.short = short(predicted, sd)
        self.hazard = np.sqrt(2 / np.pi) / erfcx(np.maximum(self.short, -30) / np.sqrt(2))
        # By differences, so that every family serves.
        h = _STEP * np.maximum(family.deviation(predicted, sd), 1e-8 * self._deviation) + 1e-300
        self._slope = (short(predicted + h, sd) - short(predicted - h, sd)) / (2 * h)
        wider, narrower = (short(predicted, sd * np.exp(one)) for one in (_STEP, -_STEP))
        self._by_level = (wider - narrower) / (2 * _STEP)
        curvature = np.where(self.short > 100, 1, self.hazard * (self.hazard - self.short))
        self._root = np.sqrt(np.clip(curvature, 1e-12, 1))

    def cost(self) -> np.ndarray:
        return -log_ndtr(-self.short)

    def error(self) -> np.ndarray:
        """The mean of those that it could have had."""
        return -self._side * self.hazard

    def miss(self) -> np.ndarray:
        return self.error() * self._deviation

    def gain(self) -> np.ndarray:
        return self._root * abs(self._slope)

    def pull(self) -> np.ndarray:
        return np.sign(self._slope) * self.hazard / self._root

    def residual(self) -> np.ndarray:
        """A draw from the errors that it could have had, since their means would form a pattern."""
        uniform = 1 - np.random.default_rng(0).random(self.short.shape)
        return self._side * ndtri_exp(np.log(uniform) - self.cost())

    def square(self) -> np.ndarray:
        return 1 - self.hazard * self._by_level

    def information(self) -> np.ndarray:
        return (self._root * self._by_level) ** 2 / 2
