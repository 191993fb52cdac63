"""From standard errors to intervals, by the profile likelihood where the quadratic is poor."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from aphynity_jax.inference.least_squares import FINAL, Estimate, minimise
from aphynity_jax.inference.normal_equations import LONGEST_STEP
from aphynity_jax.inference.substeps import StepTest
from aphynity_jax.inference.uncertainty import Uncertainty
from aphynity_jax.kernels.threads import side_by_side
from aphynity_jax.model.param_space import Deviates, by_run, per_run_slots
from aphynity_jax.solve.error_control import LOOSE_TOLERANCE

# In z, so a factor of a thousand. A parameter that can move so far is not pinned down.
_OPEN = 7.0
# In z. Over less than this, any smooth model is linear in its parameters.
_LINEAR = 0.01
# An end is accepted if it is within this share of the true one.
_ACCURACY = 0.05
# A profile costs a few fits, so only this many entries of z get one.
MOST_PROFILES = 16
_MOST_POINTS = 16


@dataclass(frozen=True, eq=False)
class Intervals:
    """In the user's units.

    Attributes:
        ends: (2, run, z). An end that the data leave open is infinite.
        errors: (run, z) standard errors, by the curvature.
        profiled: (z,) whether the profile likelihood replaced the quadratic.
    """

    ends: np.ndarray
    errors: np.ndarray
    profiled: np.ndarray


def intervals(
    posterior: Uncertainty,
    *,
    profile: bool,
    error_control: bool = False,
    skip: Collection[int] = (),
    widening: np.ndarray | float = 1.0,
) -> Intervals:
    """
    Args:
        profile: Whether the quadratic is checked, and replaced where it is poor.
        error_control: Whether a profile may take more sub-steps.
        skip: Entries of z that need no profile.
        widening: (z,) a further factor on the standard errors.
    """
    estimate = posterior.estimate
    physics, space, weights = estimate.model.physics, estimate.model.space, estimate.weights
    z = by_run(physics, np.asarray(weights["physics"], float), weights["runs"])
    deviates = Deviates.of(physics)
    z[:, deviates.entries] = weights["physics"][deviates.entries]
    unit, half = np.asarray(space.unit, float), posterior.quantiles * posterior.errors * widening
    sides = np.array([-1, 1])[:, None, None]
    ends = np.arcsinh(np.sinh(z) + sides * np.cosh(z) * half)
    # The mean of a log-normal population is that of the logarithms.
    ratios = deviates.entries[deviates.logarithmic]
    half[:, ratios] = np.minimum(half[:, ratios] / np.tanh(z[:, ratios]), _OPEN)
    ends[..., ratios] = np.arcsinh(np.sinh(z[:, ratios]) * np.exp(sides * half[:, ratios]))
    ends = np.where(half < _OPEN, ends, sides * np.inf)
    profiled = np.zeros(z.shape[1], bool)
    shared = set(np.flatnonzero(space.lower < space.upper).tolist()) - {
        *per_run_slots(physics),
        *skip,
    }
    doubted = [
        (entry, side, guess)
        for entry in sorted(shared, key=lambda i: -half[0, i])[: MOST_PROFILES * profile]
        for side, guess in zip((-1, 1), ends[:, 0, entry].tolist(), strict=True)
        if half[0, entry] > _LINEAR or not space.lower[entry] < guess < space.upper[entry]
    ]
    found = side_by_side(
        lambda one: _profile(posterior, one[0], one[1], one[2], error_control),
        doubted,
        estimate.model.integrator.adaptive,
    )
    for (entry, side, guess), end in zip(doubted, found, strict=True):
        ends[(side + 1) // 2, :, entry] = end
        profiled[entry] |= end != guess
    values = np.where(np.isfinite(ends), space.flat_values(ends), ends)
    return Intervals(values, unit * np.cosh(z) * posterior.errors * widening, profiled)


def _profile(
    posterior: Uncertainty, entry: int, side: int, guess: float, error_control: bool
) -> float:
    """The z at which the best cost, over all other unknowns, has risen to the threshold."""
    estimate, space = posterior.estimate, posterior.estimate.model.space
    centre = float(estimate.weights["physics"][entry])
    least = estimate.problem.cost(estimate.simulation)
    threshold = (posterior.quantiles[entry] * posterior.widening[entry]) ** 2 / 2
    room = abs(float((space.upper if side > 0 else space.lower)[entry]) - centre)
    slope = posterior.covariance[:, entry] / posterior.covariance[posterior.where[entry], entry]

    def height(found: Estimate) -> float:
        """Linear in the distance for a quadratic, and one at the interval's end."""
        rise = found.problem.cost(found.simulation) - least
        return float(np.sqrt(max(rise, 0) / threshold))

    def best_at(distance: float, near: Estimate) -> Estimate | None:
        weights, starts, problem = near.weights, near.simulation.starts, near.problem
        z = np.array(weights["physics"], float)
        z[entry] = centre + side * distance
        weights = weights | {"physics": z}
        if near is estimate:
            # The others move as the curvature says, unless staying is better.
            step, start_step = posterior.normal.followed(slope * side * distance)
            moved = posterior.normal.linear.unknowns.moved(estimate.weights, step)
            options = [(weights, starts), (moved, starts + start_step)]
            weights, starts = min(options, key=lambda o: problem.cost(problem.simulate(*o)))
        if error_control:
            # An unstable solver would pass for a rising cost.
            test = StepTest(problem.model, weights, near.track)
            substeps = test.enough(LOOSE_TOLERANCE, problem.model.integrator.substeps)
            if substeps is None and test.is_stiff():
                return None
            problem = problem.changed(
                model=problem.model.with_substeps(substeps or problem.model.integrator.substeps)
            )
        tolerance = max(_ACCURACY * threshold / 5, FINAL)
        return minimise(
            problem,
            weights,
            posterior.free,
            starts=starts,
            tolerance=tolerance,
            calibrate=False,
            held=entry,
        )

    inner, outer, near = (0.0, 0.0), None, estimate
    distance = first = abs(guess - centre)
    for _ in range(_MOST_POINTS):
        if inner[0] >= room:
            return centre + side * room
        distance = min(distance, inner[0] + LONGEST_STEP, room)
        if inner[0] >= _OPEN or (found := best_at(distance, near)) is None:
            return side * np.inf
        reached = height(found)
        if abs(reached - 1) < _ACCURACY:
            return guess if distance == first else centre + side * distance
        if reached < 1:
            inner, near = (distance, reached), found
        else:
            outer = (distance, reached)
        if outer is None:
            # A little past the straight line's answer, since a profile that falls short flattens.
            distance *= min(1.05 / max(reached, 1e-3), 4)
        else:
            share = np.clip((1 - inner[1]) / (outer[1] - inner[1]), 0.2, 0.9)
            distance = inner[0] + share * (outer[0] - inner[0])
    return centre + side * outer[0] if outer else side * np.inf
