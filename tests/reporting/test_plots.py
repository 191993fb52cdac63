"""The plots and the summary draw what they are given, whatever its size and its names."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

import aphynity_jax as ap
from aphynity_jax.data.trajectories import Trajectory
from aphynity_jax.inference.forecast import Forecast
from aphynity_jax.inference.outcome import FITTED, HELD_OUT
from aphynity_jax.reporting.curves import Curve
from aphynity_jax.reporting.drawing import limits, outline, save
from aphynity_jax.reporting.fit_plot import Series
from aphynity_jax.reporting.plots import figure_of, plot_history, runs_to_show
from aphynity_jax.reporting.summary import print_summary
from aphynity_jax.runs.forecast_files import write_forecasts

# Broken as mathtext, and as rich's markup.
NAME = r"$\x{$ [/b]"
ODE = ap.Physics(lambda t, x, u, p: x, (NAME, "v"), observed=(NAME,), inputs=("_force",))
PDE = ap.Physics(lambda t, x, u, p: x, (NAME, "v"))


def drawn(physics, data, *models, warmup=1):
    """The figure of models whose states are known functions of a run. Late rows are held out."""
    data, count = runs_to_show(SimpleNamespace(physics=physics), data, warmup), len(data.observed)
    assert all(np.isfinite(run.x[0]).any() for run in data)
    curves = {
        f"model {i}": [Curve(r.t, x := states_of(r), *[x[..., :count]] * 2) for r in data]
        for i, states_of in enumerate(models)
    }
    roles = [np.where(run.t > 16, HELD_OUT, FITTED) for run in data]
    return figure_of(
        Series(physics, data, curves, roles, warmup, False, ("hold",) * len(data.inputs))
    )


def swing(run):
    return np.stack([np.sin(run.t), np.cos(run.t)], -1)


def blow_up(run):
    return np.where(run.t[:, None] < 15, swing(run) * np.exp(run.t[:, None] ** 2 / 3), np.inf)


def swings(rows, count):
    t = np.linspace(0, 20, rows)
    x = np.sin(t)[:, None]
    x[::7] = np.nan
    runs = (Trajectory(t, x, np.sign(np.cos(t))[:, None], f"{NAME} {i}") for i in range(count))
    return ap.Trajectories(tuple(runs), ODE.observed, ODE.inputs)


def test_an_ode_shows_observed_and_hidden_states_and_inputs(tmp_path):
    figure = drawn(ODE, swings(60, 5), swing, blow_up, warmup=8)
    axes = np.reshape(figure.axes, (4, 4))
    assert [one.get_ylabel() for one in axes[:, 0]] == [NAME, "error", "v\n(hidden)", "_force"]
    t, forecast = axes[2, 2].lines[0].get_data()
    np.testing.assert_allclose(forecast, np.cos(t))
    assert all(1 < one.get_ylim()[1] < 2.2 for one in axes[[0, 2]].flat)
    fitted, held = (line.get_xdata() for line in axes[0, 0].lines[:2])
    assert fitted.max() <= 16 < held.min()
    save(figure, tmp_path / "ode.png")
    assert (tmp_path / "ode.png").read_bytes().startswith(b"\x89PNG")


def test_sensors_are_curves_above_the_field_that_they_see_and_fit_in_a_table(tmp_path):
    grid, data = ap.Grid(0.5, shape=(6,)), swings(20, 1)
    options = {"observed": ODE.observed, "inputs": ODE.inputs, "observe": print, "grid": grid}
    physics, (run,) = ap.Physics(print, "heat", **options), data
    field = np.add.outer(run.t, np.arange(6.0))[..., None]
    curve = Curve(run.t, field, field[:, 0], field[:, 0])
    figure = figure_of(
        Series(physics, data, {"model": [curve]}, [np.zeros(20)], None, False, ("hold",))
    )
    assert figure.axes[2].get_ylim() == (0, 3)
    np.testing.assert_array_equal(figure.axes[2].collections[0].get_array(), field[..., 0].T)
    forecast = Forecast("", run.t, field, field[:, 0], {})
    write_forecasts(tmp_path / "a.csv", physics, data, [forecast])
    written = np.loadtxt(tmp_path / "a.csv", delimiter=",", skiprows=1)
    np.testing.assert_array_equal(written, np.c_[run.t, run.t])


def test_a_long_record_is_drawn_with_few_points():
    figure = drawn(ODE, swings(300_000, 1), blow_up)
    assert max(len(line.get_xdata()) for one in figure.axes for line in one.lines) <= 4000
    observed, error, hidden = (np.abs(one.get_ylim()).max() for one in figure.axes[:3])
    assert observed < 2.2 and error < 5 and hidden < 200


def test_thinning_keeps_a_single_spike():
    y = np.zeros(100_001)
    y[[777, 100_000, 776]] = 5, -3, np.nan
    t, kept = outline(np.arange(len(y)), y)
    assert (t[np.nanargmax(kept)], t[np.nanargmin(kept)]) == (777, 100_000)


@pytest.mark.parametrize("values", [[], [np.nan], [0.0, 0.0], [-3e-9], [1e30, np.inf]])
def test_limits_are_a_finite_range(values):
    low, high = limits(np.array(values), np.array([np.inf, 1e38]))
    assert -np.inf < low < high < np.inf


@pytest.mark.parametrize("grid", [(24,), (12, 16), (8, 6, 5)])
def test_a_grid_takes_its_colours_from_the_data(tmp_path, grid):
    t = np.linspace(0, 2, 9)
    phase = np.add.outer(t, np.indices(grid).sum(axis=0) / 2)
    x = np.stack([np.sin(phase), np.cos(phase)], -1)
    data = ap.Trajectories((Trajectory(t, x, np.zeros((9, 0)), "run"),), PDE.observed)
    figure = drawn(PDE, data, lambda run: 0.9 * run.x, lambda run: 1e38 * run.x)
    save(figure, tmp_path / "grid.png")
    pictures = [p for one in figure.axes[:8] for p in (*one.images, *one.collections)]
    pictures = [picture for picture in pictures if picture.get_cmap().name == "viridis"][:6]
    assert len(pictures) == 6
    assert all(0.9 < picture.get_clim()[1] < 1.1 for picture in pictures)


def test_history_has_a_panel_for_each_figure(tmp_path):
    fall = 0.5 ** np.arange(12)
    history = {
        "tiers": np.ones(12),
        "window": np.repeat([4, 16], 6),
        "loss": fall,
        "validation": np.append(np.inf, fall[1:]),
        "multiplier": 1 / fall,
        "residual_norm": 0 * fall,
        f"params/{NAME}": 2 - fall,
    }
    figure = plot_history(SimpleNamespace(history=history), tmp_path / "history.png")
    assert [one.get_yscale() for one in figure.axes] == ["log"] * 3 + ["linear"] * 2
    assert figure.axes[-1].get_title() == NAME
    np.testing.assert_array_equal(figure.axes[-1].lines[0].get_ydata(), 2 - fall)


def test_an_empty_history_says_so(tmp_path):
    figure = plot_history(SimpleNamespace(history={}), tmp_path / "history.svg")
    assert "no history" in figure.texts[0].get_text()


@pytest.mark.parametrize("name", ["plot.docx", "plot", "file/plot.png"])
def test_a_bad_path_is_refused(tmp_path, name):
    (tmp_path / "file").touch()
    with pytest.raises(ap.AphynityError, match="Cannot"):
        plot_history(SimpleNamespace(history={}), tmp_path / name)


def test_other_data_are_refused():
    with pytest.raises(ap.AphynityError, match="Read them for this physics"):
        drawn(ODE, replace(swings(9, 1), observed=("y",)), swing)


def test_the_summary_prints_names_as_they_are(capsys):
    params = {NAME: 1.25, "m": {"cold": 2.0}, "k": {str(i): float(i) for i in range(9)}}
    alone = SimpleNamespace(params=params | {NAME: 7.5}, metrics={})
    result = SimpleNamespace(physics_alone=alone, params=params, metrics={"error": 0.0123456})
    result.intervals, result.warnings = {NAME: (1.0, 1.5)}, ()
    print_summary(result, {"[red]\x1b": np.float32(0.5)})
    lines = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]
    assert {f"{NAME} 1.25 1 to 1.5 7.5", "m (cold) 2 2", "k (9 runs) 0 to 8 0 to 8"} <= set(lines)
    assert lines[-2].endswith(" 0.0123") and lines[-1] == r"'[red]\x1b' 0.5"
