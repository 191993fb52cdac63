"""Default fits of ODEs, with nothing compiled beforehand."""

import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING

from benchmarks.isolation import Figures, median_seconds, timed

if TYPE_CHECKING:
    import aphynity_jax as ap

_TRUTH, _GUESSES = (0.55, 0.028, 0.026, 0.84), (0.8, 0.02, 0.02, 0.6)


def imports() -> Figures:
    import jax.numpy  # noqa: F401

    import aphynity_jax as ap

    return timed(lambda: (ap.fit, ap.read_data, ap.Physics))[1]


def predators(hybrid: bool) -> Figures:
    """Lotka-Volterra on 21 rows with 5 % noise. The error is the worst parameter's."""
    import jax.numpy as jnp
    import numpy as np
    from scipy.integrate import solve_ivp
    from scipy.optimize import least_squares

    import aphynity_jax as ap

    def slope(x: np.ndarray, a: float, b: float, c: float, d: float) -> list[float]:
        return [a * x[0] - b * x[0] * x[1], c * x[0] * x[1] - d * x[1]]

    def solved(unknowns: np.ndarray) -> np.ndarray:
        start, params = unknowns[4:], unknowns[:4]
        return solve_ivp(lambda _, x: slope(x, *params), (0, 20), start, t_eval=t, rtol=1e-6).y.T

    def by_scipy() -> np.ndarray:
        return least_squares(lambda u: (solved(u) - x).ravel(), [*_GUESSES, *x[0]], x_scale="jac").x

    t = np.linspace(0, 20, 21)
    x = solved(np.array([*_TRUTH, 30, 4]))
    x *= 1 + 0.05 * np.random.default_rng(0).normal(size=x.shape)
    params = dict(zip("abcd", _GUESSES, strict=True))
    physics = ap.Physics(lambda t, x, u, p: jnp.array(slope(x, **p)), ("x", "y"), params=params)
    fit = _fitting(physics, ap.read_data({"t": t, "x": x[:, 0], "y": x[:, 1]}, physics), hybrid)
    figures = timed(fit)[1] | {"warm_seconds": median_seconds(fit, 2.0)}
    if hybrid:
        return figures
    ours, theirs = list(fit().params.values()), by_scipy()[:4]
    errors = [f"{100 * np.abs(np.divide(one, _TRUTH) - 1).max():.2g} %" for one in (ours, theirs)]
    peer = {"peer": "SciPy", "peer_seconds": median_seconds(by_scipy, 2.0), "peer_error": errors[1]}
    return figures | peer | {"error": errors[0]}


def chain(states: int) -> Figures:
    """Masses joined by springs, without their drag, on ten runs of 100 rows with 1 % noise.

    The error is that of forecasts of two new runs from their true starts, over the data's spread.
    """
    import jax.numpy as jnp
    import numpy as np
    from scipy.integrate import odeint

    import aphynity_jax as ap

    count, rng, t = states // 2, np.random.default_rng(0), np.linspace(0, 20, 100)
    springs = np.eye(count, k=1) + np.eye(count, k=-1) - 2 * np.eye(count)

    def slope(x: np.ndarray, _: float) -> np.ndarray:
        return np.append(x[count:], springs @ x[:count] - 0.3 * x[count:] * abs(x[count:]))

    physics = ap.Physics(
        lambda t, x, u, p: jnp.append(x[count:], p["k"] * jnp.diff(jnp.pad(x[:count], 1), 2)),
        [f"{kind}{i}" for kind in "xv" for i in range(count)],
        params={"k": ap.Param(0.6, lower=0.0)},
    )
    runs = np.array([odeint(slope, start, t) for start in rng.uniform(-1, 1, (12, states))])
    noisy = runs[:10] + 0.01 * runs.std() * rng.normal(size=runs[:10].shape)
    result, figures = timed(_fitting(physics, ap.read_data({"t": t, "x": noisy}, physics), True))
    with warnings.catch_warnings(action="ignore"):
        errors = [result.forecast(run[0], t) - run for run in runs[10:]]
    return figures | {"error": f"{np.sqrt(np.mean(np.square(errors))) / runs.std():.2g}"}


def tanks(path: str) -> Figures:
    """The example's physics with the default residual. The error is the test RMSE."""
    import sys
    from importlib import import_module
    from pathlib import Path

    sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))
    example = import_module("cascaded_tanks")
    result, figures = timed(_fitting(example.physics, example.read(path, "Est"), True))
    with warnings.catch_warnings(action="ignore"):
        error = import_module("scoring").rmse(result, example.read(path, "Val"), 50)
    return figures | {"error": f"{error:.2f} V"}


def _fitting(
    physics: "ap.Physics", data: "ap.Trajectories", hybrid: bool
) -> Callable[[], "ap.Result"]:
    import aphynity_jax as ap

    fit, residual = ap.fit, ap.Residual() if hybrid else None

    def run() -> ap.Result:
        with warnings.catch_warnings(action="ignore"):
            return fit(physics, data, residual, explain=False, progress=False)

    return run
