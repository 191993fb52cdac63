"""Forecasts with 95 % bands."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from aphynity_jax.data.trajectories import Trajectories
from aphynity_jax.discovery.candidate_model import OWN_NAMES
from aphynity_jax.errors import AphynityWarning
from aphynity_jax.inference.uncertainty import Uncertainty
from aphynity_jax.models.noise import by_family
from aphynity_jax.runs.fitted import Fitted, KnownRun
from aphynity_jax.runs.prediction import Forecast, predict

_DRAWS, _GRID_DRAWS = 48, 12
# Draws are shrunk by this factor and their effect stretched again, which keeps them first-order:
# a full step along a direction that the data leave open would derail a network.
_SHRINK = 0.1
_NORMAL_QUANTILE = 1.96


@dataclass(frozen=True, eq=False)
class Band(Forecast):
    """A forecast, and where 95 % of new measurements are expected.

    Attributes:
        low: (time, grid..., observed); None where the data were too few for an interval.
        high: Likewise.
    """

    low: np.ndarray | None = None
    high: np.ndarray | None = None


def forecast_bands(
    fitted: Fitted,
    posterior: Uncertainty | None,
    rivals: Sequence[Fitted],
    noise: np.ndarray,
    data: Trajectories,
    warmup: int,
) -> list[Band]:
    """From the weights' covariance, and the `noise` of the warm-up and of each measurement.

    A band also covers what each of the `rivals` forecasts.
    """
    forecasts = [
        replace(one, params={n: v for n, v in one.params.items() if n not in OWN_NAMES})
        for one in predict(fitted, data, warmup)
    ]
    if posterior is None:
        return [Band(**vars(forecast)) for forecast in forecasts]
    rng, draws = np.random.default_rng(0), _GRID_DRAWS if fitted.grid_shape else _DRAWS
    families = fitted.model.physics.families
    deviations = [
        by_family(families, "deviation", one.observed, np.broadcast_to(noise, one.observed.shape))
        for one in forecasts
    ]
    variances = [np.square(deviation, dtype=float) for deviation in deviations]
    quantile = float(
        np.median(np.append(posterior.quantiles[posterior.errors[0] > 0], _NORMAL_QUANTILE))
    )
    for _ in range(draws):
        step = _SHRINK * posterior.draw(rng)
        drawn = replace(
            fitted, weights=posterior.normal.linear.unknowns.moved(fitted.weights, step)
        )
        shaken = _shaken(data, warmup, deviations, rng) if fitted.estimated else data
        with warnings.catch_warnings(action="ignore", category=AphynityWarning):
            others = predict(replace(drawn, runs=_renamed(fitted, data, shaken)), shaken, warmup)
        for variance, other, forecast in zip(variances, others, forecasts, strict=True):
            variance += np.square((other.observed - forecast.observed) / _SHRINK) / draws
    halves = (quantile * np.sqrt(variance) for variance in variances)
    with warnings.catch_warnings(action="ignore", category=AphynityWarning):
        every = zip(forecasts, *(predict(rival, data, warmup) for rival in rivals), strict=True)
    centres = (np.array([one.observed for one in same]) for same in every)
    return [
        Band(**vars(one), low=np.fmin.reduce(centre) - half, high=np.fmax.reduce(centre) + half)
        for one, centre, half in zip(forecasts, centres, halves, strict=True)
    ]


def _shaken(
    data: Trajectories, warmup: int, deviations: list[np.ndarray], rng: np.random.Generator
) -> Trajectories:
    runs = tuple(replace(run, x=np.array(run.x, float)) for run in data)
    for run, deviation in zip(runs, deviations, strict=True):
        given = run.x[:warmup]
        shaken = given + _SHRINK * deviation[:warmup] * rng.standard_normal(given.shape)
        # A count or a concentration must keep its sign.
        given[:] = np.where(shaken * given > 0, shaken, given)
    return replace(data, runs=runs)


def _renamed(fitted: Fitted, data: Trajectories, shaken: Trajectories) -> tuple[KnownRun, ...]:
    """A fitted run is known by its first row, so that must follow the shaking."""
    changed = {KnownRun.of(old): KnownRun.of(new) for old, new in zip(data, shaken, strict=True)}
    return tuple(changed.get(run, run) for run in fitted.runs)
