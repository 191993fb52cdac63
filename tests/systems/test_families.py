import jax
import jax.numpy as jnp
import numpy as np
import pytest

from aphynity_jax.errors import AphynityError
from aphynity_jax.systems import pendulum, reaction_diffusion, wave

SYSTEMS = [pendulum, reaction_diffusion, wave]


@pytest.mark.parametrize("system", SYSTEMS)
def test_only_the_true_family_starts_near_the_truth(system):
    complete, true = system.physics("complete").params, system.physics("true").params
    for name, value in system.true_params.items():
        assert abs(complete[name].guess / value - 1) >= 0.4
        assert not complete[name].fixed
        assert (true[name].guess, true[name].fixed) == (value, True)
    assert len(system.physics("incomplete").params) == len(complete) - 1


@pytest.mark.parametrize("system", SYSTEMS)
def test_no_physics_keeps_the_grid(system):
    none = system.physics("none")
    assert not none.params
    assert none.grid == system.physics().grid
    assert not none.field(0.0, jnp.ones((4, 4, 2)), None, {}).any()


@pytest.mark.parametrize("system", SYSTEMS)
def test_an_unknown_family_lists_the_valid_ones(system):
    with pytest.raises(AphynityError, match="incomplete, complete, true, none"):
        system.physics("full")


@pytest.mark.parametrize(
    ("system", "settings", "options", "tolerance"),
    [
        (pendulum, {"noise": 0}, {}, 2e-3),
        (reaction_diffusion, {"size": 6}, {}, 1e-4),
        (wave, {"size": 12}, {"order": 4}, 1e-4),
    ],
)
def test_the_true_field_carries_one_frame_to_the_next(system, settings, options, tolerance):
    run = system.simulate(train=1, validation=1, test=1, steps=2, **settings).train[0]
    field = system.physics("true", **options).field
    slope = jax.jit(lambda x: field(0.0, x, None, system.true_params))
    x, dt = run.x[1], run.t[1]
    k1 = slope(x)
    k2 = slope(x + dt / 2 * k1)
    k3 = slope(x + dt / 2 * k2)
    stepped = x + dt / 6 * (k1 + 2 * k2 + 2 * k3 + slope(x + dt * k3))
    np.testing.assert_allclose(stepped, run.x[2], atol=tolerance)


def test_the_pendulums_energy_gives_the_frictionless_field():
    def energy(x):
        return (x[1] ** 2 / 2 - 4 * jnp.cos(x[0]))[None]

    slope = pendulum.physics("hamiltonian").field(
        0.0, jnp.array([0.7, -0.3]), None, {"energy": energy}
    )
    np.testing.assert_allclose(slope, [-0.3, -4 * np.sin(0.7)], rtol=1e-6)
