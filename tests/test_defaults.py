"""Ordinary problems on which the default settings must give the right value."""

from itertools import pairwise

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import curve_fit

import aphynity_jax as ap

pytestmark = pytest.mark.filterwarnings("ignore::aphynity_jax.errors.AphynityWarning")


def approach(t, level, rate, start=0.0):
    return level + (start - level) * np.exp(-rate * t)


def lag(level=1.0, **options):
    params = {"level": level, "rate": 1.0}
    return ap.Physics(
        lambda t, x, u, p: p["rate"] * (p["level"] - x), ("x",), params=params, **options
    )


@pytest.mark.slow
def test_every_row_of_an_oversampled_record_counts():
    t, physics = np.arange(20_000) / 1000, lag()
    x = approach(t, 2, 0.2) + np.random.default_rng(0).normal(0, 0.01, len(t))
    for hum in (0, 0.03):
        seen = x + hum * np.cos(2 * np.pi * 200 * t)
        result = ap.fit(physics, ap.read_data({"t": t, "x": seen}, physics), None)
        best, covariance = curve_fit(approach, t, seen, (1, 1, 0))
        errors = np.sqrt(np.diag(covariance))[:2]
        assert result.metrics["rows_fitted"] == len(t) and not result.metrics["limits"]
        assert np.all(np.abs([*result.params.values()] - best[:2]) < errors / 4)
        if not hum:
            np.testing.assert_allclose([*result.metrics["standard_errors"].values()], errors, 0.05)


def test_runs_beyond_the_sample_get_their_own_values():
    rng, t = np.random.default_rng(0), np.linspace(0, 8, 20)
    levels, physics = rng.normal(5, 1, (60, 1)), lag(ap.Param(1.0, per_run=True), start={"x": 0.0})
    x = approach(t, levels, 0.7) + rng.normal(0, 0.02, (60, 20))
    data = ap.read_data({"t": t, "x": x[..., None]}, physics)
    result = ap.fit(physics, data, None, settings=ap.Settings(max_rows=400))
    np.testing.assert_allclose([*result.params["level"].values()], levels[:, 0], atol=0.03)


def test_runs_of_one_row_are_fitted_from_their_known_start():
    def left(speed, k, order):
        return (1 + (order - 1) * k * speed) ** (1 / (1 - order))

    speeds = np.geomspace(0.01, 50, 12)
    seen = left(speeds, 1.0, 1.5) + np.random.default_rng(0).normal(0, 0.01, 12)
    physics = ap.Physics(
        lambda t, x, u, p: -p["k"] * u * x ** p["order"],
        ("c",),
        inputs=("speed",),
        start={"c": 1.0},
        start_time=0.0,
        params={"k": ap.Param(0.8, lower=0.0), "order": 1.4},
    )
    runs = [{"t": [1.0], "speed": [s], "c": [c]} for s, c in zip(speeds, seen, strict=True)]
    result = ap.fit(physics, ap.read_data(runs, physics), None)
    best = curve_fit(left, speeds, seen, (0.8, 1.4))[0]
    np.testing.assert_allclose([*result.params.values()], best, rtol=2e-3)


def test_a_long_wait_before_the_data_keeps_the_known_start():
    physics = ap.Physics(
        lambda t, x, u, p: p["a"] * u - p["k"] * x,
        ("x",),
        inputs=("u",),
        start={"x": 0.0},
        params={"a": 1.0, "k": 1.0},
    )
    t = np.arange(11.0)
    run = {"t": np.r_[-200, t], "u": np.r_[1, 0 * t], "x": np.r_[np.nan, 4 * np.exp(-t / 2)]}
    result = ap.fit(physics, ap.read_data(run, physics), None)
    assert result.params == pytest.approx({"a": 2, "k": 0.5}, rel=1e-3)


@pytest.mark.slow
def test_stiffness_is_noticed_where_the_fast_states_are_hidden():
    def field(t, x, u, p):
        swap = 3000 * (x[0] - x[1])
        return jnp.array([-swap, swap - p["slow"] * x[1], p["slow"] * x[1]])

    start, t = {"a": 1.0, "b": 0.0, "c": 0.0}, np.linspace(0, 5, 21)
    physics = ap.Physics(field, tuple(start), observed=("c",), start=start, params={"slow": 2.0})
    c = approach(t, 1, 0.5) + np.random.default_rng(0).normal(0, 0.01, 21)
    result = ap.fit(physics, ap.read_data({"t": t, "c": c}, physics), None)
    best = curve_fit(lambda t, slow: approach(t, 1, slow / 2), t, c)[0]
    assert result.params["slow"] == pytest.approx(best[0], rel=2e-3)


