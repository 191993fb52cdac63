"""What an experiment did beside the equations: its events, and the rest that it began from."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from numbers import Real

import numpy as np
from jax import Array
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from aphynity_jax.errors import AphynityError

Start = Mapping[str, ArrayLike | str]
_DIRECTIONS = {None: 0, 0: 0, 1: 1, -1: -1, "up": 1, "down": -1}


@dataclass(frozen=True, eq=False)
class Event:
    """Where `when(t, x, u, params)` crosses zero, the state becomes `then(t, x, u, params)`.

    Attributes:
        when: Gives one number.
        then: Gives every state.
        direction: 1 or "up" fires only where `when` rises through zero, and -1 or "down" only where
            it falls. Default: either way.

    Example:
        >>> bounce = ap.Event(
        ...     lambda t, x, u, p: x[0], lambda t, x, u, p: [0.0, -p["bounce"] * x[1]], direction=-1
        ... )
    """

    when: Callable[[Array, Array, Array, dict[str, PyTree]], ArrayLike]
    then: Callable[[Array, Array, Array, dict[str, PyTree]], PyTree]
    direction: int | str | None = None

    def __post_init__(self) -> None:
        if not (callable(self.when) and callable(self.then)):
            raise AphynityError(
                "An Event takes two functions of (t, x, u, params): when, and then."
            )
        if not isinstance(self.direction, Real | str | None) or self.direction not in _DIRECTIONS:
            raise AphynityError(
                f'direction must be 1 or "up", -1 or "down", or left out, not {self.direction!r}.'
            )
        object.__setattr__(self, "direction", _DIRECTIONS[self.direction])


@dataclass(frozen=True, eq=False)
class Steady:
    """As `start`: each run begins where the system comes to rest under constant inputs.

    Attributes:
        inputs: Their values before the run. Those that are left out take the run's first values.
        start: The state from which it came to rest, given as for `Physics`. That matters where it
            has several rests, or conserves something. Default: `initial`. States that neither gives
            are estimated.
        then: `then(t, x, u, params)` gives the state that the run begins in, from that rest.

    Example:
        >>> rested = physics.changed(start=ap.Steady({"force": 0.0}))
    """

    inputs: Mapping[str, float] = field(default_factory=dict)
    start: Start | Callable[[Array, dict[str, PyTree]], Start] = field(default_factory=dict)
    then: Callable[[Array, Array, Array, dict[str, PyTree]], PyTree] | None = None

    def __post_init__(self) -> None:
        inputs = self.inputs.values() if isinstance(self.inputs, Mapping) else [None]
        if not all(isinstance(value, Real) and np.isfinite(float(value)) for value in inputs):
            raise AphynityError(
                f'Steady maps inputs to numbers, as in {{"light": 0.0}}, not {self.inputs!r}.'
            )
