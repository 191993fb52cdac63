"""The prior on a network, as terms of a least-squares problem."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array

from aphynity_jax.data.survey import sample_rows
from aphynity_jax.data.timeline import Timeline
from aphynity_jax.inference.field_sample import known_at
from aphynity_jax.inference.guards import GRID_VALUES
from aphynity_jax.inference.objective import Balance, Norms, Overlap
from aphynity_jax.inference.simulation import in_tiles, shared_weights
from aphynity_jax.inference.state_estimates import StateEstimates
from aphynity_jax.inference.unknowns import Unknowns, shifted, size_of
from aphynity_jax.kernels.programs import program
from aphynity_jax.model.model import Model, cast
from aphynity_jax.model.networks import PerState
from aphynity_jax.model.terms import Weights

_POINTS = 4096
_TILE = 512

# Stacks of `local`, of the state and of the inputs.
Points = tuple[np.ndarray, np.ndarray, np.ndarray]


@dataclass(frozen=True, eq=False)
class NetworkPrior:
    """APHYNITY's ‖F_a‖² at a sample of states, and a normal prior on each weight.

    Attributes:
        track: The states over which the norm is taken.
        relative: Whether the norm is relative to the state's.
        overlap: From `overlap_of`, at the same states.
    """

    model: Model
    track: StateEstimates
    balance: Balance
    relative: bool = False
    overlap: Overlap | None = None

    def norms(self, weights: Weights) -> Norms:
        if not self.model.tiers:
            return Norms()
        function = partial(_terms, relative=self.relative)
        terms = _at_points(function, self.model, weights, self.points(weights)).astype(float)
        whole = float(np.square(terms).sum() / len(terms))
        return Norms(whole, 0.0 if self.overlap is None else float(self.overlap.share(terms)))

    def gram(self, weights: Weights, unknowns: Unknowns) -> np.ndarray:
        """[[JᵀJ, Jᵀe], [eᵀJ, 0]] of the shared unknowns."""
        balance, networks = self.balance, self.model.penalised_keys
        gram = np.zeros((unknowns.shared + 1,) * 2)
        vector = unknowns.vector(weights | balance.moved(weights, networks))
        for key in set(networks) & set(unknowns.keys):
            where = unknowns.span(weights, key)
            gram[where, where] = balance.weight_precision
            gram[where, -1] = gram[-1, where] = balance.weight_precision * vector[where]
        if self.model.tiers and balance.norm_precision and networks[-1] in unknowns.keys:
            where = np.append(unknowns.span(weights, networks[-1]), -1)
            columns = tier_columns(self.model, weights, self.points(weights), self.relative)
            flat = columns.reshape(-1, columns.shape[-1])
            block = balance.norm_precision * (flat.T @ flat).astype(float)
            if self.overlap is not None:
                along = (self.overlap.basis.T.astype(flat.dtype) @ flat).astype(float)
                block += balance.overlap_precision * (along.T @ along)
            gram[np.ix_(where, where)] += block / len(columns)
        return gram

    def norm_product(self, weights: Weights, change: np.ndarray | None) -> np.ndarray | float:
        """The norm's part of `gram`, times a `change` of the last tier; with none, its slope."""
        if not self.balance.norm_precision:
            return 0.0
        model = self.model
        ratio = self.balance.overlap_precision / self.balance.norm_precision
        basis = None if self.overlap is None else self.overlap.basis * ratio**0.5
        given = cast((self.points(weights), basis, change), model.dtype)
        found = _product(
            model.dynamics, shared_weights(model, weights), *given, relative=self.relative
        )
        return self.balance.norm_precision * np.asarray(found, float)

    def points(self, weights: Weights) -> Points:
        run, x, u = self._sample
        return weights["runs"][run], x, u

    @cached_property
    def _sample(self) -> Points:
        table = self.track.table
        if not table.grid_shape:
            rows = _penalised_rows(table)
            return table.run[rows], self.track.at(rows), table.u[rows]
        # The network is pointwise, so points of a grid serve as rows.
        rows = sample_rows(table, max(GRID_VALUES // table.row_size, 8))
        x, u, rng = self.track.at(rows), table.u[rows], np.random.default_rng(0)
        row, *cell = np.unravel_index(rng.permutation(x[..., 0].size)[:_POINTS], x.shape[:-1])
        return table.run[rows[row]], x[row, *cell], u[row, *cell[: u.ndim - 2]]


def _penalised_rows(table: Timeline) -> np.ndarray:
    """With many states, fewer rows give as many values."""
    return sample_rows(table, int(np.clip(4 * _POINTS // table.row_size, _TILE, _POINTS)))


def tier_columns(
    model: Model, weights: Weights, points: Points, relative: bool = False
) -> np.ndarray:
    """(point, state, [weight, 1]): the last tier's derivatives by its weights, then its term."""
    width = size_of(weights[model.penalised_keys[-1]])
    return _at_points(partial(_columns, relative=relative, width=width), model, weights, points)


def _at_points(
    function: Callable[..., jax.Array], model: Model, weights: Weights, points: Points
) -> np.ndarray:
    fixed = (model.dynamics, shared_weights(model, weights))
    return in_tiles(function, fixed, cast(points, model.dtype), _TILE)


def evident_precision(
    strengths: np.ndarray, counts: np.ndarray | float, distance: float, most: float
) -> tuple[float, float]:
    """The weights' precision that the evidence favours (MacKay's rule), up to `most`.

    It is the number of directions that the data determine, over the squared `distance` that the
    weights have moved. Precise data can thus call for larger weights than the usual prior allows.

    Returns:
        The precision, and that number.
    """
    strengths, precision = np.maximum(strengths, 0), most
    for _ in range(10):
        determined = max(np.sum(counts * strengths / (strengths + precision)), 1)
        precision = min(determined / max(distance, 1e-12), most)
    return float(precision), float(determined)


@program("relative", once=True)
def _terms(model: Model, weights: Weights, *points: Any, relative: bool) -> jax.Array:
    return jax.vmap(partial(model.penalised, weights, relative=relative))(*points)


@program("relative", "width")
def _columns(model: Model, weights: Weights, *points: Any, relative: bool, width: int) -> jax.Array:
    keys = (f"tier{len(model.tiers) - 1}",)

    def columns(local: Any, x: Any, u: Any) -> jax.Array:
        def term(change: jax.Array) -> jax.Array:
            return model.penalised(shifted(weights, keys, change), local, x, u, relative)

        zero = jnp.zeros(width, model.dtype)
        return jnp.concatenate([jax.jacrev(term)(zero), term(zero)[:, None]], axis=1)

    return jax.vmap(columns)(*points)


@program("relative")
def _product(
    model: Model,
    weights: Weights,
    points: tuple[Array, ...],
    basis: Array | None,
    change: Array | None,
    *,
    relative: bool,
) -> Array:
    key = model.tiers[-1].key

    def terms(change: Array) -> Array:
        moved = shifted(weights, (key,), change)
        return jax.vmap(partial(model.penalised, moved, relative=relative))(*points)

    zero = jnp.zeros(size_of(weights[key]), model.dtype)
    values, push = jax.linearize(terms, zero)
    moved = values if change is None else push(change)
    if basis is not None:
        moved += (basis @ (moved.ravel() @ basis)).reshape(moved.shape)
    (slope,) = jax.linear_transpose(push, zero)(moved)
    return slope / len(values)


def overlap_of(model: Model, weights: Weights, track: StateEstimates) -> Overlap | None:
    """A parameter counts if its effect depends on nothing that the last tier cannot read."""
    physics, tier, table, z = model.physics, model.tiers[-1], track.table, weights["physics"]
    if physics.observe or table.grid_shape or isinstance(tier.network, PerState) or not len(z):
        return None
    rows, output = _penalised_rows(table), np.asarray(model.scales.output[-1], float)
    spread = model.state_spread * np.max(output / model.state_spread) + 1e-300
    others = np.random.default_rng(0).permutation(rows)

    def effects(unread: np.ndarray) -> np.ndarray:
        x = np.where(np.isin(physics.states, tier.reads), track.at(rows), track.at(unread))
        u = np.where(np.isin(physics.inputs, tier.reads), table.u[rows], table.u[unread])
        found = known_at(model, weights, weights["runs"][table.run[unread]], table.t[unread], x, u)
        return found[..., :-1] / np.where(output, output, spread)[:, None]

    found = effects(rows)
    size = np.linalg.norm(found, axis=(0, 1))
    beyond = np.linalg.norm(found - effects(others), axis=(0, 1))
    beyond += np.linalg.norm(
        found[:, ~np.isin(physics.states, tier.writes) | (output == 0)], axis=(0, 1)
    )
    kept = (beyond < 1e-3 * size) & (z > model.space.lower + 1e-2) & (z < model.space.upper - 1e-2)
    # A scope search has hidden some of what it reads. The shape stays, since its members share a
    # program.
    kept &= model.scales.gate[-1].all()
    basis = np.zeros((found[..., 0].size, len(z)))
    if kept.any():
        columns = scipy.linalg.orth(found.reshape(basis.shape)[:, kept] / size[kept], rcond=1e-4)
        basis[:, : columns.shape[1]] = columns
    return Overlap(table.run[rows], track.at(rows), table.u[rows], basis)
