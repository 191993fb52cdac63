"""Levenberg-Marquardt on a problem's objective, with the one rule for stopping."""

from dataclasses import dataclass, replace
from enum import Enum
from functools import cached_property

import numpy as np

from aphynity_jax.inference.jacobians import Dense
from aphynity_jax.inference.normal_equations import LEAST_DAMPING, Linearisation, NormalEquations
from aphynity_jax.inference.population import (
    Marginal,
    Skew,
    calibrated_population,
    is_near_modes,
    nearer_modes,
)
from aphynity_jax.inference.problem import Problem
from aphynity_jax.inference.simulation import Simulation
from aphynity_jax.inference.state_estimates import StateEstimates
from aphynity_jax.inference.subspace import Subspaces
from aphynity_jax.inference.unknowns import FREE, Unknowns, suits_subspace
from aphynity_jax.kernels.threads import one_blas_thread
from aphynity_jax.model.model import Model
from aphynity_jax.model.param_space import has_population
from aphynity_jax.model.scales import Scales
from aphynity_jax.model.terms import Weights

FIRST_DAMPING = 1e-3
# In nats. A fit stops once it can gain less: FINAL for an answer, which is then within a fiftieth
# of a standard error of the optimum, and ROUGH for a step on the way to one.
FINAL, ROUGH = 1e-4, 0.05
# A search that can go no further has converged if it is within half a standard error.
_NEAR = 0.125
_MOST_DAMPING = 1e8
# A step that is so many times too long is damped. A lesser one is only shortened.
_OVERREACH = 2.0
_FEWEST_ERRORS, _FEW_STEPS = 500, 5
# A rough tolerance is for so many unknown starts, each then within a fiftieth of its error.
_STARTS = 200
# A population's skew is found anew at so many steps. It is then held, so that the search must end.
_SKEW_STEPS = 12


class Stop(Enum):
    """Why a search ended."""

    CONVERGED = "converged"
    STALLED = "stalled"
    OUT_OF_STEPS = "out of steps"


@dataclass(frozen=True, eq=False)
class Estimate:
    """Where a search ended.

    Attributes:
        problem: With the noise levels that go with it.
        searched: If it is the best of several starting points, the nats by which each fell short.
    """

    problem: Problem
    simulation: Simulation
    stop: Stop
    damping: float
    searched: np.ndarray | None = None

    @property
    def model(self) -> Model:
        return self.problem.model

    @property
    def weights(self) -> Weights:
        return self.simulation.weights

    @cached_property
    def track(self) -> StateEstimates:
        return self.problem.tracked(self.simulation)

    @cached_property
    def loss(self) -> float:
        """The mean squared error, in variances of the data."""
        return self.problem.loss(self.simulation)

    @cached_property
    def losses(self) -> np.ndarray:
        """(observed,) the same for each quantity."""
        return self.problem.losses(self.simulation)

    @property
    def unexplained_loss(self) -> float:
        """`loss`, without the quantities whose errors are no larger than their stated noise."""
        problem = self.problem
        estimated = [one.estimated or callable(one.sd) for one in self.model.physics.noise.values()]
        counted = estimated | (problem.overdispersion(self.simulation, problem.counts) > 1)
        return float(self.losses @ (problem.counts * counted)) / problem.count

    @property
    def is_hopeless(self) -> bool:
        """Whether its errors have a pattern, and are as large as the data.

        They then bend the cost more than Gauss-Newton knows, so a search would crawl toward an
        optimum that means nothing.
        """
        return self.problem.inflation > 1 and self.unexplained_loss >= 1

    @cached_property
    def log_densities(self) -> np.ndarray:
        """Of each value, at the likeliest noise levels. Those of a population are marginal.

        Its runs' own values have absorbed a part of the noise, so its levels stay as they were
        estimated. What integrating those values out costs a run is shared among its measurements.
        """
        problem = self.problem
        if not has_population(self.model.physics):
            return problem.with_levels(self.simulation, problem.counts).log_densities(
                self.simulation
            )
        costs = Marginal.of(self.linearised(("runs",)).solved()).costs
        counted, run = problem.distinct, problem.index.run
        counts = np.bincount(run, counted.reshape(len(run), -1).sum(axis=1), len(costs))
        shares = (costs / np.maximum(counts, 1))[run]
        return problem.log_densities(self.simulation) - (shares * counted.T).T

    @property
    def log_likelihood(self) -> float:
        return float(self.log_densities.sum())

    def with_sizes(self, scales: Scales) -> "Estimate":
        """With the centres and spreads of other `scales`."""
        own = replace(self.model.scales, centre=scales.centre, spread=scales.spread)
        problem = self.problem.changed(model=replace(self.model, scales=own))
        return replace(self, problem=problem)

    def linearised(self, free: tuple[str, ...]) -> Linearisation:
        return Linearisation(
            self.problem, self.simulation, Unknowns(self.model, self.weights, free)
        )


