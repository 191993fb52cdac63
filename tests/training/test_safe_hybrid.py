"""A default hybrid gives physical values, and falls back on its physics."""

import json
import pickle
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import sympy
from scipy.integrate import solve_ivp

import aphynity_jax as ap
from aphynity_jax.data.timeline import tabulate
from aphynity_jax.inference.state_estimates import StateEstimates
from aphynity_jax.runs import explanation as explanations
from aphynity_jax.training.set_up import fresh_weights, set_up

pytestmark = pytest.mark.filterwarnings("ignore::aphynity_jax.errors.AphynityWarning")
T = np.linspace(0, 3, 41)


def tank(t, x, u, p):
    return [-p["k"] * x[0], 0.1 + 0 * x[1]]


# The true decay is -x - x**3 / 2, and the volume is the integral of its feed.
TANK = ap.Physics(tank, ("x", "volume"), params={"k": 0.5})


def decays(missing=lambda x: x**3 / 2):
    def solved(start):
        found = solve_ivp(lambda t, x: -x - missing(x), (0, 3), [start], t_eval=T, rtol=1e-9)
        return np.column_stack([found.y[0], 1 + 0.1 * T])

    x = np.array([solved(start) for start in (0.5, 1, 1.5, 2, 2.5)])
    x += np.random.default_rng(0).normal(0, 0.002, x.shape)
    return ap.read_data({"t": T, "x": x}, TANK)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("hybrid")
    return ap.fit(TANK, decays(), out=folder), folder


def test_the_default_call_gives_the_physical_value(run):
    result, folder = run
    low, high = result.intervals["k"]
    assert result.params == pytest.approx({"k": 1}, abs=0.01) and low < 1 < high < low + 0.05
    assert result.table().loc["k", "value"] == result.params["k"] and result.physics is TANK
    assert json.loads((folder / "metrics.json").read_text())["params"] == result.params
    assert float(result.residual(0.0, [2.0, 1.0])[0]) == pytest.approx(-4, rel=0.02)
    assert result.sympy()["x"].free_symbols == set(sympy.symbols("k x"))
    assert result.predict(decays())[0].params == result.params


def test_the_papers_answer_is_kept_and_is_shown_as_not_determined(run):
    paper, x = run[0].minimum_norm, np.array([one.x[:, 0] for one in decays()])
    assert paper.params["k"] == pytest.approx(1 + np.sum(x**4) / np.sum(x**2) / 2, rel=0.1)
    assert "not determined" in paper.table().loc["k", "note"] and not paper.intervals
    assert paper.minimum_norm is paper and paper.physics_alone is run[0].physics_alone


def test_an_explanation_is_not_searched_for_twice(run, monkeypatch):
    result, folder = run
    monkeypatch.setattr(explanations, "investigate", None)
    found = ap.explain(result)
    assert ap.explain(result, decays()) is found is ap.explain(result.minimum_norm)
    stored = ap.explain(ap.load(folder, TANK))
    assert (repr(stored), stored.params) == (repr(found), result.params)
    assert stored.table().equals(found.table())


def test_a_completed_model_is_stored_and_pickled_whole(run):
    result, folder = run
    for other in (ap.load(folder, TANK), pickle.loads(pickle.dumps(result))):
        assert (other.params, other.intervals) == (result.params, result.intervals)
        for ours, theirs in ((result, other), (result.minimum_norm, other.minimum_norm)):
            np.testing.assert_array_equal(*(one.forecast([2, 1], T) for one in (ours, theirs)))
    assert ap.fit(TANK, decays(), out=folder, resume=True, explain=False).params["k"] > 1.5


def test_a_stored_formula_is_never_more_than_mathematics(run, tmp_path):
    run[0].save(tmp_path)
    record = json.loads((tmp_path / "run.json").read_text())
    record["result"]["model"]["completion"]["terms"][0][1] = "print(1)"
    (tmp_path / "run.json").write_text(json.dumps(record))
    with pytest.raises(ap.AphynityError, match="more than a formula"):
        ap.load(tmp_path, TANK)


def test_an_equation_that_lacks_nothing_gets_no_residual(run):
    lacking, exact = run[0].minimum_norm.residual(0.0, [2.0, 1.1])
    assert lacking != 0 and exact == 0


def test_far_from_its_data_a_hybrid_is_its_physics(run):
    paper = run[0].minimum_norm
    for far in ([6.0, 1.1], [-3.0, 1.1], [2.0, 5.0]):
        assert not np.any(paper.residual(0.0, far))
    with pytest.warns(ap.AphynityWarning, match="fades"):
        found = paper.forecast([100.0, 1.0], T[:5])[:, 0]
    np.testing.assert_allclose(found, 100 * np.exp(-paper.params["k"] * T[:5]), rtol=1e-3)


