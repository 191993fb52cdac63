"""Where a term can act: in an equation, in the law of a parameter, or as the rate of a reaction.

A law lets one rate enter every equation that its parameter does, so mass stays conserved.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from aphynity_jax.discovery.expressions import (
    Candidate,
    Expression,
    Site,
    Variable,
    variables_of,
)
from aphynity_jax.discovery.own_terms import own_terms
from aphynity_jax.inference.field_sample import FieldSample, Scope
from aphynity_jax.inference.simulation import in_tiles, shared_weights
from aphynity_jax.kernels.programs import program
from aphynity_jax.model.model import Model, cast
from aphynity_jax.model.param import Learned, Param
from aphynity_jax.model.param_space import Deviates, numeric_params, slots, within
from aphynity_jax.model.physics import Physics
from aphynity_jax.model.terms import Formula, Params, Weights
from aphynity_jax.model.user_code import FieldFunction


@dataclass(frozen=True, eq=False)
class Sites:
    """
    Attributes:
        known: The physics, without any residual.
        variables: What terms may read.
        reads: For each site, the variables that the library's terms may read there.
        functions: The parameters that were fitted as functions. A law takes the place of each, and
            adds to any other parameter.
        shapes: For those that are `Learned`, the shape of their one output.
        definitions: From each state whose derivative is simply another state, to that one.
        own: The physics' own terms that the library may lack.
        volumes: Of the states that only reactions may change.
        catalysts: The variables that the rate of a reaction may read.
    """

    known: Model
    variables: tuple[Variable, ...]
    reads: dict[Site, tuple[int, ...]]
    functions: tuple[str, ...]
    shapes: dict[str, tuple[int, ...]]
    definitions: dict[int, int]
    own: tuple[Expression, ...]
    volumes: dict[int, float]
    catalysts: tuple[int, ...]

    @property
    def names(self) -> list[str]:
        return [variable.name for variable in self.variables]

    @property
    def parameters(self) -> list[str]:
        return [site for site in self.reads if isinstance(site, str)]

    def have_every_law(self, formula: Iterable[tuple[Candidate, float]]) -> bool:
        """Whether it has a term for each of the `functions`."""
        return {candidate.site for candidate, _ in formula} >= set(self.functions)

    @property
    def relative(self) -> list[str]:
        """The parameters whose terms are shares of their value, since runs differ by a factor."""
        return [name for name in self.parameters if _is_lognormal(self.known.physics, name)]

    def given(self, params: Mapping[str, Any], values: Mapping[str, Array]) -> dict[str, Any]:
        """What the known field receives, where some parameters have these `values`."""
        found = dict(params)
        for name, value in values.items():
            shape = self.shapes.get(name)
            found[name] = value if shape is None else partial(_constant, value, shape)
        return found

    def with_sums(
        self,
        sums: Mapping[Site, FieldFunction],
        coefficients: Mapping[str, Param],
        reacting: FieldFunction | None = None,
    ) -> Model:
        """The known physics, with a `Formula` at some sites and in the place of each function.

        The `coefficients` become the last of its parameters. The caller adds their coordinates.
        `reacting` adds to every derivative at once.
        """
        physics, numeric = self.known.physics, numeric_params(self.known.physics)

        def law(name: str, t: Array, x: Array, u: Array, params: Params) -> PyTree:
            value = sums[name](t, x, u, params) if name in sums else 0.0
            value *= params[name] if name in self.relative else 1
            value += 0 if name in self.functions else params[name]
            bounds = numeric[name].arrays()[1:] if name in numeric else (-np.inf, np.inf)
            return self.given({}, {name: within(value, *map(float, bounds))})[name]

        def added(t: Array, x: Array, u: Array, params: Params) -> Array:
            parts = (sums[i](t, x, u, params) if i in sums else 0.0 for i in range(x.shape[-1]))
            return jnp.stack([jnp.broadcast_to(part, x.shape[:-1]) for part in parts], -1).astype(
                x.dtype
            )

        named = (name for name in self.parameters if name in sums or name in self.functions)
        formulas = (
            *(Formula(name, partial(law, name)) for name in named),
            *(Formula(None, one) for one in (added, reacting) if one),
        )
        params = {name: one for name, one in physics.params.items() if name not in self.shapes}
        for name in set(self.functions) & set(numeric):
            params[name] = replace(numeric[name], varies_with=(), prior=None)
        physics = physics.sealed().changed(params=params | dict(coefficients))
        return replace(self.known, physics=physics, formulas=formulas, encoder=None)

    def slopes(
        self, weights: Weights, values: np.ndarray, *rows: np.ndarray, of: str = "rate"
    ) -> np.ndarray:
        """(point, state, [parameter, 1]): F_p's derivative by each of `parameters`, then F_p.

        They have these (point, parameter) `values`, at the points (local, t, x, u). It may be `of`
        another function of the physics: its "output", its "start", or with their amounts its
        "jump".
        """
        model = self.known.dynamics
        fixed, points = (model, shared_weights(model, weights)), cast((values, *rows), model.dtype)
        found = in_tiles(partial(_slopes, sites=self, of=of), fixed, points, 256).astype(float)
        return np.where(np.isfinite(found), found, 0)


def sites_of(sample: FieldSample) -> Sites:
    """The scope that the user gave the residual is an assumption about the formula too."""
    model, physics, axes = sample.model, sample.model.physics, sample.x.ndim - 2
    scopes = [*map(Scope.of, model.tiers)] or [Scope(sample.names, physics.states, True)]
    spatial = physics.grid is not None and any(scope.spatial for scope in scopes)
    # A few sensors cannot tell one derivative from another.
    variables = variables_of(physics, axes * (spatial and not sample.table.has_sensors))
    sees: dict[int, set[int]] = {}
    for state, names in (pair for scope in scopes for pair in scope.by_state().items()):
        sees.setdefault(physics.states.index(state), set()).update(map(sample.names.index, names))
    species = {physics.variables.index(name): size for name, size in physics.species.items()}
    volumes = {state: species[state] for state in sorted(sees) if state in species}
    reads: dict[Site, tuple[int, ...]] = {
        state: tuple(i for i, one in enumerate(variables) if one.base in sees[state])
        for state in sorted(sees.keys() - volumes)
    }
    known, functions, shapes = sample.known(), {}, {}
    if not axes:
        params = numeric_params(physics)
        for name, entry in slots(physics).items():
            enters = (
                np.flatnonzero(known[..., entry].any(axis=0)).tolist() if not entry.ndim else []
            )
            if name in physics.varying and (
                not params[name].per_run or _is_lognormal(physics, name)
            ):
                functions[name] = tuple(map(physics.variables.index, physics.varying[name]))
            elif (
                len(enters)
                and name not in (*physics.varying, *physics.laws)
                and set(enters) <= sees.keys() - volumes
            ):
                reads[name] = tuple(sorted(set.intersection(*(sees[i] for i in enters))))
        for name, param in physics.params.items():
            if isinstance(param, Learned) and (call := _call_of(sample, name)):
                functions[name], shapes[name] = call
    else:
        # Any other parameter may stand where a field of values cannot, as in a wall.
        for name, on in physics.varying.items():
            if not numeric_params(physics)[name].per_run:
                functions[name] = tuple(map(physics.variables.index, on))
    reads.update(functions.items())
    return Sites(
        model.first_tiers(0),
        variables,
        reads,
        tuple(functions),
        shapes,
        _definitions(sample, known),
        tuple(own_terms(sample)) if reads else (),
        volumes,
        tuple(sorted(set(species).intersection(*(sees[state] for state in volumes)))),
    )


def _is_lognormal(physics: Physics, name: str) -> bool:
    deviates = Deviates.of(physics)
    return slots(physics).get(name, -1) in deviates.entries[deviates.logarithmic]


def _call_of(sample: FieldSample, name: str) -> tuple[tuple[int, ...], tuple[int, ...]] | None:
    """The variables on which the field calls a `Learned` function, and the shape of its value.

    None unless it is one number, of the variables themselves, and is not differentiated.
    """
    model, calls, points = sample.model, [], []
    for row in np.linspace(0, len(sample.t) - 1, 3).astype(int):
        t, x, u = cast((sample.t[row], sample.x[row], sample.u[row]), model.dtype)
        params = model.params(cast(sample.weights, model.dtype), sample.local[row], (t, x, u))

        def spy(argument: Array, function: Any = params[name], at: Any = np.r_[x, u, t]) -> Array:
            calls.append((argument, function(argument)))
            points.append(at)
            return calls[-1][1]

        model.physics.rate(t, jnp.asarray(x), jnp.asarray(u), params | {name: spy})
    if not calls or any(isinstance(one, jax.core.Tracer) or one.size != 1 for _, one in calls):
        return None
    arguments = np.array([np.ravel(argument) for argument, _ in calls])
    same = np.isclose(arguments[:, :, None], np.array(points)[:, None], 1e-5, 0).all(axis=0)
    return (
        (tuple(same.argmax(axis=1).tolist()), calls[0][1].shape) if same.any(axis=1).all() else None
    )


def _definitions(sample: FieldSample, known: np.ndarray) -> dict[int, int]:
    count = len(sample.model.physics.states)
    rates, states = known[..., -1] * sample.model.state_spread, sample.values[:, :count]
    same = np.isclose(rates[:, :, None], states[:, None], rtol=1e-5, atol=1e-30).all(axis=0)
    pairs = np.argwhere(same & ~np.eye(count, dtype=bool)).tolist()
    return {state: rate for state, rate in pairs if not known[:, state, :-1].any()}


def _constant(value: Array, shape: tuple[int, ...], _: Array) -> Array:
    return jnp.broadcast_to(value, shape)


@program("sites", "of")
def _slopes(model: Model, weights: Weights, *points: Array, sites: Sites, of: str) -> Array:
    def columns(
        values: Array, local: Array, t: Array, x: Array, u: Array, *amounts: Array
    ) -> Array:
        def rate(values: Array) -> Array:
            given = dict(zip(sites.parameters, values, strict=True))
            params = sites.given(model.params(weights, local, (t, x, u)), given)
            if of == "start":
                return model.physics.started(x, u, params)
            if of == "jump":
                return model.physics.jump(x, u, amounts[0], params)
            return getattr(model.physics, of)(t, x, u, params)

        slopes = [jax.jacfwd(rate)(values)] if len(values) else []
        return jnp.concatenate([*slopes, rate(values)[:, None]], axis=1)

    return jax.vmap(columns)(*points)
