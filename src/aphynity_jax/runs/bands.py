"""Prediction bands: where 95 % of new measurements are expected.

The model's own doubt comes from random draws of its weights and of the rows that set its state.
The noise of a measurement is added to that.
"""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri, stdtrit

from aphynity_jax.data.trajectories import Trajectories, Trajectory
from aphynity_jax.errors import AphynityWarning
from aphynity_jax.inference.uncertainty import Uncertainty
from aphynity_jax.models.forecaster import Weights
from aphynity_jax.models.noise import LogNormal, Poisson, Student, by_family
from aphynity_jax.runs.fitted import Fitted, KnownRun
from aphynity_jax.runs.prediction import Forecast, predict

_DRAWS, _GRID_DRAWS = 48, 12
# Draws are shrunk by this factor and their effect stretched again, which keeps them first-order:
# a full step along a direction that the data leave open would derail a network.
SHRINK = 0.1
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
        levels, rng = [self.levels(run) for run in data], np.random.default_rng(0)
        deviations = [
            self.deviation(one.observed, sd) for one, sd in zip(forecasts, levels, strict=True)
        ]
        draws = list(self.draws(rng))
        variances = [np.zeros(one.observed.shape) for one in forecasts]
        with warnings.catch_warnings(action="ignore", category=AphynityWarning):
            for weights in draws:
                shaken = _shaken(data, warmup, deviations, rng) if self.fitted.estimated else data
                runs = _renamed(self.fitted, data, shaken)
                drawn = predict(
                    replace(self.fitted, weights=weights, runs=runs), shaken, warmup, refine
                )
                for variance, other, one in zip(variances, drawn, forecasts, strict=True):
                    variance += np.square((other.observed - one.observed) / SHRINK) / len(draws)
            rivals = [predict(rival, data, warmup, refine) for rival in self.rivals]
        bands = []
        for i, one in enumerate(forecasts):
            centres = [one.observed, *(rival[i].observed for rival in rivals)]
            ends = self.limits(centres, levels[i], variances[i])
            bands.append(Band(**vars(one), low=ends["low"], high=ends["high"]))
        return bands

    def draws(self, rng: np.random.Generator) -> Iterator[Weights]:
        """Weights that depart from the fitted ones by `SHRINK` of a draw from the posterior.

        For a run that was not fitted, that includes the spread of each population.
        """
        assert self.posterior is not None
        weights, unknowns = self.fitted.weights, self.posterior.normal.linear.unknowns
        # A run folder may have kept only the first runs' data.
        own = weights | {"runs": weights["runs"][: unknowns.runs]}
        for _ in range(_GRID_DRAWS if self.fitted.grid_shape else _DRAWS):
            moved = unknowns.moved(own, SHRINK * self.posterior.draw(rng, new_run=True))
            yield moved | {
                "runs": np.concatenate([moved["runs"], weights["runs"][unknowns.runs :]])
            }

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


def shaken_values(
    values: np.ndarray, deviation: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """With `SHRINK` of their noise added. A count or a concentration keeps its sign."""
    shaken = values + SHRINK * deviation * rng.standard_normal(values.shape)
    return np.where(shaken * values > 0, shaken, values)


def _shaken(
    data: Trajectories, warmup: int, deviations: list[np.ndarray], rng: np.random.Generator
) -> Trajectories:
    runs = tuple(replace(run, x=np.array(run.x, float)) for run in data)
    for run, deviation in zip(runs, deviations, strict=True):
        run.x[:warmup] = shaken_values(run.x[:warmup], deviation[:warmup], rng)
    return replace(data, runs=runs)


def _renamed(fitted: Fitted, data: Trajectories, shaken: Trajectories) -> tuple[KnownRun, ...]:
    """A fitted run is known by its first row, so that must follow the shaking."""
    changed = {KnownRun.of(old): KnownRun.of(new) for old, new in zip(data, shaken, strict=True)}
    return tuple(changed.get(run, run) for run in fitted.runs)