@one_blas_thread()
def minimise(
    problem: Problem,
    weights: Weights,
    free: tuple[str, ...] = (),
    *,
    starts: np.ndarray | None = None,
    tolerance: float = ROUGH,
    steps: int = 50,
    damping: float = FIRST_DAMPING,
    calibrate: bool = True,
    held: int | None = None,
    patient: bool = True,
) -> Estimate:
    """Lower the cost by changing the `free` keys of `weights`, and any starts that are estimated.

    Args:
        starts: Where the windows start at first. Default: where the problem's estimates say.
        tolerance: It stops once a step can gain fewer nats than this.
        steps: Or after this many.
        calibrate: Whether the noise levels are estimated too, and with `FREE` any spreads.
        held: An entry of z that stays as it is.
        patient: Whether to go on where a few steps leave it hopeless.
    """
    unknowns, asked = Unknowns(problem.model, weights, free, held, problem.settled), tolerance
    simulation, stop, before = problem.simulate(weights, starts), Stop.OUT_OF_STEPS, 0.0
    if not len(unknowns) and not problem.track.estimated:
        problem = problem.calibrated(simulation, 0.0 * problem.counts) if calibrate else problem
        return Estimate(problem, simulation, Stop.CONVERGED, damping)
    pooled, skew = has_population(problem.model.physics) and set(FREE) <= set(free), None
    # Short windows only lead to the answer, and can do without.
    skews = _SKEW_STEPS * (asked <= FINAL or problem.whole)
    many_states = (
        held is None
        and not problem.gap_gain.any()
        and suits_subspace(problem.model, weights, free, problem.track.table)
    )
    subspaces = Subspaces(free) if many_states else None
    jacobian: Dense | None = None
    for count in range(1, steps + 1):
        if subspaces is not None:
            linear = subspaces.linearised(problem, simulation, damping)
        else:
            # Starts alone soon move by no more than the noise, over which little is curved.
            holds = (
                jacobian
                and not len(unknowns)
                and jacobian.still_holds(simulation, problem.each("gain", simulation))
            )
            linear = Linearisation(problem, simulation, unknowns, jacobian if holds else None)
            jacobian = linear.jacobian
        normal, gained = linear.solved(damping), 0.0
        if linear.fields and linear.fields.lead:
            problem = problem.changed(lead=linear.fields.lead)
        tolerance = negligible(problem, asked)
        if calibrate and asked > FINAL and linear.by_start is not None:
            tolerance *= max(simulation.starts.size / _STARTS, 1)
        # A damped step may gain little only because it is short.
        while normal.gain < tolerance and normal.damping > LEAST_DAMPING:
            normal = linear.solved(max(normal.damping / 1e4, LEAST_DAMPING))
        if normal.gain >= tolerance:
            simulation, gained, normal = _descend(normal, tolerance)
            damping = max(normal.damping / 5, LEAST_DAMPING) if gained else damping
        settled = True
        if calibrate and pooled:
            undamped = linear.solved()
            if skews and is_near_modes(undamped):
                skew, skews = Skew.of(undamped), skews - 1
            problem, nats = calibrated_population(undamped, simulation, skew)
            settled = nats < 10 * asked
        elif calibrate:
            hat = None if linear.fields is None else normal.hat()
            problem = problem.calibrated(
                simulation, normal.leverage(hat), normal.without_priors(), hat
            )
            change = np.log(
                problem.model.likelihood.levels / linear.problem.model.likelihood.levels
            )
            settled = np.abs(change).max() ** 2 < asked
        if settled and gained < tolerance and gained <= before:
            near = _within_reach(linear) < _NEAR + tolerance + _rounding(linear)
            sound = simulation.sound[problem.present].all()
            stop = Stop.CONVERGED if near and sound else Stop.STALLED
            break
        checked = count == _FEW_STEPS and not patient
        if checked and Estimate(problem, simulation, stop, damping).is_hopeless:
            break
        before = gained
    return Estimate(problem, simulation, stop, damping)


