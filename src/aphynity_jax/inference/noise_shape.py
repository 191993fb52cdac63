"""What a fit's errors show of the shape of normal noise: that it grows, or that it is cut off.

Unless the likelihood allows for either, a search for missing terms finds one to explain it.
"""

from dataclasses import replace

import numpy as np

from aphynity_jax.inference.correlation import DECISIVE, Spectrum
from aphynity_jax.inference.least_squares import Estimate
from aphynity_jax.model.likelihood import Likelihood
from aphynity_jax.model.noise import Growing, Noise

# The signal below which the noise stops falling, as a share of the largest.
_KNEES = np.geomspace(3e-4, 0.3, 10)
# A limit recurs this many times as often as any other value. Rounding alone repeats them all alike.
_EXCESS = 4
# In standard deviations of the noise. A reading farther from the limit is hardly ever cut off.
_NEAR = 3.0


def shaped_likelihood(estimate: Estimate) -> Likelihood:
    """Its likelihood, with the families that its errors decisively call for."""
    problem, physics = estimate.problem, estimate.model.physics
    likelihood = estimate.model.likelihood
    if problem.track.table.data.grid_shape:
        return likelihood
    families, cuts = list(likelihood.families), list(Likelihood.of(physics).limits)
    columns = (
        estimate.simulation.predicted,
        problem.measured,
        problem.index.run[:, None] + 0 * problem.present,
    )
    for i, (predicted, measured, run) in enumerate(zip(*map(problem.series, columns), strict=True)):
        noise = physics.noise[physics.observed[i]]
        stated = (
            noise.below is not None
            or noise.above is not None
            or any(
                one.side is not None and one.side[:, i].any() for one in problem.track.table.data
            )
        )
        if noise.family != "normal" or stated or not len(run):
            continue
        limits = (
            _limits(predicted, measured, run, _NEAR * likelihood.levels[i])
            if not callable(noise.sd)
            else [-np.inf, np.inf]
        )
        # A reading that was cut off does not show how large its error was.
        inside = (
            (measured > limits[0])
            & (measured < limits[1])
            & (predicted > limits[0])
            & (predicted < limits[1])
        )
        growing = (
            _growing((predicted - measured)[inside], predicted[inside])
            if noise == Noise()
            else None
        )
        families[i], cuts[i] = growing or Likelihood.of(physics).families[i], (limits[0], limits[1])
    return replace(likelihood, families=tuple(families), limits=tuple(cuts))


def _growing(errors: np.ndarray, signal: np.ndarray) -> Growing | None:
    if not (errors.any() and signal.any()):
        return None
    knees = _KNEES * np.abs(signal).max()
    shapes = np.hypot(np.append(knees, 1e6 * knees[-1])[:, None], signal)
    levels = np.log(np.mean((errors / shapes) ** 2, axis=1)) / 2
    costs = len(errors) * levels + np.log(shapes).sum(axis=1)
    best = int(np.argmin(costs[:-1]))
    # Squared, since what a model lacks also grows with the signal, but is no noise.
    if not costs[-1] - costs[best] > 2 * DECISIVE * Spectrum.of(errors / shapes[best]).time ** 2:
        return None
    return Growing(float(knees[best]), float(np.sqrt(np.mean(shapes[best] ** 2))))


def _limits(
    predicted: np.ndarray, measured: np.ndarray, run: np.ndarray, reach: float
) -> list[float]:
    """The lowest and the highest reading, where readings pile up on them; else infinite."""
    # Runs often share their first value exactly.
    later = np.diff(run, prepend=-1) == 0
    predicted, measured = predicted[later], measured[later]
    values, counts = np.unique(measured, return_counts=True)
    limits = [-np.inf, np.inf]
    for end in (0, -1) if len(values) >= 3 else ():
        at_limit = measured == values[end]
        # A signal that has merely come to rest, and is rounded, arrives there once a run.
        arrivals = np.sum(np.diff(at_limit, prepend=False) & at_limit)
        recurs = counts[end] >= _EXCESS * counts[1:-1].max() and arrivals > len(np.unique(run))
        if recurs and not at_limit[abs(predicted - values[end]) < reach].all():
            limits[end] = float(values[end])
    return limits
