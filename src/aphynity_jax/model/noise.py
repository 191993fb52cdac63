"""The families of noise: how measurements scatter about what the model predicts.

Every method works on NumPy and on JAX arrays, so that least squares and gradient steps share it. To
add a family, subclass `Family` and name it in `FAMILIES`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PyTree
from scipy.special import digamma, gammaln, xlogy

from aphynity_jax.errors import AphynityError, unknown_name

Values = TypeVar("Values", np.ndarray, jax.Array)

_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
NO_LIMIT_ON_COUNTS = 'Counts cannot have a limit. Empty those cells, or use "lognormal" noise.'


@dataclass(frozen=True)
class Noise:
    """How the measurements of a quantity scatter about its true value.

    Attributes:
        family: "normal"; "student", which outliers hardly move; "lognormal" or "proportional", for
            errors that grow with the signal; "poisson", for counts; or "negative_binomial", for
            counts that scatter more. "laplace" and "log_laplace" are least absolute errors.
        sd: The standard deviation: a number, the name of the column that holds it, or a formula
            `sd(y, u, params)` of the prediction, which may read fitted parameters. For "lognormal"
            it is that of the logarithm, for "proportional" a share of the signal, and for "student"
            the scale. The variance of "negative_binomial" is y + (sd y)². Default: estimated.
        below: A limit of quantification, as a number or the name of a column. Of a value at it or
            under it, only that much is known.
        above: Likewise, an upper limit.

    Example:
        >>> noise = {"x": ap.Noise("student"), "v": ap.Noise(sd=0.005)}
        >>> robust = ap.Physics(physics.field, ("x", "v"), inputs=("force",), noise=noise)
    """

    family: str = "normal"
    sd: float | str | Callable[[Array, Array, dict[str, PyTree]], ArrayLike] | None = None
    below: float | str | None = None
    above: float | str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.family, str) or self.family not in FAMILIES:
            raise unknown_name("noise family", self.family, FAMILIES)
        family = FAMILIES[self.family]
        if self.sd is not None and not family.has_level:
            raise AphynityError(f"The mean sets the spread of {self.family} noise. Leave sd out.")
        if callable(self.sd) and isinstance(family, Proportional | Poisson):
            raise AphynityError(
                f'{self.family} noise has a formula of its own. Give yours to "normal" noise.'
            )
        if not (callable(self.sd) or _is_number_or_column(self.sd, 0)):
            raise AphynityError(
                "sd must be a positive number, the name of a column or a function of (y, u, "
                f"params), not {self.sd!r}."
            )
        for limit in (self.below, self.above):
            if not _is_number_or_column(limit, 0 if family.domain else -math.inf):
                what = "a positive number" if family.domain else "a number"
                raise AphynityError(
                    f"A limit must be {what} or the name of a column, not {limit!r}."
                )
            if limit is not None and isinstance(family, Poisson):
                raise AphynityError(NO_LIMIT_ON_COUNTS)
        if not self.bounds[0] < self.bounds[1]:
            raise AphynityError(
                f"below={self.below} must be less than above={self.above}. Swap them."
            )

    @property
    def estimated(self) -> bool:
        """Whether the fit estimates the level."""
        return self.sd is None and FAMILIES[self.family].has_level

    def limit(self, side: int) -> float | str | None:
        return self.below if side < 0 else self.above

    @property
    def bounds(self) -> tuple[float, float]:
        """The limits that are numbers. The others are infinite."""
        low, high = ((self.limit(side), side * math.inf) for side in (-1, 1))
        return tuple(
            far if one is None or isinstance(one, str) else float(one) for one, far in (low, high)
        )  # type: ignore[return-value]


def _is_number_or_column(value: object, above: float) -> bool:
    number = isinstance(value, Real) and above < float(value) < math.inf
    return value is None or number or (isinstance(value, str) and bool(value))


class Family:
    """The normal distribution, of which the other families change what they must.

    Minus the log-likelihood of one measurement is `cost` + `normaliser`.

    Attributes:
        has_level: Whether there is an `sd` to estimate.
        relative: Whether `sd` is a share of the signal, and not in its units.
        efficiency: The Fisher information, over the curvature that `gain` gives.
        domain: What a measurement must be, in words. Empty if it may be any number.
        least_level: Below it, the family's own arithmetic fails.
    """

    has_level, relative, efficiency, domain = True, False, 1.0, ""
    least_level = 0.0

    def error(self, predicted: Values, measured: Values, sd: Values) -> Values:
        """The standardised error: for the right model, about a standard normal."""
        return (predicted - measured) / sd

    def cost(self, predicted: Values, measured: Values, sd: Values) -> Values:
        """The part that depends on the prediction, and is zero for a perfect one."""
        return self.error(predicted, measured, sd) ** 2 / 2

    def normaliser(self, measured: np.ndarray, sd: np.ndarray) -> np.ndarray:
        return np.log(sd) + _LOG_ROOT_TWO_PI

    def gain(self, predicted: np.ndarray, measured: np.ndarray, sd: np.ndarray) -> np.ndarray:
        """The square root of the weight that least squares gives this measurement."""
        return 1 / sd

    def pull(self, predicted: np.ndarray, measured: np.ndarray, sd: np.ndarray) -> np.ndarray:
        """The slope of `cost` over `gain`: the error that least squares works with."""
        return self.error(predicted, measured, sd)

    def square(self, predicted: np.ndarray, measured: np.ndarray, sd: np.ndarray) -> np.ndarray:
        """Averages one where `sd` is the most likely level."""
        return self.error(predicted, measured, sd) ** 2

    def information(
        self, predicted: np.ndarray, measured: np.ndarray, sd: np.ndarray
    ) -> np.ndarray:
        """What a measurement tells of log `sd`, over what a normal one does."""
        return np.ones_like(predicted)

    def distance(self, predicted: Values, limit: Values, sd: Values) -> Values:
        """How far the prediction lies above a limit, in the unit of `log_tail`."""
        return self.error(predicted, limit, sd)

    def log_tail(self, distance: Values) -> Values:
        """Of the probability that a measurement lies above a limit at this `distance`."""
        return (jax.scipy.special if isinstance(distance, Array) else scipy.special).log_ndtr(
            distance
        )

    def miss(self, predicted: np.ndarray, measured: np.ndarray, sd: np.ndarray) -> np.ndarray:
        """The error in the user's units, as far as this family heeds it."""
        return predicted - measured

    def deviation(self, predicted: Values, sd: Values) -> Values:
        """About the standard deviation of a measurement, in the user's units."""
        return sd * (abs(predicted) if self.relative else namespace(predicted).ones_like(predicted))

    def surprise(self, predicted: Values, measured: Values, sd: Values, factor: Values) -> Values:
        """The error that a filter heeds, where its own doubt widens the noise by `factor`."""
        return (predicted - measured) / (self.deviation(predicted, sd) * factor + 1e-30)

    def impossible(self, measured: np.ndarray) -> np.ndarray:
        return np.zeros(measured.shape, bool)

    def informative(self, measured: Values) -> Values:
        return measured == measured


