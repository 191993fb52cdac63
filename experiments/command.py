"""The command line of an experiment: read the flags, find a folder, and run."""

import argparse
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

from aphynity_jax.cli.job_options import divide_cpu
from aphynity_jax.cli.main import guard
from aphynity_jax.cli.runtime import set_up_jax
from aphynity_jax.errors import AphynityError
from experiments.flags import parser_for, trial_from

RUNS = Path("runs")


def main(system: str, description: str | None = None, argv: Sequence[str] | None = None) -> int:
    return guard(lambda: _run(system, parser_for(system, description).parse_args(argv)))


def _run(system: str, args: argparse.Namespace) -> None:
    trial = trial_from(system, args)
    with run_folder(system, args.out, args.resume) as out:
        # Only now, so that help and a bad flag need not wait for JAX.
        from experiments.experiment import run

        divide_cpu(args.devices)
        set_up_jax()
        run(trial, args, out)


@contextmanager
def run_folder(system: str, out: Path | None, resume: bool) -> Iterator[Path]:
    if out is not None or resume:
        yield latest_folder(system) if out is None else out.expanduser()
        return
    fresh = fresh_folder(system)
    try:
        yield fresh
    finally:
        # It is empty only if the fit was refused.
        with suppress(OSError):
            fresh.rmdir()


def fresh_folder(system: str) -> Path:
    """The next numbered folder. Making it claims it, so that two commands never share one."""
    numbers = count(max(_numbered(system), default=0) + 1)
    try:
        RUNS.mkdir(exist_ok=True)
        while True:
            with suppress(FileExistsError):
                (folder := RUNS / f"{system}-{next(numbers)}").mkdir()
                return folder
    except OSError as error:
        raise AphynityError(
            f"Cannot make a folder in {RUNS}: {error.strerror}. Name another place with --out."
        ) from None


def latest_folder(system: str) -> Path:
    begun = {n: folder for n, folder in _numbered(system).items() if any(folder.glob("*.json"))}
    if not begun:
        raise AphynityError(f"{RUNS} holds no {system} run to resume. Name one with --out.")
    return begun[max(begun)]


def _numbered(system: str) -> dict[int, Path]:
    ends = {one.name.removeprefix(f"{system}-"): one for one in RUNS.glob(f"{system}-*")}
    return {int(end): folder for end, folder in ends.items() if end.isdecimal()}
