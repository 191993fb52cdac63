"""Burgers' equation, whole and then without diffusion. Data: Rudy et al., PDE-FIND."""

from typing import Any

from scoring import arguments, report

import aphynity_jax as ap

grid = ap.Grid(spacing=16 / 256, boundary="periodic", order=4)


def advection(t: Any, x: Any, u: Any, params: Any) -> Any:
    speed = x[..., 0]
    return (-params["advection"] * speed * grid.derivative(speed))[..., None]


def both_terms(t: Any, x: Any, u: Any, params: Any) -> Any:
    return advection(t, x, u, params) + params["viscosity"] * grid.laplacian(x[..., 0])[..., None]


guesses = {"advection": ap.Param(0.4), "viscosity": ap.Param(0.03, lower=0.0)}
complete = ap.Physics(both_terms, ("u",), params=guesses, grid=grid)
incomplete = ap.Physics(advection, ("u",), params={"advection": guesses["advection"]}, grid=grid)

if __name__ == "__main__":
    args = arguments(__doc__, data="burgers.mat")
    record = ap.read_data(args.data, complete, columns={"u": "usol"})
    train, test = record.rows(stop=71), record.rows(start=70)
    print("both terms:", ap.fit(complete, train, None).params)
    report(lambda seed: ap.fit(incomplete, train, seed=seed), test, args)
