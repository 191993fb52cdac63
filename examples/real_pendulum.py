"""A real pendulum, modelled without friction. Data: Kaheman et al., arXiv:2205.06231."""

from typing import Any

import jax.numpy as jnp
from scipy.io import loadmat
from scoring import arguments, report, root_mean_square

import aphynity_jax as ap


def field(t: Any, x: Any, u: Any, params: Any) -> Any:
    angle, rate = x
    return jnp.array([rate, params["w2"] * jnp.sin(angle)])  # It hangs at an angle of π.


# Only the angle is fitted. The file's rate departs from the angle's derivative by a ripple in step
# with the swing, which a residual would learn as a force.
physics = ap.Physics(
    field, ("angle", "rate"), observed=("angle",), params={"w2": ap.Param(25.0, lower=0.0)}
)
# Friction is a torque that depends on the rate.
residual = ap.Residual(reads=("rate",), writes=("rate",))


if __name__ == "__main__":
    args = arguments(__doc__, data="SinglePendulumDataForParameterEstimation.mat")
    train = ap.read_data(args.data, physics, dt=1e-3, columns={"angle": "Y_id:1"})
    test = ap.read_data(args.data, physics, dt=1e-3, columns={"angle": "Y_vad:1"})
    pieces = loadmat(args.data)["Y_vad"].ravel()

    def from_first_samples(result: ap.Result) -> float:
        errors = [
            result.forecast(piece[:, 0], run.t)[:, 0] - piece[0]
            for piece, run in zip(pieces, test, strict=True)
        ]
        return root_mean_square(errors)

    def fit(seed: int) -> ap.Result:
        return ap.fit(physics, train, residual, seed=seed)

    report(fit, test, args, warmup=100, score=from_first_samples)
