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
import weakref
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

from aphynity_jax.data.history import History, history_of
from aphynity_jax.data.inputs import Interval
from aphynity_jax.data.timeline import Timeline
from aphynity_jax.errors import AphynityError
from aphynity_jax.kernels.programs import program
from aphynity_jax.model.course import Passage, delays_of, margin_at, with_delays
from aphynity_jax.model.encoder import Encoder
from aphynity_jax.model.experiment import Steady
from aphynity_jax.model.likelihood import Likelihood
from aphynity_jax.model.noise import FAMILIES
from aphynity_jax.model.param import Learned
from aphynity_jax.model.param_space import (
    Deviates,
    ParamSpace,
    by_run,
    has_population,
    per_run_slots,
)
from aphynity_jax.model.physics import Physics
from aphynity_jax.model.positive import throttling
from aphynity_jax.model.rest import at_rest
from aphynity_jax.model.scales import Scales
from aphynity_jax.model.switches import switch_times
from aphynity_jax.model.terms import (
    Formula,
    Function,
    Params,
    Point,
    Run,
    Term,
    Tier,
    Variation,
    Weights,
    networks_of,
)
from aphynity_jax.solve.rollout import Integrator, advance

# In e-foldings between two close rows. Measurements could not show a faster fall.
_FASTEST_FALL = 4.0
# Of the data's spread: the least that a noise formula gives, as for a level that is estimated.
_LEAST_FACTOR = 1e-5
# Those whose field has been read and compares no time, so that it is traced for that only once.
_WITHOUT_SWITCHES = weakref.WeakSet[Physics]()


