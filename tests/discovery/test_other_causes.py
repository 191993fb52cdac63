"""What is missing may be a state or a delay."""

import re
import runpy
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import aphynity_jax as ap
from aphynity_jax.discovery.expressions import Expression
from benchmarks.described import EXPERIMENTS, STEPS, T
from benchmarks.disturbed import SYSTEMS

pytestmark = pytest.mark.filterwarnings("ignore::aphynity_jax.errors.AphynityWarning")
ONE_MASS = """
import aphynity_jax as ap


def warming(air, outside, heating, R, C):
    return ((outside - air) / R + heating) / C


physics = ap.Physics(
    lambda t, x, u, p: warming(x, *u, **p),
    ("air",),
    inputs=("outside", "heating"),
    params={"R": ap.Param(10.0, lower=0.0), "C": ap.Param(3.0, lower=0.0)},
)
"""


@pytest.mark.slow
def test_a_second_thermal_mass_is_named_with_its_time_constant(tmp_path):
    (model := tmp_path / "model.py").write_text(ONE_MASS)
    physics = runpy.run_path(model)["physics"].changed(disturbed=())
    data = ap.read_data(replace(SYSTEMS["house"], pushes=(0, 0)).record(0), physics)
    explanation = ap.explain(ap.fit(physics, data, None))
    assert (explanation.verdict, explanation.confident) == ("missing state", True)
    # The wall's capacity, times its two resistances side by side.
    named = float(re.search(r"time constant of ([\d.]+)", explanation.summary)[1])
    assert named == pytest.approx(4 / (1 / 2 + 1 / 12), rel=0.02)

    explanation.save(tmp_path, model)
    completed = runpy.run_path(tmp_path / "completed/model.py")["physics"]
    assert completed.states == ("air", "air_lag")
    assert completed.params["C"].guess == pytest.approx(1, rel=0.05)


@pytest.mark.slow
def test_a_slow_sensor_is_named():
    physics = EXPERIMENTS["delay"].physics.changed(**EXPERIMENTS["delay"].twin)
    since = np.maximum(T[:, None] - T, 0)
    # With a direct look at the state, so that the two time constants cannot swap.
    state = 2 * (1 - np.exp(-since / 0.7)) @ np.diff(STEPS, prepend=0)
    read = (
        2
        * (1 - (0.7 * np.exp(-since / 0.7) - 0.3 * np.exp(-since / 0.3)) / 0.4)
        @ np.diff(STEPS, prepend=0)
    )
    physics = physics.changed(
        observe=lambda t, x, u, p: [x[0], x[0]], observed=("a", "b"), noise=None
    )
    a, b = np.random.default_rng(0).normal([state, read], 0.01)
    explanation = ap.explain(
        ap.fit(physics, ap.read_data({"t": T, "a": a, "b": b, "heater": STEPS}, physics), None)
    )
    assert "acts on the reading of b" in explanation.summary
    assert explanation.result.params == pytest.approx(
        {"gain": 2, "tau": 0.7, "y_tau": 0.3, "y_gain": 1}, rel=0.1
    )


@pytest.mark.slow
def test_subjects_who_differ_do_not_show_a_missing_state():
    rng, t = np.random.default_rng(0), np.array([0, 0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24])
    physics = ap.Physics(
        lambda t, x, u, p: [-p["ka"] * x[0], p["ka"] * x[0] / p["v"] - p["ke"] * x[1]],
        ("gut", "conc"),
        observed=("conc",),
        start={"gut": 4.5, "conc": 0.0},
        params={name: ap.Param(1.0, lower=0.0) for name in ("ka", "ke", "v")},
    )
    ka, v = np.array([[1.6], [0.46]]) * rng.lognormal(0, 0.25, (2, 6))
    curves = 4.5 / v * ka / (ka - 0.08) * (np.exp(-0.08 * t[:, None]) - np.exp(-ka * t[:, None]))
    runs = [{"t": t, "conc": rng.normal(curve, 0.4)} for curve in curves.T]
    explanation = ap.explain(ap.fit(physics, ap.read_data(runs, physics), None))
    assert explanation.verdict != "missing state" and not explanation.confident
    assert any("between runs" in warning for warning in explanation.warnings)


@pytest.mark.slow
def test_the_default_fit_finds_a_delay_and_stores_it(tmp_path):
    experiment = EXPERIMENTS["delay"]
    physics = experiment.physics.changed(**experiment.twin)
    data = ap.read_data(experiment.record(0), physics)
    explanation = ap.explain(result := ap.fit(physics, data))
    assert explanation.verdict == "delay"
    low, high = explanation.intervals["heater_delay"]
    assert low < 0.43 < high < low + 0.05
    assert result.params == pytest.approx({"gain": 2, "tau": 0.7}, rel=0.03)
    result.save(tmp_path / "run")
    (run,) = ap.load(tmp_path / "run", physics).predict(data, bands=True)
    np.testing.assert_allclose(run.observed[:, 0], experiment.exact(experiment.truth), atol=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(("state", "term"), [("y", "x*z"), ("z", "x*y")])
def test_a_product_that_lorenzs_equations_lack_is_named(state, term):
    def lorenz(t, x, u, p, kept=(1, 1)):
        return [
            p["s"] * (x[1] - x[0]),
            p["r"] * x[0] - x[1] - kept[0] * x[0] * x[2],
            kept[1] * x[0] * x[1] - p["b"] * x[2],
        ]

    truth, t = {"s": 10, "r": 28, "b": 8 / 3}, np.arange(500) / 50
    states = solve_ivp(lorenz, (0, 10), [-5, -7, 22], t_eval=t, args=(0, truth), rtol=1e-9).y
    field = partial(lorenz, kept=(state != "y", state != "z"))
    physics = ap.Physics(field, ("x", "y", "z"), params={"s": 8.0, "r": 20.0, "b": 2.0})
    record = dict(zip("xyz", np.random.default_rng(0).normal(states, 0.2), strict=True), t=t)
    result = ap.fit(physics, ap.read_data(record, physics))
    assert {name: [*terms] for name, terms in ap.explain(result).terms.items()} == {state: [term]}
    assert result.params == pytest.approx(truth, rel=0.01)


@pytest.mark.parametrize(
    ("text", "written"),
    [
        ("{0}**2*{1}*{0}", "x**3*z"),
        ("{0}*{0}**2/({a} + {0}**2)", "x**3/(2 + x**2)"),
        ("{0}*{0}**{a}", "x*x**2"),
        ("{0}*{1}**2.5", "x*z**2.5"),
    ],
)
def test_powers_of_one_variable_are_written_once(text, written):
    assert Expression(text, 0, (2.0,)).written(["x", "z"]) == written
