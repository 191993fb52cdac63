"""A loop in one kernel gives what XLA's separate operations do, whatever a field holds."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from aphynity_jax.kernels import one_kernel
from aphynity_jax.kernels.programs import program

RNG = np.random.default_rng(0)
TABLE = np.sort(RNG.normal(size=3000)).astype(np.float32)
SQUARE = RNG.normal(size=(20, 20)).astype(np.float32) / 9
PLAIN = {
    "arithmetic": lambda x, p: p["k"] * jnp.sin(x) ** 2 - jnp.abs(x) ** 1.3 + jnp.arctan2(x, 2.0),
    "no argument": lambda x, p: 0 * p["k"] * jnp.ones_like(x),
    "a dead branch": lambda x, p: jax.lax.cond(p["k"] > 0, lambda: -x, lambda: 0 * x),
    "indices": lambda x, p: x.at[np.array([0, 2])].add(x[:2]).at[1].set(p["k"])[::-1],
    "moving indices": lambda x, p: jax.vmap(
        lambda row: row.at[(row[:9] * 4).astype(int)].add(row[:9]) / 9
    )(x + TABLE[:, None] * 0).mean(axis=0),
    "a long table": lambda x, p: jnp.asarray(TABLE)[(x * 1000).astype(int)],
    "a layer": lambda x, p: jnp.tanh(x @ SQUARE) - jnp.cumsum(x) / 9,
    "a loop": lambda x, p: jax.lax.while_loop(lambda y: y.max() > 0.1, lambda y: y / 2, x),
}
OTHER = {
    "a sort": lambda x, p: jnp.sort(x),
    "a solve": lambda x, p: jnp.linalg.solve(np.eye(20, dtype="f") + SQUARE * p["k"], x),
    "a transform": lambda x, p: jnp.fft.fft(x).real / 20,
    "two matrices": lambda x, p: (jnp.outer(x, x) @ SQUARE)[0],
    "a callback": lambda x, p: jax.pure_callback(np.cos, x, x),
}
ARGUMENTS = (
    RNG.uniform(size=20).astype(np.float32),
    {"k": np.float32(0.7), "unread": np.ones(3, np.float32), "empty": np.ones((2, 0), np.float32)},
)


def stepped(field, x, params):
    def step(x, _):
        x = x + field(x, params) / 20 + params["empty"].sum()
        return x, x

    return {"states": jax.lax.scan(step, x, length=30)[1], "k": params["k"], "nothing": None}


@pytest.mark.parametrize("name", PLAIN | OTHER)
def test_it_changes_no_result(name):
    function = partial(stepped, (PLAIN | OTHER)[name])
    found = program(loops=True)(lambda *given: function(*given))(*ARGUMENTS)
    plain = jax.jit(function)(*ARGUMENTS)
    jax.tree.map(partial(np.testing.assert_allclose, rtol=1e-5, atol=1e-6), found, plain)


@pytest.mark.parametrize("name", PLAIN | OTHER)
def test_only_what_needs_no_library_is_marked(name):
    def marked(*given):
        return one_kernel.in_one_kernel(partial(stepped, (PLAIN | OTHER)[name], *given))

    assert ("small_call" in jax.jit(marked).lower(*ARGUMENTS).as_text()) == (name in PLAIN)
