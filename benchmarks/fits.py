"""Whole fits, timed from inside."""

import time
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.signal import lsim

import aphynity_jax as ap
from benchmarks.isolation import Figures, peak_bytes
from experiments.data import simulate
from experiments.model import build
from experiments.trial import PENDULUM, Trial

_ROWS = 1_000_000


def warm_seconds(platform: Any, members: Sequence[dict[str, Any]]) -> float:
    """The mean time of a pendulum fit whose code is compiled already."""
    trial = Trial(PENDULUM, residual="mlp")
    arguments = build(trial).arguments(simulate(trial))

    def seconds(seed: int, **rates: Any) -> float:
        settings = replace(arguments["settings"], platform=platform, **rates)
        return _fit(**arguments | {"settings": settings}, seed=seed).metrics["train_seconds"]

    seconds(**members[0])
    return float(np.mean([seconds(**member) for member in members]))


def write_long_record(path: Path) -> None:
    """A forced, damped spring: x'' = force - 4 x - 0.3 x', with noise."""
    rng, t = np.random.default_rng(0), np.arange(_ROWS) / 20
    force = np.repeat(rng.uniform(-2, 2, _ROWS // 25), 25)
    spring = ([[0, 1], [-4, -0.3]], [[0], [1]], np.eye(2), np.zeros((2, 1)))
    states = lsim(spring, force, t, interp=False)[1] + rng.normal(0, 0.005, (_ROWS, 2))
    table = np.column_stack([t, states, force])
    np.savetxt(path, table, "%.5f", ",", header="time,x,v,force", comments="")


def read_and_fit(platform: Any, path: Path) -> Figures:
    """With the damping left to the default residual."""
    physics = ap.Physics(
        lambda t, x, u, params: [x[1], u[0] - params["k"] * x[0]],
        ("x", "v"),
        inputs=("force",),
        params={"k": ap.Param(2.0, lower=0.0)},
    )
    began = time.perf_counter()
    data = ap.read_data(path, physics)
    read_seconds = time.perf_counter() - began
    result = _fit(physics, data, settings=ap.Settings(platform=platform))
    return {
        "rows": len(data[0]),
        "read_seconds": read_seconds,
        "fit_seconds": result.metrics["train_seconds"],
        "peak_gb": peak_bytes() / 1e9,
    }


def _fit(*arguments: Any, **options: Any) -> ap.Result:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ap.AphynityWarning)
        return ap.fit(*arguments, **options, explain=False, progress=False)
