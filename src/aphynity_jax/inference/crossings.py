"""Fit a model whose events may make a reading jump.

A measurement on the wrong side of a predicted jump has a large error, and no slope that would mend
it. So the search takes such errors for outliers, and only then moves the jumps past them.
"""

from dataclasses import replace

import numpy as np

from aphynity_jax.inference.least_squares import Estimate
from aphynity_jax.inference.problem import Problem
from aphynity_jax.inference.simulation import Simulation
from aphynity_jax.model.noise import FAMILIES

# In nats under Student's noise: an error of eight times its scale.
_WRONG_SIDE = 7.0
_DRAWS = 64


def forgiving(problem: Problem) -> Problem:
    """With heavy tails, wherever the level of the noise can mean the same or is free to change."""
    model = problem.model
    pairs = zip(model.likelihood.families, model.physics.noise.values(), strict=True)
    families = tuple(
        FAMILIES["student"] if noise.estimated or not own.relative else own for own, noise in pairs
    )
    shape = replace(model.likelihood, families=families)
    return problem.changed(model=model.with_shape(shape))


def in_own_noise(forgiven: Estimate, own: Problem, free: tuple[str, ...]) -> Estimate:
    """A `forgiving` estimate, or the draw from its posterior that leaves fewest on a wrong side."""
    problem, centre = forgiven.problem, forgiven.simulation

    def wrong(simulation: Simulation) -> int:
        return int(np.sum(problem.each("cost", simulation) > _WRONG_SIDE))

    best, rng = centre, np.random.default_rng(0)
    if wrong(centre) and problem.whole and not problem.track.table.grid_shape:
        normal = forgiven.linearised(free).solved()
        for _ in range(_DRAWS):
            shared = normal.root(rng.normal(size=(normal.moving.sum(), 1)))[:, 0]
            step, starts = normal.followed(shared)
            if normal.starts is not None:
                starts = starts + normal.starts.rooted(rng.normal(size=(*starts.shape, 1)))[..., 0]
            weights = normal.linear.unknowns.moved(centre.weights, step)
            best = min(best, problem.simulate(weights, centre.starts + starts), key=wrong)
            if not wrong(best):
                break
    own = own.changed(model=replace(forgiven.model, likelihood=own.model.likelihood))
    return replace(forgiven, problem=own.with_levels(best, own.counts), simulation=best)
