"""The sizes that turn the user's units into numbers near one."""

from typing import Any

import numpy as np
from flax import struct

from aphynity_jax.models.param_space import Deviates
from aphynity_jax.models.physics import Physics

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
        noise: The noise level of each observed quantity, as its family counts it.
        clock: The centre and the spread of the times, and the usual interval between rows.
        population: The standard deviation of each deviate that a run draws from a population.
    """

    centre: Any
    spread: Any
    observed_centre: Any
    observed_spread: Any
    gate: Any
    output: Any
    noise: Any
    clock: Any
    population: Any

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
            noise=first_noise(physics, np.ones(len(physics.observed))),
            clock=np.array([0.0, 1.0, 1.0]),
            population=np.full(len(Deviates.of(physics).local), _FIRST_SPREAD),
        )


def first_noise(physics: Physics, spread: np.ndarray) -> np.ndarray:
    """The levels that were stated, and for the others one as large as the signal itself."""
    levels = []
    for noise, family, size in zip(physics.noise.values(), physics.families, spread, strict=True):
        # A column of standard deviations multiplies its level.
        unit = 1.0 if family.relative or noise.sd is not None else size
        levels.append(unit if noise.sd is None or isinstance(noise.sd, str) else noise.sd)
    return np.array(levels, float)
