"""Inputs that are logged on a clock of their own, as `u` against `t_u`."""

from dataclasses import replace

import numpy as np

from aphynity_jax.data.trajectories import Trajectory
from aphynity_jax.errors import AphynityError

INPUT_CLOCK = "t_u"


def merge_inputs(states: Trajectory, inputs: Trajectory, *, single: bool = False) -> Trajectory:
    """One run with a row for each time of either clock, from two that have only an `x`.

    `single` says that a clock was stored in single precision.
    """
    if states.dated != inputs.dated:
        raise AphynityError(
            f"Run {states.name!r}: give 't' and {INPUT_CLOCK!r} both as dates or both as numbers."
        )
    input_times = _snap(inputs.t, states.t, float(np.finfo("f4" if single else "f8").eps))
    # Each time gets as many rows as the clock that repeats it more often.
    distinct = np.union1d(states.t, input_times)
    t = np.repeat(distinct, np.maximum(_counts(states.t, distinct), _counts(input_times, distinct)))
    return replace(
        states,
        t=t,
        x=_spread(states.x, states.t, t),
        u=_spread(inputs.x, input_times, t),
        sd=None if states.sd is None else _spread(states.sd, states.t, t),
    )


def _counts(times: np.ndarray, distinct: np.ndarray) -> np.ndarray:
    return np.searchsorted(times, distinct, "right") - np.searchsorted(times, distinct)


def _snap(times: np.ndarray, onto: np.ndarray, epsilon: float) -> np.ndarray:
    """Move each time onto one that differs from it by rounding alone, as 3 * 0.1 does from 0.3."""
    onto = np.unique(onto)
    nearest = onto[np.searchsorted((onto[1:] + onto[:-1]) / 2, times)]
    step = min(np.diff(np.unique(times)).min(initial=np.inf), np.diff(onto).min(initial=np.inf))
    step = step if np.isfinite(step) else 0.0
    tolerance = np.minimum(4 * epsilon * np.abs(times) + 1e-9 * step, step / 4)
    return np.where(np.abs(nearest - times) <= tolerance, nearest, times)


def _spread(values: np.ndarray, times: np.ndarray, merged: np.ndarray) -> np.ndarray:
    if len(times) == len(merged):
        return values
    spread = np.full((len(merged), *values.shape[1:]), np.nan, values.dtype)
    rank = np.arange(len(times)) - np.searchsorted(times, times)
    spread[np.searchsorted(merged, times) + rank] = values
    return spread
