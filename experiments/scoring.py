"""Scores on the test runs: the forecast's error, and that of the parameters."""

import hashlib
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

import aphynity_jax as ap
from aphynity_jax.data.trajectories import Trajectory
from aphynity_jax.systems.cache import cached
from aphynity_jax.systems.simulation import in_parallel
from aphynity_jax.systems.splits import Splits
from experiments.data import MODULES, varying_params
from experiments.model import build, physics_of
from experiments.trial import WAVE, Trial

_CHUNK_VALUES = 2**23


def score(trial: Trial, result: ap.Result, splits: Splits) -> dict[str, Any]:
    """The test error, the errors of the parameters, and those of the projection."""
    errors, found = _window_errors(trial, result, splits.test, refine=True)
    truth = splits.true_params_of(splits.test)
    scores = mean_and_median(errors) | {
        "param_error_percent": percent_errors(found, truth),
        "projection_error_percent": projection_errors(trial, splits),
    }
    if trial.encodes:
        mse, found = forecast_error(trial, result, splits.test, refine=False)
        alone = logarithms(mse) | {"param_error_percent": percent_errors(found, truth)}
        scores |= {f"encoder_{name}": value for name, value in alone.items()}
    return scores


def true_model_score(trial: Trial, splits: Splits) -> dict[str, float]:
    """That of the true equations on the trial's stencil, where every run has the same ones."""
    true = Trial(trial.system, "true", stencil=trial.stencil)
    model = build(true)
    with warnings.catch_warnings():
        # Nothing is fitted, so there is nothing to doubt.
        warnings.simplefilter("ignore", ap.AphynityWarning)
        result = ap.fit(
            model.physics, splits.train[:1], None, settings=model.settings, progress=False
        )
    mse, _ = forecast_error(true, result, splits.test)
    return {f"true_model_{name}": value for name, value in logarithms(mse).items()}


def logarithms(mse: float) -> dict[str, float]:
    with np.errstate(divide="ignore"):
        return {"log10_mse": float(np.log10(mse)), "ln_mse": float(np.log(mse))}


def mean_and_median(errors: Sequence[float]) -> dict[str, float]:
    """Of the forecasts' mean squares. A few that go astray can decide the mean."""
    medians = logarithms(float(np.median(errors)))
    return logarithms(float(np.mean(errors))) | {f"median_{k}": v for k, v in medians.items()}


def forecast_error(
    trial: Trial, result: ap.Result, test: ap.Trajectories, refine: bool = True
) -> tuple[float, dict[str, Any]]:
    """The mean squared error of every forecast row, and the parameters that made the forecasts."""
    errors, params = _window_errors(trial, result, test, refine)
    return float(np.mean(errors)), params


def _window_errors(
    trial: Trial, result: ap.Result, test: ap.Trajectories, refine: bool
) -> tuple[list[float], dict[str, Any]]:
    """The mean squared error of each forecast, and the parameters.

    Each run is cut into whole windows of the trial's horizon that do not overlap, and each window
    starts from its measured first row. A run's own parameters come from its warm-up alone, and are
    returned as an array with a value for each run.
    """
    given = trial.warmup
    horizon = min(trial.horizon, len(test[0]) - given)
    own = [name for name in varying_params(trial) if name in result.params]

    def later(run: Trajectory) -> list[Trajectory]:
        starts = range(given - 1 + horizon, len(run) - horizon, horizon)
        return [run[start : start + horizon + 1] for start in starts]

    def predicted(windows: ap.Trajectories, given: int = 1) -> list[tuple[float, dict[str, Any]]]:
        forecasts = zip(result.predict(windows, given, refine=refine), windows, strict=True)
        return [(mean_square(f.observed[given:], one.x[given:]), f.params) for f, one in forecasts]

    with warnings.catch_warnings():
        # The score says how the forecasts went.
        warnings.simplefilter("ignore", ap.AphynityWarning)
        openings = _chunks(test.rows(0, given + horizon))
        firsts = list(chain(*in_parallel(partial(predicted, given=given), openings)))
        errors, found = [error for error, _ in firsts], [params for _, params in firsts]
        if trial.varying:
            for run, params in zip(test, found, strict=True):
                for one in later(run):
                    u, values = one.u if test.inputs else None, {n: params[n] for n in own}
                    x = result.forecast(one.x[0], one.t, u, params=values)
                    errors.append(mean_square(x[1:], one.x[1:]))
        elif windows := list(chain(*map(later, test))):
            # Together, so that the solver's step is checked once for many.
            named = tuple(replace(one, name=str(i)) for i, one in enumerate(windows))
            chunks = _chunks(replace(test, runs=named))
            errors += [error for error, _ in chain(*in_parallel(predicted, chunks))]
    shared = {name: result.params[name] for name in _free_names(trial)}
    return errors, shared | {n: np.array([run[n] for run in found]) for n in own}


def mean_square(forecast: np.ndarray, measured: np.ndarray) -> float:
    """Infinite for a forecast that blows up."""
    error = float(np.mean(np.square(np.asarray(forecast, float) - measured)))
    return error if np.isfinite(error) else np.inf


def percent_errors(found: Mapping[str, Any], truth: Mapping[str, Any]) -> dict[str, float]:
    """Signed; or for a parameter that varies, the mean size over runs. ω₀ counts as its period."""
    errors = {}
    for name, value in found.items():
        ratio = np.asarray(value, float) / truth[name]
        if name == "omega0":
            with np.errstate(divide="ignore"):
                name, ratio = "period", 1 / ratio
        percent = 100 * (ratio - 1)
        errors[name] = float(np.abs(percent).mean() if np.ndim(percent) else percent)
    return errors


def projection_errors(trial: Trial, splits: Splits) -> dict[str, float]:
    """Those of the exact minimum-norm solution: on the training runs, or on each test run."""
    if not (names := _free_names(trial)):
        return {}
    data = splits.test if trial.varying else splits.train
    truth, options = splits.true_params_of(data), {"order": trial.stencil}

    def errors() -> Iterator[np.ndarray]:
        project = MODULES[trial.system].projection
        found = project(trial.physics, data, truth, **(options if trial.system == WAVE else {}))
        yield np.array(list(percent_errors({name: found[name] for name in names}, truth).values()))

    # It reads every training frame, and many rows share it.
    sample = hashlib.sha256(data[len(data) - 1].x.tobytes()).hexdigest()
    key = options | {"study": trial.study, "of": trial.physics, "runs": len(data), "last": sample}
    values = cached("projection-errors", key, (len(names),), errors)
    labels = percent_errors({name: truth[name] for name in names}, truth)
    return dict(zip(labels, values.tolist(), strict=True))


def _free_names(trial: Trial) -> list[str]:
    """The parameters that are fitted, and that have a true value."""
    if trial.physics not in ("incomplete", "complete"):
        return []
    return list(physics_of(replace(trial, varying=False)).params)


def _chunks(data: ap.Trajectories) -> Iterator[ap.Trajectories]:
    """Of a power of two of runs each, which leaves none of a simulation's lanes idle."""
    size = 2 ** int(np.log2(max(_CHUNK_VALUES // data[0].x.size, 1)))
    return (data[first : first + size] for first in range(0, len(data), size))
