"""Cascaded tanks by jax-sysid: the same physics, guesses, network and warm-up as ours.

It pins an older JAX, so it runs in an environment of its own: python sysid_tanks.py DATA.csv
"""

import json
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
from jax_sysid.models import Model
from scipy.optimize import least_squares

_UNITS, _STEP, _WARMUP = 32, 4.0, 50


def main(path: str) -> None:
    u, u_test, y, y_test = np.genfromtxt(path, delimiter=",", skip_header=1, usecols=range(4)).T
    centre = np.array([y.mean(), y.mean(), u.mean()])
    spread = np.array([y.std(), y.std(), u.std()])

    def rate(x: jax.Array, u: jax.Array, params: list[jax.Array]) -> jax.Array:
        k, first, bias, last = params
        upper, lower = jnp.sqrt(jnp.maximum(x, 1e-6))
        known = jnp.array([k[3] * u[0] - k[0] * upper, k[1] * upper - k[2] * lower])
        return known + jax.nn.silu((jnp.append(x, u) - centre) / spread @ first + bias) @ last / 100

    def step(x: jax.Array, u: jax.Array, params: list[jax.Array]) -> jax.Array:
        return x + _STEP * rate(x + _STEP / 2 * rate(x, u, params), u, params)

    began, rng = time.perf_counter(), np.random.default_rng(0)
    model = Model(2, 1, 1, state_fcn=step, output_fcn=lambda x, u, params: x[1:])
    network = [rng.normal(size=(3, _UNITS)) / np.sqrt(3), np.zeros(_UNITS), np.zeros((_UNITS, 2))]
    model.init(params=[np.full(4, 0.1), *network], x0=np.full(2, y[0]))
    model.loss(rho_x0=1e-4, rho_th=1e-4)
    model.optimization(adam_epochs=1000, lbfgs_epochs=1000, iprint=-1)
    model.fit(y[:, None], u[:, None])
    seconds = time.perf_counter() - began

    def errors(start: np.ndarray, rows: int | None = _WARMUP) -> np.ndarray:
        return np.ravel(model.predict(start, u_test[:rows, None])[0]) - y_test[:rows]

    start = least_squares(errors, np.full(2, y_test[0]), diff_step=1e-4).x
    error = np.sqrt(np.mean(errors(start, None)[_WARMUP:] ** 2))
    print(json.dumps({"peer_seconds": seconds, "peer_error": f"{error:.2f} V"}))


if __name__ == "__main__":
    main(sys.argv[1])
