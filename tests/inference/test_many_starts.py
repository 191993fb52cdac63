"""Starting points over the bounds, searched side by side, and their waterfall."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.signal import find_peaks

import aphynity_jax as ap
from aphynity_jax.inference.physics_fit import starting_points
from aphynity_jax.kernels import threads
from aphynity_jax.training.set_up import set_up

pytestmark = pytest.mark.filterwarnings("ignore::aphynity_jax.errors.AphynityWarning")
T = np.linspace(0, 3, 12)
NOISE = 0.01 * np.random.default_rng(0).normal(size=len(T))


def test_every_other_draw_covers_the_bounds_on_its_scale():
    params = {
        "log": ap.Param(1.0, 1e-4, 1e4),
        "linear": ap.Param(1.0, 0.5, 9.0, scale="linear"),
        "signed": ap.Param(1.0, -3.0, 2.0),
        "open": ap.Param(1.0, 0.0),
    }
    physics = ap.Physics(lambda t, x, u, p: -sum(p.values()) * x, ("x",), params=params)
    data = ap.read_data({"t": T, "x": np.exp(-T)}, physics)
    model = set_up(physics, data, None, None, None, ap.Settings())[0]
    trials = starting_points(model, {"physics": model.space.coordinates(physics)}, 603)
    drawn = np.array([model.space.flat_values(one["physics"]) for one, _ in trials])[3::2].T
    laws = [stats.loguniform(1e-4, 1e4), stats.uniform(0.5, 8.5), stats.uniform(-3, 5)]
    assert (
        min(stats.kstest(one, law.cdf).pvalue for one, law in zip(drawn, laws, strict=False))
        > 0.001
    )
    assert 0.5 < np.median(drawn[3]) < 2
    with pytest.raises(ap.AphynityError, match="Unknown scale"):
        ap.Param(1.0, scale="log10")


def test_the_waterfall_holds_each_optimum_whatever_the_threads(monkeypatch):
    physics = ap.Physics(
        lambda t, x, u, p: [p["w"] * x[1], -p["w"] * x[0]],
        ("x", "v"),
        params={"w": ap.Param(1.0, 0.5, 8.0, scale="linear"), "gain": ap.Param(1.0, -3.0, 3.0)},
        observed=("y",),
        observe=lambda t, x, u, p: p["gain"] * x[:1],
        initial={"x": 1.0, "v": 1.0},
        start={"x": 1.0, "v": 0.0},
        disturbed=(),
        stiff=True,
    )
    y = 2 * np.cos(6 * T) + NOISE
    data, settings = ap.read_data({"t": T, "y": y}, physics), ap.Settings(starts=12)
    result = ap.fit(physics, data, None, settings=settings)

    shapes = np.cos(np.linspace(0.5, 8, 20_000)[:, None] * T)
    profile = -len(T) / 2 * np.log(y @ y - (shapes @ y) ** 2 / np.sum(shapes**2, axis=1))
    optima = profile.max() - profile[find_peaks(np.pad(profile, 1, constant_values=-99))[0] - 1]
    behind = np.array(result.metrics["starts"])
    assert (
        len(behind) == 12 and behind[0] > 10 and np.abs(behind[:, None] - optima).min(1).max() < 0.5
    )
    # No step reads the gain, which must not lose its slope for that.
    assert result.params == pytest.approx({"w": 6, "gain": 2}, rel=0.01)
    (axes,) = result.plot_starts().axes
    assert axes.get_title(loc="left") + axes.get_title() == (
        f"{np.sum(behind < 1)} of 12 starting points reached the best optimum"
    )
    monkeypatch.setattr(threads, "usable_cores", lambda: 1)
    alone = ap.fit(physics, data, None, settings=settings)
    assert_allclose(alone.metrics["starts"], behind, rtol=1e-9)
    assert alone.intervals == result.intervals
    with pytest.raises(ap.AphynityError, match="no search"):
        ap.evaluate(physics, data).plot_starts()
