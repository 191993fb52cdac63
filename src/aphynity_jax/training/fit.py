"""`fit`: from physics and data to a result."""

import os
import time
import warnings
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from aphynity_jax.data.inputs import kinds_of
from aphynity_jax.data.trajectories import Trajectories
from aphynity_jax.errors import AphynityError, AphynityWarning
from aphynity_jax.inference.ladder import finished, on_all_rows
from aphynity_jax.inference.settings import Settings
from aphynity_jax.inference.state_estimates import first_estimates
from aphynity_jax.inference.substeps import with_accurate_steps
from aphynity_jax.inference.unknowns import FREE
from aphynity_jax.model.encoder import Encoder
from aphynity_jax.model.param_space import has_population
from aphynity_jax.model.physics import Physics
from aphynity_jax.model.residual import Residual, is_searched
from aphynity_jax.runs.checkpointer import Checkpointer, checkpointing
from aphynity_jax.runs.conclusion import Networks, conclude
from aphynity_jax.runs.folder import RunFolder
from aphynity_jax.runs.loading import load
from aphynity_jax.runs.model_source import Origin
from aphynity_jax.runs.physical_values import explained
from aphynity_jax.runs.result import Result
from aphynity_jax.solve.error_control import CHECK_TOLERANCE
from aphynity_jax.training.devices import Placement, on_platform
from aphynity_jax.training.display import Display, display
from aphynity_jax.training.identity import identify
from aphynity_jax.training.loop import train
from aphynity_jax.training.scope_search import search_scope
from aphynity_jax.training.set_up import set_up, unless_stiff
from aphynity_jax.training.state import HISTORY, TrainState
from aphynity_jax.training.training import Training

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
    explain: bool = True,
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool | None = None,
) -> Result:
    """Fit the physical parameters, and learn the smallest residual that explains the rest.

    Where that residual could imitate a parameter, the data alone do not determine it. The fit then
    looks for the missing term, and if a formula holds, the result is the completed model.

    Args:
        physics: The known part of the equations.
        data: From `read_data`.
        residual: What the learned part may read and write. None fits the physics alone.
        validation: Data that stop training and select the weights. Default: a fifth of `data`.
        encoder: Predicts per-run parameters from the first rows of a run.
        settings: How to train.
        seed: Decides the first weights of the networks, and the batches.
        explain: False gives only the paper's answer, which is otherwise `result.minimum_norm`.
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
        bar = stack.enter_context(display(progress))

        def finish(result: Result) -> Result:
            return explained(result, bar.doing) if explain else result

        if folder is not None and checkpointer is not None and checkpointer.finished:
            found = load(
                folder, physics, residual=residual, encoder=encoder, solver=settings.solver
            )
            if not folder.finished_by_another_release() and (more := finish(found)) is not found:
                checkpointer.finish(found := more)
            return warned(found if explain else found.minimum_norm)
        if is_searched(residual):
            bar.doing("Searching for the residual's scope")
            residual = search_scope(
                physics, data, validation=validation, encoder=encoder, settings=settings, seed=seed
            )
            model, rows = set_up(physics, data, residual, validation, encoder, settings)
        build = partial(set_up, physics, data, residual, validation, encoder)
        chosen = checkpointer.chosen if checkpointer else {}
        while True:
            bar.doing("Fitting the physics alone")
            own = replace(settings, input_interpolation=chosen) if chosen else settings
            training = unless_stiff(
                Training.of, build, own, build(own) if chosen else (model, rows)
            )
            with jax.enable_x64(training.model.dtype == np.float64):
                state, began = _train(training, seed, checkpointer, bar, began)
                result = result_of(training, state)
            figures = {"starts": training.searched, "train_seconds": time.perf_counter() - began}
            result = replace(
                result,
                metrics=result.metrics | figures,
                settings=result.settings | {"seed": int(seed)},
                _origin=Origin() if folder is None else folder.origin,
            )
            result = result if _interpolation_for(result, own) else finish(result)
            if not (chosen := _interpolation_for(result, own)):
                break
            if checkpointer is not None:
                checkpointer.begin_again(chosen)
        if checkpointer is not None:
            checkpointer.finish(result)
    return warned(result)


def _interpolation_for(result: Result, settings: Settings) -> dict[str, str]:
    """That of every input, if the result shows a better one for any that was left open.

    What the physics lacks may have hidden it before the network or the formula was there.
    """
    stated = kinds_of(settings.input_interpolation, result.physics.inputs)
    kinds = result.metrics["input_interpolation"]
    better = kinds | result.metrics["better_interpolation"] | stated
    return {} if better == kinds else better


def _train(
    training: Training, seed: int, checkpointer: Checkpointer | None, bar: Display, began: float
) -> tuple[TrainState | None, float]:
    """The last state, if a network trains, and `began` moved back by the time before a resume."""
    first = _Saved(training.begin(seed) if training.stages else None, 0.0)
    done, saved = checkpointer.begin(first) if checkpointer else (0, first)
    if saved.state is None:
        return None, began
    began -= saved.seconds
    bar.expect(sum(stage.epochs for stage in training.stages), done)
    epochs = train(
        [training], [saved.state], done, Placement(training.settings, stacked=False), bar.report
    )
    steps = ((count, _Saved(states[0], time.perf_counter() - began)) for count, states in epochs)
    for step in checkpointer.follow(steps) if checkpointer else steps:
        saved = step[1]
    return saved.state, began


class _Saved(NamedTuple):
    state: TrainState | None
    seconds: float


def result_of(training: Training, state: TrainState | None) -> Result:
    """`state` is None where the physics was fitted alone."""
    rows, settings = training.rows, training.settings
    if state is None:
        return conclude(rows, settings, training.physics_alone)
    model, weights = training.outcome(state)
    selection, helped = state.selection, not training.physics_suffices(state)
    refitted = bool(
        training.stages[-1].refit and selection.best_row >= 0 and not selection.diverged
    )
    alone = training.physics_fit and not model.has_functions
    networks = Networks(
        model=model,
        weights=weights,
        helped=helped,
        selected=state.weights if refitted else None,
        validated=training.localised(state, state.weights if refitted else state.best, True),
        score=float(state.best_score),
        diverged=bool(selection.diverged),
        history=dict(zip(HISTORY, selection.epochs.T, strict=False)),
        coordinates=selection.epochs[:, len(HISTORY) :],
        physics_alone=training.physics_alone if alone else [],
    )
    if not helped:
        return conclude(rows, settings, training.physics_alone, networks)
    weights, track = training.localised(state, weights), training.train_track(state)
    if settings.error_control:
        model = with_accurate_steps(model, weights, track, CHECK_TOLERANCE)
    if refitted:
        track = first_estimates(model, rows.whole, rows.estimated)
    # The paper's windows are whole runs, which on a grid are too large to differentiate here.
    papers = not settings.tuned and rows.train.data.grid_shape
    found = training.followed(model, weights, track, (1,) if papers else rows.affordable_lengths)
    if rows.stride and model.encoder is None:
        found = on_all_rows(found[-1], rows.every_row.whole, rows.reaching(len(found)), FREE)
    if has_population(model.physics):
        # The spreads that go with the networks, which may have taken up a part of them.
        found[-1] = finished(found[-1], FREE, error_control=False)
    return conclude(rows, settings, found, networks)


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
