"""Say what a run's physics lacks, and how far to trust each parameter.

Writes explanation.json and report.html into RUN, and completed/model.py if a formula is found. The
run's model.py is Python, and is run: use only a folder that you trust.
"""

import argparse
import warnings
from pathlib import Path

from aphynity_jax.cli.runtime import set_up_jax
from aphynity_jax.errors import AphynityWarning


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("run", metavar="RUN", type=Path, help="a folder that `aphynity fit` wrote")
    add("--term", action="append", default=[], help='another term to try, such as "x/(1 + x)"')
    add("--model", metavar="MODEL.py", type=Path, help="in place of the run's own model.py")


def run(args: argparse.Namespace) -> None:
    from aphynity_jax.cli.model_file import citing, load_run
    from aphynity_jax.reporting.explanation import explain
    from aphynity_jax.reporting.report_tables import error_rows, parameter_rows
    from aphynity_jax.runs.folder import RunFolder
    from aphynity_jax.runs.model_source import MODEL

    set_up_jax()
    with citing(args.model or args.run / MODEL):
        result = load_run(args.run, args.model)
        with RunFolder.of(args.run).locked():
            explanation = explain(result, terms=args.term)
            written = explanation.save(args.run, args.model)
    print(explanation)
    for rows in (parameter_rows(explanation), error_rows(explanation)):
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        if len(rows) > 1:
            print("", *("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows), sep="\n")
    print("\nWrote", ", ".join(map(str, written)), flush=True)
    for message in explanation.warnings:
        warnings.warn(message, AphynityWarning, stacklevel=2)
