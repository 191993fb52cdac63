"""The examples run. Their full fits take minutes, so each is cut short here."""

import importlib
import runpy
import sys
from pathlib import Path

import pytest

import aphynity_jax as ap

ROOT = Path(__file__).parents[1]
DATA = ROOT.parent / "shared" / "data"
FILES = {
    "real_pendulum": ["multiarm_single/SinglePendulumDataForParameterEstimation.mat"],
    "cascaded_tanks": ["cascaded_tanks/dataBenchmark.csv"],
    "overflowing_tanks": ["cascaded_tanks/dataBenchmark.csv"],
    "emps": ["emps/DATA_EMPS.mat", "emps/DATA_EMPS_PULSES.mat"],
    "tclab": ["tclab/hybrid_mimo_data.txt", "tclab/mimo_steps_data.txt"],
    "burgers": ["burgers/burgers.mat"],
}
# The figure that the physics alone should reach, from the data's published references.
EXPECTED = {"real_pendulum": ("w2", 64.03, 0.01), "cascaded_tanks": ("RMSE", 0.69, 0.05)}
# With no friction, position is linear in the force's double integral, and least squares gives this.
EXPECTED |= {"emps": ("mass", 6254, 0.01)}
# The others' physics is too incomplete for that. Their errors are those that the manual gives.
EXPECTED |= {
    "overflowing_tanks": ("RMSE", 0.36, 0.2),
    "tclab": ("RMSE", 0.78, 0.2),
    "burgers": ("RMSE", 0.025, 0.2),
}


@pytest.mark.skipif(not DATA.is_dir(), reason="../shared/data is absent.")
@pytest.mark.filterwarnings("ignore::aphynity_jax.errors.AphynityWarning")
@pytest.mark.parametrize("name", FILES)
@pytest.mark.slow
def test_an_example_reads_fits_and_reports(name, monkeypatch, capsys):
    fit = importlib.import_module("aphynity_jax.training.fit").fit

    def physics_only(physics, data, *_, **__):
        return fit(physics, data, None, settings=ap.Settings(starts=1, substeps=4, max_rows=4000))

    monkeypatch.setattr(ap, "fit", physics_only)
    monkeypatch.syspath_prepend(ROOT / "examples")
    monkeypatch.setattr(sys, "argv", [name, *(str(DATA / file) for file in FILES[name])])
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
    last = capsys.readouterr().out.splitlines()[-1].removeprefix("physics alone: ")
    figures = dict(pair.rsplit(" ", 1) for pair in last.split(", "))
    figure, value, tolerance = EXPECTED[name]
    assert float(figures[figure]) == pytest.approx(value, rel=tolerance)


@pytest.fixture
def example(monkeypatch):
    if not DATA.is_dir():
        pytest.skip("../shared/data is absent.")
    monkeypatch.syspath_prepend(ROOT / "examples")
    return importlib.import_module


@pytest.mark.filterwarnings("ignore::aphynity_jax.errors.AphynityWarning")
@pytest.mark.slow
def test_the_clay_core_has_its_published_retardation(example):
    clay = example("clay_core")
    train, test = (clay.read_core(DATA / f"diffusion_sorption/data_core{n}.xlsx") for n in (2, 1))
    result = clay.fitted(clay.constant, train, seed=0)
    assert result.params["R"] == pytest.approx(3.91, rel=0.02)
    assert example("scoring").rmse(result, test, 1) < 0.25


@pytest.mark.filterwarnings("ignore::aphynity_jax.errors.AphynityWarning")
@pytest.mark.slow
def test_the_scratch_assay_is_forecast_as_the_manual_says(example):
    assay, path = example("scratch_assay"), DATA / "scratch_assay/cell_density_profiles.npz"
    train, test = assay.read_assays(path, (10, 14, 16, 20)), assay.read_assays(path, (12, 18))
    result = ap.fit(assay.physics_with(()), train, None, settings=ap.Settings(starts=1))
    assert example("scoring").rmse(result, test, 1) == pytest.approx(0.134, rel=0.05)


@pytest.mark.filterwarnings("ignore::aphynity_jax.errors.AphynityWarning")
@pytest.mark.slow
def test_no_series_beside_disturbances_takes_the_place_of_the_tanks_network(example):
    tanks, rmse = example("cascaded_tanks"), example("scoring").rmse
    train, test = (tanks.read(DATA / FILES["cascaded_tanks"][0], part) for part in ("Est", "Val"))
    result = ap.fit(tanks.physics, train, tanks.residual)
    assert rmse(result, test, 50) < rmse(result.physics_alone, test, 50)
