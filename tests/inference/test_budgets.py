"""What a search leaves out to save time, and what it must not."""

import jax
import numpy as np
import pytest

import aphynity_jax as ap
from aphynity_jax.data.windows import Windows
from aphynity_jax.inference import problem as problems
from aphynity_jax.inference.least_squares import minimise
from aphynity_jax.inference.problem import Problem
from aphynity_jax.inference.state_estimates import first_estimates
from aphynity_jax.training.set_up import fresh_weights, set_up

pytestmark = pytest.mark.filterwarnings("ignore::aphynity_jax.errors.AphynityWarning")
T = np.linspace(0, 4, 801)
DECAY = ap.Physics(lambda t, x, u, p: -p["k"] * x, ("x",), params={"k": 3.0}, start={"x": 1.0})


def posed(x, windows):
    data = ap.read_data({"t": T, "x": x}, DECAY)
    model, rows = set_up(DECAY, data, None, None, None, ap.Settings())
    track = first_estimates(model, rows.whole, True)
    return Problem(model, track, windows), fresh_weights(model, rows, seed=0)


def test_one_long_window_does_not_cost_the_short_ones_their_place(monkeypatch):
    edges = np.append(np.arange(0, 401, 4), 800)
    problem, weights = posed(np.exp(-T), Windows(edges[:-1], edges[1:]))
    monkeypatch.setattr(problems, "_JACOBIAN_VALUES", 2 * len(problem.index) + 9)
    assert len(problem.affordable(weights, ("physics",)).windows) == 101
    monkeypatch.setattr(problems, "_JACOBIAN_VALUES", len(problem.index))
    assert len(problem.affordable(weights, ("physics",)).windows) == 50


def test_a_pattern_as_large_as_the_data_is_hopeless_and_noise_is_not():
    whole, noise = (
        Windows(np.array([0]), np.array([800])),
        np.random.default_rng(0).normal(size=801),
    )
    wrong = minimise(*posed(np.sin(9 * T) - 1, whole), ("physics",))
    drowned = minimise(*posed(5 * noise - 0.5, whole), ("physics",))
    assert wrong.loss > 1 and wrong.is_hopeless
    assert drowned.loss > 1 and not drowned.is_hopeless


def test_a_field_sees_numbers_where_jit_is_disabled():
    seen = []

    def field(t, x, u, p):
        seen.append(p["k"])
        return -p["k"] * x

    physics = DECAY.changed(field=field)
    data = ap.read_data({"t": T[:9], "x": np.exp(-T[:9])}, physics)
    model, rows = set_up(physics, data, None, None, None, ap.Settings())
    problem = Problem(
        model, first_estimates(model, rows.whole, True), Windows(*np.array([[0], [1]]))
    )
    weights = fresh_weights(model, rows, seed=0)
    compiled = problem.simulate(weights).states
    seen.clear()
    with jax.disable_jit():
        np.testing.assert_allclose(problem.simulate(weights).states, compiled, rtol=1e-6)
    assert seen and not any("Jaxpr" in type(one).__name__ for one in seen[-4:])
