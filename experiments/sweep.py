"""Sweep one of the paper's experiments, and score the best member on the test runs.

With nothing named to vary, it fits 32 members: 4 seeds, 4 values of lambda_0 and 2 of tau_1.
"""

import sys
from collections.abc import Sequence

from aphynity_jax.cli.job_options import divide_cpu
from aphynity_jax.cli.main import Parser, guard
from aphynity_jax.cli.runtime import set_up_jax
from aphynity_jax.cli.sweep import add_sweep_options, sweeping
from experiments.command import run_folder
from experiments.flags import parser_for, trial_from
from experiments.trial import PENDULUM, SYSTEMS

GRID: dict[str, list[float]] = {
    "seed": [0, 1, 2, 3],
    "multiplier": [1, 10, 100, 1000],
    "learning_rate": [3e-3, 1e-2],
}


def main(argv: Sequence[str] | None = None) -> int:
    return guard(lambda: _run(argv))


def _run(argv: Sequence[str] | None) -> None:
    # The other flags depend on the system.
    program = "python -m experiments.sweep"
    system = _with_system(Parser(program, add_help=False)).parse_known_args(argv)[0].system
    parser = _with_system(parser_for(system, __doc__))
    parser.prog = program
    add_sweep_options(parser)
    args = parser.parse_args(argv)
    trial, best = trial_from(system, args), sweeping(args, GRID)
    with run_folder(f"{system}-sweep", args.out, args.resume) as out:
        from experiments.experiment import run

        divide_cpu(args.devices)
        set_up_jax()
        run(trial, args, out, best)


def _with_system(parser: Parser) -> Parser:
    parser.add_argument("--system", choices=SYSTEMS, default=PENDULUM, help="default: pendulum")
    return parser


if __name__ == "__main__":
    sys.exit(main())
