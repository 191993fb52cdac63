"""The prior on a network, as terms of a least-squares problem."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from aphynity_jax.data.survey import sample_rows
from aphynity_jax.data.timeline import Timeline
from aphynity_jax.inference.guards import GRID_VALUES
from aphynity_jax.inference.simulation import in_tiles, shared_weights
from aphynity_jax.inference.state_estimates import StateEstimates
from aphynity_jax.inference.unknowns import Unknowns, shifted, size_of
from aphynity_jax.models.forecaster import Forecaster, Weights, cast
from aphynity_jax.models.networks import PerState
from aphynity_jax.numerics.programs import program

# Of the normal prior on each weight, about its first value. A network's inputs and outputs are of
# unit size, and so are the weights that it needs. This prior is divided by the inflation, as the
# likelihood is: the errors that a network is there to remove are correlated, but are not noise.
WEIGHT_PRECISION = 4.0
_POINTS = 4096
_TILE = 512

# Stacks of `local`, of the state and of the inputs.
Points = tuple[np.ndarray, np.ndarray, np.ndarray]


@dataclass(frozen=True, eq=False)
class NetworkPrior:
    """APHYNITY's ‖F_a‖², and a normal prior on each weight. Precisions are in nats.

    The smallest residual has no part that a change of parameters could supply. The norm pulls that
    way only faintly once λ is large, so a part along `overlap` has a precision of its own. That
    term is zero at the projection, and only shortens the way there.

    Attributes:
        track: The states over which the norm is taken.
        norm_precision: Of the root mean square of the last tier's output.
        weight_precision: Of each weight of that tier, and of any `Learned` function.
        relative: Whether the norm is relative to the state's.
        overlap: From `imitable_effects`.
        centre: The weights that training began with. About zero, the prior would shrink every
            layer at once, and hold a network in the saddle where it has no features. Default: zero.
    """

    model: Forecaster
    track: StateEstimates
    norm_precision: float
    weight_precision: float
    relative: bool = False
    overlap: np.ndarray | None = None
    overlap_precision: float = 0.0
    centre: Weights | None = None

    def norm(self, weights: Weights) -> float:
        if not self.model.tiers:
            return 0.0
        terms = self._terms(weights)
        return float(np.square(terms, dtype=float).sum() / len(terms))

    def distance(self, weights: Weights) -> float:
        """The squared distance of the networks' weights from `centre`."""
        leaves = jax.tree.leaves([self.moved(weights)[key] for key in self.model.penalised_keys])
        return float(sum(np.square(leaf, dtype=float).sum() for leaf in leaves))

    def cost(self, weights: Weights) -> float:
        total = self.weight_precision * self.distance(weights)
        if self.model.tiers:
            total += self._weighted_gram(self._terms(weights)[..., None]).item()
        return total / 2

    def gram(self, weights: Weights, unknowns: Unknowns) -> np.ndarray:
        """[[JᵀJ, Jᵀe], [eᵀJ, 0]] of the shared unknowns."""
        gram, networks = np.zeros((unknowns.shared + 1,) * 2), self.model.penalised_keys
        vector = unknowns.vector(self.moved(weights))
        for key in set(networks) & set(unknowns.keys):
            where = unknowns.span(weights, key)
            gram[where, where] = self.weight_precision
            gram[where, -1] = gram[-1, where] = self.weight_precision * vector[where]
        if self.model.tiers and self.norm_precision and networks[-1] in unknowns.keys:
            where = np.append(unknowns.span(weights, networks[-1]), -1)
            columns = tier_columns(self.model, weights, self.points(weights), self.relative)
            gram[np.ix_(where, where)] += self._weighted_gram(columns)
        return gram

    def moved(self, weights: Weights) -> Weights:
        if self.centre is None:
            return weights
        keys = self.model.penalised_keys
        return weights | {k: jax.tree.map(np.subtract, weights[k], self.centre[k]) for k in keys}

    def weighted(self, terms: np.ndarray) -> np.ndarray:
        """The slope of the norm's cost by each of the (point, state) `terms`."""
        slopes = self.norm_precision * terms.ravel().astype(float)
        if self.overlap is not None:
            slopes += self.overlap @ (self.overlap_precision * terms.ravel() @ self.overlap)
        return slopes.reshape(terms.shape) / len(terms)

    def _weighted_gram(self, columns: np.ndarray) -> np.ndarray:
        flat = columns.reshape(-1, columns.shape[-1])
        # Its rounding is harmless in a curvature that the weights' prior keeps positive, but not in
        # the cost, which steps compare.
        flat = flat.astype(float) if flat.shape[1] == 1 else flat
        gram = self.norm_precision * (flat.T @ flat).astype(float)
        if self.overlap is not None:
            along = (self.overlap.T.astype(flat.dtype) @ flat).astype(float)
            gram += self.overlap_precision * (along.T @ along)
        return gram / len(columns)

    def _terms(self, weights: Weights) -> np.ndarray:
        function = partial(_terms, relative=self.relative)
        return _at_points(function, self.model, weights, self.points(weights))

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
    model: Forecaster, weights: Weights, points: Points, relative: bool = False
) -> np.ndarray:
    """(point, state, [weight, 1]): the last tier's derivatives by its weights, then its term."""
    width = size_of(weights[model.penalised_keys[-1]])
    return _at_points(partial(_columns, relative=relative, width=width), model, weights, points)


