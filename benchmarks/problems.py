"""Seeded textbook problems for the physics alone, with SciPy's fit from the true values."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike
from scipy.integrate import odeint
from scipy.optimize import least_squares

import aphynity_jax as ap


@dataclass(frozen=True)
class System:
    """`slope(x, p)` is written for NumPy and JAX alike. `hideable` states leave `p` identified."""

    slope: Callable[..., list]
    params: tuple[float, ...]
    start: tuple[float, ...]
    span: float
    hideable: tuple[int, ...] = ()


SYSTEMS = {
    "exponential growth": System(lambda x, p: [p[0] * x[0]], (0.5,), (1.0,), 8),
    "logistic": System(lambda x, p: [p[0] * x[0] * (1 - x[0] / p[1])], (0.8, 10.0), (0.05,), 15),
    "cooling": System(lambda x, p: [p[0] * (p[1] - x[0])], (0.3, 20.0), (90.0,), 15),
    "second order": System(lambda x, p: [-p[0] * x[0] ** 2], (0.4,), (2.0,), 12),
    "Michaelis-Menten": System(
        lambda x, p: [-p[0] * x[0] / (p[1] + x[0])], (1.5, 3.0), (10.0,), 14
    ),
    "oscillator": System(
        lambda x, p: [x[1], -p[0] * x[0] - p[1] * x[1]], (4.0, 0.3), (1.0, 0.5), 10, (1,)
    ),
    "van der Pol": System(
        lambda x, p: [x[1], p[0] * (1 - x[0] ** 2) * x[1] - p[1] * x[0]],
        (1.0, 1.2),
        (1.5, 0.2),
        12,
        (1,),
    ),
    "Lotka-Volterra": System(
        lambda x, p: [p[0] * x[0] - p[1] * x[0] * x[1], p[2] * x[0] * x[1] - p[3] * x[1]],
        (1.0, 0.1, 0.075, 1.2),
        (10.0, 5.0),
        11,
        (1,),
    ),
    "consecutive": System(
        lambda x, p: [-p[0] * x[0], p[0] * x[0] - p[1] * x[1]], (1.2, 0.25), (5.0, 0.0), 12, (0,)
    ),
    "SIR": System(
        lambda x, p: [-p[0] * x[0] * x[1], p[0] * x[0] * x[1] - p[1] * x[1]],
        (0.002, 0.4),
        (800.0, 3.0),
        16,
        (0,),
    ),
}


@dataclass(frozen=True)
class Case:
    """One data set. With a hidden state the start is stated; otherwise it is estimated."""

    name: str
    physics: ap.Physics
    columns: dict[str, np.ndarray]
    truth: np.ndarray
    start: np.ndarray

    def scipy_log_likelihood(self) -> float:
        """At the optimum that SciPy finds from the true values, with a noise level a quantity."""
        physics, count = self.physics, len(self.truth)
        measured = np.column_stack([self.columns[name] for name in physics.observed])
        seen = [physics.states.index(name) for name in physics.observed]

        def errors(unknowns: np.ndarray) -> np.ndarray:
            start = self.start if physics.start else unknowns[count:]
            states = solve(SYSTEMS[self.name], np.exp(unknowns[:count]), start, self.columns["t"])
            return states[:, seen] - measured

        at = np.append(np.log(self.truth), [] if physics.start else self.start)
        for _ in range(1 if len(seen) == 1 else 12):
            sd = np.sqrt(np.mean(errors(at) ** 2, axis=0))
            at = least_squares(
                lambda u, sd=sd: (errors(u) / sd).ravel(), at, x_scale="jac", diff_step=1e-6
            ).x
        return float(
            -len(measured) / 2 * np.sum(np.log(2 * np.pi * np.mean(errors(at) ** 2, 0)) + 1)
        )


def solve(system: System, params: ArrayLike, start: ArrayLike, t: np.ndarray) -> np.ndarray:
    return odeint(lambda x, _: system.slope(x, params), start, t, rtol=1e-10, atol=1e-12)


def case(seed: int) -> Case:
    """10 to 500 rows, noise of 1 to 10 %, and guesses up to five times off."""
    rng, name = np.random.default_rng(seed), list(SYSTEMS)[seed % len(SYSTEMS)]
    system = SYSTEMS[name]
    truth, start = (
        np.array(v) * rng.uniform(0.7, 1.4, len(v)) for v in (system.params, system.start)
    )
    rows = round(np.exp(rng.uniform(np.log(10), np.log(500))))
    t = np.linspace(0, system.span, rows)
    t[1:-1] += rng.integers(2) * rng.uniform(-0.4, 0.4, rows - 2) * t[1]
    clean = solve(system, truth, start, t)
    noisy = clean + 10 ** rng.uniform(-2, -1) * clean.std(axis=0) * rng.normal(size=clean.shape)
    states, hidden = [f"x{i}" for i in range(len(start))], system.hideable * int(rng.integers(2))
    guesses = truth * 5 ** rng.uniform(-1, 1, len(truth))
    physics = ap.Physics(
        field_of(name),
        states,
        observed=[state for i, state in enumerate(states) if i not in hidden],
        params={f"p{i}": ap.Param(guess, lower=0.0) for i, guess in enumerate(guesses)},
        # The rate of an oscillator needs no help, since the physics gives it a scale.
        start=dict(zip(states, start, strict=True))
        if hidden and system.slope(start, truth)[0] != start[1]
        else None,
    )
    columns = {state: noisy[:, states.index(state)] for state in physics.observed}
    return Case(name, physics, {"t": t} | columns, truth, start)


@cache
def field_of(name: str) -> Callable[..., jnp.ndarray]:
    return lambda t, x, u, params: jnp.array(SYSTEMS[name].slope(x, list(params.values())))
