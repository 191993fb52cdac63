"""Prediction bands: where 95 % of new measurements are expected.

The model's own doubt is the linear effect of that in its weights, in each run's values and in the
state that the rows set. The noise of a measurement is added to that.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri, stdtrit

from aphynity_jax.data.trajectories import Trajectories, Trajectory
from aphynity_jax.data.windows import Windows
from aphynity_jax.errors import AphynityWarning
from aphynity_jax.inference.blocks import sketch
from aphynity_jax.inference.disturbed import Disturbed, disturbed
from aphynity_jax.inference.filtering import Memory, filtered
from aphynity_jax.inference.fitted import Fitted
from aphynity_jax.inference.forecast import Forecast, Prediction, predict
from aphynity_jax.inference.jacobians import Dense, Jacobian, Swept
from aphynity_jax.inference.kalman import Scatter
from aphynity_jax.inference.least_squares import Estimate
from aphynity_jax.inference.noise_formulas import levels_factor
from aphynity_jax.inference.normal_equations import Linearisation, NormalEquations
from aphynity_jax.inference.problem import HIDDEN_STARTS, Problem
from aphynity_jax.inference.simulation import WindowIndex, simulate
from aphynity_jax.inference.state_estimates import StateEstimates
from aphynity_jax.inference.substeps import with_accurate_steps
from aphynity_jax.inference.uncertainty import Uncertainty
from aphynity_jax.inference.unknowns import Unknowns
from aphynity_jax.model.noise import LogNormal, Poisson, Student
from aphynity_jax.model.param_space import per_run_slots
from aphynity_jax.solve.error_control import CHECK_TOLERANCE

_LEVEL = 0.975
# The doubt in a start is summed exactly over so many numbers, and that in a field over so many
# draws.
_EXACT, _DRAWS = 512, 8
# Cases at a time, and the most numbers in a Jacobian that is formed.
_CASES, _DENSE_VALUES = 64, 2**26


@dataclass(frozen=True, eq=False)
class Band(Forecast):
    """A forecast, and where 95 % of new measurements are expected.

    Attributes:
        low: (time, grid..., observed); None where the data were too few for an interval.
        high: Likewise.
    """

    low: np.ndarray | None = None
    high: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Predictor:
    """A fitted model, with what its bands need.

    Attributes:
        noise: (observed,) its noise levels.
        posterior: Of its weights. Without one there are no bands.
        rivals: Other models, whose forecasts a band covers too.
    """

    fitted: Fitted
    noise: np.ndarray
    posterior: Uncertainty | None = None
    rivals: Sequence[Fitted] = ()

    def predict(self, data: Trajectories, warmup: int, refine: bool = True) -> list[Band]:
        prediction = predict(self.fitted, data, warmup, refine)
        if self.posterior is None:
            return [Band(**vars(forecast)) for forecast in prediction.forecasts]
        if self.fitted.pushes is None:
            estimate, index = _onward(prediction)
        else:
            estimate = _pushed_onward(prediction)
            index = estimate.problem.index
        variance = np.zeros((len(prediction.table), *data[0].x.shape[1:]))
        variance[index.rows] = self.variance(estimate, index)
        if self.fitted.pushes is not None:
            # A row of the warm-up has been seen, so the model's doubt there is below the sensor's.
            seen = estimate.problem.present
            sensors = (
                self.deviation(estimate.simulation.predicted, self.noise * prediction.noise)[seen]
                ** 2
            )
            variance[seen] *= sensors / (variance[seen] + sensors)
        with warnings.catch_warnings(action="ignore", category=AphynityWarning):
            rivals = [predict(rival, data, warmup, refine).forecasts for rival in self.rivals]
        bands = []
        for i, (own, factor) in enumerate(
            zip(*map(prediction.by_run, (variance, prediction.noise)), strict=True)
        ):
            centres = [one[i].observed for one in (prediction.forecasts, *rivals)]
            ends = self.limits(centres, self.levels(data[i]) * factor, own)
            bands.append(Band(**vars(prediction.forecasts[i]), low=ends["low"], high=ends["high"]))
        return bands

    def variance(self, estimate: Estimate, index: WindowIndex) -> np.ndarray:
        """(entry, grid..., observed) of predictions on windows that start as `estimate`'s do."""
        assert self.posterior is not None
        if isinstance(estimate.problem, Disturbed):
            return self._pushed_variance(estimate)
        model, weights, problem = estimate.model, estimate.weights, estimate.problem
        unknowns = Unknowns(model, weights, self.posterior.free, settled=problem.settled)
        normal = Linearisation(problem, estimate.simulation, unknowns).solved()
        shared, local = self._doubts(normal)
        starts = normal.starts_following(shared, local)
        own = self._start_doubts(normal)
        starts = np.concatenate([starts, own], axis=1)
        shared = np.pad(shared.T, ((0, own.shape[1]), (0, 0)))
        local = np.pad(local.mT[normal.linear.run_of_window], ((0, 0), (0, own.shape[1]), (0, 0)))
        jacobian = self._jacobian(estimate, index, unknowns)
        total = np.zeros((len(index), *estimate.simulation.predicted.shape[1:]))
        size = int(np.clip(_DENSE_VALUES // 8 // total.size, 1, _CASES))
        for cases in (slice(k, k + size) for k in range(0, len(shared), size)):
            effects = jacobian.forward(starts[:, cases], shared[cases], local[:, cases])
            total += np.square(effects, dtype=float).sum(axis=1)
        return total

    def _pushed_variance(self, estimate: Estimate) -> np.ndarray:
        """What the filter doubts beyond the sensors, and the doubt in the parameters."""
        assert self.posterior is not None and estimate.simulation.noise is not None
        problem, simulation = estimate.problem, estimate.simulation
        unknowns = Unknowns(
            estimate.model, estimate.weights, self.posterior.free, settled=problem.settled
        )
        linear = Linearisation(problem, simulation, unknowns)
        shared, local = self._doubts(linear.solved())
        starts = np.zeros((len(problem.windows), shared.shape[1], simulation.starts.shape[-1]))
        jacobian = problem.jacobian(simulation, unknowns)
        effects = jacobian.forward(starts, shared.T, local.mT[linear.run_of_window])
        stated = problem.track.table.stated_sd(problem.index.rows)
        sensors = self.deviation(
            simulation.predicted, self.noise * (1 if stated is None else stated)
        )
        own = levels_factor(estimate.model, problem.index, simulation) ** 2
        return np.square(effects).sum(axis=1) + sensors**2 * np.maximum(
            estimate.simulation.noise[0] ** 2 - own, 0
        )

    def _doubts(self, normal: NormalEquations) -> tuple[np.ndarray, np.ndarray]:
        """Independent changes of the shared unknowns, (shared, case), and of (run, local, case)."""
        assert self.posterior is not None
        shared, fit = self.posterior.directions(), self.posterior.normal
        following = normal.runs_following(shared)
        if normal.runs is None:
            return shared, following
        own = normal.runs.root.copy()
        if fit.runs is not None and self.fitted.model.encoder is None:
            # A fitted run's values owe their doubt to the fit, and a new run's to its own rows.
            places = self.fitted.places(normal.linear.problem.track.table.data)
            known = (places >= 0) & (places < len(fit.runs.root))
            following[known] = fit.runs_following(shared)[places[known]]
            widening = self.posterior.widening[per_run_slots(self.fitted.model.physics)]
            own[known] = fit.runs.root[places[known]] * widening.max(initial=1.0)
        return np.pad(shared, ((0, 0), (0, own.shape[-1]))), np.dstack([following, own])

    def _start_doubts(
        self, normal: NormalEquations
    ) -> Float[np.ndarray, "window case *grid state"]:
        """Independent changes of the starts, from the noise of the rows that set them."""
        linear = normal.linear
        problem, simulation = linear.problem, linear.simulation
        starts = simulation.starts
        if normal.starts is not None:
            return normal.starts.directions(_EXACT).mT
        if linear.fields is not None:
            none, rng = Unknowns(problem.model, simulation.weights, ()), np.random.default_rng(0)
            noises = rng.standard_normal((_DRAWS + 1, *linear.gain.shape)) / np.sqrt(_DRAWS)
            # What the prior alone would do is taken off.
            noises[0] = 0
            moved = (Linearisation(problem, simulation, none, errors=one).fields for one in noises)
            still, *drawn = (one.absorbed for one in moved if one is not None)
            return np.concatenate(drawn, axis=1) - still
        if problem.track.estimated or not self.fitted.estimated:
            return np.zeros((len(starts), 0, *starts.shape[1:]))
        # The start is a measured row, noise and all.
        physics, rows = problem.model.physics, problem.windows.first
        stated = problem.track.table.stated_sd(rows)
        factor = levels_factor(problem.model, problem.index, simulation)[problem.index.first]
        sizes = self.deviation(
            simulation.predicted[problem.index.first],
            self.noise * (1 if stated is None else stated) * factor,
        )
        sizes = sizes[..., [physics.observed.index(name) for name in physics.states]]
        directions = sketch(starts[0].size, _DRAWS if self.fitted.grid_shape else _EXACT)
        return sizes[:, None] * directions.T.reshape(-1, *starts.shape[1:])

    def _jacobian(self, estimate: Estimate, index: WindowIndex, unknowns: Unknowns) -> Jacobian:
        """About the forecast, with as many sub-steps as that needs."""
        model, weights, table = estimate.model, estimate.weights, index.table
        checked = model.with_stepping(refine=self.fitted.error_control)
        simulation = simulate(checked, weights, index, estimate.simulation.starts, True)
        if self.fitted.error_control:
            states = np.full((len(table), *simulation.states.shape[1:]), np.nan, model.dtype)
            states[index.rows] = simulation.states
            track = StateEstimates(table, model.physics.states, states)
            model = with_accurate_steps(model, weights, track, CHECK_TOLERANCE)
        if table.grid_shape or simulation.states.size * unknowns.shared > _DENSE_VALUES:
            return Swept(model, index, simulation, unknowns, _DRAWS)
        return Dense(model, index, simulation, unknowns)

    def levels(self, run: Trajectory) -> np.ndarray:
        """Broadcasts against `run.x`. A row with no standard deviation gets the usual one."""
        physics, stated = self.fitted.model.physics, np.ones((len(run), len(self.noise)))
        for i in map(physics.observed.index, physics.sd_columns):
            own = np.full(len(run), np.nan) if run.sd is None else run.sd[:, i]
            known = own > 0
            if known.any():
                stated[:, i] = np.interp(np.arange(len(run)), np.flatnonzero(known), own[known])
            elif self.posterior is not None:
                fitted = self.posterior.estimate.track.table.data
                stated[:, i] = np.nanmedian(
                    np.concatenate([np.asarray(r.sd)[:, i] for r in fitted])
                )
        return np.expand_dims(self.noise * stated, tuple(range(1, run.x.ndim - 1)))

    def deviation(self, centre: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """About the standard deviation of a measurement, in the user's units."""
        return self.fitted.model.likelihood.each(
            "deviation", centre, np.broadcast_to(levels, centre.shape)
        )

    def limits(
        self, centres: Sequence[np.ndarray], levels: np.ndarray, variance: np.ndarray
    ) -> dict[str, np.ndarray]:
        """`low` and `high` about the model's prediction and its rivals', in the noise's family."""
        settled = self.posterior.quantiles[self.posterior.errors[0] > 0] if self.posterior else []
        quantile = float(np.median(np.append(settled, ndtri(_LEVEL))))
        deviation = self.deviation(centres[0], levels)
        ends = {
            "low": np.fmin.reduce(centres, dtype=float),
            "high": np.fmax.reduce(centres, dtype=float),
        }
        for i, family in enumerate(self.fitted.model.likelihood.families):
            tail = (
                stdtrit(family.freedom, _LEVEL) / ndtri(_LEVEL)
                if isinstance(family, Student)
                else 1
            )
            half = quantile * np.sqrt((tail * deviation[..., i]) ** 2 + variance[..., i])
            size = np.maximum(np.abs(centres[0][..., i], dtype=float), 1e-300)
            for sign, end in zip((-1, 1), ends.values(), strict=True):
                # Each is symmetric on the scale on which its noise is about normal.
                if isinstance(family, LogNormal):
                    end[..., i] *= np.exp(sign * np.minimum(half / size, 30))
                elif isinstance(family, Poisson):
                    # For Poisson's counts that is the square root.
                    extra = (
                        np.broadcast_to(levels, deviation.shape)[..., i]
                        if family.has_level
                        else 1e-9
                    )
                    step = half / (2 * np.sqrt(size + (extra * size) ** 2))
                    step = extra * np.minimum(step, np.sqrt(half) + quantile)
                    root = np.arcsinh(extra * np.sqrt(np.abs(end[..., i]))) + sign * step
                    end[..., i] = (np.sinh(np.clip(root, 0, 30)) / extra) ** 2
                else:
                    end[..., i] += sign * half
        return ends


def _onward(prediction: Prediction) -> tuple[Estimate, WindowIndex]:
    """The warm-up with a last window for each run, and the same windows run on to the end."""
    start, warm = prediction.start, prediction.warm
    track = start.problem.track.updated(start.problem.index.rows, start.simulation.states)
    first, last = start.problem.windows.first, start.problem.windows.last
    ends = track.table.stretches[1]
    # A forecast from a measured row owes nothing to the window that led there.
    lacking = np.setdiff1d(ends, last if track.estimated else first)
    first, last = np.append(first, lacking), np.append(last, lacking)
    windows = Windows(first, last)[np.argsort(first, kind="stable")]
    problem = Problem(start.model, track, windows, HIDDEN_STARTS)
    problem.settled = start.problem.settled
    estimate = replace(start, problem=problem, simulation=problem.simulate(start.weights))
    first, last = warm[windows.first], warm[windows.last]
    final = np.diff(prediction.table.run[first], append=-1) != 0
    onward = Windows(first, np.where(final, prediction.table.stretch_end[last], last))
    return estimate, WindowIndex(prediction.table, onward)


def _pushed_onward(prediction: Prediction) -> Estimate:
    """The filter over all rows, with no measurement after the warm-up."""
    start, table = prediction.start, prediction.table
    unseen = table.without(~np.isin(np.arange(len(table)), prediction.warm))
    states = np.zeros((len(table), start.simulation.starts.shape[-1]))
    track, warmed = replace(start.track, table=unseen, states=states), disturbed(start)
    problem = Disturbed(start.model, track, warmed.guess, warmed.priors, warmed.doubt)
    problem.settled = warmed.settled
    return replace(
        start, problem=problem, simulation=problem.simulate(start.weights, start.simulation.starts)
    )


@dataclass(frozen=True, eq=False)
class Filtered(Band):
    """What `Result.filter` gives for one run. The next call can go on from it."""

    _memory: Memory | None = field(default=None, repr=False)


def filter_bands(
    fitted: Fitted,
    scatter: Scatter,
    data: Trajectories,
    ahead: int,
    after: Sequence[Filtered] | None = None,
    widening: np.ndarray | float = 1.0,
) -> list[Filtered]:
    """`widening` is for each quantity's band. The other arguments are those of `Result.filter`."""
    earlier = [after] if isinstance(after, Filtered) else after
    memories = None if earlier is None else [getattr(one, "_memory", None) for one in earlier]
    plain, found = Predictor(fitted, fitted.model.likelihood.levels), []
    readings = filtered(fitted, scatter, data, ahead, memories)
    for run, (read, memory) in zip(data, readings, strict=True):
        levels = plain.levels(run) * widening
        own = levels * np.sqrt(scatter.sensors)
        whole = plain.deviation(read.predicted, levels) * read.factor
        ends = plain.limits(
            [read.predicted], own, whole**2 - plain.deviation(read.predicted, own) ** 2
        )
        forecast = (
            run.name,
            run.t,
            read.states,
            read.predicted,
            fitted.known_values(memory.learned),
        )
        found.append(Filtered(*forecast, ends["low"], ends["high"], memory))
    return found


def needed_widening(fitted: Fitted, scatter: Scatter, data: Trajectories, ahead: int) -> np.ndarray:
    """(observed,) by how much the filter's bands must grow to hold 95 % of these measurements."""
    pairs = zip(data, filter_bands(fitted, scatter, data, ahead), strict=True)
    shares = np.concatenate(
        [
            (run.x - one.observed)
            / (
                np.select(
                    [run.x > one.observed, run.x <= one.observed],
                    [np.asarray(one.high), np.asarray(one.low)],
                    np.nan,
                )
                - one.observed
            )
            for run, one in pairs
        ]
    )
    return np.array(
        [np.quantile(np.append(one[one >= 0], 0), 2 * _LEVEL - 1).clip(1) for one in shares.T]
    )
