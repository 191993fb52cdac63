"""Steps that never form a network's curvature, against the dense normal equations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import aphynity_jax as ap
from aphynity_jax.inference import subspace, unknowns
from aphynity_jax.inference.least_squares import minimise
from aphynity_jax.inference.network_prior import NetworkPrior
from aphynity_jax.inference.normal_equations import Linearisation
from aphynity_jax.inference.objective import Balance, Overlap
from aphynity_jax.inference.problem import Priors, Problem
from aphynity_jax.inference.state_estimates import first_estimates
from aphynity_jax.inference.unknowns import Unknowns
from aphynity_jax.training.set_up import set_up

FREE = ("physics", "runs", "tier0")
PHYSICS = ap.Physics(
    lambda t, x, u, p: jnp.array([x[1] + p["own"], -p["shared"] * jnp.sin(x[0])]),
    ("x", "v"),
    observed=("a", "b"),
    observe=lambda t, x, u, p: jnp.array([x[0], x[1] + x[0] ** 2 / 4]),
    params={"shared": 0.7, "own": ap.Param(0.2, per_run=True)},
    initial={"x": 0.5, "v": -0.3},
)


@pytest.fixture
def posed():
    with jax.enable_x64():
        rng = np.random.default_rng(0)
        t = np.cumsum(rng.uniform(0.1, 0.2, 14))
        x = np.stack([np.cos(t), -np.sin(t)], axis=1) + 0.05 * rng.normal(size=(2, 14, 2))
        x[0, 2, 0] = np.nan
        data = ap.read_data({"t": t, "x": x}, PHYSICS)
        residual = ap.Residual(network=ap.MLP(hidden=(2,), skip=False, zero_start=False))
        model, rows = set_up(PHYSICS, data, residual, data, None, ap.Settings(substeps=2))
        track = first_estimates(model, rows.train, estimated=True)
        weights = model.init_weights(0, track.states[0], rows.train.u[0], 2)
        rows = np.arange(len(track.table))
        basis = np.linalg.qr(rng.normal(size=(track.states.size, 2)))[0]
        overlap = Overlap(track.table.run, track.at(rows), track.table.u, basis)
        balance = Balance(3.0, 0.5, jax.tree.map(np.zeros_like, weights), 7.0)
        prior = NetworkPrior(model, track, balance, overlap=overlap)
        yield Problem.tiled(model, track, 5, Priors(network=prior)), weights


@pytest.mark.slow
def test_products_with_the_curvature_are_those_of_the_dense_one(posed):
    problem, weights = posed[0].changed(priors=Priors()), posed[1]
    simulation, every = problem.simulate(weights), Unknowns(problem.model, weights, FREE)
    gram = Linearisation(problem, simulation, every).solved().gram
    own, shared = np.append(every.span(weights, "tier0"), -1), every.span(weights, "physics")[:1]
    cross = gram[np.ix_(shared, own)]
    left = gram[np.ix_(own, own)] - cross.T @ cross / gram[shared, shared]

    curvature = subspace.Curvature(problem, simulation, FREE)
    products = [curvature(unit) for unit in np.eye(len(own) - 1)]
    assert np.median(np.abs(left[:-1])) > 1e-6
    assert_allclose(products, left[:-1, :-1], atol=1e-9)
    assert_allclose(curvature.slope(), left[-1, :-1], atol=1e-9)


@pytest.mark.slow
def test_few_directions_at_a_time_lead_to_the_dense_optimum(posed, monkeypatch):
    problem, weights = posed
    options = {"tolerance": 1e-8, "steps": 200, "calibrate": False}
    dense = minimise(problem, weights, FREE, **options)
    monkeypatch.setattr(unknowns, "MOST_JACOBIAN_VALUES", 0)
    monkeypatch.setattr(subspace, "_MOST_DIRECTIONS", 4)
    assert unknowns.suits_subspace(problem.model, weights, FREE, problem.track.table)
    found = minimise(problem, weights, FREE, **options)
    assert problem.cost(found.simulation) == pytest.approx(problem.cost(dense.simulation), abs=1e-5)
    assert_allclose(found.weights["physics"], dense.weights["physics"], atol=1e-2)


def test_derivatives_are_kept_only_while_they_foresee_the_change(posed):
    problem, weights = posed
    simulation = problem.simulate(weights)
    jacobian = Linearisation(problem, simulation, Unknowns(problem.model, weights, ())).jacobian
    near, one_far = simulation.starts + 1e-3, simulation.starts + 1e-3
    one_far[2] += 1
    gain = problem.each("gain", simulation)
    assert jacobian.still_holds(problem.simulate(weights, near), gain)
    assert not jacobian.still_holds(problem.simulate(weights, one_far), gain)


@pytest.mark.slow
def test_each_of_many_equations_learns_its_own_term_and_the_run_opens_again(tmp_path):
    count, rng, t = 18, np.random.default_rng(0), np.linspace(0, 2, 9)
    physics = ap.Physics(lambda t, x, u, p: 0 * x, [f"x{i}" for i in range(count)])
    rates, starts = rng.uniform(0.1, 0.6, count), rng.uniform(-1, 1, (13, 1, count))
    starts[0] /= 2
    runs = starts * np.exp(-rates * t[:, None])
    noisy = runs[1:] + 0.002 * rng.normal(size=runs[1:].shape)
    data = ap.read_data({"t": t, "x": noisy}, physics)
    result = ap.fit(physics, data, explain=False, out=tmp_path / "run", progress=False)
    # One state is far beyond the data, which must not silence the others' terms.
    expected = np.column_stack([np.full(len(t), 2.5), runs[0, :, 1:]])
    with pytest.warns(ap.AphynityWarning, match="leaves the range .* in x0"):
        forecast = result.forecast(expected[0], t)
        again = ap.load(tmp_path / "run", physics).forecast(expected[0], t)
    # With no residual, the error would be 0.1.
    assert np.sqrt(np.mean((forecast - expected) ** 2)) < 0.01
    assert_allclose(again, forecast, atol=1e-6)
