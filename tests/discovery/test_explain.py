"""`explain` on an oscillator whose true equations SciPy integrates."""

import json
from html.parser import HTMLParser

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares
from scipy.signal import lfilter

import aphynity_jax as ap

pytestmark = pytest.mark.filterwarnings("ignore::aphynity_jax.AphynityWarning")

ODD = "<b>$v_$</b>"
K, NOISE, TIMES = 2.0, 0.01, np.linspace(0, 8, 41)
QUICK = ap.Settings(starts=1, substeps=2)


def spring(x, k):
    return jnp.array([x[1], -k * x[0]])


# Any parameter that the search adds would be an error here.
PHYSICS = ap.Physics(lambda t, x, u, p: spring(x, **p), ("x", ODD), params={"k": 1.5})


def swings(missing, runs=10, seed=0, correlation=0.0, noise=NOISE, t=TIMES):
    rng = np.random.default_rng(seed)

    def slope(_, flat):
        x, v = flat.reshape(2, -1)
        return np.append(v, -K * x + missing(x, v))

    solved = solve_ivp(slope, t[[0, -1]], rng.uniform(-2, 2, 2 * runs), t_eval=t, rtol=1e-9)
    x = solved.y.reshape(2, runs, -1).transpose(1, 2, 0)
    white = rng.standard_normal((runs, 3 * len(t), 2))
    errors = lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], white, axis=1)
    return {"t": t, "x": x + noise * errors[:, -len(t) :]}


def explained(arrays, physics=PHYSICS, **options):
    data = ap.read_data(arrays, physics)
    return ap.explain(ap.fit(physics, data, None, settings=QUICK), data, **options)


def cubic(x, v):
    return -0.3 * x**3 - 0.1 * v


@pytest.fixture(scope="module")
def duffing():
    return explained(swings(cubic))


def test_the_missing_terms_and_no_copy_of_the_known_one(duffing):
    assert duffing.terms == {ODD: pytest.approx({ODD: -0.1, "x**3": -0.3}, rel=0.02)}
    assert duffing.params["k"] == pytest.approx(K, rel=3e-3)
    assert duffing.confident
    assert duffing.scope == {"reads": ["x", ODD], "writes": [ODD], "pointwise": False}


def test_the_completed_physics_is_the_true_field(duffing):
    physics, x = duffing.physics, jnp.array([1.5, -0.7])
    guesses = {name: param.guess for name, param in physics.params.items()}
    expected = [x[1], -K * x[0] + cubic(*x)]
    assert_allclose(physics.rate(0.0, x, jnp.zeros(0), guesses), expected, rtol=5e-3)


def test_the_completed_model_is_an_ordinary_result(duffing, tmp_path):
    result, start, t = duffing.result, np.float32([1.0, 0.2]), np.linspace(0, 4, 9, dtype="f4")
    truth = solve_ivp(
        lambda t, x: [x[1], -K * x[0] + cubic(*x)], (0, 4), start, t_eval=t, rtol=1e-8
    )
    plain = result.forecast(start, t)
    assert_allclose(plain, truth.y.T, atol=0.01)
    assert result.intervals["k"] == pytest.approx(duffing.intervals["k"])
    result.save(tmp_path / "run")
    assert_allclose(ap.load(tmp_path / "run", duffing.physics).forecast(start, t), plain)
    result.export(tmp_path / "model.bin")
    exported = jax.export.deserialize(bytearray((tmp_path / "model.bin").read_bytes()))
    assert_allclose(exported.call(start, t), plain, atol=1e-5)


def test_bands_hold_most_new_measurements_and_are_not_idle(duffing):
    fresh = ap.read_data(swings(cubic, runs=30, seed=5), PHYSICS)
    bands = duffing.predict(fresh)
    inside = [(b.low <= run.x) & (run.x <= b.high) for b, run in zip(bands, fresh, strict=True)]
    assert 0.9 < np.mean(inside) < 0.995


def test_a_forecast_beyond_the_training_data_is_warned_of(duffing):
    far = ap.read_data({"t": TIMES[:5], "x": np.full((1, 5, 2), 6.0)}, PHYSICS)
    with pytest.warns(ap.AphynityWarning, match="leaves the range"):
        duffing.predict(far)


def test_the_report_keeps_names_as_text_and_needs_no_other_file(duffing, tmp_path):
    duffing.save(tmp_path)
    tags, text, page = [], [], HTMLParser()
    page.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    page.handle_data = text.append
    page.feed((tmp_path / "report.html").read_text("utf-8"))
    assert ODD in text
    assert not {"b", "script", "link"} & {tag for tag, _ in tags}
    assert [found["src"][:5] for tag, found in tags if tag == "img"] == ["data:"] * 2
    record = json.loads((tmp_path / "explanation.json").read_text())
    assert (record["terms"], record["intervals"]) == (duffing.terms, duffing.intervals)


@pytest.mark.parametrize("noise", [NOISE, 0.0])
def test_complete_physics(noise):
    found = explained(swings(lambda x, v: 0, noise=noise))
    assert (found.verdict, found.terms, found.warnings) == ("nothing missing", {}, ())
    assert found.intervals["k"][0] < K < found.intervals["k"][1]
    assert found.undetectable[ODD] < 0.01 and "could still hide" in found.summary


def test_motion_that_the_fit_misses_altogether_does_not_pass_for_noise():
    # A chirp with no noise, and far quicker than the rows.
    phase = 1e3 * (TIMES + np.arange(10)[:, None]) ** 2.5
    found = explained({"t": TIMES, "x": np.stack([np.cos(phase), np.sin(phase)], axis=-1)})
    assert not found.confident and "missed the motion" in found.summary
    assert "Nothing is missing" not in found.summary


