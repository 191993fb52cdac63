"""Unknowns that each touch only their own rows: a window's start, or a run's parameters."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
import scipy.linalg
from jaxtyping import Float
from scipy.linalg.lapack import dtbtrs, dtrtri

Index = slice | np.ndarray
# A call costs about as much as copying so many numbers does.
_CALL = 2000
# From this size on, a call for each triangle costs less than inverting them all as full matrices.
_LARGE = 10


class Groups:
    """Consecutive groups of rows. Those of one size are multiplied as one stack of matrices."""

    def __init__(self, sizes: np.ndarray) -> None:
        self.sizes, self.first = sizes, np.cumsum(sizes) - sizes
        self._edges = np.flatnonzero(np.diff(sizes, prepend=-1, append=-1)).tolist()

    def products(self, own: np.ndarray, other: np.ndarray) -> np.ndarray:
        """(group, k, column): each group's products of (row, k) with (row, column)."""
        found = np.empty((len(self.sizes), own.shape[1], other.shape[1]))
        for groups, rows, shape in self._stacks(own.size + other.size):
            left, right = (one[rows].reshape(*shape, one.shape[1]) for one in (own, other))
            found[groups] = left.mT @ right
        return found

    def effects(self, own: np.ndarray, amounts: np.ndarray) -> np.ndarray:
        """(row, case): each row of (row, k) times its group's (group, k, case)."""
        found = np.empty((len(own), amounts.shape[-1]))
        for groups, rows, shape in self._stacks(own.size + found.size):
            stack = own[rows].reshape(*shape, own.shape[1]) @ amounts[groups]
            found[rows] = stack.reshape(shape[0] * shape[1], found.shape[1])
        return found

    def _stacks(self, numbers: int) -> Iterator[tuple[Index, Index, tuple[int, int]]]:
        """Neighbours of one size as they lie, or with few `numbers` all of a size as a copy."""
        if numbers > _CALL * len(self._edges):
            for a, b in pairwise(self._edges):
                first, size = self.first[a], self.sizes[a]
                yield slice(a, b), slice(first, first + (b - a) * size), (b - a, size)
            return
        for size in np.unique(self.sizes):
            groups = np.flatnonzero(self.sizes == size)
            yield groups, (self.first[groups, None] + np.arange(size)).ravel(), (len(groups), size)


class Blocks:
    """Each group's curvature, factorised.

    Args:
        own: (group, k, k) each group's curvature.
        cross: (group, k, rest) its products with the other columns, of which the error is the last.
        held: (group, k) which unknowns may not move.
    """

    def __init__(
        self, own: np.ndarray, cross: np.ndarray, damping: float, held: np.ndarray | bool = False
    ) -> None:
        diagonal = np.maximum(np.einsum("gii->gi", own), 0)
        # The usual sensitivity is the floor, or an unknown that barely shows would run away.
        size = np.sqrt(diagonal + np.median(diagonal, axis=0))
        size = np.where((size > 0) & ~np.asarray(held), size, np.inf)
        self.root = _inverse_root(own / size[:, :, None] / size[:, None, :], damping)
        self.root /= size[..., None]
        self.whitened = self.root.mT @ cross

    def taken(self) -> np.ndarray:
        """The part of the other columns' Gram matrix that these unknowns absorb."""
        flat = self.whitened.reshape(-1, self.whitened.shape[-1])
        return flat.T @ flat

    def follow(self, amounts: np.ndarray) -> np.ndarray:
        """(group, k, case): their best response to (group or 1, rest, case) of other columns."""
        return -self.rooted(self.whitened @ amounts)

    def rooted(self, directions: np.ndarray) -> np.ndarray:
        """R times (group, k, case), where R Rᵀ is the covariance."""
        return self.root @ directions

    def directions(self, most: int) -> np.ndarray:
        """(group, k, case) changes whose products sum to each group's covariance."""
        groups, size = self.root.shape[:2]
        signs = np.random.default_rng(0).choice([-1, 1], (groups, 1, 1))
        return self.rooted(signs * sketch(size, most))


class JoinedBlocks(Blocks):
    """The starts of windows that are joined, whose curvature is block-tridiagonal.

    Args:
        gaps: (group, k, k) what the gaps add to each one's own curvature. It is not damped, since
            it does not hinder a change of the whole trajectory.
        below: (group, k, k) the next one's curvature with each.
    """

    def __init__(
        self,
        own: np.ndarray,
        cross: np.ndarray,
        damping: float,
        gaps: np.ndarray,
        below: np.ndarray,
    ) -> None:
        count, size = own.shape[:2]
        diagonal = np.einsum("gii->gi", own)
        floor = damping * (diagonal + np.median(diagonal, axis=0))
        # A start that the physics gives has no curvature, and no slope either.
        floor += 1e-13 * np.einsum("gii->gi", gaps).max(axis=0) + 1e-300
        columns = np.concatenate([own + gaps + floor[..., None] * np.eye(size), below], axis=1)
        bands = np.zeros((2 * size, count, size))
        for k in range(size):
            bands[: 2 * size - k, :, k] = columns[:, k:, k].T
        self._factor = scipy.linalg.cholesky_banded(bands.reshape(2 * size, -1), lower=True)
        self.whitened = self._solved(cross, "N")

    def rooted(self, directions: np.ndarray) -> np.ndarray:
        return self._solved(directions, "T")

    def directions(self, most: int) -> np.ndarray:
        # The starts are not independent, so no column can serve all of them.
        count, size = self.whitened.shape[:2]
        return self.rooted(sketch(count * size, most).reshape(count, size, -1))

    def _solved(self, values: np.ndarray, transposed: str) -> np.ndarray:
        if not values.size:
            # SciPy's wrapper writes past the end of an empty array.
            return values
        flat = values.reshape(self._factor.shape[1], -1)
        return dtbtrs(self._factor, flat, "L", transposed)[0].reshape(values.shape)


def sketch(size: int, most: int) -> Float[np.ndarray, "size case"]:
    """Columns whose products sum to the identity: exactly, or past `most` on average."""
    if size <= most:
        return np.eye(size)
    return np.random.default_rng(0).choice([-1, 1], (size, most)) / np.sqrt(most)


def _inverse_root(curvature: np.ndarray, damping: float) -> np.ndarray:
    """R for each group, where R Rᵀ is the inverse of its damped curvature."""
    try:
        factor = np.linalg.cholesky(curvature + damping * np.eye(curvature.shape[-1]))
        if curvature.shape[-1] < _LARGE:
            return np.linalg.inv(factor).mT
        return np.array([dtrtri(one.T)[0] for one in factor])
    except np.linalg.LinAlgError:
        # Rounding made one indefinite. This way is several times slower.
        strength, axes = np.linalg.eigh(curvature)
        return axes / np.sqrt(np.abs(strength) + damping)[:, None]
