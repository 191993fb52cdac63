"""Windows that are joined are one trajectory."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import aphynity_jax as ap
from aphynity_jax.inference.ladder import finished, ladder
from aphynity_jax.inference.state_estimates import first_estimates
from aphynity_jax.inference.uncertainty import uncertainty
from aphynity_jax.inference.unknowns import FREE
from aphynity_jax.model.param_space import by_run
from aphynity_jax.training.set_up import fresh_weights, set_up


def lorenz(t, x, u, p):
    return [p["s"] * (x[1] - x[0]), x[0] * (p["r"] - x[2]) - x[1], x[0] * x[1] - p["b"] * x[2]]


def test_joined_windows_reach_the_optimum_and_the_intervals_of_whole_runs():
    params = {"k": 2.0, "c": ap.Param(0.1, per_run=True)}
    physics = ap.Physics(
        lambda t, x, u, p: [x[1], -p["k"] * jnp.sin(x[0]) - p["c"] * x[1]],
        ("x", "v"),
        observed=("x",),
        params=params,
    )
    t, rng = np.linspace(0, 8, 61), np.random.default_rng(0)
    swings = (
        solve_ivp(
            lambda t, x, c=c: [x[1], -3 * np.sin(x[0]) - c * x[1]],
            (0, 8),
            [1, 0],
            t_eval=t,
            rtol=1e-9,
        ).y[0]
        for c in (0.2, 0.4)
    )
    data = ap.read_data([{"t": t, "x": x + rng.normal(0, 0.02, 61)} for x in swings], physics)
    with jax.enable_x64():
        model, rows = set_up(physics, data, None, None, None, ap.Settings(substeps=2))
        start = (model, fresh_weights(model, rows, 0), first_estimates(model, rows.whole, True))
        short, whole = (finished(one, FREE, False) for one in ladder(*start, (12, 60), FREE))
        assert len(short.problem.windows) == 10 and short.problem.whole
        errors = [uncertainty(one, FREE).errors for one in (short, whole)]
    np.testing.assert_allclose(*errors, rtol=0.1)
    values = [
        by_run(physics, one.weights["physics"], one.weights["runs"]) for one in (short, whole)
    ]
    assert np.all(np.abs(np.subtract(*values)) < errors[1] / 4)
    assert short.log_likelihood == pytest.approx(whole.log_likelihood, abs=1)


@pytest.mark.slow
def test_a_chaotic_record_ends_on_one_trajectory():
    truth, t = {"s": 10.0, "r": 28.0, "b": 8 / 3}, np.linspace(0, 20, 1001)
    x = solve_ivp(
        lambda t, x: lorenz(t, x, None, truth),
        (0, 20),
        [-6, -7, 22],
        t_eval=t,
        rtol=1e-10,
        atol=1e-10,
    ).y.T
    measured = x + np.random.default_rng(0).normal(0, 0.3, x.shape)
    physics = ap.Physics(lorenz, ("x", "y", "z"), params={"s": 8.0, "r": 24.0, "b": 2.0})
    data = ap.read_data({"t": t, **dict(zip("xyz", measured.T, strict=True))}, physics)
    result = ap.fit(physics, data, None)
    assert not any("over windows" in limit for limit in result.metrics["limits"])
    assert not result.warnings
    for name, value in truth.items():
        assert abs(result.params[name] - value) < 3 * result.metrics["standard_errors"][name]
