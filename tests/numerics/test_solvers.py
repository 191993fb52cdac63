import diffrax
import jax.numpy as jnp
import numpy as np
import pytest

from aphynity_jax.numerics.solvers import RK4, RK38


def step(solver, field, start, end, y):
    term = diffrax.ODETerm(lambda t, y, _: field(t, y))
    return solver.step(term, start, end, y, None, None, False)[0]


@pytest.mark.parametrize("solver", [RK4(), RK38()], ids=["classic", "3/8"])
def test_the_fitted_order_is_four(solver):
    # Nonlinear and dependent on time, so that every order condition counts.
    def error(steps):
        y, t = np.float64(1), np.linspace(0, 2, steps + 1)
        for index in range(steps):
            y = step(solver, lambda t, y: -np.cos(t) * y**2, t[index], t[index + 1], y)
        return abs(y - 1 / (1 + np.sin(2)))

    steps = [40, 80, 160]
    slope = np.polyfit(np.log(steps), np.log([error(each) for each in steps]), 1)[0]
    assert slope == pytest.approx(-4, abs=0.2)


@pytest.mark.parametrize(("solver", "expected"), [(RK4(), 5 / 24), (RK38(), 11 / 54)])
def test_a_quadrature_is_simpsons_rule_or_the_three_eighths_rule(solver, expected):
    assert step(solver, lambda t, y: t**4, 0.0, 1.0, 0.0) == pytest.approx(expected, rel=1e-14)


def test_adaptive_steps_are_refused_for_want_of_an_error_estimate():
    term = diffrax.ODETerm(lambda t, y, _: -y)
    controller = diffrax.PIDController(1e-3, 1e-6)
    with pytest.raises(RuntimeError, match="error estimate"):
        diffrax.diffeqsolve(term, RK4(), 0, 1, 0.1, jnp.ones(1), stepsize_controller=controller)
