"""Training arrays for the baselines, which need whole observations on one even clock."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from aphynity_jax.data.trajectories import Trajectories
from aphynity_jax.errors import AphynityError


class Scale(NamedTuple):
    """Each state's mean and standard deviation."""

    mean: np.ndarray
    spread: np.ndarray

    @classmethod
    def of(cls, x: np.ndarray) -> "Scale":
        states = [x[..., i] for i in range(x.shape[-1])]
        spread = np.array([state.std() for state in states], np.float32)
        mean = np.array([state.mean() for state in states], np.float32)
        return cls(mean, np.where(spread > 0, spread, 1))

    def apply(self, x: np.ndarray) -> np.ndarray:
        return (np.asarray(x, np.float32) - self.mean) / self.spread

    def undo(self, z: ArrayLike) -> np.ndarray:
        return np.asarray(z) * self.spread + self.mean


def common_interval(train: Trajectories, validation: Trajectories) -> float:
    """The time between rows, after checking that both sets suit a baseline."""
    if (train.observed, train.grid_shape) != (validation.observed, validation.grid_shape):
        raise AphynityError("Training and validation data differ in states or grid. Match them.")
    if train.inputs or validation.inputs:
        raise AphynityError("The baselines take no inputs. Use `fit` for a driven system.")
    gaps = np.concatenate([np.diff(run.t) for run in (*train, *validation)])
    if not gaps.size or not np.allclose(gaps, gaps[0], rtol=1e-4, atol=0):
        raise AphynityError("The baselines need evenly spaced rows. Resample the data.")
    return float(gaps[0])


def windows(data: Trajectories, rows: int, most: int, rng: np.random.Generator) -> np.ndarray:
    """Every stretch of `rows` rows, or `most` of them, shuffled: (window, row, grid..., state)."""
    if short := [run for run in data if len(run) < rows]:
        raise AphynityError(
            f"Run {short[0].name!r} has {len(short[0])} rows, but {rows} are needed. "
            "Give longer runs or a shorter horizon."
        )
    longest = max(len(run) for run in data)
    starts = [(run, i) for i in range(longest) for run in data if i + rows <= len(run)]
    if len(starts) > most:
        # One from each period of the runs, since a decaying system's errors are nearly all early.
        edges = np.arange(most + 1) * len(starts) // most
        starts = [starts[i] for i in rng.integers(edges[:-1], edges[1:])]
    starts = [starts[i] for i in rng.permutation(len(starts))]
    x = np.array([run.x[first : first + rows] for run, first in starts], np.float32)
    if not np.isfinite(x).all():
        raise AphynityError("The baselines cannot take missing values. Fill them, or drop the run.")
    return x


def as_batch(
    x: np.ndarray, shape: tuple[int, ...], what: str
) -> tuple[np.ndarray, tuple[int, ...]]:
    """`x` with exactly one axis before `shape`, and the leading axes that it had."""
    x = np.asarray(x)
    if x.shape[-len(shape) :] != shape:
        raise AphynityError(f"Expected {what} shaped (..., {str(shape)[1:]}, but got {x.shape}.")
    if not x.size or not np.isfinite(x).all():
        raise AphynityError(f"The {what} are empty or have missing values. Give whole ones.")
    return x.reshape(-1, *shape), x.shape[: -len(shape)]


def elapsed(ts: np.ndarray) -> np.ndarray:
    """The time since the first of `ts`."""
    ts = np.asarray(ts, float)
    if ts.ndim != 1 or not ts.size or not (np.isfinite(ts).all() and (np.diff(ts) > 0).all()):
        raise AphynityError("Give the forecast's times as one increasing list, from that of x0.")
    return ts - ts[0]
