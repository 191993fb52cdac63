"""Train the frictionless pendulum under each reading of the paper's schedule.

The paper gives τ₁ = 1 and 5,000 steps, and names no optimiser. No test run is read here: the
readings are compared on validation data, and on other data than the published scores have.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import Literal

import numpy as np

import aphynity_jax as ap
from experiments.data import TINY, simulate
from experiments.model import build
from experiments.readings.course import as_one_batch, losses_at, parameter_errors, states
from experiments.trial import PENDULUM, Trial

TRIAL = Trial(PENDULUM, residual="mlp")
PRINTED_STEPS = 5000
_PASSES, _PERIODS_IN_A_RECORD = 5, 20


@dataclass(frozen=True)
class Reading:
    """One way to fill in what the paper leaves out.

    Attributes:
        says: How it reads the paper.
        optimiser: As in `Settings`.
        rate: τ₁ of the network.
        physics_rate: τ₁ of the physical parameter.
        steps: Gradient steps. By default the paper's 5,000 are read as epochs of N_iter steps.
        norm: As in `Objective`.
    """

    says: str
    optimiser: Literal["adam", "adadelta", "sgd"] = "adam"
    rate: float = 1e-3
    physics_rate: float = 1e-3
    steps: int = PRINTED_STEPS * _PASSES
    norm: Literal["absolute", "relative"] = "relative"


READINGS = {
    "code": Reading("Adam at 0.001, as in the authors' code"),
    "physics": Reading("τ₁ = 1 is Adam's for the physical parameter alone", physics_rate=1),
    "adam": Reading("τ₁ = 1 is Adam's for everything", "adam", 1, 1),
    "sgd": Reading("τ₁ = 1 is plain descent's, as Algorithm 1 is written", "sgd", 1, 1),
    "adadelta": Reading("τ₁ = 1 is Adadelta's, whose usual rate it is", "adadelta", 1, 1),
    "absolute": Reading(
        "Adadelta, with the text's absolute norm", "adadelta", 1, 1, PRINTED_STEPS, "absolute"
    ),
}


def curve(reading: Reading, tiny: bool = False) -> Iterator[dict[str, float]]:
    """A record every hundred steps, until they are taken or are no longer finite."""
    splits, model = simulate(TRIAL, TINY[PENDULUM] if tiny else None), build(TRIAL, "paper")
    settings = replace(
        model.settings,
        objective=ap.Objective(norm=reading.norm),
        optimiser=reading.optimiser,
        learning_rate=reading.rate,
        batch_size=len(splits.train),
    )
    model = replace(model, settings=settings)
    trainer, batches = ap.prepare(**model.arguments(splits))
    share = reading.physics_rate / reading.rate
    trainer = replace(trainer, physics_rate=share * trainer.physics_rate)
    validation = as_one_batch(model, splits, splits.validation)
    periods = 1 if tiny else _PERIODS_IN_A_RECORD
    count = 2 if tiny else reading.steps // (periods * _PASSES)
    last = None
    for state in islice(states(trainer, batches, _PASSES, periods), count + 1):
        error, norm = map(float, losses_at(trainer, state, validation))
        # Steps that are not finite are refused, and leave the weights as they were.
        if not np.isfinite(error) or (error, norm) == last:
            return
        last = error, norm
        yield {
            "step": int(state.step),
            "validation_ln_mse": float(np.log(error)),
            "multiplier": float(state.multiplier),
            "norm": norm,
            **parameter_errors(trainer, state, splits),
        }
