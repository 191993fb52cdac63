"""A residual of full scope on the damped pendulum: what a fit says of it, and what narrows it."""

import pytest

import aphynity_jax as ap
from aphynity_jax.systems import pendulum
from aphynity_jax.training.scope_search import search_scope

PHYSICS = pendulum.physics()
SETTINGS = ap.Settings(steps=400, polish=False, starts=1, substeps=1, window=8)


@pytest.fixture(scope="module")
def data():
    return pendulum.simulate(train=40, validation=1, test=1, steps=8).train


@pytest.mark.slow
def test_a_fit_says_what_is_confounded(data):
    with pytest.warns(ap.AphynityWarning, match=r"omega0 is not determined.*Residual\.auto\(\)"):
        result = ap.fit(PHYSICS, data, settings=SETTINGS, explain=False)
    assert result.metrics["confounding"] == {"omega0": 1.0}


@pytest.mark.slow
def test_friction_needs_only_the_rate(data):
    assert search_scope(PHYSICS, data, settings=SETTINGS) == ap.Residual(("rate",), ("rate",))
