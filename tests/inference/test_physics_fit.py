"""Fits of the physics alone, on data as they really come."""

import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import aphynity_jax as ap
from benchmarks import hard_fits


def oscillator(t, x, u, params):
    return jnp.array([x[1], -(params["omega"] ** 2) * x[0]])


def relaxation(t, x, u, params):
    return (params["gain"] * u - x + params["level"]) / params["tau"]


def swing(t, omega=2.0):
    return {"t": t, "x": np.cos(omega * t), "v": -omega * np.sin(omega * t)}


SWING = ap.Physics(oscillator, ("x", "v"), params={"omega": ap.Param(6.0, lower=0.0)})
RELAX = ap.Physics(
    relaxation,
    ("y",),
    inputs=("u",),
    params={"gain": 1.0, "tau": ap.Param(3.0, lower=0.0), "level": ap.Param(1.0, per_run=True)},
)


def fitted(physics, source, **settings):
    return ap.fit(physics, ap.read_data(source, physics), None, settings=ap.Settings(**settings))


def relaxed(t, u, level):
    """The exact response of RELAX with gain 2 and tau 1 to a held input, from rest."""
    y = [level]
    for dt, held in zip(np.diff(t), u, strict=False):
        y.append(level + 2 * held + (y[-1] - level - 2 * held) * np.exp(-dt))
    return np.array(y)


@pytest.mark.slow
def test_twenty_noisy_periods_from_a_guess_three_times_off():
    columns, rng = swing(np.linspace(0, 20 * np.pi, 400)), np.random.default_rng(0)
    columns["x"] = columns["x"] + 0.05 * rng.normal(size=400)
    result = fitted(SWING, columns)
    assert result.params["omega"] == pytest.approx(2, rel=3e-4)
    assert result.warnings == ()


@pytest.mark.slow
def test_coarse_sampling_does_not_bias_a_parameter():
    columns = swing(np.arange(60) * 0.7)
    assert fitted(SWING, columns).params["omega"] == pytest.approx(2, rel=5e-4)
    with pytest.warns(ap.AphynityWarning, match="poor fit"):
        assert fitted(SWING, columns, substeps=1, window=59).params["omega"] != pytest.approx(
            2, 5e-3
        )