def _at_points(
    function: Callable[..., jax.Array], model: Forecaster, weights: Weights, points: Points
) -> np.ndarray:
    fixed = (model.with_substeps(1), shared_weights(model, weights))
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


def imitable_effects(
    model: Forecaster, weights: Weights, track: StateEstimates
) -> np.ndarray | None:
    """An orthonormal basis, over the penalty's points, of what the parameters and the last tier
    can both do. A parameter counts if its effect depends on nothing that the tier cannot read.
    """
    physics, tier, table, z = model.physics, model.tiers[-1], track.table, weights["physics"]
    if physics.observe or table.grid_shape or isinstance(tier.network, PerState) or not len(z):
        return None
    if not np.all(model.scales.output[-1]):
        # A scope search has switched off some of the tier's outputs.
        return None
    rows = _penalised_rows(table)
    others = np.random.default_rng(0).permutation(rows)

    def effects(unread: np.ndarray) -> np.ndarray:
        x = np.where(np.isin(physics.states, tier.reads), track.at(rows), track.at(unread))
        u = np.where(np.isin(physics.inputs, tier.reads), table.u[rows], table.u[unread])
        points = cast((weights["runs"][table.run[unread]], table.t[unread], x, u), model.dtype)
        plain = model.first_tiers(0).with_substeps(1)
        found = in_tiles(_effects, (plain, shared_weights(plain, weights)), points, _TILE)
        return found / np.asarray(model.scales.output[-1], float)[:, None]

    found = effects(rows)
    size = np.linalg.norm(found, axis=(0, 1))
    beyond = np.linalg.norm(found - effects(others), axis=(0, 1))
    beyond += np.linalg.norm(found[:, ~np.isin(physics.states, tier.writes)], axis=(0, 1))
    kept = (beyond < 1e-3 * size) & (z > model.space.lower + 1e-2) & (z < model.space.upper - 1e-2)
    if not kept.any():
        return None
    return scipy.linalg.orth(found.reshape(-1, len(z))[:, kept] / size[kept], rcond=1e-4)


@program(once=True)
def _effects(model: Forecaster, weights: Weights, *points: Any) -> jax.Array:
    def rate(z: Any, local: Any, t: Any, x: Any, u: Any) -> jax.Array:
        return model.field(weights | {"physics": z}, local)(t, x, u)

    return jax.vmap(partial(jax.jacfwd(rate), weights["physics"]))(*points)


@program("relative", once=True)
def _terms(model: Forecaster, weights: Weights, *points: Any, relative: bool) -> jax.Array:
    return jax.vmap(partial(model.penalised, weights, relative=relative))(*points)


@program("relative", "width")
def _columns(
    model: Forecaster, weights: Weights, *points: Any, relative: bool, width: int
) -> jax.Array:
    keys = (f"tier{len(model.tiers) - 1}",)

    def columns(local: Any, x: Any, u: Any) -> jax.Array:
        def term(change: jax.Array) -> jax.Array:
            return model.penalised(shifted(weights, keys, change), local, x, u, relative)

        zero = jnp.zeros(width, model.dtype)
        return jnp.concatenate([jax.jacrev(term)(zero), term(zero)[:, None]], axis=1)

    return jax.vmap(columns)(*points)
