"""How many solver steps each sampling interval needs, so that the solver biases no parameter."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from aphynity_jax.data.windows import sliding
from aphynity_jax.inference.simulation import WindowIndex, shared_weights
from aphynity_jax.inference.state_estimates import StateEstimates
from aphynity_jax.models.forecaster import Forecaster, Weights, cast
from aphynity_jax.numerics.batch_norm import BATCH_AXIS
from aphynity_jax.numerics.rollout import advance

MOST_SUBSTEPS = 128
_CHOICES = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, MOST_SUBSTEPS)


def with_substeps(model: Forecaster, substeps: int) -> Forecaster:
    return replace(model, integrator=replace(model.integrator, substeps=substeps))


def enough_substeps(
    model: Forecaster, weights: Weights, track: StateEstimates, tolerance: float, share: float = 1.0
) -> int | None:
    """The fewest whose error is below `tolerance` of the change over an interval, if any are.

    The error is judged against twice as many steps, on a `share` of each of some intervals.
    """
    table = track.table
    count = int(np.clip(2**15 // table.row_size, 4, 256))
    windows = sliding(table, 1).spread(count)
    entries = WindowIndex(table, windows[np.arange(count) % len(windows)])
    x = track.at(entries.windows.first)
    rows = cast((weights["runs"][entries.run[entries.last]], x), model.dtype)
    t, dt, *inputs = entries.intervals(entries.last, model.dtype)
    rows = (*rows, (t, share * dt, *inputs))
    single, shared = with_substeps(model, 1), shared_weights(model, weights)

    def size(change: np.ndarray) -> np.ndarray:
        scaled = change.astype(float) / model.state_spread
        return np.sqrt(np.mean(scaled.reshape(count, -1) ** 2, axis=1))

    with np.errstate(all="ignore"):
        rounding = 4 * np.finfo(model.dtype).eps * size(x).mean()
        for steps in _CHOICES:
            coarse, fine = (
                np.asarray(_cross(single, shared, n, *rows)) for n in (steps, 2 * steps)
            )
            change, error = size(fine - x), size(coarse - fine)
            # A few guessed states may lie where the field is undefined, whatever the step.
            usable = np.isfinite(change)
            if usable.mean() < 0.8 or not np.isfinite(error[usable]).all():
                continue
            # A quantile, since no step is fine enough where a field jumps, as dry friction does.
            usual = np.quantile(change[usable], 0.9)
            within = np.quantile(error[usable], 0.9) <= tolerance * usual + rounding
            if within and error[usable].max() <= usual + rounding:
                return steps
    return None


@jax.jit
def _cross(model: Forecaster, weights: Weights, steps: int, *rows: Any) -> jax.Array:
    def cross(local: Any, x: Any, interval: Any) -> jax.Array:
        t, dt, u_start, u_end = interval
        field = model.field(weights, local)

        def step(i: Any, x: Any) -> jax.Array:
            start, end = ((i + k).astype(x.dtype) / steps for k in (0, 1))
            inputs = (u_start + share * (u_end - u_start) for share in (start, end))
            return advance(field, model.integrator, x, t + start * dt, dt / steps, *inputs)

        return jax.lax.fori_loop(0, steps, step, x)

    return jax.vmap(cross, axis_name=BATCH_AXIS)(*rows)
