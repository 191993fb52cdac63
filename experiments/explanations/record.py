"""A case is fitted and explained, and only then set beside the truth."""

import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import aphynity_jax as ap

Record = dict[str, Any]


def explained(
    folder: Path,
    physics: ap.Physics,
    data: ap.Trajectories,
    truth: Mapping[str, Any],
    **options: Any,
) -> tuple[ap.Explanation, Record]:
    result = ap.fit(physics, data, out=folder, overwrite=True, **options)
    wall, cpu = time.perf_counter(), time.process_time()
    found = ap.explain(result, data)
    found.save(folder)

    def errors(params: Mapping[str, Any]) -> dict[str, float]:
        return {name: 100 * (params[name] / truth[name] - 1) for name in params if name in truth}

    kept = (
        "verdict",
        "confident",
        "equations",
        "params",
        "intervals",
        "held_out_errors",
        "warnings",
    )
    return found, {name: getattr(found, name) for name in kept} | {
        "rivals": [rival["equations"] for rival in found.rivals],
        "scope": result.metrics["scope"],
        "refit_error_percent": errors(found.params),
        "covered": {
            name: bool(low <= truth[name] <= high)
            for name, (low, high) in found.intervals.items()
            if name in truth
        },
        "explain_seconds": time.perf_counter() - wall,
        "explain_cpu_seconds": time.process_time() - cpu,
    }
