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


# Friction is a force that depends on the velocity. The smooth curve is for the mass. The detailed
# one forecasts better, but its detail takes over part of the inertia.
smooth = ap.Residual(reads=("velocity",), writes=("velocity",), network=ap.MLP(hidden=(8, 8)))
detailed = ap.Residual(reads=("velocity",), writes=("velocity",), network=Steps())


def read(path: Any) -> ap.Trajectories:
    file = loadmat(path, squeeze_me=True)
    columns = {"t": file["t"], "position": file["qm"], "force": file["gtau"] * file["vir"]}
    return ap.read_data(columns, physics)


if __name__ == "__main__":
    args = arguments(__doc__, train="DATA_EMPS.mat", test="DATA_EMPS_PULSES.mat")
    train, test = read(args.train), read(args.test)
    print("A smooth friction curve")
    report(lambda seed: ap.fit(physics, train, smooth, seed=seed), test, args, warmup=20)
    print("A detailed one, which starts at zero and so needs no seed")
    args.seeds = 1
    report(lambda _: ap.fit(physics, train, detailed), test, args, warmup=20)
