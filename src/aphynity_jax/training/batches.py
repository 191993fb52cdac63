"""Batches of windows, drawn on the host so that the data need not fit on a device."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from aphynity_jax.data.windows import Batch, Windows, gather, sliding, tile
from aphynity_jax.inference.state_estimates import StateEstimates

_EVEN_SHARE = 0.15


@dataclass(frozen=True, eq=False)
class Drawn(Windows):
    """Windows, each with a seed of its own, so that how they are gathered changes nothing."""

    seeds: np.ndarray
    weights: np.ndarray

    def __getitem__(self, index: Any) -> "Drawn":
        return Drawn(self.first[index], self.last[index], self.seeds[index], self.weights[index])


@dataclass(frozen=True, eq=False)
class Batches:
    """Call it with a random key and a count, for that many batches stacked on a first axis.

    Attributes:
        jitter: (state,) the size of the white noise that is added to each start, if any.
        activity: (row,) if given, active windows are drawn more often, and count for less. A batch
            of two frames would otherwise seldom hold the few that decide the loss.
    """

    track: StateEstimates
    window: int
    size: int
    dtype: Any
    tuned: bool
    openings: np.ndarray | None
    jitter: np.ndarray | None = None
    activity: np.ndarray | None = None

    def __call__(self, key: jax.Array, count: int) -> Batch:
        return self.gather(self.draw(np.asarray(jax.random.key_data(key)).tolist(), count))

    def draw(self, seed: list[int], count: int) -> Drawn:
        """The windows of `count` batches, in an order that `seed` decides."""
        overlapping = self.tuned and not self.track.estimated
        windows = (sliding if overlapping else tile)(self.track.table, self.window)
        rng, needed = np.random.default_rng(seed), count * self.size
        if self.activity is None:
            passes = [rng.permutation(len(windows)) for _ in range(-(-needed // len(windows)))]
            index, weights = np.concatenate(passes)[:needed], np.ones(needed)
        else:
            odds = self.activity[windows.first] + 1e-30
            odds = _EVEN_SHARE + (1 - _EVEN_SHARE) * odds / odds.mean()
            index = rng.choice(len(windows), needed, p=odds / odds.sum())
            weights = 1 / odds[index]
        chosen = windows[index]
        return Drawn(chosen.first, chosen.last, rng.integers(2**62, size=needed), weights)

    def gather(self, windows: Drawn) -> Batch:
        rows = windows.rows(self.window)
        # The last row of one window is the first of the next.
        states = self.track.at(rows[:, :-1] if self.tuned else rows)
        if self.jitter is not None:
            noise = [np.random.default_rng(s).normal(size=states.shape[2:]) for s in windows.seeds]
            states = states.astype(self.dtype)
            states[:, 0] += self.jitter * np.array(noise)
        batch = gather(self.track.table, windows, self.window, states, self.dtype)
        if self.activity is not None:
            batch = batch._replace(weight=windows.weights.astype(self.dtype))
        if self.openings is not None:
            batch = batch._replace(opening=self.openings[batch.run])
        count = len(windows) // self.size
        return jax.tree.map(lambda a: a.reshape(count, self.size, *a.shape[1:]), batch)

    @property
    def values_in_one(self) -> int:
        frames = 2 * (self.window + 1) + (0 if self.openings is None else self.openings.shape[1])
        return self.size * frames * self.track.table.row_size
