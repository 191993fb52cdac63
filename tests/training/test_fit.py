"""Whole hybrid fits, against closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import aphynity_jax as ap
from aphynity_jax.training.schedule import schedule
from aphynity_jax.training.set_up import fresh_weights, set_up

pytestmark = pytest.mark.filterwarnings("ignore::aphynity_jax.errors.AphynityWarning")

DECAY = ap.Physics(lambda t, x, u, p: -p["k"] * x, ("x",), params={"k": ap.Param(0.3, lower=0.0)})
SMALL = ap.Residual(network=ap.MLP(hidden=(8,)))
QUICK = ap.Settings(steps=300, starts=1, substeps=1)
TIMES = np.linspace(0, 1.5, 31)


def cubic_decay(starts, t=TIMES):
    """The solution of x' = -x - x³ / 2, shaped (run, time, 1)."""
    starts, fall = np.asarray(starts)[:, None], np.exp(-2 * t)
    return (starts * np.sqrt(fall / (1 + starts**2 * (1 - fall) / 2)))[..., None]


def runs(x, t=TIMES):
    return ap.read_data({"t": t, "x": x}, DECAY)


@pytest.fixture(scope="module")
def cubic():
    x = cubic_decay(np.linspace(-1.5, 1.5, 12))
    validation = runs(cubic_decay([-1.3, 0.7, 1.2]))
    return x, ap.fit(DECAY, runs(x), SMALL, validation=validation, settings=QUICK, explain=False)


def test_a_plain_fit_lands_on_the_projection(cubic):
    x, result = cubic
    projection = 1 + np.sum(x**4) / np.sum(x**2) / 2
    assert projection > 1.3
    assert result.params["k"] == pytest.approx(projection, rel=0.01)
    smallest = np.mean(((projection - 1) * x - x**3 / 2) ** 2)
    assert result.metrics["residual_norm"] == pytest.approx(smallest, rel=0.1)


def test_the_hybrid_forecasts_what_the_physics_cannot(cubic):
    _, result = cubic
    t = np.array([0, 0.013, 0.4, 1.5])
    truth = cubic_decay([1.4], t)[0]
    assert_allclose(result.forecast([1.4], t), truth, atol=2e-3)
    assert np.abs(result.physics_alone.forecast([1.4], t) - truth).max() > 0.03
    solved = solve_ivp(result.field, (0, 1.5), [1.4], t_eval=t, rtol=1e-6)
    assert_allclose(solved.y.T, truth, atol=2e-3)
    assert_allclose(result.field(0, [1.0]) - result.residual(0, [1.0]), [-result.params["k"]], 1e-5)


def test_a_forecast_beyond_the_data_warns(cubic):
    with pytest.warns(ap.AphynityWarning, match="leaves the range.* x"):
        cubic[1].forecast([3.0], TIMES)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1.0, 2.0], TIMES), r"x0 has shape \(2,\), but \(1,\)"),
        (([np.nan], TIMES), "not finite"),
        (([1.0], [0, 1, 1]), "increase strictly"),
        (([1.0], ["a", "b"]), "real numbers"),
        (([1.0], TIMES, np.ones((31, 1))), r"inputs has shape"),
    ],
)
def test_a_bad_forecast_is_refused(cubic, arguments, message):
    with pytest.raises(ap.AphynityError, match=message):
        cubic[1].forecast(*arguments)


def test_complete_physics_leaves_no_residual(cubic):
    noise = 0.01 * np.random.default_rng(0).normal(size=(12, 31, 1))
    x = np.outer(np.linspace(-1.5, 1.5, 12), np.exp(-TIMES))[..., None] + noise
    result = ap.fit(DECAY, runs(x), SMALL, settings=QUICK, explain=False)
    assert result.params["k"] == pytest.approx(1, rel=0.01)
    assert result.metrics["residual_norm"] < cubic[1].metrics["residual_norm"] / 100


def test_three_dozen_rows_of_one_record_fit():
    t = np.linspace(0, 1.5, 36)
    result = ap.fit(DECAY, runs(cubic_decay([1.5], t), t), SMALL, settings=QUICK, explain=False)
    assert_allclose(result.forecast([1.5], t), cubic_decay([1.5], t)[0], atol=0.01)


