"""Process noise and the filter, against a plain Kalman filter on the exact linear steps."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, signal, stats

import aphynity_jax as ap
from aphynity_jax.cli.main import main
from benchmarks.described import EXPERIMENTS
from benchmarks.disturbed import SYSTEMS, discretised

HOUSE, SPRING = SYSTEMS["house"], SYSTEMS["oscillator"]
QUIET = pytest.mark.filterwarnings("ignore::aphynity_jax.errors.AphynityWarning")


def kalman(run, params, pushes, noise, mean, covariance, ahead=1):
    """Of the house: the states, and the reading's deviation, `ahead` of the last update."""
    step, gain, added = discretised(*HOUSE.matrices(params), np.array(pushes), HOUSE.dt)
    means, deviations = np.full((len(run), 2), np.nan), np.full(len(run), np.nan)
    means[0], deviations[0] = mean, np.sqrt(covariance[1, 1] + noise**2)
    for i, y in enumerate(run.x[:, 0]):
        if not np.isnan(y):
            weight = covariance[1] / (covariance[1, 1] + noise**2)
            mean, covariance = (
                mean + weight * (y - mean[1]),
                covariance - np.outer(weight, covariance[1]),
            )
        later = [(mean, covariance)]
        for u in run.u[i : i + max(ahead, 1)]:
            later.append((step @ later[-1][0] + gain @ u, step @ later[-1][1] @ step.T + added))
        if i + ahead < len(run):
            means[i + ahead] = later[ahead][0]
            deviations[i + ahead] = np.sqrt(later[ahead][1][1, 1] + noise**2)
        mean, covariance = later[1]
    return means, deviations


def levels(result):
    pushes = [one["value"] for one in result.metrics["disturbances"].values()]
    return pushes, result.metrics["noise"]["air"]


@pytest.fixture(scope="module")
def house():
    """With a gap in its measurements."""
    record, physics = HOUSE.record(0), HOUSE.physics.changed(disturbed=("wall", "air"))
    record["air"][100:120] = np.nan
    data = ap.read_data(record, physics)
    return data, ap.fit(physics, data, None, settings=ap.Settings(input_interpolation="hold"))


def test_the_fit_maximises_the_kalman_filters_likelihood(house):
    (run,), result = house

    def cost(z):
        params, pushes = dict(zip(HOUSE.truth, np.exp(z), strict=False)), np.exp(z[4:6])
        found = kalman(run, params, pushes, np.exp(z[6]), z[7:], np.diag(pushes**2 * HOUSE.dt))
        return -np.nansum(stats.norm.logpdf(run.x[:, 0], found[0][:, 1], found[1]))

    first = np.r_[np.log([*HOUSE.truth.values(), *HOUSE.pushes, HOUSE.noise]), HOUSE.start]
    best = optimize.minimize(cost, first, options={"gtol": 1e-2})
    assert result.metrics["log_likelihood"] == pytest.approx(-best.fun, abs=0.01)
    table = result.table()
    assert_allclose((table["value"] - np.exp(best.x[:6])) / table["standard_error"], 0, atol=0.05)
    errors = np.exp(best.x[:6]) * np.sqrt(np.diag(best.hess_inv))[:6]
    assert_allclose(np.delete(table["standard_error"], 4), np.delete(errors, 4), rtol=0.3)
    # The wall's level is likeliest at zero, where its logarithm has no curvature to compare with.
    assert table["low"].iloc[4] == 0 and best.x[4] < np.log(table["high"].iloc[4]) < best.x[5]


@pytest.mark.parametrize("ahead", [0, 1, 7])
def test_the_filter_is_a_plain_kalman_filter_once_its_start_is_forgotten(house, ahead):
    data, result = house
    (found,) = result.filter(data, ahead)
    means, deviations = kalman(
        data[0], result.params, *levels(result), np.zeros(2), 1e4 * np.eye(2), ahead
    )
    assert_allclose(found.states[60:], means[60:], atol=1e-3)
    assert_allclose((found.high - found.low)[60:, 0] / 2, 1.96 * deviations[60:], rtol=1e-3)


