"""The hybrid model dX/dt = F_p(X) + F_a(X), as pure functions of its weights.

Weights are a dict:
    physics   z, the coordinates of the physical parameters (see `param_space`)
    runs      (run, per-run value), each run's offset from z; no rows with an encoder
    learned   the weights of each `Learned` parameter, and of each that varies
    tier0...  the weights of each network of the residual
    encoder   the encoder's weights, if there is one

What differs between runs reaches a function as `local`: the offsets, then the encoder's context.
"""

import itertools
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array
from jaxtyping import ArrayLike, Float

from aphynity_jax.data.timeline import Interval
from aphynity_jax.data.windows import Batch
from aphynity_jax.errors import AphynityError
from aphynity_jax.models.encoder import Encoder
from aphynity_jax.models.networks import MLP
from aphynity_jax.models.param import Learned
from aphynity_jax.models.param_space import (
    Deviates,
    ParamSpace,
    by_run,
    has_population,
    per_run_slots,
    slots,
)
from aphynity_jax.models.physics import Physics
from aphynity_jax.models.residual import Tier
from aphynity_jax.models.scales import Scales
from aphynity_jax.numerics.batch_norm import BATCH_AXIS
from aphynity_jax.numerics.programs import program
from aphynity_jax.numerics.rollout import Integrator, advance

Weights = dict[str, Any]
# The time, the state and the inputs; then, for one point of a grid, its `coordinates`.
Point = tuple[ArrayLike, ...]

# How far a varying parameter departs from its typical value, in z. It starts at zero.
_VARIATION = MLP((16,), outputs=1)
# In e-foldings between two rows. Measurements could not show a faster fall.
_FASTEST_FALL = 4.0