@pytest.mark.slow
def test_a_scope_for_each_state_recovers_the_true_parameter():
    def field(t, x, u, params):
        return jnp.array([-params["k"] * x[0], 0.0])

    def truth(t, x):
        return [-x[0] + np.tanh(x[1]), -(x[0] ** 2) / 2]

    physics = ap.Physics(field, ("a", "b"), params={"k": 0.4})
    starts = np.random.default_rng(0).uniform(-1.5, 1.5, (15, 2))
    x = np.array([solve_ivp(truth, (0, 1.5), s, t_eval=TIMES, rtol=1e-9).y.T for s in starts])
    data = ap.read_data({"t": TIMES, "x": x}, physics)
    residual = ap.Residual(reads={"a": "b", "b": "a"}, network=ap.MLP(hidden=(6,)))
    result = ap.fit(physics, data, residual, settings=QUICK, explain=False)
    assert result.params["k"] == pytest.approx(1, rel=0.005)
    here, there = result.residual(0, [0.5, 0.3]), result.residual(0, [-0.9, 0.3])
    assert here[0] == there[0]
    assert_allclose(here, [np.tanh(0.3), -0.125], atol=0.01)


def test_a_hidden_state_is_fitted_and_swept_without_gradient_steps():
    def field(t, x, u, params):
        return jnp.array([x[1], -params["k"] * x[0]])

    physics = ap.Physics(field, ("x", "v"), observed=("x",), params={"k": 2.0})
    t = np.arange(100) * 0.15
    data = ap.read_data({"t": t, "x": np.exp(-0.1 * t) * np.cos(2 * t)}, physics)
    residual = ap.Residual(("v",), ("v",), network=ap.MLP(hidden=(), skip=False))
    settings = ap.Settings(starts=1, substeps=1)
    best = ap.sweep(physics, data, residual, seed=(0, 1), settings=settings).best
    assert best.params["k"] == pytest.approx(4.01, rel=1e-3)
    assert_allclose(best.residual(0, [0.0, 1.0]), [0, -0.2], atol=2e-3)
    assert best.metrics["refitted"]


def test_a_learned_parameter_is_trained_with_the_physics():
    params = {"loss": ap.Learned(ap.MLP((8,), outputs=1), inputs=1)}
    physics = ap.Physics(lambda t, x, u, p: -p["loss"](x), ("x",), params=params)
    data = ap.read_data({"t": TIMES, "x": cubic_decay(np.linspace(-1.5, 1.5, 12))}, physics)
    result = ap.fit(physics, data, None, settings=QUICK, explain=False)
    assert_allclose(result.field(0, [1.2]), [-1.2 - 1.2**3 / 2], rtol=0.01)


@pytest.mark.slow
def test_a_wide_tier_learns_only_what_the_narrow_one_cannot():
    line = ap.Residual(network=ap.MLP(hidden=(), skip=False))
    physics = ap.Physics(lambda t, x, u, p: 0 * x, ("x",))
    data = ap.read_data({"t": TIMES, "x": cubic_decay(np.linspace(-1.5, 1.5, 12))}, physics)
    result = ap.fit(physics, data, ap.Residual.tiered(line, SMALL), settings=QUICK, explain=False)
    assert_allclose(result.field(0, [1.2]), [-1.2 - 1.2**3 / 2], rtol=0.02)
    errors = [result.history["validation"][result.history["tiers"] == k].min() for k in (1, 2)]
    assert errors[1] < errors[0] / 25


def test_a_hybrid_of_a_long_record_is_planned_without_a_refit():
    physics = ap.Physics(lambda t, x, u, p: -p["k"] * x, ("x",), params={"k": 1.0})
    t = np.arange(6000.0)
    data = ap.read_data({"t": t, "x": np.sin(t)}, physics)
    model, rows = set_up(physics, data, ap.Residual(), None, None, ap.Settings())
    stages = schedule(model, fresh_weights(model, rows, 0), rows, ap.Settings())
    assert stages and not any(stage.refit for stage in stages)
