"""Fits of long or awkward records, which are simulated here by SciPy."""

import warnings
from collections.abc import Callable
from itertools import pairwise
from types import ModuleType

import jax.numpy as jnp
import numpy as np
from scipy.integrate import odeint

import aphynity_jax as ap
from benchmarks.isolation import Figures, timed


def oscillator(rows: int = 8000) -> Figures:
    """A shaken mass with a hidden velocity. The cubic part of its spring is left out."""
    rng, t = np.random.default_rng(0), np.arange(rows) / 10
    force = np.repeat(rng.normal(0, 1.5, rows // 8 + 1), 8)[:rows]
    x = _held(lambda x, u: [x[1], u - 4 * x[0] - 0.4 * x[1] - 2 * x[0] ** 3], [0, 0], t, force)
    physics = ap.Physics(
        lambda t, x, u, p: [x[1], p["gain"] * u[0] - p["k"] * x[0] - p["c"] * x[1]],
        ("x", "v"),
        inputs=("force",),
        observed=("x",),
        params=_positive(k=3.0, c=0.2, gain=0.7),
    )
    measured = x[:, 0] + 0.01 * x[:, 0].std() * rng.normal(size=rows)
    data = ap.read_data({"t": t, "x": measured, "force": force}, physics)
    return _explained(lambda: ap.explain(ap.fit(physics, data, progress=False)))


def battery(rows: int = 33_000) -> Figures:
    """A cell's charge and polarisation. The second also relaxes by a square, which is left out.

    Only the explanation is timed, and not the fit of the physics alone that it begins from.
    """
    rng, t = np.random.default_rng(0), np.arange(rows, dtype=float)
    pulses = rng.uniform(0.5, 3, rows // 600 + 1)
    current = np.repeat(np.outer(pulses, [1, 0, -1, 0]), 150)[:rows]

    def slope(x: np.ndarray, u: float) -> list[float]:
        return [-u / 3600, (0.03 * u - x[1]) / 40 - 0.2 * x[1] * abs(x[1])]

    x = _held(slope, [0.7, 0], t, current)
    voltage = 3.2 + 0.9 * x[:, 0] - x[:, 1] - 0.05 * current + rng.normal(0, 0.001, rows)
    physics = ap.Physics(
        lambda t, x, u, p: [-u[0] / p["capacity"], (p["R1"] * u[0] - x[1]) / p["tau"]],
        ("charge", "polarisation"),
        inputs=("current",),
        observed=("voltage",),
        observe=lambda t, x, u, p: [3.2 + 0.9 * x[0] - x[1] - p["R0"] * u[0]],
        initial={"charge": 0.5, "polarisation": 0.0},
        params=_positive(capacity=3000.0, R0=0.03, R1=0.02, tau=20.0),
    )
    data = ap.read_data({"t": t, "voltage": voltage, "current": current}, physics)
    with warnings.catch_warnings(action="ignore"):
        alone = ap.fit(physics, data, None, progress=False)
    return _explained(lambda: ap.explain(alone))


def neuron() -> Figures:
    """Hodgkin and Huxley's, from the voltage alone and guesses 2.4 to 3.6 times too low."""
    truth, t = {"gNa": 120.0, "gK": 36.0, "gL": 0.3}, np.arange(801) / 10

    def field(
        t: float, x: np.ndarray, u: np.ndarray, p: dict[str, float], xp: ModuleType = jnp
    ) -> list[float]:
        v, m, h, n = x
        gates = (
            (m, (v + 40) / 10 / -xp.expm1(-(v + 40) / 10), 4 * xp.exp(-(v + 65) / 18)),
            (h, 0.07 * xp.exp(-(v + 65) / 20), 1 / (1 + xp.exp(-(v + 35) / 10))),
            (n, (v + 55) / 100 / -xp.expm1(-(v + 55) / 10), xp.exp(-(v + 65) / 80) / 8),
        )
        out = p["gNa"] * m**3 * h * (v - 50) + p["gK"] * n**4 * (v + 77) + p["gL"] * (v + 54.4)
        return [u[0] - out, *(opens * (1 - gate) - closes * gate for gate, opens, closes in gates)]

    current, rest = 10.0 * ((t >= 10) & (t < 65)), {"m": 0.05, "h": 0.6, "n": 0.32}
    x = _held(lambda x, u: field(0, x, np.array([u]), truth, np), [-65, *rest.values()], t, current)
    physics = ap.Physics(
        field,
        ("v", *rest),
        inputs=("current",),
        observed=("v",),
        initial=rest,
        params=_positive(gNa=50.0, gK=10.0, gL=0.1),
    )
    v = x[:, 0] + np.random.default_rng(0).normal(0, 0.5, len(t))
    data = ap.read_data({"t": t, "v": v, "current": current}, physics)
    result, figures = timed(lambda: ap.fit(physics, data, None, progress=False))
    worst = max(abs(result.params[name] / value - 1) for name, value in truth.items())
    return figures | {"error": f"{100 * worst:.2g} %"}


def _held(
    slope: Callable[[np.ndarray, float], list[float]],
    start: list[float],
    t: np.ndarray,
    u: np.ndarray,
) -> np.ndarray:
    """The states under an input that is held between its changes."""
    x = np.tile(np.array(start, float), (len(t), 1))
    for a, b in pairwise([0, *(np.flatnonzero(np.diff(u)) + 1), len(t) - 1]):
        x[a : b + 1] = odeint(lambda x, _, u=u[a]: slope(x, u), x[a], t[a : b + 1], rtol=1e-10)
    return x


def _positive(**guesses: float) -> dict[str, ap.Param]:
    return {name: ap.Param(guess, lower=0.0) for name, guess in guesses.items()}


def _explained(work: Callable[[], ap.Explanation]) -> Figures:
    found, figures = timed(work)
    terms = [f"`{term}`" for terms in found.terms.values() for term in terms]
    return figures | {"error": f"Named {', '.join(terms) or 'nothing'}"}