@pytest.mark.parametrize("ahead", [1, 7])
def test_no_row_sees_a_later_measurement_than_it_may(house, ahead):
    data, result = house
    for changed in (0, 200):
        x = data[0].x + 5.0 * (np.arange(400) >= changed)[:, None]
        other = replace(data, runs=(replace(data[0], x=x),))
        (ours,), (theirs,) = result.filter(data, ahead), result.filter(other, ahead)
        assert_array_equal(ours.high[: changed + ahead], theirs.high[: changed + ahead])
        assert abs(ours.observed - theirs.observed)[changed + ahead] > 0.1


@pytest.mark.parametrize("name", ["delay", "totals", "limit", "negative binomial"])
@QUIET
def test_a_filter_goes_on_from_where_it_stopped(name):
    experiment = EXPERIMENTS[name]
    physics, record = (
        experiment.physics.changed(params=experiment.truth, start=None),
        experiment.record(0),
    )
    data = ap.read_data(record, physics)
    result = ap.evaluate(physics, data)
    (whole,), parts = result.filter(data, 7), [None]
    for rows in (slice(30), slice(30, 31), slice(31, None)):
        arrived = ap.read_data(record, physics).rows(rows.start, rows.stop)
        arrived = replace(arrived, runs=(replace(arrived[0], whole=None),))
        parts.append(result.filter(arrived, 7, after=parts[-1]))
    assert_allclose(np.concatenate([one.high for (one,) in parts[1:]]), whole.high, rtol=1e-4)
    assert_allclose(whole.observed[40:, 0], experiment.exact(experiment.truth)[40:], 0.2, 0.02)
    with pytest.raises(ap.AphynityError, match="only the rows that came since"):
        result.filter(data, 7, after=parts[1])


def test_bands_widen_with_the_horizon_and_a_stored_run_keeps_them(house, tmp_path):
    data, result = house
    result.save(tmp_path / "run")
    loaded = ap.load(tmp_path / "run", result.physics)
    (ours,), (stored,) = (
        one.predict(data.rows(200, 300), 40, bands=True) for one in (result, loaded)
    )
    assert_allclose(ours.high, stored.high)
    (run,) = data.rows(200, 300)
    unseen = replace(run, x=np.where(np.arange(100)[:, None] < 40, run.x, np.nan))
    means, deviations = kalman(unseen, result.params, *levels(result), np.zeros(2), 1e4 * np.eye(2))
    assert_allclose(ours.states[40:], means[40:], atol=5e-3)
    # Beyond the pushes there is only the doubt in the parameters.
    wider = (ours.high - ours.low)[40:, 0] / (2 * 1.96 * deviations[40:])
    assert (wider > 1).all() and (wider < 1.25).all() and deviations[-1] > 2 * deviations[40]
    assert "one row ahead" in result.plot().legends[0].get_texts()[1].get_text()


def test_the_command_line_writes_rolling_forecasts(house, tmp_path):
    _, result = house
    result.save(tmp_path / "run")
    pd.DataFrame(HOUSE.record(1)).to_csv(log := tmp_path / "log.csv", index=False)
    (model := tmp_path / "model.py").write_text(
        "from benchmarks.disturbed import SYSTEMS\n"
        'physics = SYSTEMS["house"].physics.changed(disturbed=("wall", "air"))\n'
    )
    arguments = (
        tmp_path / "run",
        log,
        "--model",
        model,
        "--ahead",
        7,
        "--out",
        tmp_path / "out.csv",
    )
    assert not main(["forecast", *map(str, arguments)])
    (expected,) = result.filter(ap.read_data(log, result.physics), 7)
    assert_allclose(pd.read_csv(tmp_path / "out.csv")["air_high"], expected.high[:, 0], rtol=1e-5)


@QUIET
@pytest.mark.parametrize("kind", ["white", "correlated", "process"])
def test_the_data_choose_the_noise_and_only_pushes_change_the_answer(kind):
    system = (
        SPRING if kind == "process" else replace(SPRING, pushes=(0, 0), start=(1.0, 0.0), dt=0.05)
    )
    record = system.record(0)
    if kind == "correlated":
        record["x"] += signal.lfilter([0.04], [1, -0.9], np.random.default_rng(1).normal(size=400))
    result = ap.fit(system.physics, ap.read_data(record, system.physics), None)
    assert result.metrics["noise_model"]["kind"] == kind
    assert all(low < system.truth[name] < high for name, (low, high) in result.intervals.items())
    undisturbed = system.physics.changed(disturbed=())
    plain = ap.fit(undisturbed, ap.read_data(record, undisturbed), None)
    assert (plain.params == result.params) == (kind != "process")
    if kind == "process":
        assert ap.compare({"plain": plain, "pushed": result}).index[0] == "pushed"


