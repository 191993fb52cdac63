"""PEtab problems that are written here, against closed forms."""

import shutil
from dataclasses import replace
from pathlib import Path

import libsbml
import numpy as np
import pandas as pd
import petab.v1
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import aphynity_jax as ap
from aphynity_jax.cli.main import main

TUTORIAL = Path(__file__).parents[2] / "tutorials/petab"
pytestmark = pytest.mark.filterwarnings("ignore::aphynity_jax.errors.AphynityWarning")


def active(t, ligand, on=1.0, off=1.0, first=0.0, total=1.0):
    rest = total * on * ligand / (on * ligand + off)
    return rest + (first - rest) * np.exp(-(on * ligand + off) * np.asarray(t, float))


@pytest.fixture
def problem(tmp_path):
    """The tutorial's files, with some tables replaced and the model edited."""

    def written(edit=None, **tables):
        shutil.copytree(TUTORIAL, tmp_path / "problem", dirs_exist_ok=True)
        for name, rows in tables.items():
            text = "\n".join(row.replace(" | ", "\t").replace("~", "") for row in rows)
            (tmp_path / f"problem/{name}.tsv").write_text(text + "\n")
        if edit:
            document = libsbml.readSBMLFromFile(str(TUTORIAL / "model.xml"))
            edit(document.getModel())
            libsbml.writeSBMLToFile(document, str(tmp_path / "problem/model.xml"))
        return tmp_path / "problem/problem.yaml"

    return written


def log_likelihood(path, **guesses):
    return ap.evaluate(*ap.read_petab(path, guesses)).metrics["log_likelihood"]


def test_the_command_fits_writes_petabs_tables_and_needs_no_original_file(problem, tmp_path):
    table = pd.read_csv(TUTORIAL / "measurements.tsv", sep="\t")
    ligand = table["simulationConditionId"].map({"low": 0.5, "high": 4}).to_numpy()

    def signal(t, on, off, scale):
        return scale * active(t, ligand, on, off)

    best = optimize.curve_fit(signal, table["time"], table["measurement"], [1, 1, 5])[0]
    run = tmp_path / "run"
    assert not main(["fit", str(problem()), "--out", str(run)])
    shutil.rmtree(tmp_path / "problem")
    fitted = petab.v1.get_parameter_df(run / "petab_parameters.tsv")["nominalValue"]
    assert_allclose(fitted[["on", "off", "scale"]], best, rtol=1e-3)
    simulated = petab.v1.get_simulation_df(run / "petab_simulations.tsv")["simulation"]
    assert_allclose(simulated, signal(table["time"], *best), rtol=1e-3)
    assert fitted["sigma"] == pytest.approx(np.std(simulated - table["measurement"]), rel=0.01)
    assert ap.load(run).params == pytest.approx(fitted.to_dict())


def test_a_rest_a_reset_overrides_and_each_kind_of_noise(problem):
    path = problem(
        conditions=["conditionId | ligand | idle", "low | 0.5 | ~", "high | 4 | scale"],
        observables=[
            "observableId | observableFormula | noiseFormula"
            " | observableTransformation | noiseDistribution",
            "a | observableParameter1_a * active | noiseParameter1_a | log10 | normal",
            "b | idle | 0.1 + sigma * idle | lin | laplace",
        ],
        measurements=[
            "observableId | preequilibrationConditionId | simulationConditionId | time"
            " | measurement | observableParameters | noiseParameters",
            "a | low | high | 0.3 | 7 | 2 | 0.2",
            "a | low | high | 0.3 | 6 | 2 | 0.3",
            "a | ~ | low | 1 | 1.5 | scale | sigma",
            "b | ~ | low | inf | 0.5 | ~ | ~",
        ],
    )
    reset = 2 * active(0.3, 4, off=2, first=0.2, total=5.2)
    means, sds = [reset, reset, 5 * active(1, 0.5, off=2)], np.log(10) * np.array([0.2, 0.3, 0.5])
    expected = stats.lognorm.logpdf([7, 6, 1.5], sds, scale=means).sum()
    expected += stats.laplace.logpdf(0.5, 0.8, 0.1 + 0.5 * 0.8)
    assert log_likelihood(path, off=2.0) == pytest.approx(expected, abs=1e-4)


