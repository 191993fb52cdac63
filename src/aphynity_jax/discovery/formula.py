"""Choose the formula's terms on the trajectories, fitting them together with the physics."""

from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
from scipy.special import chdtri

from aphynity_jax.discovery.candidate_model import CandidateModel
from aphynity_jax.discovery.screening import Candidate
from aphynity_jax.discovery.subsets import Regression, Subset
from aphynity_jax.inference.comparison import by_evidence
from aphynity_jax.inference.continuation import continuation
from aphynity_jax.inference.guards import GRID_VALUES, NUMERICAL_ERROR
from aphynity_jax.inference.least_squares import Estimate, minimise
from aphynity_jax.inference.problem import HIDDEN_STARTS, Problem
from aphynity_jax.inference.state_estimates import StateEstimates
from aphynity_jax.inference.substeps import SOLVER_TOLERANCE, StepTest
from aphynity_jax.inference.unknowns import FREE
from aphynity_jax.models.forecaster import Forecaster, Weights
from aphynity_jax.runs.fitted import Fitted

# The most terms in one state of a short formula.
LONGEST = 6
# The chance that noise alone brings in a term.
_FALSE_ALARM = 0.005
# Changes of the formula on windows of one length, and least-squares steps for each.
_ROUNDS, _STEPS, _GRID_STEPS = 6, 25, 8


@dataclass(frozen=True, eq=False)
class Formula:
    """Some of the candidates, fitted with the physics."""

    candidates: CandidateModel
    estimate: Estimate

    @property
    def terms(self) -> Subset:
        return self.candidates.terms(self.estimate.model)

    @property
    def coefficients(self) -> list[tuple[Candidate, float]]:
        values = self.candidates.coefficients(self.estimate.weights)
        return [
            (self.candidates.shortlist.candidates[i], float(values[i])) for i in sorted(self.terms)
        ]

    @property
    def length(self) -> int:
        """The most terms in any one state."""
        states = [self.candidates.shortlist.candidates[i].state for i in self.terms]
        return int(np.bincount(states, minlength=1).max())

    @property
    def leaves_noise(self) -> bool:
        """Whether its errors are white, or no larger than the numerical method's."""
        problem = self.estimate.problem
        numerical = self.estimate.loss < numerical_floors(problem).mean()
        return numerical or (problem.track.estimated and problem.inflation == 1)

    def with_terms(self, terms: Subset) -> Forecaster:
        """Its model, with other candidates free."""
        return replace(self.estimate.model, space=self.candidates.model(terms).space)

    def as_fitted(self, like: Fitted) -> Fitted:
        model = self.estimate.model.with_noise(like.model.scales.noise)
        return replace(like, model=model, weights=self.estimate.weights)


def find_formula(
    candidates: CandidateModel, weights: Weights, track: StateEstimates, lengths: tuple[int, ...]
) -> list[Formula]:
    """From the shortlist's first formula and the hybrid's `weights`, on ever longer windows."""
    shortlist = candidates.shortlist
    terms = Subset(np.flatnonzero(shortlist.coefficients * candidates.allowed).tolist())
    weights = candidates.weights(weights, shortlist.coefficients)
    shift = np.append(shortlist.shift, np.zeros(len(shortlist.units)))
    model, weights = candidates.model(terms), candidates.moved(weights, shift, terms)
    if not (model.integrator.adaptive or track.table.data.grid_shape):
        # Finer than a fit's, or a term would make up for the solver's error.
        test, now = StepTest(model, weights, track), model.integrator.substeps
        model = model.with_substeps(test.enough(SOLVER_TOLERANCE / 16, now, 4 * now) or now)
    found = continuation(
        model,
        weights,
        track,
        lengths,
        FREE,
        priors=HIDDEN_STARTS,
        steps=_steps(track),
        improve=partial(_improved, candidates),
        grid_values=grid_values(track),
    )
    return [Formula(candidates, estimate) for estimate in found]


def grid_values(track: StateEstimates) -> int:
    """Fewer than in a fit, since every candidate has a derivative."""
    return GRID_VALUES // (8 if track.estimated else 2)


