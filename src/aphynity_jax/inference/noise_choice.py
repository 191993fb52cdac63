"""Why errors have a pattern: sensors that drift, forces that nobody measured, or neither."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations_with_replacement
from typing import Literal, NamedTuple

import numpy as np
from scipy.special import chdtrc

from aphynity_jax.data.splits import limited_rows
from aphynity_jax.formatting import listed
from aphynity_jax.inference.comparison import Score, by_evidence, compared, evidence
from aphynity_jax.inference.continuity import better_interpolation, refitted, trial_steps
from aphynity_jax.inference.correlation import DECISIVE, Spectrum
from aphynity_jax.inference.disturbed import Disturbed, disturbed, stated_scatter
from aphynity_jax.inference.fitted import Fitted
from aphynity_jax.inference.guards import NUMERICAL_ERROR
from aphynity_jax.inference.kalman import Scatter
from aphynity_jax.inference.ladder import resumed
from aphynity_jax.inference.least_squares import FINAL, FIRST_DAMPING, Estimate, Stop, minimise
from aphynity_jax.inference.noise_shape import shaped_likelihood
from aphynity_jax.inference.problem import Problem
from aphynity_jax.inference.state_estimates import StateEstimates
from aphynity_jax.inference.uncertainty import uncertainty
from aphynity_jax.inference.unknowns import FREE, NOISE, NOISY
from aphynity_jax.model.model import cast
from aphynity_jax.model.physics import takes_disturbances

Kind = Literal["white", "correlated", "process"]

# The filter's cost grows as the fourth power of the states and quantities.
MOST_CHANNELS = 16
# The choice is made on so many rows. With fewer than the second, it could not be.
_MOST_ROWS, _FEWEST_VALUES = 4096, 40
# The chance that true disturbances seem to depend on the states and inputs.
_FALSE_ALARM = 0.005
_VALUES_FOR_A_FEATURE = 8
_STEPS = 40
# Of two standard errors. Where the data cannot choose, the far smaller one is not to be trusted.
_AS_SURE = 2.0


class NoiseChoice(NamedTuple):
    """
    Attributes:
        estimate: With process noise, if that is the choice.
        fault: What still speaks against it, if anything does.
    """

    kind: Kind
    reason: str
    estimate: Estimate | None = None
    fault: str = ""

    def suffices_beside(self, hybrid: Estimate) -> bool:
        """Whether this physics, with its disturbances, leaves a network nothing to add."""
        if self.estimate is None:
            return False
        if self.fault and NOISE not in hybrid.weights:
            # Something is missing, so the network gets the same allowance.
            pushed = fitted_with([hybrid], hybrid.model.physics.states, NOISY)
            hybrid = _on_all_rows(pushed, hybrid)
        return not by_evidence(self.estimate, hybrid).worse


def chosen_noise(found: list[Estimate], unstated: Sequence[str], trained: bool) -> NoiseChoice:
    """From a ladder's estimates, whose last is the fit with white errors.

    Args:
        unstated: The inputs whose interpolation is left to the data.
        trained: Whether a network has improved on the physics.
    """
    last, physics = found[-1], found[-1].model.physics
    if physics.disturbed:
        pushed = _with_best_inputs(fitted_with(found, physics.disturbed, NOISY), unstated)
        reason = f"The model says that random forces push {listed(physics.disturbed)}."
        return NoiseChoice("process", reason, _on_all_rows(pushed, last), _foretold(pushed))
    if not has_pattern(last):
        return NoiseChoice("white", "The errors show no pattern.")
    if why := _untried(last, trained):
        return NoiseChoice("correlated", f"Process noise was not tried, since {why}.")
    pushed, drifting, gain = rival_stories(found, NOISY)
    # Where neither is decisive, the choice matters only if their parameters differ.
    if gain < -DECISIVE or (gain < 0 and not _agree(pushed, drifting)):
        return NoiseChoice("correlated", f"They fit {-gain:.3g} nats better than process noise.")
    if not (over_white := compared(_score(pushed), _white_score(pushed, last))).better:
        return NoiseChoice("correlated", "Process noise fits no better than white errors.")
    pushed = _with_best_inputs(pushed, unstated)
    if fault := _correlated(pushed):
        return NoiseChoice("correlated", f"Process noise is not the cause: with it, {fault}.")
    names = np.array(physics.states)[disturbed(pushed).scatter(pushed.weights).pushes > 0]
    beside = f"{gain:.3g} better than" if gain > DECISIVE else "about as well as"
    reason = (
        f"Random forces on {listed(names.tolist())} fit {over_white.gain:.3g} nats better than "
        f"white measurement errors, and {beside} correlated ones."
    )
    return NoiseChoice("process", reason, _on_all_rows(pushed, last), _foretold(pushed))


def _agree(pushed: Estimate, drifting: Estimate) -> bool:
    """Whether both give about the same parameters, and pushes claim to know them no better."""
    weights = pushed.weights | {key: drifting.weights[key] for key in FREE}
    moved = minimise(pushed.problem, weights, (NOISE,), starts=pushed.simulation.starts, steps=5)
    first, second = (uncertainty(one, NOISY).errors + 1e-12 for one in (pushed, drifting))
    return not by_evidence(moved, pushed).worse and bool(np.all(second < _AS_SURE * first))


def _with_best_inputs(estimate: Estimate, names: Sequence[str]) -> Estimate:
    """Pushes may have hidden how an input goes from row to row."""
    table, steps = estimate.track.table, trial_steps(trained=True)
    if not (better := better_interpolation(estimate, NOISY, names, steps)):
        return estimate
    kinds = dict(zip(table.data.inputs, table.interpolation, strict=True)) | better
    return refitted(estimate, table.with_inputs(table.data, (*kinds.values(),)), NOISY, _STEPS)


def has_pattern(estimate: Estimate) -> bool:
    """One beyond the numerical method's, or windows that one trajectory cannot join."""
    problem = estimate.problem
    series = problem.series(problem.each("residual", estimate.simulation))
    white = all(Spectrum.of(one[:_MOST_ROWS]).white for one in series if len(one))
    return estimate.loss > NUMERICAL_ERROR**2 and not (white and problem.whole)


