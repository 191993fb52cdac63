"""Impulses, against the closed form of a drug that is absorbed and eliminated."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest

import aphynity_jax as ap
from aphynity_jax.data.splits import thin
from aphynity_jax.data.timeline import pauses, tabulate
from aphynity_jax.data.windows import Windows, gather
from aphynity_jax.inference.simulation import WindowIndex, jumps_at, simulate

KA, KE, SHARE = 1.2, 0.2, 0.7
SAMPLES = np.array([0, 0.25, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 10, 12])


def field(t, x, u, p):
    return jnp.stack([-p["ka"] * x[0], p["ka"] * x[0] - p["ke"] * x[1]])


def physics_with(impulses, **more):
    params = {"ka": ap.Param(2.0, 0.0), "ke": ap.Param(0.1, 0.0), "share": ap.Param(1.0, 0.0)}
    options = {"observed": ("blood",), "params": params, "start": {"gut": 0.0, "blood": 0.0}}
    return ap.Physics(field, ("gut", "blood"), impulses=impulses, **options | more)


PHYSICS = physics_with({"gut": ("dose", "share")})


def blood(t, doses):
    since = np.maximum(t[:, None] - np.array(list(doses)), 0)
    each = (np.exp(-KE * since) - np.exp(-KA * since)) * KA / (KA - KE)
    return SHARE * each @ np.array(list(doses.values()))


def table_of(samples, doses):
    t = np.union1d(samples, list(doses))
    measured = np.where(np.isin(t, samples), blood(t, doses), np.nan)
    return {"t": t, "blood": measured, "dose": [doses.get(one, np.nan) for one in t]}


@pytest.fixture(scope="module")
def result():
    data = ap.read_data(table_of(SAMPLES, {0.0: 10.0}), PHYSICS)
    return ap.fit(PHYSICS, data, None, settings=ap.Settings(starts=1))


def test_a_scaled_dose_gives_the_true_parameters(result):
    assert result.params == pytest.approx({"ka": KA, "ke": KE, "share": SHARE}, rel=1e-4)
    assert not result.warnings


def test_ten_doses_between_the_samples_follow_the_closed_form(result):
    doses = {0.0: 10.0} | {7.3 * k: 4.0 + k for k in range(1, 10)}
    table = table_of(np.arange(0, 80, 2.0), doses)
    (forecast,) = result.predict(ap.read_data(table | {"blood": table["t"] * np.nan}, PHYSICS))
    np.testing.assert_allclose(forecast.observed[:, 0], blood(table["t"], doses), rtol=1e-4)


def test_an_impulse_follows_its_row_and_precedes_a_repeat_of_its_time(result):
    table = {"t": [0, 0, 0, 1], "blood": [0, np.nan, np.nan, np.nan], "dose": [2, 3, 0, 9]}
    (forecast,) = result.predict(ap.read_data(table, PHYSICS))
    expected = SHARE * np.array([0, 2, 5, 5 * np.exp(-KA)])
    np.testing.assert_allclose(forecast.states[:, 0], expected, rtol=1e-4)


def test_windows_that_are_padded_divided_or_run_backward_keep_each_impulse_once(result):
    model, weights = result._fitted.model.with_substeps(8), result._fitted.weights
    data = ap.read_data(table_of(np.arange(5) / 2, {0.0: 1.0, 0.7: 2.0, 2.0: 4.0}), PHYSICS)
    table = tabulate(data, "hold", 0.3)
    whole = Windows(*table.stretches)
    states = simulate(model, weights, WindowIndex(table, whole), np.zeros((1, 2))).states
    assert states[-1, 1] == pytest.approx(blood(np.array([2.0]), {0: 1, 0.7: 2})[0], rel=1e-4)

    back = simulate(model, weights, WindowIndex(table, whole, backward=True), states[-1:]).states
    np.testing.assert_allclose(back[::-1], states, atol=1e-4)
    finer = table.divided(3)
    index = WindowIndex(finer, Windows(whole.first, 3 * whole.last))
    np.testing.assert_allclose(
        simulate(model, weights, index, states[:1]).states[::3], states, atol=1e-5
    )
    padded = gather(table, whole, len(table) + 3, states[None, :1], np.float32)
    assert padded.amounts.sum() == 3
    rows = np.flatnonzero(table.has_impulse)
    jumps = jumps_at(model, weights, table, rows, states[rows])
    np.testing.assert_allclose(jumps, SHARE * np.array([[1, 0], [2, 0], [4, 0]]), rtol=1e-4)


@pytest.mark.parametrize("seed", range(5))
def test_no_thinning_or_pause_drops_an_impulse(seed):
    rng = np.random.default_rng(seed)
    doses = dict(zip(rng.uniform(0, 5, 9), rng.uniform(1, 2, 9), strict=True)) | {5.5: 1.0}
    samples = np.r_[np.arange(0, 5, 0.01), np.arange(50, 51, 0.01)]
    data = ap.read_data(table_of(samples, doses), PHYSICS)
    table = tabulate(data, "hold", 1.0, restarts=[pauses(data[0], known_start=False)])
    thinned = thin(table, int(rng.integers(2, 40)))
    assert thinned.opens.sum() == 1
    assert dict(zip(thinned.t, thinned.amounts[:, 0], strict=True)).items() >= doses.items()


def test_a_stored_run_keeps_its_impulses_and_knows_their_scale(result, tmp_path):
    result.save(tmp_path / "run")
    loaded = ap.load(tmp_path / "run", PHYSICS)
    np.testing.assert_array_equal(loaded._data[0].amounts, result._data[0].amounts)
    with pytest.raises(ap.AphynityError, match="impulses gave other values"):
        ap.load(tmp_path / "run", physics_with({"gut": ("dose", lambda u, p: 1 / p["share"])}))


@pytest.mark.parametrize(
    ("impulses", "cause"),
    [
        ({"gutt": "dose"}, "state in impulses 'gutt'"),
        ("dose", "must map states to columns"),
        ({"gut": 5.0}, "name of a column"),
        ({"gut": "blood"}, "both a column of impulses and a measurement"),
        ({"gut": ("dose", "volume")}, "input in impulses 'volume'"),
        ({"gut": ("dose", np.nan)}, "must be finite"),
    ],
)
def test_a_faulty_impulse_is_refused(impulses, cause):
    with pytest.raises(ap.AphynityError, match=cause):
        physics_with(impulses)


def test_data_that_would_lose_an_impulse_are_refused():
    late = physics_with({"gut": "dose"}, start_time=0.0)
    data = ap.read_data(table_of(SAMPLES, {-1.0: 10.0}), late)
    with pytest.raises(ap.AphynityError, match=r"impulse in .* comes before start_time"):
        ap.fit(late, data, None)
    with pytest.raises(ap.AphynityError, match="Read them for this physics"):
        ap.fit(late, replace(data, impulses=()), None)
