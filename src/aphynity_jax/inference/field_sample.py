"""The two parts of a model's field at a sample of states, and what a scope can imitate of them."""

import itertools
import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.polynomial.legendre import legvander

from aphynity_jax.data.survey import sample_rows
from aphynity_jax.inference.simulation import (
    in_tiles,
    points_at,
    residual_at,
    shared_weights,
    tile_rows,
)
from aphynity_jax.inference.state_estimates import StateEstimates
from aphynity_jax.kernels.programs import program
from aphynity_jax.model.model import Model, cast
from aphynity_jax.model.networks import PerState
from aphynity_jax.model.terms import Tier, Weights

_POINTS = 4096
_GRID_VALUES = 2**19
_TANGENT_VALUES = 2**23
_HIGHEST_DEGREE = 9
_MOST_FUNCTIONS = 320


class Scope(NamedTuple):
    """What a residual sees and changes.

    Attributes:
        spatial: Whether it sees neighbouring grid points.
        blind: For each of `writes`, the places in `reads` that it does not see. Empty if none.
    """

    reads: tuple[str, ...]
    writes: tuple[str, ...]
    spatial: bool = False
    blind: tuple[tuple[int, ...], ...] = ()

    @classmethod
    def of(cls, tier: Tier) -> "Scope":
        blind = tier.network.blind if isinstance(tier.network, PerState) else ()
        return cls(tier.reads, tier.writes, not tier.pointwise, blind)

    def by_state(self) -> dict[str, tuple[str, ...]]:
        """What each state that is written sees."""
        pairs = zip(self.writes, self.blind or [()] * len(self.writes), strict=True)
        return {
            state: tuple(name for i, name in enumerate(self.reads) if i not in hidden)
            for state, hidden in pairs
        }

    def arguments(self, gridded: bool) -> dict[str, Any]:
        """Those of the `Residual` with this scope."""
        pointwise = gridded and not self.spatial
        reads = {s: list(n) for s, n in self.by_state().items()} if self.blind else list(self.reads)
        return {"reads": reads, "writes": list(self.writes), "pointwise": pointwise}


