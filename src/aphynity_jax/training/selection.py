"""Early stopping and the choice of weights, on validation data alone."""

from dataclasses import replace

import numpy as np

from aphynity_jax.data.survey import sample_rows
from aphynity_jax.inference.comparison import by_held_out, held_out_costs, score_of
from aphynity_jax.inference.correlation import DECISIVE
from aphynity_jax.inference.least_squares import ROUGH, minimise
from aphynity_jax.inference.problem import HIDDEN_STARTS, Problem
from aphynity_jax.inference.simulation import residual_at
from aphynity_jax.inference.state_estimates import StateEstimates
from aphynity_jax.models.forecaster import Forecaster, Weights
from aphynity_jax.training.fit_state import HISTORY, FitState
from aphynity_jax.training.schedule import Stage

# Epochs without a better score, after which a stage ends. A cosine schedule gains most at its end.
_PATIENCE, _GRADIENT_PATIENCE = 3, 7


def validate(
    member: FitState, model: Forecaster, weights: Weights, most: int = 3
) -> tuple[FitState, np.ndarray]:
    """The `held_out_costs`, averaged over the first `most` of short, middling and long windows.

    Held-out blocks within a run are reached from starts that only the training rows set. A run that
    is held out whole has its starts estimated, and its per-run values.
    """
    rows, track = member.plan.rows, member.validation
    every, table = rows.window_lengths, track.table
    lengths = sorted({every[0], every[len(every) // 2], every[-1]})
    if table.data.grid_shape:
        lengths = sorted({every[0], every[min(len(every) - 1, 1 if track.estimated else 3)]})
    if rows.estimated and rows.plentiful_frames:
        lengths = lengths[:1]
    if rows.interleaved:
        track = replace(track, table=rows.train)
    weights = member.localised(weights, validation=True)
    own_values = member.validates_other_runs and model.encoder is None
    costs: list[np.ndarray] = []
    for length in lengths[:most]:
        free = ("runs",) if own_values and not costs else ()
        problem = Problem.tiled(model, track, length, HIDDEN_STARTS, 1.0, rows.network_values)
        estimate = minimise(problem, weights, free, steps=2 if table.data.grid_shape else 6)
        model, weights, track = estimate.model, estimate.weights, estimate.track
        if not costs:
            runs = weights["runs"] if own_values else member.progress.validation_runs
            member = member.updated(validation_states=track.states, validation_runs=runs)
        if rows.interleaved:
            problem = problem.on(table)
        costs.append(held_out_costs(problem, estimate.simulation))
    if rows.interleaved:
        # On the longest windows, where a held-out row is no farther from a start than any other.
        member = member.updated(
            overfit=problem.loss(estimate.simulation) / (estimate.loss + 1e-300)
        )
    return member, np.mean(costs, axis=0)


def review(member: FitState, stage: Stage, row: int, loss: float) -> FitState:
    """End an epoch: validate, keep the best weights, write the history, and perhaps stop."""
    model, tuned = member.stage_model(stage), member.plan.settings.tuned
    member, costs = validate(member, model, member.state.weights)
    state, progress, found = member.state, member.progress, score_of(costs)
    useful = progress.useful.copy()
    trained = slice(stage.tiers - 1 if tuned else 0, stage.tiers)
    improved, comparison = found < state.best_score, by_held_out(costs, progress.best_costs)
    idle = 0 if improved and comparison.gain > ROUGH else progress.idle + 1
    # A tier must earn its place. After that, later weights are nearer the minimum-norm solution, so
    # they are preferred unless they are worse than the best so far.
    # A parameter that varies is a rival to the physics alone, as a first tier is.
    proven = useful[trained].all() and not (model.physics.varying and member.physics_suffices)
    earned = proven or _training_gain(member, loss) > DECISIVE
    kept = not comparison.worse if earned else comparison.gain > DECISIVE
    if kept if tuned else improved:
        improved |= not proven
        useful[trained] = True
        member = member.updated(
            best=state.weights, useful=useful, best_row=row, best_variance=progress.variance
        )
        if improved:
            member = member.updated(best_score=found, best_costs=costs)

    history = progress.history.copy()
    steps = np.nanmax(history[:, HISTORY.index("step")], initial=0) + stage.steps / stage.epochs
    norm = residual_norm(model, member.localised(state.weights), member.train, values=2**16)
    figures = (steps, stage.tiers, stage.window, loss, found, state.multiplier, norm)
    history[row] = (*figures, *state.weights["physics"])
    patience = member.plan.settings.patience or (_GRADIENT_PATIENCE if tuned else np.inf)
    stopped = state.stopped or idle >= (patience if stage.steps else _PATIENCE)
    return member.updated(history=history, idle=idle, stopped=stopped)


def _training_gain(member: FitState, loss: float) -> float:
    """The nats that a tier gains on the training rows, less a nat for each degree of freedom.

    This is Akaike's criterion, with errors as correlated as they were before the tier. It decides
    where the held-out rows cannot: in a short record they may miss all that the physics lacks.
    """
    progress = member.progress
    count = member.plan.rows.observations / (progress.inflation * progress.loss_unit)
    return float(count * np.log(progress.error_unit / (loss + 1e-300)) / 2 - progress.determined)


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
