"""Prediction bands: where 95 % of new measurements are expected.

The model's own doubt comes from random draws of its weights and of the rows that set its state.
The noise of a measurement is added to that.
"""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import ndtri, stdtrit

from aphynity_jax.data.trajectories import Trajectories, Trajectory
from aphynity_jax.errors import AphynityWarning
from aphynity_jax.inference.uncertainty import Uncertainty
from aphynity_jax.models.forecaster import Weights
from aphynity_jax.models.noise import LogNormal, Poisson, Student, by_family
from aphynity_jax.runs.fitted import Fitted, KnownRun
from aphynity_jax.runs.prediction import Forecast, predict

# Adds a draw of noise to (values, their standard deviations).
Shake = Callable[[np.ndarray, np.ndarray], np.ndarray]

_DRAWS, _FEW_DRAWS = 32, 8
# Draws are shrunk by this factor and their effect stretched again, which keeps them first-order:
# a full step along a direction that the data leave open would derail a network.
_SHRINK = 0.1
_LEVEL = 0.975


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
        forecasts = predict(self.fitted, data, warmup, refine)
        if self.posterior is None:
            return [Band(**vars(forecast)) for forecast in forecasts]
        levels = [self.levels(run) for run in data]
        deviations = [
            self.deviation(one.observed, sd) for one, sd in zip(forecasts, levels, strict=True)
        ]

        def drawn(weights: Weights, shake: Shake) -> np.ndarray:
            shaken = _shaken(data, warmup, deviations, shake) if self.fitted.estimated else data
            fitted = replace(self.fitted, weights=weights, runs=_renamed(self.fitted, data, shaken))
            return np.concatenate([one.observed for one in predict(fitted, shaken, warmup, refine)])

        with warnings.catch_warnings(action="ignore", category=AphynityWarning):
            variances = np.split(self.variance(drawn), np.cumsum([len(run) for run in data]))
            rivals = [predict(rival, data, warmup, refine) for rival in self.rivals]
        bands = []
        for i, one in enumerate(forecasts):
            centres = [one.observed, *(rival[i].observed for rival in rivals)]
            ends = self.limits(centres, levels[i], variances[i])
            bands.append(Band(**vars(one), low=ends["low"], high=ends["high"]))
        return bands

    def variance(
        self, predicted: Callable[[Weights, Shake], np.ndarray], rough: bool = False
    ) -> np.ndarray:
        """Of what is `predicted` from drawn weights, and from measurements with drawn noise.

        For a run that was not fitted, the draws include the spread of each population. A `rough`
        variance takes fewer draws, as that of a field does.
        """
        assert self.posterior is not None
        weights, unknowns = self.fitted.weights, self.posterior.normal.linear.unknowns
        # A run folder may have kept only the first runs' data.
        own, rest = np.split(weights["runs"], [unknowns.runs])
        rng, count = (
            np.random.default_rng(0),
            _FEW_DRAWS if rough or self.fitted.grid_shape else _DRAWS,
        )
        total = np.zeros(())
        for seed in range(1, count + 1):
            step, ends = self.posterior.draw(rng, new_run=True), []
            # A central difference, since a network's weights have large effects of second order.
            for size in (_SHRINK, -_SHRINK):
                moved = unknowns.moved(weights | {"runs": own}, size * step)
                moved["runs"] = np.concatenate([moved["runs"], rest])
                ends.append(predicted(moved, partial(_shake, np.random.default_rng(seed), size)))
            total = total + np.square((ends[0] - ends[1]) / (2 * _SHRINK), dtype=float)
        return total / count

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
        families = self.fitted.model.physics.families
        return by_family(families, "deviation", centre, np.broadcast_to(levels, centre.shape))

    def limits(
        self, centres: Sequence[np.ndarray], levels: np.ndarray, variance: np.ndarray
    ) -> dict[str, np.ndarray]:
        """`low` and `high` about the model's prediction and its rivals', in the noise's family."""
        assert self.posterior is not None
        settled = self.posterior.quantiles[self.posterior.errors[0] > 0]
        quantile = float(np.median(np.append(settled, ndtri(_LEVEL))))
        deviation = self.deviation(centres[0], levels)
        ends = {
            "low": np.fmin.reduce(centres, dtype=float),
            "high": np.fmax.reduce(centres, dtype=float),
        }
        for i, family in enumerate(self.fitted.model.physics.families):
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
                    step = np.minimum(half / (2 * np.sqrt(size)), np.sqrt(half) + quantile)
                    end[..., i] = np.maximum(np.sqrt(np.abs(end[..., i])) + sign * step, 0) ** 2
                else:
                    end[..., i] += sign * half
        return ends


def _shake(
    rng: np.random.Generator, size: float, values: np.ndarray, deviation: np.ndarray
) -> np.ndarray:
    shift = size * deviation * rng.standard_normal(values.shape)
    # A count or a concentration must keep its sign.
    return values + np.where(np.abs(shift) < np.abs(values), shift, 0)


def _shaken(
    data: Trajectories, warmup: int, deviations: list[np.ndarray], shake: Shake
) -> Trajectories:
    runs = tuple(replace(run, x=np.array(run.x, float)) for run in data)
    for run, deviation in zip(runs, deviations, strict=True):
        run.x[:warmup] = shake(run.x[:warmup], deviation[:warmup])
    return replace(data, runs=runs)


def _renamed(fitted: Fitted, data: Trajectories, shaken: Trajectories) -> tuple[KnownRun, ...]:
    """A fitted run is known by its first row, so that must follow the shaking."""
    changed = {KnownRun.of(old): KnownRun.of(new) for old, new in zip(data, shaken, strict=True)}
    return tuple(changed.get(run, run) for run in fitted.runs)
