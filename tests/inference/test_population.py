"""Populations, against Laplace's approximation written out for a closed form, and an exact case."""

import json
import re
import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.optimize import minimize
from scipy.special import wrightomega

import aphynity_jax as ap
from aphynity_jax.data.splits import held_out
from aphynity_jax.data.timeline import tabulate
from aphynity_jax.inference.population import decorrelating
from aphynity_jax.reporting.runs_plot import draw_runs
from aphynity_jax.reporting.summary import print_summary

QUICK = ap.Settings(starts=1)
TIMES = np.array([0.0, 0.5, 1.5, 4.0, 8.0])


def absorption(t, x, u, p):
    return jnp.stack([-p["ka"] * x[0], p["ka"] * x[0] / p["volume"] - p["ke"] * x[1]])


def drug(population=True):
    params = {name: ap.Param(guess, 0.0, population=population) for name, guess in GUESSES.items()}
    return ap.Physics(
        absorption,
        ("gut", "blood"),
        observed=("blood",),
        params=params | {"volume": ap.Param(1.0, 0.0)},
        start={"gut": 0.0, "blood": 0.0},
        impulses={"gut": "dose"},
    )


GUESSES = {"ka": 1.0, "ke": 0.1}
DRUG = drug()


def blood(logs, deviates):
    ka, ke = np.exp(logs[:2] + deviates).T[..., None]
    return 20 / np.exp(logs[2]) * ka / (ka - ke) * (np.exp(-ke * TIMES) - np.exp(-ka * TIMES))


def subjects(count, spreads, seed):
    rng = np.random.default_rng(seed)
    clean = blood(np.log([1.5, 0.2, 2.0]), spreads * rng.normal(size=(count, 2)))
    return np.where(TIMES > 0, clean + 0.25 * rng.normal(size=clean.shape), np.nan)


def read(values, physics=DRUG):
    ids, t = np.meshgrid(np.arange(len(values)), TIMES, indexing="ij")
    table = {"ID": ids, "TIME": t, "AMT": 20.0 * (t == 0), "DV": values}
    return ap.read_data({name: column.ravel() for name, column in table.items()}, physics)


def laplace(logs, values):
    """Minus the marginal log-likelihood, and the modes. `logs`: ka, ke, volume, spreads, noise."""
    spreads, noise, modes = np.exp(logs[3:5]), np.exp(logs[5]), np.zeros((len(values), 2))
    for _ in range(40):
        slopes = [blood(logs, modes + 1e-20j * one)[:, 1:].imag / 1e-20 for one in np.eye(2)]
        slopes, errors = np.stack(slopes, -1) / noise, (blood(logs, modes) - values)[:, 1:] / noise
        curvature = slopes.mT @ slopes + np.diag(spreads**-2)
        pull = slopes.mT @ errors[..., None] + (modes / spreads**2)[..., None]
        modes = modes - 0.7 * np.linalg.solve(curvature, pull)[..., 0]
    joint = stats.norm.logpdf(errors * noise, 0, noise).sum()
    joint += stats.norm.logpdf(modes, 0, spreads).sum()
    return np.linalg.slogdet(curvature / (2 * np.pi))[1].sum() / 2 - joint, modes


VALUES = subjects(30, np.array([0.4, 0.3]), seed=0)


@pytest.fixture(scope="module")
def result():
    return ap.fit(DRUG, read(VALUES), None, settings=QUICK)


@pytest.fixture(scope="module")
def oracle():
    return minimize(lambda x: laplace(x, VALUES)[0], np.log([1.5, 0.2, 2, 0.4, 0.3, 0.25]))


def test_the_fit_maximises_laplaces_approximation(result, oracle):
    ka, ke = result.metrics["population"].values()
    found = [ka["typical"], ke["typical"], result.params["volume"], ka["spread"], ke["spread"]]
    np.testing.assert_allclose(found, np.exp(oracle.x[:5]), rtol=4e-3)
    assert result.metrics["noise"]["blood"] == pytest.approx(np.exp(oracle.x[5]), rel=0.02)
    assert result.metrics["log_likelihood"] == pytest.approx(-oracle.fun, abs=0.03)
    own = np.array([list(result.params[name].values()) for name in GUESSES]).T
    np.testing.assert_allclose(own, np.exp(oracle.x[:2] + laplace(oracle.x, VALUES)[1]), rtol=0.01)
    assert result.metrics["converged"] and not result.warnings