def _untried(estimate: Estimate, trained: bool) -> str:
    problem, physics = estimate.problem, estimate.model.physics
    too_many = len(physics.states) + len(physics.observed) > MOST_CHANNELS
    reasons = {
        "the model says that nothing is disturbed": physics.disturbed is not None,
        "it is not defined on a grid": bool(problem.track.table.grid_shape),
        "it is not defined for this family of noise": not takes_disturbances(physics),
        "a network was fitted to the pattern": trained,
        "the states were not estimated": not problem.track.estimated,
        "there are too few measurements": problem.count < _FEWEST_VALUES,
        "there are too many states and observed quantities. Name some in `disturbed`": too_many,
        # Pushes would follow its readings, and hide the fault.
        "a sensor seems saturated": shaped_likelihood(estimate).limits
        != estimate.model.likelihood.limits,
        "the model blows up": not estimate.simulation.sound[problem.present].all(),
    }
    return next((reason for reason, holds in reasons.items() if holds), "")


def rival_stories(found: list[Estimate], free: tuple[str, ...]) -> tuple[Estimate, Estimate, float]:
    """With every state pushed, with every sensor drifting, and the nats that the first gains."""
    pushed = fitted_with(found, found[-1].model.physics.states, free, drifts=0.0)
    drifting = fitted_with(found[-1:], (), free, drifts=1.0)
    return pushed, drifting, compared(_score(pushed), _score(drifting)).gain


def what_is_left(estimate: Estimate) -> str:
    """Random forces leave errors that nothing before them foretells. A missing term does not."""
    return _correlated(estimate) or _foretold(estimate)


def _correlated(estimate: Estimate) -> str:
    names = [name for name, errors, _ in _steps(estimate) if not Spectrum.of(errors).white]
    return f"the errors of {listed(names)} are still correlated" if names else ""


def _foretold(estimate: Estimate) -> str:
    chances = {name: _chance_of_fit(known, errors) for name, errors, known in _steps(estimate)}
    names = [name for name, chance in chances.items() if chance < _FALSE_ALARM / len(chances)]
    return f"the errors of {listed(names)} depend on the states or the inputs" if names else ""


def _steps(estimate: Estimate) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Each quantity's errors of one step, with the states and inputs before them."""
    problem, simulation = estimate.problem, estimate.simulation
    index, table = problem.index, problem.track.table
    known = np.column_stack([simulation.states, table.u[index.rows]])[index.previous]
    later = problem.present & (index.previous < np.arange(len(index)))[:, None]
    errors = problem.each("residual", simulation)
    for name, own, counted in zip(table.data.observed, errors.T, later.T, strict=True):
        if len(rows := np.flatnonzero(counted)[:_MOST_ROWS]) >= _VALUES_FOR_A_FEATURE:
            yield name, own[rows], known[rows]


