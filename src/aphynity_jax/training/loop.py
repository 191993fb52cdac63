"""The one loop. Members that share their stages walk through the epochs together.

An epoch takes steps of one of two kinds on the one objective, raises λ, and is validated. Gradient
steps are `algorithm.step` on batches. Gauss-Newton's are `minimise` on all windows, with the priors
weighed anew for each epoch.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from aphynity_jax.inference.ladder import ladder
from aphynity_jax.inference.least_squares import Estimate
from aphynity_jax.inference.physics_fit import starts_absorb_model_error
from aphynity_jax.inference.problem import HIDDEN_STARTS
from aphynity_jax.inference.state_estimates import first_estimates
from aphynity_jax.training.devices import Placement
from aphynity_jax.training.epochs import gradient_epoch
from aphynity_jax.training.gauss_newton import (
    gauss_newton,
    gauss_newton_epoch,
    noise_variance,
    on_windows,
)
from aphynity_jax.training.pruning import pruned
from aphynity_jax.training.schedule import Stage
from aphynity_jax.training.selection import review
from aphynity_jax.training.stages import open_stage
from aphynity_jax.training.state import HISTORY, TrainState, updated
from aphynity_jax.training.training import Training

Report = Callable[[Stage, float], None]
# On each length of a refit.
_REFIT_EPOCHS = 4


def train(
    trainings: Sequence[Training],
    states: Sequence[TrainState],
    done: int,
    placement: Placement,
    report: Report,
) -> Iterator[tuple[int, list[TrainState]]]:
    """Go on after `done` epochs. After each, yield the count and the states, to be saved.

    `report` is told the stage, and the share of an epoch that has passed since it was last called.
    """
    stages, states = trainings[0].stages, list(states)
    epochs = [(i, epoch) for i, stage in enumerate(stages) for epoch in range(stage.epochs)]
    for row, position in enumerate(epochs[done:], start=done):
        stage = stages[position[0]]
        report(stage, 0.0)
        if position[1] == 0:
            states = placement.each(partial(open_stage, stage=stage), trainings, states)
        active = [i for i, state in enumerate(states) if not state.stopped]
        stepped = [(state, np.nan) for state in states]
        if stage.steps and active:
            # Those that have stopped ride along, so that the compiled shapes stay the same.
            steps = partial(gradient_epoch, stage=stage, position=position, placement=placement)
            members = list(zip(trainings, states, strict=True))
            stepped = placement.in_groups(steps, members, partial(report, stage))
        given = zip(*((trainings[i], *stepped[i]) for i in active), strict=True)
        ended = (
            placement.each(partial(_end_epoch, stage, position[1], row), *given) if active else []
        )
        if not (stage.steps and active):
            report(stage, 1.0)
        changed = dict(zip(active, ended, strict=True))
        states = [changed.get(i, state) for i, state in enumerate(states)]
        yield row + 1, states


def _end_epoch(
    stage: Stage, epoch: int, row: int, training: Training, state: TrainState, loss: float
) -> TrainState:
    """The host's part of an epoch. `loss` is that of its gradient steps, if it took any."""
    if state.selection.diverged:
        return state
    if stage.refit:
        return _refit(training, state, stage)
    if stage.prunes:
        return pruned(training, state, stage)
    if stage.steps:
        state = _caught_up(training, state, stage, epoch)
    else:
        state, loss = gauss_newton_epoch(training, state, stage, epoch)
    return review(training, state, stage, epoch, row, loss)


def _caught_up(training: Training, state: TrainState, stage: Stage, epoch: int) -> TrainState:
    """With the unknowns that gradient steps do not reach fitted to the present weights."""
    model, track = training.stage_model(state, stage), training.train_track(state)
    if track.estimated and epoch + 1 >= stage.measured_epochs:
        length = training.rows.in_intervals(stage.window)
        estimate = training.restarted(state, model, state.weights, length, 1)
        state = updated(state, noise=estimate.model.likelihood.levels)
        absorbs = starts_absorb_model_error(estimate)
        return state if absorbs else updated(state, train_states=estimate.track.states)
    own = state.weights["runs"].size and training.settings.tuned and "runs" in stage.free
    if not (own and track.table.data.grid_shape):
        return state
    # A grid's batch holds so few runs that gradient steps hardly reach each one's parameters.
    (estimate,) = ladder(model, state.weights, track, (stage.window,), ("runs",), steps=2)
    return updated(state, weights=estimate.weights)


def _refit(training: Training, state: TrainState, stage: Stage) -> TrainState:
    """Take the best weights on to all rows, and up the rest of the ladder.

    The priors keep at least the weight that validation selected. `best` becomes the result, and
    `weights` what validation selected.
    """
    selection, rows = state.selection, training.rows
    state = updated(state, weights=state.best)
    if selection.best_row < 0:
        return state
    model, lengths = training.stage_model(state, stage), rows.affordable_lengths
    reached = selection.history[selection.best_row, HISTORY.index("window")]
    count = max(int(np.searchsorted(lengths, reached, side="right")), 1)
    track = first_estimates(model, rows.whole, rows.estimated)
    found = training.followed(model, state.best, track, lengths[:count])

    def trained(estimate: Estimate, length: int) -> Estimate:
        rung, trial = replace(stage, window=length), updated(state, damping=1.0)
        for _ in range(_REFIT_EPOCHS):
            start = on_windows(training, estimate.model, estimate.weights, estimate.track, rung)
            variance = max(noise_variance(start), float(selection.best_variance))
            trial, estimate = gauss_newton(training, trial, rung, start, variance)
            if trial.stopped:
                break
        return estimate

    given = (found[-1].model, found[-1].weights, found[-1].track, lengths[len(found) - 1 :])
    last = ladder(*given, priors=HIDDEN_STARTS, steps=0, improve=trained)[-1]
    return updated(state, best=last.weights, substeps=last.model.integrator.substeps)
