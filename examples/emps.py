"""A positioning stage, modelled as a bare mass. Data: Janot et al., nonlinearbenchmark.org."""

from typing import Any

import flax.linen as nn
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


class Steps(nn.Module):
    """A curve of forty-one soft steps, for detail that a small network would smooth over."""

    @nn.compact
    def __call__(self, x: Any) -> Any:
        steps = jnp.tanh(10 * (x - jnp.linspace(-2, 2, 41)))
        return nn.Dense(1, kernel_init=nn.initializers.zeros)(jnp.concatenate([steps, x]))


# Friction is a force that depends on the velocity. A smooth curve is fitted with the mass, and a
# detailed one after it, so that the detail cannot bias the mass.
residual = ap.Residual.tiered(
    ap.Residual(reads=("velocity",), writes=("velocity",), network=ap.MLP(hidden=(8, 8))),
    ap.Residual(reads=("velocity",), writes=("velocity",), network=Steps()),
)


def read(path: Any) -> ap.Trajectories:
    file = loadmat(path, squeeze_me=True)
    columns = {"t": file["t"], "position": file["qm"], "force": file["gtau"] * file["vir"]}
    return ap.read_data(columns, physics)


if __name__ == "__main__":
    args = arguments(__doc__, train="DATA_EMPS.mat", test="DATA_EMPS_PULSES.mat")
    train, test = read(args.train), read(args.test)
    report(lambda seed: ap.fit(physics, train, residual, seed=seed), test, args, warmup=20)
