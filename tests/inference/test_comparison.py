"""The one comparison, and the one likelihood behind it."""

from functools import partial

import numpy as np
import pytest
from scipy import stats

import aphynity_jax as ap
from aphynity_jax.inference.comparison import HeldOut, Score, compared
from aphynity_jax.inference.least_squares import minimise
from aphynity_jax.inference.noise_shape import shaped_likelihood
from aphynity_jax.inference.problem import Problem
from aphynity_jax.inference.state_estimates import first_estimates
from aphynity_jax.model.likelihood import Likelihood
from aphynity_jax.model.noise import FAMILIES, Growing
from aphynity_jax.training.set_up import fresh_weights, set_up

T = np.linspace(0, 3, 160)


def at_the_truth(noise, errors):
    """The problem of a decay whose rate and start are known, and its simulation."""
    params = {"k": ap.Param(1.0, fixed=True)}
    physics = ap.Physics(
        lambda t, x, u, p: -p["k"] * x, ("x",), params=params, start={"x": 1.0}, noise=noise
    )
    data = ap.read_data({"t": T, "x": errors(np.exp(-T))}, physics)
    model, rows = set_up(physics, data, None, None, None, ap.Settings())
    problem = Problem.tiled(model, first_estimates(model, rows.whole, True), len(T))
    return problem, problem.simulate(fresh_weights(model, rows, 0)), data[0].x[:, 0]


def test_held_out_rows_are_scored_in_the_noises_own_family():
    noise = 0.02 * np.random.default_rng(0).standard_t(2, len(T))
    problem, simulation, x = at_the_truth(ap.Noise("student"), lambda x: x + noise)
    errors = x - np.exp(-T)
    scale = stats.t.fit(errors, f0=4, floc=0)[2]
    expected = stats.t.logpdf(errors, 4, scale=scale).sum()
    assert HeldOut.of(problem, simulation).blocks.sum() == pytest.approx(expected, abs=0.01)
    assert expected - stats.norm.logpdf(errors, 0, np.sqrt(np.mean(errors**2))).sum() > 10


def test_a_gain_has_the_standard_error_of_its_parts():
    own, rival = np.random.default_rng(0).normal(size=(2, 50))
    found = compared(Score(own, price=2.0), Score(rival, price=0.5))
    assert found.gain == pytest.approx(np.sum(own - rival) - 1.5)
    assert found.error == pytest.approx(50 * stats.sem(own - rival))


def test_noise_that_grows_and_is_cut_off_is_found_and_scored_as_such():
    noise = np.random.default_rng(1).normal(size=len(T))
    problem, simulation, x = at_the_truth(
        None, lambda x: np.maximum(x + 0.1 * np.hypot(x, 0.05) * noise, 0.08)
    )
    estimate = minimise(problem, simulation.weights)
    shape = shaped_likelihood(estimate)
    (family,) = shape.families
    assert isinstance(family, Growing) and shape.limits == ((0.08, np.inf),)

    problem = problem.changed(model=estimate.model.with_shape(shape)).on(problem.track.table)
    mean, level = simulation.predicted[:, 0], problem.model.likelihood.levels
    cut = stats.norm.logcdf(0.08, mean, family.deviation(mean, level))
    expected = np.where(x <= 0.08, cut, stats.norm.logpdf(x, mean, family.deviation(mean, level)))
    np.testing.assert_allclose(problem.log_densities(simulation)[:, 0], expected, atol=1e-5)


def test_plain_noise_keeps_its_family():
    noise = np.random.default_rng(2).normal(0, 0.02, len(T))
    problem, simulation, _ = at_the_truth(None, lambda x: x + noise)
    assert shaped_likelihood(minimise(problem, simulation.weights)).families == (
        FAMILIES["normal"],
    )


@pytest.mark.parametrize("cut", [False, True])
@pytest.mark.parametrize(
    "family", [Growing(0.3, 1.2), *map(FAMILIES.get, ("normal", "student", "lognormal"))]
)
def test_least_squares_follows_the_slope_of_each_shape(family, cut):
    rng = np.random.default_rng(0)
    predicted, sd = rng.uniform(0.1, 2.5, (200, 1)), np.full((200, 1), 0.3)
    likelihood = Likelihood(sd[0], (family,), ((0.5, 2.0),) * cut)
    measured, side = likelihood.cut(abs(rng.normal(predicted, 0.3)), None)
    at = partial(likelihood.at, measured=measured, sd=sd, side=side)
    slope = (at("cost", predicted + 1e-6) - at("cost", predicted - 1e-6)) / 2e-6
    found = at("gain", predicted) * at("pull", predicted)
    np.testing.assert_allclose(found, slope, rtol=1e-5, atol=1e-6)
