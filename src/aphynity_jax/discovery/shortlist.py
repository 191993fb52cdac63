"""The formulas that are worth a full fit, as terms of one `Model`.

Expressions are switched on by numbers, so one compiled program fits every formula.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from aphynity_jax.discovery.expressions import Candidate, Expression, Site, Sum, changes_of, key_of
from aphynity_jax.discovery.reactions import kinetics_of
from aphynity_jax.discovery.sites import Sites
from aphynity_jax.model.model import Model, cast
from aphynity_jax.model.param import Param
from aphynity_jax.model.param_space import per_run_slots, slots
from aphynity_jax.model.terms import Params, Weights

# Not names that a user would give.
COEFFICIENTS, CONSTANTS, PLACES, WIRES = OWN_NAMES = (
    " coefficients",
    " constants",
    " places",
    " wires",
)


_REACH = 30.0


# A constant's unit is this share of its value, so that its z is a logarithm over a wide range.
_CONSTANT_UNIT = 1e-4


def _reacts(candidate: Candidate) -> bool:
    return isinstance(candidate.site, tuple)


def _sizes(formula: Sum) -> tuple[int, int]:
    return len(formula), sum(len(term.constants) for (_, term), _ in formula)


class Shortlist:
    """Its z is that of the known physics, then one formula's coefficients, then their constants.

    A fixed table says where each term finds its own, so derivatives cost only one formula's.
    Another gives each reaction its species, so that those of one kinetics share their code.

    Attributes:
        physical: How many entries of z belong to the known physics.
        keys: The place of each term.
    """

    def __init__(self, sites: Sites, formulas: Iterable[Sum]) -> None:
        formulas = list(formulas)
        every = [one for formula in formulas for one, _ in formula]
        found = {key_of(one): one for one in every if not _reacts(one)}
        laws = {kinetics_of(one.term)[0]: one.term for one in every if _reacts(one)}
        self._kinetics = {text: replace(term, text=text) for text, term in laws.items()}
        self._reactions: list[Candidate] = []
        self._width = 3 + len(sites.variables) + len(sites.known.physics.states)
        self.sites, self.candidates = sites, list(found.values())
        self.keys = {key: i for i, key in enumerate(found)}
        self.physical = len(sites.known.space.unit)
        self._terms, self._constants = np.max([_sizes(formula) for formula in formulas], axis=0)
        coefficients = {
            COEFFICIENTS: Param(np.zeros(self._terms)),
            CONSTANTS: Param(np.zeros(self._constants)),
            PLACES: Param(np.zeros((len(self.candidates), 2)), fixed=True),
        }
        sums = {site: partial(self._sum, site) for site, _ in self.candidates}
        if laws:
            coefficients[WIRES] = Param(np.zeros((self._terms, self._width)), fixed=True)
        self._model = sites.with_sums(sums, coefficients, self._reacting if laws else None)

    def holds(self, formula: Sum) -> bool:
        terms, constants = _sizes(formula)
        return (
            all(
                kinetics_of(one.term)[0] in self._kinetics
                if _reacts(one)
                else key_of(one) in self.keys
                for one, _ in formula
            )
            and terms <= self._terms
            and constants <= self._constants
        )

    def model(self, formula: Sum, weights: Weights) -> tuple[Model, Weights]:
        """With only these terms, and the physical parameters in `weights`."""
        known, places, used = self.sites.known, np.full((len(self.candidates), 2), -1), 0
        unit, z, lower, upper = np.zeros((4, self._terms + self._constants))
        unit += 1
        wires = np.zeros((self._terms, self._width))
        for i, (candidate, value) in enumerate(formula):
            constants = np.array(candidate.term.constants)
            if _reacts(candidate):
                wires[i] = self._wired(candidate, used)
            else:
                places[self.keys[key_of(candidate)]] = i, used
            unit[i], lower[i], upper[i] = abs(value) / 10 or 1.0, -_REACH, _REACH
            # A reaction does not run backwards.
            lower[i] *= not _reacts(candidate)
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
            fixed=space.fixed | {PLACES: places} | ({WIRES: wires} if self._kinetics else {}),
        )
        model = cast(replace(self._model, space=space), known.dtype)
        z = np.clip(np.append(physical, z), model.space.lower, model.space.upper)
        runs = weights["runs"][:, : len(per_run_slots(known.physics))]
        return model, {"physics": z, "runs": runs, "learned": weights["learned"]}

    def formula(self, model: Model, weights: Weights) -> Sum:
        """The terms of a model from `model`, at their present values."""
        values, found = model.space.flat_values(weights["physics"])[self.physical :], {}
        placed = [
            *zip(self.candidates, model.space.fixed[PLACES].astype(int).tolist(), strict=True)
        ]
        for i, row in enumerate(model.space.fixed.get(WIRES, ())):
            kinetics, first, number = row[:3].astype(int)
            placed += [(self._reactions[number], [i, first])] if kinetics else []
        for (site, term), (i, first) in placed:
            if i >= 0:
                constants = values[self._terms + first :][: len(term.constants)]
                found[i] = (
                    Candidate(site, replace(term, constants=tuple(constants.tolist()))),
                    float(values[i]),
                )
        return tuple(found[i] for i in sorted(found))

    def _wired(self, reaction: Candidate, first: int) -> np.ndarray:
        """[its kinetics from one, its first constant, its number, what it reads, its changes]."""
        (text, read), changes = (
            kinetics_of(reaction.term),
            np.zeros(len(self.sites.known.physics.states)),
        )
        for state, count in changes_of(reaction.site):
            changes[state] = count
        self._reactions.append(reaction)
        head = [[*self._kinetics].index(text) + 1, first, self._reactions.index(reaction), *read]
        return np.append(np.pad(head, (0, self._width - len(head) - len(changes))), changes)

    def _reacting(self, t: Array, x: Array, u: Array, params: Params) -> Array:
        values, total = jnp.concatenate([x, u, jnp.reshape(t, 1)]), jnp.zeros_like(x)

        def rate(term: Expression, wires: Array) -> Array:
            constants = [params[CONSTANTS][wires[1] + k] for k in range(len(term.constants))]
            return jnp.asarray(term.value(jnp, lambda k: values[wires[3 + k]], constants), x.dtype)

        laws: list[Callable[[Array], Array]] = [
            lambda _: jnp.zeros((), x.dtype),
            *(partial(rate, one) for one in self._kinetics.values()),
        ]
        for slot, row in enumerate(params[WIRES]):
            wires = jnp.asarray(row[: -len(x)], int)
            total += (
                params[COEFFICIENTS][slot] * jax.lax.switch(wires[0], laws, wires) * row[-len(x) :]
            )
        return total

    def _sum(self, site: Site, t: Array, x: Array, u: Array, params: Params) -> Array:
        own = [(i, term) for i, (at, term) in enumerate(self.candidates) if at == site]
        read = {i for _, term in own for i in term.reads}
        values = {i: self.sites.variables[i].value(self.sites.known.physics, t, x, u) for i in read}
        zero = jnp.zeros(x.shape[:-1], x.dtype)

        def value(term: Expression, slot: Array, first: Array) -> Array:
            constants = [params[CONSTANTS][first + k] for k in range(len(term.constants))]
            size = params[COEFFICIENTS][slot] * term.value(jnp, values.__getitem__, constants)
            return jnp.broadcast_to(size, zero.shape).astype(zero.dtype)

        total = zero
        for i, term in own:
            slot, first = jnp.asarray(params[PLACES][i], int)
            # A term that is off costs nothing, and cannot poison derivatives with a NaN.
            total += jax.lax.cond(slot >= 0, partial(value, term, slot, first), lambda: zero)
        return total
