from functools import partial

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from aphynity_jax.data.inputs import Interval
from aphynity_jax.errors import AphynityError
from aphynity_jax.solve.rollout import Integrator, advance, rollout
from aphynity_jax.solve.solvers import RK4, RK38

TIMES = np.array([1.0, 1.2, 1.5, 1.6])
START = np.array([1.0, 0.0])


def forced_pendulum(stiffness, t, x, u=None):
    return jnp.stack([x[1], jnp.cos(3 * t) - stiffness * jnp.sin(x[0])])


def states_of(field, integrator, x, times):
    def cross(x, interval):
        return advance(field, integrator, x, *interval)

    return jnp.concatenate([x[None], rollout(cross, x, (times[:-1], np.diff(times)))])


def swing(integrator, times=TIMES):
    """The states, and their derivatives in the stiffness."""

    def states(stiffness):
        field = partial(forced_pendulum, stiffness)
        return states_of(field, integrator, START, times)

    return np.array(
        jax.jit(lambda stiffness: (states(stiffness), jax.jacrev(states)(stiffness)))(2.0)
    )


def test_rolled_stages_take_the_same_step_on_a_grid():
    def field(t, x, u):
        return jnp.cos(3 * t) - jnp.roll(x, 1, axis=0) * x

    x = np.random.default_rng(0).normal(size=(5, 2))
    rolled, plain = (
        jax.jit(partial(advance, field, Integrator(substeps=2, rolled=one)))(x, 1, 0.3)
        for one in (True, False)
    )
    np.testing.assert_allclose(rolled, plain, atol=1e-14)


@pytest.mark.parametrize("solver", [RK4(), RK38()], ids=["classic", "3/8"])
def test_a_rollout_equals_diffeqsolve(solver):
    expected = diffrax.diffeqsolve(
        diffrax.ODETerm(partial(forced_pendulum, 2.0)),
        solver,
        *(TIMES[0], TIMES[-1], None, START),
        saveat=diffrax.SaveAt(ts=TIMES),
        stepsize_controller=diffrax.StepTo(TIMES),
    )
    np.testing.assert_allclose(swing(Integrator(solver))[0], expected.ys, atol=1e-14)


def test_substeps_equal_shorter_intervals():
    finer = np.interp(np.arange(10) / 3, np.arange(4), TIMES)
    expected = swing(Integrator(), finer)[:, ::3]
    np.testing.assert_allclose(swing(Integrator(substeps=3)), expected, atol=1e-14)


def test_remat_and_padding_change_nothing():
    plain, repeats = swing(Integrator()), [0, 0, 1, 2, 3, 3]
    np.testing.assert_allclose(swing(Integrator(remat=True)), plain, atol=1e-14)
    np.testing.assert_allclose(swing(Integrator(), TIMES[repeats]), plain[:, repeats], atol=1e-14)


@pytest.mark.parametrize(
    "integrator", [Integrator(), Integrator(RK38(), substeps=2), Integrator(diffrax.Tsit5())]
)
def test_held_and_linear_inputs_are_integrated_exactly(integrator):
    u, dt = np.array([1.0, -2.0, 4.0, 4.0]), np.array([0.2, 0.5, 0.0])

    def cross(x, one):
        return advance(lambda t, x, share: one.inputs(share), integrator, x, one.t, one.dt)

    @jax.jit
    def integral(ends):
        return rollout(cross, jnp.zeros(()), Interval(TIMES[:-1], dt, u[:-1], ends))

    np.testing.assert_allclose(integral(u[:-1]), [0.2, -0.8, -0.8], atol=1e-12)
    np.testing.assert_allclose(integral(u[1:]), [-0.1, 0.4, 0.4], atol=1e-12)


def robertson(k, t, x, u=None):
    slow, medium, fast = k * x[0], 1e4 * x[1] * x[2], 3e7 * x[1] ** 2
    return [medium - slow, slow - medium - fast, fast]


@pytest.mark.parametrize("forward_mode", [False, True])
@pytest.mark.slow
def test_an_implicit_solver_matches_scipy_on_robertsons_stiff_reaction(forward_mode):
    start, k, h = np.array([1.0, 0.0, 0.0]), 0.04, 1e-5
    integrator = Integrator(
        diffrax.Kvaerno5(), rtol=1e-8, mode="forward" if forward_mode else "reverse"
    )

    def left(k):
        def field(t, x, u):
            return jnp.stack(robertson(k, t, x))

        return advance(field, integrator, start, 0, 40, np.array([1, 1e-5, 1]))[0]

    def expected(k):
        solution = solve_ivp(partial(robertson, k), (0, 40), start, "LSODA", rtol=1e-11, atol=1e-14)
        return solution.y[0, -1]

    both = (lambda k: jax.jvp(left, (k,), (1.0,))) if forward_mode else jax.value_and_grad(left)
    value, slope = jax.jit(both)(k)
    assert value == pytest.approx(expected(k), rel=1e-6)
    assert slope == pytest.approx((expected(k + h) - expected(k - h)) / (2 * h), rel=1e-4)


def test_a_failed_adaptive_solve_is_nan_and_spares_the_rest_of_the_batch():
    def solve(x):
        return advance(lambda t, x, u: x**2, Integrator(diffrax.Tsit5()), x, 0, 1)

    np.testing.assert_allclose(jax.jit(jax.vmap(solve))(np.array([0.5, 2])), [1, np.nan], rtol=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"solver": "rk4"}, "diffrax solver"),
        ({"substeps": 0}, "whole number"),
        ({"substeps": 1.5}, "whole number"),
        ({"atol": 0.0}, "positive"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(AphynityError, match=message):
        Integrator(**options)
