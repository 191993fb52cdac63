"""An encoder with a user's own physics, against the closed form of a decay."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import aphynity_jax as ap

pytestmark = pytest.mark.filterwarnings("ignore::aphynity_jax.errors.AphynityWarning")

DECAY = ap.Physics(
    lambda t, x, u, p: -p["k"] * x, ("x",), params={"k": ap.Param(0.3, lower=0.0, per_run=True)}
)
TIMES = np.linspace(0, 1.5, 12)
NEW_RATES = np.array([0.6, 1.1, 1.8])


def decays(rates):
    return ap.read_data({"t": TIMES, "x": np.exp(-rates[:, None] * TIMES)[..., None]}, DECAY)


@pytest.fixture(scope="module")
def result():
    rates = np.random.default_rng(0).uniform(0.4, 2, 40)
    settings = ap.Settings(steps=400, starts=1, substeps=1, window=11)
    return ap.fit(DECAY, decays(rates), None, encoder=ap.Encoder(4, width=8), settings=settings)


def rates_found(result, data, **options):
    return np.array([run.params["k"] for run in result.predict(data, 4, **options)])


def test_the_encoder_tells_new_runs_apart(result):
    assert_allclose(rates_found(result, decays(NEW_RATES), refine=False), NEW_RATES, rtol=0.05)


def test_least_squares_refines_even_a_rate_outside_the_training_range(result):
    rates = np.append(NEW_RATES, 3.0)
    assert_allclose(rates_found(result, decays(rates)), rates, rtol=1e-3)
    assert abs(rates_found(result, decays(rates), refine=False)[-1] - 3) > 0.03


def test_rows_after_the_warm_up_take_no_part(result):
    x = np.exp(-NEW_RATES[:, None] * TIMES)[..., None]
    x[:, 4:] = 5
    spoiled = ap.read_data({"t": TIMES, "x": x}, DECAY)
    assert_allclose(rates_found(result, spoiled), rates_found(result, decays(NEW_RATES)), rtol=0)
