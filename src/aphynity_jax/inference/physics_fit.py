"""Fit the physics alone: several starts on short windows, then windows of growing length."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from aphynity_jax.data.splits import limit
from aphynity_jax.data.timeline import Timeline
from aphynity_jax.errors import AphynityError
from aphynity_jax.inference.marquardt import Solution, minimise
from aphynity_jax.inference.problem import Problem
from aphynity_jax.inference.state_estimates import StateEstimates, first_estimates
from aphynity_jax.inference.substeps import MOST_SUBSTEPS, enough_substeps, with_substeps
from aphynity_jax.models.forecaster import Forecaster, Weights

# A parameter is biased by about this share when the solver is off by as much.
SOLVER_TOLERANCE = 3e-4
_SUBSTEPS_FOR_A_BLOW_UP = 8
_SEARCH_VALUES = 2**12
_GRID_SEARCH_VALUES = 2**16

STIFF = (
    f"The solution is not finite or not accurate, even with {MOST_SUBSTEPS} steps between rows. "
    "The equations are probably stiff: pass an implicit solver (--solver kvaerno5, or "
    "Settings(solver=diffrax.Kvaerno5())). Otherwise check the guesses, the unit of time, and "
    "that the field is defined at the measured states."
)


@dataclass(frozen=True, eq=False)
class PhysicsFit:
    """
    Attributes:
        model: With its sub-steps chosen.
        short: The fit to the shortest windows, which a missing term distorts least.
        final: The fit to the longest windows that could be followed.
        window: Their length, in steps.
    """

    model: Forecaster
    short: Solution
    final: Solution
    window: int


def fit_physics(
    model: Forecaster,
    weights: Weights,
    table: Timeline,
    window_lengths: tuple[int, ...],
    *,
    estimated: bool,
    starts: int,
    choose_substeps: bool,
) -> PhysicsFit:
    """
    Args:
        model: With no tiers.
        ladder: The windows' lengths, shortest first.
        estimated: Whether the windows' starts are estimated, and not read from the data.
        starts: The most starting points to try, the guesses first.
    """
    free = ("physics",) if model.encoder else ("physics", "runs")
    values = _GRID_SEARCH_VALUES if table.data.grid_shape else _SEARCH_VALUES
    sample = limit(table, max(values // table.row_size, 4 * window_lengths[0], 16))
    trials = list(_starting_points(model, weights, starts))
    if choose_substeps:
        # Loosely, since the guesses may be far off.
        needed = (
            enough_substeps(model, trial, first_estimates(model, sample, estimated, typical), 0.02)
            for trial, typical in trials
        )
        first = first_estimates(model, sample, estimated, trials[0][1])
        model = with_substeps(
            model, next(filter(None, needed), 0) or _unless_stiff(model, weights, first)
        )
    weights, typical = _best_start(model, trials, sample, window_lengths[:2], estimated)

    track = first_estimates(model, table, estimated, typical)
    for _ in range(4):
        short = minimise(
            Problem.tiled(model, track, window_lengths[0]), weights, free, iterations=60
        )
        weights, track = short.weights, short.track
        if not choose_substeps:
            break
        substeps = (
            enough_substeps(model, weights, track, SOLVER_TOLERANCE)
            or enough_substeps(model, weights, track, 30 * SOLVER_TOLERANCE)
            or _unless_stiff(model, weights, track)
        )
        if substeps <= model.integrator.substeps < 4 * substeps:
            break
        model = with_substeps(model, substeps)

    final, window = short, window_lengths[0]
    for steps in window_lengths[1:]:
        longer = minimise(
            Problem.tiled(model, final.track, steps), final.weights, free, iterations=30
        )
        if longer.loss > min(8 * final.loss, 0.3) + 1e-8:
            # Chaos, or a missing term. Matching long windows must not spoil the short ones.
            again = Problem.tiled(model, short.track, window_lengths[0])
            if minimise(again, longer.weights, iterations=3).loss > 1.25 * short.loss + 1e-10:
                break
        final, window = longer, steps
    return PhysicsFit(model, short, final, window)


def _unless_stiff(model: Forecaster, weights: Weights, track: StateEstimates) -> int:
    """Where no number of sub-steps converges, tell stiffness from a true blow-up between rows.

    A missing term can cause the second, and a residual can cure it.
    """
    if enough_substeps(model, weights, track, 0.02, share=1 / MOST_SUBSTEPS) != 1:
        raise AphynityError(STIFF)
    return _SUBSTEPS_FOR_A_BLOW_UP


def _starting_points(
    model: Forecaster, weights: Weights, count: int
) -> Iterator[tuple[Weights, np.ndarray]]:
    """The guesses, then multiples of them; each with a typical value of every state."""
    physics, space, scales = model.physics, model.space, model.scales
    centre = np.asarray(scales.centre[: len(physics.states)], float)
    unknown = np.array(
        [name in physics.hidden and name not in physics.initial for name in physics.states]
    )
    levels = [0.0, float(np.mean(np.abs(scales.observed_centre) + scales.observed_spread)), 1.0]
    levels = levels if unknown.any() else levels[:1]
    # Not the fit's seed: the physics alone has one answer.
    rng, z = np.random.default_rng(0), weights["physics"]
    random = (rng.normal(0, 1.5, len(z)) for _ in itertools.count())
    shifts = itertools.chain([0.0] * len(levels), [np.log(3), -np.log(3)], random)
    count = count + len(levels) - 1 if len(z) else len(levels)
    for _, shift, level in zip(range(count), shifts, itertools.cycle(levels)):
        moved = np.clip(z + np.where(z < 0, -1, 1) * shift, space.lower, space.upper)
        yield weights | {"physics": moved}, np.where(unknown, level, centre)


def _best_start(
    model: Forecaster,
    trials: list[tuple[Weights, np.ndarray]],
    table: Timeline,
    window_lengths: tuple[int, ...],
    estimated: bool,
) -> tuple[Weights, np.ndarray]:
    if len(trials) == 1:
        return trials[0]
    found: list[tuple[float, Weights, np.ndarray]] = []
    for weights, typical in trials:
        track = first_estimates(model, table, estimated, typical)
        for steps in window_lengths:
            problem = Problem.tiled(model, track, steps)
            solution = minimise(problem, weights, ("physics",), iterations=25, tolerance=1e-3)
            weights, track = solution.weights, solution.track
        found.append((solution.loss + 1e-12, weights, typical))
        losses = np.array([loss for loss, *_ in found])
        agreeing = np.sum(losses < 1.02 * losses.min())
        if agreeing >= (5 if model.physics.hidden else 3) and losses.min() < 0.1:
            break
    # The earliest of the good ones, so that the guess decides between equivalent answers.
    return found[int(np.argmax(losses < 1.05 * losses.min()))][1:]
