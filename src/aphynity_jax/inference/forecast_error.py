"""The headline error: that of forecasts from rolling origins.

Each run is cut into fifths. Each fifth but the first is forecast from a state that only the rows
before it have set, so no state is fitted on a row that it scores.
"""

import numpy as np

from aphynity_jax.data.windows import Windows
from aphynity_jax.inference.guards import GRID_VALUES
from aphynity_jax.inference.least_squares import minimise
from aphynity_jax.inference.problem import HIDDEN_STARTS, Problem
from aphynity_jax.inference.state_estimates import StateEstimates
from aphynity_jax.model.model import Model
from aphynity_jax.model.terms import Weights

_PARTS = 5


def forecast_error(
    model: Model,
    refine: bool,
    weights: Weights,
    track: StateEstimates,
    horizon: int,
    scored: np.ndarray | None = None,
    free: tuple[str, ...] = (),
    back: int | None = None,
) -> float:
    """The root mean square, in standard deviations of the data.

    Args:
        refine: Whether the forecasts check their steps.
        track: Only where the search for each state begins.
        horizon: The most measured intervals that the model can follow, back or ahead.
        scored: (row,) which rows count. Default: all.
        free: ("runs",) for runs whose own parameters are not known either.
        back: The most intervals from which a state is estimated, if fewer than `horizon`.
    """
    table, knots = track.table, track.table.knots
    scored = np.ones(len(table), bool) if scored is None else scored
    stretches = Windows(*np.searchsorted(knots, table.stretches))
    wanted = np.add.reduceat(scored, table.stretches[0]) > 0
    stretches = stretches[wanted & (stretches.steps > 0)]
    if table.data.grid_shape:
        stretches = stretches.spread(max(GRID_VALUES // (table.row_size * horizon), 1))
    total, count = 0.0, 0
    parts = np.arange(1, _PARTS)[:, None]
    # A grid's are few and costly, so they go side by side, unless each has values of its own.
    for part in [parts] if table.data.grid_shape and not free else parts:
        origin, end = (stretches.first + k * stretches.steps // _PARTS for k in (part, part + 1))
        first, origin, end = (one[end > origin] for one in (stretches.first + 0 * end, origin, end))
        if not len(origin):
            continue
        past = Windows(knots[np.maximum(first, origin - (back or horizon))], knots[origin])
        ahead = Windows(knots[origin], knots[np.minimum(end, origin + horizon)])
        own, starts = weights, track.at(ahead.first)
        if track.estimated or free:
            problem = Problem(model, track, past, HIDDEN_STARTS)
            # Smoothed frames are nearly the answer already.
            estimate = minimise(problem, weights, free, calibrate=False, steps=3 if back else 10)
            own = estimate.weights
            starts = estimate.simulation.states[problem.index.last] if track.estimated else starts
        problem = Problem(model.with_stepping(refine=refine), track, ahead)
        # Replicates of the origin's row are no forecast.
        rows = problem.index.rows
        counted = scored[rows] & (table.t[rows] > table.t[ahead.first][problem.index.window])
        counted = problem.present & counted.reshape(-1, *(1,) * (problem.present.ndim - 1))
        found = problem.simulate(own, starts)
        errors = found.predicted - problem.measured
        if problem.side is not None:
            errors = np.where(problem.side, problem.each("miss", found), errors)
        total += float(np.sum(np.square(errors / model.scales.observed_spread), where=counted))
        count += int(counted.sum())
    return (total / count) ** 0.5 if count else np.nan
