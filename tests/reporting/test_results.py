"""What a modeller does with a result: tables, bands, figures and comparisons."""

import pickle
from dataclasses import replace
from itertools import chain

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import aphynity_jax as ap
from aphynity_jax.cli.main import main
from aphynity_jax.inference.outcome import FITTED, HELD_OUT, NEW, row_roles
from aphynity_jax.model.likelihood import Likelihood
from aphynity_jax.model.noise import FAMILIES
from aphynity_jax.reporting.parameter_table import entry_frame, parameter_entries
from aphynity_jax.runs.model_source import Origin

pytestmark = pytest.mark.filterwarnings("ignore::aphynity_jax.AphynityWarning")


@pytest.fixture(scope="module")
def linear(body):
    physics = body.candidate(ap.Param(0.0, fixed=True))
    return ap.fit(physics, body.data, None, settings=body.settings)


def test_the_table_and_both_forms_hold_each_value_and_interval(linear):
    table = linear.table()
    assert tuple(table.loc["k", ["low", "high"]]) == linear.intervals["k"]
    assert table["value"].to_dict() == linear.params and table.loc["cubic", "note"] == "fixed"
    assert repr(linear).splitlines()[5].split() == ["cubic", "0", "fixed"]
    hostile = replace(linear, warnings=("<script>\x1b",))
    assert "&lt;script&gt;" in hostile._repr_html_() and "\x1b" not in repr(hostile)


def test_arrays_runs_and_populations_have_a_row_for_each_number():
    physics = ap.Physics(print, "x", params={"a": ap.Param([1, 2]), "b": 1, "c": 1, "d": 1})
    params = {"a": np.array([1, 2]), "b": {"r": 3}, "c": {"r": 4}, "d": 7}
    report = {
        "intervals": {"a": [[0, 1], [2, 3]], "b": {"r": [2, 4]}, "c": [4, 6]},
        "population": {"c": {"typical": 5, "spread": 0.5, "run_intervals": {"r": [3, 5]}}},
        "not_pinned_down": {"d": "no effect"},
    }
    table = entry_frame(chain(*parameter_entries(physics, params, report).values()))
    highs = {"a[0]": 2, "a[1]": 3, "b (r)": 4, "c (typical)": 6, "c (r)": 5}
    assert table["high"].dropna().to_dict() == highs
    assert (table.loc["c (spread)", "value"], table.loc["d", "note"]) == (0.5, "no effect")


def test_bands_hold_about_95_percent_of_new_measurements(body):
    fresh = ap.read_data(body.measured(1, runs=30), body.physics)
    bands = body.result.predict(fresh, bands=True)
    inside = np.array([(b.low < r.x) & (r.x < b.high) for b, r in zip(bands, fresh, strict=True)])
    # A forecast from one noisy row is least sure early on, where noise alone would cover 88 %.
    assert 0.92 < inside[:, 1:].mean() < 0.985 and inside[:, 1:6].mean() > 0.91


@pytest.mark.parametrize(
    ("family", "distribution"),
    [
        ("student", stats.t(4, 20, 0.5)),
        ("lognormal", stats.lognorm(0.5, scale=20)),
        ("proportional", stats.norm(20, 10)),
        ("poisson", stats.poisson(20)),
    ],
)
def test_a_band_follows_the_noises_family(body, family, distribution):
    known = body.result._predictor
    model = known.fitted.model.with_shape(Likelihood(np.ones(1), (FAMILIES[family],)))
    sure = replace(known.posterior, quantiles=np.full(2, 1.96))
    predictor = replace(known, fitted=replace(known.fitted, model=model), posterior=sure)
    level = np.array([1.0 if family == "poisson" else 0.5])
    ends = predictor.limits([np.array([[20.0]])], level, np.zeros((1, 1)))
    found = np.ravel([ends["low"], ends["high"]])
    np.testing.assert_allclose(found, distribution.interval(0.95), rtol=0.03, atol=0.01)


def test_rows_are_known_by_their_values(body):
    result = replace(body.result, metrics={"held_out": {"run1": [[1.0, 2.0]]}})
    (own,), t = row_roles(result, body.data.rows(5)), body.data[0].t[5:]
    assert own.tolist() == np.where((t >= 1) & (t <= 2), HELD_OUT, FITTED).tolist()
    other = ap.read_data(body.measured(1), body.physics)
    other[0].x[0] = body.data[0].x[0]
    assert set(row_roles(result, other)[0]) == {NEW}


def test_the_figure_shows_the_fitted_curve_its_errors_and_its_band(body, tmp_path):
    figure = body.result.plot(out=tmp_path / "fit.pdf")
    values, errors = figure.axes
    (rows, curve), missed = values.lines, errors.lines[0].get_ydata()
    assert len(curve.get_xdata()) >= 300
    on_curve = np.interp(rows.get_xdata(), *curve.get_data())
    np.testing.assert_allclose(rows.get_ydata() - on_curve, missed, atol=1e-5)
    assert np.sqrt(np.mean(missed**2)) == pytest.approx(0.02, rel=0.3)
    # The band is narrowest where the noise is all, and widest at the start, which one row pins.
    half = np.abs(errors.collections[0].get_paths()[0].vertices[:, 1]) / missed.std()
    assert 1.96 < half.min() < 2.3 and 2.4 < half.max() < 3.2
    pdf = (tmp_path / "fit.pdf").read_bytes()
    assert pdf.startswith(b"%PDF") and b"/Type3" not in pdf


