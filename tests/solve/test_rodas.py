"""Rodas5P against a closed form, and against SciPy's Radau on the classic stiff problems."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from aphynity_jax.solve.rodas import Rodas5P
from aphynity_jax.solve.rollout import Integrator, advance


def robertson(x, k):
    slow, medium, fast = 0.04 * k * x[0], 1e4 * x[1] * x[2], 3e7 * x[1] ** 2
    return [medium - slow, slow - medium - fast, fast]


def hires(x, k):
    bound = 280 * k * x[5] * x[7]
    return [
        -1.71 * x[0] + 0.43 * x[1] + 8.32 * x[2] + 0.0007,
        1.71 * x[0] - 8.75 * x[1],
        -10.03 * x[2] + 0.43 * x[3] + 0.035 * x[4],
        8.32 * x[1] + 1.71 * x[2] - 1.12 * x[3],
        -1.745 * x[4] + 0.43 * x[5] + 0.43 * x[6],
        -bound + 0.69 * x[3] + 1.71 * x[4] - 0.43 * x[5] + 0.69 * x[6],
        bound - 1.81 * x[6],
        -bound + 1.81 * x[6],
    ]


def van_der_pol(x, k):
    return [x[1], 1000 * k * (1 - x[0] ** 2) * x[1] - x[0]]


def test_it_converges_at_the_fifth_order_on_a_field_that_reads_the_time():
    terms = diffrax.ODETerm(lambda t, y, _: -jnp.cos(t) * y**2)
    step = jax.jit(lambda t, h, y: Rodas5P().step(terms, t, t + h, y, None, None, False)[0])
    errors = []
    for count in (16, 32, 64):
        y = jnp.ones(1)
        for i in range(count):
            y = step(2 * i / count, 2 / count, y)
        errors.append(abs(y[0] - 1 / (1 + np.sin(2))))
    np.testing.assert_allclose(-np.diff(np.log2(errors)), 5, atol=0.4)


@pytest.mark.parametrize(
    ("system", "start", "end", "scale", "mode"),
    [
        (robertson, [1, 0, 0], 1e5, [1, 1e-5, 1], "reverse"),
        (hires, [1, 0, 0, 0, 0, 0, 0, 0.0057], 321.8122, 1e-2, "forward"),
        pytest.param(van_der_pol, [2, 0], 2000, [1, 1e-3], "forward", marks=pytest.mark.slow),
    ],
)
def test_its_states_and_their_slopes_are_radaus(system, start, end, scale, mode):
    def ours(k):
        integrator = Integrator(Rodas5P(), rtol=1e-8, atol=1e-9, mode=mode)
        return advance(
            lambda t, x, _: jnp.stack(system(x, k)),
            integrator,
            np.array(start, float),
            0,
            end,
            np.array(scale),
        )

    def radau(k):
        return solve_ivp(
            lambda t, x: system(x, k), (0, end), start, "Radau", rtol=1e-9, atol=1e-13
        ).y[:, -1]

    np.testing.assert_allclose(jax.jit(ours)(1.0), radau(1.0), rtol=1e-5)
    slopes = jax.jit((jax.jacfwd if mode == "forward" else jax.jacrev)(ours))(1.0)
    # The steps are chosen for the states, and van der Pol's leaps magnify the slopes' error.
    np.testing.assert_allclose(slopes, (radau(1.0001) - radau(0.9999)) / 0.0002, rtol=3e-3)
