"""The marginal likelihood of a population of runs, by Laplace's approximation.

Each run has deviates η ~ N(0, Ω), with Ω diagonal. Least squares finds their mode, and integrating
them out adds half the logarithm of det(1 + Ω A) to the cost, where A is the Gauss-Newton curvature
of the run's own errors. Pharmacometricians know this as FOCE with interaction (Wang, 2007, J.
Pharmacokinet. Pharmacodyn. 34:575). Every step is a sum over runs, so the cost is linear in them.
"""

from dataclasses import dataclass
from functools import cached_property, partial

import jax
import numpy as np
from jaxtyping import Float
from scipy import sparse

from aphynity_jax.inference.blocks import Blocks
from aphynity_jax.inference.normal_equations import (
    LEAST_DAMPING,
    Linearisation,
    NormalEquations,
)
from aphynity_jax.inference.problem import Problem
from aphynity_jax.inference.simulation import Simulation
from aphynity_jax.model.param_space import Deviates

# A variance changes by no more than this factor in a step, since A is only local.
_LARGEST_RATIO = 25.0
# Of its own standard error. A variance stays above this, from where it can grow again.
_LEAST_VARIANCE = 1e-4
# In spreads: the step of the finite difference of a Jacobian.
_NUDGE = 0.02
# Runs take up to so many steps of their own, while they promise this share of the common gain.
_OWN_STEPS, _WORTH_A_STEP = 4, 0.01
# In z. A slope says nothing of the determinant farther away than this.
_LONGEST_CORRECTION = 0.5
# Of Gauss-Newton's. A run with less is close to having two modes, and must not decide for all.
_LEAST_CURVATURE = 0.25


