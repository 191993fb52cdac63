"""Algorithm 1's pure functions, and the objective that they minimise."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import aphynity_jax as ap
from aphynity_jax.inference.objective import losses
from aphynity_jax.training.algorithm import StepInfo

PHYSICS = ap.Physics(lambda t, x, u, p: -p["k"] * x, ("x",), params={"k": ap.Param(2.0, 1.9, 3.0)})
TIMES = np.array([0.0, 0.1, 0.25, 0.3, 0.5])
STATES = np.outer([1.0, 2.0, -1.5], np.exp(-TIMES))[..., None]
step = jax.jit(ap.step)


@pytest.fixture(scope="module")
def start():
    """A trainer on the paper's schedule whose residual is 0.5 x, its state, and a batch."""
    data = ap.read_data({"t": TIMES, "x": STATES}, PHYSICS)
    settings = ap.Settings(tuned=False, multiplier=3.0, multiplier_rate=10.0)
    residual = ap.Residual(network=ap.MLP(hidden=(), skip=False))
    trainer, batches = ap.prepare(PHYSICS, data, residual, validation=data, settings=settings)
    trainer.weights["tier0"]["layer1"]["kernel"] = np.full((1, 1), 0.5, np.float32)
    batch = jax.tree.map(lambda a: a[0], batches(jax.random.key(0), 1))
    return trainer, ap.init(trainer, jax.random.key(0)), batch


def test_a_scope_that_is_still_to_be_found_is_refused():
    data = ap.read_data({"t": TIMES, "x": STATES}, PHYSICS)
    with pytest.raises(ap.AphynityError, match="Only `fit` searches"):
        ap.prepare(PHYSICS, data, ap.Residual.auto(), validation=data)


def test_losses_have_their_closed_forms(start):
    trainer, state, batch = start
    x = STATES[..., 0]
    found = losses(trainer.model, ap.Objective(), state.weights, batch)
    assert_allclose(
        found.trajectory, np.mean((x[:, :1] * np.exp(-1.5 * TIMES) - x) ** 2), rtol=1e-3
    )
    assert_allclose(found.norm, np.mean((0.5 * x) ** 2), rtol=1e-5)

    objective = ap.Objective(norm="relative", supervision="derivative")
    found = losses(trainer.model, objective, state.weights, batch)
    mismatch = np.diff(x) + 1.5 * x[:, :-1] * np.diff(TIMES)
    assert_allclose(found, [np.sum(mismatch**2) / x.size, 0.25], rtol=1e-3)


def test_padding_changes_no_loss_and_no_gradient(start):
    trainer, state, batch = start

    def longer(array, value=None):
        widths = [(0, 0), (0, 3)] + [(0, 0)] * (array.ndim - 2)
        return (
            np.pad(array, widths, "edge")
            if value is None
            else np.pad(array, widths, constant_values=value)
        )

    padded = batch._replace(
        t=longer(batch.t),
        dt=longer(batch.dt, 0),
        u=longer(batch.u, 0),
        u_end=longer(batch.u_end, 0),
        observed=longer(batch.observed, np.nan),
        states=longer(batch.states),
    )
    both = jax.jit(
        jax.value_and_grad(lambda w, b: sum(losses(trainer.model, ap.Objective(), w, b)))
    )
    for plain, other in zip(
        *(jax.tree.leaves(both(state.weights, b)) for b in (batch, padded)), strict=True
    ):
        assert_allclose(plain, other, rtol=1e-6)


def test_the_step_compiles_once(start):
    trainer, state, batch = start
    traces = []

    @jax.jit
    def counted(trainer, state, batch):
        traces.append(1)
        state, info = ap.step(trainer, state, batch)
        return ap.update_lambda(trainer, state, info), info

    seen = []
    for rate in np.linspace(0.05, 0.01, 30, dtype=np.float32):
        state, info = counted(replace(trainer, learning_rate=np.asarray(rate)), state, batch)
        seen.append(info.loss)
    assert len(traces) == 1
    assert not np.allclose(seen[0], seen[-1])
    # The data want a smaller k than its bound allows.
    assert trainer.model.params(state.weights, np.zeros(0), ())["k"] == pytest.approx(1.9, rel=1e-4)


@pytest.mark.parametrize("poison", [np.nan, np.inf, 1e30])
def test_a_step_that_is_not_finite_changes_nothing(start, poison):
    trainer, state, batch = start
    after, info = step(trainer, state, batch._replace(states=batch.states * np.float32(poison)))
    after = ap.update_lambda(trainer, after, info)
    assert not info.finite
    assert after.step == 1
    jax.tree.map(assert_array_equal, after._replace(step=state.step), state)


def test_a_stopped_state_stays(start):
    trainer, state, batch = start
    stopped = state._replace(stopped=jnp.array(True))
    jax.tree.map(assert_array_equal, step(trainer, stopped, batch)[0], stopped)


def test_lambda_follows_each_rule(start):
    trainer, state, _ = start

    def updated(loss, norm, **changes):
        info = StepInfo(jnp.float32(loss), jnp.float32(norm), True)
        return float(ap.update_lambda(replace(trainer, **changes), state, info).multiplier)

    assert updated(0.25, 1) == 3 + 10 * 0.25
    assert updated(0.25, 1, objective=ap.Objective(fixed_multiplier=True)) == 3
    assert updated(1e-6, 1, tuned=True) == 3 * 11
    assert updated(1, 0.5, tuned=True) == 5
    assert updated(1, 0, tuned=True) == 3
    # Never fewer than the residual has equations.
    state = state._replace(multiplier=jnp.float32(0.5))
    assert updated(1, 0, tuned=True) == len(trainer.model.tiers[-1].writes) == 1


def test_without_the_norm_a_perfect_fit_has_nothing_to_shrink(start):
    trainer, state, batch = start
    unobserved = batch._replace(observed=np.full_like(batch.observed, np.nan))
    kernels = [
        step(replace(trainer, objective=ap.Objective(norm=norm)), state, unobserved)[0].weights
        for norm in ("none", "absolute")
    ]
    kernels = [weights["tier0"]["layer1"]["kernel"].item() for weights in kernels]
    assert kernels == pytest.approx([0.5, 0.49])
