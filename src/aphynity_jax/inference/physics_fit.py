"""Fit the physics alone: the ladder from several starting points, and the best of them."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from aphynity_jax.data.splits import limit
from aphynity_jax.data.timeline import Timeline
from aphynity_jax.data.windows import Windows
from aphynity_jax.errors import AphynityError
from aphynity_jax.inference.comparison import by_evidence
from aphynity_jax.inference.failures import refuse_failures
from aphynity_jax.inference.guards import POOR_ERROR
from aphynity_jax.inference.ladder import ladder
from aphynity_jax.inference.least_squares import ROUGH, Estimate, negligible
from aphynity_jax.inference.problem import Problem
from aphynity_jax.inference.simulation import WindowIndex, simulate
from aphynity_jax.inference.state_estimates import StateEstimates, first_estimates
from aphynity_jax.inference.stiffness import with_cheapest_step
from aphynity_jax.inference.substeps import MOST_SUBSTEPS, StepTest
from aphynity_jax.inference.unknowns import FREE
from aphynity_jax.kernels.threads import side_by_side
from aphynity_jax.model.experiment import Steady
from aphynity_jax.model.model import Model
from aphynity_jax.model.param_space import ParamPrior, has_population, within_bounds
from aphynity_jax.model.physics import measures_every_state
from aphynity_jax.model.terms import Weights
from aphynity_jax.solve.error_control import LOOSE_TOLERANCE, SOLVER_TOLERANCE

_SUBSTEPS_FOR_A_BLOW_UP = 8
# The most values on which starting points are tried.
_SEARCH_VALUES, _GRID_SEARCH_VALUES = 2**12, 2**16
# The search ends once so many starting points have led to its best optimum.
_AGREEING, _USUAL_STARTS = 3, 8
# In z, so a hundredth of a parameter.
_SAME = 0.01
# In z: a guess is taken to be within a factor of twenty, 95 times in 100.
GUESS_SD = 1.5

Trial = tuple[Weights, np.ndarray]


class StiffError(AphynityError):
    """No number of sub-steps within the budget is stable."""

    def __init__(self) -> None:
        super().__init__(
            f"The solution is not finite or not accurate, even with {MOST_SUBSTEPS} steps between "
            "rows. The equations are probably stiff: pass an implicit solver (--solver rodas5p, "
            "or Settings(solver=ap.Rodas5P())). Otherwise check the guesses, the unit of "
            "time, and that the field is defined at the measured states."
        )


def fit_physics(
    model: Model,
    weights: Weights,
    table: Timeline,
    lengths: tuple[int, ...],
    *,
    estimated: bool,
    starts: int | None,
    error_control: bool,
    for_network: bool = False,
    free: tuple[str, ...] = FREE,
) -> list[Estimate]:
    """The estimate on windows of each length that could be followed, shortest first.

    Args:
        model: With no tiers.
        estimated: Whether the windows' starts are estimated, and not read from the data.
        starts: How many starting points to try, the guesses first. None stops once they agree.
        error_control: Whether the sub-steps are chosen here, and on a grid the kind of step.
        for_network: Whether a residual will train with that step.
        free: The weights that change. An encoder's runs have none of their own.
    """
    free = free[:1] if model.encoder else free
    gridded = bool(table.data.grid_shape)
    values = _GRID_SEARCH_VALUES if gridded else _SEARCH_VALUES
    sample = limit(table, max(values // table.row_size, 4 * lengths[0], 16))
    sample = table if table.has_sensors else sample
    trials = list(starting_points(model, weights, starts or _USUAL_STARTS + _levels(model) - 1))
    if isinstance(model.physics.start, Steady) and len(begun := np.flatnonzero(table.begins)):
        index, track = (
            WindowIndex(table, Windows(begun, begun)),
            first_estimates(model, table, estimated),
        )
        refuse_failures(model, index, simulate(model, weights, index, track.at(begun), True))
    if error_control:
        first = first_estimates(model, sample, estimated, trials[0][1])
        model = with_cheapest_step(model, weights, first, for_network)
        tests = (
            StepTest(model, w, first_estimates(model, sample, estimated, x)) for w, x in trials
        )
        # Loosely, since the guesses may be far off.
        needed = next(filter(None, (test.enough(LOOSE_TOLERANCE) for test in tests)), None)
        model = model.with_substeps(needed or _unless_stiff(model, weights, first))
        if model.physics.hidden and sample.begins.any() and not gridded:
            model = model.with_substeps(_from_known_starts(model, weights, first))

    def follow(
        rows: Timeline,
        trial: Trial,
        lengths: tuple[int, ...],
        fixed: bool = False,
        routes: Sequence[list[Estimate]] = (),
        tie: bool = False,
    ) -> list[Estimate]:
        """A start that joins one of the earlier `routes` would only retrace it."""

        def retraced(first: Estimate) -> list[Estimate]:
            return next((one for one in routes if _same_optimum(first, one[0])), [])

        track = replace(first_estimates(model, rows, estimated, trial[1]), fixed=fixed)
        given = (model, trial[0], track, lengths, free)
        found = ladder(*given, error_control=error_control, known=retraced, tie=tie)
        return retraced(found[0]) or found

    # Where the sample is all there is, the search is the fit.
    exhaustive = sample is table and not gridded
    many = gridded and measures_every_state(model.physics) and len(table) * table.row_size > values
    best, trial, agreeing, routes = list[Estimate](), trials[0], 0, list[list[Estimate]]()
    route = lengths if exhaustive else lengths[: 1 if gridded else 2]
    apart, tie = model.integrator.adaptive, False

    def searched(tried: Trial) -> tuple[Trial, list[Estimate]]:
        nonlocal model, tie
        # Of many frames, smoothed ones are starts enough to find the basin, at a tenth of the cost.
        found = follow(sample, tried, route, many, () if apart else routes, tie)
        if tried is trials[0] and _hidden_starts_mislead(found, route):
            # The guesses may need fewer sub-steps than the parameters that they lead to.
            model = model.with_substeps(
                max(model.integrator.substeps, found[-1].model.integrator.substeps)
            )
            held = follow(sample, tried, route, tie=True)
            tie = len(held) > len(found) or by_evidence(*_on_same_windows(held, found)).better
            found = held if tie else found
        return tried, found

    searches = side_by_side(searched, trials if exhaustive or len(trials) > 1 else (), apart)
    for number, (tried, found) in enumerate(searches):
        routes.append(found)
        gain = by_evidence(*_on_same_windows(found, best)).gain if best else np.inf
        # Of equal optima the earliest is kept, so that the guess decides between them.
        if gain > 2 * ROUGH:
            best, trial, agreeing = found, (found[-1].weights, tried[1]), 0
            if has_population(model.physics):
                # The fastest run sets the sub-steps, and no guess shows it.
                model = model.with_substeps(found[-1].model.integrator.substeps)
        agreeing += gain > -2 * ROUGH
        agreed = agreeing >= _AGREEING and number >= _levels(model) and starts is None
        if agreed and best[-1].loss < POOR_ERROR**2:
            break
    searches.close()
    behind = np.array([_shortfall(*_on_same_windows(one, best)) for one in routes])
    if not exhaustive:
        model = best[-1].model if best else model
        if error_control and best:
            model = with_cheapest_step(model, trial[0], best[-1].track, for_network)
        best = follow(table, trial, lengths, tie=tie)
    elif len(best) > 1 and not model.physics.hidden:
        # Long windows chose this route, but a network begins on the shortest, where another may be
        # far better. A hidden state's scale belongs to its route, so those are not mixed.
        shortest = max((one[0] for one in routes), key=lambda one: by_evidence(one, best[0]).gain)
        if by_evidence(shortest, best[0]).better:
            best = [shortest, *best[1:]]
    if len(best) > 1 and best[-1].problem.inflation > 1 and not (for_network or table.grid_shape):
        # Where a model is not exact, short windows may have another optimum than long ones.
        (direct,) = follow(table, trials[0], lengths[len(best) - 1 : len(best)])
        if by_evidence(direct, best[-1]).gain > negligible(direct.problem, 2 * ROUGH):
            best = [*best[:-1], direct]
    last = best[-1]
    if error_control and StepTest(last.model, last.weights, last.track).best() is None:
        _unless_stiff(last.model, last.weights, last.track)
    return [replace(best[0], searched=behind - behind.min(initial=0)), *best[1:]]


def _on_same_windows(route: list[Estimate], other: list[Estimate]) -> tuple[Estimate, Estimate]:
    last = min(len(route), len(other)) - 1
    return route[last], other[last]


def _hidden_starts_mislead(found: list[Estimate], lengths: Sequence[int]) -> bool:
    """Whether short windows fit twice as closely as long ones, where some states are hidden."""
    track, physics = found[0].track, found[0].model.physics
    if not (physics.hidden and track.estimated) or track.table.grid_shape or physics.events:
        return False
    return len(found) < len(lengths) or found[-1].loss > 4 * found[0].loss


def _shortfall(*pair: Estimate) -> float:
    """Of the first's log-posterior from the second's, with every error counted as independent."""
    own, other = (one.log_likelihood - one.problem.prior_cost(one.weights) for one in pair)
    return other - own


def starts_absorb_model_error(estimate: Estimate) -> bool:
    """Whether a grid's windows had better start from the measured frames.

    A start is a whole field of unknowns. Estimating it removes its noise, which is rough, but also
    hides what the physics lacks, which is smooth. So it does harm once the smooth part of its
    distance from the measured frame is the larger.
    """
    problem, physics = estimate.problem, estimate.model.physics
    table, first = problem.track.table, problem.index.first
    gridded = table.data.grid_shape and problem.track.estimated and physics.start is None
    if not (gridded and measures_every_state(physics)):
        return False
    errors, present = problem.each("error", estimate.simulation)[first], problem.present[first]
    steps = np.diff(np.where(present, errors, np.nan), axis=int(np.argmax(errors.shape[1:-1])) + 1)
    if np.isnan(steps).all():
        return False
    return bool(np.mean(np.square(errors[present])) > np.nanmean(np.square(steps)))


def _same_optimum(one: Estimate, other: Estimate) -> bool:
    near = (np.allclose(one.weights[key], other.weights[key], 0, _SAME) for key in FREE)
    return all(near) and not one.model.physics.hidden


def _unless_stiff(model: Model, weights: Weights, track: StateEstimates) -> int:
    test = StepTest(model, weights, track)
    index = WindowIndex(track.table, test.windows)
    if model.physics.events and len(index):
        refuse_failures(model, index, simulate(model, weights, index, test.starts))
    if test.is_undefined():
        raise AphynityError(
            "The field is not finite at the measured states. Check the guesses, and guard what can "
            "fail, as in jnp.sqrt(jnp.maximum(x, 1e-12))."
        )
    if test.is_stiff():
        raise StiffError
    return _SUBSTEPS_FOR_A_BLOW_UP


def _from_known_starts(model: Model, weights: Weights, track: StateEstimates) -> int:
    """Sub-steps for the hidden states as the guesses simulate them, since guessed ones may rest."""
    now, table = model.integrator.substeps, track.table
    runs = Windows(*table.stretches)
    problem = Problem(model.with_stepping(refine=True), track, runs[table.begins[runs.first]])
    simulated = problem.tracked(problem.simulate(weights))
    test = StepTest(model, weights, simulated)
    most = 2 * max(now, _SUBSTEPS_FOR_A_BLOW_UP)
    needed = test.enough(SOLVER_TOLERANCE, now, most) or test.enough(LOOSE_TOLERANCE, now)
    return needed or max(now, _unless_stiff(model, weights, simulated))


def _levels(model: Model) -> int:
    """How many values are tried for the hidden states that have no `initial` one."""
    return 3 if set(model.physics.hidden) - set(model.physics.initial) else 1


def starting_points(model: Model, weights: Weights, count: int) -> Iterator[Trial]:
    """The guesses, multiples of them, and then draws; each with typical states.

    A draw is from the prior, or else near the guess. Every other one covers the bounds instead.
    """
    physics, space, scales = model.physics, model.space, model.scales
    centre = np.asarray(scales.centre[: len(physics.states)], float)
    unknown = [name in physics.hidden and name not in physics.initial for name in physics.states]
    levels = [0.0, float(np.mean(np.abs(scales.observed_centre) + scales.observed_spread)), 1.0]
    levels, prior = levels[: _levels(model)], ParamPrior.of(physics)
    # Not the fit's seed: the physics alone has one answer.
    rng, z = np.random.default_rng(0), weights["physics"]

    def shifted(shift: float | np.ndarray) -> np.ndarray:
        return z + np.where(z < 0, -1, 1) * shift

    def drawn(number: int) -> np.ndarray:
        normal, stated = rng.normal(size=len(z)), prior.weight > 0
        anywhere = np.arcsinh(within_bounds(physics, ndtr(normal)) / space.unit)
        free = np.where(np.isnan(anywhere) | bool(number % 2), shifted(GUESS_SD * normal), anywhere)
        values = prior.centre + normal / np.where(stated, prior.weight, np.inf)
        values = np.exp(values, out=values, where=prior.logarithmic)
        return np.where(stated, np.arcsinh(values / space.unit), free)

    plain = map(shifted, [0.0] * len(levels) + [np.log(3), -np.log(3)])
    points = itertools.chain(plain, map(drawn, itertools.count()))
    count = max(count, len(levels)) if len(z) else len(levels)
    for _, point, level in zip(range(count), points, itertools.cycle(levels)):
        moved = np.clip(point, space.lower, space.upper)
        yield weights | {"physics": moved}, np.where(unknown, level, centre)
