"""The Gauss-Newton model of a problem, with all that is local eliminated block by block.

A general solver would treat thousands of window starts and per-run parameters as dense unknowns.
Each touches only its own rows, so one elimination serves both, at a cost linear in the data.
"""

import copy
from functools import cached_property

import numpy as np
import scipy.linalg
from jaxtyping import Float

from aphynity_jax.inference.blocks import Blocks, Groups, JoinedBlocks, sketch
from aphynity_jax.inference.grid_columns import grid_columns
from aphynity_jax.inference.jacobians import Dense
from aphynity_jax.inference.pointwise import pointwise_columns
from aphynity_jax.inference.problem import Problem
from aphynity_jax.inference.simulation import Simulation
from aphynity_jax.inference.unknowns import Unknowns
from aphynity_jax.model.param_space import (
    Deviates,
    ParamPrior,
    by_run,
    per_run_slots,
    separate_slots,
)

# Of each unknown's own curvature. It only keeps a factorisation alive.
LEAST_DAMPING = 1e-10
# In z, so about a factor of seven: a parameter that barely shows must not leap out of sight.
LONGEST_STEP = 2.0
# Leverage is summed exactly over this many unknowns, and sketched at random over more.
_SKETCH = 32


class Linearisation:
    """The first-order effect of every unknown on every weighted error, or on other `errors`.

    Attributes:
        columns: (value, [shared, local, error]).
        gram: Their Gram matrix, before anything is eliminated but the starts of a grid.
        gaps: (continued, state, [the earlier start, shared, local, error]), if windows are joined.
        fields: How those respond, if they are estimated.
        gain: (entry, grid..., observed) the weight of each prediction's change.
        jacobian: That of an ODE's predictions. It may be given, from a nearby simulation.
        network_scale: The mean curvature of a network's weights, if the columns do not show it.
    """

    def __init__(
        self,
        problem: Problem,
        simulation: Simulation,
        unknowns: Unknowns,
        jacobian: Dense | None = None,
        errors: np.ndarray | None = None,
    ) -> None:
        self.problem, self.simulation, self.unknowns = problem, simulation, unknowns
        index, scale = problem.index, simulation.sound / np.sqrt(problem.inflation)
        gain, pull = (problem.each(method, simulation) * scale for method in ("gain", "pull"))
        pull = pull if errors is None else errors * (gain > 0)
        self.gaps: np.ndarray | None = None
        self.run_of_window = index.run[index.first]
        self.by_start = self.fields = None
        self.gain, self.jacobian = gain, jacobian
        self.network_scale: float | None = None
        self.error_squares = float(np.sum(np.square(pull)))
        if problem.points is not None:
            self.columns = pointwise_columns(problem, simulation, unknowns, gain, pull)
        elif problem.track.table.grid_shape:
            self.columns, self.fields = grid_columns(problem, simulation, unknowns, gain, pull)
        else:
            self.jacobian = jacobian or problem.jacobian(simulation, unknowns)
            values = self.jacobian.values.reshape(gain.size, -1)
            states, gain = simulation.starts.shape[-1], gain.reshape(-1, 1)
            self.columns = np.empty((gain.size, values.shape[1] - states + 1))
            np.multiply(values[:, states:], gain, out=self.columns[:, :-1])
            self.columns[:, -1] = pull.ravel()
            self.by_start = values[:, :states] * gain if problem.track.estimated else None
            if problem.gap_gain.any():
                slopes = self.jacobian.ends[problem.continued] * problem.gap_gain[:, None]
                self.gaps = np.dstack([slopes, np.nan_to_num(problem.gaps(simulation))])
        self._of_noise = None if simulation.noise is None else self._noise_columns(scale)
        self.gram = self._own_gram()
        if self.gaps is not None:
            self.gram += self._gap_grams.sum(axis=0)
        if self.fields is not None:
            self.gram += self.fields.grams.sum(axis=0)

    def _own_gram(self) -> np.ndarray:
        gram = self.columns.T @ self.columns
        if self._of_noise is not None:
            at, columns = self._of_noise
            gram[np.ix_(at, at)] += columns.T @ columns
        return gram

    def _noise_columns(self, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Add a noise formula's own slopes to `columns`, and give what those cannot hold of them.

        Returns:
            Which columns these are, and further (value, column) rows of them.
        """
        problem, simulation, unknowns = self.problem, self.simulation, self.unknowns
        assert simulation.noise is not None
        growth, (at, slopes) = simulation.noise[1], problem.noise_slopes(simulation, unknowns)
        slopes = slopes.reshape(growth.size, slopes.shape[-1])
        at = np.append(at, np.arange(-unknowns.local - 1, 0))
        gain, pull, square, information = (
            problem.each(method, simulation) for method in ("gain", "pull", "square", "information")
        )
        joined = 2 * information * growth / np.where(gain > 0, gain, np.inf)
        self.columns[:, at[:-1]] += (joined * scale).reshape(-1, 1) * slopes
        rest = np.sqrt(np.maximum(2 * information - joined**2, 1e-12)) * problem.present
        errors = (1 - square - pull * joined) / np.where(problem.present, rest, np.inf)
        return at, np.column_stack([rest.reshape(-1, 1) * slopes, errors.ravel()]) * scale.reshape(
            -1, 1
        )

    @cached_property
    def _gap_grams(self) -> Float[np.ndarray, "window column column"]:
        assert self.gaps is not None
        columns = self.gaps[..., self.gaps.shape[1] :]
        grams = np.zeros((len(self.run_of_window), *(columns.shape[-1],) * 2))
        grams[self.problem.continued] = columns.mT @ columns
        return grams

    @cached_property
    def window(self) -> np.ndarray:
        """(value,) whose it is."""
        return np.repeat(self.problem.index.window, self.problem.present[0].size)

    @cached_property
    def by_window(self) -> Groups:
        return Groups((self.problem.windows.steps + 1) * self.problem.present[0].size)

    def widened(
        self,
        unknowns: Unknowns,
        columns: Float[np.ndarray, "value new"],
        prior_curvature: Float[np.ndarray, "new new"],
        prior_slope: Float[np.ndarray, " new"],
        scale: float,
    ) -> "Linearisation":
        """With directions of a network's weights as the last of the shared `unknowns`."""
        wide, count = copy.copy(self), self.unknowns.shared
        for name in ("start_blocks", "run_rows"):
            vars(wide).pop(name, None)
        wide.unknowns, wide.network_scale = unknowns, scale
        wide.columns = np.hstack([self.columns[:, :count], columns, self.columns[:, count:]])
        wide.gram = wide._own_gram()
        new, at = slice(count, -1), np.full(len(prior_slope), count)
        wide.prior_gram = np.insert(np.insert(self.prior_gram, at, 0, axis=0), at, 0, axis=1)
        wide.prior_gram[new, new] = prior_curvature
        wide.prior_gram[new, -1] = wide.prior_gram[-1, new] = prior_slope
        return wide

    def solved(self, damping: float = LEAST_DAMPING) -> "NormalEquations":
        return NormalEquations(self, damping)

    @cached_property
    def start_blocks(self) -> tuple[np.ndarray, np.ndarray] | None:
        if self.by_start is None:
            return None
        problem, products = self.problem, self.by_window.products
        own, cross = products(self.by_start, self.by_start), products(self.by_start, self.columns)
        cross[..., -1] += problem.start_precision * problem.start_offsets(self.simulation.starts)
        return own + np.diag(problem.start_precision), cross

    def starts(self, damping: float) -> Blocks | None:
        """The starts of an ODE's windows, factorised, if they are estimated."""
        if self.start_blocks is None:
            return None
        own, cross = self.start_blocks
        if self.gaps is None:
            return Blocks(own, cross, damping)
        earlier, gain = self.problem.continued, self.problem.gap_gain
        by_start, columns = np.split(self.gaps, [len(gain)], axis=-1)
        gaps, below = np.zeros((2, *own.shape))
        gaps[earlier] = by_start.mT @ by_start
        gaps[earlier + 1] += np.diag(gain**2)
        below[earlier] = -gain[:, None] * by_start
        cross = cross.copy()
        cross[earlier] += by_start.mT @ columns
        cross[earlier + 1] -= gain[:, None] * columns
        return JoinedBlocks(own, cross, damping, gaps, below)

    @cached_property
    def run_rows(self) -> np.ndarray:
        """(run, local, [shared, local, error]) of the Gram matrix, with the runs' priors."""
        unknowns, model, weights = self.unknowns, self.problem.model, self.simulation.weights
        each = self.by_window.products(self.columns[:, unknowns.shared : -1], self.columns)
        if self.fields is not None:
            each += self.fields.grams[:, unknowns.shared : -1]
        if self.gaps is not None:
            each += self._gap_grams[:, unknowns.shared : -1]
        if self._of_noise is not None:
            at, columns = self._of_noise
            each[..., at] += self.by_window.products(columns[:, -unknowns.local - 1 : -1], columns)
        rows = np.zeros((unknowns.runs, *each.shape[1:]))
        np.add.at(rows, self.run_of_window, each)
        z = by_run(model.physics, np.asarray(weights["physics"], float), weights["runs"])
        slopes, errors = (one[:, per_run_slots(model.physics)] for one in self._parameter_prior(z))
        at, drawn = np.arange(slopes.shape[1]), Deviates.of(model.physics).local
        slopes[:, drawn] = self.problem.inflation**-0.5 / model.scales.population.astype(float)
        errors[:, drawn] = slopes[:, drawn] * weights["runs"][:, drawn]
        rows[:, at, unknowns.shared + at] += slopes**2
        rows[:, at, -1] += slopes * errors
        return rows

    @cached_property
    def prior_gram(self) -> np.ndarray:
        """Of [shared, error]."""
        unknowns, weights, network = (
            self.unknowns,
            self.simulation.weights,
            self.problem.priors.network,
        )
        gram = np.zeros((unknowns.shared + 1,) * 2)
        if network is not None and unknowns.shared:
            gram = network.gram(weights, unknowns)
        if "physics" in unknowns.keys:
            where = unknowns.span(weights, "physics")
            slopes, errors = self._parameter_prior(np.asarray(weights["physics"], float))
            slopes[separate_slots(self.problem.model.physics)] = 0
            gram[where, where] += slopes**2
            gram[where, -1] = gram[-1, where] = slopes * errors
        return gram

    def _parameter_prior(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        prior, unit = ParamPrior.of(self.problem.model.physics), self.problem.model.space.unit
        return prior.slopes(unit, z), prior.errors(unit, z)


class NormalEquations:
    """A linearisation, damped and factorised.

    With `bounded`, an unknown that presses on a bound is held there.

    Attributes:
        gram: [[JᵀJ, Jᵀe], [eᵀJ, eᵀe]] of the shared unknowns with their priors, once the starts and
            the per-run values follow. It is not damped.
        moving: (shared,) which are not held.
        run_rows: Like the linearisation's, once the starts follow. Only where runs have unknowns.
    """

    def __init__(self, linear: Linearisation, damping: float, bounded: bool = True) -> None:
        self.linear, self.damping, unknowns = linear, damping, linear.unknowns
        shared, at = unknowns.shared, unknowns.vector(linear.simulation.weights)
        self._room = unknowns.lower - at, unknowns.upper - at

        def held(slope: np.ndarray, part: slice) -> np.ndarray:
            lower, upper = (room[part].reshape(slope.shape) for room in self._room)
            pressing = ((lower > -1e-6) & (slope > 0)) | ((upper < 1e-6) & (slope < 0))
            return (lower == upper) | (pressing & bounded)

        gram = linear.gram
        self.starts = linear.starts(damping)
        self.runs: Blocks | None = None
        if self.starts is not None:
            gram = gram - self.starts.taken()
        if unknowns.local:
            rows, own = linear.run_rows, np.arange(shared, shared + unknowns.local)
            if self.starts is not None:
                taken = self.starts.whitened[..., own].mT @ self.starts.whitened
                rows = rows.copy()
                np.subtract.at(rows, linear.run_of_window, taken)
            self.run_rows, stuck = rows, held(rows[..., -1], slice(shared, None))
            self.runs = Blocks(rows[..., own], np.delete(rows, own, axis=-1), damping, stuck)
            gram = np.delete(np.delete(gram, own, 0), own, 1) - self.runs.taken()
        self._local_gain = (linear.gram[-1, -1] - gram[-1, -1]) / 2
        if linear.fields is not None:
            self._local_gain += linear.fields.gain / (1 + damping)
        self.gram = gram + linear.prior_gram
        if "physics" in unknowns.keys:
            where = unknowns.span(linear.simulation.weights, "physics")
            self.gram[where, -1] += linear.problem.tilt / linear.problem.inflation
            self.gram[-1, where] = self.gram[where, -1]
        self.moving = ~held(self.gram[:-1, -1], slice(shared)) & np.isfinite(self.gram).all()

    @cached_property
    def _factor(self) -> tuple[np.ndarray, np.ndarray]:
        """The lower Cholesky factor of the moving unknowns at unit size, and that size."""
        unknowns = self.linear.unknowns
        curvature = self.gram[:-1, :-1][np.ix_(self.moving, self.moving)]
        size, physical = np.maximum(np.diag(curvature), 0), unknowns.physical[: unknowns.shared]
        # Each parameter has a scale of its own. A network's weights share one.
        if (own := physical[self.moving]).any():
            size[own] = 0.99 * size[own] + 0.01 * size[own].mean()
        if not own.all():
            size[~own] = self.linear.network_scale or size[~own].mean()
        size = np.sqrt(size + 1e-300)
        scaled, ridge = curvature / size / size[:, None], self.damping
        while True:
            try:
                return np.linalg.cholesky(scaled + ridge * np.eye(len(size))), size
            except np.linalg.LinAlgError:
                # Rounding made it indefinite.
                ridge *= 100

    def root(self, directions: np.ndarray) -> np.ndarray:
        """(shared, case): R times (moving, case) `directions`, where R Rᵀ is the covariance."""
        (factor, size), found = self._factor, np.zeros((len(self.moving), directions.shape[1]))
        if len(size):
            solved = scipy.linalg.solve_triangular(factor.T, directions, check_finite=False)
            found[self.moving] = solved / size[:, None]
        return found

    def whiten(self, slopes: np.ndarray) -> np.ndarray:
        """(moving, case): Rᵀ times (shared, case) `slopes`."""
        factor, size = self._factor
        scaled = slopes[self.moving] / size[:, None]
        if not len(size):
            return scaled
        return scipy.linalg.solve_triangular(factor, scaled, lower=True, check_finite=False)

    @cached_property
    def _whitened_slope(self) -> np.ndarray:
        return self.whiten(self.gram[:-1, -1:])

    @property
    def gain(self) -> float:
        """The nats that the step should gain."""
        return float(np.sum(self._whitened_slope**2) / 2 + self._local_gain)

    @cached_property
    def _shared_step(self) -> np.ndarray:
        return -self.root(self._whitened_slope)[:, 0]

    @property
    def overreach(self) -> float:
        """The longest move of a parameter that the equations ask for, over `LONGEST_STEP`."""
        unknowns = self.linear.unknowns
        moves = self._shared_step[unknowns.physical[: unknowns.shared]]
        return float(np.abs(moves).max(initial=0) / LONGEST_STEP)

    def step(self) -> tuple[np.ndarray, np.ndarray]:
        """The change of the unknowns, and of the starts."""
        return self.followed(self._shared_step / max(self.overreach, 1), error=1.0)

    def followed(self, shared: np.ndarray, error: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
        """The change of all unknowns and starts, within the bounds, when the shared ones move and
        the rest respond to that and to a share `error` of the errors.
        """
        linear, unknowns = self.linear, self.linear.unknowns
        lower, upper = self._room
        shared = np.clip(shared, lower[: len(shared)], upper[: len(shared)])
        local = np.zeros(unknowns.runs * unknowns.local)
        if self.runs is not None:
            local = self.runs.follow(np.append(shared, error)[None, :, None])[..., 0]
            model, longest = linear.problem.model, np.full(unknowns.local, LONGEST_STEP)
            longest[Deviates.of(model.physics).local] *= np.maximum(model.scales.population, 1)
            local = local.clip(-longest, longest)
        step = np.clip(np.append(shared, local), lower, upper)
        own = step[len(shared) :].reshape(unknowns.runs, unknowns.local, 1)
        return step, self.starts_following(shared[:, None], own, error)[:, 0]

    def starts_following(
        self, shared: np.ndarray, local: np.ndarray, error: float = 0.0
    ) -> Float[np.ndarray, "window case *grid state"]:
        """Their response to (shared, case), to (run, local, case), and to a share of the errors."""
        linear = self.linear
        own = local[linear.run_of_window]
        size = (len(own), 1, shared.shape[1])
        amounts = np.concatenate(
            [np.broadcast_to(shared, (len(own), *shared.shape)), own, np.full(size, error)], axis=1
        )
        if self.starts is not None:
            return self.starts.follow(amounts).mT
        if linear.fields is None:
            return np.zeros((len(own), shared.shape[1], *linear.simulation.starts.shape[1:]))
        amounts[:, -1] /= 1 + self.damping
        return -np.einsum("wc...,wck->wk...", linear.fields.absorbed, amounts)

    def effects(
        self, shared: np.ndarray, local: np.ndarray | None = None, at: Linearisation | None = None
    ) -> np.ndarray:
        """(value, case): what moving by (shared, case) and (run, local, case) does to the errors.

        The starts follow. So do the per-run values, unless they are given. `at` is a nearby
        linearisation, in which to make the very same moves.
        """
        linear, count = at or self.linear, self.linear.unknowns.shared
        found = linear.columns[:, :count] @ shared
        local = self.runs_following(shared) if local is None else local
        if self.runs is not None:
            found += linear.by_window.effects(
                linear.columns[:, count:-1], local[linear.run_of_window]
            )
        if linear.by_start is not None:
            found += linear.by_window.effects(
                linear.by_start, self.starts_following(shared, local).mT
            )
        return found

    def runs_following(self, shared: np.ndarray) -> Float[np.ndarray, "run local case"]:
        """The response of the per-run values to (shared, case)."""
        if self.runs is None:
            return np.zeros((self.linear.unknowns.runs, 0, shared.shape[1]))
        return self.runs.follow(np.pad(shared, ((0, 1), (0, 0)))[None])

    def nats_of(self, errors: np.ndarray) -> float:
        """By how much such `errors` of the solver, in units of the noise, could move the fit.

        A grid has so many values that only the part along the unknowns' effects matters.
        """
        linear, errors = self.linear, errors.ravel() / np.sqrt(self.linear.problem.inflation)
        if linear.problem.track.table.data.grid_shape and not linear.unknowns.local:
            errors = self.whiten(linear.columns[:, :-1].T @ errors[:, None])
        return float(np.sum(errors**2)) / 2

    def without_priors(self) -> np.ndarray | None:
        """The predictions, to first order, had the shared parameters no priors. None if they have
        none.
        """
        linear, problem = self.linear, self.linear.problem
        if problem.priors.network is not None or not linear.prior_gram.any():
            return None
        gram = np.nan_to_num(self.gram - linear.prior_gram)
        step = np.linalg.lstsq(gram[:-1, :-1], -gram[:-1, -1:], rcond=1e-9)[0]
        gain = problem.each("gain", linear.simulation) / np.sqrt(problem.inflation)
        change = self.effects(step).reshape(gain.shape) / np.where(problem.present, gain, np.inf)
        return linear.simulation.predicted + change

    def hat(self) -> np.ndarray:
        """(entry, grid..., observed, any): columns whose squares sum to each value's leverage.

        Groups share no rows, so one column serves all of them.
        """
        linear = self.linear
        columns = [self.effects(self.root(sketch(int(self.moving.sum()), _SKETCH)))]
        if self.runs is not None:
            own = self.runs.directions(_SKETCH)
            columns.append(self.effects(np.zeros((len(self.moving), own.shape[-1])), own))
        if self.starts is not None and linear.by_start is not None:
            columns.append(
                linear.by_window.effects(linear.by_start, self.starts.directions(_SKETCH))
            )
        if linear.fields is not None:
            columns.append(linear.fields.hat)
        joined = np.concatenate(columns, axis=1)
        return joined.reshape(*linear.problem.present.shape, joined.shape[1])

    def leverage(self, hat: np.ndarray | None = None) -> np.ndarray:
        """(observed,) the degrees of freedom that the unknowns take from each quantity."""
        problem, hat = self.linear.problem, self.hat() if hat is None else hat
        squares = np.einsum("...c,...c->...", hat, hat)
        return problem.by_quantity(squares)