class FieldSample:
    """Some rows of a track, and of a grid some of their points.

    Rates are in standard deviations of each state per unit of time.
    """

    def __init__(self, model: Model, weights: Weights, track: StateEstimates) -> None:
        self.model, self.weights, self.table = model, weights, track.table
        table, size = track.table, track.table.row_size
        most = min(_GRID_VALUES, _TANGENT_VALUES // (len(weights["physics"]) + 1)) // size
        self.rows = sample_rows(table, int(np.clip(most, 4, _POINTS)))
        self.local, self.t, self.x, self.u = points_at(
            model, weights, table, self.rows, track.at(self.rows)
        )
        self.names = (*model.physics.states, *model.physics.inputs)
        self._points = np.random.default_rng(0).permutation(self.x[..., 0].size)[:_POINTS]

    def at_points(self, values: np.ndarray) -> np.ndarray:
        """From (row, grid..., rest...) to (point, rest...)."""
        rest = values.shape[self.x.ndim - 1 :]
        return values.reshape(self.x[..., 0].size, *rest)[self._points].astype(float)

    def apply(self, function: Callable[..., Any], *fixed: Any) -> np.ndarray:
        """`function(*fixed, t, x, u)`, which takes a stack of rows, at the points."""
        rows = cast((self.t, self.x, self.u), self.model.dtype)
        return self.at_points(in_tiles(function, fixed, rows, tile_rows(self.table.row_size)))

    @cached_property
    def values(self) -> np.ndarray:
        """(point, states + inputs)."""
        shape = (*self.x.shape[:-1], self.u.shape[-1])
        u = np.expand_dims(self.u, tuple(range(1, 1 + self.x.ndim - self.u.ndim)))
        return self.at_points(np.concatenate([self.x, np.broadcast_to(u, shape)], axis=-1))

    def learned(self, tiers: int | None = None) -> np.ndarray:
        """(point, state): F_a, or the part of it that the narrowest `tiers` give."""
        model = self.model if tiers is None else self.model.first_tiers(tiers)
        found = residual_at(model, self.weights, self.x, self.u, self.local)
        return np.nan_to_num(self.at_points(found)) / self.model.state_spread

    def known(self, reads: tuple[str, ...] | None = None) -> np.ndarray:
        """(point, state, [z, 1]): the derivatives of F_p by its parameters, then F_p.

        With `reads`, as they look to a residual that sees neither the time nor anything else.
        """
        t, x, u = self.t, self.x, self.u
        if reads is not None:
            seen, count = np.isin(self.names, reads), x.shape[-1]
            usual = np.median(self.values, axis=0)
            t = np.full_like(t, np.median(t))
            x = np.where(seen[:count], x, usual[:count])
            u = np.where(seen[count:], u, usual[count:])
        found = self.at_points(known_at(self.model, self.weights, self.local, t, x, u))
        return np.where(np.isfinite(found), found, 0) / self.model.state_spread[:, None]

    def basis(self, reads: tuple[str, ...], spatial: bool) -> tuple[np.ndarray, np.ndarray]:
        """Smooth functions of `reads` that stand in for a network.

        Returns:
            Their values, (point, function), and what each uses, (function, [names, neighbours]).
        """
        chosen = [i for i, name in enumerate(self.names) if name in reads]
        low, high = self.values.min(axis=0), self.values.max(axis=0)
        scaled = (2 * self.values - low - high) / np.where(high > low, high - low, np.inf)
        polynomials = legvander(scaled, _HIGHEST_DEGREE)
        # Few enough that they cannot match a small sample by chance.
        powers = polynomial_powers(len(chosen), min(len(scaled) // 8, _MOST_FUNCTIONS))
        columns = [polynomials[:, chosen, power].prod(axis=1) for power in powers]
        uses = [[i for i, n in zip(chosen, power, strict=True) if n] for power in powers]
        axes = range(1, self.x.ndim - 1) if spatial else ()
        for i, axis in itertools.product([i for i in chosen if i < self.x.shape[-1]], axes):
            field = self.x[..., i].astype(float)
            for order in range(1, 5):
                difference = self.at_points(_difference(field, axis, order))
                factors = chosen if order <= 2 else []
                columns += [difference, *(difference * scaled[:, j] for j in factors)]
                uses += [[i, len(self.names)], *([i, j, len(self.names)] for j in factors)]
        flags = np.array([np.isin(np.arange(len(self.names) + 1), used) for used in uses])
        return np.stack(columns, axis=1), flags


def known_at(model: Model, weights: Weights, *rows: np.ndarray) -> np.ndarray:
    """(row, grid..., state, [z, 1]): the derivatives of F_p by z, then F_p, at (local, t, x, u)."""
    model, size = model.known, min(tile_rows(rows[2][0].size), 256)
    return in_tiles(_known, (model, shared_weights(model, weights)), cast(rows, model.dtype), size)


def imitable(gram: np.ndarray, cross: np.ndarray) -> np.ndarray:
    """Of targets Y and functions B, from BᵀB and BᵀY: the part of YᵀY that B accounts for."""
    size = np.sqrt(np.diag(gram))
    size = np.where(size > 0, size, 1.0)
    scaled = cross / size[:, None]
    return scaled.T @ np.linalg.solve(
        gram / size / size[:, None] + 1e-10 * np.eye(len(size)), scaled
    )


def polynomial_powers(count: int, most: int) -> list[np.ndarray]:
    """Every product up to the highest degree that `most` allows, and higher powers of each one."""
    degree = max(d for d in range(_HIGHEST_DEGREE + 1) if math.comb(count + d, d) <= max(most, 1))
    products = itertools.combinations_with_replacement(range(count + 1), degree)
    powers = [np.bincount(np.array(one, int), minlength=count + 1)[:count] for one in products]
    higher = range(degree + 1, min(_HIGHEST_DEGREE, most // max(count, 1)) + 1)
    return powers + [n * row for n in higher for row in np.eye(count, dtype=int)]


def _difference(field: np.ndarray, axis: int, order: int) -> np.ndarray:
    """A central difference, with the edge's value carried outwards."""
    margin = [((order + 1) // 2,) * 2 if a == axis else (0, 0) for a in range(field.ndim)]
    found = np.diff(np.pad(field, margin, "edge"), order, axis)
    return np.delete(found, 0, axis) + np.delete(found, -1, axis) if order % 2 else found


@program(once=True)
def _known(model: Model, weights: Weights, *rows: Any) -> jax.Array:
    def columns(local: Any, t: Any, x: Any, u: Any) -> jax.Array:
        def rate(z: jax.Array) -> jax.Array:
            return model.known_rate(weights | {"physics": z}, local, t, x, u)

        z = weights["physics"]
        slopes = [jax.jacfwd(rate)(z)] if len(z) else []
        return jax.numpy.concatenate([*slopes, rate(z)[..., None]], axis=-1)

    return jax.vmap(columns)(*rows)


def residual_norm(
    model: Model, weights: Weights, track: StateEstimates, values: int = 2**21
) -> float:
    """‖F_a‖² in the user's units: summed over states, averaged over rows and grid points."""
    if not model.tiers:
        return 0.0
    table = track.table
    rows = sample_rows(table, max(values // table.row_size, 8))
    terms = residual_at(
        model, weights, track.at(rows), table.u[rows], weights["runs"][table.run[rows]]
    )
    return float(np.square(terms, dtype=float).sum(axis=-1).mean())
