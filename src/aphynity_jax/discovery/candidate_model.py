"""The known physics plus every shortlisted term, as one model.

Terms are switched on by numbers, so one compiled program fits every formula.
"""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from aphynity_jax.discovery.sites import Site, Sites
from aphynity_jax.discovery.terms import Candidate, Term
from aphynity_jax.models.forecaster import Forecaster, Weights, cast
from aphynity_jax.models.param import Param
from aphynity_jax.models.param_space import numeric_params, per_run_slots, slots, within
from aphynity_jax.models.physics import Physics

# Terms with their coefficients.
Formula = tuple[tuple[Candidate, float], ...]
Key = tuple[Site, str]

# Not names that a user would give.
COEFFICIENTS, CONSTANTS, PLACES = OWN_NAMES = (" coefficients", " constants", " places")
_REACH = 30.0
# A constant's unit is this share of its value, so that its z is a logarithm over a wide range.
_CONSTANT_UNIT = 1e-4


def key_of(candidate: Candidate) -> Key:
    """The same for any values of its constants."""
    return candidate.site, candidate.term.text


def keys_of(formula: Formula) -> frozenset[Key]:
    return frozenset(key_of(candidate) for candidate, _ in formula)


def _sizes(formula: Formula) -> tuple[int, int]:
    return len(formula), sum(len(term.constants) for (_, term), _ in formula)


class CandidateModel:
    """Its z is that of the known physics, then one formula's coefficients, then their constants.

    A fixed table says where each term finds its own, so derivatives cost only one formula's.

    Attributes:
        physical: How many entries of z belong to the known physics.
        keys: The place of each term.
    """

    def __init__(self, sites: Sites, formulas: Iterable[Formula]) -> None:
        formulas = list(formulas)
        found = {key_of(one): one for formula in formulas for one, _ in formula}
        self.sites, self.candidates = sites, list(found.values())
        self.keys = {key: i for i, key in enumerate(found)}
        self.physical = len(sites.known.space.unit)
        self._terms, self._constants = np.max([_sizes(formula) for formula in formulas], axis=0)
        self._physics = self._with_terms(sites.known.physics)

    def holds(self, formula: Formula) -> bool:
        terms, constants = _sizes(formula)
        return (
            keys_of(formula) <= set(self.keys)
            and terms <= self._terms
            and constants <= self._constants
        )

    def model(self, formula: Formula, weights: Weights) -> tuple[Forecaster, Weights]:
        """With only these terms, and the physical parameters in `weights`."""
        known, places, used = self.sites.known, np.full((len(self.candidates), 2), -1), 0
        unit, z, lower, upper = np.zeros((4, self._terms + self._constants))
        unit += 1
        for i, (candidate, value) in enumerate(formula):
            constants = np.array(candidate.term.constants)
            places[self.keys[key_of(candidate)]] = i, used
            unit[i], lower[i], upper[i] = abs(value) / 10 or 1.0, -_REACH, _REACH
            z[i], own = np.arcsinh(value / unit[i]), self._terms + used + np.arange(len(constants))
            unit[own], used = np.abs(constants) * _CONSTANT_UNIT, used + len(constants)
            z[own] = np.arcsinh(constants / unit[own])
            lower[own], upper[own] = z[own] - 8, z[own] + 8
        space, physical = known.space, np.asarray(weights["physics"][: self.physical], float)
        # A law takes the place of a parameter that varies.
        entries = slots(known.physics)
        replaced = np.isin(
            np.arange(self.physical), [int(entries.get(n, -1)) for n in self.sites.functions]
        )
        space = replace(
            space,
            unit=np.append(space.unit, unit),
            lower=np.append(np.where(replaced, np.float32(physical), space.lower), lower),
            upper=np.append(np.where(replaced, np.float32(physical), space.upper), upper),
            fixed=space.fixed | {PLACES: places},
        )
        model = cast(replace(known, space=space, physics=self._physics, encoder=None), known.dtype)
        z = np.clip(np.append(physical, z), model.space.lower, model.space.upper)
        runs = weights["runs"][:, : len(per_run_slots(known.physics))]
        return model, {"physics": z, "runs": runs, "learned": weights["learned"]}

    def formula(self, model: Forecaster, weights: Weights) -> Formula:
        """The terms of a model from `model`, at their present values."""
        values, found = model.space.flat_values(weights["physics"])[self.physical :], {}
        for (site, term), (i, first) in zip(
            self.candidates, model.space.fixed[PLACES].astype(int), strict=True
        ):
            if i >= 0:
                constants = values[self._terms + first :][: len(term.constants)]
                found[i] = (
                    Candidate(site, replace(term, constants=tuple(constants.tolist()))),
                    float(values[i]),
                )
        return tuple(found[i] for i in sorted(found))

    def _with_terms(self, known: Physics) -> Physics:
        sites, numeric = self.sites, numeric_params(known)

        def sums(t: Array, x: Array, u: Array, params: dict[str, Any]) -> dict[Site, Array]:
            read = {i for _, term in self.candidates for i in term.reads}
            values = {i: sites.variables[i].value(known, t, x, u) for i in read}
            found, zero = dict[Site, Array](), jnp.zeros(x.shape[:-1], x.dtype)

            def value(term: Term, slot: Array, first: Array) -> Array:
                constants = [params[CONSTANTS][first + k] for k in range(len(term.constants))]
                size = params[COEFFICIENTS][slot] * term.value(jnp, values.__getitem__, constants)
                return jnp.broadcast_to(size, zero.shape).astype(zero.dtype)

            for (site, term), (slot, first) in zip(
                self.candidates, jnp.asarray(params[PLACES], int), strict=True
            ):
                # A term that is off costs nothing, and cannot poison derivatives with a NaN.
                added = jax.lax.cond(slot >= 0, partial(value, term, slot, first), lambda: zero)
                found[site] = found.get(site, 0) + added
            return found

        def own(params: dict[str, Any], added: dict[Site, Array]) -> dict[str, Any]:
            laws = {}
            for name in (name for name in sites.parameters if name in (*added, *sites.functions)):
                value = added.get(name, 0.0) * (params[name] if name in sites.relative else 1)
                value += 0 if name in sites.functions else params[name]
                bounds = numeric[name].arrays()[1:] if name in numeric else (-np.inf, np.inf)
                laws[name] = within(value, *map(float, bounds))
            return sites.given({n: v for n, v in params.items() if n not in OWN_NAMES}, laws)

        def field(t: Array, x: Array, u: Array, params: dict[str, Any]) -> Array:
            added = sums(t, x, u, params)
            parts = [jnp.broadcast_to(added.get(i, 0.0), x.shape[:-1]) for i in range(x.shape[-1])]
            return known.rate(t, x, u, own(params, added)) + jnp.stack(parts, axis=-1)

        def observe(t: Array, x: Array, u: Array, params: dict[str, Any]) -> Array:
            return known.output(t, x, u, own(params, sums(t, x, u, params)))

        params = {name: one for name, one in known.params.items() if name not in sites.shapes}
        for name in set(sites.functions) & set(numeric):
            params[name] = replace(numeric[name], varies_with=(), prior=None)
        params[COEFFICIENTS], params[CONSTANTS] = (
            Param(np.zeros(self._terms)),
            Param(np.zeros(self._constants)),
        )
        params[PLACES] = Param(np.zeros((len(self.candidates), 2)), fixed=True)
        return known._changed(field=field, observe=known.observe and observe, params=params)
