import diffrax

import aphynity_jax as ap

physics = ap.Physics(lambda t, x, u, p: -p["k"] * x, ("x",), params={"k": 2.0})
residual = None
settings = ap.Settings(solver=diffrax.LeapfrogMidpoint(), substeps=2)
