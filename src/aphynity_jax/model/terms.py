"""Whatever is added to the known physics: a residual's tier, a function, or a formula.

A term has a place, which is a parameter or the equations, and a pure `apply`. Its weights lie under
its `key`, and have the prior of any network's. To explain a fit is to swap networks for formulas.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import ClassVar, NamedTuple

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, PyTree

from aphynity_jax.errors import AphynityError
from aphynity_jax.model.networks import MLP, Diagonal
from aphynity_jax.model.param import Learned
from aphynity_jax.model.param_space import ParamSpace, slots, within
from aphynity_jax.model.physics import Physics
from aphynity_jax.model.scales import Scales

Weights = dict[str, PyTree]
# What the user's functions receive: arrays, and for a `Learned` parameter a function.
Params = dict[str, PyTree]
# The time, the state and the inputs; then, for one point of a grid, its `coordinates`.
Point = tuple[Array, ...]

# How far a varying parameter departs from its typical value, in z. It starts at zero.
_VARIATION = MLP((16,), outputs=1)
# In widths of the range that the data covered. A learned term is followed so far beyond that range.
# From there a varying parameter keeps its value, and a residual fades until it is gone.
GRACE, _GONE = 0.1, 0.4


class Run(NamedTuple):
    """What a term may know of the run that it acts in.

    Attributes:
        z: The coordinates of the parameters, with the run's own offsets.
        context: The further numbers that an encoder gives the residual.
    """

    physics: Physics
    space: ParamSpace
    scales: Scales
    weights: Weights
    z: Array
    context: Array


class Term(ABC):
    """
    Attributes:
        place: The parameter whose value it gives. None adds it to the derivatives.
    """

    place: str | None

    @abstractmethod
    def apply(self, run: Run, params: Params, at: Point) -> PyTree:
        """Its value. `params` are as the terms before it left them."""


@dataclass(frozen=True)
class Function(Term):
    """A `Learned` parameter, which the user's functions call themselves."""

    place: str
    param: Learned

    @property
    def network(self) -> nn.Module:
        return self.param.network

    @property
    def inputs(self) -> int:
        return self.param.inputs

    def apply(self, run: Run, params: Params, at: Point) -> Callable[[ArrayLike], PyTree]:
        return partial(self.network.apply, {"params": run.weights["learned"][self.place]})


@dataclass(frozen=True)
class Variation(Term):
    """A parameter that varies with what it `reads`, within its bounds."""

    place: str
    reads: tuple[str, ...]
    network: ClassVar[nn.Module] = _VARIATION

    @property
    def inputs(self) -> int:
        return len(self.reads)

    def apply(self, run: Run, params: Params, at: Point) -> Float[Array, "*grid"]:
        features = jnp.stack([_at_unit_size(run, name, *at) for name in self.reads], axis=-1)
        departure = self.network.apply({"params": run.weights["learned"][self.place]}, features)
        entry = int(slots(run.physics)[self.place])
        return run.space.value(entry, run.z[entry] + jnp.asarray(departure)[..., 0])


@dataclass(frozen=True)
class Formula(Term):
    """A closed form, whose coefficients are parameters.

    Attributes:
        function: Of (t, x, u, params).
    """

    place: str | None
    function: Callable[[Array, Array, Array, Params], PyTree]

    def apply(self, run: Run, params: Params, at: Point) -> PyTree:
        return self.function(at[0], at[1], at[2], params)


