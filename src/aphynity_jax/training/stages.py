"""What happens to a fit as a stage opens."""

import jax
import numpy as np

from aphynity_jax.inference.least_squares import FIRST_DAMPING, Estimate
from aphynity_jax.inference.state_estimates import first_estimates
from aphynity_jax.inference.unknowns import FREE
from aphynity_jax.model.model import Model
from aphynity_jax.training.scaling import missing_rate
from aphynity_jax.training.schedule import Stage
from aphynity_jax.training.selection import validate
from aphynity_jax.training.state import HISTORY, TrainState, updated
from aphynity_jax.training.training import Training


def open_stage(training: Training, state: TrainState, stage: Stage) -> TrainState:
    """Reset the optimiser, go back to the best weights if need be, and size a new tier."""
    selection = state.selection
    fresh = jax.tree.map(np.zeros_like, state.optimiser)
    state = updated(
        state, optimiser=fresh, step=0, idle=0, damping=FIRST_DAMPING, stopped=selection.diverged
    )
    if not training.settings.tuned or selection.diverged or stage.refit or stage.prunes:
        return state
    if (stage.steps or stage.tiers > 1) and _nothing_is_left(training, state):
        return updated(state, stopped=True)
    if stage.opens_tier and stage.tiers == 1 and selection.useful[0]:
        # A sample of points overfits errors that are not pointwise, so the tier begins again.
        first = state.calibration.first_weights
        state = updated(state, best=first, useful=np.zeros_like(selection.useful), best_row=-1)
    if stage.opens_tier:
        return _open_tier(training, updated(state, weights=state.best), stage)
    scores = selection.history[:, HISTORY.index("validation")]
    trained = stage.tiers == 0 or selection.useful[stage.tiers - 1]
    if trained and np.any(~np.isnan(scores[selection.best_row + 1 :])):
        # The latest weights were clearly worse than the best.
        model, shortest = training.stage_model(state, stage), training.rows.window_lengths[0]
        estimate = training.restarted(state, model, state.best, shortest, 5)
        state = updated(state, weights=state.best, train_states=estimate.track.states)
    return state


def _nothing_is_left(training: Training, state: TrainState) -> bool:
    """Whether a grid's pointwise tier leaves only such errors as a stencil could cause."""
    rows, useful = training.rows, state.selection.useful
    if not (rows.train.data.grid_shape and useful[:1].any() and training.model.tiers[0].pointwise):
        return False
    if useful[1:].any() or rows.estimated:
        return False
    estimate = training.restarted(state, training.with_tiers(state, 1, 1), state.best, 1, 1)
    return bool(np.all(estimate.losses < estimate.problem.numerical_floors))


def _open_tier(training: Training, state: TrainState, stage: Stage) -> TrainState:
    before = max(stage.tiers - 1, 0)
    model = training.with_tiers(state, before, before)
    estimate = training.restarted(state, model, state.weights, training.rows.window_lengths[0], 5)
    problem, noise = estimate.problem, estimate.model.likelihood.levels
    output = state.calibration.output.copy()
    output[before : stage.tiers] = missing_rate(estimate)
    unit = max(np.sum(problem.each("error", estimate.simulation) ** 2) / problem.count, 1.0)
    if before == 0:
        state = _with_baseline(training, state, estimate.model)
        state = updated(state, physics_rate=_physics_rate(estimate, unit))
    track = estimate.track
    if stage.measured_epochs:
        track = first_estimates(model, track.table, True)
    return updated(
        state,
        output=output,
        determined=np.inf,
        loss_unit=unit,
        error_unit=max(estimate.loss, 1e-12),
        noise_unit=noise,
        noise=noise,
        inflation=problem.inflation / unit,
        train_states=track.states,
        multiplier=training.settings.multiplier,
    )


def _with_baseline(training: Training, state: TrainState, model: Model) -> TrainState:
    """With the held-out likelihood that a network must beat: the physics alone, at its best."""
    weights, longest = state.weights, training.physics_fit[-1]
    # The first pass only settles the validation rows' starts.
    state, _ = validate(training, state, model, weights, most=1)
    state, found = validate(training, state, model, weights)
    if len(training.physics_fit) > 1 and not model.encoder:
        other = weights | {key: longest.weights[key] for key in FREE}
        model = model.with_substeps(longest.model.integrator.substeps)
        found = min(
            found, validate(training, state, model, other)[1], key=lambda one: one.mean_square
        )
    return updated(state, best_score=found.mean_square, best_held_out=found)


def _physics_rate(estimate: Estimate, unit: float) -> np.ndarray:
    """Slow each parameter until its step changes the loss no more than a network's does."""
    if not len(estimate.weights["physics"]):
        return np.zeros(0)
    problem, gram = estimate.problem, estimate.linearised(("physics",)).solved().gram
    curvature = np.diag(gram)[:-1] * problem.inflation / problem.count
    return np.sqrt(unit / np.maximum(curvature, unit))
