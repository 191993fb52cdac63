import numpy as np
import pytest
from scipy import ndimage

from aphynity_jax.errors import AphynityError
from aphynity_jax.systems import pendulum, reaction_diffusion, wave

FEW = {"train": 2, "validation": 1, "test": 1}


def test_pendulum_matches_naive_midpoint_steps():
    splits = pendulum.simulate(**FEW, noise=0, varying=True)
    truth = splits.true_params_of(splits.train)
    for run, omega0, alpha in zip(splits.train, truth["omega0"], truth["alpha"], strict=True):

        def slope(x, omega0=omega0, alpha=alpha):
            return np.array([x[1], -(omega0**2) * np.sin(x[0]) - alpha * x[1]])

        x = run.x[0].astype(float)
        for _ in range(2000):
            x = x + 1e-3 * slope(x + 5e-4 * slope(x))
        assert run.t[4] == 2
        np.testing.assert_allclose(run.x[4], x, atol=1e-5)


def test_pendulum_has_the_papers_sizes_and_noise():
    noisy, clean = pendulum.simulate(), pendulum.simulate(noise=0)
    assert [len(s) for s in (noisy.train, noisy.validation, noisy.test)] == [25, 25, 25]
    assert noisy.test[0].t[-1] == 20
    noise = [a.x - b.x for a, b in zip(noisy.train, clean.train, strict=True)]
    assert np.std(noise) == pytest.approx(0.01, rel=0.1)
    assert all(1.3 <= np.linalg.norm(run.x[0]) <= 2.3 for run in clean.train)


def test_runs_depend_on_the_seed_but_not_on_the_other_splits():
    few = pendulum.simulate(**FEW)
    more = pendulum.simulate(train=5, validation=2, test=2)
    np.testing.assert_allclose(few.test[0].x, more.test[0].x, atol=1e-6)
    assert not np.allclose(few.test[0].x, few.train[0].x, atol=0.1)
    assert not np.allclose(few.test[0].x, pendulum.simulate(**FEW, seed=1).test[0].x, atol=0.1)


@pytest.mark.parametrize("varying", [False, True])
def test_reaction_diffusion_matches_naive_euler_steps(varying):
    settings = {"train": 17, "validation": 1, "test": 1, "steps": 2, "size": 6, "varying": varying}
    splits = reaction_diffusion.simulate(**settings, history=True)
    a, b, k = (np.ravel(value)[0] for value in splits.true_params_of(splits.test).values())
    run = splits.test[0]
    u, v = run.x[0].astype(float).transpose(2, 0, 1)
    for _ in range(700):
        spread_u, spread_v = (256 * ndimage.laplace(f, mode="wrap") for f in (u, v))
        u, v = u + 1e-3 * (a * spread_u + u - u**3 - k - v), v + 1e-3 * (b * spread_v + u - v)
    np.testing.assert_allclose(run.t[[0, 5, -1]], [-0.5, 0, 0.2])
    np.testing.assert_allclose(run.x[-1], np.stack([u, v], -1), atol=3e-6)
    assert varying == (a != 1e-3)

    from_zero = reaction_diffusion.simulate(**settings).test[0]
    assert from_zero.t[0] == 0
    np.testing.assert_array_equal(from_zero.x, run.x[reaction_diffusion.HISTORY :])


@pytest.mark.parametrize("varying", [False, True])
def test_wave_matches_naive_rk4_steps(varying):
    splits = wave.simulate(**FEW, steps=30, size=12, varying=varying)
    c = np.ravel(splits.true_params_of(splits.test)["c"])[0]
    weights = np.array([-1, 16, -30, 16, -1]) / 12

    def slope(x):
        laplacian = sum(ndimage.correlate1d(x[..., 0], weights, axis) for axis in (0, 1))
        return np.stack([x[..., 1], c**2 * laplacian - 50 * x[..., 1]], -1)

    run = splits.test[0]
    x = run.x[0].astype(float)
    assert x[6, 6, 0] == 1
    for _ in range(30):
        k1 = slope(x)
        k2 = slope(x + 5e-4 * k1)
        k3 = slope(x + 5e-4 * k2)
        x = x + 1e-3 / 6 * (k1 + 2 * k2 + 2 * k3 + slope(x + 1e-3 * k3))
    assert run.x.dtype == np.float32
    np.testing.assert_allclose(run.x[-1], x, atol=5e-5)
    assert varying == (c != 330)


@pytest.mark.parametrize("system", [pendulum, reaction_diffusion, wave])
@pytest.mark.parametrize("bad", [{"train": 0}, {"steps": 2.5}, {"seed": -1}])
def test_bad_settings_are_refused(system, bad):
    with pytest.raises(AphynityError, match=next(iter(bad))):
        system.simulate(**bad)