def test_a_new_run_starts_from_the_population_and_sharpens(result, oracle):
    # It has the name and the dose row of a fitted subject.
    new = blood(np.log([1.5, 0.2, 2.0]), np.array([[0.5, -0.6]]))
    new[:, 0] = np.nan
    typical, *later = (result.predict(read(new), rows)[0] for rows in (1, 3, 5))
    np.testing.assert_allclose(typical.observed[:, 0], blood(oracle.x, np.zeros(2)), rtol=5e-3)
    errors = [np.nanmax(np.abs(one.observed[:, 0] - new[0])) for one in (typical, *later)]
    assert errors == sorted(errors, reverse=True)
    mode = np.exp(oracle.x[:2] + laplace(oracle.x, new)[1][0])
    np.testing.assert_allclose([later[-1].params[name] for name in GUESSES], mode, rtol=0.01)
    fitted = result.predict(read(VALUES[:1]))[0]
    assert fitted.params["ke"] == result.params["ke"][fitted.name]


def test_bands_hold_the_spread_until_rows_narrow_them(result, oracle):
    new = read(subjects(1, np.array([0.4, 0.3]), seed=2))
    spreads, rng = np.exp(oracle.x[3:5]), np.random.default_rng(0)
    variance = blood(oracle.x, spreads * rng.normal(size=(4000, 2))).var(axis=0) + 0.25**2
    bands = [
        result.predict(*given, bands=True)[0] for given in ((new, 1), (new, 5), (read(VALUES), 1))
    ]
    unknown, sharpened, fitted = ((one.high - one.low)[1:, 0] / 2 for one in bands)
    np.testing.assert_allclose(unknown, 2 * np.sqrt(variance[1:]), rtol=0.3)
    assert np.all(np.maximum(sharpened, fitted) < 2.2 * 0.25 * np.sqrt(2))


def test_the_plot_and_the_summary_show_the_population(result, capsys):
    figure = draw_runs(result, read(VALUES), 1)
    *runs, own, typical = figure.axes
    assert len(runs) == 24 and figure.get_supxlabel() == "6 of 30 runs' curves are left out."
    scatter = [np.std(np.diff(one.lines[0].get_xydata())) for one in (own, typical)]
    assert len(own.lines[0].get_xdata()) == 120 and scatter[0] < 0.25 < 0.5 < scatter[1]
    print_summary(result)
    spread = result.metrics["population"]["ka"]["spread"]
    assert re.search(rf"spread of log ka +{spread:.3g} +0\.\d+ to 0\.", capsys.readouterr().out)


def test_a_stored_population_forecasts_as_before(result, tmp_path):
    result.save(tmp_path / "run")
    new, loaded = read(subjects(1, 0.5, seed=1)), ap.load(tmp_path / "run", DRUG)
    assert loaded.predict(new, 3)[0].params == result.predict(new, 3)[0].params
    metrics = json.loads((tmp_path / "run" / "metrics.json").read_text())
    assert metrics["population"] == result.metrics["population"]
    with pytest.raises(ap.AphynityError, match="population"):
        ap.load(tmp_path / "run", drug(population=False))


def test_a_spread_that_collapses_is_reported():
    # Each subject is a copy of one of two, whose errors no rate can take up.
    errors = np.array([np.nan, 0.1, -0.25, 0.25, -0.1]) * np.array([[1], [-1]] * 5)
    values = blood(np.log([1.5, 0.2, 2.0]), np.zeros((10, 2))) + errors
    with pytest.warns(ap.AphynityWarning) as caught:
        found = ap.fit(DRUG, read(values), None, settings=QUICK).metrics["population"]
    assert sum("collapsed to zero" in str(one.message) for one in caught) == 2
    assert found["ke"]["spread"] == 0 < found["ke"]["spread_interval"][1]


def test_a_pooled_fit_says_that_its_errors_are_between_runs():
    pooled = drug(population=False)
    with pytest.warns(ap.AphynityWarning, match="between runs.*own ka and ke.*population=True"):
        ap.fit(pooled, read(VALUES, pooled), None, settings=QUICK)
    assert not ap.fit(pooled, read(subjects(30, 0.0, 0), pooled), None, settings=QUICK).warnings


