"""Cells close a scratch: Fisher-KPP, with laws for its rates. Data: Jin et al., through BINNs."""

from pathlib import Path

import numpy as np
from jax import Array
from scoring import arguments, report

import aphynity_jax as ap

grid = ap.Grid(spacing=50.0, boundary="neumann")


def fisher(t: Array, x: Array, u: Array, params: dict[str, Array]) -> Array:
    n = x[..., 0]
    return (grid.diffusion(params["D"], n) + params["r"] * n * (1 - n / params["K"]))[..., None]


def physics_with(motility: tuple[str, ...], growth: tuple[str, ...] = ()) -> ap.Physics:
    params = {
        "D": ap.Param(650.0, lower=0.0, varies_with=motility),
        "r": ap.Param(0.06, lower=0.0, varies_with=growth),
        "K": ap.Param(1.2, lower=0.0),
    }
    return ap.Physics(fisher, ("n",), params=params, grid=grid)


by_density, by_time_too = physics_with(("n",)), physics_with(("n", "t"), ("t",))


def read_assays(path: Path, thousands: tuple[int, ...]) -> ap.Trajectories:
    """The mean of the replicates, in cells for each 1000 µm². The first position is left out."""
    with np.load(path) as saved:
        frames = np.stack([saved[f"dens_{n}000_U_mean"][1:].T for n in thousands])
        t = saved[f"dens_{thousands[0]}000_t"].ravel()
    return ap.read_data({"t": t, "x": 1000 * frames[..., None]}, by_density)


if __name__ == "__main__":
    args = arguments(__doc__, data="cell_density_profiles.npz")
    train, test = read_assays(args.data, (10, 14, 16, 20)), read_assays(args.data, (12, 18))
    print("D varies with the density")
    report(lambda seed: ap.fit(by_density, train, None, seed=seed), test, args)
    print(ap.explain(ap.fit(by_density, train, None)).laws)
    print("D and r vary with the time too")
    report(lambda seed: ap.fit(by_time_too, train, None, seed=seed), test, args)
