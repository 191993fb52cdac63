"""Estimates, standard errors and intervals, against SciPy on models with closed forms."""

import warnings
from functools import cache

import jax
import numpy as np
import pytest
from scipy import optimize, stats
from scipy.signal import lfilter

import aphynity_jax as ap

T = np.linspace(0, 6, 25)


def decay(t, x, u, params):
    return -params["k"] * x


@cache
def decaying(family="normal", sd=None, prior=None):
    params = {"k": ap.Param(2.0, lower=0.0, prior=prior), "x0": 30.0}
    return ap.Physics(decay, ("x",), params=params, start={"x": "x0"}, noise=ap.Noise(family, sd))


def curve(t, k, x0):
    return x0 * np.exp(-k * t)


def noisy(t=T, size=2.0, seed=0):
    return curve(t, 0.5, 80.0) + size * np.random.default_rng(seed).normal(size=len(t))


def fitted(physics, **columns):
    return ap.fit(physics, ap.read_data(columns, physics), None)


@pytest.mark.parametrize("t", [T, T[:15], np.repeat(T[::4], 3)], ids=["25", "15", "replicates"])
def test_white_noise_gives_scipys_estimates(t):
    y = noisy(t)
    result, (best, covariance) = fitted(decaying(), t=t, x=y), optimize.curve_fit(curve, t, y)
    errors, left = np.sqrt(np.diag(covariance)), y - curve(t, *best)
    metrics, half = result.metrics, stats.t.ppf(0.975, len(t) - 2) * errors
    assert list(result.params.values()) == pytest.approx(best, rel=1e-3)
    assert list(metrics["standard_errors"].values()) == pytest.approx(errors, rel=0.02)
    assert result.intervals["k"] == pytest.approx(best[0] + half[0] * np.array([-1, 1]), rel=5e-3)
    assert metrics["correlations"]["k"]["x0"] == pytest.approx(
        covariance[0, 1] / errors.prod(), abs=0.01
    )
    assert metrics["noise"]["x"] == pytest.approx(np.sqrt(left @ left / (len(t) - 2)), rel=0.01)
    level = np.sqrt(np.mean(left**2))
    assert metrics["log_likelihood"] == pytest.approx(stats.norm.logpdf(left, 0, level).sum(), 1e-3)
    assert metrics["converged"] and not result.warnings


@pytest.mark.parametrize(
    ("family", "density"),
    [
        ("student", lambda mean, y, sd: stats.t.logpdf(y, 4, mean, sd)),
        ("lognormal", lambda mean, y, sd: stats.lognorm.logpdf(y, sd, scale=mean)),
        ("proportional", lambda mean, y, sd: stats.norm.logpdf(y, mean, sd * mean)),
        ("poisson", lambda mean, y, sd: stats.poisson.logpmf(y, mean)),
    ],
)
def test_each_family_finds_its_maximum_likelihood(family, density):
    y = np.random.default_rng(1).poisson(curve(T, 0.5, 400.0)).astype(float)
    best = optimize.minimize(
        lambda z: -density(curve(T, *np.exp(z[:2])), y, np.exp(z[2])).sum(),
        np.log([0.5, 400, 1]),
        method="Nelder-Mead",
        options={"xatol": 1e-7, "fatol": 1e-9},
    )
    result = fitted(decaying(family), t=T, x=y)
    assert result.metrics["log_likelihood"] == pytest.approx(-best.fun, abs=0.02)
    assert result.params["k"] == pytest.approx(np.exp(best.x[0]), rel=3e-3)


def test_a_column_of_standard_deviations_weighs_the_rows():
    sd = np.where(np.arange(len(T)) % 2, 4.0, 0.5)
    y = noisy(size=sd)
    best, covariance = optimize.curve_fit(curve, T, y, sigma=sd, absolute_sigma=True)
    result = fitted(decaying(sd="spread"), t=T, x=y, spread=sd)
    assert result.params["k"] == pytest.approx(best[0], rel=5e-4)
    assert result.metrics["standard_errors"]["k"] == pytest.approx(covariance[0, 0] ** 0.5, 0.02)


@pytest.mark.filterwarnings("ignore:The errors have a pattern")
def test_a_prior_gives_the_mode_of_the_posterior():
    y, centre, width = noisy(), np.log(0.6 * 0.7) / 2, np.log(0.7 / 0.6) / 2 / 1.96
    best = optimize.least_squares(
        lambda p: np.append((curve(T, *p) - y) / 6, (np.log(p[0]) - centre) / width), [0.5, 80]
    )
    result = fitted(decaying(sd=6.0, prior=(0.6, 0.7)), t=T, x=y)
    assert result.params["k"] == pytest.approx(best.x[0], rel=1e-3)
    assert 0.55 < result.params["k"] < 0.64


