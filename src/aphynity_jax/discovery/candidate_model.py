"""The known physics plus every shortlisted term, as one model.

A term is switched off by closing the bounds of its coefficient and constants. So one compiled
program fits every formula.
"""

from collections.abc import Iterable
from dataclasses import replace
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
COEFFICIENTS, CONSTANTS, ACTIVE = OWN_NAMES = (" coefficients", " constants", " active")
_REACH = 30.0
# A constant's unit is this share of its value, so that its z is a logarithm over a wide range.
_CONSTANT_UNIT = 1e-4


def key_of(candidate: Candidate) -> Key:
    """The same for any values of its constants."""
    return candidate.site, candidate.term.text


def keys_of(formula: Formula) -> frozenset[Key]:
    return frozenset(key_of(candidate) for candidate, _ in formula)


class CandidateModel:
    """Its z is that of the known physics, then each term's coefficient, then their constants.

    Attributes:
        physical: How many entries of z belong to the known physics.
        keys: The place of each term.
    """

    def __init__(self, sites: Sites, formulas: Iterable[Formula]) -> None:
        found = {key_of(one): one for formula in formulas for one, _ in formula}
        self.sites, self.candidates = sites, list(found.values())
        self.keys = {key: i for i, key in enumerate(found)}
        self.physical = len(sites.known.space.unit)
        self._ends = np.cumsum([0, *(len(one.term.constants) for one in self.candidates)])
        self._physics = self._with_terms(sites.known.physics)

    def model(self, formula: Formula, weights: Weights) -> tuple[Forecaster, Weights]:
        """With only these terms, and the physical parameters in `weights`."""
        known, count = self.sites.known, len(self.candidates)
        unit, z, lower, upper = np.zeros((4, count + self._ends[-1]))
        unit += 1
        z[count:] = lower[count:] = upper[count:] = np.arcsinh(1)
        for candidate, value in formula:
            i, constants = self.keys[key_of(candidate)], np.array(candidate.term.constants)
            unit[i], lower[i], upper[i] = abs(value) / 10 or 1.0, -_REACH, _REACH
            z[i], own = np.arcsinh(value / unit[i]), self._constants(i, count)
            unit[own] = np.abs(constants) * _CONSTANT_UNIT
            z[own] = np.arcsinh(constants / unit[own])
            lower[own], upper[own] = z[own] - 8, z[own] + 8
        space, physical = known.space, np.asarray(weights["physics"][: self.physical], float)
        # A law takes the place of a parameter that varies.
        places = slots(known.physics)
        replaced = np.isin(
            np.arange(self.physical), [places.get(n, -1) for n in self.sites.functions]
        )
        space = replace(
            space,
            unit=np.append(space.unit, unit),
            lower=np.append(np.where(replaced, np.float32(physical), space.lower), lower),
            upper=np.append(np.where(replaced, np.float32(physical), space.upper), upper),
            fixed=space.fixed | {ACTIVE: upper[:count] > 0},
        )
        model = cast(replace(known, space=space, physics=self._physics, encoder=None), known.dtype)
        z = np.clip(np.append(physical, z), model.space.lower, model.space.upper)
        runs = weights["runs"][:, : len(per_run_slots(known.physics))]
        return model, {"physics": z, "runs": runs, "learned": weights["learned"]}

    def formula(self, model: Forecaster, weights: Weights) -> Formula:
        """The terms of a model from `model`, at their present values."""
        values, count = model.space.flat_values(weights["physics"]), len(self.candidates)
        values, found = values[self.physical :], []
        for i in np.flatnonzero(model.space.fixed[ACTIVE]):
            site, term = self.candidates[i]
            term = replace(term, constants=tuple(values[self._constants(i, count)].tolist()))
            found.append((Candidate(site, term), float(values[i])))
        return tuple(sorted(found, key=lambda one: (str(one[0].site), one[0].term.cost)))

    def entry(self, candidate: Candidate) -> int:
        """Where its coefficient lies in z."""
        return self.physical + self.keys[key_of(candidate)]

    def _constants(self, i: int, offset: int = 0) -> slice:
        return slice(offset + self._ends[i], offset + self._ends[i + 1])

    def _with_terms(self, known: Physics) -> Physics:
        sites, numeric = self.sites, numeric_params(known)

        def sums(t: Array, x: Array, u: Array, params: dict[str, Any]) -> dict[Site, Array]:
            read = {i for _, term in self.candidates for i in term.reads}
            values = {i: sites.variables[i].value(known, t, x, u) for i in read}
            found, zero = dict[Site, Array](), jnp.zeros(x.shape[:-1], x.dtype)
            for i, (site, term) in enumerate(self.candidates):
                constants = params[CONSTANTS][self._constants(i)]

                def value(term: Term = term, constants: Array = constants, i: int = i) -> Array:
                    size = params[COEFFICIENTS][i] * term.value(jnp, values.__getitem__, constants)
                    return jnp.broadcast_to(size, zero.shape).astype(zero.dtype)

                # A term that is off costs nothing, and cannot poison derivatives with a NaN.
                found[site] = found.get(site, 0) + jax.lax.cond(params[ACTIVE][i] > 0, value, lambda: zero)
            return found

        def own(params: dict[str, Any], added: dict[Site, Array]) -> dict[str, Any]:
            laws = {}
            for name in (name for name in sites.parameters if name in (*added, *sites.functions)):
                value = added.get(name, 0.0) + (0 if name in sites.functions else params[name])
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
        count = len(self.candidates)
        params[COEFFICIENTS], params[CONSTANTS] = (
            Param(np.zeros(count)),
            Param(np.zeros(self._ends[-1])),
        )
        params[ACTIVE] = Param(np.zeros(count), fixed=True)
        return known._changed(field=field, observe=known.observe and observe, params=params)