@dataclass(frozen=True, eq=False)
class Marginal:
    """What the data say of each run's deviates, once its starts and its other values follow.

    Attributes:
        curvature: (run, deviate, deviate) A.
        slope: (run, deviate) of the data's cost, at `deviates`.
        deviates: (run, deviate) their present values.
        spreads: (deviate,) the roots of Ω.
    """

    curvature: Float[np.ndarray, "run deviate deviate"]
    slope: Float[np.ndarray, "run deviate"]
    deviates: Float[np.ndarray, "run deviate"]
    spreads: Float[np.ndarray, " deviate"]

    @classmethod
    def of(cls, normal: NormalEquations) -> "Marginal":
        linear, model = normal.linear, normal.linear.problem.model
        drawn, spreads = Deviates.of(model.physics).local, model.scales.population.astype(float)
        rows = normal.run_rows[..., linear.unknowns.shared :] * linear.problem.inflation
        kept = rows[..., np.append(drawn, -1)]
        reduced = kept[:, drawn]
        if len(others := np.delete(np.arange(rows.shape[1]), drawn)):
            blocks = Blocks(rows[:, others][..., others], kept[:, others], LEAST_DAMPING)
            reduced = reduced - blocks.whitened[..., :-1].mT @ blocks.whitened
        deviates = np.asarray(linear.simulation.weights["runs"][:, drawn], float)
        curvature = reduced[..., :-1] - np.diag(spreads**-2.0)
        slope = reduced[..., -1] - deviates / spreads**2
        return cls(curvature, slope, deviates, spreads)

    @cached_property
    def _axes(self) -> tuple[np.ndarray, np.ndarray]:
        """The eigenvalues and eigenvectors of A, in units of the spreads."""
        scaled = np.nan_to_num(self.curvature * self.spreads * self.spreads[:, None])
        strength, axes = np.linalg.eigh(scaled)
        return np.maximum(strength, 0), axes

    @cached_property
    def covariance(self) -> Float[np.ndarray, "run deviate deviate"]:
        """Of each run's deviates, given its data: the inverse of A + 1/Ω."""
        strength, axes = self._axes
        return axes / (1 + strength[:, None]) @ axes.mT * self.spreads * self.spreads[:, None]

    @cached_property
    def modes(self) -> Float[np.ndarray, "run deviate"]:
        pull = self.slope + self.deviates / self.spreads**2
        return self.deviates - np.einsum("rij,rj->ri", self.covariance, pull)

    @property
    def costs(self) -> Float[np.ndarray, " run"]:
        """The nats by which the marginal likelihood is below that given the deviates, at a mode."""
        squares = np.square(self.deviates / self.spreads)
        return np.sum(squares + np.log1p(self._axes[0]), axis=1) / 2

    @property
    def leverage(self) -> float:
        """The degrees of freedom that the deviates take from the data."""
        return float(np.sum(self._axes[0] / (1 + self._axes[0])))

    @cached_property
    def precision(self) -> Float[np.ndarray, "run deviate deviate"]:
        """Of what each run alone would estimate: the inverse of Ω + 1/A."""
        strength, axes = self._axes
        share = strength / (1 + strength)
        return axes * share[:, None] @ axes.mT / self.spreads / self.spreads[:, None]

    @cached_property
    def information(self) -> Float[np.ndarray, "deviate deviate"]:
        """Fisher's, of the variances."""
        return np.sum(self.precision**2, axis=0) / 2

    def scored(self, skew: np.ndarray | float = 0.0) -> Float[np.ndarray, " deviate"]:
        """The variances after a step of Fisher's scoring. Zero for one that collapses.

        `skew` is `Skew.shifts`.
        """
        variances, information = self.spreads**2, self.information
        squares = self.modes * (self.modes - 2 * skew) / variances**2
        score = np.sum(squares - np.einsum("rii->ri", self.precision), axis=0) / 2
        size = np.sqrt(np.diag(information))
        found, free = variances.copy(), size > 0
        while free.any():
            scaled = information[np.ix_(free, free)] / size[free] / size[free, None]
            pull = (score - information[:, ~free] @ (found - variances)[~free])[free] / size[free]
            found[free] = variances[free] + np.linalg.lstsq(scaled, pull, 1e-6)[0] / size[free]
            if found.min() >= 0:
                break
            worst = np.argmin(found * size)
            found[worst], free[worst] = 0, False
        return found

    def improved(self, skew: np.ndarray | float = 0.0) -> tuple[np.ndarray, float]:
        """More likely spreads, and the nats that they should gain."""
        old, information = self.spreads**2, np.diag(self.information)
        least = np.minimum(_LEAST_VARIANCE / np.sqrt(information + 1e-300), old)
        best = np.maximum(self.scored(skew), least)
        # A variance that has collapsed may return to its standard error at once.
        most = np.maximum(_LARGEST_RATIO * old, least / _LEAST_VARIANCE)
        new = np.clip(best, old / _LARGEST_RATIO, most)
        return np.sqrt(new), float(information @ (best - old) ** 2 / 2)


@dataclass(frozen=True, eq=False)
class Skew:
    """How Laplace's determinant depends on the parameters, where the model is not linear in them.

    Without it, the typical values are those of the joint mode, which few rows a run would bias.

    Attributes:
        tilt: (z,) its slope, with each run's mode following.
        shifts: (run, deviate) its slope by the deviates, over their curvature.
        leverage: The degrees of freedom that it takes from the noise, through the modes.
    """

    tilt: np.ndarray
    shifts: np.ndarray
    leverage: float

    @classmethod
    def of(cls, normal: NormalEquations) -> "Skew":
        linear, unknowns = normal.linear, normal.linear.unknowns
        problem, weights = linear.problem, linear.simulation.weights
        drawn, spreads = Deviates.of(problem.model.physics).local, problem.model.scales.population
        assert normal.runs is not None
        columns = (normal.runs.root @ normal.runs.root.mT)[..., drawn] / problem.inflation
        variances, axes = np.linalg.eigh(columns[:, drawn] / spreads / spreads[:, None])
        variances = np.maximum(variances, 1e-100)
        # The axes of each run's posterior, one spread long. Its other values follow.
        directions = columns / spreads @ (axes / variances[:, None])
        moves = np.eye(unknowns.shared)[:, unknowns.span(weights, "physics")]
        slopes, bending = _second_order(normal, moves, directions)
        slopes, count = np.einsum("rk,rkc->rc", variances, slopes), moves.shape[1]

        # The modes move as the true curvature says, which has the errors' bending in it.
        roots = np.sqrt(variances)
        relative = bending[..., count:] * roots[..., None] * roots[:, None]
        excess, turn = np.linalg.eigh((relative + relative.mT) / 2)
        inverse = turn / np.maximum(1 + excess, _LEAST_CURVATURE)[:, None] @ turn.mT
        response = roots * np.einsum("rkl,rl->rk", inverse, roots * slopes[:, count:])
        tilt = slopes[:, :count].sum(axis=0) - np.einsum(
            "rk,rkc->c", response, bending[..., :count]
        )
        shifts = np.einsum("rdk,rk->rd", directions[:, drawn], response)
        leverage = 2 * np.sum(shifts * weights["runs"][:, drawn] / spreads.astype(float) ** 2)
        step = normal.root(normal.whiten(moves @ tilt[:, None])) / problem.inflation
        trust = _LONGEST_CORRECTION / max(np.abs(moves.T @ step).max(), _LONGEST_CORRECTION)
        return cls(trust * tilt, trust * shifts, trust * float(leverage))