def test_a_normal_population_of_lines_has_the_textbook_estimates_and_intervals():
    """With one design for all runs, each run's own slope is a sufficient statistic."""
    rng, t, count = np.random.default_rng(0), np.arange(1.0, 5.0), 9
    values = rng.normal(-30, 40, (count, 1)) * t + rng.normal(0, 25, (count, len(t)))
    physics = ap.Physics(
        lambda t, x, u, p: p["slope"] + 0 * x,
        ("x",),
        params={"slope": ap.Param(1.0, population=True)},
        start={"x": 0.0},
        start_time=0.0,
        noise=ap.Noise(sd=25.0),
    )
    data = ap.read_data({"t": t, "x": values[..., None]}, physics)
    with warnings.catch_warnings(action="ignore", category=ap.AphynityWarning):
        result = ap.fit(physics, data, None, settings=QUICK)
    found, own, error = result.metrics["population"]["slope"], values @ t / (t @ t), 625 / (t @ t)
    assert found["typical"] == pytest.approx(own.mean(), abs=0.2)
    assert found["spread"] ** 2 == pytest.approx(own.var() - error, rel=5e-3)
    interval = stats.ttest_1samp(own, 0).confidence_interval()
    np.testing.assert_allclose(result.intervals["slope"], interval, atol=0.3)
    ends = count * own.var() / stats.chi2.ppf([0.975, 0.025], count - 1) - error
    np.testing.assert_allclose(found["spread_interval"], np.sqrt(ends), rtol=5e-3)
    shrunk = own - error / own.var() * (own - own.mean())
    np.testing.assert_allclose(list(result.params["slope"].values()), shrunk, atol=0.05)
    covariance = 625 * np.eye(len(t)) + found["spread"] ** 2 * np.outer(t, t)
    exact = stats.multivariate_normal(found["typical"] * t, covariance).logpdf(values).sum()
    assert result.metrics["log_likelihood"] == pytest.approx(exact, abs=2e-3)


def test_a_varying_parameter_takes_the_part_of_the_spread_that_is_a_law():
    """Elimination saturates, so a constant rate would differ between doses by a factor of four."""
    rng, t = np.random.default_rng(0), np.array([0.0, 1.0, 2.0, 3.0, 4.0])
    deviates, first = rng.normal(0, 0.15, (24, 1)), np.tile([[2.0], [8.0], [20.0]], (8, 1))
    level = 4 * wrightomega(np.log(first / 4) + (first - 3 * np.exp(deviates) * t) / 4)
    rate = ap.Param(0.3, lower=0.0, population=True, varies_with=("x",))
    physics = ap.Physics(lambda t, x, u, p: -p["rate"] * x, ("x",), params={"rate": rate})
    data = ap.read_data({"t": t, "x": rng.normal(level, 0.03)[..., None]}, physics)
    with warnings.catch_warnings(action="ignore", category=ap.AphynityWarning):
        result = ap.fit(physics, data, None, settings=QUICK)
    assert result.physics_alone.population["rate"].spread > 0.4
    assert result.population["rate"].spread == pytest.approx(deviates.std(), rel=0.2)
    x = np.array([1.0, 5.0, 15.0])
    law = 3 * np.exp(deviates.mean()) / (4 + x)
    np.testing.assert_allclose(result.functions["rate"](x=x), law, rtol=0.1)


@pytest.mark.parametrize("seed", range(3))
def test_decorrelating_whitens_the_errors_of_a_population(seed):
    rng = np.random.default_rng(seed)
    effects, run = 5 * rng.normal(size=(15, 2)), rng.integers(0, 7, 15)
    covariance = np.eye(15) + effects @ effects.T * (run == run[:, None])
    white = decorrelating(effects, run).toarray()
    np.testing.assert_allclose(white @ covariance @ white.T, np.eye(15), atol=1e-10)


def test_short_runs_give_a_fifth_of_their_rows_to_validation_and_not_only_the_last():
    table = tabulate(read(VALUES), "hold", np.inf)
    held = held_out(table, by_run=False, blocks=4)
    assert held.sum() == 24 and table.measured[held].all()
    assert set(table.t[held]) == set(TIMES[2:])


def test_what_cannot_be_a_population_is_refused():
    with pytest.raises(ap.AphynityError, match="at least two runs"):
        ap.fit(DRUG, read(VALUES[:1]), None)
    with pytest.raises(ap.AphynityError, match="An encoder and a population"):
        ap.fit(DRUG, read(VALUES), None, encoder=ap.Encoder(2))
    with pytest.raises(ap.AphynityError, match="fixed and a population"):
        ap.Param(1.0, fixed=True, population=True)
    with pytest.raises(ap.AphynityError, match="log-normal"):
        ap.Param(0.0, lower=0.0, population=True)
