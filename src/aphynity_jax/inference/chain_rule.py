"""The chain rule along windows: each change is the one before it, stepped, plus a kick."""

import numpy as np
from jaxtyping import Float
from scipy.linalg.lapack import dtbtrs

from aphynity_jax.inference.simulation import WindowIndex

Changes = Float[np.ndarray, "entry state column"]

# A turn of a Python loop takes as long as LAPACK's banded solve does over so many numbers.
_TURN = 150


def carried(
    index: WindowIndex,
    steps: Float[np.ndarray, "entry state state"],
    kicks: Changes,
    backward: bool = False,
) -> Changes:
    """The change of every state, or with `backward` the transpose. This may overwrite `kicks`."""
    if 0 < kicks.size < _TURN * index.windows.steps.max():
        found = _banded(index, steps, kicks, backward)
        # What overflows there would spread to the other windows.
        if np.isfinite(found).all():
            return found
    return _in_step(index, steps, kicks, backward)


def _in_step(index: WindowIndex, steps: np.ndarray, kicks: Changes, backward: bool) -> Changes:
    """All windows advance together, so the loop is only as long as the longest of them."""
    order, levels = index.in_step
    changes, steps = kicks[order], steps[order]
    if backward:
        for before, level in reversed(levels):
            changes[before] += steps[level].mT @ changes[level]
    else:
        for before, level in levels:
            changes[level] += steps[level] @ changes[before]
    kicks[order] = changes
    return kicks


def _banded(index: WindowIndex, steps: np.ndarray, kicks: Changes, backward: bool) -> Changes:
    """The recurrence is a triangular system, with each step in a block below the diagonal."""
    entries, count, columns = kicks.shape
    bands = np.zeros((entries, count, 2 * count))
    for k in range(count):
        bands[:-1, k, count - k : 2 * count - k] = -steps[1:, :, k]
    bands[index.last] = 0
    given = (bands.reshape(-1, 2 * count).T, kicks.reshape(entries * count, columns))
    return dtbtrs(*given, "L", "T" if backward else "N", "U")[0].reshape(kicks.shape)