def _chance_of_fit(variables: np.ndarray, errors: np.ndarray) -> float:
    """That a cubic in them fits so well, by a score test that lets the errors differ in size."""
    variables = np.nan_to_num(variables - variables.mean(axis=0))
    variables /= variables.std(axis=0) + 1e-300
    places = range(variables.shape[1])
    terms = [one for degree in range(4) for one in combinations_with_replacement(places, degree)]
    # With few errors, only the plainest.
    terms.sort(key=lambda one: len(one) + len(set(one)))
    terms = terms[: len(errors) // _VALUES_FOR_A_FEATURE]
    scores = np.column_stack([errors * variables[:, list(one)].prod(axis=1) for one in terms])
    amounts, _, rank, _ = np.linalg.lstsq(scores, np.ones(len(errors)), rcond=1e-8)
    return float(chdtrc(rank, np.sum(scores @ amounts)))


def fitted_with(
    found: list[Estimate], names: Sequence[str], free: tuple[str, ...], drifts: float | None = None
) -> Estimate:
    """With these states pushed, on a sample of the rows. Without `drifts` the sensors have none."""
    last = found[-1]
    model, table = last.model, last.track.table
    series = last.problem.series(last.problem.each("residual", last.simulation))
    # Neighbours' differences show the sensor's own noise, whatever the slow pattern is.
    share = np.array([np.mean(np.diff(one) ** 2) / 2 if len(one) > 2 else 1.0 for one in series])
    share = np.where([one.estimated for one in model.physics.noise.values()], share + 1e-12, 1)
    memory = max(last.problem.inflation, 1) * np.median(np.diff(table.t)[np.diff(table.t) > 0])
    size = np.maximum(np.nanstd(last.simulation.states, axis=0), model.state_spread)
    pushes = np.isin(model.physics.states, names) * size**2 * min(last.loss, 1) / memory
    slow = np.zeros(0) if drifts is None else drifts / share
    guess = Scatter(pushes, np.ones(len(share)), slow, np.full(len(slow), 2 / memory))
    model = model.with_noise(model.likelihood.levels * np.sqrt(share))

    def begun(estimate: Estimate) -> Estimate:
        problem = Disturbed(model, _sampled(estimate.track), guess, last.problem.priors)
        weights = estimate.weights | {NOISE: problem.coordinates()}
        return Estimate(problem, problem.simulate(weights), Stop.OUT_OF_STEPS, FIRST_DAMPING)

    # Short windows are bent least by pushes, and long ones tie down a hidden state.
    routes = [
        begun(one) for one in dict.fromkeys([found[0], last] if "physics" in free else [last])
    ]
    best = min(routes, key=lambda one: one.problem.cost(one.simulation))
    return resumed(best, free, steps=_STEPS)


def _sampled(track: StateEstimates) -> StateEstimates:
    rows = limited_rows(track.table, _MOST_ROWS)
    if len(rows) == len(track.table):
        return track
    return replace(track, table=track.table.select(rows), states=track.at(rows))


def _on_all_rows(estimate: Estimate, whole: Estimate) -> Estimate:
    problem, table = disturbed(estimate), whole.track.table
    if len(problem.track.table) == len(table):
        return resumed(estimate, NOISY, tolerance=FINAL, steps=_STEPS)
    table = table.with_inputs(table.data, problem.track.table.interpolation)
    problem = Disturbed(
        problem.model, replace(whole.track, table=table), problem.guess, problem.priors
    )
    return minimise(problem, estimate.weights, NOISY, tolerance=FINAL, steps=_STEPS)


def _white_score(pushed: Estimate, white: Estimate) -> Score:
    """The score of white errors on the same rows."""
    if len(pushed.track.table) != len(white.track.table) or not white.problem.whole:
        problem = Problem(
            white.model, _sampled(white.track), pushed.problem.windows, white.problem.priors
        )
        white = minimise(problem, white.weights, FREE, steps=5)
    return evidence(white)._replace(inflation=1.0)


def _score(estimate: Estimate) -> Score:
    """With Akaike's nat for each level beyond the sensors' own."""
    problem = disturbed(estimate)
    found = problem.scatter(estimate.weights)
    levels = np.count_nonzero(found.pushes) + 2 * np.count_nonzero(found.drifts)
    return evidence(estimate, max(float(levels), 1.0))


def for_following(fitted: Fitted, estimate: Estimate) -> tuple[Fitted, Scatter]:
    """Whatever causes a pattern in its errors, a filter does better to allow for it."""
    if not has_pattern(estimate) or _untried(estimate, trained=False):
        model = fitted.model.with_noise(estimate.model.likelihood.levels)
        return replace(fitted, model=model), stated_scatter(model, None)
    pushed, drifting, gain = rival_stories([estimate], NOISY)
    best = pushed if gain > -DECISIVE else drifting
    weights = fitted.weights | cast({"physics": best.weights["physics"]}, best.model.dtype)
    if len(best.weights["runs"]) == len(weights["runs"]):
        weights["runs"] = best.weights["runs"]
    model = fitted.model.with_noise(best.model.likelihood.levels)
    return replace(fitted, model=model, weights=weights), disturbed(best).scatter(best.weights)
