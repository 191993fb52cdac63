"""The known physics plus every shortlisted term, as one model.

A term is switched off by closing its coefficient's bounds on zero. So one compiled program fits
every formula, and gives the derivatives by the terms that a formula lacks.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from aphynity_jax.discovery.screening import Candidate, Shortlist
from aphynity_jax.discovery.subsets import Subset
from aphynity_jax.discovery.terms import evaluate
from aphynity_jax.models.forecaster import Forecaster, Weights, cast
from aphynity_jax.models.param import Param
from aphynity_jax.models.param_space import per_run_slots
from aphynity_jax.models.physics import Physics

# Not a name that a user would give.
COEFFICIENTS = " coefficients"
_REACH = 30.0


@dataclass(frozen=True, eq=False)
class CandidateModel:
    """Its z is that of `known`, then one entry for each candidate.

    Attributes:
        known: The fitted model.
        shortlist: The candidates.
        closed: The states whose derivatives may not be added to.
    """

    known: Forecaster
    shortlist: Shortlist
    closed: tuple[int, ...] = ()

    @property
    def allowed(self) -> np.ndarray:
        return ~np.isin([state for state, _ in self.shortlist.candidates], self.closed)

    @property
    def physical(self) -> int:
        """How many entries of z belong to the known physics."""
        return len(self.known.space.unit)

    def model(self, terms: Iterable[int]) -> Forecaster:
        """With only these candidates free."""
        known, candidates = self.known.first_tiers(0), self.shortlist.candidates
        reach = _REACH * np.isin(np.arange(len(candidates)), list(terms))
        space = replace(
            known.space,
            unit=np.append(known.space.unit, self.shortlist.units),
            lower=np.append(known.space.lower, -reach),
            upper=np.append(known.space.upper, reach),
        )
        physics = _with_candidates(known.physics, candidates)
        return cast(replace(known, space=space, physics=physics, encoder=None), known.dtype)

    def terms(self, model: Forecaster) -> Subset:
        """The candidates that are free in a model from `model`."""
        return Subset(np.flatnonzero(model.space.upper[self.physical :]).tolist())

    def weights(self, known: Weights, coefficients: Any = 0.0) -> Weights:
        z = np.append(known["physics"], np.arcsinh(coefficients / self.shortlist.units))
        runs = known["runs"][:, : len(per_run_slots(self.known.physics))]
        return {"physics": z, "runs": runs, "learned": known["learned"]}

    def moved(self, weights: Weights, step: np.ndarray, terms: Iterable[int]) -> Weights:
        """After a first-order step of z, taken in the values, in which the field is linear."""
        z, space = weights["physics"], self.model(terms).space
        z = np.arcsinh(np.sinh(z) + np.cosh(z) * step)
        return weights | {"physics": np.clip(z, space.lower, space.upper)}

    def coefficients(self, weights: Weights) -> np.ndarray:
        return self.shortlist.units * np.sinh(weights["physics"][self.physical :])


@lru_cache(maxsize=8)
def _with_candidates(known: Physics, candidates: tuple[Candidate, ...]) -> Physics:
    """Cached, since compiled code belongs to one `Physics`."""
    terms = list(dict.fromkeys(candidate.term for candidate in candidates))
    where = np.array([(terms.index(term), state) for state, term in candidates]).T

    def field(t: Any, x: jax.Array, u: jax.Array, params: dict[str, Any]) -> jax.Array:
        table = jnp.zeros((len(terms), x.shape[-1]), x.dtype).at[*where].set(params[COEFFICIENTS])
        added = jnp.matmul(evaluate(terms, known, t, x, u), table, precision="highest")
        return known.rate(t, x, u, own(params)) + added

    def observe(t: Any, x: jax.Array, u: jax.Array, params: dict[str, Any]) -> jax.Array:
        return known.output(t, x, u, own(params))

    def own(params: dict[str, Any]) -> dict[str, Any]:
        return {name: params[name] for name in known.params}

    return Physics(
        field,
        known.states,
        inputs=known.inputs,
        observed=known.observed,
        params=known.params | {COEFFICIENTS: Param(np.zeros(len(candidates)))},
        observe=known.observe and observe,
        initial=known.initial,
        grid=known.grid,
        start=known.start,
        start_time=known.start_time,
        breakpoints=known.breakpoints,
        noise=known.noise,
    )
