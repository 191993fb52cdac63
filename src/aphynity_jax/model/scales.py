"""The sizes that turn the user's units into numbers near one."""

from dataclasses import replace

import numpy as np
from flax import struct

from aphynity_jax.model.param_space import Deviates
from aphynity_jax.model.physics import Physics

# Wide, so that the runs are free to differ while the noise is not yet known.
_FIRST_SPREAD = 0.5


@struct.dataclass
class Scales:
    """Every entry is an array over the last axis of the quantity that it describes.

    Attributes:
        centre: Of the states, then the inputs.
        spread: Likewise.
        observed_centre: Of the observed quantities.
        observed_spread: The unit of a trajectory error.
        gate: (tier, states + inputs). Zero hides a value from a tier, with no new compilation.
        output: (tier, states). The derivative that one unit of a tier's output stands for.
        clock: The centre and the spread of the times, and a short interval between rows.
        population: The standard deviation of each deviate that a run draws from a population.
        seen: (2, states + inputs + time) the middle of the range that the learned terms were fitted
            on, and one over its width. Zeros or None, while they train, put no limit on them.
    """

    centre: np.ndarray
    spread: np.ndarray
    observed_centre: np.ndarray
    observed_spread: np.ndarray
    gate: np.ndarray
    output: np.ndarray
    clock: np.ndarray
    population: np.ndarray
    seen: np.ndarray | None = None

    @classmethod
    def ones(cls, physics: Physics, tiers: int) -> "Scales":
        """No scaling."""
        readable = len(physics.states) + len(physics.inputs)
        return cls(
            centre=np.zeros(readable),
            spread=np.ones(readable),
            observed_centre=np.zeros(len(physics.observed)),
            observed_spread=np.ones(len(physics.observed)),
            gate=np.ones((tiers, readable)),
            output=np.ones((tiers, len(physics.states))),
            clock=np.array([0.0, 1.0, 1.0]),
            population=np.full(len(Deviates.of(physics).local), _FIRST_SPREAD),
        )

    def having_seen(self, ranges: np.ndarray) -> "Scales":
        """With the lowest and the highest value of each state, each input and the time."""
        # What never changed has no width of its own.
        widths = np.fmax(ranges[1] - ranges[0], np.append(self.spread, self.clock[1]))
        seen = np.nan_to_num([ranges.mean(axis=0), 1 / widths])
        return replace(self, seen=seen.astype(self.spread.dtype))
