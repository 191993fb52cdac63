import aphynity_jax as ap

params = {"loss": ap.Learned(ap.MLP((4,), outputs=1), inputs=1)}
physics = ap.Physics(lambda t, x, u, p: -p["loss"](x), ("x",), params=params)
residual = None
settings = ap.Settings(steps=60, starts=1, substeps=1, polish=False)
