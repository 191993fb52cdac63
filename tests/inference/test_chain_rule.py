"""Both ways to carry changes along windows, against the plain recurrence."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from aphynity_jax.data.timeline import tabulate
from aphynity_jax.data.trajectories import Trajectories, Trajectory
from aphynity_jax.data.windows import tile
from aphynity_jax.inference import chain_rule
from aphynity_jax.inference.simulation import WindowIndex


@pytest.mark.parametrize("turn", [0, 10**6], ids=["in step", "banded"])
@pytest.mark.parametrize("seed", range(4))
def test_changes_follow_the_recurrence_and_its_transpose(seed, turn, monkeypatch):
    monkeypatch.setattr(chain_rule, "_TURN", turn)
    rng, count = np.random.default_rng(seed), seed + 1
    runs = (
        Trajectory(np.arange(float(n)), np.ones((n, 1)), np.zeros((n, 0)), str(i))
        for i, n in enumerate(rng.integers(2, 30, 3))
    )
    table = tabulate(Trajectories(tuple(runs), ("x",), ()), "hold", 1)
    index = WindowIndex(table, tile(table, 7))
    steps = rng.normal(size=(len(index), count, count)) / count
    kicks, weights = rng.normal(size=(2, len(index), count, 3))
    expected = kicks.copy()
    for entry in np.setdiff1d(np.arange(len(index)), index.first):
        expected[entry] += steps[entry] @ expected[entry - 1]
    assert_allclose(chain_rule.carried(index, steps, kicks.copy()), expected, atol=1e-10)
    pulled = chain_rule.carried(index, steps, weights.copy(), backward=True)
    assert_allclose((pulled * kicks).sum(axis=(0, 1)), (weights * expected).sum(axis=(0, 1)))
