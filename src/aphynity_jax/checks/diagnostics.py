"""What a fit's errors say is wrong with the measurements or the noise model, and the remedy."""

from collections.abc import Iterator
from numbers import Real

import numpy as np
from scipy.ndimage import median_filter
from scipy.special import ndtri, stdtrit

from aphynity_jax.formatting import listed
from aphynity_jax.inference.correlation import Spectrum
from aphynity_jax.inference.guards import NUMERICAL_ERROR
from aphynity_jax.inference.least_squares import Estimate

# The chance that normal noise alone makes some row an outlier.
_FALSE_ALARM = 1e-3
# Outliers are named if they hold this share of the squared error, which widens intervals by 15 %.
_DOMINANT = 0.25
# More than this share of the rows are no outliers, but another noise or another model.
_FEW = 0.1
_MOST_NAMED = 5


def measurement_faults(estimate: Estimate) -> Iterator[str]:
    """For each quantity: saturation, noise that grows with the signal, outliers, a wrong level."""
    problem, simulation = estimate.problem, estimate.simulation
    physics, table = estimate.model.physics, problem.track.table
    rows = np.broadcast_to(problem.index.rows, problem.present.T.shape).T
    columns = (rows, problem.measured, simulation.predicted, problem.each("error", simulation))
    excess = problem.overdispersion(simulation, problem.counts)
    exact = problem.series(problem.present if problem.side is None else problem.side == 0)
    for i, series in enumerate(zip(*map(problem.series, columns), strict=True)):
        row, measured, predicted, errors = (one[exact[i]] for one in series)
        name, noise = physics.observed[i], physics.noise[physics.observed[i]]
        if noise.family == "proportional" and (zeros := _zeros(estimate, i)):
            yield (
                f"{zeros} zero(s) of {name} are left out, since proportional noise gives a zero no "
                "spread. If they are measurements, use normal noise; state a known start in start=."
            )
        size = NUMERICAL_ERROR * estimate.model.scales.observed_spread[i]
        if len(row) < 2 or np.sqrt(np.mean((predicted - measured) ** 2)) < size:
            continue
        if (limit := _saturation(measured, predicted)) is not None:
            at, side = row[measured == limit], "above" if limit == measured.max() else "below"
            yield (
                f"The sensor of {name} seems saturated: {len(at)} values are exactly {limit:g}, "
                f"the first in {table.place(at[0])}, where the model goes beyond. They bias the "
                f"parameters. State the limit: ap.Noise({side}={limit:g})."
            )
        elif (
            noise.family == "normal"
            and isinstance(noise.sd, Real | None)
            and _grows(errors, predicted)
        ):
            yield (
                f"The errors of {name} grow with the signal, so its large values count for too "
                'much and the intervals are unreliable. Use noise=ap.Noise("proportional"), or '
                '"lognormal", or "poisson" for counts.'
            )
        elif noise.family != "student" and len(found := _outliers(errors, predicted)):
            places = [table.place(one) for one in dict.fromkeys(row[found].tolist())]
            more = [f"{len(places) - _MOST_NAMED} more"] * (len(places) > _MOST_NAMED)
            yield (
                f"{np.sum(errors[found] ** 2) / np.sum(errors**2):.0%} of the squared error of "
                f"{name} comes from {listed(places[:_MOST_NAMED] + more)}. Unless the physics "
                "misses an event there, correct or empty those cells, or use "
                'noise=ap.Noise("student").'
            )
        if excess[i] > 1 and not noise.estimated:
            advice = (
                'use ap.Noise("negative_binomial")'
                if noise.family == "poisson"
                else "let the fit estimate sd"
            )
            yield (
                f"The errors of {name} are {excess[i] ** 0.5:.2g} times as large as its noise "
                f"model says, so the intervals are widened. Check the physics, or {advice}."
            )


def _zeros(estimate: Estimate, quantity: int) -> int:
    table = estimate.problem.track.table
    rows = np.unique(estimate.problem.index.rows)
    return int(np.sum(table.observations(rows[~table.begins[rows]])[..., quantity] == 0))


def _saturation(measured: np.ndarray, predicted: np.ndarray) -> float | None:
    """The highest or lowest value, if readings pile up on it while the model goes beyond."""
    values, counts = np.unique(measured, return_counts=True)
    for side, limit, count in ((-1, values[0], counts[0]), (1, values[-1], counts[-1])):
        # Rounding repeats the next values as often. A count varies by about its root.
        usual = np.max(counts[::-side][1:4], initial=1)
        beyond = side * (predicted[measured == limit] - limit)
        noise = np.median(np.abs(np.diff(predicted - measured))) + NUMERICAL_ERROR * np.std(
            measured
        )
        if count > usual + 2 * np.sqrt(usual) and np.quantile(beyond, 0.75) > 2 * noise:
            return float(limit)
    return None


def _grows(errors: np.ndarray, predicted: np.ndarray) -> bool:
    """Whether errors rank with the signal, and at its top are twice those at its bottom.

    By ranks and medians, so that a few outliers decide nothing.
    """
    order, third = np.argsort(np.abs(predicted)), max(len(errors) // 3, 1)
    size = np.abs(errors)[order]
    if np.median(size[-third:]) < 2 * np.median(size[:third]):
        return False
    correlation = np.corrcoef(np.arange(len(size)), size.argsort().argsort())[0, 1]
    count = len(size) / Spectrum.of(np.sign(errors)).time
    return count > 3 and correlation * np.sqrt(count - 1) > -ndtri(_FALSE_ALARM)


def _outliers(errors: np.ndarray, predicted: np.ndarray) -> np.ndarray:
    """The values that stand out, alone or in a burst, worst first, if they dominate the error."""
    size, alone = np.abs(errors), np.abs(errors - median_filter(errors, 7, mode="mirror"))
    # A scale that comes from a median of few values is itself uncertain.
    threshold = -stdtrit(max(len(errors) / 3, 1), _FALSE_ALARM / len(errors) / 2) / ndtri(0.75)
    # Neighbours' differences give a scale that a slow pattern does not inflate.
    steps = np.abs(np.diff(errors, append=errors[-2])) / np.sqrt(2)
    scale = np.maximum(median_filter(steps, 15, mode="mirror"), np.median(steps))
    # A flood's error is no outlier if those of all floods are large.
    order, alike = np.argsort(predicted), np.empty(len(size))
    alike[order] = median_filter(size[order], 15, mode="mirror")
    usual = np.maximum(alike, np.median(size))
    spikes = (np.minimum(alone, size) > threshold * scale) & (size > threshold * alike / 2)
    gross = size > threshold * usual
    found = np.flatnonzero(spikes | (gross & (gross.mean() <= _FEW)))
    if np.sum(size[found] ** 2) < _DOMINANT * np.sum(size**2):
        return found[:0]
    return found[np.argsort(-size[found])]
