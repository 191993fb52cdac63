"""The unknowns of a physical model."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import flax.linen as nn
import numpy as np
from numpy.typing import ArrayLike

from aphynity_jax.errors import AphynityError, unknown_name
from aphynity_jax.formatting import short_repr


@dataclass(frozen=True, eq=False, repr=False)
class Param:
    """A physical parameter: a number or an array, in the user's units.

    Attributes:
        guess: Where the fit starts. The order of magnitude is what matters.
        lower: A bound that the fit respects.
        upper: Likewise.
        fixed: Keep the guess.
        per_run: Give each run a value of its own.
        prior: (low, high), the range that holds 95 % of what is known before the fit. The prior is
            log-normal if the parameter cannot be negative and `low` is positive, and else normal.
        varies_with: Makes it an unknown function of these states, inputs or "t", within its bounds
            and as near to constant as the data allow. The field reads it as before. On a grid it
            has a value at each point, and may also vary with the position: "x", "y" or "z".
        population: Draw each run's value from one distribution, whose typical value and spread are
            fitted. It is log-normal if the lower bound is zero, and else normal. This implies
            `per_run`. The guess and the prior are those of the typical value.
        scale: On which starting points are drawn between two positive bounds.

    Example:
        >>> ap.Param(2.0, lower=0.0, prior=(0.5, 8.0))
        Param(2.0, lower=0.0, prior=(0.5, 8.0))
    """

    guess: Any
    lower: Any = None
    upper: Any = None
    fixed: bool = False
    per_run: bool = False
    prior: tuple[ArrayLike, ArrayLike] | None = None
    varies_with: Sequence[str] = ()
    population: bool = False
    scale: Literal["log", "linear"] = "log"

    def __repr__(self) -> str:
        return short_repr(self).replace(", per_run=True" * self.population, "")

    def __post_init__(self) -> None:
        guess, lower, upper = self.arrays()
        if not np.isfinite(guess).all():
            raise AphynityError(f"A parameter's guess must be finite, but is {self.guess!r}.")
        if not (lower < upper).all():
            raise AphynityError(
                f"A lower bound ({self.lower}) must be below its upper bound ({self.upper}). "
                "To hold a parameter at one value, use fixed=True."
            )
        if ((guess < lower) | (guess > upper)).any():
            raise AphynityError(
                f"The guess {self.guess} is outside its bounds [{lower}, {upper}]. "
                "Move the guess or widen the bounds."
            )
        if self.scale not in ("log", "linear"):
            raise unknown_name("scale", self.scale, ("log", "linear"))
        if self.population:
            object.__setattr__(self, "per_run", True)
            if ((guess == 0) & (lower == 0)).any():
                raise AphynityError(
                    "A population with a lower bound of zero is log-normal, so its typical value "
                    "cannot be zero. Give a positive guess."
                )
        if self.fixed and self.per_run:
            kind = "a population" if self.population else "per_run"
            raise AphynityError(
                f"A parameter cannot be both fixed and {kind}. Pass a value that is known for "
                "each run as an input."
            )
        if self.varies_with and (self.fixed or guess.ndim):
            raise AphynityError(
                "A parameter that varies must be one free number. Drop fixed=True, or give each "
                "entry of the array a name of its own."
            )
        object.__setattr__(self, "varies_with", as_names(self.varies_with, "varies_with"))
        if self.prior is not None:
            self._check_prior(lower, upper)

    def _check_prior(self, lower: np.ndarray, upper: np.ndarray) -> None:
        if self.fixed:
            raise AphynityError("A fixed parameter has no use for a prior. Drop one of the two.")
        try:
            low, high = (
                np.broadcast_to(np.asarray(e, float), lower.shape) for e in self.prior or ()
            )
            ordered = np.isfinite(high - low).all() and (low < high).all()
        except (TypeError, ValueError):
            ordered = False
        if not ordered:
            raise AphynityError(
                f"A prior must be (low, high), finite and in that order, not {self.prior!r}."
            )
        if ((high <= lower) | (low >= upper)).any():
            raise AphynityError(
                f"The prior {self.prior} lies outside the bounds [{lower}, {upper}]. Move the "
                "prior or widen the bounds."
            )

    def arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The guess and both bounds, as float64 arrays of one shape."""
        try:
            guess = np.asarray(self.guess, float)
            lower = np.asarray(-np.inf if self.lower is None else self.lower, float)
            upper = np.asarray(np.inf if self.upper is None else self.upper, float)
            return guess, np.broadcast_to(lower, guess.shape), np.broadcast_to(upper, guess.shape)
        except (TypeError, ValueError) as error:
            raise AphynityError(
                "A parameter's guess and bounds must be numbers, or arrays of the guess's shape, "
                f"but are {self.guess!r}, {self.lower!r} and {self.upper!r}."
            ) from error


@dataclass(frozen=True)
class Learned:
    """A parameter that is a whole function, such as a Hamiltonian or a friction law.

    The field receives it as a function of a vector of `inputs` numbers. It belongs to the physics,
    so the size of its values is not penalised, though its weights have the prior of any network's.
    It sees values in the user's units.

    Example:
        >>> energy = ap.Learned(ap.MLP(outputs=1), inputs=2)
        >>> def field(t, x, u, params):
        ...     slope = jax.grad(lambda x: params["energy"](x)[0])(x)
        ...     return jnp.array([slope[1], -slope[0]])
        >>> hamiltonian = ap.Physics(field, ("q", "p"), params={"energy": energy})
    """

    network: nn.Module
    inputs: int


def as_names(names: Iterable[str], what: str) -> tuple[str, ...]:
    """Distinct names. A bare string is one name, since `("x")` is an easy slip."""
    listed = (names,) if isinstance(names, str) else names
    if not isinstance(listed, Iterable) or isinstance(listed, set | frozenset):
        raise AphynityError(f'{what} must be names in order, such as ("x", "v"), not {names!r}.')
    found = tuple(listed)
    if not all(isinstance(name, str) and name for name in found):
        raise AphynityError(f'{what} must be names, such as ("x", "v"), not {found!r}.')
    if len(set(found)) < len(found):
        raise AphynityError(f"{what} repeats a name: {found!r}. Give each once.")
    return found
