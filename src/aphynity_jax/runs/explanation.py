"""`explain`: what the physics lacks, and how far to trust each parameter."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, cast

from aphynity_jax.data.trajectories import Trajectories
from aphynity_jax.discovery.findings import Findings
from aphynity_jax.discovery.formula import Fit
from aphynity_jax.discovery.investigation import investigate
from aphynity_jax.discovery.source import (
    completed_file,
    completed_model,
    completed_physics,
    completing_function,
    completion_of,
)
from aphynity_jax.discovery.wording import experiment_lines
from aphynity_jax.errors import AphynityError
from aphynity_jax.formatting import Card
from aphynity_jax.inference.fitted import Completion
from aphynity_jax.inference.ladder import ladder
from aphynity_jax.inference.least_squares import Estimate
from aphynity_jax.inference.outcome import settings_of
from aphynity_jax.inference.problem import HIDDEN_STARTS
from aphynity_jax.inference.unknowns import FREE, NOISE
from aphynity_jax.locations import replacing, writing
from aphynity_jax.reporting.parameter_table import entry_frame, entry_rows
from aphynity_jax.reporting.report_tables import all_entries, rival_rows
from aphynity_jax.runs.completed import write_completed
from aphynity_jax.runs.conclusion import conclude
from aphynity_jax.runs.files import read_json, write_json
from aphynity_jax.runs.fingerprints import data_digest
from aphynity_jax.runs.folder import EXPLANATION, REPORT
from aphynity_jax.runs.model_source import MODEL, run_model_file
from aphynity_jax.runs.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame
    from sympy import Expr


class Explanation(Findings):
    """What the physics lacks, and how far to trust each parameter.

    `explain` makes it.

    Attributes:
        summary: The verdict in a sentence or two.
        equations: What was found, as a line for each law and each equation that lacks a term.
        verdict: "formula", "missing state", "delay", "disturbance", "nothing missing",
            "no formula", "undecided" or "too little data".
        params: Refitted with the formula, or alone if nothing is missing; else as fitted.
        intervals: Name to [low, high], at 95 %. `warnings` says why any is left out.
        terms: State to {term: coefficient}, for the equations that lack one.
        term_intervals: State to {term: [low, high]}.
        scope: What the formula reads and writes, as the arguments of a `Residual`.
        held_out_errors: Of the physics alone, the network and the best formula, in standard
            deviations of the observations.
        residual_share: For each state, the size of the learned residual over that of the field.
        confounding: For each parameter, the share of its effect that the residual could imitate.
        unidentified: Groups of parameters that the physics cannot tell apart.
        warnings: Reasons for doubt, in plain words.
        laws: A parameter's name to its formula, as Python in the names of the states and inputs.
        rivals: Other formulas that fit about as well, each with its `weight`, `equations`, `terms`
            and `laws`. `intervals` and bands cover them all.
        confident: Whether its model has no serious rival, leaves only noise, and is stable.
        undetectable: If nothing is missing, how large a plain term could still hide in each state's
            derivative, as a share of it.
        next_experiment: The `start`, constant `inputs` (None for the data's own) and `duration` at
            which the rivals differ most, and their `separation` in units of the noise.

    Example:
        >>> explanation.verdict, list(explanation.terms["v"])
        ('formula', ['v*abs(v)'])
    """

    @cached_property
    def result(self) -> Result:
        """The model that the verdict stands by, as an ordinary `Result`.

        With a formula its physics is `physics`, so it forecasts, saves, exports and compares as any
        fit does. Its intervals and bands cover the rivals. Where the physics suffices it is
        that, refitted, and where no formula holds it is the result that was explained.

        Example:
            >>> round(explanation.result.params["c1"], 2)
            -0.5
        """
        evidence = self._evidence
        explained, conclusion, rows = evidence.result, evidence.conclusion, evidence.rows
        assert isinstance(explained, Result)
        if conclusion.leader is None and conclusion.amended is None:
            return explained
        settings = settings_of(explained)
        with evidence.best.precision():
            estimates = conclusion.amended.found if conclusion.amended else self._ladder()
            integrator, table = estimates[-1].model.integrator, estimates[-1].track.table
            if not (evidence.best.error_control or integrator.adaptive):
                settings = replace(settings, substeps=integrator.substeps)
            if conclusion.amended:
                rows = replace(rows.holding(table), whole=table, stride=0)
            everything = replace(
                rows, held=None, train=rows.whole, validation=None, interleaved=False
            )
            found = conclude(everything, settings, estimates, searched=True)
            rivals = evidence.predictor.rivals
        intervals = found.metrics["intervals"]
        if found._fitted.pushes is None:
            intervals = self.intervals | {
                n: v for n, v in intervals.items() if n not in explained.params
            }
        metrics = found.metrics | {"intervals": intervals}
        origin = replace(explained._origin, sources=self._sources(explained._origin.sources))
        return replace(found, metrics=metrics, _rivals=rivals, _origin=origin)

    def _ladder(self) -> list[Estimate]:
        """The leading formula as a model of `physics`, on windows of each length."""
        evidence, physics = self._evidence, self.physics
        leader = evidence.conclusion.leader
        assert leader is not None
        last = leader.estimate
        if leader.formula and evidence.completion is None:
            # A constant has taken the place of each function.
            physics = completed_physics(self._completion(leader))
        model, weights = completed_model(last.model, last.weights, evidence.sites.known, physics)
        lengths = evidence.rows.window_lengths[:-1]
        if NOISE in weights:
            # The disturbances are found again, from a fit without them.
            del weights[NOISE]
            return ladder(
                model, weights, last.track, evidence.rows.window_lengths, FREE, to_the_end=True
            )
        shorter = ladder(model, weights, last.track, lengths, priors=HIDDEN_STARTS, to_the_end=True)
        problem = last.problem.changed(model=model)
        simulation = problem.simulate(weights, last.simulation.starts)
        return [*shorter, replace(last, problem=problem, simulation=simulation)]

    def _is_saved_in(self, folder: Path) -> bool:
        """Whether it came from a run, whose report still shows it."""
        stored = "_evidence" not in vars(self) and (folder / REPORT).exists()
        kept = ("summary", "equations", "warnings")
        if not (stored and (folder / EXPLANATION).exists()):
            return False
        record = read_json(folder / EXPLANATION)
        return [record.get(key) for key in kept] == [self.summary, self.equations, [*self.warnings]]

    def _completion(self, fit: Fit) -> Completion:
        evidence = self._evidence
        return completion_of(evidence.sites, fit.formula, fit.as_fitted(evidence.best).values())

    def _sources(self, known: Mapping[str, bytes]) -> Mapping[str, bytes]:
        """The model file that defines `physics`, and what it imports."""
        completion = self._evidence.completion
        if completion is None or MODEL not in known:
            return known
        return {**known, MODEL: completed_file(completing_function(completion), known[MODEL])}

    def table(self) -> "DataFrame":
        """The refitted parameters and the terms' coefficients, with their 95 % intervals.

        Example:
            >>> explanation.table()["value"].round(2).to_dict()
            {'stiffness': 4.0, 'mass': 2.0, 'v*abs(v) in d(v)/dt': -0.5}
        """
        table = entry_frame(all_entries(self)).drop(columns="standard_error")
        return table if table["note"].any() else table.drop(columns="note")

    def plot(
        self,
        data: Trajectories | None = None,
        warmup: int | None = None,
        *,
        bands: bool = True,
        out: str | os.PathLike[str] | None = None,
    ) -> "Figure":
        """Draw the completed model against the data, and beneath that the law that was found.

        The arguments are those of `Result.plot`, but only the first four runs are drawn.

        Example:
            >>> figure = explanation.plot(data.rows(0, 100), bands=False)
        """
        from aphynity_jax.reporting.report_figures import plot_explanation

        return plot_explanation(self, data, warmup, bands, out)

    def sympy(self, values: bool = False) -> dict[str, "Expr"]:
        """The completed equations in SymPy, as a dict from each state to its derivative.

        The known physics is read from your own function. On a grid, or where it has no closed
        form, it is an undefined function, and a warning says why.

        Args:
            values: Whether the shared parameters are written as their refitted values.

        Example:
            >>> explanation.sympy()["v"].evalf(2)
            -0.5*v*Abs(v) + (force - stiffness*x)/mass
        """
        from aphynity_jax.reporting.equations import equations_of_explanation

        return equations_of_explanation(self, values).by_name()

    def latex(self, values: bool = False) -> str:
        """The completed equations, as an `aligned` environment for LaTeX.

        Example:
            >>> explanation.latex().splitlines()[1].count("frac")
            1
        """
        from aphynity_jax.reporting.equations import equations_of_explanation

        return equations_of_explanation(self, values).latex()

    def _repr_html_(self) -> str:
        found = dict(line.split(" = ", 1) for line in self.equations)
        tables = [entry_rows(all_entries(self)), rival_rows(self) * bool(self.rivals)]
        notes = [*experiment_lines(self.next_experiment), *(f"Warning: {w}" for w in self.warnings)]
        return Card(self.summary, found, tables, notes).html()

    def save(
        self, path: str | os.PathLike[str], model: str | os.PathLike[str] | None = None
    ) -> list[Path]:
        """Write `explanation.json` and `report.html` into a folder, and return their paths.

        With a formula, `completed/model.py` is written too, if the model's file is known: from the
        command line, or as `model`. If you have edited the one that is there, the new one goes
        into `completed-2`.

        Example:
            >>> [path.name for path in explanation.save("runs/spring")]
            ['explanation.json', 'report.html']
        """
        # Here, since it loads matplotlib.
        from aphynity_jax.reporting.report import render

        folder, evidence = Path(path).expanduser(), self._evidence
        assert isinstance(evidence.result, Result)
        sources = (
            evidence.result._origin.sources if model is None else run_model_file(Path(model))[1]
        )
        completed = evidence.completion is not None and MODEL in sources
        report = render(self).encode(errors="backslashreplace")
        with writing(folder):
            write_json(folder / EXPLANATION, self.record())
            with replacing(folder / REPORT) as partial:
                partial.write_bytes(report)
            files = write_completed(folder, self._sources(sources) if completed else {})
        return [folder / EXPLANATION, folder / REPORT, *files]


def explain(
    result: Result, data: Trajectories | None = None, *, terms: Iterable[str] = ()
) -> Explanation:
    """Find the missing term as a formula, and give each parameter a 95 % interval.

    Args:
        result: From `fit` or `load`. If that has explained already, and neither other data nor
            terms are given, this is what it found.
        data: What was fitted. Default: the data that `result` keeps.
        terms: More terms for the library, such as "x/(1 + x)" or "sin(2*t)". Constants to fit
            follow with their guesses: "x/(K + x); K=2".

    Example:
        >>> print(ap.explain(result).summary)
        The physics is incomplete, and a short formula supplies what it lacks.
    """
    if not isinstance(result, Result):
        raise AphynityError(f"explain takes what fit or load gave, not {type(result).__name__}.")
    explained, terms = result.minimum_norm, [terms] if isinstance(terms, str) else list(terms)
    own = data is None or data is explained._data
    if terms or not (
        own
        or (isinstance(data, Trajectories) and data_digest(data) == data_digest(explained._data))
    ):
        return Explanation(**vars(investigate(explained, data, terms)))
    if not explained._explanations:
        if stored := result.metrics.get("explanation"):
            found = Explanation(
                **stored | {"warnings": tuple(stored["warnings"])},
                _explained=explained,
                _search=lambda: investigate(explained, None, ())._evidence,
            )
        else:
            found = Explanation(**vars(investigate(explained, None, ())))
        explained._explanations.append(found)
    return cast(Explanation, explained._explanations[0])