def test_the_interval_of_one_long_run_is_that_of_the_closed_form():
    arrays = swings(lambda x, v: 0, runs=1, t=np.linspace(0, 20, 101))
    t, x = arrays["t"], arrays["x"][0]

    def errors(unknowns):
        w, start = np.sqrt(unknowns[0]), unknowns[1:]
        cos, sin = np.cos(w * t), np.sin(w * t)
        return (np.stack([start @ [cos, sin / w], start @ [-w * sin, cos]], axis=1) - x).ravel()

    best = least_squares(errors, [K, *x[0]])
    variance = 2 * best.cost / (x.size - 3) * np.linalg.inv(best.jac.T @ best.jac)[0, 0]
    low, high = explained(arrays).intervals["k"]
    assert (high - low) / 2 == pytest.approx(1.975 * np.sqrt(variance), rel=0.2)
    assert abs((high + low) / 2 - best.x[0]) < np.sqrt(variance) / 2


@pytest.mark.slow
def test_intervals_allow_for_correlated_noise():
    # Intervals that took this noise as white would be about three times too narrow.
    t = np.linspace(0, 8, 161)
    sets = (swings(lambda x, v: 0, seed=seed, correlation=0.9, t=t) for seed in range(8))
    found = [explained(arrays) for arrays in sets]
    assert sum(one.intervals["k"][0] < K < one.intervals["k"][1] for one in found) >= 7
    assert not any(one.terms for one in found)
    assert all("pattern" in " ".join(one.warnings) for one in found)


def test_two_terms_of_which_neither_is_a_good_guess_alone():
    t, physics = np.linspace(0, 6, 31), ap.Physics(lambda t, x, u, p: 0 * x, ("n",))
    n = 1 / (1 + (1 / np.array([[0.02], [0.1], [0.3]]) - 1) * np.exp(-t))
    noisy = n + 0.002 * np.random.default_rng(0).normal(size=n.shape)
    found = explained({"t": t, "x": noisy[..., None]}, physics)
    assert found.terms == {"n": pytest.approx({"n": 1, "n**2": -1}, rel=0.01)}


def ripple(x, v):
    return 0.8 * np.sin(3 * x * v)


@pytest.mark.slow
def test_no_short_formula():
    found = explained(swings(ripple))
    assert (found.verdict, found.terms, found.intervals) == ("no formula", {}, {})


def test_a_term_of_the_users_own():
    term = f"sin(3*x*{ODD})"
    found = explained(swings(ripple), terms=[term, f"sin(w*x*{ODD}); w=2.5"])
    assert found.terms == {ODD: {term: pytest.approx(0.8, rel=0.02)}}
    assert next(iter(found.rivals[0]["terms"][ODD]))[:7] in ("sin(2.9", "sin(3.0")


def test_too_little_data(tmp_path):
    found = explained(swings(cubic, runs=1, t=TIMES[:6]))
    assert (found.verdict, found.intervals, found.terms) == ("too little data", {}, {})
    assert "too little data for an interval" in found.warnings[-1]
    found.save(tmp_path)
    assert "too little data" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.slow
def test_a_hidden_state_and_a_per_run_parameter():
    physics = ap.Physics(
        PHYSICS.field, ("x", "v"), observed=("x",), params={"k": ap.Param(1.5, per_run=True)}
    )
    arrays = swings(lambda x, v: -0.2 * v, runs=4, t=np.linspace(0, 12, 61))
    found = explained(arrays | {"x": arrays["x"][..., :1]}, physics)
    assert found.terms == {"v": {"v": pytest.approx(-0.2, rel=0.05)}}
    assert_allclose(list(found.intervals["k"].values()), np.full((4, 2), K), rtol=0.02)
    assert "how the hidden states (v) are scaled" in " ".join(found.warnings)


@pytest.mark.slow
def test_advection_on_a_grid():
    grid, points = ap.Grid(2 * np.pi / 32), 2 * np.pi * np.arange(32) / 32
    physics = ap.Physics(
        lambda t, x, u, p: p["nu"] * grid.laplacian(x[..., 0])[..., None],
        ("u",),
        params={"nu": 0.1},
        grid=grid,
    )

    def burgers(_, u):
        left, right, h = np.roll(u, 1), np.roll(u, -1), points[1]
        return 0.2 * (left - 2 * u + right) / h**2 - u * (right - left) / (2 * h)

    t = np.linspace(0, 1, 21)
    starts = [np.sin(points + i) + 0.2 * i * np.cos(2 * points) for i in range(5)]
    x = np.array([solve_ivp(burgers, (0, 1), u, t_eval=t, rtol=1e-9).y.T for u in starts])
    found = explained({"t": t, "x": x[..., None]}, physics)
    assert found.terms == {"u": {"u*u_x": pytest.approx(-1, rel=2e-3)}}
    assert found.intervals["nu"][0] < 0.2 < found.intervals["nu"][1] < 0.202


@pytest.mark.slow
def test_a_scoped_network_gives_an_interval_where_no_formula_fits():
    data = ap.read_data(swings(lambda x, v: -0.1 * v + 0.3 * np.sin(4 * v), noise=0.003), PHYSICS)
    found = ap.explain(ap.fit(PHYSICS, data, ap.Residual((ODD,), (ODD,)), settings=QUICK))
    assert (found.verdict, found.terms) == ("no formula", {})
    low, high = found.intervals["k"]
    assert 0.99 * K < low < high < 1.01 * K
    # One data set's interval misses one time in twenty. Twice its width all but never does.
    assert abs((low + high) / 2 - K) < high - low
