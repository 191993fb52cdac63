"""A real pendulum, modelled without friction. Data: Kaheman et al., arXiv:2205.06231."""

from typing import Any

import jax.numpy as jnp
from scoring import arguments, report

import aphynity_jax as ap


def field(t: Any, x: Any, u: Any, params: Any) -> Any:
    angle, rate = x
    return jnp.array([rate, params["w2"] * jnp.sin(angle)])  # It hangs at an angle of π.


physics = ap.Physics(field, ("angle", "rate"), params={"w2": ap.Param(25.0, lower=0.0)})
# Friction is a torque that depends on the rate.
residual = ap.Residual(reads=("rate",), writes=("rate",))


def read(path: Any, part: str) -> ap.Trajectories:
    columns = {"angle": f"Y_{part}:1", "rate": f"Y_{part}:2"}
    return ap.read_data(path, physics, dt=1e-3, columns=columns)


if __name__ == "__main__":
    args = arguments(__doc__, data="SinglePendulumDataForParameterEstimation.mat")
    train, test = read(args.data, "id"), read(args.data, "vad")
    report(lambda seed: ap.fit(physics, train, residual, seed=seed), test, args, channels=slice(1))
