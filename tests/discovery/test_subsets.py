from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose

from aphynity_jax.discovery.subsets import Regression


@pytest.mark.parametrize("seed", range(5))
def test_the_search_against_every_subset(seed):
    rng = np.random.default_rng(seed)
    alike = rng.normal(size=(40, 11)) + 3 * rng.normal(size=(40, 1))
    columns, target = alike * 10.0 ** rng.uniform(-3, 3, 11), alike[:, [0, 3, 5, 8]].sum(axis=1)
    target += rng.normal(size=40)
    both = np.column_stack([columns, target])
    regression = Regression(both.T @ both, np.arange(11) < 2)
    found = regression.search(4)

    def fitted(subset):
        return np.linalg.lstsq(columns[:, [0, 1, *(2 + i for i in subset)]], target)

    for size in range(4):
        best = min(combinations(range(9), size), key=lambda subset: fitted(subset)[1])
        amounts, (loss,), *_ = fitted(best)
        assert found[frozenset(best)] == pytest.approx(loss)
        solution = regression.solution(frozenset(best))
        assert_allclose(solution[solution != 0], amounts, rtol=1e-6)


def test_a_copy_of_a_free_column_gains_nothing():
    x, target = np.random.default_rng(0).normal(size=(2, 30))
    both = np.column_stack([x, -3 * x, x**2, target])
    gains = Regression(both.T @ both, np.array([True, False, False])).gains(frozenset())
    assert gains[0] == 0 < gains[1]
