"""Parameters that vary, their laws, and the doubt where several formulas fit."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import aphynity_jax as ap
from aphynity_jax.reporting.plots import plot_functions

pytestmark = pytest.mark.filterwarnings("ignore::aphynity_jax.AphynityWarning")

TIMES, FOOD = np.linspace(0, 6, 31), np.linspace(0.5, 7, 14)


def uptake(food):
    return 1.2 * food / (2 + food)


def culture(rate, **options):
    def field(t, x, u, params):
        return rate(params["rate"], x[1]) * x[0] * jnp.array([1, -1 / params["gain"]])

    params = {"gain": ap.Param(0.3, lower=0.0), "rate": options.pop("param")}
    return ap.Physics(field, ("cells", "food"), params=params, **options)


def batches(physics):
    def slope(_, x):
        return uptake(x[1]) * x[0] * np.array([1, -2])

    starts = [(0.1, 8), (0.2, 5), (0.3, 3), (0.1, 2), (0.4, 7)]
    x = np.array([solve_ivp(slope, (0, 6), s, t_eval=TIMES, rtol=1e-9).y.T for s in starts])
    noise = 0.01 * np.random.default_rng(0).normal(size=x.shape)
    return ap.read_data({"t": TIMES, "x": x + noise}, physics)


@pytest.fixture(scope="module")
def varying():
    param = ap.Param(0.5, lower=0.0, varies_with="food")
    physics = culture(lambda rate, food: rate, param=param, positive=("food",))
    return ap.fit(physics, batches(physics), None, settings=ap.Settings(steps=200, starts=1))


@pytest.mark.slow
def test_a_parameter_that_varies_follows_the_true_rate(varying, tmp_path):
    assert_allclose(varying.functions["rate"](food=FOOD), uptake(FOOD), rtol=0.03, atol=0.005)
    assert varying.params["gain"] == pytest.approx(0.5, rel=0.01)
    assert uptake(0.5) < varying.params["rate"] < uptake(7)
    curve = {k: np.array(v) for k, v in varying.metrics["functions"]["rate"]["food"].items()}
    assert (
        np.mean((curve["low"] < uptake(curve["at"])) & (uptake(curve["at"]) < curve["high"])) > 0.8
    )
    assert np.median(curve["high"] - curve["low"]) < 0.05

    varying.save(tmp_path / "run")
    loaded = ap.load(tmp_path / "run", varying.physics)
    assert_allclose(loaded.functions["rate"](FOOD), varying.functions["rate"](FOOD))
    assert plot_functions(loaded, tmp_path / "rate.png").axes[0].get_xlabel() == "food"
    with pytest.raises(ap.AphynityError, match="function of food"):
        varying.functions["rate"](cells=1.0)


@pytest.mark.slow
def test_a_positive_state_is_not_driven_below_zero(varying):
    assert varying.forecast([1.0, 1.0], np.linspace(0, 40, 41))[:, 1].min() > -1e-6


def check_law(found):
    assert_allclose(eval(found.laws["rate"], {"food": FOOD}), uptake(FOOD), rtol=0.01)
    assert found.intervals["gain"][0] < 0.5 < found.intervals["gain"][1]
    # The completed model fits as it stands, with the law's two numbers as parameters.
    params = ap.fit(found.physics, batches(found.physics), None).params
    assert (params["c1"], params["c2"]) == pytest.approx((1.2, 2), rel=0.02)


@pytest.mark.slow
def test_its_law_is_named_and_enters_both_equations(varying, tmp_path):
    found = ap.explain(varying)
    check_law(found)
    assert not found.terms
    grown, eaten = found.result.field(0.0, [1.0, 5.0])
    assert eaten / grown == pytest.approx(-2, rel=0.01)
    found.save(tmp_path)
    assert "Parameters that vary" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.slow
def test_a_learned_function_is_explained_too():
    param = ap.Learned(ap.MLP((8,), outputs=1), inputs=1)
    physics = culture(lambda rate, food: rate(food[None])[0], param=param)
    result = ap.fit(physics, batches(physics), None, settings=ap.Settings(steps=200, starts=1))
    assert_allclose(result.functions["rate"](FOOD), uptake(FOOD), rtol=0.05)
    check_law(ap.explain(result))


@pytest.mark.slow
def test_a_narrow_range_leaves_rivals_and_suggests_an_experiment():
    physics = ap.Physics(lambda t, x, u, p: -p["k"] * x, ("x",), params={"k": 0.7})
    t = np.linspace(0, 3, 60)
    x = solve_ivp(lambda _, x: -0.5 * x - 0.1 * x**3, (0, 3), [2.0], t_eval=t, rtol=1e-9).y[0]
    data = ap.read_data({"t": t, "x": x + 0.01 * np.random.default_rng(0).normal(size=60)}, physics)
    found = ap.explain(ap.fit(physics, data, None))
    assert not found.confident and "do not settle" in found.summary
    assert "act on d(x)/dt, and depend on x" in found.summary
    assert any(
        list(one.get("x", ())) == ["x**3"]
        for one in (found.terms, *(r["terms"] for r in found.rivals))
    )
    assert 0.2 < sum(rival["weight"] for rival in found.rivals) < 1
    assert found.intervals["k"][0] < 0.5 < found.intervals["k"][1]
    # All of them fit the data, so the run must start above them or decay to below them.
    start, span = found.next_experiment["start"]["x"], (0, found.next_experiment["duration"])
    end = solve_ivp(lambda _, x: -0.5 * x - 0.1 * x**3, span, [start], rtol=1e-9).y[0, -1]
    assert start > x.max() or end < 0.75 * x.min()
    assert found.next_experiment["separation"] > 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"param": ap.Param(1.0, varies_with="sugar")}, "varies_with 'sugar'"),
        ({"param": 1.0, "positive": "sugar"}, "Unknown state 'sugar'"),
    ],
)
def test_unknown_names_are_refused(options, message):
    with pytest.raises(ap.AphynityError, match=message):
        culture(abs, **options)


def test_readings_cut_off_at_zero_are_not_taken_for_a_source():
    physics = ap.Physics(lambda t, x, u, p: -p["k"] * x, ("x",), params={"k": 0.7})
    t, starts = np.linspace(0, 30, 121), np.array([[1.0], [2.0], [3.0]])
    noisy = starts * np.exp(-t) + 0.02 * np.random.default_rng(0).normal(size=(3, 121))
    data = ap.read_data({"t": t, "x": np.maximum(noisy, 0)[..., None]}, physics)
    found = ap.explain(ap.fit(physics, data, None))
    assert (found.verdict, found.terms) == ("nothing missing", {})
    assert "x seems cut off at a limit" in " ".join(found.warnings)


@pytest.mark.slow
def test_a_rate_that_the_library_lacks_is_taken_from_the_other_equation():
    def flow(a, b, half):
        return jnp.arctan(3 * a) * a / (half + a * b)

    def slope(_, x):
        rate = np.arctan(3 * x[0]) * x[0] / (0.5 + x[0] * x[1])
        return [-rate, 2 * rate - 0.3 * x[1]]

    physics = ap.Physics(
        lambda t, x, u, p: jnp.array([-p["v"] * flow(*x, p["half"]), -p["k"] * x[1]]),
        ("a", "b"),
        params={"v": 0.7, "half": ap.Param(0.8, lower=0.0), "k": 0.2},
    )
    starts = [(3, 0.1), (1, 2), (2, 4), (4, 1)]
    x = np.array([solve_ivp(slope, (0, 6), s, t_eval=TIMES, rtol=1e-9).y.T for s in starts])
    x += 0.005 * np.random.default_rng(0).normal(size=x.shape)
    found = ap.explain(ap.fit(physics, ap.read_data({"t": TIMES, "x": x}, physics), None))
    ((term, amount),) = found.terms["b"].items()
    values = [eval(term, {"arctan": np.arctan, "a": a, "b": 7.0}) for a in FOOD]
    assert_allclose(amount * np.array(values), 2 * flow(FOOD, 7.0, 0.5), rtol=0.02)
    assert found.params["k"] == pytest.approx(0.3, rel=0.01)


@pytest.mark.slow
def test_the_law_of_a_parameter_that_only_the_sensor_reads():
    physics = ap.Physics(
        lambda t, x, u, p: -u / 100,
        ("charge",),
        inputs=("current",),
        observed=("drop",),
        observe=lambda t, x, u, p: p["resistance"] * u,
        params={"resistance": ap.Param(0.1, lower=0.0, varies_with="charge")},
        start={"charge": 1.0},
    )
    rng, t = np.random.default_rng(0), np.arange(90.0)
    current = rng.uniform(0.5, 1.5, 90)
    charge = 1 - (np.cumsum(current) - current) / 100
    drop = (0.03 + 0.06 * np.exp(-5 * charge)) * current + 1e-4 * rng.normal(size=90)
    data = ap.read_data({"t": t, "current": current, "drop": drop}, physics)
    law = ap.explain(ap.fit(physics, data, None)).laws["resistance"]
    found = eval(law, {"exp": np.exp, "tanh": np.tanh, "charge": charge})
    assert_allclose(found, 0.03 + 0.06 * np.exp(-5 * charge), rtol=0.01)