@struct.dataclass
class Model:
    """Physics and terms, as four pure functions: `start`, `field`, `jump` and `observe`.

    All four get their parameters from `params`. It is a pytree, whose structure is static and whose
    numbers are traced, so that fits share code.

    Attributes:
        likelihood: How measurements scatter about what it observes.
        given: Values that take the place of parameters, and of any term on them.
        formulas: Beside the physics' own laws.
        typical_start: Whether `start` gets a varying parameter's typical value, as it did in the
            fits that run formats 1 and 2 hold.
        history: Of the runs that it is to follow, where it has delays.
    """

    space: ParamSpace
    scales: Scales
    likelihood: Likelihood
    physics: Physics = struct.field(pytree_node=False)
    tiers: tuple[Tier, ...] = struct.field(pytree_node=False, default=())
    encoder: Encoder | None = struct.field(pytree_node=False, default=None)
    integrator: Integrator = struct.field(pytree_node=False, default=Integrator())
    given: dict[str, ArrayLike] = struct.field(default_factory=dict)
    formulas: tuple[Formula, ...] = struct.field(pytree_node=False, default=())
    typical_start: bool = struct.field(pytree_node=False, default=False)
    history: History | None = None

    @property
    def terms(self) -> tuple[Term, ...]:
        """In the order in which they apply."""
        laws = (Formula(name, partial(self.physics.law, name)) for name in self.physics.laws)
        found = (*networks_of(self.physics), *laws, *self.formulas, *self.tiers)
        return tuple(term for term in found if term.place not in self.given)

    @property
    def dynamics(self) -> "Model":
        """Without what would make a compiled program differ, though it does not read it."""
        likelihood = Likelihood(self.likelihood.levels, ())
        return replace(self.with_substeps(1), likelihood=likelihood)

    def on(self, table: Timeline) -> "Model":
        """With the `history` that its delays need in order to follow these rows."""
        physics = self.physics
        if not physics.delays:
            return self
        key = (
            *physics.delays,
            physics.start if isinstance(physics.start, Steady) else None,
            self.dtype,
        )
        if key not in table.histories:
            found = history_of(
                table.data, table.interpolation, [*physics.delays], physics.before_start
            )
            table.histories[key] = cast(found, self.dtype)
        return replace(self, history=table.histories[key])

    @property
    def known(self) -> "Model":
        """The `dynamics` without the residual."""
        return self.first_tiers(0).dynamics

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
    def has_networks(self) -> bool:
        return bool(self.tiers) or self.has_learned

    @property
    def has_functions(self) -> bool:
        """Whether it has a `Learned` parameter, and so means nothing without its networks."""
        return any(isinstance(param, Learned) for param in self.physics.params.values())

    @property
    def penalised_keys(self) -> tuple[str, ...]:
        """The weights that have a prior while this model trains. Narrower tiers are frozen."""
        return ("learned", f"tier{len(self.tiers) - 1}") if self.tiers else ("learned",)

    def first_tiers(self, count: int) -> "Model":
        """The model with only its narrowest tiers; with none, the physics alone."""
        scales = replace(
            self.scales, gate=self.scales.gate[:count], output=self.scales.output[:count]
        )
        return replace(self, tiers=self.tiers[:count], scales=scales)

    def silenced(self) -> "Model":
        """With its tiers switched off."""
        return replace(self, scales=replace(self.scales, output=0 * self.scales.output))

    def without_silent_tiers(self, kept: tuple[str, ...] = ()) -> "Model":
        """The same field, less its last tiers if they are switched off and not `kept`."""
        last = len(self.tiers) - 1
        if last < 0 or np.any(self.scales.output[last]) or f"tier{last}" in kept:
            return self
        return self.first_tiers(last).without_silent_tiers(kept)

    @property
    def local_size(self) -> int:
        return len(per_run_slots(self.physics)) + (self.encoder.context if self.encoder else 0)

    def params(self, weights: Weights, local: ArrayLike, at: Point) -> Params:
        """What the user's functions receive at a point."""
        run = self._run(weights, local)
        return self._resolved(run, self._numbers(run), at)

    def functions(self, weights: Weights) -> Params:
        """The `Learned` parameters."""
        run = self._run(weights, np.zeros(self.local_size, self.dtype))
        return {t.place: t.apply(run, {}, ()) for t in self.terms if isinstance(t, Function)}

    def start(
        self, weights: Weights, local: ArrayLike, t: Array, x: Array, u: Array
    ) -> Float[Array, "*grid state"]:
        """`x`, with the states that are known where a run begins."""
        physics = self.physics
        if physics.start is None:
            return x
        run = self._run(weights, local)
        numbers = self._numbers(run)
        before = physics.before_start(jnp.asarray(u))
        if self.typical_start:
            return physics.started(x, u, numbers | self.functions(weights))
        if physics.varying or physics.laws or self.formulas:
            # A term may read a state that the start sets, and must not see a mere estimate of it.
            usual = jnp.broadcast_to(self.scales.centre[: x.shape[-1]], x.shape).astype(x.dtype)
            x = physics.started(x, u, self._resolved(run, numbers, (t, usual, u)))
        x = physics.started(x, before, self._resolved(run, numbers, (t, x, u)))
        if not isinstance(physics.start, Steady):
            return x
        x = jnp.where(jnp.isnan(x), self.scales.centre[: x.shape[-1]], x)
        x = at_rest(self, weights, jnp.asarray(local, x.dtype), t, x, before)
        return physics.after_rest(t, x, u, self._resolved(run, numbers, (t, x, u)))

    def field(self, weights: Weights, local: ArrayLike) -> Callable[[Array, Array, Array], Array]:
        """F_p + F_a, as a function of (t, x, u)."""
        physics = self.physics
        run = self._run(weights, local)
        numbers = self._numbers(run)

        def total(t: Array, x: Array, u: Array) -> Array:
            known = self._known_rate(run, numbers, (t, x, u))
            added = [tier.apply(run, numbers, (t, x, u)) for tier in self.tiers]
            if not (physics.positive and (added or self.has_learned)):
                return sum(added, known)
            # A state that falls no faster than in proportion to itself never reaches zero.
            floor = -_FASTEST_FALL / self.scales.clock[2] * x
            if self.has_learned:
                params = self._resolved(run, numbers, (t, x, u))
                learned = [
                    term.place for term in self.terms if isinstance(term, Function | Variation)
                ]
                known += throttling(physics, (t, x, u), params, learned, floor)
            rate = sum(added, known)
            floor += jnp.minimum(known, 0)
            return jnp.where(
                np.isin(physics.states, physics.positive) & (rate < floor), floor, rate
            )

        return total

    def jump(
        self, weights: Weights, local: ArrayLike, at: Point, amounts: ArrayLike
    ) -> Float[Array, "*grid state"]:
        """What impulses of these `amounts` add to the state."""
        x, u, amounts = map(jnp.asarray, (*at[1:], amounts))
        return self.physics.jump(x, u, amounts, self.params(weights, local, at))

    def observe(
        self, weights: Weights, local: ArrayLike, t: Array, x: Array, u: Array
    ) -> Float[Array, "*grid observed"]:
        """What the instruments would read."""
        params = {} if self.physics.observe is None else self.params(weights, local, (t, x, u))
        return self.physics.output(t, x, u, params)

    def noise_factors(
        self, weights: Weights, local: ArrayLike, at: Point, predicted: Array
    ) -> Float[Array, "*grid observed"]:
        """What each quantity's noise formula multiplies its level by. One where there is none."""
        physics, params = self.physics, self.params(weights, local, at)
        found = []
        for i, (name, noise) in enumerate(physics.noise.items()):
            own, unit = predicted[..., i : i + 1], self.scales.observed_spread[i]
            found.append(jnp.ones_like(own))
            if callable(noise.sd):
                share = physics.deviation(name, own, at[2], params)
                share /= 1 if FAMILIES[noise.family].relative else unit
                found[-1] = jnp.sqrt(share**2 + _LEAST_FACTOR**2)
        return jnp.concatenate(found, axis=-1)

    def arrived(
        self, weights: Weights, local: ArrayLike, run: Array | None, t: Array, x: Array, u: Array
    ) -> Float[Array, "*grid input"]:
        """The inputs that act at a row whose own are `u`."""
        if self.history is None or run is None:
            return u
        delays = delays_of(self.physics, self.params(weights, local, (t, x, u)), x.dtype)
        history = jax.tree.map(jnp.asarray, self.history)
        pieces = history.reached(run, delays, t, 2 * margin_at(t, 0 * t, delays))
        return with_delays(self.physics, history, pieces, delays, t, u)

    def switches(self, weights: Weights, local: ArrayLike, at: Point) -> Float[Array, " switch"]:
        """The times at which the field jumps: those that were stated, and those that it shows."""
        physics, x, u = self.physics, *at[1:3]
        found = [jnp.zeros(0, x.dtype)]
        if physics not in _WITHOUT_SWITCHES:
            plain = self.params(weights, local, at) | self._numbers(self._run(weights, local))
            rate = physics.lawful(physics.rate)
            found = [switch_times(lambda t, x: rate(t, x, u, plain), x)]
            if not len(found[0]):
                _WITHOUT_SWITCHES.add(physics)
        params = self.params(weights, local, at) if physics.breakpoints else {}
        found += [jnp.ravel(params[one]) for one in physics.breakpoints if isinstance(one, str)]
        found += [jnp.array([one for one in physics.breakpoints if not isinstance(one, str)])]
        return jnp.concatenate(found).astype(x.dtype)

    def known_rate(self, weights: Weights, local: ArrayLike, t: Array, x: Array, u: Array) -> Array:
        """F_p, with any formulas."""
        run = self._run(weights, local)
        return self._known_rate(run, self._numbers(run), (t, x, u))

    def residual(self, weights: Weights, local: ArrayLike, x: Array, u: Array) -> Array:
        """F_a, in the user's units."""
        run = self._run(weights, local)
        at = (jnp.zeros((), x.dtype), x, u)
        return sum((tier.apply(run, {}, at) for tier in self.tiers), jnp.zeros_like(x))

    def penalised(
        self, weights: Weights, local: ArrayLike, x: Array, u: Array, relative: bool
    ) -> Array:
        """What APHYNITY keeps small: the widest tier's term, if `relative` over ‖x‖."""
        term = self.tiers[-1].unscaled(self._run(weights, local), x, u)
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
        steps: Array | int | None = None,
    ) -> Float[Array, "*grid state"]:
        """The state after an interval and its impulses. `steps` is as for `advance`.

        If `x` comes from `with_totals`, the totals run on beside the states.
        """
        physics, count, x = self.physics, len(self.physics.states), jnp.asarray(x)
        field, scale = self.field(weights, local), self.state_spread
        t, dt = interval[:2]
        if x.shape[-1] > count:
            field, scale = self._integrating(weights, local, field)
        at, course = (t, x[..., :count], interval.u_start), None
        if len(switches := self.switches(weights, local, at)) or physics.remembers:
            params = partial(self.params, weights, local)
            history = jax.tree.map(jnp.asarray, self.history)
            delays = delays_of(physics, params(at), x.dtype)
            course = Passage(physics, field, params, interval, switches, history, delays, x)

        def crossed(x: Array) -> Array:
            def driven(time: Array, x: Array, fraction: Array) -> Array:
                return field(time, x, interval.inputs(fraction))

            found = advance(driven, self.integrator, x, t, dt, scale, steps, course)
            return found + 0 * delays.sum() if physics.delays else found

        if interval.amounts is None:
            return crossed(x)
        # Backward in time, an impulse is taken off at the end.
        u = self.arrived(
            weights, local, interval.run, *at[:2], jnp.where(dt < 0, interval.u_end, at[2])
        )
        amounts = interval.amounts * ~np.isin(physics.impulse_columns, [*physics.delays])
        jump = self.jump(weights, local, (*at[:2], u), amounts)
        jump = self.with_totals(jump) if x.shape[-1] > count else jump
        return crossed(x + jnp.where(dt < 0, 0, jump)) + jnp.where(dt < 0, jump, 0)

    def with_totals(self, x: Array) -> Array:
        """With a zero for each total after the states."""
        zeros = jnp.zeros((*x.shape[:-1], len(self.physics.totals)), x.dtype)
        return jnp.concatenate([x, zeros], axis=-1) if self.physics.totals else x

    def with_integrals(self, readings: Array, x: Array) -> Array:
        """`readings`, with those of the totals taken from the last channels of a state."""
        physics = self.physics
        if not physics.totals:
            return readings
        # A sensor's is the same at every point of the grid.
        totals = x[(0,) * (x.ndim - readings.ndim)][..., len(physics.states) :]
        return readings.at[..., physics.total_places].set(totals)

    def _integrating(
        self, weights: Weights, local: ArrayLike, field: Callable[[Array, Array, Array], Array]
    ) -> tuple[Callable[[Array, Array, Array], Array], Array]:
        """The field and the sizes of the states with the totals."""
        count, places = len(self.physics.states), self.physics.total_places

        def both(t: Array, x: Array, u: Array) -> Array:
            rates = self.observe(weights, local, t, x[..., :count], u)[..., places]
            rates = jnp.broadcast_to(rates, (*x.shape[:-1], len(places)))
            return jnp.concatenate([field(t, x[..., :count], u), rates], axis=-1)

        return both, jnp.append(self.state_spread, jnp.asarray(self.scales.observed_spread)[places])

    def _run(self, weights: Weights, local: ArrayLike) -> Run:
        z = jnp.asarray(weights["physics"])
        local = jnp.asarray(local, z.dtype)
        if len(own := per_run_slots(self.physics)):
            z = by_run(self.physics, z, local[None])[0]
        context = local[len(own) : self.local_size]
        return Run(self.physics, self.space, self.scales, weights, z, context)

    def _known_rate(self, run: Run, numbers: Params, at: Point) -> Array:
        params = self._resolved(run, numbers, at)
        added = (one.apply(run, params, at) for one in self.formulas if one.place is None)
        return sum(added, self.physics.rate(at[0], at[1], at[2], params))

    def _numbers(self, run: Run) -> Params:
        return self.space.values(self.physics, run.z) | self.given

    def _resolved(self, run: Run, numbers: Params, at: Point) -> Params:
        params = dict(numbers)
        for term in self.terms:
            if term.place is not None:
                params[term.place] = term.apply(run, params, at)
        return params

    def bounded(self, weights: Weights) -> Weights:
        """With the physical parameters brought back within their bounds."""
        lower, upper, varying = self.space.lower, self.space.upper, per_run_slots(self.physics)
        z = jnp.clip(weights["physics"], lower, upper)
        runs = jnp.clip(weights["runs"], (lower - z)[varying][None], (upper - z)[varying][None])
        drawn = np.isin(varying, Deviates.of(self.physics).entries)
        return weights | {"physics": z, "runs": jnp.where(drawn, weights["runs"], runs)}

    def with_noise(self, levels: np.ndarray) -> "Model":
        likelihood = replace(self.likelihood, levels=np.asarray(levels, self.dtype))
        return replace(self, likelihood=likelihood)

    def with_shape(self, other: Likelihood) -> "Model":
        """With the families and the limits of another likelihood."""
        return replace(self, likelihood=replace(other, levels=self.likelihood.levels))

    def with_spreads(self, spreads: np.ndarray) -> "Model":
        """With these standard deviations of its populations."""
        scales = replace(self.scales, population=np.asarray(spreads, self.dtype))
        return replace(self, scales=scales)

    def typical_local(self, runs: np.ndarray) -> np.ndarray:
        """The `local` of a run that is not known: a population's centre, and else the mean."""
        local = runs.mean(axis=0)
        local[Deviates.of(self.physics).local] = 0
        return local

    def with_stepping(self, **changes: bool | str) -> "Model":
        """With other options of its `Integrator`."""
        return replace(self, integrator=replace(self.integrator, **changes))  # type: ignore[arg-type]

    def with_substeps(self, substeps: int) -> "Model":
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
                term.place: _init(term.network, next(keys), np.zeros(term.inputs, self.dtype))
                for term in networks_of(self.physics)
            },
        }
        context = jnp.zeros(self.local_size - varying, self.dtype)
        for tier in self.tiers:
            read = jax.eval_shape(partial(tier.features, self.physics, self.scales, context), x, u)
            weights[tier.key] = _init(tier.network, next(keys), np.zeros(read.shape, x.dtype))
        if self.encoder is not None:
            channels = len(self.physics.observed) + len(self.physics.inputs)
            opening = np.zeros((self.encoder.frames, *x.shape[:-1], channels), self.dtype)
            weights["encoder"] = _init(self.encoder.network, next(keys), opening)
        return weights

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
    return network.init(key, sample)
