"""Both routes to a simulation's derivatives, against finite differences and against each other."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import aphynity_jax as ap
from aphynity_jax.inference.jacobians import Dense, Swept
from aphynity_jax.inference.problem import Problem
from aphynity_jax.inference.simulation import simulate
from aphynity_jax.inference.state_estimates import first_estimates
from aphynity_jax.inference.unknowns import Unknowns
from aphynity_jax.training.set_up import set_up

KEYS = ("physics", "runs", "learned", "tier0")
PHYSICS = ap.Physics(
    lambda t, x, u, p: jnp.array([x[1] + p["own"] * u[0], -p["k"] * jnp.sin(x[0])]),
    ("x", "v"),
    inputs=("push",),
    observed=("a", "b"),
    observe=lambda t, x, u, p: jnp.array([x[0] * p["k"], x[1] + x[0] ** 2 / 4]),
    params={"k": ap.Param(0.7, varies_with=("x",)), "own": ap.Param(0.2, per_run=True)},
    start=lambda u, p: {"v": p["own"] * p["k"]},
    impulses={"v": ("kick", "k")},
)


def posed(physics, seed, columns):
    rng = np.random.default_rng(seed)
    runs = []
    for rows in rng.integers(6, 50, 3):
        values = dict(zip(columns, rng.uniform(0.1, 1, (len(columns), rows)), strict=True))
        runs.append({"t": np.cumsum(rng.uniform(0.1, 0.2, rows)), **values})
    data = ap.read_data(runs, physics)
    residual = ap.Residual(network=ap.MLP(hidden=(2,), zero_start=False))
    model, rows = set_up(physics, data, residual, data, None, ap.Settings(substeps=2))
    track = first_estimates(model, rows.train, estimated=True)
    weights = model.init_weights(0, track.states[0], rows.train.u[0], len(data))
    weights = jax.tree.map(lambda leaf: leaf + 0.02 * rng.normal(size=leaf.shape), weights)
    return Problem.tiled(model, track, 7), weights, rng


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.slow
def test_dense_and_swept_products_are_the_finite_differences(seed):
    with jax.enable_x64():
        problem, weights, rng = posed(PHYSICS, seed, ("a", "b", "push", "kick"))
        model, index, base = problem.model, problem.index, problem.simulate(weights)
        unknowns = Unknowns(model, weights, KEYS)
        starts = rng.normal(size=(len(problem.windows), 3, 2))
        shared, own = rng.normal(size=(3, unknowns.shared)), rng.normal(size=(3, 3, 1))
        local = own[index.run[index.first]]

        def moved(case, size):
            step = size * np.append(shared[case], own[:, case])
            given = (unknowns.moved(weights, step), index, base.starts + size * starts[:, case])
            return simulate(model, *given, known_starts=True).predicted

        expected = np.stack([(moved(k, 1e-6) - moved(k, -1e-6)) / 2e-6 for k in range(3)], axis=1)
        dense, swept = Dense(model, index, base, unknowns), Swept(model, index, base, unknowns, 2)
        for jacobian in (dense, swept):
            np.testing.assert_allclose(jacobian.forward(starts, shared, local), expected, atol=1e-6)

        readings = rng.normal(size=expected.shape)
        products = np.sum(readings * dense.forward(starts, shared, 0 * local), axis=(0, 2))
        by_start, by_shared = swept.backward(readings, shared=True)
        found = np.sum(by_start * starts, axis=(0, 2)) + np.sum(by_shared * shared, axis=1)
        np.testing.assert_allclose(found, products)
        free = ~index.table.begins[problem.windows.first]
        onward = dense.by_states(readings)[1][index.first]
        np.testing.assert_allclose(onward[free].mT, by_start[free], atol=1e-9)


def test_a_state_with_no_slope_spoils_no_other():
    def tanks(t, x, u, p):
        return jnp.array([-p["k"] * jnp.sqrt(jnp.maximum(x[0], 0)) * x[0], -p["k"] * x[1]])

    with jax.enable_x64():
        problem, weights, _ = posed(ap.Physics(tanks, ("a", "b"), params={"k": 0.5}), 0, "ab")
        model = problem.model.first_tiers(0)
        starts = problem.track.at(problem.windows.first) * [0, 1]
        base = simulate(model, weights, problem.index, starts)
        unknowns = Unknowns(model, weights, ("physics",))
        swept = Swept(model, problem.index, base, unknowns)
        found = swept.forward(0 * starts[:, None], np.ones((1, 1)), starts[:, None, :0])[:, 0]
        t = problem.track.table.t[problem.index.rows]
        elapsed = t - t[problem.index.first][problem.index.window]
        by_z = model.space.unit * np.cosh(weights["physics"])
        np.testing.assert_allclose(found[:, 1], -elapsed * base.states[:, 1] * by_z, atol=1e-6)
        slope = swept.backward(np.ones((len(found), 1, 2)), shared=True)[1]
        assert slope.item() == pytest.approx(found.sum())
