import aphynity_jax as ap

params = {"k": ap.Param(1.0, lower=0.0, per_run=True)}
physics = ap.Physics(lambda t, x, u, p: -p["k"] * x, ("x",), params=params)
residual = ap.Residual(network=ap.MLP((4,)))
encoder = ap.Encoder(frames=4, context=1, width=4)
settings = ap.Settings(steps=60, starts=1, substeps=1, polish=False)
