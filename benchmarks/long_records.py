"""The time and memory of a fit of the physics alone, as its record grows tenfold."""

import argparse
import time

import numpy as np
from scipy.signal import lsim

import aphynity_jax as ap
from benchmarks.isolation import peak_bytes


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.long_records", description=__doc__)
    parser.add_argument("rows", type=int, nargs="*", default=[100_000, 1_000_000], help="rising")
    physics = ap.Physics(
        lambda t, x, u, p: [x[1], u[0] - p["k"] * x[0] - p["c"] * x[1]],
        ("x", "v"),
        inputs=("force",),
        params={"k": ap.Param(2.0, lower=0.0), "c": ap.Param(1.0, lower=0.0)},
    )
    spring = ([[0, 1], [-4, -0.3]], [[0], [1]], np.eye(2), np.zeros((2, 1)))
    for rows in parser.parse_args().rows:
        rng, t = np.random.default_rng(0), np.arange(rows) / 20
        force = np.repeat(rng.uniform(-2, 2, rows // 25 + 1), 25)[:rows]
        x, v = lsim(spring, force, t, interp=False)[1].T + rng.normal(0, 0.005, (2, rows))
        data = ap.read_data({"t": t, "x": x, "v": v, "force": force}, physics)
        began = time.perf_counter()
        result = ap.fit(physics, data, None, progress=False)
        print(
            f"{result.metrics['rows_fitted']:,} rows: {time.perf_counter() - began:.0f} s, "
            f"{peak_bytes() / 1e9:.2f} GB, {result.params}",
            flush=True,
        )


if __name__ == "__main__":
    main()
