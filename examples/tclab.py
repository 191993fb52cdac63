"""Two heaters, modelled by a linear heat balance. Data: APMonitor's Temperature Control Lab."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from scoring import arguments, report

import aphynity_jax as ap


def field(t: Any, x: Any, u: Any, params: Any) -> Any:
    heating = jnp.array([params["gain1"], params["gain2"]]) * u
    return heating + params["loss"] * (params["ambient"] - x) + params["exchange"] * (x[::-1] - x)


physics = ap.Physics(
    field,
    states=("temperature_1", "temperature_2"),
    inputs=("heater_1", "heater_2"),
    params={
        "gain1": ap.Param(0.01, lower=0.0),
        "gain2": ap.Param(0.01, lower=0.0),
        "loss": ap.Param(0.01, lower=0.0),
        "exchange": ap.Param(0.01, lower=0.0),
        "ambient": ap.Param(25.0, per_run=True),
    },
)

if __name__ == "__main__":
    args = arguments(__doc__, first="one record of both heaters", second="the other")
    records = ap.read_data([args.first, args.second], physics)
    # The last quarter of each record is the test.
    train = replace(records, runs=tuple(run[: 3 * len(run) // 4] for run in records))
    test = replace(records, runs=tuple(run[3 * len(run) // 4 :] for run in records))
    report(lambda seed: ap.fit(physics, train, seed=seed), test, args)
