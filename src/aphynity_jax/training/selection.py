"""Early stopping and the choice of weights, on validation data alone."""

import numpy as np

from aphynity_jax.data.survey import sample_rows
from aphynity_jax.inference.marquardt import minimise
from aphynity_jax.inference.simulation import residual_at
from aphynity_jax.inference.state_estimates import StateEstimates
from aphynity_jax.models.forecaster import Forecaster, Weights
from aphynity_jax.training.fit_state import HISTORY, FitState
from aphynity_jax.training.schedule import Stage

# A tier must earn its place by this share of the score. After that, later weights are nearer the
# minimum-norm solution, so they are preferred unless they are worse by the second share.
_MARGIN = 0.04
_INDIFFERENCE = 0.02


def score(member: FitState, model: Forecaster, weights: Weights) -> tuple[FitState, float]:
    """The geometric mean of the validation loss over short, middling and long windows.

    Each window's start is estimated, as are the per-run values of runs that do not train.
    """
    window_lengths, track = member.plan.rows.window_lengths, member.validation
    lengths = sorted(
        {window_lengths[0], window_lengths[len(window_lengths) // 2], window_lengths[-1]}
    )
    if track.table.data.grid_shape:
        lengths = sorted(
            {
                window_lengths[0],
                window_lengths[min(len(window_lengths) - 1, 1 if track.estimated else 3)],
            }
        )
    weights = member.localised(weights, validation=True)
    own_values = member.validates_other_runs and model.encoder is None
    losses: list[float] = []
    for window in lengths:
        problem = member.shooting(model, track, window)
        free = ("runs",) if own_values and not losses else ()
        iterations = 2 if track.table.data.grid_shape else 6
        solution = minimise(problem, weights, free, iterations=iterations, tolerance=0.02)
        weights, track = solution.weights, solution.track
        if not losses:
            runs = weights["runs"] if own_values else member.progress.validation_runs
            member = member.updated(validation_states=track.states, validation_runs=runs)
        losses.append(solution.loss)
    return member, float(np.exp(np.mean(np.log(np.add(losses, 1e-30)))))


def review(member: FitState, stage: Stage, row: int, loss: float) -> FitState:
    """End an epoch: validate, keep the best weights, write the history, and perhaps stop."""
    model, tuned = member.stage_model(stage), member.plan.settings.tuned
    member, found = score(member, model, member.state.weights)
    state, progress = member.state, member.progress
    useful = progress.useful.copy()
    trained = slice(stage.tiers - 1 if tuned else 0, stage.tiers)
    share = 1 + _INDIFFERENCE if useful[trained].all() else 1 - _MARGIN
    idle = 0 if found < state.best_score else progress.idle + 1
    if found < state.best_score * (share if tuned else 1):
        useful[trained] = True
        best_score = min(found, state.best_score)
        member = member.updated(best=state.weights, best_score=best_score, useful=useful)
        member = member.updated(best_row=row)

    history = progress.history.copy()
    steps = np.nanmax(history[:, HISTORY.index("step")], initial=0) + stage.steps / stage.epochs
    norm = residual_norm(model, member.localised(state.weights), member.train, values=2**16)
    figures = (steps, stage.tiers, stage.window, loss, found, state.multiplier, norm)
    history[row] = (*figures, *state.weights["physics"])
    # A cosine schedule gains most at its end, so it is given longer.
    patience = 7 if stage.steps else 3
    stopped = state.stopped or (tuned and idle >= patience)
    return member.updated(history=history, idle=idle, stopped=stopped)


def residual_norm(
    model: Forecaster, weights: Weights, track: StateEstimates, values: int = 2**21
) -> float:
    """‖F_a‖² in the user's units: summed over states, averaged over rows and grid points."""
    if not model.tiers:
        return 0.0
    table = track.table
    rows = sample_rows(table, max(values // table.row_size, 8))
    terms = residual_at(
        model, weights, track.at(rows), table.u[rows], weights["runs"][table.run[rows]]
    )
    return float(np.square(terms, dtype=float).sum(axis=-1).mean())
