import numpy as np
import pytest
from scipy import ndimage

from aphynity_jax.errors import AphynityError
from aphynity_jax.systems import pendulum, reaction_diffusion, wave

FEW = {"train": 2, "validation": 1, "test": 1}


def stacked(data):
    return np.moveaxis(np.array([run.x for run in data], float), -1, 0)


def test_pendulum_shared_and_per_run():
    splits = pendulum.simulate(**FEW, varying=True)
    angle, rate = stacked(splits.train)
    cross, square = (rate * np.sin(angle)).sum(1), (np.sin(angle) ** 2).sum(1)
    shared = np.sqrt((np.pi / 3) ** 2 + 0.2 * cross.sum() / square.sum())
    assert pendulum.projection("incomplete", splits.train) == pytest.approx({"omega0": shared})

    truth = splits.true_params_of(splits.train)
    np.testing.assert_allclose(
        pendulum.projection("incomplete", splits.train, truth)["omega0"],
        np.sqrt(truth["omega0"] ** 2 + truth["alpha"] * cross / square),
    )
    with pytest.raises(AphynityError, match="4 true values of 'omega0' for 2 runs"):
        pendulum.projection("incomplete", splits.train, splits.true_params)


def test_reaction_diffusion():
    data = reaction_diffusion.simulate(**FEW, size=12).train
    u, v = stacked(data)
    expected = {}
    for name, field, reaction in (("a", u, u - u**3 - 5e-3 - v), ("b", v, u - v)):
        spread = 256 * ndimage.laplace(field, mode="wrap", axes=(2, 3))
        shift = (spread * reaction).sum() / (spread**2).sum()
        expected[name] = max(0, reaction_diffusion.true_params[name] + shift)
    assert reaction_diffusion.projection("incomplete", data) == pytest.approx(expected)
    complete = reaction_diffusion.projection("complete", data)
    assert complete == pytest.approx(dict(reaction_diffusion.true_params))


def test_wave_is_projected_from_the_simulators_stencil():
    data = wave.simulate(**FEW, steps=30, size=12).train
    w, w_t = stacked(data)
    weights = np.array([-1, 16, -30, 16, -1]) / 12
    true = 330**2 * sum(ndimage.correlate1d(w, weights, axis) for axis in (2, 3)) - 50 * w_t
    coarse = ndimage.laplace(w, axes=(2, 3))
    c = np.sqrt((true * coarse).sum() / (coarse**2).sum())
    assert wave.projection("incomplete", data) == pytest.approx({"c": c})
    assert wave.projection("complete", data, order=4) == pytest.approx({"c": 330, "k": 50})


def test_what_has_no_projection_is_refused():
    data = pendulum.simulate(**FEW).train
    assert pendulum.projection("none", data) == {}
    with pytest.raises(AphynityError, match="no closed-form"):
        pendulum.projection("hamiltonian", data)
    with pytest.raises(AphynityError, match="this system's data"):
        wave.projection("incomplete", data)
