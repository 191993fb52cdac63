"""What happens to a fit as a stage opens."""

import jax
import numpy as np

from aphynity_jax.inference.marquardt import FIRST_DAMPING, linearise
from aphynity_jax.inference.problem import Problem, Simulation
from aphynity_jax.inference.state_estimates import first_estimates
from aphynity_jax.inference.unknowns import Unknowns
from aphynity_jax.training.fit_state import HISTORY, FitState
from aphynity_jax.training.scaling import missing_rate
from aphynity_jax.training.schedule import Stage
from aphynity_jax.training.selection import score


def open_stage(member: FitState, stage: Stage) -> FitState:
    """Reset the optimiser, go back to the best weights if need be, and size a new tier."""
    state = member.state
    member = member.updated(
        optimiser=jax.tree.map(np.zeros_like, state.optimiser),
        step=0,
        idle=0,
        damping=FIRST_DAMPING,
        stopped=member.progress.diverged,
    )
    if not member.plan.settings.tuned or member.progress.diverged or stage.refit:
        return member
    if stage.opens_tier:
        return _open_tier(member.updated(weights=state.best), stage)
    scores = member.progress.history[:, HISTORY.index("validation")]
    trained = stage.tiers == 0 or member.progress.useful[stage.tiers - 1]
    if trained and scores[~np.isnan(scores)][-1] > 1.5 * state.best_score:
        member = member.updated(weights=state.best)
        solution = member.follow(
            member.stage_model(stage), state.best, member.plan.rows.window_lengths[0], 5
        )
        member = member.updated(train_states=solution.track.states)
    return member


def _open_tier(member: FitState, stage: Stage) -> FitState:
    before, state = max(stage.tiers - 1, 0), member.state
    model = member.model(before, before)
    window = member.plan.rows.window_lengths[0]
    solution = member.follow(model, state.weights, window, 5)
    problem = member.shooting(model, member.train, window)
    output = member.progress.output.copy()
    output[before : stage.tiers] = missing_rate(problem, solution.shot)
    unit = max(solution.loss, 1e-12)
    rate = member.progress.physics_rate
    if before == 0:
        rate = _physics_rate(problem, solution.shot, unit)
        for _ in range(2):
            member, found = score(member, model, state.weights)
        member = member.updated(best_score=found)
    track = (
        first_estimates(model, member.train.table, True)
        if stage.measured_epochs
        else solution.track
    )
    return member.updated(
        output=output,
        loss_unit=unit,
        physics_rate=rate,
        train_states=track.states,
        multiplier=member.plan.settings.multiplier,
    )


def _physics_rate(problem: Problem, shot: Simulation, unit: float) -> np.ndarray:
    """Slow each parameter until its step changes the loss no more than a network's does."""
    unknowns = Unknowns(problem.model, shot.weights, ("physics",))
    if not len(unknowns):
        return np.zeros(0)
    curvature = np.diag(linearise(problem, shot, unknowns).reduced(1e-6))[:-1]
    return np.sqrt(unit / np.maximum(curvature, unit))
