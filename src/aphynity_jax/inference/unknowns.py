"""The weights that a least-squares step may change, as one vector."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from aphynity_jax.data.timeline import Timeline
from aphynity_jax.inference.guards import (
    MOST_GRID_WEIGHTS,
    MOST_JACOBIAN_VALUES,
    MOST_LEAST_SQUARES_WEIGHTS,
    MOST_WEIGHTS_OF_A_STATE,
)
from aphynity_jax.model.model import Model
from aphynity_jax.model.param_space import Deviates, per_run_slots, separate_slots
from aphynity_jax.model.terms import Weights

# The keys of the physical parameters: those that runs share, and each run's own.
FREE = ("physics", "runs")
# The key of a disturbed problem's variances, and the value of one that is left out.
NOISE, OFF = "noise", -1.0
NOISY = (*FREE, NOISE)


class Unknowns:
    """The chosen keys of the weights: those that all runs share, then each run's offsets.

    The entry `held` of z, if any, stays where it is, and so do the values of the `settled` runs.

    Attributes:
        keys: The shared keys.
        shared: How many numbers they hold.
        local: How many each run adds.
        physical: Which entries of the vector are physical parameters.
    """

    def __init__(
        self,
        model: Model,
        weights: Weights,
        free: tuple[str, ...],
        held: int | None = None,
        settled: np.ndarray | None = None,
    ) -> None:
        self.keys = tuple(sorted(key for key in free if key != "runs" and size_of(weights[key])))
        self.shared = sum(size_of(weights[key]) for key in self.keys)
        varying, separate = per_run_slots(model.physics), separate_slots(model.physics)
        self.runs, self.local = len(weights["runs"]), model.local_size if "runs" in free else 0
        vector = self.vector(weights)
        self.lower, self.upper = np.full(len(vector), -np.inf), np.full(len(vector), np.inf)
        self.physical = np.arange(len(vector)) >= self.shared
        z, lower, upper = weights["physics"], model.space.lower, model.space.upper
        if "physics" in self.keys:
            where = self.span(weights, "physics")
            self.lower[where], self.upper[where], self.physical[where] = lower, upper, True
            if self.local:
                # The offsets carry these; a free common value would repeat them.
                self.lower[where[separate]] = self.upper[where[separate]] = z[separate]
            if held is not None:
                self.lower[where[held]] = self.upper[where[held]] = z[held]
        if NOISE in self.keys:
            where, off = self.span(weights, NOISE), weights[NOISE] < 0
            self.lower[where], self.upper[where] = np.where(off, OFF, np.array([[0], [np.inf]]))
            self.physical[where] = True
        if self.local:
            context = np.full(self.local - len(varying), np.inf)
            low, high = np.r_[(lower - z)[varying], -context], np.r_[(upper - z)[varying], context]
            # A deviate has no bounds. The value that it gives is cut off at its own.
            drawn = Deviates.of(model.physics).local
            low[drawn], high[drawn] = -np.inf, np.inf
            self.lower[self.shared :] = np.tile(low, self.runs)
            self.upper[self.shared :] = np.tile(high, self.runs)
            if settled is not None:
                kept = self.shared + np.flatnonzero(np.repeat(settled, self.local))
                self.lower[kept] = self.upper[kept] = vector[kept]

    def __len__(self) -> int:
        return self.shared + self.runs * self.local

    def span(self, weights: Weights, key: str) -> np.ndarray:
        """Where a shared key lies in the vector."""
        start = sum(size_of(weights[other]) for other in self.keys[: self.keys.index(key)])
        return start + np.arange(size_of(weights[key]))

    def vector(self, weights: Weights) -> np.ndarray:
        leaves = jax.tree.leaves([weights[key] for key in self.keys])
        return np.concatenate([*map(np.ravel, leaves), weights["runs"][:, : self.local].ravel()])

    def moved(self, weights: Weights, step: np.ndarray) -> Weights:
        runs = weights["runs"].astype(float)
        runs[:, : self.local] += step[self.shared :].reshape(self.runs, self.local)
        return shifted(weights, self.keys, step[: self.shared]) | {"runs": runs}


def size_of(tree: Any) -> int:
    return sum(np.size(leaf) for leaf in jax.tree.leaves(tree))


def suits_least_squares(
    model: Model, weights: Weights, keys: tuple[str, ...], table: Timeline
) -> bool:
    """Whether the networks among these `keys` are small enough, and on a grid pointwise."""
    if not table.grid_shape:
        return size_of([weights[key] for key in keys]) <= MOST_LEAST_SQUARES_WEIGHTS
    count = size_of([weights[key] for key in keys if key not in FREE])
    return count <= MOST_GRID_WEIGHTS and all(tier.pointwise for tier in model.tiers)


def suits_subspace(model: Model, weights: Weights, keys: tuple[str, ...], table: Timeline) -> bool:
    """Whether the last tier is among these `keys`, and is large for the sake of many states."""
    if table.grid_shape or not model.tiers or model.integrator.adaptive:
        return False
    key, states = model.penalised_keys[-1], len(model.physics.states)
    if key not in keys:
        return False
    count = size_of(weights[key])
    return count * states > MOST_JACOBIAN_VALUES and count <= MOST_WEIGHTS_OF_A_STATE * states


def shifted(weights: Weights, keys: tuple[str, ...], step: Any) -> Weights:
    """`weights` with a flat `step` added to the given keys."""
    leaves, structure = jax.tree.flatten([weights[key] for key in keys])
    ends = np.cumsum([np.size(leaf) for leaf in leaves], dtype=int)
    # Not slices, whose gradients would each be padded to the whole width and then added up.
    parts = (jnp if isinstance(step, jax.Array) else np).split(step, ends)[:-1]
    moved = [leaf + part.reshape(np.shape(leaf)) for leaf, part in zip(leaves, parts, strict=True)]
    return weights | dict(zip(keys, jax.tree.unflatten(structure, moved), strict=True))


def perturbed(
    weights: Weights, local: Any, keys: tuple[str, ...], step: jax.Array
) -> tuple[Weights, jax.Array]:
    """The weights and one run's `local` after a step of [shared, local]."""
    shared, own = jnp.split(step, [size_of([weights[key] for key in keys])])
    return shifted(weights, keys, shared), local + jnp.pad(own, (0, len(local) - len(own)))
