"""Plan a force that brings the spring to rest at x = 1, by gradients through the forecast."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy.integrate import solve_ivp

import aphynity_jax as ap


def field(t, x, u, params):
    return [x[1], (u[0] - params["stiffness"] * x[0]) / params["mass"]]


physics = ap.Physics(field, ("x", "v"), inputs=("force",), params={"stiffness": 2.0, "mass": 1.0})
data = ap.read_data("tutorials/spring.csv", physics)
result = ap.fit(physics, data, ap.Residual(reads=("v",), writes=("v",)))

start, target, ts = [-1.0, 0.0], np.array([1.0, 0.0]), np.linspace(0, 3, 31)


def plan(model, params=None):
    def cost(force):
        end = model.forecast(start, ts, force, params=params)[-1]
        return jnp.sum((end - target) ** 2) + 1e-4 * jnp.mean(force**2)

    optimiser = optax.adam(optax.cosine_decay_schedule(0.2, 300))

    @jax.jit
    def improve(force, state):
        updates, state = optimiser.update(jax.grad(cost)(force), state)
        return optax.apply_updates(force, updates), state

    force = jnp.zeros(len(ts))
    state = optimiser.init(force)
    for _ in range(300):
        force, state = improve(force, state)
    return np.asarray(force)


def miss(force):
    """How far from the target the true spring ends, with the drag that the physics lacks."""

    def true_field(t, state, push):
        x, v = state
        return [v, (push - 4 * x) / 2 - 0.5 * v * abs(v)]

    state = start
    for push, step in zip(force, np.diff(ts), strict=False):
        state = solve_ivp(true_field, (0, step), state, args=(push,), rtol=1e-8).y[:, -1]
    return float(np.linalg.norm(state - target))


# The physics alone is given the hybrid's stiffness and mass, so that it lacks only the drag.
misses = {
    "hybrid": miss(plan(result)),
    "physics alone": miss(plan(result.physics_alone, result.params)),
}
for name, distance in misses.items():
    print(f"The plan of the {name} misses the target by {distance:.3f}.")
