"""What a fit's errors look like: noise, a pattern, or too small to mean anything."""

from dataclasses import dataclass

import numpy as np

from aphynity_jax.inference.problem import Problem, Simulation

# Of the change over a window. The solver, or on a grid a stencil, is off by about as much.
_RESOLUTION, _GRID_RESOLUTION = 2e-4, 1e-3


@dataclass(frozen=True, eq=False)
class Misfit:
    """Squares are in variances of the observations.

    Attributes:
        losses: (observed,) mean squared errors.
        floors: (observed,) the squared errors that the numerical method alone could cause.
        loss: Over all observations.
        floor: Likewise.
        spare: The number of observations, less the number of estimated starts.
        correlation: Between each error and the next of the same quantity.
        white: Whether the errors pass for independent noise.
    """

    losses: np.ndarray
    floors: np.ndarray
    loss: float
    floor: float
    spare: int
    correlation: float
    white: bool

    @classmethod
    def of(cls, problem: Problem, shot: Simulation) -> "Misfit":
        entries, present, errors = problem.entries, problem.present, shot.errors.astype(float)
        axes, estimated = tuple(range(errors.ndim - 1)), problem.track.estimated
        counts = np.maximum(present.sum(axis=axes), 1)
        change = problem.observed - problem.observed[entries.first[entries.window]]
        squares = np.square(change / problem.model.scales.observed_spread, dtype=float)
        both = np.maximum((present & ~np.isnan(change)).sum(axis=axes), 1)
        resolution = _GRID_RESOLUTION if errors.ndim > 2 else _RESOLUTION
        floors = resolution**2 * np.nansum(squares, axis=axes) / both + 1e-20
        losses = np.square(errors).sum(axis=axes) / counts

        # Each error's predecessor is the last measured one in its window.
        index = np.arange(len(errors)).reshape(-1, *(1,) * (errors.ndim - 1))
        before = np.maximum.accumulate(np.where(present, index, -1))[:-1]
        paired = present[1:] & (before >= entries.first[entries.window][index[1:]])
        earlier = np.take_along_axis(errors, before, axis=0)
        products = np.sum(errors[1:] * earlier * paired, axis=axes)
        pairs = np.maximum(paired.sum(axis=axes), 1)
        correlations = np.clip(products / pairs / (losses + 1e-300), 0, 0.999)
        return cls(
            losses,
            floors,
            shot.loss,
            float(floors @ counts / counts.sum()),
            problem.count - estimated * shot.starts.size,
            float(correlations.max()),
            # Where states are read from the data, there is no noise to speak of.
            estimated and bool(np.all(correlations < 0.1 + 2 / np.sqrt(pairs))),
        )

    @property
    def independent(self) -> float:
        """How many independent errors these are worth, were they a first-order process."""
        return max(self.spare * (1 - self.correlation) / (1 + self.correlation), 1.0)

    @property
    def negligible(self) -> bool:
        return self.loss < self.floor
