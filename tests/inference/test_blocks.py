import numpy as np
import pytest
from numpy.testing import assert_allclose

import aphynity_jax as ap
from aphynity_jax.inference.blocks import Blocks, Groups


@pytest.mark.parametrize("columns", [2, 3000])
@pytest.mark.parametrize("seed", range(4))
def test_groups_multiply_as_a_loop_does(seed, columns):
    rng = np.random.default_rng(seed)
    sizes = rng.integers(1, 2 + seed, 12)
    own, other = rng.normal(size=(sizes.sum(), 3)), rng.normal(size=(sizes.sum(), columns))
    parts = [np.split(one, np.cumsum(sizes)[:-1]) for one in (own, other)]
    products = np.array([a.T @ b for a, b in zip(*parts, strict=True)])
    assert_allclose(Groups(sizes).products(own, other), products, atol=1e-12)
    effects = np.concatenate([a @ b for a, b in zip(parts[0], products, strict=True)])
    assert_allclose(Groups(sizes).effects(own, products), effects, atol=1e-12)


@pytest.mark.parametrize("spoiled", [False, True])
@pytest.mark.parametrize("size", [3, 12])
def test_blocks_solve_each_group_even_beside_an_indefinite_one(size, spoiled):
    rng = np.random.default_rng(0)
    columns, cross = rng.normal(size=(5, 3 * size, size)), rng.normal(size=(5, size, 2))
    own = columns.mT @ columns
    if spoiled:
        own[0] = np.ones((size, size)) - 1e-6 * np.eye(size)
    found = Blocks(own, cross, 1e-10).follow(np.eye(2)[None])
    assert np.isfinite(found).all()
    assert_allclose(found[1:], -np.linalg.solve(own[1:], cross[1:]), rtol=1e-6)


def test_a_run_may_have_more_values_of_its_own_than_leverage_is_summed_over():
    rates, t = np.linspace(0.5, 1.5, 33), np.linspace(0, 2, 8)
    params = {"k": ap.Param(np.ones(33), per_run=True)}
    physics = ap.Physics(
        lambda t, x, u, p: -p["k"] * x, [f"x{i}" for i in range(33)], params=params
    )
    x = np.exp(-t[:, None] * rates) + 1e-3 * np.random.default_rng(0).normal(size=(2, 8, 33))
    data = ap.read_data({"t": t, "x": x}, physics)
    result = ap.fit(physics, data, None, settings=ap.Settings(starts=1, substeps=1))
    assert_allclose(list(result.params["k"].values()), [rates, rates], rtol=0.02)
