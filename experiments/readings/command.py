"""Run the `paper` preset at length, keep its curves, and rewrite the page that shows them."""

import argparse
import json
from collections.abc import Iterator, Sequence
from pathlib import Path

from aphynity_jax.cli.main import Parser, guard
from aphynity_jax.cli.runtime import set_up_jax
from aphynity_jax.runs.files import writing
from experiments.flags import count
from experiments.readings import diffusion, pendulum

CURVES = Path(__file__).with_name("curves")
NAMES = (*pendulum.READINGS, "diffusion")


def main(argv: Sequence[str] | None = None) -> int:
    return guard(lambda: _run(_parser().parse_args(argv)))


def _parser() -> Parser:
    parser = Parser(prog="python -m experiments.readings", description=__doc__)
    parser.add_argument("--only", nargs="*", choices=NAMES, default=NAMES, help="default: all")
    parser.add_argument("--seconds", type=count, default=3600, help="CPU time for diffusion")
    parser.add_argument(
        "--batch-size", type=count, default=8, help="of diffusion; the paper's is 64"
    )
    parser.add_argument("--tiny", action="store_true", help="only check that it runs; needs --out")
    parser.add_argument("--out", type=Path, metavar="DIR", help="keep everything here, unpublished")
    return parser


def _run(args: argparse.Namespace) -> None:
    set_up_jax()
    folder = args.out or CURVES
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        for name in args.only:
            # A line at a time, so that a run that is stopped leaves its curve so far.
            with (folder / f"{name}.jsonl").open("w", buffering=1) as file:
                for record in _curve(name, args):
                    rounded = {
                        k: v if isinstance(v, int) else float(f"{v:.4g}") for k, v in record.items()
                    }
                    print(json.dumps(rounded), file=file)
            print(f"{name}: done", flush=True)


def _curve(name: str, args: argparse.Namespace) -> Iterator[dict[str, float]]:
    if name == "diffusion":
        return diffusion.curve(args.seconds, args.batch_size, args.tiny)
    return pendulum.curve(pendulum.READINGS[name], args.tiny)
