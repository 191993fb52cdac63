"""Reasons to doubt a fit, in plain words: first the causes, then what follows from them."""

from collections.abc import Iterator, Mapping
from typing import Any

from aphynity_jax.checks.between_runs import between_runs
from aphynity_jax.checks.diagnostics import measurement_faults
from aphynity_jax.checks.input_faults import input_gaps, interpolation_warnings, wild_inputs
from aphynity_jax.checks.jumps import undeclared_jumps
from aphynity_jax.inference.continuity import trial_steps
from aphynity_jax.inference.fit_figures import is_poor
from aphynity_jax.inference.guards import BLOW_UP
from aphynity_jax.inference.least_squares import Estimate, Stop
from aphynity_jax.inference.population_report import collapsed_spreads
from aphynity_jax.inference.substeps import StepTest
from aphynity_jax.inference.uncertainty import Uncertainty
from aphynity_jax.solve.error_control import CHECK_TOLERANCE

PATTERN = "The errors have a pattern"
# In nats: the solver may have moved a parameter by a whole standard error.
_SOLVER_BIAS = 0.5


def fit_warnings(
    posterior: Uncertainty,
    metrics: Mapping[str, Any],
    withheld: Mapping[str, str],
    *,
    trained: bool,
    tried_network: bool,
) -> Iterator[str]:
    """`withheld` has warnings of its own. `trained` is whether the result has a network."""
    estimate = posterior.estimate
    causes = [
        *_causes(posterior, trained),
        *interpolation_warnings(metrics["better_interpolation"]),
    ]
    yield from causes
    poor, white = metrics["poor_fit"], posterior.white
    if between := between_runs(posterior):
        yield between.message
        # Only what is left within the runs speaks against the equations.
        poor = is_poor(estimate, estimate.unexplained_loss * (1 - between.share), trained)
        white = between.white
    yield from collapsed_spreads(metrics.get("population", {}))
    if metrics["diverged"]:
        yield (
            "Training diverged, so these are the best weights from before. Lower the learning "
            "rate, or raise the sub-steps."
        )
    if not estimate.simulation.sound[estimate.problem.present].all():
        yield (
            f"The fitted model blows up, or strays {BLOW_UP:g} standard deviations from the data, "
            "or its solver fails. Do not trust the parameters. Check the equations and guesses."
        )
    elif not trained and estimate.stop != Stop.CONVERGED:
        yield (
            f"The search did not converge ({estimate.stop.value}), so the parameters may not be "
            "the best ones. Try other guesses, or --float64, and smooth any jump in the field."
        )
    if poor:
        check = "" if causes else " Check the equations, units and guesses."
        yield (
            f"This is a poor fit: its error is {metrics['fit_error']:.0%} of the data's standard "
            f"deviation. Unless the noise is that large, do not trust the parameters.{check}"
        )
    elif not (white or trained or causes):
        advice = "" if tried_network else " Fit with a residual, or run explain, to tell."
        yield (
            f"{PATTERN}: the noise is correlated, or the physics lacks something. "
            f"The intervals are widened for the first, but cannot allow for the second.{advice}"
        )
    yield from _on_bounds(estimate)
    for name, reason in metrics["not_pinned_down"].items():
        if name not in withheld:
            yield (
                f"{name} is not pinned down: {reason}. Give it a prior, fix it, or add data that "
                "it affects."
            )


def _causes(posterior: Uncertainty, trained: bool) -> Iterator[str]:
    estimate = posterior.estimate
    model, integrator = estimate.model, estimate.model.integrator
    if jumps := undeclared_jumps(model, estimate.weights, estimate.track):
        yield (
            f"The field jumps in time, and the solver's steps pass over that, so the parameters "
            f"may be wrong. Declare the times: Physics(..., breakpoints={tuple(jumps)})."
        )
    elif posterior.solver_nats > _SOLVER_BIAS:
        error = StepTest(model, estimate.weights, estimate.track).error(integrator.substeps)
        if error > CHECK_TOLERANCE:
            yield (
                f"With {integrator.substeps} step(s) between rows, the solver is off by "
                f"{min(error, 1):.1%} of the motion, which can bias the parameters. Raise "
                "substeps, or use an adaptive solver such as Tsit5."
            )
    yield from input_gaps(estimate.track.table)
    yield from wild_inputs(estimate, posterior.free, trial_steps(trained))
    yield from measurement_faults(estimate)


def _on_bounds(estimate: Estimate) -> Iterator[str]:
    model, weights = estimate.model, estimate.weights
    for name, runs in model.space.on_bounds(
        model.physics, weights["physics"], weights["runs"]
    ).items():
        if len(runs):
            yield (
                f"{name} ended on one of its bounds, so the data did not settle it. Check the "
                "bound, and whether the physics lacks a term."
            )
