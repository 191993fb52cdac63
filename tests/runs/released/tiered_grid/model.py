import aphynity_jax as ap

grid = ap.Grid(0.4, "periodic")


def field(t, x, u, params):
    return params["d"] * grid.laplacian(x[..., 0])[..., None]


physics = ap.Physics(field, ("heat",), params={"d": 0.05}, grid=grid)
narrow = ap.Residual(pointwise=True, network=ap.MLP((4,)))
residual = ap.Residual.tiered(narrow, ap.Residual(network=ap.ConvNet((4,))))
settings = ap.Settings(steps=60, starts=1, substeps=1, polish=False)
