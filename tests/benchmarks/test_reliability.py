"""The first few problems of the reliability benchmark."""

import numpy as np
import pytest

from benchmarks.reliability import KINDS, covered, shortfall


@pytest.mark.parametrize("seed", range(5))
def test_a_fit_from_the_guesses_finds_what_scipy_does_from_the_truth(seed):
    assert shortfall(seed)[0] < 0.1


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_intervals_hold_the_truth(kind):
    # At 95 %, fewer than three in four of these would be a chance in a thousand.
    assert np.mean([covered(kind, seed) for seed in range(0, 24, 2)]) >= 0.75
