"""Try reactions from the guesses, and not from the fit that lacks them.

Without one reaction a network may behave quite otherwise. Its best fit then bends every rate, and
is no place from which to take a linear step.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from aphynity_jax.discovery.expressions import Candidate, Sum
from aphynity_jax.discovery.reactions import is_first_order, reactions
from aphynity_jax.discovery.screening import Proposal
from aphynity_jax.discovery.shortlist import Shortlist
from aphynity_jax.discovery.sites import Sites
from aphynity_jax.inference.least_squares import FIRST_DAMPING, Estimate, Stop, minimise
from aphynity_jax.inference.unknowns import FREE
from aphynity_jax.kernels.threads import side_by_side

# Enough for eleven species.
_MOST_TRIALS = 256
# Successive halving: the steps of each heat, and how many go on from it.
_HEATS = ((3, 24), (8, 8), (20, 5))


def from_the_guesses(
    sites: Sites, alone: Estimate, screened: Sequence[Proposal], z: np.ndarray
) -> list[Proposal]:
    """The best of the `screened`, and if a pattern is left of all first-order reactions too.

    Their shifts are from `z`.
    """
    simple = _first_order(sites) if alone.problem.inflation > 1 else []
    formulas = [one.formula for one in screened if len(one.formula) == 1]
    if not (simple or formulas) or sites.functions:
        return []
    shortlist = Shortlist(sites, [*formulas, *(((one, 1.0),) for one in simple)])
    guesses = alone.weights | {"physics": sites.known.space.coordinates(sites.known.physics)}
    table, integrator = alone.track.table, alone.model.integrator
    spans = np.diff(table.t)[~table.opens[1:]]
    # From what a run can just show, to what is over within a row.
    rates = np.geomspace(0.3 / np.ptp(table.t), 3 / np.median(spans[spans > 0]), 4)

    def begun(formula: Sum) -> Estimate:
        model, weights = shortlist.model(formula, guesses)
        model = replace(model, likelihood=alone.model.likelihood, integrator=integrator)
        problem = alone.problem.changed(model=model, inflation=1.0)
        simulation = problem.simulate(weights, alone.simulation.starts)
        return Estimate(problem, simulation, Stop.OUT_OF_STEPS, FIRST_DAMPING)

    trials = [*map(begun, formulas)]
    trials += [min((begun(((one, rate),)) for rate in rates), key=_cost) for one in simple]
    for steps, kept in _HEATS:
        heat = side_by_side(partial(_further, steps), trials, integrator.adaptive)
        trials = sorted(heat, key=_cost)[:kept]
    return [
        Proposal(
            shortlist.formula(one.model, one.weights),
            (np.sinh(one.weights["physics"][: len(z)]) - np.sinh(z)) / np.cosh(z),
            _cost(one),
        )
        for one in trials
    ]


def _first_order(sites: Sites) -> list[Candidate]:
    """None, if there are too many."""
    species = [i for i in sites.catalysts if i in sites.volumes]
    every = reactions(sites.volumes, species, np.ones((len(sites.variables), 1)))
    found = [one for one in every if is_first_order(one, sites.volumes)]
    return found if len(found) <= _MOST_TRIALS else []


def _cost(trial: Estimate) -> float:
    return trial.problem.cost(trial.simulation)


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
