"""The one ladder: short windows find the basin, and one trajectory for each run gives the answer.

Windows grow until they are whole runs. Where chaos stops them sooner, the last stage joins them.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from aphynity_jax.data.timeline import Timeline
from aphynity_jax.data.windows import Windows
from aphynity_jax.inference.comparison import by_evidence, compared, evidence
from aphynity_jax.inference.crossings import forgiving, in_own_noise
from aphynity_jax.inference.guards import NOISE_FLOOR, NUMERICAL_ERROR, POOR_ERROR
from aphynity_jax.inference.least_squares import FINAL, FIRST_DAMPING, ROUGH, Estimate, minimise
from aphynity_jax.inference.normal_equations import Linearisation
from aphynity_jax.inference.problem import FLAT, Priors, Problem
from aphynity_jax.inference.simulation import WindowIndex, simulate
from aphynity_jax.inference.state_estimates import StateEstimates, first_estimates
from aphynity_jax.inference.substeps import MOST_SUBSTEPS, StepTest, solver_error
from aphynity_jax.inference.unknowns import Unknowns
from aphynity_jax.model.model import Model
from aphynity_jax.model.terms import Weights

# A window is past a system's horizon if it magnifies a small error so much that one of 2 % would
# grow as large as the signal.
_MOST_GROWTH = 50.0
# In nats: the solver may move a parameter by a twentieth of its standard error.
_SOLVER_NATS = 1e-3
_STEPS, _FINAL_STEPS = 50, 300
# Gaps narrow by this factor at a time, until together they cost less than so many nats.
_NARROWING, _CLOSED = 4.0, 0.5
_TIGHTNESS = (1.0, 4.0)
# The windows are near their optimum already.
_JOINED_DAMPING = 1e-6


def ladder(
    model: Model,
    weights: Weights,
    track: StateEstimates,
    lengths: Sequence[int],
    free: tuple[str, ...] = (),
    *,
    priors: Priors = FLAT,
    error_control: bool = False,
    steps: int = _STEPS,
    tolerance: float = ROUGH,
    calibrate: bool = True,
    settled: np.ndarray | None = None,
    grid_values: int | None = None,
    to_the_end: bool = False,
    tie: bool = False,
    improve: Callable[[Estimate, int], Estimate] = lambda estimate, length: estimate,
    known: Callable[[Estimate], object] = lambda estimate: False,
) -> list[Estimate]:
    """The estimate on windows of each of `lengths`, as far as the system can be followed.

    The arguments that are not listed are those of `minimise` and `Problem`.

    Args:
        error_control: Whether the sub-steps follow the parameters.
        to_the_end: Whether to go on through chaos, where a longer window both fits far worse and
            magnifies errors. Models that are to be compared must end on the same windows.
        tie: Whether the weights are fitted with the windows tied together, and then held.
        improve: May change the model at each length.
        known: Whether the way on from the first estimate has been gone before.
    """
    found, guesses = list[Estimate](), weights
    for length in lengths:
        inflation = found[-1].problem.inflation if found else 1.0
        problem = Problem.tiled(model, track, length, priors, inflation, grid_values)
        problem.settled = settled
        starts = best_starts(problem, weights) if found else None
        jumps = model.physics.events and calibrate
        moving, most = free, steps
        if tie and len(problem.continued):
            weights, starts = _tied(problem, weights, free, starts)
            moving, most = (), 2
        own = forgiving(problem) if jumps else problem
        estimate = minimise(
            own,
            weights,
            moving,
            starts=starts,
            tolerance=tolerance,
            steps=most,
            calibrate=calibrate,
            patient=not (found and found[-1].is_hopeless),
        )
        if error_control:
            estimate = _with_enough_substeps(estimate, moving, most)
        if jumps:
            estimate = in_own_noise(estimate, problem, free)
            if length == lengths[-1]:
                estimate = resumed(estimate, free, tolerance=tolerance, steps=steps)
        estimate = improve(estimate, length)
        if found and not to_the_end and _is_past_horizon(found[0], found[-1], estimate):
            while len(found) > 1 and found[-1].loss > POOR_ERROR**2:
                found.pop()
            break
        found.append(estimate)
        if len(found) == 1 and known(estimate):
            break
        model, weights, track = estimate.model, estimate.weights, estimate.track
    if "physics" in free and len(found) > 1:
        found[-1] = _unless_worse_than(guesses, found[-1], free, not found[-2].is_hopeless)
    return found


def joined(loose: Estimate, free: tuple[str, ...]) -> Estimate:
    """With the gaps between its windows closed, if one trajectory can follow each run.

    The gaps begin as wide as the errors, and narrow until they cost nothing. A chaotic model that
    lacks something has no trajectory that stays near the data, so its windows stay apart.
    """
    problem = loose.problem
    if problem.track.table.grid_shape or not (problem.track.estimated and len(problem.continued)):
        return loose
    if loose.is_hopeless:
        # One trajectory would do no better than these windows, nor they than the data's mean.
        return loose
    # Starts that are free gain half a nat each from the noise alone. Akaike charges a whole one.
    price = float(loose.simulation.starts[problem.continued].size)
    spread = np.fmax(np.nanstd(loose.simulation.states, axis=0, dtype=float), 1e-300)
    estimate, looseness = loose, loose.loss**0.5
    while looseness > NOISE_FLOOR:
        narrower = replace(estimate, problem=estimate.problem.joined(1 / (looseness * spread)))
        estimate = resumed(narrower, free, damping=_JOINED_DAMPING)
        if compared(evidence(estimate), evidence(loose, price)).worse:
            return loose
        if np.sum(estimate.problem.gaps(estimate.simulation) ** 2) / 2 < _CLOSED:
            break
        looseness /= _NARROWING
    return estimate


def finished(estimate: Estimate, free: tuple[str, ...], error_control: bool) -> Estimate:
    """Joined and converged, and with `error_control` on sub-steps that bias nothing.

    One that stays hopeless is left as it is.
    """
    if estimate.is_hopeless:
        estimate = resumed(estimate, free, tolerance=FINAL, patient=False)
        if estimate.is_hopeless:
            return estimate
    estimate = joined(estimate, free)
    before = np.inf
    while True:
        estimate = resumed(estimate, free, tolerance=FINAL, steps=_FINAL_STEPS)
        if not error_control:
            return estimate
        problem, substeps = estimate.problem, estimate.model.integrator.substeps
        errors = solver_error(problem, estimate.simulation)
        nats = float(np.sum(errors**2)) / 2 / problem.inflation
        if nats > _SOLVER_NATS and problem.track.table.data.grid_shape:
            nats = estimate.linearised(free).solved().nats_of(errors)
        size = np.sqrt(problem.by_quantity(errors**2) / np.maximum(problem.counts, 1))
        size *= problem.model.likelihood.levels / problem.noise_floor
        # An error that does not fall with the step is that of rounding, or of a kink in the field.
        if nats < _SOLVER_NATS or not 1 < size.max() < before / 2 or 2 * substeps > MOST_SUBSTEPS:
            return estimate
        estimate, before = _with_substeps(estimate, 2 * substeps), size.max()


def resumed(
    estimate: Estimate,
    free: tuple[str, ...],
    *,
    tolerance: float = ROUGH,
    steps: int = _STEPS,
    damping: float = FIRST_DAMPING,
    patient: bool = True,
) -> Estimate:
    """Go on from an estimate, on its own windows."""
    problem, starts = estimate.problem, estimate.simulation.starts
    return minimise(
        problem,
        estimate.weights,
        free,
        starts=starts,
        tolerance=tolerance,
        steps=steps,
        damping=damping,
        patient=patient,
    )


def best_starts(problem: Problem, weights: Weights) -> np.ndarray:
    """For each window, the start that fits best: its own, or one traced back from a later state.

    A signal that grows out of the noise says nothing of its start until long after.
    """
    track, windows, model = problem.track, problem.windows, problem.model
    starts = track.at(windows.first)
    # Backward in time, diffusion and stiff kinetics explode, and an event cannot be undone.
    irreversible = track.table.grid_shape or model.integrator.adaptive or model.physics.remembers
    if irreversible or not track.estimated:
        return starts
    simulation = problem.simulate(weights, starts)
    # Errors within twice the noise leave no other basin to find.
    excess = (problem.each("error", simulation) ** 2 - 4 * problem.present).sum(axis=1)
    if np.all(np.add.reduceat(excess, problem.index.first) <= 0):
        return starts
    costs = problem.window_costs(simulation)
    for quarter in (1, 2, 3):
        later = windows.first + quarter * windows.steps // 4
        index = WindowIndex(track.table, Windows(windows.first, later), backward=True)
        with np.errstate(all="ignore"):
            traced = simulate(model, weights, index, track.at(later)).states[index.last]
            tried = problem.window_costs(problem.simulate(weights, traced))
        better = (tried < costs) & np.isfinite(traced).all(axis=1)
        starts, costs = np.where(better[:, None], traced, starts), np.where(better, tried, costs)
    return starts


def longest_unspoilt(found: list[Estimate]) -> Estimate:
    """The last of a ladder whose parameters do not double the error on its shortest windows.

    A missing term can bend the parameters without limit on long windows. Its mark is an error that
    grows faster than the windows do, fourfold, and no estimate from there on counts.
    """
    short, steady = found[0], [b.loss < 16 * a.loss for a, b in pairwise(found)]
    for estimate in found[[*steady, False].index(False) : 0 : -1]:
        problem = short.problem.changed(
            model=estimate.model.with_noise(short.model.likelihood.levels)
        )
        starts = estimate.track.at(problem.windows.first)
        if minimise(problem, estimate.weights, starts=starts, steps=5).loss < 4 * short.loss:
            return estimate
    # A network begins on the next windows, and would find no slope there if they blew up.
    blows_up = (
        found[1:]
        and not found[1]
        .problem.simulate(short.weights, short.track.at(found[1].problem.windows.first))
        .sound.all()
    )
    return found[1] if blows_up and found[1].simulation.sound.all() else short


def _is_past_horizon(shortest: Estimate, last: Estimate, longer: Estimate) -> bool:
    """Whether `longer` has twice the error of `shortest`, because nearby trajectories part."""
    return longer.loss > 4 * shortest.loss and magnifies_errors(last, longer.problem.windows)


def magnifies_errors(last: Estimate, windows: Windows) -> bool:
    """Whether a small change of a start grows far more than the signal does, over these windows."""
    problem = Problem(last.model, last.track, windows)
    index, nudge, spread = problem.index, 1e-4, last.model.state_spread
    # A hidden state has no scale of its own until it has been estimated.
    seen = last.simulation.states.reshape(-1, len(spread))
    hidden = np.isin(last.model.physics.states, last.model.physics.hidden)
    spread = np.fmax(
        spread, hidden * np.nan_to_num(seen, posinf=0, neginf=0).std(axis=0, dtype=float)
    )
    starts = problem.simulate(last.weights).states[index.first]
    signs = np.random.default_rng(0).choice([-1, 1], starts.shape)

    def size(change: np.ndarray) -> np.ndarray:
        return np.sqrt(np.mean(np.square(change / spread).reshape(len(change), -1), axis=1))

    with np.errstate(all="ignore"):
        both = (starts, starts + nudge * signs * spread)
        states, nudged = (simulate(last.model, last.weights, index, one).states for one in both)
        growth = size((nudged - states)[index.last]) / nudge
        # Plain growth magnifies an error as it does the signal or its speed, and is no chaos.
        speed = size(states - states[index.previous]) / np.diff(
            last.track.table.t[index.rows], prepend=np.nan
        )
        moving = np.minimum(index.first + 1, index.last)
        signal = np.fmax(size(states[index.last]) / size(starts), speed[index.last] / speed[moving])
        growth = (growth / np.maximum(signal, 1))[np.isfinite(growth)]
    return bool(len(growth)) and float(np.quantile(growth, 0.75)) > _MOST_GROWTH


def _with_enough_substeps(estimate: Estimate, free: tuple[str, ...], steps: int) -> Estimate:
    while True:
        now = estimate.model.integrator.substeps
        needed = StepTest(estimate.model, estimate.weights, estimate.track).best() or now
        if 2 * needed <= now:
            # A fast state that has decayed passes the test of one step, and yet grows over many.
            fewer = _with_substeps(estimate, needed)
            return fewer if fewer.loss < 1.01 * estimate.loss + NUMERICAL_ERROR**2 else estimate
        if needed <= now:
            return estimate
        estimate = resumed(_with_substeps(estimate, needed), free, steps=steps)


def _with_substeps(estimate: Estimate, substeps: int) -> Estimate:
    problem = estimate.problem.changed(model=estimate.model.with_substeps(substeps))
    simulation = problem.simulate(estimate.weights, estimate.simulation.starts)
    return Estimate(problem, simulation, estimate.stop, estimate.damping)


def on_all_rows(
    last: Estimate,
    table: Timeline,
    lengths: Sequence[int],
    free: tuple[str, ...],
    *,
    estimated: bool = True,
    error_control: bool = False,
) -> list[Estimate]:
    """The ladder on `table`, from an estimate on some of its rows."""
    track = first_estimates(last.model, table, estimated)
    # The starts first, so that short windows do not lead the parameters off again.
    track = ladder(last.model, last.weights, track, lengths[:1])[0].track
    return ladder(last.model, last.weights, track, lengths, free, error_control=error_control)


def _unless_worse_than(
    guesses: Weights, last: Estimate, free: tuple[str, ...], patient: bool
) -> Estimate:
    """Short windows can lead away from a good guess. The longest then begin from it instead."""
    problem = last.problem
    # A field's starts are costly to estimate, and depend little on the parameters.
    steps = 0 if problem.track.table.grid_shape else 2
    guessed = minimise(problem, guesses, starts=last.simulation.starts, steps=steps)
    return (
        resumed(guessed, free, patient=patient)
        if by_evidence(guessed, last).gain > 2 * ROUGH
        else last
    )


def _tied(
    problem: Problem, weights: Weights, free: tuple[str, ...], starts: np.ndarray | None
) -> tuple[Weights, np.ndarray | None]:
    """The best weights and starts while each window's start is held near the end before it.

    Free hidden starts can imitate almost any parameter. Here a gap costs what the errors that it
    causes in a typical row would, so no state needs a scale.
    """
    for tightness in _TIGHTNESS:
        simulation = problem.simulate(weights, starts)
        blocks = Linearisation(
            problem, simulation, Unknowns(problem.model, weights, ())
        ).start_blocks
        assert blocks is not None
        by_row = np.einsum("gii->gi", blocks[0]) / (problem.windows.steps[:, None] + 1)
        problem = problem.joined(tightness * np.sqrt(np.median(by_row, axis=0)))
        # At first the noise is as large as the signal, so a small gain in nats is a large one.
        tolerance = ROUGH * min(float(np.mean(problem.each("square", simulation))), 1)
        found = minimise(
            problem, weights, free, starts=starts, tolerance=tolerance, steps=20, calibrate=False
        )
        weights, starts = found.weights, found.simulation.starts
    return weights, starts
