"""A model file: a damped spring with the damping left out. It is small enough to fit many times."""

import jax.numpy as jnp
import numpy as np

import aphynity_jax as ap


def field(t, x, u, params):
    return jnp.array([x[1], -params["k"] * x[0]])


physics = ap.Physics(field, ("x", "v"), params={"k": ap.Param(2.0, lower=0.0)})
residual = ap.Residual(network=ap.MLP((4,)))
settings = ap.Settings(steps=30, batch_size=5, polish=False, starts=1, substeps=1, window=47)

t = np.arange(48) / 10
phases = np.arange(6)[:, None]
x = np.exp(-0.1 * t) * np.cos(t + phases)
v = -0.1 * x - np.exp(-0.1 * t) * np.sin(t + phases)
arrays = {"t": t, "x": np.stack([x, v], axis=-1)}

# The second rate is so low that validation stops it, and the third overflows.
GRID = {"seed": [0, 1], "learning_rate": [0.01, 1e-12, 1e30]}
