"""Weigh the measurements by their size, where their errors grow with it.

Otherwise the noise of the largest values would pass for a missing term.
"""

from dataclasses import replace

import numpy as np

from aphynity_jax.data.trajectories import Trajectories
from aphynity_jax.inference.correlation import DECISIVE, Spectrum
from aphynity_jax.inference.least_squares import Estimate
from aphynity_jax.models.noise import Noise

# The signal below which the noise stops falling, as a share of the largest.
_KNEES = np.geomspace(3e-4, 0.3, 10)


def weighted(estimate: Estimate) -> tuple[Trajectories, list[str]]:
    """Its data with standard deviations like √(a² + signal²), and the names that got them."""
    problem, physics, table = estimate.problem, estimate.model.physics, estimate.track.table
    data, predicted, names = table.data, estimate.simulation.predicted, list[str]()
    if data.grid_shape or physics.sd_columns:
        return data, names
    sd = [np.full(run.x.shape, np.nan) for run in data]
    errors = problem.series(predicted - problem.measured)
    for i, (error, signal) in enumerate(zip(errors, problem.series(predicted), strict=True)):
        if physics.noise[physics.observed[i]] != Noise() or not (error.any() and signal.any()):
            continue
        knees = _KNEES * np.abs(signal).max()
        shapes = np.hypot(np.append(knees, 1e6 * knees[-1])[:, None], signal)
        costs = len(error) * np.log(np.mean((error / shapes) ** 2, axis=1)) / 2 + np.log(
            shapes
        ).sum(1)
        best = int(np.argmin(costs[:-1]))
        # Squared, since what a model lacks also grows with the signal, but is no noise.
        if costs[-1] - costs[best] > 2 * DECISIVE * Spectrum.of(error / shapes[best]).time ** 2:
            names.append(physics.observed[i])
            for number, run in enumerate(data):
                own = problem.index.run == number
                # The larger of the two, so that no row outweighs the rest by the fit's own error.
                level = np.nan_to_num(np.abs(run.x[:, i]))
                if own.any():
                    along = np.interp(run.t, table.t[problem.index.rows[own]], predicted[own, i])
                    level = np.maximum(level, np.abs(along))
                sd[number][:, i] = np.hypot(knees[best], level) / np.sqrt(
                    np.mean(shapes[best] ** 2)
                )
    if not names:
        return data, names
    return replace(
        data, runs=tuple(replace(run, sd=one) for run, one in zip(data, sd, strict=True))
    ), names
