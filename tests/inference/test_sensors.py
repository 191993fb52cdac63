"""A rod that only thermocouples see, against the series solution of the heat equation."""

import warnings

import jax.numpy as jnp
import numpy as np
import pytest

import aphynity_jax as ap

GRID = ap.Grid(1 / 48, "neumann", shape=(48,))
T, PLACES, D = np.linspace(0, 2, 41), np.array([0.2, 0.5, 1.0]), 0.3


def heat(t, x, u, params):
    walls = (ap.Wall(value=u[0]), ap.Wall(slope=0.0))
    return params["d"] * GRID.laplacian(x[..., 0], walls)[..., None]


def rod(observe=lambda t, x, u, params: GRID.at(x[..., 0], PLACES), **changes):
    given = {"inputs": ("heater",), "observed": ("a", "b", "c"), "start": {"T": 20.0}}
    given |= {"params": {"d": ap.Param(0.18, lower=0.0)}, "grid": GRID} | changes
    return ap.Physics(heat, ("T",), observe=observe, **given)


def temperatures(places):
    k = np.pi * (np.arange(2000) + 0.5)
    return 80 - 60 * (2 / k * np.exp(-D * k**2 * T[:, None])) @ np.sin(k[:, None] * places)


def table(physics):
    readings = temperatures(PLACES) + np.random.default_rng(0).normal(0, 0.2, (len(T), 3))
    columns = dict(zip("abc", readings.T, strict=True))
    return ap.read_data({"t": T, "heater": 80 + 0 * T, **columns}, physics)


@pytest.fixture(scope="module")
def result():
    physics = rod()
    return ap.fit(physics, table(physics), None)


@pytest.mark.slow
def test_probes_give_the_diffusivity_with_a_stiff_step_that_nobody_chose(result):
    low, high = result.intervals["d"]
    assert abs(result.params["d"] - D) < high - low < 0.02 * D
    assert result.metrics["solver"] == "Rosenbrock" and not result.warnings
    np.testing.assert_allclose(list(result.metrics["noise"].values()), 0.2, rtol=0.3)


@pytest.mark.slow
def test_a_stored_run_forecasts_the_field_between_the_probes(result, tmp_path):
    result.save(tmp_path / "rod")
    (forecast,) = ap.load(tmp_path / "rod", result.physics).predict(table(result.physics))
    assert forecast.observed.shape == (41, 3)
    np.testing.assert_allclose(
        forecast.states[1:, :, 0], temperatures(GRID.coordinates())[1:], atol=0.2
    )


@pytest.mark.slow
def test_models_that_only_sensors_see_can_be_compared(result):
    fixed = rod(params={"d": ap.Param(0.2, fixed=True)})
    results = {"fixed": ap.fit(fixed, table(fixed), None), "fitted": result}
    assert ap.compare(results, table(result.physics)).index[0] == "fitted"


def test_a_probe_at_the_middle_cannot_tell_which_end_was_warm():
    grid = ap.Grid(1 / 8, "neumann", shape=(8,))
    physics = ap.Physics(
        lambda t, x, u, params: params["d"] * grid.laplacian(x[..., 0])[..., None],
        ("T",),
        observe=lambda t, x, u, params: grid.at(x[..., 0], 0.5),
        observed=("middle",),
        params={"d": ap.Param(0.02, lower=0.0)},
        grid=grid,
    )
    decay = 0.03 * (16 * np.sin(np.pi / 8)) ** 2
    middle = 300 + 5 * np.exp(-decay * T) + np.random.default_rng(0).normal(0, 0.02, len(T))
    with warnings.catch_warnings(action="ignore", category=ap.AphynityWarning):
        found = ap.fit(physics, ap.read_data({"t": T, "middle": middle}, physics), None)
    assert any("cannot determine the starting field of T" in one for one in found.warnings)
    assert found.metrics["noise"]["middle"] == pytest.approx(0.02, rel=0.3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"start": {"T": np.zeros(47)}}, r"shape \(47,\).*grid's shape \(48,\)"),
        ({"observe": lambda t, x, u, p: GRID.at(x[..., 0], PLACES + 0.1)}, "outside the grid"),
        ({"observe": lambda t, x, u, p: GRID.at(x[..., 0], PLACES[:2])}, r"\(3,\) was expected"),
        ({"observe": lambda t, x, u, p: jnp.tile(x, 3)}, "one number for each sensor"),
    ],
)
def test_a_bad_start_or_probe_is_refused(changes, message):
    with pytest.raises(ap.AphynityError, match=message):
        ap.fit(physics := rod(**changes), table(physics), None)


def test_a_table_needs_sensors_and_frames_need_the_grids_shape():
    physics = rod(observe=None, observed=None)
    for x, message in ((np.ones((1, 41, 1)), "observe="), (np.ones((1, 41, 9, 1)), r"\(48,\)")):
        with pytest.raises(ap.AphynityError, match=message):
            ap.fit(physics, ap.read_data({"t": T, "x": x, "u": np.ones((1, 41, 1))}, physics))