def test_a_forecast_is_drawn_through_the_rows_that_predict_gives(body):
    fresh = ap.read_data(body.measured(2, rows=9), body.physics)
    figure = body.result.plot(fresh, warmup=3, bands=False)
    expected = fresh[0].x - body.result.predict(fresh, 3)[0].observed
    np.testing.assert_allclose(figure.axes[1].lines[0].get_ydata(), expected[:, 0], atol=1e-3)
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_many_runs_get_a_panel_each(body):
    data = ap.read_data(body.measured(0)[:1] + body.measured(5, runs=4), body.physics)
    figure = body.result.plot(data)
    assert [one.get_title() for one in figure.axes] == [*data.names, "All 5 runs"]
    assert [one.lines[1].get_label() for one in figure.axes[:2]] == ["fitted data", "new data"]


def test_the_evidence_is_schwarzs_and_the_right_model_is_first(body, linear):
    table = ap.compare({"linear": linear, "cubic": body.result}, body.data)
    assert table["verdict"].to_dict() == {"cubic": "best", "linear": "worse"}
    # Two parameters, a start and a noise level.
    schwarz = body.result.metrics["log_likelihood"] - 4 * np.log(40) / 2
    assert table.loc["cubic", "log_evidence"] == pytest.approx(schwarz, abs=0.05)
    assert table.attrs["summary"] == "The data favour 'cubic'."


def test_new_data_are_charged_no_parameters_and_may_not_separate(body, linear):
    late = [{name: column[30:] for name, column in run.items()} for run in body.measured(3)]
    table = ap.compare({"linear": linear, "cubic": body.result}, late)
    np.testing.assert_allclose(table["unknowns"], 2, atol=0.01)
    assert not table["separated"].any() and "cannot separate" in table.attrs["summary"]


def test_models_may_read_other_columns_and_runs_in_another_order(body):
    runs = [run | {"draught": np.cos(run["time (h)"])} for run in body.measured(6, runs=2)]
    other = body.candidate(ap.Param(0.2), inputs="draught")
    fitted, data = body.result._fitted, ap.read_data(runs, other)
    scales = fitted.model.scales
    wider = {name: np.append(getattr(scales, name), np.float32(1)) for name in ("centre", "spread")}
    model = replace(fitted.model, physics=other, scales=replace(scales, **wider))
    results = {
        "plain": replace(body.result, _data=ap.read_data(runs[::-1], body.physics)),
        "with an idle input": ap.Result(replace(fitted, model=model), None, data),
    }
    for scored in (None, data, data.rows(5)):
        assert ap.compare(results, scored)[["behind", "standard_error"]].to_numpy().max() < 0.01
    with pytest.raises(ap.AphynityError, match="needs draught"):
        ap.compare(results, ap.read_data(runs, body.physics).rows(5))


def test_what_does_not_compare_is_refused(body):
    result = body.result
    others = [body.data.rows(1), ap.read_data(body.measured(1), body.physics)]
    for data in others:
        with pytest.raises(ap.AphynityError, match="fitted to different observations"):
            ap.compare({"a": result, "b": replace(result, _data=data)}, body.data)
    for results in ([result, result], {"a": result}):
        with pytest.raises(ap.AphynityError, match="a dict of two or more"):
            ap.compare(results)
    with pytest.raises(ap.AphynityError, match="'b' must be what fit or load gave"):
        ap.compare({"a": result, "b": body.physics})


MODEL = """
import aphynity_jax as ap
def cooling(t, x, u, params):
    return -params["k"] * x - params["cubic"] * x**3
physics = ap.Physics(cooling, "x", params={{"k": ap.Param(1.0), "cubic": ap.Param({})}})
"""


def test_the_commands_compare_runs_and_write_bands(body, linear, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, result, cubic in (("a", linear, "0.0, fixed=True"), ("b", body.result, "0.2")):
        replace(result, _origin=Origin({"model.py": MODEL.format(cubic).encode()})).save(name)
    assert main(["compare", "a", "b", "--out", "ranks.csv"]) == 0
    assert capsys.readouterr().out.endswith("The data favour 'b'.\n")
    assert pd.read_csv("ranks.csv")["model"].tolist() == ["b", "a"]
    assert main(["compare", "a", "./a"]) == main(["compare", "a", "b", "--out", "a/run.json"]) == 2

    # The first run's module is no longer the one of its name, as in another process.
    first, _ = ap.load("a"), ap.load("b")
    assert pickle.loads(pickle.dumps(first)).params == linear.params

    pd.DataFrame(body.measured(4)[0]).to_csv("new.csv", index=False)
    assert main(["forecast", "b", "new.csv", "--out", "f.csv", "--bands", "--plot", "f.svg"]) == 0
    table = pd.read_csv("f.csv")
    assert list(table) == ["time", "x", "x_low", "x_high"] and (tmp_path / "f.svg").exists()
    assert (table["x_high"] - table["x"]).between(0.03, 0.07).all()
