"""The few columns that best explain a target, from a Gram matrix alone."""

from collections.abc import Iterable

import numpy as np

Subset = frozenset[int]

_BEAM = 16
_BRANCHES = 6
# A column with less than this share of its square to itself repeats others.
DISTINCT = 1e-9


class Regression:
    """Least squares of the last column of `gram` on some of the others.

    Args:
        free: The columns that are always in. The rest are the candidates, numbered from zero.
    """

    def __init__(self, gram: np.ndarray, free: np.ndarray) -> None:
        size = np.sqrt(np.maximum(np.diag(gram), 0))
        size[-1] = 1.0
        self._size, self._free = np.where(size > 0, size, 1.0), np.append(free, False)
        scaled = gram / self._size / self._size[:, None]
        cross = scaled[np.ix_(self._free, ~self._free)]
        self._following = inverse(scaled[np.ix_(self._free, self._free)]) @ cross
        self._gram = scaled[np.ix_(~self._free, ~self._free)] - cross.T @ self._following

    def loss(self, subset: Subset) -> float:
        chosen = sorted(subset)
        taken = self._gram[-1, chosen] @ self._solve(chosen, self._gram[chosen, -1])
        return max(float(self._gram[-1, -1] - taken), 0.0)

    def solution(self, subset: Subset) -> np.ndarray:
        """The coefficient of every column but the target, the free ones too."""
        chosen, found = sorted(subset), np.zeros(len(self._size))
        amounts = np.zeros(len(self._gram))
        amounts[chosen], amounts[-1] = self._solve(chosen, self._gram[chosen, -1]), -1
        found[~self._free], found[self._free] = amounts, -self._following @ amounts
        return (found / self._size)[:-1]

    def gains(self, subset: Subset) -> np.ndarray:
        """How far each candidate would lower the loss; zero for one that repeats others."""
        rows = self._gram[sorted(subset)]
        solved = self._solve(sorted(subset), rows)
        own = (np.diag(self._gram) - np.sum(rows * solved, axis=0))[:-1]
        slope = (self._gram[-1] - rows[:, -1] @ solved)[:-1]
        return np.where(own > DISTINCT, slope**2 / np.maximum(own, DISTINCT), 0)

    def search(self, most: int, near: Iterable[int] = ()) -> dict[Subset, float]:
        """Good subsets of each size up to `most`, and their losses.

        A beam grows and then shrinks, so that an early favourite can be dropped. It also passes
        through the neighbours of `near`.
        """
        near = frozenset(near)
        seeds = [frozenset[int](), near, *(near - {i} for i in near)]
        found = {subset: self.loss(subset) for subset in seeds}

        def best(size: int) -> list[Subset]:
            return sorted((s for s in found if len(s) == size), key=found.__getitem__)[:_BEAM]

        for size in range(most):
            for subset in {*best(size), *(seed for seed in seeds if len(seed) == size)}:
                gains = self.gains(subset)
                for i in np.argsort(-gains, kind="stable")[:_BRANCHES].tolist():
                    if gains[i] > 0:
                        found.setdefault(subset | {i}, max(found[subset] - gains[i], 0.0))
        for size in range(most, 1, -1):
            for smaller in {s - {i} for s in best(size)[:_BRANCHES] for i in s} - set(found):
                found[smaller] = self.loss(smaller)
        return found

    def _solve(self, chosen: list[int], right: np.ndarray) -> np.ndarray:
        block = self._gram[np.ix_(chosen, chosen)] + 1e-13 * np.eye(len(chosen))
        return np.linalg.solve(block, right)


def inverse(gram: np.ndarray) -> np.ndarray:
    """The pseudo-inverse, whatever the columns' units, without the directions that none spans."""
    size = np.sqrt(np.maximum(np.diag(gram), 0))
    size = np.where(size > 0, size, np.inf)
    strength, directions = np.linalg.eigh(gram / size / size[:, None])
    kept = directions[:, strength > DISTINCT] / size[:, None]
    return (kept / strength[strength > DISTINCT]) @ kept.T
