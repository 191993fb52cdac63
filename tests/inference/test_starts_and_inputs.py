"""Known starts, breakpoints and interpolation: in the fit, in forecasts, and once saved."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline

import aphynity_jax as ap


def chain(t, x, u, params):
    return jnp.array([-params["a"] * x[0], params["a"] * x[0] - params["b"] * x[1]])


def bateman(t, dose):
    return dose * 1.5 / (1.5 - 0.2) * (np.exp(-0.2 * t) - np.exp(-1.5 * t))


def chained(**options):
    params = {"a": ap.Param(3.0, lower=0.0), "b": ap.Param(0.1, lower=0.0)}
    return ap.Physics(chain, ("gut", "blood"), observed=("blood",), params=params, **options)


def exported(result, path, *arguments):
    result.export(path)
    program = jax.export.deserialize(bytearray(path.read_bytes()))
    return program.call(*map(np.float32, arguments))


@pytest.mark.parametrize(
    "start", [{"gut": "dose", "blood": 0}, lambda u, params: {"gut": u[0], "blood": 0.0}]
)
def test_a_start_from_an_input_before_the_first_row(start, tmp_path):
    physics, t = chained(inputs=("dose",), start=start, start_time=0.0), np.linspace(0.5, 12, 12)
    runs = [{"t": t, "dose": dose + 0 * t, "blood": bateman(t, dose)} for dose in (4.0, 7.0, 9.0)]
    result = ap.fit(physics, ap.read_data(runs[:2], physics), None, out=tmp_path)
    assert result.params == pytest.approx({"a": 1.5, "b": 0.2}, rel=1e-3)

    unmeasured = ap.read_data(
        runs[2] | {"blood": np.append(runs[2]["blood"][0], t[1:] * np.nan)}, physics
    )
    (forecast,) = ap.load(tmp_path, physics).predict(unmeasured)
    assert_allclose(forecast.observed[:, 0], runs[2]["blood"], rtol=2e-3)
    # The first release would forecast it from another start.
    assert json.loads((tmp_path / "run.json").read_text())["aphynity_run_format"] == 3


def test_a_signal_that_grows_out_of_the_noise():
    physics = ap.Physics(
        lambda t, x, u, p: p["r"] * x * (1 - x / p["K"]), ("n",), params={"r": 0.4, "K": 50.0}
    )
    t = np.linspace(0, 30, 120)
    for seed in range(3):
        n = 100 / (1 + 1e5 * np.exp(-0.8 * t)) + np.random.default_rng(seed).normal(size=120)
        result = ap.fit(physics, ap.read_data({"t": t, "n": n}, physics), None)
        assert result.params == pytest.approx({"r": 0.8, "K": 100}, rel=0.03)


@pytest.mark.slow
def test_a_periodic_pulse_in_the_field_needs_its_breakpoints(tmp_path):
    def fed(t, x, u, params):
        return params["v"] * ((t % 8 >= 2.1) & (t % 8 < 2.15)) / 0.05 - params["k"] * x

    t = np.arange(0, 8, 0.5)
    y = np.exp(-0.3 * t) + (t > 2.1) * 2 / 0.015 * (
        np.exp(0.3 * (2.15 - t)) - np.exp(0.3 * (2.1 - t))
    )
    options = {"params": {"v": 1.0, "k": 0.2}}
    physics = ap.Physics(fed, ("x",), **options)
    with pytest.warns(ap.AphynityWarning) as caught:
        ap.fit(physics, ap.read_data({"t": t, "x": y}, physics), None)
    assert "breakpoints=(2.1, 2.15)" in str(caught[0].message)

    physics = ap.Physics(fed, ("x",), breakpoints=(2.1, 2.15), **options)
    result = ap.fit(physics, ap.read_data({"t": t, "x": y}, physics), None)
    assert result.params == pytest.approx({"v": 2, "k": 0.3}, rel=1e-3)
    assert_allclose(result.forecast([1.0], t[::5])[:, 0], y[::5], rtol=1e-3)
    assert_allclose(exported(result, tmp_path / "f", [1.0], t[::5])[:, 0], y[::5], rtol=1e-3)


@pytest.mark.slow
def test_a_smooth_input_that_was_sampled_coarsely(tmp_path):
    physics = ap.Physics(
        lambda t, x, u, p: (u - x) / p["tau"], ("x",), inputs=("u",), params={"tau": 1.0}
    )
    t = np.arange(40) * 0.5
    u = np.sin(1.7 * t) + np.cos(0.6 * t)
    spline = CubicSpline(t, u)
    y = solve_ivp(lambda s, x: (spline(s) - x) / 0.4, t[[0, -1]], [0.0], t_eval=t, rtol=1e-9).y[0]
    data = ap.read_data({"t": t, "u": u, "x": y}, physics)
    with pytest.warns(ap.AphynityWarning, match="input_interpolation={'u': 'cubic'}"):
        ap.fit(physics, data, None, settings=ap.Settings(input_interpolation="linear"))

    result = ap.fit(physics, data, None, settings=ap.Settings(input_interpolation="cubic"))
    assert result.params["tau"] == pytest.approx(0.4, rel=1e-3)
    result.save(tmp_path / "run")
    assert_allclose(ap.load(tmp_path / "run", physics).forecast([0.0], t, u)[:, 0], y, atol=1e-3)
    assert_allclose(exported(result, tmp_path / "f", [0.0], t, u[:, None])[:, 0], y, atol=1e-3)


def test_a_forecast_takes_the_sub_steps_that_its_own_states_need():
    physics = ap.Physics(lambda t, x, u, p: -p["k"] * x**3, ("x",), params={"k": 2.0})
    t = np.linspace(0, 4, 41)
    result = ap.fit(physics, ap.read_data({"t": t, "x": (4 + 2 * t) ** -0.5}, physics), None)
    assert result.metrics["substeps"] == 1
    assert_allclose(result.forecast([10.0], t)[:, 0], (0.01 + 2 * t) ** -0.5, rtol=2e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": {"liver": 1.0}}, "liver"),
        ({"start": {"gut": "dosis"}}, "dosis"),
        ({"start": lambda u, params: {"liver": 1.0}}, "liver"),
        ({"start": {"gut": np.nan}}, "finite"),
        ({"start_time": 1.0}, "Give both"),
        ({"start": {"gut": 1.0}, "start_time": 0.7}, r"index 0 \(t = 0\).*before start_time"),
        ({"noise": {"gut": ap.Noise()}}, "gut"),
        ({"noise": ap.Noise("lognormal")}, r"blood is 0 in index 0"),
        ({"noise": ap.Noise(sd="spread")}, "spread"),
        ({"breakpoints": (1.0, np.inf)}, "finite"),
    ],
)
def test_bad_input_is_refused_by_name_or_row(options, message):
    t = np.linspace(0, 12, 12)
    with pytest.raises(ap.AphynityError, match=message):
        physics = chained(**options)
        ap.fit(physics, ap.read_data({"t": t, "blood": bateman(t, 4.0)}, physics), None)


def test_a_prior_outside_the_bounds_is_refused():
    with pytest.raises(ap.AphynityError, match="outside the bounds"):
        ap.Param(1.0, lower=0.0, upper=2.0, prior=(2.5, 3.0))


def test_a_field_that_changes_smoothly_in_time_has_no_jump():
    physics = ap.Physics(
        lambda t, x, u, p: p["a"] * jnp.exp(-t / 30)[None], ("x",), params={"a": 2.0}
    )
    t = np.arange(61.0)
    result = ap.fit(physics, ap.read_data({"t": t, "x": -30 * np.exp(-t / 30)}, physics), None)
    assert result.warnings == ()


def test_an_outbreak_that_fits_poorly_is_not_taken_for_chaos():
    def outbreak(t, x, u, params):
        return params["b"] * x[0] * x[1] / 1e4 * jnp.array([-1, 1]) - jnp.array([0, 0.2 * x[1]])

    start, t = {"well": 9980, "ill": 20}, np.arange(61.0)
    physics = ap.Physics(outbreak, tuple(start), observed=("ill",), params={"b": 0.3}, start=start)
    ill = 900 * np.exp(-(((t - 23) / 12) ** 2))
    with pytest.warns(ap.AphynityWarning):
        result = ap.fit(physics, ap.read_data({"t": t, "ill": ill}, physics), None)
    assert result.metrics["limits"] == []
