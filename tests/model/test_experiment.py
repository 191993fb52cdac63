"""Switches, delays, events, rest, totals and limits, against closed forms and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats
from scipy.integrate import solve_ivp

import aphynity_jax as ap
from benchmarks.described import EXPERIMENTS, STEPS, T


def log_likelihood(name, y, mean, p, level):
    if name == "negative binomial":
        return stats.nbinom.logpmf(y, level**-2, 1 / (1 + level**2 * mean)).sum()
    sd = p["a"] + p["b"] * mean if name == "noise formula" else level
    cut = (y <= 0.1) & (name == "limit")
    return np.nansum(np.where(cut, stats.norm.logcdf(y, mean, sd), stats.norm.logpdf(y, mean, sd)))


@pytest.fixture(scope="module", params=EXPERIMENTS)
def fitted(request):
    experiment = EXPERIMENTS[request.param]
    data = ap.read_data(experiment.record(0), experiment.physics)
    return request.param, experiment, data, ap.fit(experiment.physics, data, None)


def test_the_fit_is_the_likeliest_and_has_the_likelihoods_curvature(fitted):
    name, experiment, data, result = fitted
    names = list(experiment.truth)

    def cost(logs):
        p = dict(zip(names, np.exp(logs), strict=False))
        return -log_likelihood(name, data[0].x[:, 0], experiment.exact(p), p, np.exp(logs[-1]))

    level = {"noise formula": [], "negative binomial": [0.3]}.get(name, [0.02])
    first = np.log([*experiment.truth.values(), *level])
    best = optimize.minimize(cost, first, method="Nelder-Mead", options={"fatol": 1e-3, "xatol": 1})
    steps = 1e-4 * np.eye(len(first))
    curvature = [
        [
            cost(best.x + a + b)
            - cost(best.x + a - b)
            - cost(best.x - a + b)
            + cost(best.x - a - b)
            for a in steps
        ]
        for b in steps
    ]
    errors = np.exp(best.x) * np.sqrt(np.diag(np.linalg.inv(np.array(curvature) / 4e-8)))
    for key, value, error in zip(names, np.exp(best.x), errors, strict=False):
        assert result.params[key] == pytest.approx(value, abs=error / 4)
        assert result.metrics["standard_errors"][key] == pytest.approx(error, rel=0.2)
    assert result.metrics["log_likelihood"] == pytest.approx(-best.fun, abs=0.05)
    assert not result.warnings


def test_a_stored_run_predicts_the_closed_form_within_its_bands(fitted, tmp_path):
    _, experiment, data, result = fitted
    result.save(tmp_path / "run")
    (run,) = ap.load(tmp_path / "run", experiment.physics).predict(data, bands=True)
    exact = experiment.exact(result.params)
    np.testing.assert_allclose(run.observed[:, 0], exact, rtol=1e-3, atol=2e-4 * np.nanmax(exact))
    y = data[0].x[1:]
    assert 0.88 <= np.mean((run.low[1:] <= y) & (y <= np.maximum(run.high[1:], 0.1))) <= 1


@pytest.mark.parametrize("name", ["switch", "delay", "event"])
@pytest.mark.slow
def test_gradients_follow_the_stop_as_it_moves_and_survive_an_export(name, tmp_path):
    experiment = EXPERIMENTS[name]
    physics, truth = experiment.physics.changed(params=experiment.truth), experiment.truth
    result = ap.evaluate(physics, ap.read_data(experiment.record(0), physics))
    start, columns = np.array([*physics.start.values()]), experiment.columns or None
    weights = np.random.default_rng(0).uniform(size=len(T))

    def total(p):
        return weights @ result.forecast(start, T, columns, params=p)[:, 0]

    slopes = jax.jit(jax.grad(total))(truth)
    for key, value in truth.items():
        up, down = (weights @ experiment.exact(truth | {key: value + h}) for h in (1e-5, -1e-5))
        assert slopes[key] == pytest.approx((up - down) / 2e-5, rel=3e-3)

    result.export(tmp_path / "model.bin")
    exported = jax.export.deserialize(bytearray((tmp_path / "model.bin").read_bytes()))
    given = [one.astype("f4") for one in (start, T, *[STEPS[:, None]] * bool(columns))]
    np.testing.assert_allclose(exported.call(*given)[:, 0], experiment.exact(truth), atol=2e-3)


def predicted(physics, columns=(), t=T):
    record = {"t": t, physics.observed[0]: 1 + np.cos(t), **dict(columns)}
    data = ap.read_data(record, physics)
    return ap.evaluate(physics, data).predict(data)[0]


@pytest.mark.filterwarnings("ignore::aphynity_jax.errors.AphynityWarning")
class TestAtTheGuesses:
    def test_a_dose_arrives_late_between_two_rows(self):
        physics = ap.Physics(
            lambda t, x, u, p: -x,
            ("y",),
            start={"y": 0.0},
            impulses={"y": "dose"},
            delays={"dose": 0.27},
        )
        doses = 2.0 * np.isin(np.arange(len(T)), [0, 30])
        since = T[:, None] - T - 0.27
        exact = np.where(since > 0, np.exp(-since), 0) @ doses
        np.testing.assert_allclose(
            predicted(physics, {"dose": doses}).states[:, 0], exact, atol=1e-4
        )

    def test_a_named_breakpoint_serves_where_no_comparison_shows(self):
        physics = ap.Physics(
            lambda t, x, u, p: jnp.where(t**2 > p["at"] ** 2, 1.0, 0.0) + 0 * x,
            ("y",),
            params={"at": 2.345},
            start={"y": 0.0},
            breakpoints=("at",),
        )
        np.testing.assert_allclose(
            predicted(physics).states[:, 0], np.maximum(T - 2.345, 0), atol=1e-4
        )

    def test_a_thermostat_switches_at_both_thresholds(self):
        physics = ap.Physics(
            lambda t, x, u, p: [2 * x[1] - 1, 0],
            ("y", "on"),
            observed=("y",),
            start={"y": 0.0, "on": 1.0},
            events=[
                ap.Event(lambda t, x, u, p: x[0] - 0.33, lambda t, x, u, p: [x[0], 0], "up"),
                ap.Event(lambda t, x, u, p: x[0], lambda t, x, u, p: [x[0], 1], "down"),
            ],
        )
        exact = 0.33 - abs(T % 0.66 - 0.33)
        np.testing.assert_allclose(predicted(physics).states[:, 0], exact, atol=1e-4)

    @pytest.mark.parametrize("first", [-0.2, 0.05, 3.0])
    def test_the_rest_is_the_one_that_the_system_reaches(self, first):
        def field(t, x, u, p):
            return [x[1], x[0] - x[0] ** 3 - 0.5 * x[1]]

        start = ap.Steady(start={"y": first, "v": 0.0})
        physics = ap.Physics(field, ("y", "v"), observed=("y",), start=start)
        reached = solve_ivp(field, (0, 200), [first, 0], args=(0, 0), rtol=1e-9, atol=1e-12).y[
            :, -1
        ]
        np.testing.assert_allclose(predicted(physics).states[0], reached, atol=1e-6)

    def test_totals_run_from_each_measurement_to_the_next(self):
        physics = EXPERIMENTS["totals"].physics
        urine = np.where(np.isin(np.arange(len(T)), [3, 4, 20, 80]), 1.0, np.nan)
        run = predicted(physics, {"urine": urine * (1 + T)})
        exact = -np.diff(10 * np.exp(-0.3 * T[[0, 3, 4, 20, 80]]))
        np.testing.assert_allclose(run.observed[urine == 1, 0], exact, rtol=1e-4)

    def test_events_that_pile_up_are_named_and_are_nan_under_jit(self):
        experiment = EXPERIMENTS["event"]
        physics = experiment.physics.changed(params=experiment.truth)
        result = ap.evaluate(physics, ap.read_data(experiment.record(0), physics))
        with pytest.raises(ap.AphynityError, match=r"pile up without end between t = 4 and 4\.1"):
            result.forecast([1.0, 0.0], T, params={"bounce": 0.8, "drag": 0.0})
        found = jax.jit(lambda x: result.forecast(x, T, params={"bounce": 0.5}))(
            jnp.array([1.0, 0])
        )
        assert np.isfinite(found[:10]).all() and np.isnan(found[20:]).all()

    def test_a_system_that_never_rests_is_named(self):
        physics = ap.Physics(
            lambda t, x, u, p: 1 + 0 * x, ("y",), start=ap.Steady(start={"y": 0.0})
        )
        with pytest.raises(ap.AphynityError, match="never comes to rest"):
            predicted(physics)

    def test_a_negative_delay_is_refused_and_is_nan_under_jit(self):
        experiment = EXPERIMENTS["delay"]
        with pytest.raises(ap.AphynityError, match="zero or more"):
            experiment.physics.changed(delays={"heater": -1.0})
        result = ap.evaluate(
            experiment.physics, ap.read_data(experiment.record(0), experiment.physics)
        )

        def forecast(late):
            return result.forecast([0.0], T, STEPS, params={"late": late})

        with pytest.raises(ap.AphynityError, match="zero or more"):
            forecast(-0.1)
        assert np.isnan(jax.jit(forecast)(-0.1)[1:]).all()


@pytest.mark.parametrize(
    ("physics", "message"),
    [
        (EXPERIMENTS["limit"].physics.changed(noise=ap.Noise(below=5.0)), "Every measurement of y"),
        (EXPERIMENTS["totals"].physics, "has no interval before it"),
    ],
)
def test_data_that_say_nothing_are_refused(physics, message):
    with pytest.raises(ap.AphynityError, match=message):
        ap.fit(physics, ap.read_data({"t": T, physics.observed[0]: np.exp(-T)}, physics), None)


def test_a_derived_quantity_has_the_interval_of_a_fit_of_that_quantity():
    experiment = EXPERIMENTS["limit"]
    data = ap.read_data(experiment.record(0), experiment.physics)
    result = ap.fit(experiment.physics, data, None)
    life = result.derive(lambda p: np.log(2) / p["k"])
    np.testing.assert_allclose(life.interval, np.log(2) / np.array(result.intervals["k"])[::-1])

    params = {"k": ap.Param(0.3, lower=0.0), "area": ap.Param(3.0, lower=0.0)}
    direct = experiment.physics.changed(params=params, start=lambda u, p: {"y": p["area"] * p["k"]})
    direct = ap.fit(direct, data, None)
    area = result.derive(lambda p: p["first"] / p["k"])
    error = direct.metrics["standard_errors"]["area"]
    assert area.standard_error == pytest.approx(error, rel=0.01)
    np.testing.assert_allclose(area.interval, direct.intervals["area"], atol=error / 20)