@pytest.mark.filterwarnings("ignore:This is a poor fit")
def test_a_lopsided_interval_is_that_of_the_profile_likelihood():
    y = noisy(size=20.0, seed=3)
    result = fitted(decaying(sd=20.0), t=T, x=y)

    def profile(k):
        shape = np.exp(-k * T)
        return (y @ y - (shape @ y) ** 2 / (shape @ shape)) / 20**2

    best = result.params["k"]
    ends = [
        optimize.brentq(lambda k: profile(k) - profile(best) - 1.96**2, best, far) for far in (0, 9)
    ]
    assert result.metrics["profiled"][0] == "k"
    assert np.subtract(result.intervals["k"], best) == pytest.approx(np.subtract(ends, best), 0.07)


def test_a_rate_that_ends_before_the_second_row_is_not_pinned_down():
    y = np.append(80, np.random.default_rng(2).normal(size=len(T) - 1))
    with pytest.warns(ap.AphynityWarning, match="k is not pinned down.*any value above"):
        result = fitted(decaying(), t=T, x=y)
    assert list(result.intervals) == ["x0"]


def test_correlated_errors_widen_an_interval_to_its_true_size():
    t, rng, ratios = np.linspace(0, 6, 300), np.random.default_rng(0), []
    slopes = np.column_stack([-t * curve(t, 0.5, 80), curve(t, 0.5, 1)])
    weights, lags = np.linalg.pinv(slopes)[0], np.abs(np.subtract.outer(*[np.arange(300)] * 2))
    for _ in range(8):
        errors = lfilter([0.19**0.5], [1, -0.9], rng.normal(size=400))[100:]
        with pytest.warns(ap.AphynityWarning, match="pattern"):
            result = fitted(decaying(), t=t, x=curve(t, 0.5, 80) + errors)
        ratios.append(
            result.metrics["standard_errors"]["k"] / (weights @ 0.9**lags @ weights) ** 0.5
        )
    # Taken as white, they would be a quarter of this.
    assert np.mean(ratios) == pytest.approx(1, abs=0.25)


def test_each_run_has_an_interval_of_its_own():
    physics = ap.Physics(
        decay, ("x",), params={"k": ap.Param(1.0, per_run=True)}, start={"x": 80.0}
    )
    runs = [noisy(seed=seed) for seed in (0, 1)]
    result = ap.fit(physics, ap.read_data([{"t": T, "x": y} for y in runs], physics), None)
    y = np.concatenate(runs)
    best, covariance = optimize.curve_fit(
        lambda _, a, b: np.append(curve(T, a, 80), curve(T, b, 80)), y, y, [0.5, 0.5]
    )
    assert list(result.params["k"].values()) == pytest.approx(best, rel=1e-3)
    errors = list(result.metrics["standard_errors"]["k"].values())
    assert errors == pytest.approx(np.sqrt(np.diag(covariance)), rel=0.03)


def test_the_headline_error_is_that_of_forecasts_from_earlier_rows():
    physics, y = ap.Physics(decay, ("x",), params={"k": 1.0}), noisy(np.linspace(0, 6, 26))
    t = np.linspace(0, 6, 26)
    result = fitted(physics, t=t, x=y)
    shape, errors = np.exp(-result.params["k"] * t), []
    for origin in (5, 10, 15, 20):
        past, ahead = slice(origin + 1), slice(origin + 1, origin + 6)
        size = shape[past] @ y[past] / (shape[past] @ shape[past])
        errors += list(size * shape[ahead] - y[ahead])
    assert result.metrics["error_rows"] == "fitted rows"
    assert result.metrics["error"] == pytest.approx(
        np.sqrt(np.mean(np.square(errors))) / y.std(), 0.03
    )


def test_a_search_that_stalls_is_not_called_converged():
    # The slope that the search is given points the wrong way.
    physics = ap.Physics(
        lambda t, x, u, p: (p["k"] - 2 * jax.lax.stop_gradient(p["k"])) * x,
        ("x",),
        params={"k": 0.6},
        start={"x": 80.0},
    )
    with warnings.catch_warnings(action="ignore"):
        result = fitted(physics, t=T, x=noisy(size=0.5))
    assert result.metrics["converged"] is False
    assert any("did not converge (stalled)" in warning for warning in result.warnings)


def test_a_parameter_on_its_bound_has_an_interval_that_ends_there():
    physics = ap.Physics(decay, ("x",), params={"k": ap.Param(0.3, upper=0.49)})
    with pytest.warns(ap.AphynityWarning, match="k ended on one of its bounds"):
        result = fitted(physics, t=T, x=curve(T, 0.5, 80) + (-1) ** np.arange(len(T)))
    low, high = result.intervals["k"]
    assert 0.46 < low < 0.485 and high == pytest.approx(0.49, abs=1e-5)
