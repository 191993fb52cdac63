"""An epoch of Gauss-Newton steps on a network, with the priors weighed anew for each."""

from dataclasses import replace
from functools import partial

import numpy as np

from aphynity_jax.inference.ladder import best_starts, ladder
from aphynity_jax.inference.least_squares import ROUGH, Estimate, minimise
from aphynity_jax.inference.network_prior import NetworkPrior, evident_precision
from aphynity_jax.inference.objective import WEIGHT_PRECISION, Balance, norm_precision
from aphynity_jax.inference.pointwise import at_sampled_points, suits_pointwise_steps
from aphynity_jax.inference.problem import HIDDEN_STARTS, Priors, Problem
from aphynity_jax.inference.state_estimates import StateEstimates
from aphynity_jax.inference.subspace import network_spectrum
from aphynity_jax.inference.substeps import with_accurate_steps
from aphynity_jax.inference.unknowns import suits_subspace
from aphynity_jax.kernels.programs import program
from aphynity_jax.model.model import Model, cast
from aphynity_jax.model.terms import Weights
from aphynity_jax.training.algorithm import StepInfo, update_lambda
from aphynity_jax.training.schedule import Stage
from aphynity_jax.training.state import TrainState, for_steps, updated
from aphynity_jax.training.training import Training

# Steps in an epoch. Those in a subspace are dear, and the first few hold nearly all of the gain.
_STEPS, _SUBSPACE_STEPS = 8, 3
# The share of its error that an epoch may leave, and still be worth one beyond the usual number.
_WORTHWHILE = 0.75


_update_lambda = program(once=True)(update_lambda)


def gauss_newton_epoch(
    training: Training, state: TrainState, stage: Stage, epoch: int
) -> tuple[TrainState, float]:
    """Errors on the training rows understate the noise once a network starts to fit it, and the
    priors would then weaken just as they are needed. So the held-out errors set their weight.
    """
    model, weights, track = (
        training.stage_model(state, stage),
        state.weights,
        training.train_track(state),
    )
    before = state
    while True:
        start = on_windows(training, model, weights, track, stage)
        variance = max(_overfit(training, state, start, stage.window), 1) * noise_variance(start)
        state, estimate = gauss_newton(training, before, stage, start, variance)
        # A variance that fell tenfold was not the noise's, so the priors weighed far too much.
        if not 10 * estimate.loss < start.loss:
            break
        model, weights, track = estimate.model, estimate.weights, estimate.track
    # Clean data have no noise to end on, and any gain counts for many nats.
    optional = start.problem.points is not None or epoch + 1 >= stage.least_epochs
    idle = optional and estimate.loss > _WORTHWHILE * start.loss
    state = updated(
        state,
        weights=estimate.weights,
        train_states=estimate.track.states,
        noise=estimate.model.likelihood.levels,
        substeps=estimate.model.integrator.substeps,
        variance=variance,
        stopped=state.stopped or idle,
    )
    return state, estimate.loss


def gauss_newton(
    training: Training, state: TrainState, stage: Stage, start: Estimate, variance: float
) -> tuple[TrainState, Estimate]:
    """A few steps from `start`, with the priors weighed against a noise of this `variance`."""
    model, weights, objective = start.model, start.weights, training.settings.objective
    usual = WEIGHT_PRECISION / start.problem.inflation
    problem = start.problem.changed(
        inflation=start.problem.inflation * variance / noise_variance(start)
    )
    balance = Balance(0.0, usual, state.calibration.first_weights)
    prior = NetworkPrior(
        model,
        start.track,
        balance,
        objective.norm == "relative",
        training.overlap(stage, model, weights, start.track),
    )
    # As in a gradient step, the loss is measured against that before this tier.
    loss = max(start.loss / float(state.calibration.error_unit), 1e-20)
    info = cast(StepInfo(loss, prior.norms(weights).whole, True), model.dtype)
    multiplier = _update_lambda(training.trainer(state, stage), for_steps(state), info).multiplier
    distance = float(balance.distance(model, cast(weights, float)))
    dear = suits_subspace(model, weights, stage.free, start.track.table)
    precision, determined = usual, float(state.calibration.determined)
    # A large network's spectrum costs as much as its steps. While the last count is twice what the
    # usual precision needs, another could not change that.
    if not (dear and state.selection.useful.all() and 2 * usual * distance < determined < np.inf):
        spectrum = network_spectrum(problem, start.simulation, stage.free)
        precision, determined = evident_precision(*spectrum, distance, usual)
    independent = problem.count / problem.inflation
    on_norm = norm_precision(objective, independent, loss, float(multiplier))
    balance = Balance(on_norm, precision, balance.centre, independent / loss)
    problem = problem.changed(priors=Priors(True, replace(prior, balance=balance)))
    damping, starts = float(state.calibration.damping), start.simulation.starts
    steps = _SUBSPACE_STEPS if dear else _STEPS
    # Noise costs half a nat in each direction that the data determine. Once nothing else is left,
    # a tenth of that is near enough to lead on from, and would take most of the steps to gain.
    near = stage.leads and start.problem.inflation == 1 and start.track.estimated
    tolerance = ROUGH * (determined if near else 1)
    search = partial(minimise, tolerance=tolerance, steps=steps, damping=damping, calibrate=False)
    estimate = search(problem, weights, stage.free, starts=starts)
    gain = problem.cost(start.simulation) - problem.cost(estimate.simulation)
    done = not gain > tolerance
    changes = {"multiplier": multiplier, "determined": determined, "damping": estimate.damping}
    return updated(state, **changes, stopped=done), estimate


def on_windows(
    training: Training, model: Model, weights: Weights, track: StateEstimates, stage: Stage
) -> Estimate:
    """The sub-steps, starts and noise levels that go with `weights`."""
    if training.settings.error_control:
        model = with_accurate_steps(model, weights, track)
    planned = training.model.first_tiers(len(model.tiers))
    if stage.window == 1 and suits_pointwise_steps(planned, weights, track):
        problem = at_sampled_points(model, track, training.rows.activity)
    else:
        problem = Problem.tiled(model, track, stage.window, HIDDEN_STARTS)
        if not suits_subspace(model, weights, stage.free, track.table):
            problem = problem.affordable(weights, stage.free)
    return minimise(problem, weights, starts=best_starts(problem, weights), steps=2)


def _overfit(training: Training, state: TrainState, start: Estimate, length: int) -> float:
    """The held-out squared error over that of the training rows, on windows of one length."""
    if training.rows.interleaved:
        return float(state.calibration.overfit)
    weights = training.localised(state, start.weights, validation=True)
    track = training.validation_track(state)
    (held,) = ladder(start.model, weights, track, (length,), priors=HIDDEN_STARTS, steps=4)
    return held.loss / (start.loss + 1e-300)


def noise_variance(estimate: Estimate) -> float:
    return float(np.exp(2 * np.log(estimate.model.likelihood.levels, dtype=float).mean()))