def is_near_modes(normal: NormalEquations) -> bool:
    """Within about a standard error in the average run, so that the approximation holds."""
    problem = normal.linear.problem
    return normal.gain * problem.inflation < len(np.unique(problem.index.run)) / 2


def calibrated_population(
    normal: NormalEquations, after: Simulation, skew: Skew | None
) -> tuple[Problem, float]:
    """The problem with new spreads and noise levels, and the nats that their change is worth.

    `after` is where the step from `normal` led.
    """
    before, hat = normal.linear.problem, normal.hat()
    leverage = normal.leverage(hat) + (skew.leverage if skew else 0) * before.counts / before.count
    problem = before.calibrated(after, leverage, normal.without_priors(), hat)
    spreads, nats = before.model.scales.population, 0.0
    if is_near_modes(normal):
        spreads, nats = Marginal.of(normal).improved(skew.shifts if skew else 0.0)
    change = np.log(problem.model.likelihood.levels / before.model.likelihood.levels, dtype=float)
    nats += float(np.maximum(before.counts - leverage, 0) @ change**2)
    if skew is not None:
        unknowns, slope = normal.linear.unknowns, np.zeros((len(normal.moving), 1))
        slope[unknowns.span(after.weights, "physics"), 0] = skew.tilt - before.tilt
        nats += float(np.sum(normal.whiten(slope) ** 2)) / 2 / before.inflation
        problem = problem.changed(tilt=skew.tilt)
    return problem.changed(model=problem.model.with_spreads(spreads)), nats


def nearer_modes(normal: NormalEquations, trial: Simulation) -> Simulation:
    """`trial`, with each run's deviates corrected for what a linear step missed.

    The valley of the cost curves differently in each run, and a common damping would creep along
    it at the pace of the worst. So each run takes steps of its own, with the Jacobian at hand.
    """

    linear, problem = normal.linear, normal.linear.problem
    drawn, unknowns = Deviates.of(problem.model.physics).local, linear.unknowns
    run, moves = linear.run_of_window[linear.window], np.eye(unknowns.local)[:, drawn]
    precision = problem.model.scales.population.astype(float) ** -2 / problem.inflation
    each = np.broadcast_to(moves, (unknowns.runs, *moves.shape))
    effects = normal.effects(np.zeros((unknowns.shared, len(drawn))), each)
    summing = sparse.csr_array(
        (np.ones(len(run)), (run, np.arange(len(run)))), shape=(unknowns.runs, len(run))
    )
    products = (effects[:, :, None] * effects[:, None]).reshape(len(run), -1)
    curvature = (summing @ products).reshape(-1, len(drawn), len(drawn)) + np.diag(precision)
    covariance, length = np.linalg.pinv(curvature, hermitian=True), np.ones(unknowns.runs)

    def costs(one: Simulation) -> np.ndarray:
        data = np.bincount(linear.run_of_window, problem.window_costs(one), unknowns.runs)
        return data + one.weights["runs"][:, drawn] ** 2 @ precision / 2

    now = costs(trial)
    for _ in range(_OWN_STEPS):
        errors = problem.each("pull", trial) * trial.sound / np.sqrt(problem.inflation)
        slope = summing @ (effects * errors.reshape(-1, 1))
        slope += precision * trial.weights["runs"][:, drawn]
        step = -length[:, None] * np.einsum("rij,rj->ri", covariance, slope)
        if not -np.sum(step * slope) > _WORTH_A_STEP * normal.gain:
            break
        step = step @ moves.T
        moved = trial.weights | {"runs": trial.weights["runs"] + step}
        other = problem.simulate(moved, trial.starts + _starts_following(normal, step))
        better = (reached := costs(other)) < now
        trial = _mixed(problem, other, trial, better)
        now, length = np.where(better, reached, now), np.where(better, length, length / 3)
    return trial


