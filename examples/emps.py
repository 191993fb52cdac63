"""A positioning stage, modelled as a bare mass. Data: Janot et al., nonlinearbenchmark.org."""

from typing import Any

import jax.numpy as jnp
from scipy.io import loadmat
from scoring import arguments, report

import aphynity_jax as ap


def field(t: Any, x: Any, u: Any, params: Any) -> Any:
    return jnp.array([x[1], u[0] / params["mass"]])


physics = ap.Physics(
    field,
    states=("position", "velocity"),
    inputs=("force",),
    observed=("position",),
    params={"mass": ap.Param(30.0, lower=0.0)},
)
# Friction is a force that depends on the velocity.
residual = ap.Residual(reads=("velocity",), writes=("velocity",))


def read(path: Any) -> ap.Trajectories:
    file = loadmat(path, squeeze_me=True)
    columns = {"t": file["t"], "position": file["qm"], "force": file["gtau"] * file["vir"]}
    return ap.read_data(columns, physics)


if __name__ == "__main__":
    args = arguments(__doc__, train="DATA_EMPS.mat", test="DATA_EMPS_PULSES.mat")
    train, test = read(args.train), read(args.test)
    report(lambda seed: ap.fit(physics, train, residual, seed=seed), test, args, warmup=20)
