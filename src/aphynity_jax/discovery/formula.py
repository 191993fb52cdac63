"""Choose the formula's terms on the trajectories, fitting them together with the physics."""

from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from scipy.stats import chi2

from aphynity_jax.discovery.candidate_model import CandidateModel
from aphynity_jax.discovery.misfit import Misfit
from aphynity_jax.discovery.screening import Candidate
from aphynity_jax.discovery.subsets import Regression, Subset
from aphynity_jax.inference.marquardt import Solution, linearise, minimise
from aphynity_jax.inference.problem import PULL_SHARE, Problem
from aphynity_jax.inference.state_estimates import StateEstimates
from aphynity_jax.inference.substeps import enough_substeps, with_substeps
from aphynity_jax.inference.unknowns import Unknowns
from aphynity_jax.models.forecaster import Forecaster, Weights, cast
from aphynity_jax.runs.fitted import Fitted

FREE = ("physics", "runs")
# The most terms in one state of a short formula.
LONGEST = 6
# The chance that noise alone brings in a term.
_FALSE_ALARM = 0.005
# Errors with a pattern count as this many at most, so that a term must remove a tenth of them.
_PATTERNED_ERRORS = 150
_ROUNDS = 6
# Past this growth of a small error within a window, the system is too chaotic for that length.
_GROWTH = 50.0
# Finer than a fit's, since the solver's bias has to vanish beside an interval.
_SOLVER_TOLERANCE = 2e-5
_GRID_VALUES = 2**18


@dataclass(frozen=True, eq=False)
class Formula:
    """Some candidates of a completion, fitted with the physics on windows of one length."""

    completion: CandidateModel
    terms: Subset
    window: int
    problem: Problem
    solution: Solution

    @cached_property
    def misfit(self) -> Misfit:
        return Misfit.of(self.problem, self.solution.shot)

    @property
    def coefficients(self) -> list[tuple[Candidate, float]]:
        candidates = self.completion.shortlist.candidates
        values = self.completion.coefficients(self.solution.weights)
        return [(candidates[i], float(values[i])) for i in sorted(self.terms)]

    @property
    def length(self) -> int:
        """The most terms in any one state."""
        states = [self.completion.shortlist.candidates[i].state for i in self.terms]
        return int(np.bincount(states, minlength=1).max())

    def as_fitted(self, like: Fitted) -> Fitted:
        return replace(like, model=self.problem.model, weights=self.solution.weights)

    def refitted(self, terms: Subset | None = None, window: int | None = None) -> "Formula":
        """With fewer terms, or on other windows."""
        terms, weights = self.terms if terms is None else terms, self.solution.weights
        weights = self.completion.moved(weights, np.zeros(len(weights["physics"])), terms)
        return _fit(self.completion, terms, weights, self.solution.track, window or self.window)


def find_formula(
    completion: CandidateModel,
    weights: Weights,
    track: StateEstimates,
    window_lengths: tuple[int, ...],
) -> Formula:
    """From the shortlist's first formula and the hybrid's `weights`, on ever longer windows."""
    shortlist = completion.shortlist
    terms = Subset(np.flatnonzero(shortlist.coefficients * completion.allowed).tolist())
    weights = completion.weights(weights, shortlist.coefficients)
    shift = np.append(shortlist.shift, np.zeros(len(shortlist.units)))
    weights = completion.moved(weights, shift, terms)
    completion = _with_finer_steps(completion, terms, weights, track)
    found = _improved(_fit(completion, terms, weights, track, window_lengths[0]))
    for window in window_lengths[1:]:
        if found.length > LONGEST or _growth(found, window) > _GROWTH:
            break
        longer = _improved(_weighted(found.refitted(window=window)))
        if longer.misfit.loss > max(3 * found.misfit.loss, 0.05):
            break
        found = longer
    return _improved(_weighted(found))


