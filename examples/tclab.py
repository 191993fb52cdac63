"""Two heaters, modelled by a linear heat balance. Data: APMonitor's Temperature Control Lab."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from scoring import arguments, report

import aphynity_jax as ap


def field(t: Any, x: Any, u: Any, params: Any) -> Any:
    plates, sensors = x[:2], x[2:]
    heating = jnp.array([params["gain1"], params["gain2"]]) * u
    cooling = params["loss"] * (plates - params["ambient"])
    exchange = params["exchange"] * (plates[::-1] - plates)
    return jnp.concatenate([heating - cooling + exchange, (plates - sensors) / params["lag"]])


physics = ap.Physics(
    field,
    states=("plate_1", "plate_2", "temperature_1", "temperature_2"),
    observed=("temperature_1", "temperature_2"),
    initial={"plate_1": 25.0, "plate_2": 25.0},
    inputs=("heater_1", "heater_2"),
    params={
        "gain1": ap.Param(0.01, lower=0.0),
        "gain2": ap.Param(0.01, lower=0.0),
        "loss": ap.Param(0.01, lower=0.0),
        "exchange": ap.Param(0.01, lower=0.0),
        "lag": ap.Param(10.0, lower=0.0),
        "ambient": ap.Param(25.0, per_run=True),
    },
)
WARMUP = 30

if __name__ == "__main__":
    args = arguments(__doc__, first="one record of both heaters", second="the other")
    records = ap.read_data([args.first, args.second], physics)
    # The last quarter of each record is the test. The rows just before it set the plates.
    train = replace(records, runs=tuple(run[: 3 * len(run) // 4] for run in records))
    test = replace(records, runs=tuple(run[3 * len(run) // 4 - WARMUP :] for run in records))
    report(lambda seed: ap.fit(physics, train, seed=seed), test, args, WARMUP)