def test_bands_and_intervals_have_one_posterior():
    physics = ap.Physics(lambda t, x, u, p: -p["k"] * x, ("x",), params={"k": 0.5}, start={"x": 2})
    t = np.linspace(0, 3, 9000)
    x = 2 * np.exp(-t) + np.random.default_rng(0).normal(0, 0.05, len(t))
    result = ap.fit(physics, ap.read_data({"t": t, "x": x}, physics), None)
    (band,) = result.predict(ap.read_data({"t": [0, 1], "x": [2, np.nan]}, physics), bands=True)
    # The parameter's share of the band is too small to see beside the noise, so that is taken off.
    exact = replace(result._predictor, noise=np.array([1e-12]))
    (own,) = exact.predict(ap.read_data({"t": [0, 1], "x": [2, np.nan]}, physics), 1)
    ends = 2 * np.exp(-np.array(result.intervals["k"]))
    assert (own.high - own.low)[1, 0] == pytest.approx(np.ptp(ends), rel=0.02)
    assert (band.high - band.low)[1, 0] == pytest.approx(2 * 1.96 * 0.05, rel=0.03)


@pytest.mark.slow
def test_where_no_formula_holds_a_confounded_parameter_is_not_determined():
    result = ap.fit(TANK, decays(lambda x: 0.6 * x * np.sin(3 * x**2)))
    assert "not determined" in result.table().loc["k", "note"] and not result.intervals
    assert any("formula" in warning for warning in result.warnings)


@pytest.mark.slow
def test_the_completed_model_is_fitted_to_every_row():
    result = ap.fit(TANK, decays(), settings=ap.Settings(max_rows=130))
    assert result.metrics["rows_fitted"] == result.minimum_norm.metrics["rows_fitted"] == 5 * len(T)
    assert result.params["k"] == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("order", [0, 1])
@pytest.mark.slow
def test_a_positive_state_keeps_the_mass_balance(order):
    def field(t, x, u, p):
        return p["k"] * x[0] ** order * jnp.array([-1, 1])

    k = ap.Param(5.0, lower=0.0, varies_with=("b",))
    physics = ap.Physics(field, ("a", "b"), params={"k": k}, positive=("a",))
    t = np.r_[0, 0.05, np.arange(1.0, 12)]
    data = ap.read_data({"t": t, "a": np.exp(-t), "b": 1 - np.exp(-t)}, physics)
    states = ap.evaluate(physics, data).forecast([1.0, 0.0], t)
    np.testing.assert_allclose(states.sum(axis=1), 1, atol=1e-5)
    assert states.min() > -1e-5 and states[-1, 0] < 1e-4
    if order:
        np.testing.assert_allclose(states[:, 0], np.exp(-5 * t), atol=1e-3)


def test_the_range_that_was_seen_has_the_peak_of_every_frame():
    frames = np.random.default_rng(0).uniform(-1, 1, (300, 64, 64, 1)).astype(np.float32)
    frames[117, 3, 5], frames[298, 60, 0] = 7, -4
    physics = ap.Physics(lambda t, x, u, p: -x, ("w",), grid=ap.Grid(1.0))
    data = ap.read_data({"t": np.arange(300.0), "w": frames[..., 0]}, physics)
    track = StateEstimates(tabulate(data, (), np.inf), ("w",))
    assert track.range.tolist() == [[-4], [7]]


def test_among_many_states_each_fades_by_itself_and_all_by_an_input():
    names = [f"x{i}" for i in range(17)]
    physics = ap.Physics(lambda t, x, u, p: -x, names, inputs=("feed",))
    data = ap.read_data(
        {"t": T, "x": np.cos(np.outer(T, np.arange(1, 18))), "u": T[:, None]}, physics
    )
    model, rows = set_up(physics, data, ap.Residual(), None, None, ap.Settings())
    weights = jax.tree.map(lambda one: one + 0.1, fresh_weights(model, rows, seed=0))
    ranges = np.outer([-1, 1], np.ones(19))
    model = replace(model, scales=model.scales.having_seen(ranges))

    def active(x, feed):
        return (
            np.asarray(model.residual(weights, np.zeros(0), jnp.array(x), jnp.array([feed]))) != 0
        )

    assert active(np.zeros(17), 0.0).all() and not active(np.zeros(17), 9.0).any()
    assert active(9 * np.eye(17)[3], 0.0).tolist() == [name != "x3" for name in names]