def shooting(model: Forecaster, track: StateEstimates, window: int, loss: float) -> Problem:
    """Windows that tile the track; on a grid, as many as the many derivatives can afford."""
    problem = Problem.tiled(model, track, window, pull=PULL_SHARE * loss)
    table = track.table
    if not table.data.grid_shape:
        return problem
    values = _GRID_VALUES // (4 if track.estimated else 1)
    count, windows = max(values // (table.row_size * window), 16), problem.windows
    group = table.run[windows.first] * bool(model.local_size)
    return Problem(model, track, windows.spread_by(group, count))


def _fit(
    completion: CandidateModel, terms: Subset, weights: Weights, track: StateEstimates, window: int
) -> Formula:
    problem = shooting(completion.model(terms), track, window, completion.loss)
    iterations = 8 if track.table.data.grid_shape else 25
    solution = minimise(problem, weights, FREE, iterations=iterations, damping=1e-6)
    return Formula(completion, terms, window, problem, solution)


def _improved(formula: Formula) -> Formula:
    """Add, drop and swap terms: proposed by the linearised problem, and judged by a full fit."""
    tried = {formula.terms}
    for _ in range(_ROUNDS):
        for terms, weights in _proposals(formula, tried):
            tried.add(terms)
            trial = _fit(formula.completion, terms, weights, formula.solution.track, formula.window)
            judge = min(formula, trial, key=lambda one: one.misfit.loss)
            before, after = (_cost(judge, one.terms, one.misfit.loss) for one in (formula, trial))
            if after < before:
                formula = trial
                break
        else:
            break
        if formula.length > LONGEST:
            break
    return formula


def _proposals(formula: Formula, tried: set[Subset]) -> list[tuple[Subset, Weights]]:
    problem, shot, completion = formula.problem, formula.solution.shot, formula.completion
    unknowns = Unknowns(problem.model, shot.weights, FREE)
    gram = linearise(problem, shot, unknowns).reduced(0)
    if not np.isfinite(gram).all():
        return []
    at, index = unknowns.vector(shot.weights), np.arange(len(unknowns))
    free = (index < completion.physical) | (index >= unknowns.shared)
    # The target is what the terms now explain, less the error.
    present = np.where(free, 0, np.tanh(at))
    change = np.eye(len(gram))
    change[:, -1] = np.append(present, -1)
    change[:, np.flatnonzero(~free)[~completion.allowed]] = 0
    regression = Regression(change.T @ gram @ change, free)
    found = regression.search(len(formula.terms) + 4, formula.terms)
    # What the starts could still gain is no term's doing.
    offset = formula.misfit.loss - found[formula.terms]
    costs = {s: _cost(formula, s, max(loss + offset, 0)) for s, loss in found.items()}
    better = [s for s in sorted(costs, key=costs.__getitem__) if costs[s] < costs[formula.terms]]
    # The linearisation flatters a long leap, so the best small one is a fallback.
    leaps = [s for s in better if s not in tried]
    steps = [s for s in leaps[1:] if len(s - formula.terms) <= 1]
    moves = {
        s: (regression.solution(s) - present)[: unknowns.shared] for s in leaps[:1] + steps[:2]
    }
    return [(s, completion.moved(shot.weights, move, s)) for s, move in moves.items()]


def _cost(judge: Formula, terms: Subset, loss: float) -> float:
    """An information criterion, in which a term must also gain more than the solver's error."""
    misfit, candidates = judge.misfit, judge.completion.shortlist.candidates
    count = misfit.independent if misfit.white else min(misfit.spare, _PATTERNED_ERRORS)
    size = sum(1 + candidates[i].term.complexity / 10 for i in terms)
    price = _threshold(len(candidates)) / max(count, 1)
    return float(np.log(loss + (1 + size) * misfit.floor) + price * size)


@cache
def _threshold(candidates: int) -> float:
    return float(chi2.isf(_FALSE_ALARM / candidates, 1))


def _weighted(formula: Formula) -> Formula:
    """Refitted with each observed quantity in units of its own error."""
    known, misfit = formula.completion.known, formula.misfit
    if len(misfit.losses) == 1:
        return formula
    noise = formula.problem.model.scales.observed_spread * np.sqrt(misfit.losses + misfit.floors)
    share = noise / formula.completion.spread
    spread = formula.completion.spread * np.maximum(share / share.max(), 0.1)
    if np.allclose(spread / known.scales.observed_spread, 1, atol=0.1):
        return formula
    known = replace(known, scales=replace(known.scales, observed_spread=cast(spread, known.dtype)))
    return replace(formula, completion=replace(formula.completion, known=known)).refitted()


def _growth(formula: Formula, window: int) -> float:
    problem = Problem.tiled(formula.problem.model, formula.solution.track, window)
    shot, spread = problem.shoot(formula.solution.weights), problem.model.state_spread
    nudge = 1e-4 * np.random.default_rng(0).choice([-1, 1], shot.starts.shape)
    moved = problem.shoot(shot.weights, shot.starts + nudge * spread)
    with np.errstate(all="ignore"):
        gap = np.abs(moved.states - shot.states)[problem.entries.last] / spread / 1e-4
    return float(np.quantile(np.nan_to_num(gap.mean(axis=-1), nan=1e9, posinf=1e9), 0.75))


def _with_finer_steps(
    completion: CandidateModel, terms: Subset, weights: Weights, track: StateEstimates
) -> CandidateModel:
    known, now = completion.known, completion.known.integrator.substeps
    if known.integrator.adaptive or track.table.data.grid_shape:
        return completion
    needed = enough_substeps(completion.model(terms), weights, track, _SOLVER_TOLERANCE) or now
    return replace(completion, known=with_substeps(known, int(np.clip(needed, now, 4 * now))))
