"""The chain rule along the windows of an ODE: a change of one state moves all that follow it."""

import numpy as np
from jaxtyping import Float

from aphynity_jax.inference.simulation import WindowIndex

Changes = Float[np.ndarray, "entry state case"]


class Chain:
    """All windows advance together, so the loop is only as long as the longest of them."""

    def __init__(
        self, index: WindowIndex, by_state: Float[np.ndarray, "entry state state"]
    ) -> None:
        """`by_state` is the derivative of each entry's state by the one before."""
        self._order, self._levels = index.in_step
        self._by_state = by_state[self._order]

    def carried(self, kicks: Changes) -> Changes:
        """The change of every state, when each step adds its kick. This overwrites `kicks`."""
        changes = kicks[self._order]
        for before, level in self._levels:
            changes[level] += self._by_state[level] @ changes[before]
        kicks[self._order] = changes
        return kicks

    def carried_back(self, slopes: Changes) -> Changes:
        """The transpose of `carried`."""
        totals = slopes[self._order]
        for before, level in reversed(self._levels):
            totals[before] += self._by_state[level].mT @ totals[level]
        slopes[self._order] = totals
        return slopes