def _within_reach(linear: Linearisation) -> float:
    """The nats that are left to gain. Where the quadratic is all but flat, it promises too much."""
    undamped = linear.solved()
    return (linear.solved(FIRST_DAMPING) if undamped.overreach > 1 else undamped).gain


def negligible(problem: Problem, nats: float) -> float:
    """A poor model's errors count as very few, which is no reason to stop improving it."""
    return nats * min(1, max(problem.count / _FEWEST_ERRORS, 1) / problem.inflation)


def _descend(
    normal: NormalEquations, tolerance: float
) -> tuple[Simulation, float, NormalEquations]:
    """Damp until a step lowers the cost: the simulation after it, the gain, and its equations."""
    linear = normal.linear
    problem, simulation = linear.problem, linear.simulation
    cost = problem.cost(simulation)
    # Where events make the cost jump, a step's length says little of how far the quadratic holds.
    smooth = not problem.model.physics.events
    while True:
        # Shortening the step instead would leave little of it but the flattest direction.
        while smooth and normal.overreach > _OVERREACH and normal.damping < _MOST_DAMPING:
            normal = linear.solved(8 * max(normal.damping, 1e-9))
        step, start_step = normal.step()
        weights = linear.unknowns.moved(simulation.weights, step)
        trial = problem.simulate(weights, simulation.starts + start_step)
        if linear.unknowns.local and has_population(problem.model.physics):
            trial = nearer_modes(normal, trial)
        reached = problem.cost(trial)
        if not reached < cost and problem.track.estimated:
            trial = _without_bad_starts(problem, simulation, trial)
            reached = problem.cost(trial)
        if reached < cost:
            return trial, cost - reached, normal
        if not normal.gain > tolerance / 10 or normal.damping > _MOST_DAMPING:
            return simulation, 0.0, normal
        normal = linear.solved(8 * max(normal.damping, 1e-9))


def _without_bad_starts(problem: Problem, before: Simulation, trial: Simulation) -> Simulation:
    """Put back the starts of the few windows that spoiled a step for all the others."""
    old = problem.window_costs(before)
    spoiled = problem.window_costs(trial) > old + abs(old) + abs(old).mean() / 10
    if not 0 < spoiled.mean() <= 0.5:
        return trial
    starts = trial.starts.copy()
    starts[spoiled] = before.starts[spoiled]
    return problem.simulate(trial.weights, starts)


def _rounding(linear: Linearisation) -> float:
    """The nats by which rounding blurs the cost.

    That of the states grows as a random walk along a window. That of a parameter acts throughout.
    """
    problem, simulation, shared = linear.problem, linear.simulation, linear.unknowns.shared
    eps = np.finfo(problem.model.dtype).eps
    blur = eps * np.sqrt(problem.windows.steps.max()) * simulation.predicted
    errors = blur * problem.each("gain", simulation) * problem.each("pull", simulation)
    shifts = 2 * eps * (1 + np.abs(linear.unknowns.vector(simulation.weights)[:shared]))
    return float(
        np.abs(errors).sum() / problem.inflation + np.diag(linear.gram)[:shared] @ shifts**2
    )