@dataclass(frozen=True)
class Tier(Term):
    """One network of a residual, with every default settled.

    Attributes:
        index: Counts from the narrowest.
        chooses: Whether the fit may leave some of `writes` alone.
    """

    reads: tuple[str, ...]
    writes: tuple[str, ...]
    pointwise: bool
    network: nn.Module
    index: int
    chooses: bool = field(default=False, compare=False)
    place = None

    @property
    def key(self) -> str:
        return f"tier{self.index}"

    def apply(self, run: Run, params: Params, at: Point) -> Float[Array, "*grid state"]:
        x, u = at[1:3]
        size = run.scales.output[self.index].reshape((1,) * (x.ndim - 1) + (-1,))
        term = size * self.unscaled(run, x, u)
        if run.scales.seen is None or not self.reads:
            return term
        return term * self._familiarity(run, run.scales.seen, x, u)

    def _familiarity(
        self, run: Run, seen: np.ndarray, x: Array, u: Array
    ) -> Float[Array, "*grid #state"]:
        """One within the range of what it reads, falling smoothly to zero beyond."""
        names, (middle, gain) = (*run.physics.states, *run.physics.inputs), seen
        values = jnp.concatenate([x, jnp.broadcast_to(u, (*x.shape[:-1], u.shape[-1]))], axis=-1)
        gain = gain[:-1] * run.scales.gate[self.index] * np.isin(names, self.reads)
        row = (1,) * (x.ndim - 1) + (-1,)
        beyond = abs(values - middle[:-1].reshape(row)) * gain.reshape(row) - (0.5 + GRACE)
        # Among many states, some are out of their range nearly always, so each answers for itself.
        # An input answers for all.
        own = x.shape[-1] * isinstance(self.network, Diagonal)
        if own < len(names):
            common = beyond[..., own:].max(axis=-1, keepdims=True)
            beyond = jnp.maximum(beyond[..., :own], common) if own else common
        share = jnp.clip(beyond / (_GONE - GRACE), 0, 1)
        return 1 - share**2 * (3 - 2 * share)

    def unscaled(self, run: Run, x: Array, u: Array) -> Float[Array, "*grid state"]:
        """In units of its `scales.output`; zero where it does not write."""
        states = run.physics.states
        features = self.features(run.physics, run.scales, run.context, x, u)
        written = jnp.asarray(self.network.apply({"params": run.weights[self.key]}, features))
        if written.shape != (*x.shape[:-1], len(self.writes)):
            raise AphynityError(
                f"The residual's network returned shape {written.shape} for an input of shape "
                f"{features.shape}. It must give one value for each of {', '.join(self.writes)}."
            )
        if self.writes == states:
            return written
        zero = jnp.zeros(x.shape[:-1], x.dtype)
        columns = [written[..., self.writes.index(s)] if s in self.writes else zero for s in states]
        return jnp.stack(columns, axis=-1)

    def features(
        self, physics: Physics, scales: Scales, context: Array, x: Array, u: Array
    ) -> Float[Array, "*grid feature"]:
        """What its network is given."""
        grid = x.shape[:-1]
        names = (*physics.states, *physics.inputs)
        row = (1,) * len(grid) + (-1,)
        if physics.inputs:
            x = jnp.concatenate([x, jnp.broadcast_to(u, (*grid, u.shape[-1]))], axis=-1)
        gain = scales.gate[self.index] / scales.spread
        features = (x - scales.centre.reshape(row)) * gain.reshape(row)
        if not self.reads:
            features = jnp.zeros((*grid, 1), x.dtype)
        elif self.reads != names:
            features = jnp.stack([features[..., names.index(n)] for n in self.reads], axis=-1)
        if not len(context):
            return features
        return jnp.concatenate([features, jnp.broadcast_to(context, (*grid, len(context)))], -1)


def networks_of(physics: Physics) -> tuple[Function | Variation, ...]:
    """The terms that its parameters are."""
    learned = [Function(n, one) for n, one in physics.params.items() if isinstance(one, Learned)]
    return (*learned, *(Variation(name, reads) for name, reads in physics.varying.items()))


def _at_unit_size(run: Run, name: str, t: Array, x: Array, u: Array, *place: Array) -> Array:
    """(grid...) one of the physics' `variables`."""
    physics, scales = run.physics, run.scales
    i = physics.variables.index(name)
    if physics.grid and i > len(scales.centre):
        along = physics.grid.coordinates(physics.coordinates[name])
        position = place[i - len(scales.centre) - 1] if place else along
        column = (position - float(along.mean())) / float(along.std())
    else:
        value = (
            t
            if i == len(scales.centre)
            else x[..., i]
            if i < x.shape[-1]
            else u[..., i - x.shape[-1]]
        )
        if scales.seen is not None:
            middle, gain = scales.seen[:, i]
            reach = (0.5 + GRACE) / jnp.where(gain > 0, gain, 1)
            value = jnp.where(gain > 0, within(value, middle - reach, middle + reach), value)
        centre, spread = (
            scales.clock[:2] if i == len(scales.centre) else (scales.centre[i], scales.spread[i])
        )
        column = (value - centre) / spread
    return jnp.broadcast_to(column, x.shape[:-1]).astype(x.dtype)
