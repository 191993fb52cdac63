"""Cases whose data come from files that are not part of this project."""

import runpy
from collections.abc import Callable
from functools import partial
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from jax import Array

import aphynity_jax as ap
from aphynity_jax.systems import pendulum
from experiments.explanations.record import Record, explained

# In mg/kg, of the first six subjects of the theophylline study.
_DOSES = (4.02, 4.4, 4.53, 4.4, 5.86, 4.0)
_SUBSTRATE = np.linspace(0.5, 20, 200)


def from_folder(folder: Path) -> dict[str, Callable[[Path], Record]]:
    """`folder` holds a folder for each case, with its model file and `data.csv`."""
    ways = ("monod", "learned_rate", "varies_with")
    return {
        "radiation": partial(_plain, folder / "radiation", {"k": 0.5}),
        "saturating-term": partial(_plain, folder / "saturating_term", {}),
        "oral-dose": partial(_oral_dose, folder / "oral_dose"),
        "house": partial(_plain, folder / "house", {}, input_interpolation="linear"),
        **{f"bioreactor-{way}": partial(_bioreactor, folder / "bioreactor", way) for way in ways},
    }


def real_pendulum(path: Path, out: Path) -> Record:
    def field(t: Array, x: Array, u: Array, params: dict[str, Array]) -> Array:
        return jnp.array([x[1], params["w2"] * jnp.sin(x[0])])

    def read(part: str) -> ap.Trajectories:
        columns = {"angle": f"Y_{part}:1", "rate": f"Y_{part}:2"}
        return ap.read_data(path, physics, time=f"Time_{part}", columns=columns)

    physics = ap.Physics(field, pendulum.STATES, params={"w2": ap.Param(40.0, lower=0.0)})
    found, record = explained(out, physics, read("id"), {})
    test = read("vad")
    measured, bands = np.concatenate([run.x[:, 0] for run in test]), found.predict(test)
    centre, low, high = (
        np.concatenate([getattr(band, part)[:, 0] for band in bands])
        for part in ("observed", "low", "high")
    )
    return record | {
        "test_rmse": float(np.sqrt(np.mean((centre - measured) ** 2))),
        "test_share_in_band": float(np.mean((low <= measured) & (measured <= high))),
    }


def emps(path: Path, out: Path) -> Record:
    """A positioning stage as a bare mass, with the default residual. 95.11 kg is published."""
    from scipy.io import loadmat

    physics = ap.Physics(
        lambda t, x, u, params: jnp.array([x[1], u[0] / params["mass"]]),
        ("position", "velocity"),
        inputs=("force",),
        observed=("position",),
        params={"mass": ap.Param(30.0, lower=0.0)},
    )
    file = loadmat(path, squeeze_me=True)
    columns = {"t": file["t"], "position": file["qm"], "force": file["gtau"] * file["vir"]}
    return explained(out, physics, ap.read_data(columns, physics), {"mass": 95.11})[1]


def _plain(folder: Path, truth: dict[str, float], out: Path, **settings: str) -> Record:
    physics = runpy.run_path(str(folder / "model.py"))["physics"]
    data = ap.read_data(folder / "data.csv", physics)
    return explained(out, physics, data, truth, settings=ap.Settings(**settings))[1]  # type: ignore[arg-type]


def _oral_dose(folder: Path, out: Path) -> Record:
    import pandas as pd

    given = runpy.run_path(str(folder / "model.py"))["physics"]
    physics = ap.Physics(
        given.field,
        given.states,
        inputs=("dose",),
        observed=given.observed,
        params=given.params,
        start={"gut": "dose", "conc": 0.0},
    )
    table = pd.read_csv(folder / "data.csv")
    table["dose"] = np.take(_DOSES, table["run"] - 1)
    data = ap.read_data(table, physics, trajectory="run")
    return explained(out, physics, data, {"ka": 1.59, "cl": 0.038, "v": 0.458}, residual=None)[1]


def _bioreactor(folder: Path, way: str, out: Path) -> Record:
    def field(t: Array, x: Array, u: Array, params: dict[str, Array]) -> Array:
        return params["mu"] * x[0] * jnp.array([1, -1 / params["Y"]])

    if way == "varies_with":
        params = {"Y": ap.Param(0.4, lower=0.0), "mu": ap.Param(0.4, lower=0.0, varies_with="S")}
        physics, residual = ap.Physics(field, ("X", "S"), params=params), None
    else:
        model = runpy.run_path(str(folder / f"{way}.py"))
        physics, residual = model["physics"], model.get("residual", ap.Residual())
    data = ap.read_data(folder / "data.csv", physics, trajectory="batch")
    found, record = explained(out, physics, data, {"Y": 0.5}, residual=residual)
    if found.verdict != "formula":
        return record
    completed, s = found.physics, _SUBSTRATE
    values = {name: param.guess for name, param in completed.params.items()}  # type: ignore[union-attr]
    field_with_laws = completed.lawful(completed.field)
    rates = [field_with_laws(0.0, jnp.array([1.0, one]), jnp.zeros(0), values)[0] for one in s]
    errors = np.array(rates) / (0.6 * s / (1 + s + s**2 / 20)) - 1
    return record | {"worst_rate_error_percent": 100 * float(np.abs(errors).max())}
