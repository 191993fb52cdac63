import jax
import numpy as np
import pytest

from aphynity_jax.errors import AphynityError
from experiments.baselines.nbeats import NBeats, fit_nbeats

T = np.arange(12.0)
NETWORK = NBeats(horizon=4, blocks=2, width=24, layers=1)


def waves(runs, seed):
    speed, phase = np.random.default_rng(seed).uniform([0.4, 0], [0.9, 7], (runs, 1, 2, 2)).T
    return np.sin(speed.T * T[:, None] + phase.T)


@pytest.fixture(scope="module")
def fitted(as_data):
    train, validation = as_data(T, waves(200, 0)), as_data(T, waves(20, 1))
    return fit_nbeats(train, validation, steps=2000, lookback=8, network=NETWORK)


def test_blocks_subtract_their_backcasts_and_add_their_forecasts(fitted):
    def dense(layer, x):
        return x @ layer["kernel"] + layer["bias"]

    past = waves(1, 2)[0, :8]
    scaled = fitted.scale.apply(past)[:, 0]
    rest, total = scaled, 0
    for block in jax.device_get(fitted.weights["params"]).values():
        h = np.maximum(dense(block["Dense_0"], rest), 0)
        rest, total = rest - dense(block["backcast"], h), total + dense(block["forecast"], h)
    expected = fitted.scale.undo(total[:, None])[:, 0]
    np.testing.assert_allclose(fitted.forecast(past)[:, 0], expected, atol=1e-5)


def test_each_state_is_forecast_from_its_own_past_alone(fitted):
    past = waves(1, 2)[0, :8]
    one, other = fitted.forecast(past), fitted.forecast(past * [1, -1])
    np.testing.assert_array_equal(one[:, 0], other[:, 0])
    assert not np.allclose(one[:, 1], other[:, 1], atol=0.1)


def test_it_continues_waves_that_it_has_not_seen(fitted):
    x = waves(20, 2)
    assert np.mean((fitted.forecast(x[:, :8]) - x[:, 8:]) ** 2) < 0.02 * x.var()


def test_fields_are_refused(as_data):
    fields = as_data(T, np.ones((2, 12, 4, 1)))
    with pytest.raises(AphynityError, match="plain series"):
        fit_nbeats(fields, fields)
