"""95 % intervals, from how far the estimates move when a block of the data is left out."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.stats import t as student

from aphynity_jax.data.windows import tile
from aphynity_jax.discovery.misfit import Misfit
from aphynity_jax.discovery.subsets import inverse
from aphynity_jax.inference.marquardt import linearise, minimise
from aphynity_jax.inference.problem import Problem, Simulation
from aphynity_jax.inference.unknowns import Unknowns

FEWEST_BLOCKS = 8
_MOST_BLOCKS = 20
# Observations beyond the number of unknowns.
FEWEST_SPARE = 20


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """
    Attributes:
        unknowns: What it is about.
        deviations: (any, unknown). The covariance is deviationsᵀ deviations.
        quantile: The half-width of an interval, in standard deviations.
        bias: (unknown,) how far the best fit lies from the weights that were given.
        jackknife: Whether blocks were left out. If not, the errors were taken as white noise.
    """

    unknowns: Unknowns
    deviations: np.ndarray
    quantile: float
    bias: np.ndarray
    jackknife: bool

    @property
    def half_widths(self) -> np.ndarray:
        return self.quantile * np.linalg.norm(self.deviations, axis=0) + np.abs(self.bias)


def uncertainty(
    problem: Problem, shot: Simulation, free: tuple[str, ...], shortest: int
) -> Uncertainty | None:
    """Of the `free` keys of the weights, to first order. None with too little data.

    Errors with a pattern need several windows, so they are cut, but not below `shortest` steps.
    """
    unknowns, misfit = Unknowns(problem.model, shot.weights, free), Misfit.of(problem, shot)
    if not (misfit.white or misfit.negligible) and len(problem.windows) < FEWEST_BLOCKS:
        problem, shot = _in_more_windows(problem, shot, shortest)
    moving = unknowns.lower < unknowns.upper
    spare, windows = misfit.spare - np.sum(moving & unknowns.physical), len(problem.windows)
    # Leaving a run out says nothing about that run's own values.
    jackknife = windows >= FEWEST_BLOCKS and not (unknowns.local and misfit.white)
    if spare < FEWEST_SPARE or not (jackknife or misfit.white or misfit.negligible):
        return None
    blocks = np.array_split(np.arange(windows), min(windows, _MOST_BLOCKS) if jackknife else 1)
    kept = np.ix_(*[np.append(moving, True)] * 2)
    grams = [_gram(problem, shot, unknowns, block)[kept] for block in blocks]
    if not np.isfinite(grams).all():
        return None
    variance = problem.count * misfit.loss / misfit.independent
    whole = np.sum(grams, axis=0)
    # A network's weights have the prior under which they were fitted.
    network = np.flatnonzero(~unknowns.physical[moving])
    whole[network, network] += variance
    whole[network, -1] += variance * unknowns.vector(shot.weights)[moving][network]
    best, root = _step(whole), _root(inverse(whole[:-1, :-1]))

    if jackknife:
        moves = np.array([_step(whole - gram) for gram in grams])
        deviations = (moves - moves.mean(axis=0)) * np.sqrt(1 - 1 / len(blocks))
    else:
        deviations = np.sqrt(variance * misfit.spare / spare) * root
    if not misfit.white and (
        misfit.negligible or problem.model.tiers or not problem.track.estimated
    ):
        # The solver's error, or what a network failed to learn, does not average out: it may all
        # lie along one parameter's effect.
        systematic = problem.count * max(misfit.loss, misfit.floor)
        deviations = np.concatenate([deviations, np.sqrt(systematic) / 2 * root])
    spread, bias = np.zeros((len(deviations), len(unknowns))), np.zeros(len(unknowns))
    spread[:, moving], bias[moving] = deviations, best
    quantile = float(student.ppf(0.975, len(blocks) - 1 if jackknife else spare))
    return Uncertainty(unknowns, spread, quantile, bias, jackknife)


def _in_more_windows(
    problem: Problem, shot: Simulation, shortest: int
) -> tuple[Problem, Simulation]:
    track, steps = problem.tracked(shot), int(problem.windows.steps.max())
    while len(windows := tile(track.table, steps)) < FEWEST_BLOCKS:
        if (steps := steps * 7 // 8) < shortest:
            return problem, shot
    cut = Problem(problem.model, track, windows)
    cut.stiffness = problem.stiffness
    return cut, minimise(cut, shot.weights, iterations=10).shot


def _gram(problem: Problem, shot: Simulation, unknowns: Unknowns, block: np.ndarray) -> np.ndarray:
    part = Problem(problem.model, problem.track, problem.windows[block])
    part.stiffness, entries = problem.stiffness, np.isin(problem.entries.window, block)
    own = replace(
        shot, starts=shot.starts[block], states=shot.states[entries], errors=shot.errors[entries]
    )
    return linearise(part, own, unknowns).reduced(0) * part.count


def _step(gram: np.ndarray) -> np.ndarray:
    return -inverse(gram[:-1, :-1]) @ gram[:-1, -1]


def _root(covariance: np.ndarray) -> np.ndarray:
    """R, with RᵀR the covariance."""
    size = np.sqrt(np.diag(covariance))
    safe = np.where(size > 0, size, 1.0)
    strength, directions = np.linalg.eigh(covariance / safe / safe[:, None])
    return (directions * np.sqrt(np.maximum(strength, 0))).T * size
