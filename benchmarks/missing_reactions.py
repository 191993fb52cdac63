"""Take a reaction out of a published model, and see whether `explain` names it.

The data are simulated from the whole model, at the problem's own design and noise. The reaction is
the first, in a seeded shuffle, without which those data are far less likely.
"""

import argparse
import io
import time
import warnings
from collections import Counter
from pathlib import Path

import libsbml
import numpy as np
import pandas as pd
import sympy
import yaml

import aphynity_jax as ap
from aphynity_jax.petab.problem import files_of, translated
from benchmarks.petab_problems import guessed

# In nats, at the true values of the other parameters.
_VISIBLE = 25.0
Files = dict[str, bytes]


def _named(files: Files, key: str) -> str:
    return yaml.safe_load(next(iter(files.values())))["problems"][0][key][0]


def simulated(files: Files) -> Files:
    found, rng = translated(files), np.random.default_rng(0)
    runs = ap.evaluate(found.physics, found.data).predict(found.data)
    nominal = {sympy.Symbol(name): one.nominal for name, one in found.tables.parameters.items()}
    values = []
    for one, (run, row, column) in zip(found.tables.measurements, found.places, strict=True):
        y = float(runs[run].observed[row, column])
        error = rng.normal(0, float(one.noise.subs(one.formula, y).xreplace(nominal)))
        values.append(y * np.exp(error) if one.family == "lognormal" else y + error)
    name = _named(files, "measurement_files")
    table = pd.read_csv(io.BytesIO(files[name]), sep="\t").assign(measurement=values)
    return files | {name: table.to_csv(sep="\t", index=False).encode()}


def without_a_reaction(files: Files) -> tuple[Files, dict[str, int], str]:
    """The problem, the species that the reaction changed, and its rate."""

    def log_likelihood(files: Files) -> float:
        return ap.evaluate(*ap.read_petab(files)).metrics["log_likelihood"]

    name, whole = _named(files, "sbml_files"), log_likelihood(files)
    original = libsbml.readSBMLFromString(files[name].decode())
    for number in np.random.default_rng(0).permutation(original.getModel().getNumReactions()):
        document, changes = original.clone(), Counter[str]()
        reaction = document.getModel().removeReaction(int(number))
        for sign, side in ((-1, reaction.getListOfReactants()), (1, reaction.getListOfProducts())):
            for one in side:
                changes[one.getSpecies()] += sign * round(one.getStoichiometry())
        lacking = files | {name: libsbml.writeSBMLToString(document).encode()}
        if log_likelihood(lacking) < whole - _VISIBLE:
            rate = libsbml.formulaToL3String(reaction.getKineticLaw().getMath())
            return lacking, {species: n for species, n in changes.items() if n}, rate
    raise ValueError("These data show no single reaction.")


def outcome(explanation: ap.Explanation, changes: dict[str, int]) -> str:
    """A formula is right if it is one reaction, with the true reactants and products."""

    def is_right(equations: list[str], terms: dict[str, dict[str, float]]) -> bool:
        signs = {state: np.sign(sum(own.values())) for state, own in terms.items()}
        return len(equations) == 1 and signs == {n: np.sign(one) for n, one in changes.items()}

    if is_right(explanation.equations, explanation.terms):
        return "named"
    if any(is_right(one["equations"], one["terms"]) for one in explanation.rivals):
        return "among the rivals"
    return "CONFIDENT AND WRONG" if explanation.confident and explanation.equations else "missed"


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.missing_reactions", description=__doc__
    )
    parser.add_argument("problems", type=Path, nargs="+", help="their YAML files, of version 1")
    warnings.simplefilter("ignore", ap.AphynityWarning)
    for path in parser.parse_args().problems:
        files, changes, rate = without_a_reaction(simulated(files_of(path)))
        print(f"{path.parent.name} lacks {changes}, at the rate {rate}", flush=True)
        began = time.perf_counter()
        found = ap.explain(ap.fit(*guessed(files), None, progress=False))
        print(
            found,
            f"{outcome(found, changes)}, in {time.perf_counter() - began:.0f} s\n",
            sep="\n",
            flush=True,
        )


if __name__ == "__main__":
    main()
