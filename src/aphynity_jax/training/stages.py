"""What happens to a fit as a stage opens."""

import jax
import numpy as np

from aphynity_jax.estimation.marquardt import FIRST_DAMPING, linearise
from aphynity_jax.estimation.shooting import Shooting, Shot
from aphynity_jax.estimation.track import track_of
from aphynity_jax.estimation.unknowns import Unknowns
from aphynity_jax.training.member import HISTORY, Member
from aphynity_jax.training.plan import Stage
from aphynity_jax.training.scaling import missing_rate
from aphynity_jax.training.selection import score


def open_stage(member: Member, stage: Stage) -> Member:
    """Reset the optimiser, go back to the best weights if need be, and size a new tier."""
    state = member.state
    member = member.updated(
        optimiser=jax.tree.map(np.zeros_like, state.optimiser),
        step=0,
        idle=0,
        damping=FIRST_DAMPING,
        stopped=member.progress.diverged,
    )
    if not member.course.settings.tuned or member.progress.diverged or stage.refit:
        return member
    if stage.opens_tier:
        return _open_tier(member.updated(weights=state.best), stage)
    scores = member.progress.history[:, HISTORY.index("validation")]
    trained = stage.tiers == 0 or member.progress.useful[stage.tiers - 1]
    if trained and scores[~np.isnan(scores)][-1] > 1.5 * state.best_score:
        member = member.updated(weights=state.best)
        solution = member.follow(
            member.stage_model(stage), state.best, member.course.rows.ladder[0], 5
        )
        member = member.updated(train_states=solution.track.states)
    return member


def _open_tier(member: Member, stage: Stage) -> Member:
    before, state = max(stage.tiers - 1, 0), member.state
    model = member.model(before, before)
    window = member.course.rows.ladder[0]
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
    track = track_of(model, member.train.table, True) if stage.measured_epochs else solution.track
    return member.updated(
        output=output,
        loss_unit=unit,
        physics_rate=rate,
        train_states=track.states,
        multiplier=member.course.settings.multiplier,
    )


def _physics_rate(problem: Shooting, shot: Shot, unit: float) -> np.ndarray:
    """Slow each parameter until its step changes the loss no more than a network's does."""
    unknowns = Unknowns(problem.model, shot.weights, ("physics",))
    if not len(unknowns):
        return np.zeros(0)
    curvature = np.diag(linearise(problem, shot, unknowns).reduced(1e-6))[:-1]
    return np.sqrt(unit / np.maximum(curvature, unit))
