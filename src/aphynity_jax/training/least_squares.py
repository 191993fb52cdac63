"""Finish a small network by Levenberg-Marquardt, on the objective of the gradient steps."""

import numpy as np

from aphynity_jax.inference.marquardt import Solution, minimise
from aphynity_jax.inference.penalty import NormPenalty, imitable_effects
from aphynity_jax.inference.problem import Problem, Simulation
from aphynity_jax.inference.state_estimates import StateEstimates
from aphynity_jax.inference.unknowns import Unknowns
from aphynity_jax.models.forecaster import Forecaster, Weights
from aphynity_jax.training.algorithm import multiplier_limit
from aphynity_jax.training.fit_state import HISTORY, FitState
from aphynity_jax.training.objective import Objective
from aphynity_jax.training.schedule import Stage

_ITERATIONS = 8
# The precision of a normal prior on each weight.
_WEIGHT_PRIOR = 20.0
# Of the loss, for each unit of squared weight. More would keep a network from ever starting.
_MOST_DECAY = 0.01
_JACOBIAN_VALUES = 2**26
_MOST_REFIT_ROUNDS = 8
_OVERRULING_GAIN = 10


def polish_epoch(member: FitState, stage: Stage) -> tuple[FitState, float]:
    """The member after one round on the training rows, and its loss."""
    model, damping = member.stage_model(stage), float(member.progress.damping)
    solution, multiplier = _round(
        member, model, member.state.weights, member.train, stage.window, stage.free, damping
    )
    member = member.updated(
        weights=solution.weights,
        train_states=solution.track.states,
        multiplier=multiplier,
        damping=solution.damping,
        stopped=solution.converged,
    )
    return member, solution.loss


def refit(member: FitState, stage: Stage) -> FitState:
    """Take the best weights on to all rows, if validation found least squares useful.

    `best` becomes the result, and `weights` what validation selected.
    """
    member = _overrule_a_short_validation(member)
    plan, weights, row = member.plan, member.state.best, int(member.progress.best_row)
    member = member.updated(weights=weights)
    if row < 0 and not plan.model.has_learned:
        return member.updated(best=plan.with_physics_alone(weights))
    if row < sum(earlier.epochs for earlier in plan.stages if earlier.steps):
        return member
    assert plan.physics_fit is not None
    window = int(member.progress.history[row, HISTORY.index("window")])
    window = max(window, plan.physics_fit.window)
    model, damping = member.stage_model(stage), 1.0
    track = plan.whole_track(model, weights, window)
    for _ in range(_MOST_REFIT_ROUNDS):
        solution, _ = _round(member, model, weights, track, window, stage.free, damping)
        weights, track, damping = solution.weights, solution.track, solution.damping
        if solution.converged:
            break
    return member.updated(best=weights)


def _overrule_a_short_validation(member: FitState) -> FitState:
    """Keep a rejected network that is far better over all rows, the validation rows included.

    The end of one short record may lie outside the rest, where only the physics extrapolates. No
    fit to noise gains this much.
    """
    progress, state, rows = member.progress, member.state, member.rows_run
    if progress.best_row >= 0 or not len(rows):
        return member
    loss, found = progress.history[rows[-1], [HISTORY.index("loss"), HISTORY.index("validation")]]
    if not _OVERRULING_GAIN * (loss + found) < progress.loss_unit + state.best_score:
        return member
    return member.updated(
        best=state.weights, best_score=found, best_row=rows[-1], useful=~progress.useful
    )


def _round(
    member: FitState,
    model: Forecaster,
    weights: Weights,
    track: StateEstimates,
    window: int,
    free: tuple[str, ...],
    damping: float,
) -> tuple[Solution, float]:
    """A few steps at the λ that the loss now calls for, and that λ."""
    plan, objective = member.plan, member.plan.settings.objective
    width = len(Unknowns(model, weights, free)) + 1
    most = _JACOBIAN_VALUES // (width * len(model.physics.states) * (window + 1))
    windows = member.shooting(model, track, window).windows.spread(max(most, 1))
    start = minimise(Problem(model, track, windows, plan.pull), weights, iterations=2)
    problem = Problem(model, start.track, windows, plan.pull)

    loss, unit = start.loss + 1e-20, float(member.progress.loss_unit)
    relative, multiplier = objective.norm == "relative", plan.settings.multiplier
    if not objective.fixed_multiplier:
        norm = NormPenalty(model, start.track, 0, 0, relative).norm(weights)
        multiplier = max(multiplier_limit(loss / unit, norm), multiplier)
    noisy = plan.rows.survey.noisy or _mostly_white(problem, start.shot)
    most_decay = _MOST_DECAY if noisy else _MOST_DECAY / 5
    decay = min(_WEIGHT_PRIOR / problem.count, most_decay) * min(loss, unit)
    norm_weight = 0 if objective.norm == "none" else unit / multiplier
    overlap = None
    if model.tiers and "physics" in free and objective == Objective():
        overlap = imitable_effects(model, weights, start.track)
    penalty = NormPenalty(model, start.track, norm_weight, decay, relative, overlap, unit)
    solution = minimise(
        problem,
        weights,
        free,
        iterations=_ITERATIONS,
        penalty=penalty,
        damping=damping,
        tolerance=3e-4,
    )
    return solution, multiplier


def _mostly_white(problem: Problem, shot: Simulation) -> bool:
    """Whether the errors are noise. In coarsely sampled data, only a fit can show that."""
    window = problem.entries.window
    bends = np.diff(shot.errors, 2, axis=0)[window[2:] == window[:-2]]
    # Second differences of white noise have six times its variance.
    return bool(len(bends)) and np.mean(bends**2) > 2 * np.mean(shot.errors**2)
