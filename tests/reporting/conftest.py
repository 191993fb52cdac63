from types import SimpleNamespace

import numpy as np
import pytest

import aphynity_jax as ap


def cooling(t, x, u, params):
    return -params["k"] * x - params["cubic"] * x**3


def candidate(cubic, **options):
    return ap.Physics(cooling, "x", params={"k": ap.Param(1.0), "cubic": cubic}, **options)


def measured(seed, rows=40, runs=1):
    """x' = -x/2 - x³/10, in closed form, with a noise of 0.02."""
    t, rng = np.linspace(0, 4, rows), np.random.default_rng(seed)
    starts = rng.uniform(2, 3, runs)
    exact = ((starts[:, None] ** -2 + 0.2) * np.exp(t) - 0.2) ** -0.5
    return [{"time (h)": t, "x (K)": x + 0.02 * rng.normal(size=rows)} for x in exact]


@pytest.fixture(scope="session")
def body():
    """A cooling body, and a fit of its whole physics."""
    physics, settings = candidate(ap.Param(0.2)), ap.Settings(starts=1, substeps=2)
    data = ap.read_data(measured(0), physics)
    result = ap.fit(physics, data, None, settings=settings)
    parts = {"candidate": candidate, "measured": measured, "settings": settings}
    return SimpleNamespace(physics=physics, data=data, result=result, **parts)
