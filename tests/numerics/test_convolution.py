from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.test_util import check_grads

from aphynity_jax.errors import AphynityError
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
    def everything(function, x, kernel):
        y, pull_back = jax.vjp(function, x, kernel)
        tangent = jax.jvp(function, (x, kernel), (jnp.cos(x), jnp.cos(kernel)))[1]
        return y, tangent, *pull_back(jnp.sin(y))

    both = jax.jit(lambda *operands: [everything(f, *operands) for f in (ours, theirs)])
    for actual, expected in zip(*both(x, kernel), strict=True):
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
        ((1, 3), ("periodic", "periodic"), 1, 4),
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


CONVOLVE = partial(convolve, grid=(4, 3), boundary=("neumann", "periodic"))
TWIN = partial(twin, **CONVOLVE.keywords)


@pytest.mark.parametrize("axes", [(None, 0), (1, 0), (2, None)])
def test_vmap_over_fields_or_kernels_or_both(axes):
    x, kernel = normal((2, 12), (3, 3, 2, 3))
    x, kernel = (
        each if axis is None else np.stack([each, each**2], axis)
        for each, axis in zip((x, kernel), axes, strict=True)
    )
    assert_same_derivatives(jax.vmap(CONVOLVE, axes), jax.vmap(TWIN, axes), x, kernel)


@pytest.mark.parametrize("axes", [(0, 0), (0, None)], ids=["sweep", "shared weights"])
def test_each_member_of_a_vmap_gets_its_own_gradient(axes):
    x, kernel = normal((2, 3, 2, 12), (2, 3, 3, 2, 3) if axes[1] == 0 else (3, 3, 2, 3))

    def gradients(function):
        def loss(x, kernel):
            return jnp.sum(jax.vmap(function, (0, None))(x, kernel) ** 2)

        return jax.jit(jax.vmap(jax.grad(loss, (0, 1)), axes))(x, kernel)

    for actual, expected in zip(gradients(CONVOLVE), gradients(TWIN), strict=True):
        np.testing.assert_allclose(actual, expected, atol=1e-9)


def test_a_large_batch_goes_in_chunks_to_the_same_result():
    x, kernel = normal((12, 1, 4096), (3, 1, 2))
    ours, theirs = (
        jax.vmap(partial(function, grid=(4096,), boundary=("periodic",)), (0, None))
        for function in (convolve, twin)
    )
    assert "while" in jax.jit(ours).lower(x, kernel).as_text()
    assert_same_derivatives(ours, theirs, x, kernel)


def test_second_derivatives_match_finite_differences():
    function = jax.jit(lambda x, kernel: jnp.sin(convolve(x, kernel, (4,), "neumann")))
    check_grads(function, normal((2, 4), (3, 2, 2)), order=2, modes=["rev"])


@pytest.mark.parametrize("taps", [(), (3, 3)])
def test_the_path_for_accelerators_gives_the_same_result(monkeypatch, taps):
    taken = []

    def not_a_cpu(*operands, cpu, default):
        taken.append(default)
        return default(*operands)

    monkeypatch.setattr(lax, "platform_dependent", not_a_cpu)
    # No other test has these shapes, so no trace of the CPU's path is reused.
    assert_same_derivatives(CONVOLVE, TWIN, *normal((7, 12), (*taps, 7, 2)))
    assert {default.keywords["result"] for default in taken} == {"input", "kernel", "output"}


@pytest.mark.parametrize(
    ("kernel", "boundary", "message"),
    [
        ((3, 3, 2, 2), "wrap", "periodic"),
        ((3, 3, 2, 2), ("zeros",), "one for each axis"),
        ((9, 2, 2), "zeros", "three taps"),
        ((3, 3, 1, 2), "zeros", "three taps"),
    ],
)
def test_bad_arguments_are_refused(kernel, boundary, message):
    with pytest.raises(AphynityError, match=message):
        convolve(np.ones((2, 12)), np.ones(kernel), (4, 3), boundary)
