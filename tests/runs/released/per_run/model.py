import aphynity_jax as ap

params = {"k": ap.Param(1.0, lower=0.0, per_run=True)}
physics = ap.Physics(lambda t, x, u, p: -p["k"] * x, ("x",), params=params)
residual = None
