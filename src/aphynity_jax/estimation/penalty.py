"""The residual's norm and the size of its weights, as terms of a least-squares problem."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from aphynity_jax.data.survey import sample_rows
from aphynity_jax.estimation.simulation import in_tiles, shared_weights
from aphynity_jax.estimation.track import Track
from aphynity_jax.estimation.unknowns import Unknowns, shifted
from aphynity_jax.models.forecaster import Forecaster, Weights, cast

_POINTS = 4096
_TILE = 512


@dataclass(frozen=True, eq=False)
class NormPenalty:
    """`norm_weight` times the last tier's mean squared output, plus `decay` times Σ weight²."""

    model: Forecaster
    track: Track
    norm_weight: float
    decay: float
    relative: bool = False

    def norm(self, weights: Weights) -> float:
        if not self.model.tiers:
            return 0.0
        terms = self._at_points(partial(_terms, relative=self.relative), weights)
        return float(np.square(terms, dtype=float).sum() / len(terms))

    def value(self, weights: Weights) -> float:
        leaves = jax.tree.leaves([weights[key] for key in self._networks])
        squares = sum(np.square(leaf, dtype=float).sum() for leaf in leaves)
        return self.norm_weight * self.norm(weights) + self.decay * squares

    def gram(self, weights: Weights, unknowns: Unknowns) -> np.ndarray:
        gram = np.zeros((len(unknowns) + 1,) * 2)
        vector = unknowns.vector(weights)
        for key in set(self._networks) & set(unknowns.keys):
            where = unknowns.span(weights, key)
            gram[where, where] = self.decay
            gram[where, -1] = gram[-1, where] = self.decay * vector[where]
        if self.model.tiers and self.norm_weight:
            where = np.append(unknowns.span(weights, self._networks[-1]), -1)
            function = partial(_columns, relative=self.relative, width=len(where) - 1)
            columns = self._at_points(function, weights)
            flat = columns.reshape(-1, len(where)).astype(float)
            gram[np.ix_(where, where)] += self.norm_weight / len(columns) * (flat.T @ flat)
        return gram

    @property
    def _networks(self) -> tuple[str, ...]:
        tiers = len(self.model.tiers)
        return ("learned", f"tier{tiers - 1}") if tiers else ("learned",)

    def _at_points(self, function: Any, weights: Weights) -> np.ndarray:
        model, table = self.model, self.track.table
        rows = sample_rows(table, _POINTS)
        points = (weights["runs"][table.run[rows]], self.track.at(rows), table.u[rows])
        fixed = (model, shared_weights(model, weights))
        return in_tiles(function, fixed, cast(points, model.dtype), _TILE)


@partial(jax.jit, static_argnames="relative")
def _terms(model: Forecaster, weights: Weights, *points: Any, relative: bool) -> jax.Array:
    return jax.vmap(partial(model.penalised, weights, relative=relative))(*points)


@partial(jax.jit, static_argnames=("relative", "width"))
def _columns(
    model: Forecaster, weights: Weights, *points: Any, relative: bool, width: int
) -> jax.Array:
    keys = (f"tier{len(model.tiers) - 1}",)

    def columns(*point: Any) -> jax.Array:
        def term(change: jax.Array) -> jax.Array:
            return model.penalised(shifted(weights, keys, change), *point, relative=relative)

        zero = jnp.zeros(width, model.dtype)
        return jnp.concatenate([jax.jacrev(term)(zero), term(zero)[:, None]], axis=1)

    return jax.vmap(columns)(*points)
