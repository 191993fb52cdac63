"""Noisy and gappy frames of u_t = d u_xx - c u_xxx, whose waves have a closed form."""

from dataclasses import replace

import numpy as np
import pytest

import aphynity_jax as ap
from aphynity_jax.checks.residual_faults import instability, taken_over
from aphynity_jax.data.smoothing import smooth_frames
from aphynity_jax.grid.modes import Modes
from aphynity_jax.inference import grid_columns
from aphynity_jax.inference.field_sample import FieldSample
from aphynity_jax.inference.function_curves import function_values
from aphynity_jax.inference.normal_equations import Linearisation
from aphynity_jax.inference.problem import Problem
from aphynity_jax.inference.state_estimates import first_estimates
from aphynity_jax.inference.unknowns import FREE, Unknowns
from aphynity_jax.training.set_up import set_up

GRID = ap.Grid(2 * np.pi / 128, order="spectral", shape=(128,))
T, TRUTH, NOISE = np.linspace(0, 1, 25), {"d": 0.05, "c": 0.1}, 0.05


def waves(t, x, u, params):
    f = x[..., 0]
    return (params["d"] * GRID.laplacian(f) - params["c"] * GRID.derivative(f, n=3))[..., None]


PHYSICS = ap.Physics(waves, ("u",), params={"d": 0.03, "c": 0.14}, grid=GRID)


def clean():
    k, t, x = np.arange(1, 5)[:, None, None], T[:, None], GRID.coordinates()
    return np.sum(np.exp(-TRUTH["d"] * k**2 * t) * np.sin(k * x + TRUTH["c"] * k**3 * t + k), 0)


def frames(gaps, physics=PHYSICS):
    rng = np.random.default_rng(0)
    noisy = np.where(
        rng.random((25, 128)) < gaps, np.nan, clean() + rng.normal(0, NOISE, (25, 128))
    )
    return ap.read_data({"t": T, "x": noisy[None, ..., None]}, physics)


@pytest.fixture(scope="module")
def result():
    return ap.fit(PHYSICS, frames(1 / 3), None)


@pytest.mark.slow
def test_a_dispersive_equation_is_fitted_through_noise_and_gaps(result):
    assert result.metrics["solver"] == "Exponential" and not result.warnings
    assert result.metrics["noise"]["u"] == pytest.approx(NOISE, rel=0.05)
    # Fisher's information: each wave's amplitude and phase are unknown, and its rates are not.
    k, information = np.arange(1, 5)[:, None], 128 / 2 * (2 / 3) / NOISE**2
    weights = np.exp(-2 * TRUTH["d"] * k**2 * T)
    spread = np.sum(weights * (T - (weights @ T / weights.sum(axis=1))[:, None]) ** 2, axis=1)
    for name, power in (("d", 4), ("c", 6)):
        error = (information * spread @ k[:, 0] ** power) ** -0.5
        assert result.metrics["standard_errors"][name] == pytest.approx(error, rel=0.15)
        assert abs(result.params[name] - TRUTH[name]) < 3 * error


@pytest.mark.slow
def test_conjugate_gradients_agree_with_a_column_for_each_mode(result, monkeypatch):
    model, weights = result._fitted.model, result._fitted.weights
    track = first_estimates(model, result._fitted.timeline(frames(1 / 3)), True)
    problem = Problem.tiled(model, track, 8)
    about = (problem, problem.simulate(weights), Unknowns(model, weights, FREE))
    iterated = Linearisation(*about)
    monkeypatch.setattr(grid_columns, "_FEW_VALUES", np.inf)
    exact = Linearisation(*about)
    assert iterated.fields.lead is not None and exact.fields.lead is None
    np.testing.assert_allclose(np.diag(iterated.gram), np.diag(exact.gram), rtol=0.02)
    np.testing.assert_allclose(iterated.solved().leverage(), exact.solved().leverage(), rtol=0.15)


@pytest.mark.parametrize("periodic", [(True, False), (False, True)])
def test_modes_are_orthonormal(periodic):
    modes, identity = Modes((5, 6), periodic), np.eye(30)[..., None]
    basis = modes.fields(identity)
    np.testing.assert_allclose(modes.amplitudes(basis), identity, atol=1e-12)
    np.testing.assert_allclose(
        basis.reshape(30, 30) @ basis.reshape(30, 30).T, np.eye(30), atol=1e-12
    )


