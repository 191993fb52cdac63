"""`fit`: from physics and data to a result."""

import time
import warnings
from dataclasses import replace

import jax
import numpy as np

from aphynity_jax.data.trajectories import Trajectories
from aphynity_jax.errors import AphynityError, AphynityWarning
from aphynity_jax.models.encoder import Encoder
from aphynity_jax.models.physics import Physics
from aphynity_jax.models.residual import Residual
from aphynity_jax.runs.result import Result
from aphynity_jax.training.course import chart, lay_out
from aphynity_jax.training.devices import Placement, on_platform
from aphynity_jax.training.display import display
from aphynity_jax.training.loop import train
from aphynity_jax.training.member import Member
from aphynity_jax.training.outcome import conclude
from aphynity_jax.training.settings import Settings

_EVERYTHING = Residual()


def fit(
    physics: Physics,
    data: Trajectories,
    residual: Residual | None = _EVERYTHING,
    *,
    validation: Trajectories | None = None,
    encoder: Encoder | None = None,
    settings: Settings | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> Result:
    """Fit the physical parameters, and learn the smallest residual that explains the rest.

    Args:
        physics: The known part of the equations.
        data: From `read_data`.
        residual: What the learned part may read and write. None fits the physics alone.
        validation: Data that stop training and select the weights. Default: a fifth of `data`.
        encoder: Predicts per-run parameters from the first rows of a run.
        settings: How to train.
        seed: Decides the first weights of the networks, and the batches.
        progress: Whether to show a progress bar. Default: on a terminal.
    """
    began, settings = time.perf_counter(), Settings() if settings is None else settings
    if not isinstance(seed, int | np.integer) or not 0 <= seed < 2**31:
        raise AphynityError(f"The seed must be a whole number from 0 to 2³¹ - 1, not {seed!r}.")
    model, rows = lay_out(physics, data, residual, validation, encoder, settings)
    with on_platform(settings), jax.enable_x64(model.dtype == np.float64), display(progress) as bar:
        bar.doing("Fitting the physics alone")
        course, member = chart(model, rows, settings), None
        if course.stages:
            member = Member.begin(course, seed)
            bar.expect(sum(stage.epochs for stage in course.stages))
            for _, members in train([member], 0, Placement(settings, stacked=False), bar.report):
                member = members[0]
        result = conclude(course, member)
    metrics = result.metrics | {"train_seconds": time.perf_counter() - began}
    result = replace(result, metrics=metrics, settings=result.settings | {"seed": int(seed)})
    for message in result.warnings:
        warnings.warn(message, AphynityWarning, stacklevel=2)
    return result
