"""Measure speed and memory, beside a PyTorch baseline. Use a machine that is doing nothing else."""

import argparse
import json
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path

from aphynity_jax.cli.main import Parser, guard
from aphynity_jax.errors import AphynityError, unknown_name
from aphynity_jax.locations import writing
from aphynity_jax.runs.files import write_json
from benchmarks import commands, steps, whole_fits
from benchmarks.isolation import Figures, isolated
from benchmarks.page import figures_text


def _accuracy(system: str, machine: Figures) -> Figures:
    return isolated("accuracy.measure", system, machine["platform"])


_STEPS = steps.for_each_system("step", steps.compare, steps.SIZES)
_USUAL = whole_fits.QUICK | _STEPS
_USUAL |= {"sweep": commands.sweep, "scaling": steps.scaling, "startup": commands.startup}
_SLOW = (
    steps.for_each_system("accuracy", _accuracy, steps.SIZES)
    | {"large_csv": commands.large_csv, "adjoint": steps.adjoint}
    | whole_fits.SLOW
)
BENCHMARKS = _USUAL | _SLOW


def main(argv: Sequence[str] | None = None) -> int:
    return guard(lambda: _run(_parser().parse_args(argv)))


def _parser() -> Parser:
    parser = Parser(prog="python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("--platform", choices=("cpu", "gpu", "tpu"), default="cpu", help="default: cpu")
    names = f"default: {', '.join(_USUAL)}; slower, and run only if named: {', '.join(_SLOW)}"
    add("--only", metavar="NAME", nargs="+", action="extend", help=names)
    add(
        "--devices",
        type=int,
        choices=(1, 2, 4, 8),
        help="CPU devices for a step (default: one; for the pendulum, one a core)",
    )
    add("--tanks", metavar="FILE", help="the cascaded tanks' dataBenchmark.csv, for tanks_fit")
    add("--json", metavar="FILE", type=Path, help="add the figures to this file, by name")
    return parser


def _run(args: argparse.Namespace) -> None:
    names = list(dict.fromkeys(args.only or _USUAL))
    for name in names:
        if name not in BENCHMARKS:
            raise unknown_name("benchmark", name, BENCHMARKS)
    if "tanks_fit" in names and not args.tanks:
        raise AphynityError("tanks_fit needs its data. Name the file with --tanks.")
    kept = _read(args.json)
    machine = isolated("machine.describe", args.platform)
    compared = args.platform != "tpu" and set(names) & set(_STEPS)
    if compared and not all(map(find_spec, ("torch", "torchdiffeq"))):
        raise AphynityError(
            "The baseline needs PyTorch and torchdiffeq. Run `make bench`, or install the extra: "
            "pip install --editable '.[bench]'."
        )
    _save(args.json, kept)
    found: dict[str, Figures] = {}
    for name in names:
        print(f"Measuring {name}", flush=True)
        options = {key: vars(args)[key] for key in ("devices", "tanks")}
        found[name] = BENCHMARKS[name](machine | options) | {"machine": machine}
        _save(args.json, kept | found)
    print(f"\n{figures_text(found)}")


def _read(path: Path | None) -> dict[str, Figures]:
    try:
        kept = json.loads(path.read_bytes() or b"{}") if path and path.exists() else {}
    except (OSError, ValueError):
        kept = None
    if not isinstance(kept, dict) or not set(kept) <= set(BENCHMARKS):
        raise AphynityError(f"{path} does not hold these benchmarks' figures. Name another file.")
    return kept


def _save(path: Path | None, results: dict[str, Figures]) -> None:
    if path is not None:
        with writing(path):
            write_json(path, results)
