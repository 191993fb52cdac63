"""The flags of the three experiments."""

import argparse
from pathlib import Path

from aphynity_jax.cli.main import Parser
from aphynity_jax.cli.settings_options import add_settings_options
from aphynity_jax.errors import AphynityError
from experiments.trial import FAMILIES, PENDULUM, PRESETS, RESIDUALS, WAVE, Trial

PRESET_HELP = "tuned (default); paper: the paper to the letter; tiny: only checks that it runs"

# Each simulator argument's flag, and what it sets.
_SIZES = {
    "train": ("train_runs", "training runs"),
    "validation": ("validation_runs", "validation runs"),
    "test": ("test_runs", "test runs"),
    "steps": ("frames", "rows of a run, after the first"),
    "size": ("grid_size", "grid points a side"),
}
_ODE_RESIDUALS = (
    "mlp (default): the paper's, of both states; scoped: reads and writes the rate; tiered: a free "
    "scoped network, then a penalised full one"
)
_PDE_RESIDUALS = (
    "tiered (default): a free pointwise network, then a penalised ConvNet; convnet: the paper's, "
    "and the default with --preset paper or --physics none; pointwise"
)


def parser_for(system: str, description: str | None) -> Parser:
    swings = system == PENDULUM
    program = f"python -m experiments.{system.replace('-', '_')}"
    parser = Parser(prog=program, description=description)
    model = parser.add_argument_group("model")
    physics, residual = model.add_mutually_exclusive_group(), model.add_mutually_exclusive_group()
    physics.add_argument(
        "--physics",
        choices=FAMILIES + ("hamiltonian",) * swings,
        help="what is known (default: incomplete); none gives a Neural ODE",
    )
    residual.add_argument(
        "--residual", choices=RESIDUALS[system], help=_ODE_RESIDUALS if swings else _PDE_RESIDUALS
    )
    residual.add_argument("--no-augment", action="store_true", help="fit the physics alone")
    if system == WAVE:
        physics.add_argument("--c-only", action="store_true", help="same as --physics incomplete")
        model.add_argument(
            "--stencil",
            type=int,
            choices=(2, 4),
            default=2,
            help="the Laplacian's order: 2 is the paper's (default), and 4 the simulator's",
        )

    run = parser.add_argument_group("run")
    run.add_argument("--preset", choices=PRESETS, default="tuned", help=PRESET_HELP)
    run.add_argument("--seed", type=whole, default=0, metavar="N", help="of the training")
    run.add_argument("--out", type=Path, metavar="RUN", help="default: a new folder in runs/")
    if swings:
        run.add_argument("--no-explain", action="store_true", help="do not look for the friction")
    again = run.add_mutually_exclusive_group()
    again.add_argument("--resume", action="store_true", help="go on with RUN, or the latest run")
    again.add_argument("--overwrite", action="store_true", help="replace the run in RUN")

    data = parser.add_argument_group("data", "Sizes that are left out are the paper's.")
    data.add_argument("--data-seed", type=whole, default=0, metavar="N", help="of the simulation")
    for name, (flag, text) in _SIZES.items():
        if not (swings and name == "size"):
            data.add_argument(f"--{flag.replace('_', '-')}", type=count, metavar="N", help=text)
    if system == WAVE:
        text = (
            "start from exp(-r²/σ²), as the paper's text does, and not from its code's exp(-r²/σ)"
        )
        data.add_argument("--sigma-squared", action="store_true", help=text)
    add_settings_options(parser)
    return parser


def trial_from(system: str, args: argparse.Namespace) -> Trial:
    physics = args.physics or "incomplete"
    if physics == "none" and args.no_augment:
        raise AphynityError("--physics none with --no-augment leaves nothing to fit. Drop one.")
    single = system == PENDULUM or args.preset == "paper" or physics == "none"
    residual = args.residual or (RESIDUALS[system][0] if single else "tiered")
    return Trial(
        system, physics, None if args.no_augment else residual, vars(args).get("stencil", 2)
    )


def sizes_from(args: argparse.Namespace) -> dict[str, int]:
    """The simulator's arguments that the flags set."""
    flags = {name: flag for name, (flag, _) in _SIZES.items()} | {"sigma_squared": "sigma_squared"}
    return {name: vars(args)[flag] for name, flag in flags.items() if vars(args).get(flag)}


def whole(text: str, least: int = 0) -> int:
    if not (text.isdecimal() and least <= int(text) < 2**31):
        raise argparse.ArgumentTypeError(f"expected a whole number from {least}, not {text!r}")
    return int(text)


def count(text: str) -> int:
    return whole(text, least=1)
