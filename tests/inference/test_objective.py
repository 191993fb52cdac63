"""Gradient steps and Gauss-Newton descend one function."""

from dataclasses import replace

import jax
import numpy as np
import pytest

import aphynity_jax as ap
from aphynity_jax.data.timeline import tabulate
from aphynity_jax.data.windows import gather, tile
from aphynity_jax.inference.network_prior import NetworkPrior, overlap_of
from aphynity_jax.inference.normal_equations import Linearisation
from aphynity_jax.inference.objective import WEIGHT_PRECISION, Balance
from aphynity_jax.inference.problem import Priors, Problem
from aphynity_jax.inference.state_estimates import first_estimates
from aphynity_jax.inference.unknowns import Unknowns
from aphynity_jax.training.algorithm import lagrangian


@pytest.mark.parametrize(
    "family",
    ["normal", *(pytest.param(one, marks=pytest.mark.slow) for one in ("student", "lognormal"))],
)
def test_a_batch_of_all_windows_has_the_cost_and_the_slope_of_the_problem(family):
    params = {
        "k": ap.Param(0.7, lower=0.0, prior=(0.5, 2.0)),
        "g": ap.Param(0.3, lower=0.0, population=True),
    }
    physics = ap.Physics(
        lambda t, x, u, p: p["g"] - p["k"] * x, ("x",), params=params, noise=ap.Noise(family)
    )
    rng, t = np.random.default_rng(0), np.linspace(0, 3, 13)
    x = (0.5 + rng.uniform(1, 2, (3, 1)) * np.exp(-t)) * rng.lognormal(0, 0.03, (3, 13))
    with jax.enable_x64():
        data = ap.read_data({"t": t, "x": x[..., None]}, physics)
        residual = ap.Residual(network=ap.MLP(hidden=(3,)))
        trainer, _ = ap.prepare(
            physics, data, residual, validation=data, settings=ap.Settings(substeps=2)
        )
        model, multiplier = trainer.model, 25.0
        weights = jax.tree.map(lambda a: a + 0.05 * rng.normal(size=a.shape), trainer.weights)
        table = tabulate(data, "hold", np.inf)
        track, windows = first_estimates(model, table, estimated=False), tile(table, 4)
        rows = windows.rows(4)
        batch = gather(table, windows, 4, track.at(rows[:, :-1]), np.float64)
        # A measured start is no prediction.
        batch.observed[:, 0] = np.nan
        problem = Problem(model, track, windows)
        sampled = replace(track, table=table.select(rows[:, :-1].ravel()))
        overlap = overlap_of(model, weights, sampled)
        assert trainer.overlap is not None and overlap.at(model, weights) > 0
        trainer = replace(trainer, observations=problem.count, overlap=overlap)

        def descended(weights):
            return lagrangian(trainer, weights, multiplier, batch)

        (value, losses), gradient = jax.jit(jax.value_and_grad(descended, has_aux=True))(weights)

        # The same priors, and the noise level that the gradient step takes from its batch.
        variance = abs(losses.trajectory) * trainer.loss_unit
        independent = problem.count / trainer.inflation
        on_norm = independent / (abs(losses.trajectory) * multiplier)
        balance = Balance(
            float(on_norm),
            WEIGHT_PRECISION / trainer.inflation,
            trainer.weights,
            float(on_norm * multiplier),
        )
        problem = problem.changed(
            model=model.with_spreads(np.maximum(model.scales.population, 0.01) / np.sqrt(variance)),
            priors=Priors(network=NetworkPrior(model, sampled, balance, overlap=overlap)),
            inflation=float(trainer.inflation * variance),
        )
        weights = jax.device_get(weights)
        simulation, unit = problem.simulate(weights), 2 * abs(losses.trajectory) / independent
        assert float(problem.cost(simulation) * unit) == pytest.approx(float(value), rel=1e-9)

        unknowns = Unknowns(model, weights, ("physics", "runs", "tier0"))
        linear = Linearisation(problem, simulation, unknowns)
        shared = linear.gram[: unknowns.shared, -1] + linear.prior_gram[:-1, -1]
        slope = np.append(shared, linear.run_rows[..., -1])
        assert np.abs(slope).min() > 0
        np.testing.assert_allclose(
            slope * unit, unknowns.vector(jax.device_get(gradient)), rtol=1e-7
        )
