"""Measure what `explain` finds where the answer is known, and keep each finished case."""

import argparse
import json
import sys
import time
import warnings
from functools import partial
from pathlib import Path

from aphynity_jax.cli.main import Parser, guard
from aphynity_jax.cli.runtime import set_up_jax
from aphynity_jax.errors import AphynityError, AphynityWarning, unknown_name
from experiments.tables.store import ROOT, Store

PUBLISHED = Path(__file__).with_name("results.jsonl")


def main(argv: list[str] | None = None) -> int:
    parser = Parser(prog="python -m experiments.explanations", description=__doc__)
    add = parser.add_argument
    add("cases", nargs="*", metavar="CASE", help="to measure again (default: those not yet kept)")
    add("--swing", type=Path, metavar="FILE", help="the real pendulum's .mat file")
    add("--emps", type=Path, metavar="FILE", help="the positioning stage's DATA_EMPS.mat")
    add("--folder", type=Path, metavar="DIR", help="holds a folder for each further case")
    add("--out", type=Path, metavar="DIR", help="keep records and reports here, unpublished")
    return guard(lambda: _run(parser.parse_args(argv)))


def _run(args: argparse.Namespace) -> None:
    from experiments.explanations import files
    from experiments.explanations.cases import simulated

    folder = args.out or ROOT / "runs" / "explanations"
    store, known = Store(folder / PUBLISHED.name if args.out else PUBLISHED, folder), simulated()
    if args.swing:
        known["real-pendulum"] = partial(files.real_pendulum, args.swing)
    if args.emps:
        known["emps"] = partial(files.emps, args.emps)
    if args.folder:
        known |= files.from_folder(args.folder)
    for name in args.cases:
        if name not in known:
            raise AphynityError(
                f"{unknown_name('case', name, known)} A case that reads a file needs --swing, "
                "--emps or --folder."
            )
    set_up_jax()
    for name in args.cases or [name for name in known if (name, 0) not in store.read()]:
        print(f"Measuring {name}", file=sys.stderr, flush=True)
        wall, cpu = time.perf_counter(), time.process_time()
        with warnings.catch_warnings(action="ignore", category=AphynityWarning):
            try:
                found = known[name](folder / name)
            except AphynityError as error:
                found = {"failure": str(error)}
        times = {"seconds": time.perf_counter() - wall, "cpu_seconds": time.process_time() - cpu}
        store.keep({"row": name, "seed": 0, **found, **times})
    for record in store.read().values():
        print(json.dumps(record))


if __name__ == "__main__":
    sys.exit(main())
