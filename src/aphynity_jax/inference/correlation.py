"""How errors are correlated from row to row, read from their spectrum.

The cosine transform turns a stationary series into nearly independent coefficients. Their variances
are either all the same (white noise), or those of a first-order process with white noise on top.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.fft import dct
from scipy.special import chdtrc

# Evidence of this many nats, or odds of twenty to one, is what every comparison calls decisive.
DECISIVE = 3.0
# The chance that white noise alone makes some band of frequencies stand out.
_FALSE_ALARM = 1e-3
_WHITE_SHARES = np.array([0, 0.01, 0.1, 0.3, 0.6, 0.8, 0.9, 0.97])


@lru_cache(maxsize=64)
def band_edges(length: int) -> np.ndarray:
    """Frequencies in bands of half an octave."""
    edges = np.ceil(2 ** np.arange(0, np.log2(length), 0.5)).astype(int)
    return np.unique(np.r_[0, edges, length])


def band_energy(series: np.ndarray) -> np.ndarray:
    """(band, ...): the sum of squares of (row, ...) within each band."""
    squares = np.square(dct(series.astype(float), axis=0, norm="ortho"))
    return np.add.reduceat(squares, band_edges(len(series))[:-1], axis=0)


@dataclass(frozen=True, eq=False)
class Spectrum:
    """What is known of the variance of the errors in each band.

    Attributes:
        white: Whether they pass for independent noise.
        candidates: (candidate, band) variances.
        weights: (candidate,) their posterior probabilities.
        freedom: The number of errors, less what the fit used up.
        time: How many rows are worth one independent error.
    """

    white: bool
    candidates: np.ndarray
    weights: np.ndarray
    freedom: float
    time: float

    @classmethod
    def of(cls, errors: np.ndarray, leverage: np.ndarray | float = 0.0) -> "Spectrum":
        """`leverage` is how many degrees of freedom the fit took from each band."""
        widths, energy = np.diff(band_edges(len(errors))), band_energy(errors) + 1e-300
        freedom = np.maximum(widths - leverage, 1e-3)
        total, shapes = freedom.sum(), _shapes(len(errors))
        levels = (energy / shapes).sum(axis=1) / total
        likelihoods = -(total * np.log(levels) + np.log(shapes) @ freedom) / 2
        weights = np.exp(likelihoods[1:] - likelihoods[1:].max())
        correlated = np.log(weights.mean()) + likelihoods[1:].max() - likelihoods[0] > DECISIVE
        candidates = levels[:, None] * shapes
        candidates, weights = (
            (candidates[1:], weights) if correlated else (candidates[:1], np.ones(1))
        )
        weights = weights / weights.sum()
        # A band that no candidate describes, such as a resonance, is taken at face value.
        counted = np.maximum(freedom, 1)
        peaks = chdtrc(counted, energy / (weights @ candidates)) < _FALSE_ALARM / len(widths)
        candidates = np.maximum(candidates, peaks * energy / counted)
        white = not (correlated or peaks.any())
        return cls(white, candidates, weights, total, 1.0 if white else _time(energy, widths))

    def variance(self, energy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of sums of the errors whose weights have this (band, sum) energy.

        Returns:
            Each variance, and the variance of its logarithm over the candidates.
        """
        logarithms = np.log(self.candidates @ energy + 1e-300)
        centre = self.weights @ logarithms
        return np.exp(centre), self.weights @ (logarithms - centre) ** 2


@lru_cache(maxsize=64)
def _shapes(length: int) -> np.ndarray:
    """(candidate, band) at unit variance: white noise, then every memory up to the whole record."""
    edges = band_edges(length)
    rho = np.exp(-1 / np.geomspace(0.5, max(length, 1), 20))[:, None]
    frequency = np.pi * (edges[:-1] + edges[1:] - 1) / 2 / length
    slow = (1 - rho**2) / (1 - 2 * rho * np.cos(frequency) + rho**2)
    # The mean of a finite record varies less than the spectrum at zero says.
    slow[:, :1] -= 2 * rho * (1 - rho**length) / (length * (1 - rho) ** 2)
    mixed = _WHITE_SHARES[:, None, None] + (1 - _WHITE_SHARES[:, None, None]) * slow
    return np.concatenate([np.ones((1, len(frequency))), mixed.reshape(-1, len(frequency))])


def _time(energy: np.ndarray, widths: np.ndarray) -> float:
    """The variance in the bands where the pattern lies, over the mean variance."""
    density = energy / widths
    floor = energy[-2:].sum() / widths[-2:].sum()
    excess = widths * np.maximum(density - floor * (1 + 2 * np.sqrt(2 / widths)), 0)
    if not excess.any():
        return 1.0
    return max(float(excess @ density / excess.sum() * widths.sum() / energy.sum()), 1.0)