def test_a_warm_up_overrules_the_known_start_only_where_it_contradicts_it():
    rng, t, physics = np.random.default_rng(0), np.linspace(0, 6, 40), lag(start={"x": 0.0})

    def runs(*starts):
        x = approach(t, 2, 0.5, np.array(starts)[:, None]) + rng.normal(0, 0.01, (len(starts), 40))
        return ap.read_data({"t": t, "x": x[..., None]}, physics)

    result = ap.fit(physics, runs(0.0), None)
    with pytest.warns(ap.AphynityWarning, match="contradicts"):
        agreeing, other = result.predict(runs(0.0, 0.5), warmup=10)
    assert agreeing.states[0, 0] == 0
    np.testing.assert_allclose(other.states[:, 0], approach(t, 2, 0.5, 0.5), atol=0.02)


@pytest.mark.slow
def test_a_missing_term_does_not_pass_for_noise_that_grows():
    t, rng = np.linspace(0, 10, 101), np.random.default_rng(0)

    def swing(t, x):
        return [x[1], -4 * x[0] - 0.5 * x[1] * abs(x[1])]

    x = np.array([solve_ivp(swing, (0, 10), [a, 0], t_eval=t, rtol=1e-9).y.T for a in (1, 2.0)])
    physics = ap.Physics(lambda t, x, u, p: [x[1], -p["k"] * x[0]], ("x", "v"), params={"k": 2.0})
    data = ap.read_data({"t": t, "x": x + rng.normal(0, 0.005, x.shape)}, physics)
    explanation = ap.explain(ap.fit(physics, data, None))
    assert list(explanation.terms["v"]) == ["v*abs(v)"]
    assert all(warning.startswith("From the fit") for warning in explanation.warnings)


def bursts(count=12):
    return (np.arange(count)[:, None] * 300 + np.arange(5.0)).ravel()


SLOW_LAG = lag().changed(params={"level": 1.0, "rate": 2e-3})


def test_bursts_are_one_trajectory(tmp_path):
    t = bursts()
    x = approach(t, 2, 1e-3) + np.random.default_rng(0).normal(0, 0.01, len(t))
    result = ap.fit(SLOW_LAG, ap.read_data({"t": t, "x": x}, SLOW_LAG), None, out=tmp_path)
    best, covariance = curve_fit(approach, t, x, (1, 2e-3, 0))
    errors = np.sqrt(np.diag(covariance))[:2]
    assert np.all(np.abs([*result.params.values()] - best[:2]) < errors / 10)
    np.testing.assert_allclose([*result.metrics["standard_errors"].values()], errors, 0.05)
    assert not (result.metrics["limits"] or result.warnings)
    table = ap.compare({"fitted": result, "loaded": ap.load(tmp_path, SLOW_LAG)})
    np.testing.assert_allclose(table["log_likelihood"], result.metrics["log_likelihood"], atol=0.05)


def test_only_a_pause_that_the_data_contradict_gets_a_new_start():
    t = bursts()

    def emptied(t, level, rate, first, second):
        return np.where(
            t < 2100, approach(t, level, rate, first), approach(t - 2100, level, rate, second)
        )

    x = emptied(t, 2, 1e-3, 0, 0.3) + np.random.default_rng(0).normal(0, 0.01, len(t))
    result = ap.fit(SLOW_LAG, ap.read_data({"t": t, "x": x}, SLOW_LAG), None)
    best = curve_fit(emptied, t, x, (1, 2e-3, 0, 0))[0]
    np.testing.assert_allclose([*result.params.values()], best[:2], rtol=1e-3)
    (limit,) = result.metrics["limits"]
    assert "after 1 long pause" in limit and "t = 2100" in limit


DRIVEN = ap.Physics(
    lambda t, x, u, p: (p["gain"] * u[0] + u[1] - x) / p["tau"],
    ("x",),
    inputs=("wave", "valve"),
    params={"gain": 1.0, "tau": 2.0},
)


def driven(valve, cubic=0.0, noise=0.005):
    """A smooth input, and one in steps that holds either on from its row or up to it."""
    t, rng = np.arange(0, 60, 0.5), np.random.default_rng(0)
    levels, states = np.repeat(rng.uniform(-1, 1, 24), 5), [0.0]

    def wave(t):
        return np.sin(0.5 * t) + 0.5 * np.sin(0.21 * t)

    def field(t, x, level):
        return 2 * wave(t) + level - x - cubic * x**3

    for span, level in zip(pairwise(t), levels[valve == "backward" :], strict=False):
        states.append(solve_ivp(field, span, states[-1:], args=(level,), rtol=1e-9).y[0, -1])
    x = states + rng.normal(0, noise, len(t))
    return ap.read_data({"t": t, "x": x, "wave": wave(t), "valve": levels}, DRIVEN), states