def test_a_rule_and_an_event_that_doubles_the_volume(problem):
    def edit(model):
        rule = model.createAssignmentRule()
        rule.setVariable("on")
        rule.setMath(libsbml.parseL3Formula("piecewise(3, time > 0.4, 0)"))
        event = model.createEvent()
        event.createTrigger().setMath(libsbml.parseL3Formula("time >= 0.9"))
        event.getTrigger().setInitialValue(True)
        event.getTrigger().setPersistent(True)
        event.setUseValuesFromTriggerTime(True)
        change = event.createEventAssignment()
        change.setVariable("cell")
        change.setMath(libsbml.parseL3Formula("2 * cell"))

    path = problem(
        edit,
        parameters=["parameterId | parameterScale | nominalValue | estimate", "off | lin | 1 | 0"],
        observables=["observableId | observableFormula | noiseFormula", "a | active | 0.01"],
        measurements=[
            "observableId | simulationConditionId | time | measurement",
            "a | low | 1 | 0.2",
        ],
    )
    expected = stats.norm.logpdf(0.2, active(0.6, 0.5, on=3) / 2, 0.01)
    assert log_likelihood(path) == pytest.approx(expected, abs=1e-3)


def test_the_periods_of_the_second_version(problem):
    path = problem(
        conditions=[
            "conditionId | targetId | targetValue",
            "low | ligand | 0.5",
            "more | ligand | 4",
            "more | idle | idle + 1",
        ],
        experiments=["experimentId | time | conditionId", "e | 2 | low", "e | 3 | more"],
        parameters=["parameterId | nominalValue | estimate", "off | 1 | false"],
        observables=["observableId | observableFormula | noiseFormula", "a | active | 0.1"],
        measurements=["observableId | experimentId | time | measurement", "a | e | 3.5 | 1.4"],
    )
    kinds = ("condition", "experiment", "measurement", "observable", "parameter")
    path.write_text(
        "format_version: 2.0.0\nmodel_files: {m: {language: sbml, location: model.xml}}\n"
        + "".join(f"{kind}_files: [{kind}s.tsv]\n" for kind in kinds)
    )
    expected = stats.norm.logpdf(1.4, active(0.5, 4, first=active(1, 0.5), total=2), 0.1)
    assert log_likelihood(path) == pytest.approx(expected, abs=1e-3)


def _algebraic(model):
    model.createAlgebraicRule().setMath(libsbml.parseL3Formula("idle + active - 1"))


def _delayed(model):
    model.getReaction(0).getKineticLaw().setMath(libsbml.parseL3Formula("delay(idle, 1)"))


@pytest.mark.parametrize(
    ("edit", "message"), [(_algebraic, "algebraic rules"), (_delayed, "delay")]
)
def test_what_is_not_supported_is_refused_by_name(problem, edit, message):
    with pytest.raises(ap.AphynityError, match=message):
        ap.read_petab(problem(edit))


def test_bad_files_are_named_and_no_text_is_run(problem, tmp_path):
    formula = f"__import__('pathlib').Path('{tmp_path / 'ran'}').touch()"
    path = problem(
        observables=["observableId | observableFormula | noiseFormula", f"signal | {formula} | 1"]
    )
    with pytest.raises(ap.AphynityError, match="cannot be read as a PEtab problem"):
        ap.read_petab(path)
    assert not (tmp_path / "ran").exists()
    path = problem(
        observables=["observableId | observableFormula | noiseFormula", "signal | activ | 1"]
    )
    with pytest.raises(ap.AphynityError, match="'activ'"):
        ap.read_petab(path)
    with pytest.raises(ap.AphynityError, match="parameter in guesses"):
        ap.read_petab(problem(), {"of": 1.0})
    path.write_text(path.read_text().replace("model.xml", "../model.xml"))
    with pytest.raises(ap.AphynityError, match="outside its folder"):
        ap.read_petab(path)


def test_a_condition_is_an_input_and_the_species_are_known(problem):
    physics, data = ap.read_petab(problem())
    assert physics.species.keys() == {"idle", "active", "ligand"}
    assert [run.u[0, physics.inputs.index("ligand")] for run in data] == [0.5, 4]
    other = replace(data, runs=(replace(data[0], u=data[0].u * [1, 3]),))
    (run,) = ap.evaluate(physics, data).predict(other)
    assert_allclose(run.observed[:, 0], 5 * active(run.t, 1.5), rtol=1e-4)