@struct.dataclass
class Forecaster:
    """A pytree: the structure is static and the numbers are traced, so that fits share code."""

    space: ParamSpace
    scales: Scales
    physics: Physics = struct.field(pytree_node=False)
    tiers: tuple[Tier, ...] = struct.field(pytree_node=False, default=())
    encoder: Encoder | None = struct.field(pytree_node=False, default=None)
    integrator: Integrator = struct.field(pytree_node=False, default=Integrator())

    @property
    def dtype(self) -> np.dtype:
        return self.scales.spread.dtype

    @property
    def state_spread(self) -> Any:
        return self.scales.spread[: len(self.physics.states)]

    @property
    def has_learned(self) -> bool:
        """Whether the physics itself holds a network."""
        return self.has_functions or bool(self.physics.varying)

    @property
    def has_functions(self) -> bool:
        """Whether it has a `Learned` parameter, and so means nothing without its networks."""
        return any(isinstance(param, Learned) for param in self.physics.params.values())

    @property
    def penalised_keys(self) -> tuple[str, ...]:
        """The weights that have a prior while this model trains. Narrower tiers are frozen."""
        return ("learned", f"tier{len(self.tiers) - 1}") if self.tiers else ("learned",)

    def first_tiers(self, count: int) -> "Forecaster":
        """The model with only its narrowest tiers; with none, the physics alone."""
        scales = replace(
            self.scales, gate=self.scales.gate[:count], output=self.scales.output[:count]
        )
        return replace(self, tiers=self.tiers[:count], scales=scales)

    def without_silent_tiers(self, kept: tuple[str, ...] = ()) -> "Forecaster":
        """The same field, less its last tiers if they are switched off and not `kept`."""
        last = len(self.tiers) - 1
        if last < 0 or np.any(self.scales.output[last]) or f"tier{last}" in kept:
            return self
        return self.first_tiers(last).without_silent_tiers(kept)

    @property
    def local_size(self) -> int:
        return len(per_run_slots(self.physics)) + (self.encoder.context if self.encoder else 0)

    def params(self, weights: Weights, local: Any, at: Point | None = None) -> dict[str, Any]:
        """What the user's functions receive. Varying ones are typical, unless `at` a point."""
        z, varying = jnp.asarray(weights["physics"]), per_run_slots(self.physics)
        if has_population(self.physics):
            z = by_run(self.physics, z, jnp.asarray(local, z.dtype)[None])[0]
        elif len(varying):
            z = z.at[varying].add(local[: len(varying)])
        params = self.space.values(self.physics, z) | self.functions(weights)
        if at is not None:
            for name, names in self.physics.varying.items():
                departure = _VARIATION.apply(
                    {"params": weights["learned"][name]}, self._scaled(names, *at)
                )
                entry = int(slots(self.physics)[name])
                params[name] = self.space.value(entry, z[entry] + jnp.asarray(departure)[..., 0])
        return params

    def known_rate(self, weights: Weights, local: Any, t: Any, x: Any, u: Any) -> jax.Array:
        """F_p."""
        return self.physics.rate(t, x, u, self.params(weights, local, (t, x, u)))

    def output(self, weights: Weights, local: Any, t: Any, x: Any, u: Any) -> jax.Array:
        """What the instruments would read."""
        return self.physics.output(t, x, u, self.params(weights, local, (t, x, u)))

    def _scaled(self, names: tuple[str, ...], t: Any, x: Any, u: Any, *place: Any) -> jax.Array:
        """(grid..., name) at unit size."""
        scales, grid, columns = self.scales, self.physics.grid, []
        for name, i in zip(names, map(self.physics.variables.index, names), strict=True):
            if grid and i > len(scales.centre):
                along = grid.coordinates(self.physics.coordinates[name])
                position = place[i - len(scales.centre) - 1] if place else along
                column = (position - float(along.mean())) / float(along.std())
            elif i == len(scales.centre):
                column = (t - scales.clock[0]) / scales.clock[1]
            else:
                value = x[..., i] if i < x.shape[-1] else u[..., i - x.shape[-1]]
                column = (value - scales.centre[i]) / scales.spread[i]
            columns.append(jnp.broadcast_to(column, x.shape[:-1]).astype(x.dtype))
        return jnp.stack(columns, axis=-1)

    def functions(self, weights: Weights) -> dict[str, Callable[[ArrayLike], Any]]:
        """The `Learned` parameters."""
        return {
            name: partial(param.network.apply, {"params": weights["learned"][name]})
            for name, param in self.physics.params.items()
            if isinstance(param, Learned)
        }

    def bounded(self, weights: Weights) -> Weights:
        """With the physical parameters brought back within their bounds."""
        lower, upper, varying = self.space.lower, self.space.upper, per_run_slots(self.physics)
        z = jnp.clip(weights["physics"], lower, upper)
        runs = jnp.clip(weights["runs"], (lower - z)[varying][None], (upper - z)[varying][None])
        drawn = np.isin(varying, Deviates.of(self.physics).entries)
        return weights | {"physics": z, "runs": jnp.where(drawn, weights["runs"], runs)}

    def field(self, weights: Weights, local: Any) -> Callable[[Any, Any, Any], jax.Array]:
        """F_p + F_a, as a function of (t, x, u)."""
        physics, constant = self.physics, self.params(weights, local)

        def total(t: Any, x: Any, u: Any) -> jax.Array:
            params = self.params(weights, local, (t, x, u)) if physics.varying else constant
            known = physics.rate(t, x, u, params)
            rate = known + self.residual(weights, local, x, u) if self.tiers else known
            if not (physics.positive and (self.tiers or self.has_learned)):
                return rate
            # A state that falls no faster than in proportion to itself never reaches zero.
            floor = -_FASTEST_FALL / self.scales.clock[2] * x
            floor = floor if self.has_learned else jnp.minimum(floor, known)
            return jnp.where(
                np.isin(physics.states, physics.positive) & (rate < floor), floor, rate
            )

        return total

    def residual(self, weights: Weights, local: Any, x: Any, u: Any) -> jax.Array:
        """F_a, in the user's units."""
        total = jnp.zeros_like(x)
        for k in range(len(self.tiers)):
            size = self.scales.output[k].reshape((1,) * (x.ndim - 1) + (-1,))
            total += size * self.tier_output(k, weights, local, x, u)
        return total

    def tier_output(self, k: int, weights: Weights, local: Any, x: Any, u: Any) -> jax.Array:
        """One tier's term, in units of `scales.output[k]`; zero where it does not write."""
        tier, states = self.tiers[k], self.physics.states
        features = self.features(k, local, x, u)
        network = partial(tier.network.apply, {"params": weights[f"tier{k}"]})
        written: Any = network(features)
        if written.shape != (*x.shape[:-1], len(tier.writes)):
            raise AphynityError(
                f"The residual's network returned shape {written.shape} for an input of shape "
                f"{features.shape}. It must give one value for each of {', '.join(tier.writes)}."
            )
        if tier.writes == states:
            return written
        zero = jnp.zeros(x.shape[:-1], x.dtype)
        return jnp.stack(
            [written[..., tier.writes.index(s)] if s in tier.writes else zero for s in states], -1
        )

    def penalised(self, weights: Weights, local: Any, x: Any, u: Any, relative: bool) -> jax.Array:
        """What APHYNITY keeps small: the widest tier's term, if `relative` over ‖x‖."""
        term = self.tier_output(len(self.tiers) - 1, weights, local, x, u)
        if not relative:
            return term
        scaled = x / jnp.broadcast_to(self.state_spread, x.shape)
        return term / (jnp.linalg.norm(scaled, axis=-1, keepdims=True) + 1e-5)

    def cross(
        self,
        weights: Weights,
        local: ArrayLike,
        x: Float[Array, "*grid state"],
        interval: Interval,
        part: tuple[ArrayLike, ArrayLike] = (0.0, 1.0),
    ) -> Float[Array, "*grid state"]:
        """The state after an interval, or after the `part` between two fractions of it."""
        field, (t, dt) = self.field(weights, local), interval[:2]
        begin, end = (jnp.asarray(fraction, x.dtype) for fraction in part)

        def driven(time: Array, x: Array, fraction: Array) -> Array:
            if self.physics.breakpoints:
                # Just inside the interval, so that no stage sees the other side of a jump.
                margin = jnp.minimum(4 * jnp.finfo(x.dtype).eps * (abs(t) + abs(dt)), abs(dt) / 4)
                early, late = jnp.minimum(t, t + dt), jnp.maximum(t, t + dt)
                time = jnp.clip(time, early + margin, late - margin)
            return field(time, x, interval.inputs(fraction))

        span = (t + begin * dt, (end - begin) * dt)
        if interval.amounts is None:
            return advance(driven, self.integrator, x, *span, begin, end, self.state_spread)
        # Backward in time, an impulse is taken off at the end.
        u = jnp.where(dt < 0, interval.u_end, interval.u_start)
        amounts = interval.amounts * interval.has_impulses(begin, end)
        jump = self.jump(weights, local, (t, x, u), amounts)
        x = x + jnp.where(dt < 0, 0, jump)
        x = advance(driven, self.integrator, x, *span, begin, end, self.state_spread)
        return x + jnp.where(dt < 0, jump, 0)

    def jump(
        self, weights: Weights, local: ArrayLike, at: Point, amounts: ArrayLike
    ) -> Float[Array, "*grid state"]:
        """What impulses of these `amounts` add to the state."""
        x, u, amounts = map(jnp.asarray, (*at[1:], amounts))
        return self.physics.jump(x, u, amounts, self.params(weights, local, at))

    def started(
        self, weights: Weights, local: ArrayLike, x: Array, u: Array, begins: ArrayLike
    ) -> Float[Array, "*grid state"]:
        """`x`, but for the states that are known where a run `begins`."""
        if self.physics.start is None:
            return x
        return jnp.where(begins, self.physics.started(x, u, self.params(weights, local)), x)

    def rollout(
        self, weights: Weights, local: ArrayLike, start: Array, window: Batch
    ) -> Float[Array, "row *grid state"]:
        """The state at each row of one window."""
        start = self.started(weights, local, jnp.asarray(start), window.u[0], window.begins)

        def cross(x: Array, interval: Interval) -> tuple[Array, Array]:
            x = self.cross(weights, local, x, interval)
            return x, x

        return jnp.concatenate([start[None], jax.lax.scan(cross, start, window.intervals)[1]])

    def readings(
        self, weights: Weights, local: ArrayLike, states: Array, window: Batch
    ) -> Float[Array, "row *grid observed"]:
        """What the instruments would read at each row of one window."""
        return jax.vmap(partial(self.output, weights, local))(window.t, states, window.u)

    def with_noise(self, levels: np.ndarray) -> "Forecaster":
        return replace(self, scales=replace(self.scales, noise=np.asarray(levels, self.dtype)))

    def with_spreads(self, spreads: np.ndarray) -> "Forecaster":
        """With these standard deviations of its populations."""
        scales = replace(self.scales, population=np.asarray(spreads, self.dtype))
        return replace(self, scales=scales)

    def typical_local(self, runs: np.ndarray) -> np.ndarray:
        """The `local` of a run that is not known: a population's centre, and else the mean."""
        local = runs.mean(axis=0)
        local[Deviates.of(self.physics).local] = 0
        return local

    def with_substeps(self, substeps: int) -> "Forecaster":
        return replace(self, integrator=replace(self.integrator, substeps=substeps))

    def encode(self, weights: Weights, opening: Any) -> Any:
        """`local` for the run whose first rows (observed, then inputs) are `opening`."""
        assert self.encoder is not None and self.encoder.network is not None
        scaled = self.scaled_opening(opening)
        local: Any = self.encoder.network.apply({"params": weights["encoder"]}, scaled)
        if local.shape != (self.local_size,):
            raise AphynityError(
                f"The encoder's network returned shape {local.shape}. It must give "
                f"{self.local_size} numbers: the per-run values, then the context."
            )
        return local

    def init_weights(self, seed: int, x: Any, u: Any, runs: int) -> Weights:
        """Weights at the user's guesses. `x` and `u` give the shapes of one row."""
        if self.encoder is not None and has_population(self.physics):
            raise AphynityError(
                "An encoder and a population are two ways to give a run its values. Drop the "
                "encoder, or use per_run=True in place of population=True."
            )
        keys = ((seed, i) for i in itertools.count())
        varying = len(per_run_slots(self.physics))
        weights: Weights = {
            "physics": self.space.coordinates(self.physics).astype(self.dtype),
            "runs": np.zeros((0 if self.encoder else runs, varying), self.dtype),
            "learned": {
                name: _init(param.network, next(keys), np.zeros(param.inputs, self.dtype))
                for name, param in self.physics.params.items()
                if isinstance(param, Learned)
            },
        }
        for name, names in self.physics.varying.items():
            sample = np.zeros(len(names), self.dtype)
            weights["learned"][name] = _init(_VARIATION, next(keys), sample)
        local = np.zeros(self.local_size, self.dtype)
        for k, tier in enumerate(self.tiers):
            features = jax.eval_shape(partial(self.features, k), local, x, u)
            weights[f"tier{k}"] = _init(tier.network, next(keys), np.zeros(features.shape, x.dtype))
        if self.encoder is not None:
            channels = len(self.physics.observed) + len(self.physics.inputs)
            opening = np.zeros((self.encoder.frames, *x.shape[:-1], channels), self.dtype)
            weights["encoder"] = _init(self.encoder.network, next(keys), opening)
        return weights

    def features(self, k: int, local: Any, x: Any, u: Any) -> jax.Array:
        """What a tier's network is given."""
        grid, names = x.shape[:-1], (*self.physics.states, *self.physics.inputs)
        row = (1,) * len(grid) + (-1,)
        if self.physics.inputs:
            x = jnp.concatenate([x, jnp.broadcast_to(u, (*grid, u.shape[-1]))], axis=-1)
        gain = self.scales.gate[k] / self.scales.spread
        features = (x - self.scales.centre.reshape(row)) * gain.reshape(row)
        reads = self.tiers[k].reads
        if not reads:
            features = jnp.zeros((*grid, 1), x.dtype)
        elif reads != names:
            features = jnp.stack([features[..., names.index(name)] for name in reads], axis=-1)
        if self.encoder is not None and self.encoder.context:
            size = self.encoder.context
            context = jnp.broadcast_to(local[-size:], (*grid, size))
            features = jnp.concatenate([features, context], axis=-1)
        return features

    def scaled_opening(self, opening: Any) -> jax.Array:
        states = len(self.physics.states)
        centre = jnp.concatenate([self.scales.observed_centre, self.scales.centre[states:]])
        spread = jnp.concatenate([self.scales.observed_spread, self.scales.spread[states:]])
        return jnp.nan_to_num((opening - centre) / spread)


def cast(tree: Any, dtype: Any) -> Any:
    """Host arrays of one floating type, so that no call compiles again for another."""
    return jax.tree.map(lambda leaf: np.asarray(leaf, dtype), tree)


def _init(network: Any, key: tuple[int, int], sample: np.ndarray) -> Any:
    variables = _init_variables(network, key, sample)
    if set(variables) - {"params"}:
        kept = ", ".join(sorted(set(variables) - {"params"}))
        raise AphynityError(
            f"{type(network).__name__} keeps state ({kept}), but a vector field must be a pure "
            "function. Use a network with parameters only."
        )
    return cast(variables.get("params", {}), sample.dtype)


@program("network", once=True)
def _init_variables(network: Any, numbers: tuple[int, int], sample: Any) -> Any:
    key = jax.random.fold_in(jax.random.key(numbers[0]), numbers[1])
    # A batch of one, since batch norm needs its axis.
    init = jax.vmap(lambda one: network.init(key, one), axis_name=BATCH_AXIS)
    return jax.tree.map(lambda leaf: leaf[0], init(sample[None]))
