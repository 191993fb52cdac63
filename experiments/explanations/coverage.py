"""How often the 95 % intervals cover the truth, over many simulated pendulums."""

from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
from scipy.signal import lfilter

import aphynity_jax as ap
from aphynity_jax.systems import pendulum

SETS = 100
_RUNS, _NOISE = 12, 0.01
# A short training, since it only has to point the formula in the right direction.
_SETTINGS = ap.Settings(steps=200, polish=False, starts=1, substeps=2)
_SCOPED = ap.Residual(reads=("rate",), writes=("rate",))


def coverage(folder: Path, correlation: float = 0.0, sets: int = SETS) -> dict[str, Any]:
    """`correlation` is that of the noise from one row to the next."""
    physics, truth = pendulum.physics(), pendulum.true_params
    counts: Counter[str] = Counter()
    widths = []
    swings = pendulum.simulate(train=_RUNS * sets, validation=1, test=1, noise=0).train
    for seed in range(sets):
        clean = swings[seed * _RUNS : (seed + 1) * _RUNS]
        x = np.array([run.x for run in clean])
        # Twice the rows, so that the noise has settled before it is used.
        white = np.random.default_rng(seed).standard_normal((_RUNS, 2 * x.shape[1], 2))
        noise = lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], white, axis=1)
        data = ap.read_data({"t": clean[0].t, "x": x + _NOISE * noise[:, x.shape[1] :]}, physics)
        found = ap.explain(ap.fit(physics, data, _SCOPED, settings=_SETTINGS, seed=seed), data)

        # An interval that is not given does not cover.
        low, high = found.intervals.get("omega0", (np.nan, np.nan))
        counts["omega0_covered"] += bool(low <= truth["omega0"] <= high)
        widths.append(50 * (high - low) / truth["omega0"])
        low, high = found.term_intervals.get("rate", {}).get("rate", (np.nan, np.nan))
        counts["friction_covered"] += bool(low <= -truth["alpha"] <= high)
        counts["right_formula"] += {s: list(t) for s, t in found.terms.items()} == {
            "rate": ["rate"]
        }
    return {"sets": sets, **counts, "median_half_width_percent": float(np.nanmedian(widths))}