@pytest.mark.slow
def test_several_runs_from_a_population():
    rates = 4 * np.random.default_rng(0).lognormal(0, 0.3, 12)
    params = SPRING.physics.params | {"k": ap.Param(3.0, lower=0.0, population=True)}
    physics = SPRING.physics.changed(params=params, disturbed=("v",))
    records = [SPRING.record(seed, 150, k=k) for seed, k in enumerate(rates)]
    result = ap.fit(physics, ap.read_data(records, physics), None)
    assert_allclose(list(result.params["k"].values()), rates, rtol=0.25)
    assert result.population["k"].spread == pytest.approx(np.std(np.log(rates)), abs=0.07)
    level = result.metrics["disturbances"]["v"]
    assert level["low"] < 0.9 < level["high"] < 1

    # The filter learns a new run's own value as its rows arrive.
    record = SPRING.record(99, 400, k=6.0)
    (found,) = result.filter(ap.read_data(record, physics), 5)
    assert (
        0.88
        < np.mean(abs(found.observed[:, 0] - record["x"]) < (found.high - found.observed)[:, 0])
        < 0.99
    )
    assert found.params["k"] == pytest.approx(6, rel=0.15)


@pytest.mark.slow
@QUIET
@pytest.mark.parametrize("cubic", [0.0, 2.0])
def test_the_default_call_invents_no_law_and_hides_none(cubic):
    rng, x, rows = np.random.default_rng(0), np.array([1.5, 0.0]), []
    force = np.repeat(rng.uniform(-4, 4, 30), 20)
    for u in force:
        rows.append(x)
        for push in rng.normal(0, 0.15 * np.sqrt(0.001), 100):
            speed = x[1] + 0.001 * (u - 4 * x[0] - 0.4 * x[1] - cubic * x[0] ** 3) + push
            x = np.array([x[0] + 0.001 * speed, speed])
    physics = SPRING.physics.changed(
        field=lambda t, x, u, p: [x[1], u[0] - p["k"] * x[0] - p["c"] * x[1]],
        inputs=("force",),
        observed=("x", "v"),
        noise=None,
    )
    x, v = rng.normal(rows, 0.02).T
    result = ap.fit(
        physics, ap.read_data({"t": np.arange(600) / 10, "x": x, "v": v, "force": force}, physics)
    )
    explanation = ap.explain(result)
    assert explanation.verdict == ("formula" if cubic else "disturbance")
    assert [*explanation.terms.get("v", ())] == ["x**3"] * bool(cubic)
    assert result.metrics["disturbances"]["v"]["value"] == pytest.approx(0.15, rel=0.2)
    for name, true in SPRING.truth.items():
        assert result.params[name] == pytest.approx(
            true, abs=3 * result.metrics["standard_errors"][name]
        )


def test_what_cannot_be_disturbed_or_filtered_is_refused(house):
    data, result = house
    with pytest.raises(ap.AphynityError, match="lognormal"):
        SPRING.physics.changed(disturbed=("v",), noise=ap.Noise("poisson"))
    with pytest.raises(ap.AphynityError, match="Unknown state in disturbed"):
        SPRING.physics.changed(disturbed=("w",))
    field = ap.Physics(lambda t, x, u, p: -x, ("c",), disturbed=("c",))
    with pytest.raises(ap.AphynityError, match="only for ODEs"):
        ap.fit(field, ap.read_data({"t": np.arange(9), "c": jnp.ones((9, 4))}, field), None)
    with pytest.raises(ap.AphynityError, match="whole number of rows"):
        result.filter(data, 0.5)
    with pytest.raises(ap.AphynityError, match="with ahead=7"):
        result.filter(data.rows(9), 7, after=result.filter(data.rows(0, 9), 1))
