"""Checks of the files that a command is asked to write, made before its work begins."""

from collections.abc import Iterable
from pathlib import Path

from aphynity_jax.errors import AphynityError
from aphynity_jax.runs.folder import RunFolder


def check_not_an_input(
    flag: str, output: Path | None, files: Iterable[Path | None], runs: Iterable[Path]
) -> None:
    """Refuse to overwrite one of `files`, or a part of one of `runs`."""
    if output is None or not output.exists():
        return
    for given in (*files, *(file for run in runs for file in RunFolder.of(run).files())):
        if given is not None and given.exists() and output.samefile(given):
            raise AphynityError(f"{flag} would overwrite {given}, an input. Name another file.")


def check_plot(path: Path | None) -> None:
    if path is not None:
        # Here, since it loads matplotlib.
        from aphynity_jax.reporting.drawing import picture_path

        picture_path(path)
