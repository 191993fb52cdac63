"""What happens to a fit as a stage opens."""

import jax
import numpy as np

from aphynity_jax.inference.comparison import score_of
from aphynity_jax.inference.least_squares import FIRST_DAMPING, Estimate
from aphynity_jax.inference.state_estimates import first_estimates
from aphynity_jax.inference.unknowns import FREE
from aphynity_jax.models.forecaster import Forecaster
from aphynity_jax.training.fit_state import HISTORY, FitState
from aphynity_jax.training.scaling import missing_rate
from aphynity_jax.training.schedule import Stage
from aphynity_jax.training.selection import validate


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
    if (stage.steps or stage.tiers > 1) and _nothing_is_left(member):
        return member.updated(stopped=True)
    if stage.opens_tier and stage.tiers == 1 and member.progress.useful[0]:
        # A sample of points overfits errors that are not pointwise, so the tier begins again.
        first = member.progress.first_weights
        afresh = {"useful": np.zeros_like(member.progress.useful), "best_row": -1}
        return _open_tier(member.updated(weights=first, best=first, **afresh), stage)
    if stage.opens_tier:
        return _open_tier(member.updated(weights=state.best), stage)
    scores = member.progress.history[:, HISTORY.index("validation")]
    trained = stage.tiers == 0 or member.progress.useful[stage.tiers - 1]
    if trained and np.any(~np.isnan(scores[member.progress.best_row + 1 :])):
        # The latest weights were clearly worse than the best.
        member = member.updated(weights=state.best)
        shortest = member.plan.rows.window_lengths[0]
        estimate = member.follow(member.stage_model(stage), state.best, shortest, 5)
        member = member.updated(train_states=estimate.track.states)
    return member


def _nothing_is_left(member: FitState) -> bool:
    """Whether a grid's pointwise tier leaves only such errors as a stencil could cause."""
    plan, useful = member.plan, member.progress.useful
    if not (plan.rows.train.data.grid_shape and useful[:1].any() and plan.model.tiers[0].pointwise):
        return False
    if useful[1:].any() or plan.rows.estimated:
        return False
    estimate = member.follow(member.model(1, 1), member.state.best, 1, 1)
    return bool(np.all(estimate.losses < estimate.problem.numerical_floors))


def _open_tier(member: FitState, stage: Stage) -> FitState:
    before, state, plan = max(stage.tiers - 1, 0), member.state, member.plan
    model = member.model(before, before)
    estimate = member.follow(model, state.weights, plan.rows.window_lengths[0], 5)
    problem, noise = estimate.problem, estimate.model.scales.noise
    output = member.progress.output.copy()
    output[before : stage.tiers] = missing_rate(estimate)
    squares = problem.each("error", estimate.simulation) ** 2
    unit, rate = max(squares.sum() / problem.count, 1.0), member.progress.physics_rate
    if before == 0:
        rate, member = _physics_rate(estimate, unit), _with_baseline(member, estimate.model)
    track = estimate.track
    if stage.measured_epochs:
        track = first_estimates(model, member.train.table, True)
    return member.updated(
        output=output,
        determined=np.inf,
        loss_unit=unit,
        error_unit=max(estimate.loss, 1e-12),
        noise_unit=noise,
        noise=noise,
        inflation=problem.inflation / unit,
        physics_rate=rate,
        train_states=track.states,
        multiplier=plan.settings.multiplier,
    )


def _with_baseline(member: FitState, model: Forecaster) -> FitState:
    """With the held-out costs that a network must beat: the physics alone, at its best."""
    weights, longest = member.state.weights, member.plan.physics_fit[-1]
    # The first pass only settles the validation rows' starts.
    member, _ = validate(member, model, weights, most=1)
    member, costs = validate(member, model, weights)
    if len(member.plan.physics_fit) > 1 and not model.encoder:
        other = weights | {key: longest.weights[key] for key in FREE}
        model = model.with_substeps(longest.model.integrator.substeps)
        costs = min(costs, validate(member, model, other)[1], key=score_of)
    return member.updated(best_score=score_of(costs), best_costs=costs)


def _physics_rate(estimate: Estimate, unit: float) -> np.ndarray:
    """Slow each parameter until its step changes the loss no more than a network's does."""
    if not len(estimate.weights["physics"]):
        return np.zeros(0)
    problem, gram = estimate.problem, estimate.linearised(("physics",)).solved().gram
    curvature = np.diag(gram)[:-1] * problem.inflation / problem.count
    return np.sqrt(unit / np.maximum(curvature, unit))
