"""A problem's tables in one form, whichever version of PEtab they are in."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal, NamedTuple

import libsbml
import numpy as np
import pandas as pd
import petab.v1
import petab.v2
import sympy
from petab.v1.math import sympify_petab

from aphynity_jax.errors import AphynityError
from aphynity_jax.petab.formulas import TIME, plain
from aphynity_jax.petab.sbml import Formulas

_QUANTILE = 1.959964
_FAMILIES = {
    "normal": "normal",
    "laplace": "laplace",
    "log-normal": "lognormal",
    "log-laplace": "log_laplace",
}


class Period(NamedTuple):
    """From `time` on, which is minus infinity for a pre-equilibration."""

    time: float
    changes: Formulas


class Measurement(NamedTuple):
    """Its formulas have their placeholders filled in."""

    experiment: str
    time: float
    value: float
    observable: str
    formula: sympy.Basic
    noise: sympy.Basic
    family: str


class Parameter(NamedTuple):
    """
    Attributes:
        prior: (kind, two numbers), where "log-normal" is by the natural logarithm.
    """

    nominal: float
    lower: float
    upper: float
    estimated: bool
    prior: tuple[str, float, float] | None
    scale: Literal["log", "linear"]


@dataclass(frozen=True)
class Tables:
    """
    Attributes:
        frames: The measurement table and the parameter table, as they were given.
    """

    document: libsbml.SBMLDocument
    experiments: dict[str, list[Period]]
    measurements: list[Measurement]
    parameters: dict[str, Parameter]
    frames: tuple[pd.DataFrame, pd.DataFrame]


def tables_of(path: Path, version: int) -> Tables:
    problem = (petab.v1 if version == 1 else petab.v2).Problem.from_yaml(path)
    if not hasattr(problem.model, "sbml_document"):
        raise AphynityError("Only SBML models are supported. Convert the model to SBML.")
    return _first_version(problem) if version == 1 else _second_version(problem)


def _first_version(problem: petab.v1.Problem) -> Tables:
    def changes(name: str) -> Formulas:
        row = problem.condition_df.loc[name].drop("conditionName", errors="ignore").dropna()
        return {target: _formula(value, f"The condition {name}") for target, value in row.items()}

    observables = {}
    for name, row in problem.observable_df.iterrows():
        formula, noise = (
            _formula(row[key], f"The observable {name}")
            for key in ("observableFormula", "noiseFormula")
        )
        scale, kind = (
            _cell(row, "observableTransformation", "lin"),
            _cell(row, "noiseDistribution", "normal"),
        )
        family = _FAMILIES["log-" * (scale != "lin") + kind]
        observables[name] = (formula, noise * (np.log(10) if scale == "log10" else 1), family)
    experiments, measurements = {}, []
    for _, row in problem.measurement_df.iterrows():
        name, condition = row["observableId"], str(row["simulationConditionId"])
        before = _cell(row, "preequilibrationConditionId", "")
        if (
            experiment := f"{condition} after {before}" if before else condition
        ) not in experiments:
            rest = [Period(-np.inf, changes(before))] if before else []
            experiments[experiment] = [*rest, Period(0.0, changes(condition))]
        filled = {
            sympy.Symbol(f"{kind}Parameter{i}_{name}"): _formula(value, f"A measurement of {name}")
            for kind in ("observable", "noise")
            for i, value in enumerate(
                petab.v1.split_parameter_replacement_list(row.get(f"{kind}Parameters")), 1
            )
        }
        formula, noise, family = observables[name]
        given = (experiment, float(row["time"]), float(row["measurement"]), name)
        measurements.append(
            Measurement(*given, formula.xreplace(filled), noise.xreplace(filled), family)
        )
    parameters = {name: _first_parameter(row) for name, row in problem.parameter_df.iterrows()}
    frames = (problem.measurement_df, problem.parameter_df)
    return Tables(problem.model.sbml_document, experiments, measurements, parameters, frames)


def _first_parameter(row: pd.Series) -> Parameter:
    kind, prior = _cell(row, "objectivePriorType", "parameterScaleUniform"), None
    if numbers := _cell(row, "objectivePriorParameters", ""):
        (a, b), scale = map(float, numbers.split(";")), row["parameterScale"]
        if kind.startswith("parameterScale") and scale != "lin":
            a, b = np.multiply((a, b), np.log(10) if scale == "log10" else 1)
            kind, a, b = (
                ("uniform", np.exp(a), np.exp(b))
                if "Uniform" in kind
                else (f"log{kind[14:]}", a, b)
            )
        kind = kind.removeprefix("parameterScale").lower().replace("log", "log-")
        prior = (kind, a, b)
    values = (float(row.get(key, np.nan)) for key in ("nominalValue", "lowerBound", "upperBound"))
    drawn_on = "linear" if row["parameterScale"] == "lin" else "log"
    return Parameter._make((*values, bool(int(row["estimate"])), prior, drawn_on))


def _second_version(problem: petab.v2.Problem) -> Tables:
    renamed = {one.petab_id: one.model_id for one in problem.mappings if one.model_id}
    symbols = {sympy.Symbol(old): sympy.Symbol(new) for old, new in renamed.items()}

    def read(expression: sympy.Basic, where: str) -> sympy.Basic:
        return _formula(expression, where).xreplace(symbols)

    conditions = {
        one.id: {
            renamed.get(c.target_id, c.target_id): read(c.target_value, f"The condition {one.id}")
            for c in one.changes
        }
        for one in problem.conditions
    }
    experiments = {"experiment": [Period(0.0, {})]}
    for experiment in problem.experiments:
        by_time: dict[float, Formulas] = {}
        for period in sorted(experiment.periods, key=lambda one: one.time):
            by_time.setdefault(period.time, {}).update(
                item for name in period.condition_ids for item in conditions[name].items()
            )
        periods = [Period(*one) for one in by_time.items()]
        experiments[experiment.id] = periods + [Period(0.0, {})] * (
            max(by_time, default=-np.inf) == -np.inf
        )
    observables, measurements = {one.id: one for one in problem.observables}, []
    for row in problem.measurements:
        own, where = observables[row.observable_id], f"The observable {row.observable_id}"
        pairs = zip(
            (*own.observable_placeholders, *own.noise_placeholders),
            (*row.observable_parameters, *row.noise_parameters),
            strict=True,
        )
        filled = {read(name, where): read(value, where) for name, value in pairs}
        formulas = (read(one, where).xreplace(filled) for one in (own.formula, own.noise_formula))
        given = (row.experiment_id or "experiment", row.time, row.measurement, own.id)
        measurements.append(
            Measurement._make((*given, *formulas, _FAMILIES[own.noise_distribution.value]))
        )
    parameters = {}
    for one in problem.parameters:
        values = (
            np.nan if value is None else value for value in (one.nominal_value, one.lb, one.ub)
        )
        numbers = [*(one.prior_parameters or ()), np.nan, np.nan][:2]
        prior = (
            (str(getattr(one.prior_distribution, "value", one.prior_distribution)), *numbers)
            if one.prior_distribution
            else None
        )
        parameters[renamed.get(one.id, one.id)] = Parameter._make(
            (*values, bool(one.estimate), prior, "log")
        )
    frames = (problem.measurement_df, problem.parameter_df)
    return Tables(problem.model.sbml_document, experiments, measurements, parameters, frames)


def _formula(given: str | float | sympy.Basic, where: str) -> sympy.Basic:
    found = sympify_petab(given) if isinstance(given, str) else given
    return plain(found if isinstance(found, sympy.Basic) else float(found), where).xreplace(
        {sympy.Symbol("time"): TIME}
    )


def _cell(row: pd.Series, column: str, usual: str) -> str:
    return usual if pd.isna(row.get(column)) or row[column] == "" else str(row[column])


def prior_range(name: str, parameter: Parameter) -> tuple[float, float] | None:
    """As `Param` takes it. A uniform prior has only narrowed the bounds."""
    if parameter.prior is None or parameter.prior[0] == "uniform":
        return None
    kind, centre, sd = parameter.prior
    low, high = centre - _QUANTILE * sd, centre + _QUANTILE * sd
    if kind == "log-normal" and parameter.lower >= 0:
        return float(np.exp(low)), float(np.exp(high))
    if kind == "normal" and (low <= 0 or parameter.lower < 0):
        return low, high
    raise AphynityError(
        f"The {kind} prior of {name} is not supported. Use a uniform one, a log-normal one if it "
        "is positive, or else a normal one."
    )