@pytest.mark.slow
def test_uneven_clocks_gaps_and_missing_values():
    rng, sources = np.random.default_rng(1), []
    for rows in (40, 150, 90):
        t = np.cumsum(rng.uniform(0.02, 0.2, rows))
        t[rows // 2 :] += 3 if rows < 100 else 500
        columns = swing(t)
        for name in "xv":
            columns[name][rng.random(rows) < 0.3] = np.nan
        columns["x"][0] = np.nan
        sources.append(columns)
    assert fitted(SWING, sources).params["omega"] == pytest.approx(2, rel=5e-4)


def test_oversampled_sensors_on_alternate_rows():
    columns = swing(np.arange(10_000) * 1e-3)
    columns["x"][1::2] = columns["v"][::2] = np.nan
    assert fitted(SWING, columns).params["omega"] == pytest.approx(2, rel=5e-4)


def test_a_poor_fit_is_called_poor():
    columns = swing(np.arange(200) * 0.1)
    columns["x"] = np.random.default_rng(0).normal(size=200)
    with pytest.warns(ap.AphynityWarning, match="poor fit"):
        assert fitted(SWING, columns).metrics["poor_fit"]


def test_a_guess_that_blows_up_within_the_record():
    physics = ap.Physics(lambda t, x, u, p: p["a"] * x**2, ("x",), params={"a": 1.0})
    t = np.linspace(0, 9, 120)
    assert fitted(physics, {"t": t, "x": 1 / (1 - 0.1 * t)}).params["a"] == pytest.approx(0.1, 1e-3)


def test_a_blow_up_between_rows_is_a_poor_fit_and_not_stiffness():
    physics = ap.Physics(lambda t, x, u, p: x**2, ("x",))
    t = np.arange(40.0)
    with pytest.warns(ap.AphynityWarning, match="poor fit"):
        fitted(physics, {"t": t, "x": 2 + np.sin(t)})


def test_a_hidden_state_behind_an_observation_function():
    physics = ap.Physics(
        oscillator,
        ("x", "v"),
        observed=("volts",),
        observe=lambda t, x, u, params: params["offset"] + jnp.sinh(x[:1]),
        params={"omega": ap.Param(1.0, lower=0.0), "offset": 1.0},
    )
    truth = swing(np.arange(150) * 0.1 + 0.4)
    columns = {"t": truth["t"], "volts": 2.5 + np.sinh(truth["x"])}
    result = fitted(physics, columns)
    assert result.params == pytest.approx({"omega": 2, "offset": 2.5}, rel=1e-3)

    columns["volts"][12:] = np.nan
    (forecast,) = result.predict(ap.read_data(columns, physics), warmup=12)
    assert_allclose(forecast.states, np.column_stack([truth["x"], truth["v"]]), atol=5e-3)
    with pytest.warns(ap.AphynityWarning, match="longer warm-up"):
        result.predict(ap.read_data(columns, physics))


def test_per_run_parameters_are_kept_or_estimated_again():
    t = np.arange(80) * 0.1
    u = 1.0 * (np.sin(t) > 0)
    sources = [{"t": t, "u": u, "y": relaxed(t, u, level)} for level in (-1.0, 4.0, 7.0)]
    result = fitted(RELAX, sources[:2])
    assert result.params["level"] == pytest.approx({"run1": -1, "run2": 4}, rel=1e-3)
    assert (result.params["gain"], result.params["tau"]) == pytest.approx((2, 1), rel=1e-3)

    # Another run that happens to have a fitted one's name.
    (forecast,) = result.predict(ap.read_data(sources[2], RELAX), warmup=20)
    assert forecast.params["level"] == pytest.approx(7, rel=1e-3)
    (forecast,) = result.predict(ap.read_data(sources[2], RELAX).rows(30), warmup=20)
    assert forecast.params["level"] == pytest.approx(7, rel=1e-3)
    assert_allclose(result.forecast([7.0], t, u, params={"level": 7})[:, 0], sources[2]["y"], 1e-3)


def test_a_forecast_warns_of_a_run_whose_own_value_is_held_by_a_bound():
    params = {"gain": 1.0, "tau": 3.0, "level": ap.Param(1.0, upper=5, per_run=True)}
    physics = ap.Physics(relaxation, ("y",), inputs=("u",), params=params)
    t = np.arange(80) * 0.1
    u = 1.0 * (np.sin(t) > 0)
    sources = [{"t": t, "u": u, "y": relaxed(t, u, level)} for level in (-1.0, 4.0, 3.0, 7.0)]
    result, new = fitted(physics, sources[:2]), ap.read_data(sources[2:], physics)
    with warnings.catch_warnings(action="error"):
        result.predict(new[:1], warmup=20)
    with pytest.warns(ap.AphynityWarning, match="level lies on one of its bounds in run 'run2',"):
        forecasts = result.predict(new, warmup=20)
    assert [one.params["level"] for one in forecasts] == pytest.approx([3, 5], rel=1e-3)


def test_a_short_pulse_between_two_observations_counts_in_full():
    fine = np.arange(2001) * 0.01
    u = 10.0 * np.isin(np.arange(2001) % 300, (20, 21, 22))
    y = relaxed(fine, u, 0.5)[None, ::50, None]
    result = fitted(RELAX, {"t": fine[::50], "x": y, "t_u": fine, "u": u[None, :, None]})
    assert result.params["gain"] == pytest.approx(2, rel=2e-3)


def test_an_interpolated_input():
    t = np.arange(30) * 0.5
    ramp = {"t": t, "u": t, "y": 2 * (t - 1) + 5 * np.exp(-t) + 0.5}
    result = fitted(RELAX, ramp, input_interpolation="linear")
    assert [*result.params["level"].values()] == pytest.approx([0.5], rel=5e-3)


@pytest.mark.parametrize(("unit", "origin"), [(1e-9, 0.0), (3.15e7, 0.0), (600.0, 1.7e9)])
def test_any_units(unit, origin):
    physics = ap.Physics(oscillator, ("x", "v"), params={"omega": ap.Param(5 / unit, lower=0.0)})
    t = np.arange(100) * 0.1
    columns = swing(t * unit, 2 / unit) | {"t": origin + t * unit}
    assert fitted(physics, columns).params["omega"] == pytest.approx(2 / unit, rel=5e-4)


def test_a_field_that_reads_unix_time_gets_double_precision():
    physics = ap.Physics(
        lambda t, x, u, p: p["a"] * jnp.cos(t / 300)[None], ("x",), params={"a": 3.0}
    )
    t = 1.7e9 + 60 * np.arange(100)
    result = fitted(physics, {"t": t, "x": 300 * np.sin(t / 300)})
    assert result.metrics["precision"] == "float64"
    assert_allclose(result.field(t[1], [0.0]), [np.cos(t[1] / 300)], rtol=1e-3)
    assert result.params["a"] == pytest.approx(1, rel=5e-4)


@pytest.mark.slow
def test_robertsons_kinetics_get_an_implicit_solver():
    def kinetics(t, y, u, params):
        slow, back, fast = params["k1"] * y[0], params["k3"] * y[1] * y[2], params["k2"] * y[1] ** 2
        return [back - slow, slow - back - fast, fast]

    truth = {"k1": 0.04, "k2": 3e7, "k3": 1e4}
    t = np.append(0, np.logspace(-4, 3, 40))
    y = solve_ivp(
        kinetics, (0, 1e3), [1, 0, 0], "Radau", t, args=(0, truth), rtol=1e-10, atol=1e-14
    ).y
    guesses = {"k1": 0.1, "k2": 1e7, "k3": 3e4}
    params = {name: ap.Param(guess, lower=0.0) for name, guess in guesses.items()}
    physics, source = ap.Physics(kinetics, ("a", "b", "c"), params=params), {"t": t, "x": y.T[None]}
    with pytest.raises(ap.AphynityError, match=r"stiff.*implicit solver"):
        fitted(physics, source, solver=ap.RK38())
    with pytest.warns(ap.AphynityWarning, match="stiff, so the fit changed"):
        result = fitted(physics, source, starts=1)
    assert result.metrics["solver"] == "Rodas5P"
    assert result.params == pytest.approx(truth, rel=1e-3)


@pytest.mark.parametrize(
    ("shape", "noise"), [((32,), 0.0), ((32,), 0.02), ((12, 8), 0.0), ((6, 6, 8), 0.0)]
)
@pytest.mark.slow
def test_the_heat_equation_on_grids(shape, noise):
    grid = ap.Grid(1.0, "periodic")
    physics = ap.Physics(
        lambda t, x, u, params: params["d"] * grid.laplacian(x[..., 0])[..., None],
        ("heat",),
        params={"d": ap.Param(0.1, lower=0.0)},
        grid=grid,
    )
    rng, t = np.random.default_rng(0), np.arange(25) * 0.25
    waves = np.meshgrid(*(2 * np.pi * np.fft.fftfreq(n) for n in shape), indexing="ij")
    rates = 0.3 * sum(2 * np.cos(k) - 2 for k in waves)
    starts = [np.fft.fftn(rng.normal(size=shape)) for _ in range(4)]
    x = np.array([[np.fft.ifftn(start * np.exp(rates * s)).real for s in t] for start in starts])
    source = {"t": t, "x": (x + noise * rng.normal(size=x.shape))[..., None]}
    assert fitted(physics, source).params["d"] == pytest.approx(0.3, rel=0.01 if noise else 1e-3)


@pytest.mark.slow
def test_a_network_begins_from_the_best_fit_on_short_windows_of_any_starting_point():
    def ripple_or_drift(t, x, u, params):
        mode = params["mode"]
        return 0 * x + jnp.where(mode < 2, mode * 5 * jnp.cos(5 * t), mode / 15)

    # The drift matters most on whole runs, and the ripple on short windows. Only the drift is
    # something that a network can learn.
    physics, t = ap.Physics(ripple_or_drift, ("x",), params={"mode": 1.05}), np.arange(400) / 10
    x = np.sin(5 * t) + 0.2 * t + 0.01 * np.random.default_rng(0).normal(size=len(t))
    with warnings.catch_warnings(action="ignore"):
        result = ap.fit(physics, ap.read_data({"t": t, "x": x}, physics), ap.Residual())
    assert result.physics_alone.params["mode"] == pytest.approx(3, abs=0.2)
    assert result.params["mode"] == pytest.approx(1, abs=0.05)
    assert result.metrics["noise"]["x"] == pytest.approx(0.01, rel=0.2)


@pytest.mark.slow
def test_hidden_gates_do_not_stand_in_for_a_neurons_conductances():
    assert float(hard_fits.neuron()["error"].removesuffix(" %")) < 3
