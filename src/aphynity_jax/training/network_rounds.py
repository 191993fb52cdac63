"""Train a small network by least squares, in rounds between which its prior is weighed anew.

Errors on the training rows understate the noise once a network starts to fit it, and the prior
would then weaken just as it is needed. So the held-out errors set the prior's weight.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from aphynity_jax.inference.continuation import best_starts, continuation, is_past_horizon
from aphynity_jax.inference.least_squares import ROUGH, Estimate, minimise
from aphynity_jax.inference.network_prior import (
    WEIGHT_PRECISION,
    NetworkPrior,
    evident_precision,
    imitable_effects,
)
from aphynity_jax.inference.pointwise import at_sampled_points, suits_pointwise_steps
from aphynity_jax.inference.problem import HIDDEN_STARTS, Priors, Problem
from aphynity_jax.inference.state_estimates import StateEstimates, first_estimates, measured_starts
from aphynity_jax.inference.subspace import Curvature
from aphynity_jax.inference.substeps import StepTest
from aphynity_jax.inference.unknowns import suits_subspace
from aphynity_jax.models.forecaster import Forecaster, Weights
from aphynity_jax.training.algorithm import multiplier_limit
from aphynity_jax.training.fit_state import HISTORY, FitState
from aphynity_jax.training.objective import Objective
from aphynity_jax.training.schedule import Stage

# Least-squares steps in a round, and rounds on each length of a refit.
_STEPS, _REFIT_ROUNDS = 8, 4
# The share of its error that a round at sampled points may leave, and still be worth another.
_POINTWISE_GAIN = 0.75


class _Round(NamedTuple):
    """
    Attributes:
        multiplier: The λ that its prior amounts to.
        determined: How many directions of the networks' weights the data determine.
        done: Whether it gained too little to go on.
    """

    estimate: Estimate
    multiplier: float
    determined: float
    done: bool


def least_squares_epoch(member: FitState, stage: Stage) -> tuple[FitState, float]:
    """The member after one round on the training rows, and its loss."""
    model, weights, track = member.stage_model(stage), member.state.weights, member.train
    damping = float(member.progress.damping)
    while True:
        start = _opened(member, model, weights, track, stage.window, stage.free)
        variance = max(_overfit(member, start, stage.window), 1) * _variance(start)
        estimate, multiplier, determined, done = _round(
            member, start, variance, stage.free, damping
        )
        # A variance that fell tenfold was not the noise's, so the priors weighed far too much.
        if not 10 * estimate.loss < start.loss:
            break
        model, weights, track = estimate.model, estimate.weights, estimate.track
    if start.problem.points is not None:
        # Clean frames have no noise to end on, and any gain counts for many nats.
        done |= estimate.loss > _POINTWISE_GAIN * start.loss
    member = member.updated(
        weights=estimate.weights,
        train_states=estimate.track.states,
        noise=estimate.model.scales.noise,
        substeps=estimate.model.integrator.substeps,
        multiplier=multiplier,
        variance=variance,
        determined=determined,
        damping=estimate.damping,
        stopped=done,
    )
    return member, estimate.loss


def refit(member: FitState, stage: Stage) -> FitState:
    """Take the best weights on to all rows, and on to whole runs unless the system is chaotic.

    The prior keeps at least the weight that validation selected. `best` becomes the result, and
    `weights` what validation selected.
    """
    plan, weights, row = member.plan, member.state.best, int(member.progress.best_row)
    member = member.updated(weights=weights)
    if row < 0:
        return member
    lengths, model = plan.rows.affordable_lengths, member.stage_model(stage)
    reached = member.progress.history[row, HISTORY.index("window")]
    count = max(int(np.searchsorted(lengths, reached, side="right")), 1)
    track = first_estimates(model, plan.rows.whole, plan.rows.estimated)
    found = continuation(model, weights, track, lengths[:count], priors=HIDDEN_STARTS, steps=10)
    if plan.wants_measured_starts(found[-1]):
        found = continuation(model, weights, measured_starts(model, track.table), lengths[:count])
    last = found[-1]
    for number, length in enumerate(lengths[len(found) - 1 :]):
        estimate, damping = last, 1.0
        for _ in range(_REFIT_ROUNDS):
            start = _opened(
                member, estimate.model, estimate.weights, estimate.track, length, stage.free
            )
            variance = max(_variance(start), float(member.progress.best_variance))
            estimate, *_, done = _round(member, start, variance, stage.free, damping)
            damping = estimate.damping
            if done:
                break
        if number and is_past_horizon(found[0], last, estimate):
            break
        last = estimate
    return member.updated(best=last.weights, substeps=last.model.integrator.substeps)


def _norm_prior(
    member: FitState, estimate: Estimate, free: tuple[str, ...]
) -> tuple[NetworkPrior, float]:
    """The prior on the norm that these errors call for, and the λ that it amounts to."""
    problem, model, weights = estimate.problem, estimate.model, estimate.weights
    objective, multiplier = member.plan.settings.objective, member.plan.settings.multiplier
    # As in a gradient step, the loss is measured against that before this tier.
    loss = max(estimate.loss / float(member.progress.error_unit), 1e-20)
    relative, precision = objective.norm == "relative", problem.count / problem.inflation / loss
    prior = NetworkPrior(model, estimate.track, 0.0, 0.0, relative)
    if not objective.fixed_multiplier:
        multiplier = max(multiplier_limit(loss, prior.norm(weights)), multiplier)
    if model.tiers and "physics" in free and objective == Objective():
        overlap = imitable_effects(model, weights, estimate.track)
        prior = replace(prior, overlap=overlap, overlap_precision=precision)
    on_norm = 0.0 if objective.norm == "none" else precision / multiplier
    return replace(prior, norm_precision=on_norm, centre=member.progress.first_weights), multiplier


def _opened(
    member: FitState,
    model: Forecaster,
    weights: Weights,
    track: StateEstimates,
    length: int,
    free: tuple[str, ...],
) -> Estimate:
    """The sub-steps, starts and noise levels that go with `weights`."""
    if member.plan.settings.error_control:
        now = model.integrator.substeps
        model = model.with_substeps(StepTest(model, weights, track).best(now) or now)
    planned = member.plan.model.first_tiers(len(model.tiers))
    if length == 1 and suits_pointwise_steps(planned, weights, track):
        problem = at_sampled_points(model, track, member.plan.rows.activity)
    else:
        problem = Problem.tiled(model, track, length, HIDDEN_STARTS)
        if not suits_subspace(model, weights, free, track.table):
            problem = problem.affordable(weights, free)
    return minimise(problem, weights, starts=best_starts(problem, weights), steps=2)


def _overfit(member: FitState, start: Estimate, length: int) -> float:
    """The held-out squared error over that of the training rows, on windows of one length."""
    if member.plan.rows.interleaved:
        return float(member.progress.overfit)
    problem = Problem.tiled(start.model, member.validation, length, HIDDEN_STARTS)
    held = minimise(problem, member.localised(start.weights, validation=True), steps=4)
    return held.loss / (start.loss + 1e-300)


def _variance(estimate: Estimate) -> float:
    return float(np.exp(2 * np.log(estimate.model.scales.noise, dtype=float).mean()))


def _spectrum(estimate: Estimate, free: tuple[str, ...]) -> tuple[np.ndarray, np.ndarray | float]:
    """The eigenvalues of the networks' curvature, and how many directions have each."""
    model, weights = estimate.model, estimate.weights
    if suits_subspace(model, weights, free, estimate.problem.track.table):
        return Curvature(estimate.problem, estimate.simulation, free).spectrum()
    normal = estimate.linearised(free).solved()
    networks = np.flatnonzero(~normal.linear.unknowns.physical[: len(normal.moving)])
    return np.linalg.eigvalsh(np.nan_to_num(normal.gram[np.ix_(networks, networks)])), 1.0


def _round(
    member: FitState, start: Estimate, variance: float, free: tuple[str, ...], damping: float
) -> _Round:
    """A few steps, with the priors weighed against a noise of this `variance`."""
    inflation = start.problem.inflation
    problem = start.problem.changed(inflation=inflation * variance / _variance(start))
    prior, multiplier = _norm_prior(member, replace(start, problem=problem), free)
    spectrum = _spectrum(replace(start, problem=problem), free)
    distance, usual = prior.distance(start.weights), WEIGHT_PRECISION / inflation
    precision, determined = evident_precision(*spectrum, distance, usual)
    prior = replace(prior, weight_precision=precision)
    problem, starts = problem.changed(priors=Priors(True, prior)), start.simulation.starts
    estimate = minimise(
        problem, start.weights, free, starts=starts, steps=_STEPS, damping=damping, calibrate=False
    )
    gain = problem.cost(start.simulation) - problem.cost(estimate.simulation)
    return _Round(estimate, multiplier, determined, not gain > ROUGH)