class Student(Family):
    """Four degrees of freedom: robust, yet about 90 % efficient where the noise is normal."""

    freedom = 4.0
    efficiency = (freedom + 1) / (freedom + 3)

    def error(self, predicted: Values, measured: Values, sd: Values) -> Values:
        xp = namespace(predicted)
        return xp.sign(predicted - measured) * xp.sqrt(2 * self.cost(predicted, measured, sd))

    def cost(self, predicted: Values, measured: Values, sd: Values) -> Values:
        squares = ((predicted - measured) / sd) ** 2
        return (self.freedom + 1) / 2 * namespace(predicted).log1p(squares / self.freedom)

    def normaliser(self, measured: np.ndarray, sd: np.ndarray) -> np.ndarray:
        constant = gammaln(self.freedom / 2) - gammaln((self.freedom + 1) / 2)
        return np.log(sd) + constant + math.log(self.freedom * math.pi) / 2

    def gain(self, predicted: np.ndarray, measured: np.ndarray, sd: np.ndarray) -> np.ndarray:
        return np.sqrt((self.freedom + 1) / (self.freedom * sd**2 + (predicted - measured) ** 2))

    def pull(self, predicted: np.ndarray, measured: np.ndarray, sd: np.ndarray) -> np.ndarray:
        return self.gain(predicted, measured, sd) * (predicted - measured)

    def square(self, predicted: np.ndarray, measured: np.ndarray, sd: np.ndarray) -> np.ndarray:
        return self.pull(predicted, measured, sd) ** 2

    def miss(self, predicted: np.ndarray, measured: np.ndarray, sd: np.ndarray) -> np.ndarray:
        return self.pull(predicted, measured, sd) * sd

    def surprise(self, predicted: Values, measured: Values, sd: Values, factor: Values) -> Values:
        error = super().surprise(predicted, measured, sd, factor)
        return error * (self.freedom + 1) / (self.freedom + error**2)

    def distance(self, predicted: Values, limit: Values, sd: Values) -> Values:
        return (predicted - limit) / sd

    def log_tail(self, distance: Values) -> Values:
        # The closed form for four degrees of freedom, without the cancellation in its lower tail.
        xp = namespace(distance)
        sine = distance / xp.sqrt(4 + distance**2)
        more = xp.where(sine < 0, 4 / (4 + distance**2) / (1 + abs(sine)), 1 + sine)
        return xp.log(more**2 * (2 - sine) / 4)


