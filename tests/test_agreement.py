"""Features that meet give one answer, whichever way it is asked for."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import aphynity_jax as ap
from aphynity_jax.training.set_up import set_up
from aphynity_jax.training.training import Training

pytestmark = pytest.mark.filterwarnings("ignore::aphynity_jax.errors.AphynityWarning")
SAMPLES = np.array([0, 0.25, 0.5, 1, 2, 3, 4, 6, 8.0])


def decay(**options):
    return ap.Physics(lambda t, x, u, p: -p["k"] * x, ("x",), **options)


def test_the_unit_of_a_hidden_state_changes_no_forecast():
    physics = ap.Physics(
        lambda t, x, u, p: [x[1], -p["k"] * x[0] - p["c"] * x[1]],
        ("x", "v"),
        observed=("x",),
        params={"k": 2.0, "c": 0.1},
    )
    t = np.linspace(0, 10, 101)
    x = np.exp(-0.2 * t) * np.sin(2 * t + 1) + np.random.default_rng(0).normal(0, 0.02, 101)
    found = []
    for unit in (1, 1e5):
        data = ap.read_data({"t": t, "x": unit * x}, physics)
        result = ap.fit(physics, data, None)
        (run,) = result.predict(data, 20, bands=True)
        found.append(
            np.append(np.c_[run.states, run.low, run.high] / unit, result.metrics["error"])
        )
    np.testing.assert_allclose(*found, atol=1e-3)


@pytest.mark.slow
def test_later_rows_of_a_subject_keep_its_values_in_any_unit_of_dose():
    t, rng = np.array([0, 0.5, 1, 2, 4, 8, 12, 13, 16, 24.0]), np.random.default_rng(0)
    doses, rates = 100.0 * np.isin(t, (0, 12)), 0.2 * rng.lognormal(0, 0.3, (8, 1))
    since = np.maximum(t - np.array([0, 12])[:, None, None], 0)
    clean = np.sum(15 / (1.5 - rates) * (np.exp(-rates * since) - np.exp(-1.5 * since)), axis=0)
    seen = np.where(t > 0, clean * rng.lognormal(0, 0.02, clean.shape), np.nan)
    for unit in (1, 100):
        physics = ap.Physics(
            lambda t, x, u, p: [-1.5 * x[0], 1.5 * x[0] - p["k"] * x[1]],
            ("gut", "body"),
            observe=lambda t, x, u, p: x[1:] / p["V"],
            observed=("c",),
            start={"gut": 0.0, "body": 0.0},
            impulses={"gut": "dose"},
            noise=ap.Noise("lognormal"),
            params={"k": ap.Param(0.1, lower=0.0, population=True), "V": 5.0 / unit},
        )
        data = ap.read_data([{"t": t, "dose": doses / unit, "c": c} for c in seen], physics)
        result = ap.fit(physics, data, None)
        run = result.predict(data.rows(4, None), 3)[2]
        assert run.params["k"] == result.params["k"][run.name]
        np.testing.assert_allclose(run.observed[:, 0], clean[2, 4:], rtol=0.06)


def test_a_known_start_does_not_hold_on_later_rows():
    t = np.linspace(0, 8, 81)
    n = 2 / (1 + 19 * np.exp(-0.8 * t)) + np.random.default_rng(0).normal(0, 0.01, 81)
    physics = ap.Physics(
        lambda t, x, u, p: p["r"] * x * (1 - x / p["K"]),
        ("n",),
        start={"n": 0.1},
        params={"r": 0.5, "K": 3.0},
    )
    data = ap.read_data({"t": t, "n": n}, physics)
    assert ap.fit(physics, data.rows(5, None), None).params == pytest.approx(
        {"r": 0.8, "K": 2}, 0.02
    )
    early = ap.fit(physics, data.rows(0, 55), None, validation=data.rows(55, None))
    assert early.metrics["error"] < 0.05


@pytest.mark.parametrize("way", ["start", pytest.param("impulses", marks=pytest.mark.slow)])
@pytest.mark.slow
def test_a_parameter_that_varies_reaches_the_start_and_the_impulses_and_is_explained(way):
    given = {"start": lambda u, p: {"c": 100 / p["V"]}}
    if way == "impulses":
        given = {"start": {"c": 0.0}, "impulses": {"c": ("dose", lambda u, p: 1 / p["V"])}}
    params = {"CL": ap.Param(2.0, lower=0.0), "V": ap.Param(10.0, lower=0.0, varies_with=("W",))}
    physics = ap.Physics(
        lambda t, x, u, p: -p["CL"] / p["V"] * x, ("c",), inputs=("W",), params=params, **given
    )
    t, rng, runs = SAMPLES, np.random.default_rng(0), []
    for w in np.linspace(40, 100, 12):
        c = np.where(t > 0, 500 / w * np.exp(-15 / w * t) + rng.normal(0, 0.05, 9), np.nan)
        runs.append({"t": t, "W": w + 0 * t, "dose": 100.0 * (t == 0), "c": c})
    data = ap.read_data(runs, physics)
    result = ap.fit(physics, data, None)
    np.testing.assert_allclose(result.functions["V"](W=np.array([50, 70, 90])), [10, 14, 18], 0.03)

    explanation = ap.explain(result)
    assert eval(explanation.laws["V"], {"W": 70.0}) == pytest.approx(14, rel=0.01)
    assert not explanation.terms
    for model in (explanation, explanation.result):
        np.testing.assert_allclose(
            model.predict(data)[0].observed[1:, 0], 12.5 * np.exp(-15 / 40 * t[1:]), 0.03
        )


def test_a_given_value_takes_the_place_of_a_parameter_that_varies():
    physics = decay(params={"k": ap.Param(0.3, lower=0.0, varies_with=("x",))})
    t = np.linspace(0, 4, 30)
    result = ap.fit(
        physics,
        ap.read_data([{"t": t, "x": x / (1 + 0.1 * x * t)} for x in (3, 10)], physics),
        None,
    )
    assert result.functions["k"](8.0) == pytest.approx(0.8, rel=0.02)

    def forecast(k):
        return result.forecast([10.0], t, params={"k": k})[:, 0]

    for found in (forecast(0.3), jax.jit(forecast)(0.3)):
        np.testing.assert_allclose(found, 10 * np.exp(-0.3 * t), rtol=1e-4)


@pytest.mark.slow
def test_a_law_in_time_is_the_same_on_any_clock():
    t = np.linspace(0, 600, 61)
    x = 100 * np.exp(-0.002 * t - 2.5e-6 * t**2) + np.random.default_rng(0).normal(0, 0.1, 61)
    physics = decay(params={"k": ap.Param(0.003, lower=0, varies_with=("t",))})
    found = []
    for origin in (0, 1.7e9):
        explanation = ap.explain(
            ap.fit(physics, ap.read_data({"t": t + origin, "x": x}, physics), None)
        )
        np.testing.assert_allclose(
            eval(explanation.laws["k"], {"t": t + origin}), 0.002 + 5e-6 * t, 0.01
        )
        found.append((explanation.confident, explanation.terms, len(explanation.rivals)))
    assert found[0] == found[1]


@pytest.mark.parametrize("level", ["per_run", "population"])
@pytest.mark.slow
def test_one_process_works_in_both_precisions(level):
    physics = decay(params={"k": ap.Param(0.2, lower=0.0, prior=(0.1, 1.0), **{level: True})})
    noise = np.random.default_rng(0).normal(0, 0.01, (2, 9))
    data = ap.read_data(
        {"t": SAMPLES, "x": (np.exp(-np.outer([0.4, 0.6], SAMPLES)) + noise)[..., None]}, physics
    )
    found = []
    for double in (False, True):
        result = ap.fit(physics, data, None, settings=ap.Settings(float64=double))
        found.append(result.linearise([1.0]).A.item())
        with jax.enable_x64(double):
            trainer, batches = ap.prepare(
                physics, data, ap.Residual(), settings=ap.Settings(float64=double)
            )
            batch = jax.tree.map(lambda stack: stack[0], batches(jax.random.key(0), 1))
            assert jax.jit(ap.step)(trainer, ap.init(trainer, jax.random.key(0)), batch)[1].finite
    np.testing.assert_allclose(found, -0.49, atol=0.02)


@pytest.fixture(scope="module")
def growth():
    physics, t = decay(params={"k": -0.8}, start={"x": 1.0}, start_time=0.0), np.linspace(0, 1, 21)
    x = np.exp(t) + np.random.default_rng(1).normal(0, 0.02, 21)
    return ap.fit(physics, ap.read_data({"t": t, "x": x}, physics), None)


def test_a_traced_forecast_is_right_or_nan(growth):
    def last(k, end):
        return growth.forecast([1.0], jnp.linspace(0, end, 5), params={"k": k})[-1, 0]

    assert jax.jit(last)(7150.0, 0.2) == pytest.approx(0, abs=1e-6) == last(7150.0, 0.2)
    assert np.isnan(jax.jit(last)(1.0, 1e12))
    with pytest.raises(ap.AphynityError, match="unit of its times"):
        last(1.0, 1e12)


def test_a_band_is_as_wide_as_the_parameters_interval_makes_it(growth):
    later = {"t": np.linspace(0, 5, 101), "x": np.r_[1.0, np.full(100, np.nan)]}
    (band,) = growth.predict(ap.read_data(later, growth.physics), bands=True)
    expected = np.ptp(np.exp(-5 * np.array(growth.intervals["k"])))
    assert band.high[-1, 0] - band.low[-1, 0] == pytest.approx(expected, rel=0.04)


def test_a_model_without_inputs_linearises_to_a_state_space_system(growth):
    a, b, c, d = growth.linearise([1.0])
    assert (a.item(), b.tolist(), c.item(), d.tolist()) == (pytest.approx(1, 0.01), [[0]], 1, [[0]])


def test_a_population_is_compared_by_its_marginal_likelihood():
    rng, t = np.random.default_rng(0), np.array([1.0, 2.0, 4.0])
    x = 10 * np.exp(-0.5 * rng.lognormal(0, 0.1, (100, 1)) * t) + rng.normal(0, 0.25, (100, 3))
    fits = {}
    for name in ("pooled", "population"):
        k = ap.Param(0.3, lower=0.0, population=name == "population")
        # Over three rows, random forces would imitate the runs' differences.
        physics = decay(params={"k": k}, start={"x": 10.0}, start_time=0.0, disturbed=())
        fits[name] = ap.fit(physics, ap.read_data({"t": t, "x": x[..., None]}, physics), None)
    (typical, spread), sd = (
        fits["population"].population["k"],
        fits["population"].metrics["noise"]["x"],
    )
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)
    means = 10 * np.exp(-typical * np.exp(spread * nodes)[:, None] * t)
    exact = np.log(
        stats.norm.pdf(x[:, None], means, sd).prod(axis=-1) @ weights / weights.sum()
    ).sum()
    table = ap.compare(fits)
    assert list(table.index) == ["population", "pooled"] and table["separated"]["pooled"]
    assert table["log_likelihood"]["population"] == pytest.approx(exact, abs=0.5)
    assert table["unknowns"].tolist() == pytest.approx([3, 2], abs=0.05)


def test_another_file_of_the_same_name_is_another_run(tmp_path):
    physics, t = decay(params={"k": ap.Param(0.8, per_run=True)}), np.linspace(0, 2, 21)

    def written(name, begins, k):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        np.savetxt(
            tmp_path / name,
            np.c_[begins + t, 2 * np.exp(-k * t)],
            delimiter=",",
            header="t,x",
            comments="",
        )
        return tmp_path / name

    data = ap.read_data([written("mon/a.csv", 0, 1.0), written("mon/b.csv", 0, 1.5)], physics)
    result = ap.fit(physics, data.rows(0, 12), None)
    (other,) = result.predict(ap.read_data(written("tue/a.csv", 100, 0.3), physics), 10)
    assert other.params["k"] == pytest.approx(0.3, rel=1e-3)
    assert result.predict(data.rows(15, None))[1].params["k"] == result.params["k"][data.names[1]]


def test_too_many_parameters_are_refused():
    physics = ap.Physics(
        lambda t, x, u, p: -p["k"].mean() * x, ("x",), params={"k": ap.Param(np.ones(100_000))}
    )
    with pytest.raises(ap.AphynityError, match="100,000 free numbers"):
        ap.fit(physics, ap.read_data({"t": SAMPLES, "x": np.exp(-SAMPLES)}, physics), None)


def test_a_rate_that_equals_the_default_counts_as_given():
    physics, t = decay(params={"k": 0.5}), np.linspace(0, 3, 30)
    data = ap.read_data({"t": t, "x": 1 / (1 + t)}, physics)
    for settings, stepping in ((ap.Settings(), False), (ap.Settings(learning_rate=0.01), True)):
        model, rows = set_up(physics, data, ap.Residual(), None, None, settings)
        assert bool(Training.of(model, rows, settings).stages[0].steps) == stepping
