"""A solvent diffuses through clay, and only the outlet is measured. Data: Praditia et al., FINN."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from jax import Array
from scoring import arguments, report

import aphynity_jax as ap

# Positions are shares of a core's length, so that one grid serves cores of any length.
grid = ap.Grid(spacing=1 / 20, boundary="neumann", shape=(20,))
CONSTANTS = ("rate", "solubility", "outlet")


def walls(u: Array) -> tuple[ap.Wall, ap.Wall]:
    return ap.Wall(value=u[1]), ap.Wall(value=0.0, length=u[2])


def diffusion(t: Array, x: Array, u: Array, params: dict[str, Array]) -> Array:
    return (u[0] / params["R"] * grid.laplacian(x[..., 0], walls(u)))[..., None]


def outlet(t: Array, x: Array, u: Array, params: dict[str, Array]) -> Array:
    return 1000 * grid.at(x[..., 0], [1.0], walls(u))


def physics_with(retardation: ap.Param) -> ap.Physics:
    return ap.Physics(
        diffusion,
        ("c",),
        inputs=CONSTANTS,
        observe=outlet,
        observed=("outflow",),
        params={"R": retardation},
        grid=grid,
        start={"c": 0.0},
    )


constant = physics_with(ap.Param(2.3, lower=1.0))
varying = physics_with(ap.Param(2.3, lower=1.0, varies_with=("c",)))


def read_core(path: Path) -> ap.Trajectories:
    sheets = pd.read_excel(path, sheet_name=None, header=None, engine="openpyxl")
    core = sheets["params"].set_index(0)[1]
    length = core["D"] * core["por"] * np.pi * core["sample_radius"] ** 2 / core["Q"]
    values = (core["D"] / core["X"] ** 2, core["solubility"], length / core["X"])
    table = sheets["data"].set_axis(["t", "outflow"], axis=1)
    return ap.read_data(table.assign(**dict(zip(CONSTANTS, values, strict=True))), constant)


def fitted(physics: ap.Physics, train: ap.Trajectories, seed: int) -> ap.Result:
    return ap.fit(physics, train, None, seed=seed)


if __name__ == "__main__":
    args = arguments(__doc__, train="data_core2.xlsx", test="data_core1.xlsx")
    train, test = read_core(args.train), read_core(args.test)
    for name, physics in (("constant", constant), ("varying with the concentration", varying)):
        print(f"R {name}")
        report(partial(fitted, physics, train), test, args)
