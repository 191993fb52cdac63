"""Two tanks, with their overflow written out. Data: Schoukens et al., nonlinearbenchmark.org."""

import jax.numpy as jnp
from jax import Array
from scoring import arguments, report

import aphynity_jax as ap

# The upper level is not measured, so its rim sets its unit.
RIM = 10.0


def field(t: Array, x: Array, u: Array, p: dict[str, Array]) -> list[Array]:
    upper, lower = jnp.sqrt(jnp.maximum(x, 1e-6))
    filling = p["pump"] * u[0] - p["drain"] * upper
    spill = jnp.where(x[0] >= RIM, jnp.maximum(filling, 0), 0)
    rising = p["inflow"] * upper + p["caught"] * spill - p["outflow"] * lower
    return [filling - spill, jnp.where(x[1] >= p["rim"], jnp.minimum(rising, 0), rising)]


physics = ap.Physics(
    field,
    states=("upper", "level"),
    inputs=("voltage",),
    observe=lambda t, x, u, p: x[1:] + p["offset"],
    observed=("lower",),
    params={name: ap.Param(0.05, lower=0.0) for name in ("pump", "drain", "inflow", "outflow")}
    | {"caught": ap.Param(0.5, lower=0.0), "rim": 10.0, "offset": 0.0},
    initial={"upper": 5.0, "level": 5.0},
    events=[
        ap.Event(lambda t, x, u, p: x[0] - RIM, lambda t, x, u, p: [RIM, x[1]], "up"),
        ap.Event(lambda t, x, u, p: x[1] - p["rim"], lambda t, x, u, p: [x[0], p["rim"]], "up"),
    ],
)
residual = ap.Residual(
    reads={"upper": ("upper", "voltage"), "level": ("upper", "level")},
    network=ap.MLP(hidden=(8, 8), activation="silu"),
)

if __name__ == "__main__":
    args = arguments(__doc__, data="dataBenchmark.csv")
    train, test = (
        ap.read_data(args.data, physics, dt=4, columns={"voltage": f"u{part}", "lower": f"y{part}"})
        for part in ("Est", "Val")
    )
    report(
        lambda seed: ap.fit(physics, train, residual, seed=seed, explain=False),
        test,
        args,
        warmup=50,
    )
