"""Levenberg-Marquardt over the weights and the starts together.

A general solver would treat the starts as thousands of dense unknowns. Eliminating them window by
window keeps the cost linear in the data.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
import scipy.linalg
from threadpoolctl import ThreadpoolController

from aphynity_jax.inference.grid_normal import GridNormal
from aphynity_jax.inference.problem import Problem, Simulation
from aphynity_jax.inference.row_normal import RowNormal
from aphynity_jax.inference.state_estimates import StateEstimates
from aphynity_jax.inference.unknowns import Unknowns
from aphynity_jax.models.forecaster import Weights

FIRST_DAMPING = 1e-3
_ATTEMPTS = 8
# In z, so about a factor of seven: a parameter that barely shows must not leap out of sight.
_LONGEST_STEP = 2.0


class Penalty(Protocol):
    """A sum of squares that is added to the loss."""

    def value(self, weights: Weights) -> float: ...
    def gram(self, weights: Weights, unknowns: Unknowns) -> np.ndarray: ...


@dataclass(frozen=True, eq=False)
class Solution:
    shot: Simulation
    track: StateEstimates
    damping: float
    converged: bool

    @property
    def weights(self) -> Weights:
        return self.shot.weights

    @property
    def loss(self) -> float:
        return self.shot.loss


def linearise(problem: Problem, shot: Simulation, unknowns: Unknowns) -> RowNormal | GridNormal:
    normal = GridNormal if problem.track.table.data.grid_shape else RowNormal
    return normal(problem, shot, unknowns)


# These matrices are small. More threads only spin, against JAX's and against each other.
@ThreadpoolController().wrap(limits=1, user_api="blas")
def minimise(
    problem: Problem,
    weights: Weights,
    free: tuple[str, ...] = (),
    *,
    iterations: int,
    penalty: Penalty | None = None,
    damping: float = FIRST_DAMPING,
    tolerance: float = 1e-4,
) -> Solution:
    """Lower the loss by changing the `free` keys of `weights`, and any starts that are estimated.

    It ends early once two steps in a row gain less than `tolerance` of the cost; or for starts
    alone, once one gains far less.
    """
    unknowns = Unknowns(problem.model, weights, free)

    def cost_of(shot: Simulation) -> float:
        return shot.costs.sum() + (penalty.value(shot.weights) if penalty else 0.0)

    shot = problem.shoot(weights)
    cost, idle = cost_of(shot), 0
    rounding = float(np.finfo(problem.model.dtype).eps) ** 2
    if not len(unknowns) and not problem.track.estimated:
        iterations, idle = 0, 2
    # Starts alone converge quadratically, so one very small gain says that none is left.
    negligible = 0 if len(unknowns) else tolerance / 4
    for _ in range(iterations):
        normal = linearise(problem, shot, unknowns)
        added = penalty.gram(shot.weights, unknowns) if penalty else 0.0
        gain = 0.0
        for _ in range(_ATTEMPTS):
            step = _step(normal.reduced(damping) + added, unknowns, shot.weights, damping)
            starts = shot.starts + normal.start_step(damping, step)
            trial = problem.shoot(unknowns.moved(shot.weights, step), starts)
            reached = cost_of(trial)
            if not reached < cost and problem.track.estimated:
                trial = _without_bad_starts(problem, shot, trial)
                reached = cost_of(trial)
            if reached < cost:
                shot, cost, gain = trial, reached, 1 - reached / cost
                damping = max(damping / 5, 1e-12)
                break
            if reached < cost * (1 + tolerance / 10) + rounding:
                break
            damping = min(max(damping, 1e-9) * 8, 1e6)
        idle = 0 if gain > tolerance else idle + (1 if gain > negligible else 2)
        if idle >= 2:
            break
    return Solution(shot, problem.tracked(shot), damping, idle >= 2)


def _step(gram: np.ndarray, unknowns: Unknowns, weights: Weights, damping: float) -> np.ndarray:
    """The damped step, with any unknown that presses on a bound held there."""
    curvature, slope, at = gram[:-1, :-1], gram[:-1, -1], unknowns.vector(weights)
    lower, upper, step = unknowns.lower - at, unknowns.upper - at, np.zeros(len(at))
    moving = ~(((lower > -1e-9) & (slope > 0)) | ((upper < 1e-9) & (slope < 0)))
    if not moving.any() or not np.isfinite(gram).all():
        return step
    size = np.maximum(np.diag(curvature), 0)
    for group, own in ((unknowns.physical & moving, 0.99), (~unknowns.physical, 0.0)):
        if group.any():
            size[group] = own * size[group] + (1 - own) * size[group].mean() + 1e-300
    size = np.sqrt(size[moving])
    scaled = curvature[np.ix_(moving, moving)] / size / size[:, None]
    try:
        factor = scipy.linalg.cho_factor(scaled + damping * np.eye(len(size)))
    except np.linalg.LinAlgError:
        # Rounding made it indefinite. An uphill step is refused, and the damping rises.
        step[moving] = slope[moving] / size**2
    else:
        step[moving] = -scipy.linalg.cho_solve(factor, slope[moving] / size) / size
    shared = unknowns.physical & (np.arange(len(step)) < unknowns.shared)
    step /= max(np.abs(step[shared]).max(initial=0) / _LONGEST_STEP, 1)
    step[unknowns.shared :] = np.clip(step[unknowns.shared :], -_LONGEST_STEP, _LONGEST_STEP)
    return np.clip(step, lower, upper)


def _without_bad_starts(problem: Problem, before: Simulation, trial: Simulation) -> Simulation:
    """Put back the starts of the few windows that spoiled a step for all the others."""
    spoiled = trial.costs > 2 * before.costs + before.costs.mean() / 10
    if not 0 < spoiled.mean() <= 0.5:
        return trial
    starts = trial.starts.copy()
    starts[spoiled] = before.starts[spoiled]
    return problem.shoot(trial.weights, starts)
