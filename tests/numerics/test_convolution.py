from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from aphynity_jax.numerics.convolution import convolve

MODES = {"zeros": "constant", "periodic": "wrap", "neumann": "edge", "dirichlet": "edge"}


def twin(x, kernel, grid, boundary):
    if kernel.ndim == 2:
        return kernel.T @ x
    x = x.reshape(-1, *grid)
    for axis, name in enumerate(boundary, start=1):
        x = jnp.pad(jnp.moveaxis(x, axis, 0), [(1, 1)] + [(0, 0)] * len(grid), MODES[name])
        if name == "dirichlet":
            x = x.at[0].multiply(-1).at[-1].multiply(-1)
        x = jnp.moveaxis(x, 0, axis)
    y = lax.conv(x[None], jnp.moveaxis(kernel, (-1, -2), (0, 1)), (1,) * len(grid), "VALID")
    return y.reshape(kernel.shape[-1], -1)


def normal(*shapes):
    rng = np.random.default_rng(0)
    return [rng.normal(size=shape) for shape in shapes]


def assert_same_derivatives(ours, theirs, x, kernel):
    def everything(function):
        y, pull_back = jax.vjp(function, x, kernel)
        tangent = jax.jvp(function, (x, kernel), (np.cos(x), np.cos(kernel)))[1]
        return y, tangent, *pull_back(jnp.sin(y))

    for actual, expected in zip(*jax.jit(lambda: (everything(ours), everything(theirs)))()):  # noqa: B905
        np.testing.assert_allclose(actual, expected, atol=1e-10)


# The channel counts reach every way of dividing the axes between stacking and adding up.
@pytest.mark.parametrize(
    ("grid", "boundary", "inputs", "outputs"),
    [
        ((5, 4), (), 2, 3),
        ((5,), ("periodic",), 2, 3),
        ((5,), ("dirichlet",), 3, 2),
        ((5, 4), ("zeros", "neumann"), 3, 3),
        ((4, 5), ("neumann", "periodic"), 1, 5),
        ((5, 4), ("periodic", "dirichlet"), 5, 1),
        ((1, 2), ("neumann", "periodic"), 2, 2),
        ((3, 4, 5), ("dirichlet", "zeros", "periodic"), 2, 3),
        ((5, 3, 4), ("periodic", "neumann", "neumann"), 10, 1),
    ],
)
def test_values_and_derivatives_match_the_stock_convolution(grid, boundary, inputs, outputs):
    x, kernel = normal((2, inputs, np.prod(grid)), (*(3,) * len(boundary), inputs, outputs))
    ours, theirs = (
        jax.vmap(partial(function, grid=grid, boundary=boundary), (0, None))
        for function in (convolve, twin)
    )
    assert_same_derivatives(ours, theirs, x, kernel)
