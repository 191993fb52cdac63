"""`fit`: from physics and data to a result."""

import os
import time
import warnings
from contextlib import ExitStack
from dataclasses import replace
from functools import partial

import jax
import numpy as np

from aphynity_jax.data.trajectories import Trajectories
from aphynity_jax.errors import AphynityError, AphynityWarning
from aphynity_jax.models.encoder import Encoder
from aphynity_jax.models.physics import Physics
from aphynity_jax.models.residual import Residual, is_searched
from aphynity_jax.runs.checkpointer import Checkpointer, checkpointing
from aphynity_jax.runs.folder import RunFolder
from aphynity_jax.runs.loading import load
from aphynity_jax.runs.result import Result
from aphynity_jax.training.conclusion import conclude
from aphynity_jax.training.devices import Placement, on_platform
from aphynity_jax.training.display import Display, display
from aphynity_jax.training.fit_plan import FitPlan, plan_fit, set_up, unless_stiff
from aphynity_jax.training.fit_state import FitState
from aphynity_jax.training.identity import identify
from aphynity_jax.training.loop import train
from aphynity_jax.training.scope_search import search_scope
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
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    overwrite: bool = False,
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
        out: A folder for checkpoints and the result, which `load` opens.
        resume: Go on from what `out` holds. Everything else must be as it was.
        overwrite: Replace the run that `out` holds.
        progress: Whether to show a progress bar. Default: on a terminal.

    Example:
        >>> first_swing = data.rows(0, 30)
        >>> alone = ap.fit(physics, first_swing, residual=None, settings=ap.Settings(starts=1))
        >>> sorted(alone.params)
        ['mass', 'stiffness']
    """
    began, settings = time.perf_counter(), Settings() if settings is None else settings
    check_run(seed, out, resume, overwrite)
    model, rows = set_up(physics, data, residual, validation, encoder, settings)
    folder, checkpointer = None if out is None else RunFolder.of(out), None
    with ExitStack() as stack:
        stack.enter_context(on_platform(settings))
        if folder is not None:
            given = identify(model, data, validation, settings)
            given |= {"seed": int(seed), "scope_search": is_searched(residual)}
            checkpointer = stack.enter_context(
                checkpointing(folder, given, resume=resume, overwrite=overwrite)
            )
            if checkpointer.finished:
                found = load(
                    folder, physics, residual=residual, encoder=encoder, solver=settings.solver
                )
                return warned(found)
        bar = stack.enter_context(display(progress))
        if is_searched(residual):
            bar.doing("Searching for the residual's scope")
            residual = search_scope(
                physics, data, validation=validation, encoder=encoder, settings=settings, seed=seed
            )
            model, rows = set_up(physics, data, residual, validation, encoder, settings)

        bar.doing("Fitting the physics alone")
        build = partial(set_up, physics, data, residual, validation, encoder)
        plan = unless_stiff(plan_fit, build, settings, (model, rows))
        stack.enter_context(jax.enable_x64(plan.model.dtype == np.float64))
        member, began = _train(plan, seed, checkpointer, bar, began)
        result = conclude(plan, member)
        metrics = result.metrics | {"train_seconds": time.perf_counter() - began}
        result = replace(result, metrics=metrics, settings=result.settings | {"seed": int(seed)})
        if folder is not None and checkpointer is not None:
            result = replace(result, _origin=folder.origin)
            checkpointer.finish(result)
    return warned(result)


def _train(
    plan: FitPlan, seed: int, checkpointer: Checkpointer | None, bar: Display, began: float
) -> tuple[FitState | None, float]:
    """The trained member, if any, and `began` moved back by the time spent before a resume."""
    first = FitState.begin(plan, seed).progress if plan.stages else None
    done, (progress, seconds) = (
        checkpointer.begin((first, 0.0)) if checkpointer else (0, (first, 0.0))
    )
    if progress is None:
        return None, began
    member, began = FitState(plan, progress), began - seconds
    bar.expect(sum(stage.epochs for stage in plan.stages), done)
    epochs = train([member], done, Placement(plan.settings, stacked=False), bar.report)
    states = ((n, (members[0].progress, time.perf_counter() - began)) for n, members in epochs)
    for _, state in checkpointer.follow(states) if checkpointer else states:
        member = FitState(plan, state[0])
    return member, began


def check_run(seed: int, out: object, resume: bool, overwrite: bool) -> None:
    if not isinstance(seed, int | np.integer) or not 0 <= seed < 2**31:
        raise AphynityError(f"The seed must be a whole number from 0 to 2³¹ - 1, not {seed!r}.")
    if resume and overwrite:
        raise AphynityError("--resume keeps a run and --overwrite replaces it. Give only one.")
    if resume and out is None:
        raise AphynityError("To resume, name the run's folder: out=...")


def warned(result: Result) -> Result:
    for message in result.warnings:
        warnings.warn(message, AphynityWarning, stacklevel=3)
    return result
