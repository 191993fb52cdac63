"""Say what a run's physics lacks, and how far to trust each parameter.

Writes explanation.json and report.html into RUN, and completed/model.py if a formula is found. The
run's model.py is Python, and is run: one from someone else needs --trust.
"""

import argparse
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from aphynity_jax.cli.runtime import set_up_jax
from aphynity_jax.errors import AphynityWarning

if TYPE_CHECKING:
    from aphynity_jax.runs.explanation import Explanation
    from aphynity_jax.runs.result import Result


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("run", metavar="RUN", type=Path, help="a folder that `aphynity fit` wrote")
    add("--term", action="append", default=[], help='another term, such as "x/(K + x); K=2"')
    add("--model", metavar="MODEL.py", type=Path, help="in place of the run's own model.py")
    add("--trust", action="store_true", help="run a model.py that you did not write here")
    add("--plot", metavar="FILE", type=Path, help="a .png, .svg or .pdf of the completed model")
    add("--latex", action="store_true", help="print the completed equations in LaTeX")


def run(args: argparse.Namespace) -> None:
    from aphynity_jax.cli.model_file import citing, load_run
    from aphynity_jax.cli.outputs import check_plot
    from aphynity_jax.runs.explanation import explain
    from aphynity_jax.runs.model_source import MODEL

    check_plot(args.plot)
    set_up_jax()
    with citing(args.model or args.run / MODEL):
        result = load_run(args.run, args.model, args.trust)
        explanation = explain(result, terms=args.term)
        written = _saved(explanation, args.run, args.model)
        if args.plot:
            explanation.plot(out=args.plot)
    show(explanation, written + [args.plot] * bool(args.plot))
    if args.latex:
        print("", explanation.latex(), sep="\n")


def show_explanation_of_fit(result: "Result", folder: Path) -> None:
    import jax

    from aphynity_jax.runs.explanation import explain

    if jax.process_index() == 0:
        explanation = explain(result)
        known = (*result.warnings, *result.minimum_norm.warnings)
        show(explanation, _saved(explanation, folder, None), known)
        print()


def _saved(explanation: "Explanation", folder: Path, model: Path | None) -> list[Path]:
    """The files that had to be written: none, if the folder holds this very explanation."""
    from aphynity_jax.runs.folder import RunFolder

    with RunFolder.of(folder).locked():
        return (
            []
            if explanation._is_saved_in(folder) and not model
            else explanation.save(folder, model)
        )


def show(explanation: "Explanation", written: list[Path], known: Sequence[str] = ()) -> None:
    """Print it, with its warnings but for the fit's own `known` ones."""
    from aphynity_jax.formatting import text_table
    from aphynity_jax.reporting.report_tables import error_rows, parameter_rows

    print(explanation)
    for rows in (parameter_rows(explanation), error_rows(explanation)):
        if len(rows) > 1:
            print("", *text_table(rows), sep="\n")
    if written:
        print("\nWrote", ", ".join(map(str, written)), flush=True)
    for message in explanation.warnings:
        if message.removeprefix("From the fit: ") not in known:
            warnings.warn(message, AphynityWarning, stacklevel=2)