def _mixed(problem: Problem, new: Simulation, old: Simulation, chosen: np.ndarray) -> Simulation:
    """The `chosen` runs from `new`, and the others from `old`."""

    def pick(runs: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.where(chosen[runs], first.T, second.T).T

    run = problem.index.run
    by_entry = [(one.states, one.predicted, one.sound, one.noise, one.slopes) for one in (new, old)]
    return Simulation(
        old.weights | {"runs": np.where(chosen[:, None], new.weights["runs"], old.weights["runs"])},
        pick(run[problem.index.first], new.starts, old.starts),
        *jax.tree.map(partial(pick, run), *by_entry),
    )


def _starts_following(normal: NormalEquations, local: np.ndarray) -> np.ndarray:
    return normal.starts_following(np.zeros((len(normal.moving), 1)), local[..., None])[:, 0]


def decorrelating(effects: Float[np.ndarray, "row deviate"], run: np.ndarray) -> sparse.csr_array:
    """(row, row), which whitens errors that hold each run's deviates as well as unit noise.

    `effects` are those of one spread of each deviate, and `run` says whose each row is.
    """

    order = np.argsort(run, kind="stable")
    blocks = []
    for own in np.split(effects[order], np.flatnonzero(np.diff(run[order])) + 1):
        axes, sizes, _ = np.linalg.svd(own, full_matrices=False)
        blocks.append(np.eye(len(own)) + axes * (1 / np.hypot(1, sizes) - 1) @ axes.T)
    back = np.argsort(order)
    return sparse.csr_array(sparse.block_diag(blocks))[back][:, back]


def _second_order(
    normal: NormalEquations, moves: np.ndarray, directions: np.ndarray
) -> Float[np.ndarray, "2 run direction column"]:
    """How the effects of the shared `moves`, then of the `directions`, change along each direction.

    That is summed over each run's values: times the direction's own effect, and times the errors.
    Second derivatives commute, so one more Jacobian for each direction gives all of them.
    """
    linear, problem, simulation = normal.linear, normal.linear.problem, normal.linear.simulation
    runs, _, count = directions.shape
    still, run = np.zeros((len(moves), count)), linear.run_of_window[linear.window]

    def effects(at: Linearisation) -> np.ndarray:
        return np.hstack([normal.effects(moves, at=at), normal.effects(still, directions, at)])

    here = effects(linear)
    found = np.zeros((2, runs, count, here.shape[1]))
    for k in range(count):
        step = _NUDGE * directions[..., k]
        weights = simulation.weights | {"runs": simulation.weights["runs"] + step}
        near = problem.simulate(weights, simulation.starts + _starts_following(normal, step))
        change = effects(Linearisation(problem, near, linear.unknowns)) - here
        change *= near.sound.reshape(-1, 1) * problem.inflation / _NUDGE
        for total, factor in zip(found, (here[:, k - count], linear.columns[:, -1]), strict=True):
            np.add.at(total[:, k], run, factor[:, None] * change)
    return found
