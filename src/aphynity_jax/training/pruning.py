"""Take the residual out of the equations that do not need it."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from aphynity_jax.inference.comparison import Score, compared, simplified
from aphynity_jax.inference.field_sample import FieldSample
from aphynity_jax.inference.guards import NUMERICAL_ERROR
from aphynity_jax.inference.least_squares import FIRST_DAMPING, minimise
from aphynity_jax.training.gauss_newton import gauss_newton_epoch, on_windows
from aphynity_jax.training.schedule import Stage
from aphynity_jax.training.selection import validate
from aphynity_jax.training.state import HISTORY, TrainState, updated
from aphynity_jax.training.training import Training


def pruned(training: Training, state: TrainState, stage: Stage) -> TrainState:
    """Without the residual in the equations where it does not earn its place.

    An equation with no parameter is often an exact balance. The residual must earn its place there
    as a whole tier does, against the pattern that the errors had before it. Elsewhere it stays,
    unless it hardly matters.
    """
    selection, count = state.selection, training.rows.observations
    if not selection.useful.all():
        return state
    state = updated(state, weights=state.best)
    model, track = training.stage_model(state, stage), training.train_track(state)
    reached = int(selection.history[selection.best_row, HISTORY.index("window")])
    stage, before = replace(stage, window=reached), state.calibration

    def off(state: TrainState, equations: Sequence[int]) -> TrainState | None:
        output = state.calibration.output.copy()
        output[:, equations] = 0
        return updated(state, output=output, damping=FIRST_DAMPING) if output.any() else None

    def tested(state: TrainState, equations: Sequence[int]) -> TrainState | None:
        if (trial := off(state, equations)) is None:
            return None
        trial, held = validate(training, trial, training.stage_model(trial, stage), trial.best)
        return None if held.against(selection.best_held_out).worse else trial

    def retrained(state: TrainState, equations: Sequence[int], exact: bool) -> TrainState | None:
        if (trial := off(state, equations)) is None:
            return None
        inflation = float(before.inflation * before.loss_unit) if exact else full.problem.inflation

        def score(loss: float, determined: np.ndarray) -> Score:
            total = -count * np.log([loss + NUMERICAL_ERROR**2]) / 2
            return Score(total, inflation, float(determined))

        if not exact:
            without = full.problem.changed(model=training.stage_model(trial, stage))
            start = minimise(without, trial.best, starts=full.simulation.starts, steps=1)
            if start.loss > 2 * full.loss + NUMERICAL_ERROR**2:
                return None
        for _ in range(2 if exact else 1):
            trial, loss = gauss_newton_epoch(training, trial, stage, 0)
            own = score(loss, trial.calibration.determined)
            if not compared(own, score(full.loss, before.determined)).worse:
                return updated(trial, best=trial.weights)
        return None

    sample = FieldSample(model, training.localised(state, state.best), track)
    order = np.argsort(np.linalg.norm(sample.learned(), axis=0))
    if not stage.free:
        return simplified(state, order.tolist(), tested)
    full = on_windows(training, model, state.best, track, stage)
    balances = ~sample.known()[:, order, :-1].any(axis=(0, 2))
    state = simplified(state, order[balances].tolist(), partial(retrained, exact=True))
    return simplified(state, order[~balances].tolist(), partial(retrained, exact=False))
