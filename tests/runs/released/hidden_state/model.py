import jax.numpy as jnp

import aphynity_jax as ap


def field(t, x, u, params):
    return jnp.array([x[1], -params["k"] * x[0]])


physics = ap.Physics(field, ("x", "v"), observed=("x",), params={"k": 3.0})
residual = ap.Residual(("v",), ("v",), network=ap.MLP((4,)))
