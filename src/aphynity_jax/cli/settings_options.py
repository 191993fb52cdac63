"""The flags that say how to train: one for each field of `Settings` and of `Objective`."""

import argparse
from dataclasses import replace
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from aphynity_jax.inference.settings import Settings

_COUNT = {"type": int, "metavar": "N"}
_NUMBER = {"type": float, "metavar": "X"}
_SWITCH = {"action": argparse.BooleanOptionalAction}

# Written out, since reading them from the classes would make --help wait for JAX.
_OBJECTIVE: dict[str, tuple[dict[str, Any], str]] = {
    "norm": ({"choices": ("absolute", "relative", "none")}, "how the residual's size is measured"),
    "supervision": ({"choices": ("trajectory", "derivative")}, "what the model must match"),
    "fixed_multiplier": (_SWITCH, "keep lambda at its first value"),
}
_SETTINGS: dict[str, tuple[dict[str, Any], str]] = {
    "input_interpolation": (
        {"choices": ("hold", "backward", "linear", "cubic")},
        "inputs between rows (default: as the data show)",
    ),
    "float64": (_SWITCH, "compute in double precision (default: where it is needed)"),
    "solver": ({"metavar": "NAME"}, "RK4 (default), RK38, Tsit5, or for stiff systems Rodas5P"),
    "substeps": (_COUNT, "steps of a fixed-step solver between rows"),
    "rtol": (_NUMBER, "an adaptive solver's relative tolerance"),
    "atol": (_NUMBER, "its absolute tolerance, in standard deviations of each state"),
    "steps": (_COUNT, "gradient steps for each tier of the residual"),
    "patience": (_COUNT, "validations without a better score, after which they stop"),
    "batch_size": (_COUNT, "windows in a step"),
    "window": (_COUNT, "the length of the shortest windows, in intervals"),
    "jitter": (_NUMBER, "noise on a ConvNet's starts, as a share of the error before it"),
    "optimiser": ({"choices": ("adam", "adadelta", "sgd")}, "of gradient steps (default: adam)"),
    "learning_rate": (_NUMBER, "tau_1, the optimiser's step size"),
    "multiplier": (_NUMBER, "lambda_0, the first weight of the trajectory loss"),
    "multiplier_rate": (_NUMBER, "tau_2, how fast lambda grows"),
    "passes": (_COUNT, "N_iter, passes over the data between updates of lambda"),
    "polish": (_SWITCH, "finish a small network by least squares"),
    "starts": (_COUNT, "how many starting points the fit of the physics tries"),
    "max_rows": (_COUNT, "the most rows on which a network trains"),
    "tuned": (_SWITCH, "--no-tuned trains as the paper does"),
    "remat": (_SWITCH, "recompute in the backward pass, to save memory"),
    "adjoint": (_SWITCH, "find gradients by the adjoint method, which saves more"),
    "platform": ({"choices": ("cpu", "gpu", "tpu")}, "where to compute; an absent one is an error"),
    "devices": (_COUNT, "how many devices share the work"),
}


def add_settings_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("training", "What is left out is chosen from the data.")
    for name, (kind, text) in (_SETTINGS | _OBJECTIVE).items():
        group.add_argument(f"--{name.replace('_', '-')}", help=text, **kind)


def settings_from(args: argparse.Namespace, base: "Settings | None" = None) -> "Settings":
    """`base`, or the defaults, with what the flags say."""
    from aphynity_jax.inference.settings import Settings
    from aphynity_jax.runs.structure import solver_named

    base = Settings() if base is None else base
    objective, given = (
        {name: value for name in names if (value := getattr(args, name)) is not None}
        for names in (_OBJECTIVE, _SETTINGS)
    )
    if "solver" in given:
        given["solver"] = solver_named(given["solver"])
    given["objective"] = replace(base.objective, **objective)
    # `replace` would read the default solver, and so import diffrax.
    return Settings(**vars(base) | given)
