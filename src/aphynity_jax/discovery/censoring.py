"""Readings that were cut off at a limit, as concentrations are at zero.

Cutting off one side of the noise shifts its mean, and a search would find a term to explain that.
"""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from aphynity_jax.data.trajectories import Trajectories
from aphynity_jax.inference.least_squares import Estimate

# A limit recurs this many times as often as any other value. Rounding alone repeats them all alike.
_EXCESS = 4
# In standard deviations of the noise. A reading farther from the limit is hardly ever cut off.
_NEAR = 3.0


def uncensored(estimate: Estimate, data: Trajectories) -> tuple[Trajectories, list[str]]:
    """The data, and the names that were cut off.

    A cut-off reading gets the mean of the lost half of the noise. It is left out where the model
    says that the signal itself has passed the limit.
    """
    problem, physics, table = estimate.problem, estimate.model.physics, estimate.track.table
    names, found = list[str](), [np.array(run.x, float) for run in data]
    for i, name in enumerate(() if data.grid_shape else physics.observed):
        # Runs often share their first value exactly.
        later = np.concatenate([run.x[1:, i] for run in data])
        values, counts = np.unique(later[~np.isnan(later)], return_counts=True)
        if physics.noise[name].family != "normal" or len(values) < 3:
            continue
        seen = problem.present[:, i]
        predicted, measured = estimate.simulation.predicted[:, i], problem.measured[:, i]
        reach = _NEAR * estimate.model.scales.noise[i]
        for end, side in ((0, -1), (-1, 1)):
            limit = values[end]
            near = seen & (abs(predicted - limit) < reach)
            # A signal that has merely come to rest, and is rounded, arrives there once a run.
            arrivals = np.sum(np.diff(later == limit, prepend=False) & (later == limit))
            recurs = counts[end] >= _EXCESS * counts[1:-1].max() and arrivals > len(data)
            if not (recurs and (measured[near] != limit).any()):
                continue
            # The median, since only the half of the noise that is left can show its size.
            sd = np.median(abs(measured - limit)[near & (measured != limit)]) / ndtri(0.75)
            names.append(name)
            for number, (run, x) in enumerate(zip(data, found, strict=True)):
                cut, own = np.flatnonzero(run.x[1:, i] == limit) + 1, problem.index.run == number
                if own.any():
                    mean = np.interp(run.t[cut], table.t[problem.index.rows[own]], predicted[own])
                    beyond = side * (mean - limit) > reach
                    x[cut, i] = np.where(beyond, np.nan, limit + side * sd * np.sqrt(2 / np.pi))
    runs = tuple(replace(run, x=x) for run, x in zip(data, found, strict=True))
    return replace(data, runs=runs) if names else data, list(dict.fromkeys(names))