class LogNormal(Family):
    """The logarithm is normal about that of the prediction."""

    relative, domain = True, "positive"
    # Below this share of the measurement the logarithm turns odd, so a trial may cross zero.
    knee = 1e-9

    def error(self, predicted: Values, measured: Values, sd: Values) -> Values:
        xp, ratio = namespace(predicted), predicted / measured
        far = xp.log(self.knee) + xp.arcsinh(ratio / (2 * self.knee))
        return xp.where(ratio > 1e-3, xp.log(xp.maximum(ratio, 1e-3)), far) / sd

    def normaliser(self, measured: np.ndarray, sd: np.ndarray) -> np.ndarray:
        return np.log(sd * measured) + _LOG_ROOT_TWO_PI

    def gain(self, predicted: np.ndarray, measured: np.ndarray, sd: np.ndarray) -> np.ndarray:
        return 1 / (sd * np.hypot(predicted, 2 * self.knee * measured))

    def surprise(self, predicted: Values, measured: Values, sd: Values, factor: Values) -> Values:
        return self.error(predicted, measured, sd * factor)

    def impossible(self, measured: np.ndarray) -> np.ndarray:
        return measured <= 0


class Laplace(Family):
    """Least absolute errors. `sd` is the scale, which is the mean of their size."""

    # In scales. Least squares weighs an error by one over its size, but no smaller one than this.
    knee = 1e-3

    def scaled(self, predicted: Values, measured: Values, sd: Values) -> Values:
        return (predicted - measured) / sd

    def slope(self, predicted: np.ndarray, measured: np.ndarray, sd: np.ndarray) -> np.ndarray:
        """Of `scaled`."""
        return 1 / sd

    def error(self, predicted: Values, measured: Values, sd: Values) -> Values:
        scaled = self.scaled(predicted, measured, sd)
        return namespace(scaled).sign(scaled) * (2 * abs(scaled)) ** 0.5

    def cost(self, predicted: Values, measured: Values, sd: Values) -> Values:
        return abs(self.scaled(predicted, measured, sd))

    def normaliser(self, measured: np.ndarray, sd: np.ndarray) -> np.ndarray:
        return np.log(2 / self.slope(measured, measured, sd))

    def gain(self, predicted: np.ndarray, measured: np.ndarray, sd: np.ndarray) -> np.ndarray:
        size = np.maximum(self.cost(predicted, measured, sd), self.knee)
        return self.slope(predicted, measured, sd) / np.sqrt(size)

    def pull(self, predicted: np.ndarray, measured: np.ndarray, sd: np.ndarray) -> np.ndarray:
        scaled = self.scaled(predicted, measured, sd)
        return scaled / np.sqrt(np.maximum(abs(scaled), self.knee))

    def square(self, predicted: np.ndarray, measured: np.ndarray, sd: np.ndarray) -> np.ndarray:
        return self.cost(predicted, measured, sd)

    def information(
        self, predicted: np.ndarray, measured: np.ndarray, sd: np.ndarray
    ) -> np.ndarray:
        return np.full(predicted.shape, 0.5)

    def distance(self, predicted: Values, limit: Values, sd: Values) -> Values:
        return self.scaled(predicted, limit, sd)

    def log_tail(self, distance: Values) -> Values:
        xp = namespace(distance)
        return xp.where(distance < 0, distance - math.log(2), xp.log1p(-xp.exp(-abs(distance)) / 2))

    def deviation(self, predicted: Values, sd: Values) -> Values:
        # The normal one with the same 95 % range.
        return super().deviation(predicted, sd) * math.log(20) / 1.959964


