"""Two tanks, modelled without overflow. Data: Schoukens et al., nonlinearbenchmark.org."""

from typing import Any

import jax.numpy as jnp
from scoring import arguments, report

import aphynity_jax as ap


def field(t: Any, x: Any, u: Any, params: Any) -> Any:
    upper, lower = jnp.sqrt(jnp.maximum(x, 1e-6))
    filling = params["k4"] * u[0] - params["k1"] * upper
    return jnp.array([filling, params["k2"] * upper - params["k3"] * lower])


physics = ap.Physics(
    field,
    states=("upper", "lower"),
    inputs=("pump",),
    observed=("lower",),
    params={name: ap.Param(0.1, lower=0.0) for name in ("k1", "k2", "k3", "k4")},
)
# Water runs downhill: what the upper tank loses cannot depend on the lower one. An overflow is
# nothing and then a ramp, which is the shape of silu.
residual = ap.Residual(
    reads={"upper": ("upper", "pump"), "lower": ("upper", "lower", "pump")},
    network=ap.MLP(hidden=(8, 8), activation="silu"),
)


def read(path: Any, part: str) -> ap.Trajectories:
    return ap.read_data(path, physics, dt=4, columns={"pump": f"u{part}", "lower": f"y{part}"})


if __name__ == "__main__":
    args = arguments(__doc__, data="dataBenchmark.csv")
    train, test = read(args.data, "Est"), read(args.data, "Val")
    report(lambda seed: ap.fit(physics, train, residual, seed=seed), test, args, warmup=50)