def numerical_floors(problem: Problem) -> np.ndarray:
    """(observed,) the squared errors that the solver, or on a grid a stencil, could cause."""
    index, measured = problem.index, problem.track.table.observations(problem.index.rows)
    change = (measured - measured[index.first[index.window]]) / problem.model.scales.observed_spread
    squares = problem.by_quantity(np.nan_to_num(np.square(change, dtype=float)))
    share = NUMERICAL_ERROR if problem.track.table.data.grid_shape else SOLVER_TOLERANCE
    return share**2 * squares / np.maximum(problem.by_quantity(~np.isnan(change)), 1) + 1e-20


def _steps(track: StateEstimates) -> int:
    return _GRID_STEPS if track.table.data.grid_shape else _STEPS


def _improved(candidates: CandidateModel, estimate: Estimate) -> Estimate:
    """Add, drop and swap terms: proposed by the linearised problem, and judged by a full fit."""
    formula = Formula(candidates, estimate)
    tried, floors = {formula.terms}, numerical_floors(estimate.problem)
    for _ in range(_ROUNDS):
        present = formula.estimate
        for terms, weights, starts in _proposals(formula, tried, floors):
            tried.add(terms)
            problem = present.problem.changed(model=formula.with_terms(terms))
            trial = minimise(
                problem, weights, FREE, starts=starts, steps=_steps(problem.track), damping=1e-6
            )
            sizes = [_size(candidates, one) for one in (terms, formula.terms)]
            price = _price(len(candidates.shortlist.candidates)) * (sizes[0] - sizes[1])
            # A term must also gain more than the numerical error.
            if by_evidence(trial, present, price, [(1 + size) * floors for size in sizes]).gain > 0:
                formula = Formula(candidates, trial)
                break
        else:
            break
    return formula.estimate


def _proposals(
    formula: Formula, tried: set[Subset], floors: np.ndarray
) -> list[tuple[Subset, Weights, np.ndarray]]:
    """Other terms, each with the weights and the starts that the linearised problem gives them."""
    estimate, candidates = formula.estimate, formula.candidates
    problem, normal = estimate.problem, estimate.linearised(FREE).solved()
    if not np.isfinite(normal.gram).all():
        return []
    at = np.asarray(estimate.weights["physics"], float)
    free = np.arange(len(at)) < candidates.physical
    # The target is what the terms now explain, less the error.
    present = np.where(free, 0, np.tanh(at))
    change = np.eye(len(normal.gram))
    change[:, -1] = np.append(present, -1)
    change[:, np.flatnonzero(~free)[~candidates.allowed]] = 0
    regression = Regression(change.T @ normal.gram @ change, free)
    found = regression.search(
        min(len(formula.terms) + 4, LONGEST * len(problem.model.physics.states)), formula.terms
    )
    # What the starts could still gain is no term's doing.
    whole = normal.linear.error_squares + 1e-300
    floor = whole * floors.mean() / (estimate.loss + 1e-300)
    sizes = {terms: _size(candidates, terms) for terms in found}
    left = {
        s: max(whole + found[s] - found[formula.terms], 0) + (1 + sizes[s]) * floor for s in found
    }
    price = _price(len(candidates.shortlist.candidates))

    def ranked(count: float) -> list[Subset]:
        costs = {s: count / 2 * np.log(left[s]) + price * sizes[s] for s in found}
        better = (s for s in found if costs[s] < costs[formula.terms] and s not in tried)
        return sorted(better, key=costs.__getitem__)

    # The right terms would leave white errors, which count for more than the present ones do.
    counts = problem.count / problem.inflation ** np.array([1, 0.5, 0])
    rankings = [ranked(count) for count in counts]
    # The linearisation flatters a long leap, so the best small ones are a fallback.
    small = [s for s in rankings[1] if len(s - formula.terms) <= 1][:2]
    proposals = []
    for terms in dict.fromkeys([*(one[0] for one in rankings if one), *small]):
        weights = candidates.moved(estimate.weights, regression.solution(terms) - present, terms)
        proposals.append((terms, weights, estimate.simulation.starts))
    return proposals


def _size(candidates: CandidateModel, terms: Subset) -> float:
    return sum(1 + candidates.shortlist.candidates[i].term.complexity / 10 for i in terms)


@cache
def _price(candidates: int) -> float:
    """The nats that a term must gain, when it is the best of so many."""
    return float(chdtri(1, _FALSE_ALARM / candidates)) / 2
