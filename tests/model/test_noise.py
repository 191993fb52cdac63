"""Each family against scipy.stats, and its slopes against finite differences."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import aphynity_jax as ap
from aphynity_jax.model.noise import FAMILIES

DENSITIES = {
    "normal": lambda mean, y, sd: stats.norm.logpdf(y, mean, sd),
    "student": lambda mean, y, sd: stats.t.logpdf(y, 4, mean, sd),
    "lognormal": lambda mean, y, sd: stats.lognorm.logpdf(y, sd, scale=mean),
    "laplace": lambda mean, y, sd: stats.laplace.logpdf(y, mean, sd),
    "log_laplace": lambda mean, y, sd: stats.loglaplace.logpdf(y, 1 / sd, scale=mean),
    "proportional": lambda mean, y, sd: stats.norm.logpdf(y, mean, sd * mean),
    "poisson": lambda mean, y, sd: stats.poisson.logpmf(y, mean),
    "negative_binomial": lambda mean, y, sd: stats.nbinom.logpmf(y, sd**-2, 1 / (1 + sd**2 * mean)),
}


def sample(name):
    rng = np.random.default_rng(0)
    mean = rng.uniform(2, 30, 200)
    if name in ("poisson", "negative_binomial"):
        return mean, rng.poisson(mean).astype(float), np.full(200, 1 if name == "poisson" else 0.3)
    return mean, mean * np.exp(0.3 * rng.normal(size=200)), np.full(200, 0.3)


@pytest.mark.parametrize("name", FAMILIES)
def test_the_likelihood_is_scipys(name):
    family, (mean, y, sd) = FAMILIES[name], sample(name)
    found = -family.cost(mean, y, sd) - family.normaliser(y, sd)
    assert_allclose(found, DENSITIES[name](mean, y, sd), atol=1e-4)


@pytest.mark.parametrize("name", FAMILIES)
def test_least_squares_follows_the_slope_of_the_likelihood(name):
    family, (mean, y, sd) = FAMILIES[name], sample(name)
    slope = (DENSITIES[name](mean - 1e-5, y, sd) - DENSITIES[name](mean + 1e-5, y, sd)) / 2e-5
    assert_allclose(family.gain(mean, y, sd) * family.pull(mean, y, sd), slope, 1e-4, 1e-5)


@pytest.mark.parametrize("name", FAMILIES)
def test_a_trial_may_cross_zero_in_either_library(name):
    mean, y, sd = np.array([-3.0, 0.0, 1e-12, 2.0]), np.full(4, 2.0), np.full(4, 0.3)
    costs = FAMILIES[name].cost(mean, y, sd)
    assert np.isfinite(costs).all() and costs.argmin() == 3
    assert_allclose(FAMILIES[name].cost(*map(jnp.asarray, (mean, y, sd))), costs, 1e-4, 1e-5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("gaussian",), "noise family"),
        (("normal", -1.0), "positive number"),
        (("poisson", 2.0), "Leave sd out"),
    ],
)
def test_bad_noise_is_refused(arguments, message):
    with pytest.raises(ap.AphynityError, match=message):
        ap.Noise(*arguments)


def test_a_changed_model_keeps_the_noise_of_what_it_still_observes():
    physics = ap.Physics(lambda t, x, u, p: -x, ("x", "v"), noise=ap.Noise("student"))
    assert physics.changed(observed=("x",)).noise == {"x": ap.Noise("student")}
