"""Twelve subjects, each with rates of their own. Data: `Theoph` from R's datasets package."""

import argparse
from typing import Any

import jax.numpy as jnp

import aphynity_jax as ap


def field(t: Any, x: Any, u: Any, p: Any) -> Any:
    absorbed = p["ka"] * x[0]
    return jnp.array([-absorbed, absorbed * p["ke"] / p["cl"] - p["ke"] * x[1]])


physics = ap.Physics(
    field,
    states=("gut", "conc"),
    observed=("conc",),
    # The file repeats each subject's one dose in every row, so it is a start and not an impulse.
    inputs=("Dose",),
    start={"gut": "Dose", "conc": 0.0},
    params={
        "ka": ap.Param(1.0, lower=0.0, population=True),
        "ke": ap.Param(0.1, lower=0.0),
        "cl": ap.Param(0.1, lower=0.0, population=True),
    },
)
residual = None

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", help="Theoph.csv")
    parser.add_argument("--plot", metavar="FILE.png", help="draw every subject")
    args = parser.parse_args()
    data = ap.read_data(args.data, physics, trajectory="Subject")
    result = ap.fit(physics, data, residual)
    print(result)
    print(f"log-likelihood {result.metrics['log_likelihood']:.2f}")
    if args.plot:
        result.plot(out=args.plot)
