import jax
import numpy as np
import pytest
from scipy.special import expit

from aphynity_jax.errors import AphynityError
from experiments.baselines.predrnn import fit_predrnn
from experiments.baselines.predrnn_network import GradientHighway, Memory, PredRNN
from experiments.baselines.weights import starting_weights

T = 0.5 * np.arange(5)


def layer(weights, *inputs):
    """A dense layer, or a periodic 3×3 convolution."""
    x, kernel = np.concatenate(inputs, -1), weights["kernel"]
    if kernel.ndim == 2:
        return x @ kernel + weights["bias"]
    taps = (np.roll(x, (1 - i, 1 - j), (0, 1)) @ kernel[i, j] for i, j in np.ndindex(3, 3))
    return sum(taps) + weights["bias"]


def causal_lstm(w, x, h, c, m):
    g, i, f = np.split(layer(w["temporal"], x, h, c), 3, -1)
    c = expit(f + 1) * c + expit(i) * np.tanh(g)
    g, i, f = np.split(layer(w["spatial"], x, c, m), 3, -1)
    m = expit(f + 1) * np.tanh(layer(w["carry"], m)) + expit(i) * np.tanh(g)
    return np.tanh(layer(w["output"], x, c, m) + 1) * np.tanh(layer(w["merge"], c, m)), c, m


def test_the_memories_are_in_cascade_with_the_highway_after_the_first_cell():
    rng = np.random.default_rng(0)
    network = PredRNN(width=2, layers=2, patch=1, boundary="periodic")
    frame, h0, h1, c0, c1, m, z = rng.normal(size=(7, 3, 4, 2)).astype(np.float32)
    memory = jax.tree.map(lambda a: a.transpose(2, 0, 1), Memory((h0, h1), (c0, c1), m, z))
    weights = starting_weights(network, rng, memory, frame, gains={})
    memory, change = jax.jit(network.apply)(weights, memory, frame)

    w = weights["params"]
    h0, c0, m = causal_lstm(w["CausalLSTM_0"], frame, h0, c0, m)
    p, s = np.split(layer(w["GradientHighway_0"]["gates"], h0, z), 2, -1)
    z = expit(s) * np.tanh(p) + (1 - expit(s)) * z
    h1, c1, m = causal_lstm(w["CausalLSTM_1"], z, h1, c1, m)
    found = np.moveaxis(np.array(jax.tree.leaves(memory)), 1, -1)
    np.testing.assert_allclose(found, [h0, h1, c0, c1, m, z], atol=1e-5)
    np.testing.assert_allclose(change, layer(w["change"], h1), atol=1e-5)


def test_a_shut_highway_carries_a_gradient_unchanged_over_many_frames():
    rng = np.random.default_rng(0)
    highway, x = GradientHighway("zeros"), rng.normal(size=(1, 3, 3)).astype(np.float32)
    weights = starting_weights(highway, rng, x, x, gains={})

    @jax.jit
    @jax.grad
    def gradient(state, weights):
        return jax.lax.fori_loop(0, 100, lambda _, z: highway.apply(weights, x, z), state).sum()

    assert np.abs(gradient(x, weights)).max() < 1e-3
    weights["params"]["gates"]["bias"][1] = -30
    np.testing.assert_allclose(gradient(x, weights), 1, atol=1e-5)


def fading(runs, seed):
    """Each point fades by itself, so a mistake in folding the patches would show."""
    start = np.random.default_rng(seed).normal(size=(runs, 1, 2, 4, 1))
    return start * np.exp(-T / 2).reshape(-1, 1, 1, 1)


def test_it_learns_to_forecast_from_one_frame(as_data):
    train, validation, test = as_data(T, fading(200, 0)), as_data(T, fading(4, 1)), fading(5, 2)
    network = PredRNN(width=8, layers=1, patch=2)
    fitted = fit_predrnn(train, validation, steps=800, horizon=4, truncation=2, network=network)
    forecast = fitted.forecast(test[:, 0], T)
    np.testing.assert_allclose(forecast[:, 0], test[:, 0], atol=1e-6)
    assert np.mean((forecast - test) ** 2) < 0.1 * np.mean((test[:, :1] - test) ** 2)
    with pytest.raises(AphynityError, match=r"steps of 0\.5"):
        fitted.forecast(test[:, 0], 2 * T)


def test_unsuitable_settings_are_refused(as_data):
    data = as_data(T, fading(2, 0))
    with pytest.raises(AphynityError, match="multiples of its patch"):
        fit_predrnn(data, data, network=PredRNN(patch=3))
    with pytest.raises(AphynityError, match="divides 4"):
        fit_predrnn(data, data, horizon=4, truncation=3)