class LogLaplace(Laplace, LogNormal):
    """The same, of the logarithms."""

    def scaled(self, predicted: Values, measured: Values, sd: Values) -> Values:
        return _LOGARITHMIC.error(predicted, measured, sd)

    def slope(self, predicted: np.ndarray, measured: np.ndarray, sd: np.ndarray) -> np.ndarray:
        return _LOGARITHMIC.gain(predicted, measured, sd)


_LOGARITHMIC = LogNormal()


class Proportional(Family):
    """Normal, with a standard deviation in proportion to the prediction."""

    relative = True
    # The spread is no less than this share of the measurement, so a trial may cross zero.
    knee = 1e-3

    def error(self, predicted: Values, measured: Values, sd: Values) -> Values:
        return (predicted - measured) / (sd * self._size(predicted, measured))

    def cost(self, predicted: Values, measured: Values, sd: Values) -> Values:
        ratio = self._size(predicted, measured) / abs(measured)
        return self.error(predicted, measured, sd) ** 2 / 2 + namespace(predicted).log(ratio)

    def normaliser(self, measured: np.ndarray, sd: np.ndarray) -> np.ndarray:
        return np.log(sd * abs(measured)) + _LOG_ROOT_TWO_PI

    def gain(self, predicted: np.ndarray, measured: np.ndarray, sd: np.ndarray) -> np.ndarray:
        return np.sqrt(1 / sd**2 + 2) / self._size(predicted, measured)

    def pull(self, predicted: np.ndarray, measured: np.ndarray, sd: np.ndarray) -> np.ndarray:
        error, size = self.error(predicted, measured, sd), self._size(predicted, measured)
        return (error / sd + (1 - error**2) * predicted / size) / np.sqrt(1 / sd**2 + 2)

    def informative(self, measured: Values) -> Values:
        # A zero would have no spread, and so an infinite likelihood.
        return abs(measured) > 0

    def _size(self, predicted: Values, measured: Values) -> Values:
        return namespace(predicted).hypot(predicted, self.knee * measured)


class Poisson(Family):
    """Counts, whose variance is their mean. The error is the signed root of the deviance."""

    has_level, relative, domain = False, True, "a count, from zero"
    # In counts. Below it the mean approaches zero smoothly, so a trial may cross zero.
    knee = 1e-4

    def error(self, predicted: Values, measured: Values, sd: Values) -> Values:
        xp, deviance = namespace(predicted), 2 * self.cost(predicted, measured, sd)
        return xp.sign(predicted - measured) * xp.sqrt(xp.maximum(deviance, 0))

    def cost(self, predicted: Values, measured: Values, sd: Values) -> Values:
        xp, mean = namespace(predicted), self._mean(predicted)
        # A negative prediction of a zero count is not free.
        excess = xp.hypot(predicted, 2 * self.knee) - measured
        return excess - measured * xp.log(mean / xp.where(measured > 0, measured, 1))

    def normaliser(self, measured: np.ndarray, sd: np.ndarray) -> np.ndarray:
        return gammaln(measured + 1) + measured - xlogy(measured, measured)

    def gain(self, predicted: np.ndarray, measured: np.ndarray, sd: np.ndarray) -> np.ndarray:
        return np.hypot(predicted, 2 * self.knee) ** -0.5

    def pull(self, predicted: np.ndarray, measured: np.ndarray, sd: np.ndarray) -> np.ndarray:
        return (predicted - measured) * self.gain(predicted, measured, sd)

    def square(self, predicted: np.ndarray, measured: np.ndarray, sd: np.ndarray) -> np.ndarray:
        return self.pull(predicted, measured, sd) ** 2

    def deviation(self, predicted: Values, sd: Values) -> Values:
        return sd * namespace(predicted).hypot(predicted, self.knee) ** 0.5

    def impossible(self, measured: np.ndarray) -> np.ndarray:
        return measured < 0

    def _mean(self, predicted: Values) -> Values:
        xp = namespace(predicted)
        larger = (xp.hypot(predicted, 2 * self.knee) + abs(predicted)) / 2
        return xp.where(predicted >= 0, larger, self.knee**2 / larger)