def test_smoothing_removes_noise_but_not_roughness_that_lasts():
    rng, modes = np.random.default_rng(1), Modes((128,), (True,))
    noise, texture = rng.normal(0, NOISE, (25, 128)), rng.normal(0, 0.5, 128)
    for field, most in ((clean(), NOISE / 2), (clean() + texture, 1.1 * NOISE)):
        noisy = (field + noise)[..., None]
        found = smooth_frames(modes, noisy, np.isfinite(noisy), np.ones(24, bool))
        assert np.std(found.frames[..., 0] - field) < most


def test_a_hidden_field_may_be_rough_while_the_measured_one_is_still_flat():
    physics = ap.Physics(lambda t, x, u, params: x, ("w", "v"), observed=("w",), grid=GRID)
    struck = np.outer(np.sin(9 * T), np.sin(20 * GRID.coordinates()))
    struck += np.random.default_rng(0).normal(0, 1e-3, struck.shape)
    data = ap.read_data({"t": T, "x": struck[None, ..., None]}, physics)
    model, rows = set_up(physics, data, None, None, None, ap.Settings())
    prior = Problem.tiled(model, first_estimates(model, rows.whole, True), 8).field_prior
    assert prior.sd[0, 20, 1] > 1


def hand_built(residual, rate=0.0, growth=0.0):
    """The guesses, with a last tier that is linear in u and its second difference."""
    model, rows = set_up(PHYSICS, frames(0), residual, None, None, ap.Settings())
    weights = model.init_weights(0, np.zeros((128, 1), "f4"), np.zeros(0, "f4"), 1)
    weights[f"tier{len(model.tiers) - 1}"]["skip"]["kernel"] = np.float32(
        [[growth], [0], [rate], [0]]
    )
    scales = replace(model.scales, output=model.scales.output * model.state_spread)
    return replace(model, scales=scales), weights, first_estimates(model, rows.whole, True)


def test_a_wide_tier_that_diffuses_has_taken_over_part_of_d():
    tiers = ap.Residual.tiered(ap.Residual(pointwise=True))
    sample = FieldSample(*hand_built(tiers, 0.003 / GRID.spacing**2))
    assert taken_over(sample, {}) == pytest.approx({"d": 0.1}, rel=0.02)
    assert not taken_over(sample, {"d": [0.02, 0.04]})


@pytest.mark.slow
def test_a_convolution_that_amplifies_is_found_out_after_the_data_end(result):
    for growth, expected in ((-0.1, 0), (0.5, 1)):
        model, weights, track = hand_built(ap.Residual(), growth=growth)
        model = replace(model, integrator=result._fitted.model.integrator)
        found = list(instability(model, weights, track.table, track, result._fitted.training_range))
        assert len(found) == expected
    assert float(found[0].split("a time of ")[1].split(". ")[0]) > T[-1]


def test_a_parameter_varies_with_position_alike_in_the_field_and_when_called():
    params = {"d": ap.Param(0.03, varies_with=("x",)), "c": 0.1}
    physics = ap.Physics(waves, ("u",), params=params, grid=GRID)
    model, _ = set_up(physics, frames(0, physics), None, None, None, ap.Settings())
    x, u = np.zeros((128, 1), "f4"), np.zeros(0, "f4")
    weights = model.init_weights(0, x, u, 1)
    weights["learned"]["d"]["skip"]["kernel"] = np.float32([[0.2]])
    places = GRID.coordinates()
    expected = 0.003 * np.sinh(np.arcsinh(10) + 0.2 * (places - np.pi) / places.std())
    np.testing.assert_allclose(
        function_values(model, weights, "d", places[:, None]), expected, 1e-5
    )
    np.testing.assert_allclose(model.params(weights, u, (0.0, x, u))["d"], expected, 1e-5)
    with pytest.raises(ap.AphynityError, match="shape="):
        ap.Physics(waves, ("u",), params=params, grid=ap.Grid(1.0))
