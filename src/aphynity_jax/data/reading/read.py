"""From what the user has to `Trajectories`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from aphynity_jax.data.trajectories import Trajectories, Trajectory
from aphynity_jax.errors import unknown_name


def read_data(
    source: Any,
    physics: Any,
    *,
    time: str | None = None,
    dt: float | None = None,
    trajectory: str | None = None,
    columns: Mapping[str, str] | None = None,
) -> Trajectories:
    """Read the runs that `physics` is to be fitted to."""
    import pandas as pd

    runs = []
    sources = source if isinstance(source, list | tuple) else [source]
    for number, one in enumerate(sources, 1):
        stem = f"run{number}"
        if isinstance(one, str | Path):
            stem = Path(one).stem
            one = dict(np.load(one)) if Path(one).suffix == ".npz" else pd.read_csv(one)
        if "x" in one and np.ndim(one["x"]) >= 3:
            x = np.asarray(one["x"])
            t = np.broadcast_to(np.asarray(one["t"], float), x.shape[:2])
            u = np.asarray(one["u"]) if physics.inputs else np.empty((*x.shape[:2], 0))
            runs += [Trajectory(t[i], x[i], u[i], f"{stem}:{i + 1}") for i in range(len(x))]
            continue
        headers = [(columns or {}).get(n, n) for n in (*physics.observed, *physics.inputs)]
        for header in headers:
            if header not in one:
                raise unknown_name("column", header, one)
        values = np.stack([np.asarray(one[header], float) for header in headers], axis=-1)
        clock = time or ("t" if "t" in one else "time")
        t = np.arange(len(values)) * float(dt) if dt else np.asarray(one[clock], float)
        x, u = np.split(values, [len(physics.observed)], axis=-1)
        if trajectory is None:
            runs.append(Trajectory(t, x, u, stem))
            continue
        labels = np.asarray(one[trajectory])
        for label in dict.fromkeys(labels):
            rows = labels == label
            runs.append(Trajectory(t[rows], x[rows], u[rows], f"{stem}:{label}"))
    return Trajectories(tuple(runs), tuple(physics.observed), tuple(physics.inputs))
