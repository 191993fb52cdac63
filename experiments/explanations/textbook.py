"""Five textbook systems, each with one term taken out of the physics."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import aphynity_jax as ap

_RUNS, _ROWS = 10, 101
# Of each state's standard deviation.
_NOISE = 0.01


@dataclass(frozen=True)
class System:
    """
    Attributes:
        states: Their names.
        known: The derivatives without the term, from the states and then the parameters.
        params: Their true values.
        missing: The state, the term and its coefficient.
        term: Its value, from the states.
        starts: The corners of the box that initial states are drawn from.
        duration: Of each run.
    """

    states: tuple[str, ...]
    known: Callable[..., list[Any]]
    params: dict[str, float]
    missing: tuple[str, str, float]
    term: Callable[..., Any]
    starts: tuple[Any, Any]
    duration: float

    def physics(self) -> ap.Physics:
        """Every guess is half the true value."""
        guesses = {name: ap.Param(value / 2, lower=0.0) for name, value in self.params.items()}
        return ap.Physics(
            lambda t, x, u, params: jnp.array(self.known(*x, **params)), self.states, params=guesses
        )

    def simulate(self, physics: ap.Physics) -> ap.Trajectories:
        rng, t = np.random.default_rng(0), np.linspace(0, self.duration, _ROWS)
        direction = self.missing[2] * (np.array(self.states) == self.missing[0])

        def slope(_: float, x: np.ndarray) -> np.ndarray:
            return np.array(self.known(*x, **self.params)) + self.term(*x) * direction

        starts = rng.uniform(*self.starts, (_RUNS, len(self.states)))
        x = np.array([solve_ivp(slope, t[[0, -1]], s, "DOP853", t, rtol=1e-10).y.T for s in starts])
        x += _NOISE * x.std(axis=(0, 1)) * rng.standard_normal(x.shape)
        return ap.read_data({"t": t, "x": x}, physics)


SYSTEMS = {
    "duffing": System(
        ("x", "v"),
        lambda x, v, k, c: [v, -k * x - c * v],
        {"k": 1.0, "c": 0.2},
        ("v", "x**3", -0.5),
        lambda x, v: x**3,
        (-2, 2),
        15,
    ),
    "van-der-pol": System(
        ("x", "v"),
        lambda x, v, k, mu: [v, mu * v - k * x],
        {"k": 1.0, "mu": 1.0},
        ("v", "x**2*v", -1.0),
        lambda x, v: x**2 * v,
        (-2, 2),
        15,
    ),
    "lotka-volterra": System(
        ("x", "y"),
        lambda x, y, a, b, c: [a * x - b * x * y, -c * y],
        {"a": 1.1, "b": 0.4, "c": 0.4},
        ("y", "x*y", 0.1),
        lambda x, y: x * y,
        ([2, 1], [10, 5]),
        20,
    ),
    "lorenz": System(
        ("x", "y", "z"),
        lambda x, y, z, sigma, rho, beta: [sigma * (y - x), x * (rho - z) - y, -beta * z],
        {"sigma": 10.0, "rho": 28.0, "beta": 8 / 3},
        ("z", "x*y", 1.0),
        lambda x, y, z: x * y,
        ([-10, -10, 15], [10, 10, 35]),
        2,
    ),
    "brusselator": System(
        ("x", "y"),
        lambda x, y, a, b: [a - (b + 1) * x + x**2 * y, b * x],
        {"a": 1.0, "b": 3.0},
        ("y", "x**2*y", -1.0),
        lambda x, y: x**2 * y,
        (0.5, 3),
        15,
    ),
}


def _chain(*state: Any, k: float) -> list[Any]:
    """Five masses between two walls, joined by equal springs."""
    x = (0, *state[:5], 0)
    return [*state[5:], *(k * (x[i] - 2 * x[i + 1] + x[i + 2]) for i in range(5))]


CHAIN = System(
    tuple(f"{kind}{i}" for kind in "xv" for i in range(1, 6)),
    _chain,
    {"k": 1.0},
    ("v2", "v2*abs(v2)", -0.3),
    lambda *state: state[6] * abs(state[6]),
    (-1, 1),
    20,
)
