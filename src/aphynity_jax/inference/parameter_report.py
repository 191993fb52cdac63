"""Intervals, standard errors and correlations by name, and why a parameter has none."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from aphynity_jax.inference.guards import CONFOUNDED
from aphynity_jax.inference.intervals import intervals
from aphynity_jax.inference.population_report import population_report
from aphynity_jax.inference.uncertainty import Uncertainty
from aphynity_jax.inference.unknowns import FREE, NOISY
from aphynity_jax.model.param_space import entry_names, numeric_params, separate_slots, slots

_MOST_CORRELATED = 64


def parameter_report(
    posterior: Uncertainty,
    withheld: Mapping[str, str],
    *,
    profile: bool,
    error_control: bool = False,
    imitated: np.ndarray | float = 0.0,
) -> dict[str, Any]:
    """Entries of `metrics`. `withheld` gives the reason for each name that gets no interval.

    `imitated` is the share of each entry's effect that the residual could imitate. It widens the
    intervals where the network's weights were not free. The rest is as for `intervals`.
    """
    estimate, reasons = posterior.estimate, dict(withheld)
    physics, problem = estimate.model.physics, estimate.problem
    places, params, runs = slots(physics), numeric_params(physics), problem.track.table.data.names
    estimated = any(noise.estimated for noise in physics.noise.values())
    if estimated and problem.count - posterior.normal.leverage().sum() < 0.5:
        reasons |= dict.fromkeys(places, "no measurement is left over to show the noise")
    skip = [int(i) for name in reasons for i in places[name].ravel()]
    widening = 1 / np.sqrt(1 - np.minimum(imitated, CONFOUNDED) * (posterior.free in (FREE, NOISY)))
    found = intervals(
        posterior, profile=profile, error_control=error_control, skip=skip, widening=widening
    )
    report: dict[str, Any] = {"intervals": {}, "standard_errors": {}}
    for name, where in places.items():
        ends = np.clip(found.ends[:, :, where], *params[name].arrays()[1:]).swapaxes(0, 1)
        by_run = params[name].per_run and not params[name].population
        if name not in reasons and not np.isfinite(ends).all():
            reasons[name] = _open_ended(ends[0]) if np.ndim(ends[0]) == 1 and not by_run else _FREE
        if name not in reasons:
            for key, values in (("intervals", ends), ("standard_errors", found.errors[:, where])):
                each = values.tolist()
                report[key][name] = dict(zip(runs, each, strict=True)) if by_run else each[0]
    names, correlations = entry_names(physics), posterior.correlations
    kept = [int(i) for name in report["intervals"] for i in places[name].ravel()]
    kept = [i for i in kept if i not in separate_slots(physics)][:_MOST_CORRELATED]
    if any(param.population for param in params.values()):
        report["population"] = population_report(posterior)
    return report | {
        "correlations": {
            names[i]: {names[j]: float(correlations[i, j]) for j in kept} for i in kept
        },
        "not_pinned_down": reasons,
        "profiled": [name for name in report["intervals"] if found.profiled[places[name]].any()],
    }


_FREE = "the data allow almost any value"


def _open_ended(ends: np.ndarray) -> str:
    low, high = ends
    if np.isfinite(low):
        return f"the data allow any value above {low:.3g}"
    return f"the data allow any value below {high:.3g}" if np.isfinite(high) else _FREE