class NegativeBinomial(Poisson):
    """Counts whose own mean scatters by the share `sd`, so that their variance is y + (sd y)²."""

    has_level, least_level = True, 1e-3

    def cost(self, predicted: Values, measured: Values, sd: Values) -> Values:
        xp, mean, size = namespace(predicted), self._mean(predicted), sd**-2
        share = (measured - mean) / (mean + size)
        excess = (measured + size) * xp.log1p(share) - (measured - mean)
        return super().cost(predicted, measured, sd) - excess

    def normaliser(self, measured: np.ndarray, sd: np.ndarray) -> np.ndarray:
        size = sd**-2.0
        ways = gammaln(measured + size) - gammaln(size) - gammaln(measured + 1)
        return (
            size * np.log1p(measured / size) - xlogy(measured, measured / (measured + size)) - ways
        )

    def gain(self, predicted: np.ndarray, measured: np.ndarray, sd: np.ndarray) -> np.ndarray:
        return super().gain(predicted, measured, sd) / np.sqrt(1 + sd**2 * self._mean(predicted))

    def square(self, predicted: np.ndarray, measured: np.ndarray, sd: np.ndarray) -> np.ndarray:
        mean, size = self._mean(predicted), sd**-2.0
        slope = digamma(measured + size) - digamma(size) - np.log1p(mean / size)
        return 1 - 2 * size * (slope + (mean - measured) / (mean + size))

    def information(
        self, predicted: np.ndarray, measured: np.ndarray, sd: np.ndarray
    ) -> np.ndarray:
        extra = sd**2 * self._mean(predicted)
        return (extra / (1 + extra)) ** 2

    def deviation(self, predicted: Values, sd: Values) -> Values:
        mean = namespace(predicted).hypot(predicted, self.knee)
        return (mean + (sd * mean) ** 2) ** 0.5


@dataclass(frozen=True)
class Growing(Proportional):
    """Normal noise that grows with the signal, above a `level` at which it stops falling.

    Attributes:
        usual: The size of the signal at which `sd` is the standard deviation.
    """

    level: float
    usual: float
    relative = False

    def error(self, predicted: Values, measured: Values, sd: Values) -> Values:
        return super().error(predicted, measured, sd / self.usual)

    def cost(self, predicted: Values, measured: Values, sd: Values) -> Values:
        ratio = self._size(predicted, measured) / self._size(measured, measured)
        return self.error(predicted, measured, sd) ** 2 / 2 + namespace(predicted).log(ratio)

    def normaliser(self, measured: np.ndarray, sd: np.ndarray) -> np.ndarray:
        return np.log(self.deviation(measured, sd)) + _LOG_ROOT_TWO_PI

    def gain(self, predicted: np.ndarray, measured: np.ndarray, sd: np.ndarray) -> np.ndarray:
        size = self._size(predicted, measured)
        return np.sqrt((self.usual / sd) ** 2 + 2 * (predicted / size) ** 2) / size

    def pull(self, predicted: np.ndarray, measured: np.ndarray, sd: np.ndarray) -> np.ndarray:
        error = self.error(predicted, measured, sd)
        size = self._size(predicted, measured)
        slope = (error * self.usual / sd + (1 - error**2) * predicted / size) / size
        return slope / self.gain(predicted, measured, sd)

    def deviation(self, predicted: Values, sd: Values) -> Values:
        return sd * self._size(predicted, predicted) / self.usual

    def informative(self, measured: Values) -> Values:
        return measured == measured

    def _size(self, predicted: Values, measured: Values) -> Values:
        return namespace(predicted).hypot(predicted, self.level)


FAMILIES: dict[str, Family] = {
    "normal": Family(),
    "student": Student(),
    "lognormal": LogNormal(),
    "laplace": Laplace(),
    "log_laplace": LogLaplace(),
    "proportional": Proportional(),
    "poisson": Poisson(),
    "negative_binomial": NegativeBinomial(),
}


def namespace(values: object) -> ModuleType:
    return jnp if isinstance(values, jax.Array) else np