@pytest.mark.parametrize("valve", ["hold", "backward"])
def test_the_data_choose_each_inputs_interpolation(valve, tmp_path):
    data, states = driven(valve)
    result = ap.fit(DRIVEN, data, None, out=tmp_path)
    assert result.metrics["input_interpolation"] == {"wave": "cubic", "valve": valve}
    assert result.params == pytest.approx({"gain": 2, "tau": 1}, rel=3e-3) and not result.warnings
    found = ap.load(tmp_path, DRIVEN).forecast([0.0], data[0].t, data[0].u)
    np.testing.assert_allclose(found[:, 0], states, atol=0.01)


def test_a_stated_interpolation_is_obeyed():
    settings = ap.Settings(input_interpolation={"wave": "hold"})
    result = ap.fit(DRIVEN, driven("hold")[0], None, settings=settings)
    assert result.metrics["input_interpolation"]["wave"] == "hold"
    assert any("input wave is" in warning for warning in result.warnings)


@pytest.mark.slow
def test_a_missing_term_does_not_hide_a_smooth_input(tmp_path):
    data = driven("hold", cubic=0.3)[0]
    result = ap.fit(DRIVEN, data, out=tmp_path)
    assert result.metrics["input_interpolation"]["wave"] != "hold"
    assert result.params == pytest.approx({"gain": 2, "tau": 1}, rel=0.03)
    assert ap.fit(DRIVEN, data, out=tmp_path, resume=True).params == result.params


@pytest.mark.slow
def test_growth_is_not_taken_for_chaos():
    def contact(t):
        return 0.1 + 1.4 / (1 + np.exp((t - 14) / 2))

    def field(t, x, u, p):
        new = p["contact"] * x[0] * x[2] / 1e6
        return [-new, new - x[1] / 3, x[1] / 3 - x[2] / 5]

    start, t = {"well": 1e6, "latent": 2.0, "ill": 2.0}, np.arange(1.0, 51)
    physics = ap.Physics(
        field,
        tuple(start),
        observe=lambda t, x, u, p: x[1:2] / 3,
        observed=("reports",),
        start=start,
        start_time=0.0,
        noise=ap.Noise("poisson"),
        params={"contact": ap.Param(0.5, lower=0.0, varies_with=("t",))},
    )

    def true(t, x):
        return field(t, x, (), {"contact": contact(t)})

    x = solve_ivp(true, (0, 50), [*start.values()], t_eval=t, rtol=1e-8).y
    data = ap.read_data({"t": t, "reports": np.random.default_rng(0).poisson(x[1] / 3)}, physics)
    result, at = ap.fit(physics, data, None), np.array([8.0, 14.0, 30.0])
    np.testing.assert_allclose(result.functions["contact"](t=at), contact(at), rtol=0.25)
    guessed = ap.evaluate(physics, data).metrics["log_likelihood"]
    assert result.physics_alone.metrics["log_likelihood"] >= guessed
    assert np.ptp(result.functions["contact"](t=[100.0, 1e4])) == 0


def test_large_noise_with_no_pattern_is_no_poor_fit():
    t, physics = np.linspace(0, 8, 200), lag()
    x = approach(t, 2, 0.5) + np.random.default_rng(0).normal(0, 0.3, len(t))
    result = ap.fit(physics, ap.read_data({"t": t, "x": x}, physics), None)
    assert result.metrics["fit_error"] > 0.4 and not result.warnings


@pytest.mark.slow
def test_a_field_may_hold_a_numpy_array_in_either_precision():
    matrix, t = np.array([[0.0, 1.0], [-1.0, 0.0]]), np.linspace(0, 3, 20)
    physics = ap.Physics(
        lambda t, x, u, p: p["w"] * (matrix * x).sum(axis=1), ("x", "v"), params={"w": 1.5}
    )
    data = ap.read_data({"t": t, "x": np.sin(2 * t), "v": np.cos(2 * t)}, physics)
    for double in (True, False):
        result = ap.fit(physics, data, None, settings=ap.Settings(float64=double, starts=1))
        assert result.params["w"] == pytest.approx(2, rel=1e-3)
