"""Try reactions from the guesses, and not from the fit that lacks them.

Without one reaction a network may behave quite otherwise. Its best fit then bends every rate, and
is no place from which to take a linear step.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from aphynity_jax.discovery.expressions import (
    Candidate,
    Expression,
    Key,
    Site,
    Sum,
    changes_of,
    key_of,
)
from aphynity_jax.discovery.prices import RIVALRY, Prices
from aphynity_jax.discovery.reactions import is_first_order, kinetics_of, reactions
from aphynity_jax.discovery.screening import Proposal
from aphynity_jax.discovery.shortlist import Shortlist
from aphynity_jax.discovery.sites import Sites
from aphynity_jax.inference.comparison import evidence
from aphynity_jax.inference.least_squares import FIRST_DAMPING, Estimate, Stop, minimise
from aphynity_jax.inference.unknowns import FREE
from aphynity_jax.kernels.threads import side_by_side
from aphynity_jax.model.terms import Weights

# Enough for eleven species.
_MOST_TRIALS = 256
_MOST_ROUNDS = 3
# Successive halving: the steps of each heat, and how many go on from it.
_HEATS = ((3, 24), (8, 8), (20, 4))


class Trials:
    """Single reactions, all in one compiled model."""

    def __init__(self, sites: Sites, alone: Estimate, prices: Prices) -> None:
        self.sites, self.alone, self.prices = sites, alone, prices
        self._every = [
            *reactions(sites.volumes, sites.catalysts, np.ones((len(sites.variables), 1)))
        ]

    def proposals(self, screened: Sequence[Proposal], z: np.ndarray) -> list[Proposal]:
        """The best of the `screened`, of the first-order reactions, and of the winner's variants.

        Their shifts are from `z`.
        """
        formulas = [one.formula for one in screened if len(one.formula) == 1]
        if self.sites.functions or not self._every:
            return []
        kinds = {kinetics_of(one.term)[0]: ((one, 1.0),) for one in self._every}
        self._shortlist = Shortlist(self.sites, [*formulas, *kinds.values()])
        known = self.sites.known
        guesses = self.alone.weights | {"physics": known.space.coordinates(known.physics)}
        best = self._heats([*([one] for one in formulas), *self._first_order()], guesses)
        tried = set[Key]()
        for _ in range(_MOST_ROUNDS):
            tried |= {key_of(self._formula(one)[0][0]) for one in best}
            if not best or not (variants := self._variants(best[0], tried)):
                break
            tried |= set(variants)
            leader = best[0]
            best = sorted(
                [*best, *self._heats([*variants.values()], leader.weights)], key=self._score
            )
            if best[0] is leader:
                break
        return [
            Proposal(
                self._formula(one),
                (np.sinh(one.weights["physics"][: len(z)]) - np.sinh(z)) / np.cosh(z),
                self._score(one),
            )
            for one in self._leading(best, _HEATS[-1][1])
        ]

    def _first_order(self) -> list[list[Sum]]:
        """Each at several rates. None if there are too many, or the errors show no pattern."""
        volumes, table = self.sites.volumes, self.alone.track.table
        found = [one for one in self._every if is_first_order(one, volumes)]
        if len(found) > _MOST_TRIALS or self.alone.problem.inflation == 1:
            return []
        spans = np.diff(table.t)[~table.opens[1:]]
        # From what a run can just show, to what is over within a row.
        rates = np.geomspace(0.3 / np.ptp(table.t), 3 / np.median(spans[spans > 0]), 4)
        return [[((one, rate),) for rate in rates] for one in found]

    def _variants(self, leader: Estimate, tried: set[Key]) -> dict[Key, list[Sum]]:
        """With other products, or other kinetics, at about the same rate."""
        (((site, term), amount),), index = self._formula(leader), leader.problem.index
        if not isinstance(site, tuple):
            return {}
        states = np.nan_to_num(leader.simulation.states)
        values = np.column_stack([states, index.table.u[index.rows], index.table.t[index.rows]]).T

        def size(term: Expression) -> float:
            return float(np.mean(np.abs(term.value(np, values.__getitem__)))) + 1e-300

        found = dict[Key, list[Sum]]()
        for one in reactions(self.sites.volumes, self.sites.catalysts, values):
            if key_of(one) in tried:
                continue
            if one.site == site:
                matched = amount * size(term) / size(one.term)
                found.setdefault(key_of(one), []).append(((one, matched),))
            elif one.term.text == term.text and _taken(one.site) == _taken(site):
                alike = replace(one.term, constants=term.constants)
                found[key_of(one)] = [((Candidate(one.site, alike), amount),)]
        return found

    def _heats(self, entries: Sequence[Sequence[Sum]], weights: Weights) -> list[Estimate]:
        """Best first. Each entry begins from whichever of its formulas fits best."""
        trials = [
            min((self._begun(one, weights) for one in entry), key=self._score) for entry in entries
        ]
        for steps, kept in _HEATS:
            heat = side_by_side(
                partial(_further, steps), trials, self.alone.model.integrator.adaptive
            )
            trials = self._leading([*heat], kept)
        return trials

    def _leading(self, trials: list[Estimate], count: int) -> list[Estimate]:
        """So many, and any others that are the rivals of the best."""
        scores = np.array([*map(self._score, trials)])
        rivals = np.sum(scores < scores.min(initial=np.inf) + RIVALRY)
        return [trials[i] for i in np.argsort(scores, kind="stable")[: max(count, int(rivals))]]

    def _begun(self, formula: Sum, weights: Weights) -> Estimate:
        alone, (model, weights) = self.alone, self._shortlist.model(formula, weights)
        model = replace(model, likelihood=alone.model.likelihood, integrator=alone.model.integrator)
        problem = alone.problem.changed(model=model, inflation=1.0)
        simulation = problem.simulate(weights, alone.simulation.starts)
        return Estimate(problem, simulation, Stop.OUT_OF_STEPS, FIRST_DAMPING)

    def _formula(self, trial: Estimate) -> Sum:
        return self._shortlist.formula(trial.model, trial.weights)

    def _score(self, trial: Estimate) -> float:
        score = evidence(trial, self.prices.of_term(self._formula(trial)[0][0]))
        return float(np.nan_to_num(score.price - score.parts.sum(), nan=np.inf))


def _taken(site: Site) -> list[tuple[int, float]]:
    return [(state, count) for state, count in changes_of(site) if count < 0]


def _further(steps: int, trial: Estimate) -> Estimate:
    return minimise(
        trial.problem,
        trial.weights,
        FREE,
        starts=trial.simulation.starts,
        steps=steps,
        damping=trial.damping,
        calibrate=False,
    )
