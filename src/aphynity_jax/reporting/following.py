"""Follow data with a finished model: its states, its curvature, and the rows that it knows."""

from dataclasses import replace

import numpy as np

from aphynity_jax.data.timeline import Timeline
from aphynity_jax.data.trajectories import Trajectories, Trajectory
from aphynity_jax.discovery.held_out import followed
from aphynity_jax.errors import AphynityError
from aphynity_jax.inference.least_squares import Estimate
from aphynity_jax.inference.uncertainty import Uncertainty, hybrid_uncertainty, uncertainty
from aphynity_jax.inference.unknowns import FREE
from aphynity_jax.runs.bands import Predictor
from aphynity_jax.runs.fitted import Fitted
from aphynity_jax.runs.result import Result
from aphynity_jax.training.settings import Settings
from aphynity_jax.training.split import arrange

# What a fit did with a row.
NEW, FITTED, HELD_OUT = 0, 1, 2


def kept_data(result: Result) -> Trajectories:
    if result._data is None:
        raise AphynityError("This result keeps no data. Give them, from read_data.")
    return result._data


def laid_out(result: Result, data: Trajectories) -> tuple[Timeline, tuple[int, ...], bool]:
    """The rows as a fit would use them, its windows' lengths, and whether it estimates states."""
    kept = ("max_rows", "window", "input_interpolation")
    settings = Settings(**{name: result.settings[name] for name in kept if name in result.settings})
    if (integrator := result._fitted.model.integrator).adaptive:
        settings = replace(settings, solver=integrator.solver)
    rows = arrange(result.physics, data, None, settings, hold_out=False, by_run=False)
    # The known start does not hold for the later part of a run.
    fresh = result._fitted.timeline(data.rows(0, 1))
    fresh_runs = fresh.begins[fresh.stretches[0]]
    table = replace(rows.whole, begins=rows.whole.begins & fresh_runs[rows.whole.run])
    return table, rows.affordable_lengths, rows.estimated


def follow(
    result: Result, fitted: Fitted, data: Trajectories, horizon: int | None = None
) -> Estimate:
    """`fitted` is a model of the result's physics. Only states and new runs' values are estimated.

    Windows are no longer than `horizon`, or by default than those that the model was fitted on.
    """
    table, lengths, estimated = laid_out(result, data)
    horizon = min(horizon or fitted.window_lengths[-1], lengths[-1])
    if not fitted.uses_network:
        # The model that was fitted alone, whose code is compiled already.
        fitted = replace(fitted, model=fitted.model.first_tiers(0))
    lengths = (*(length for length in lengths if length < horizon), horizon)
    return followed(replace(fitted, estimated=estimated), table, lengths)


def posterior_about(estimate: Estimate) -> Uncertainty:
    if estimate.model.tiers or estimate.model.has_learned:
        return hybrid_uncertainty(estimate)
    return uncertainty(estimate, FREE)


def with_posterior(result: Result) -> Predictor:
    fitted = result._fitted
    if result._data is None:
        return Predictor(fitted, fitted.model.scales.noise)
    with fitted.precision():
        estimate = follow(result, fitted, result._data)
        return Predictor(fitted, estimate.model.scales.noise, posterior_about(estimate))


def row_roles(result: Result, data: Trajectories, validation: bool = True) -> list[np.ndarray]:
    """For each row of each run: `NEW`, `FITTED` or `HELD_OUT`. Rows are known by their values.

    Without `validation`, data that were given only to validate count as new.
    """
    fitted = result._data or ()
    stored = [*fitted, *((result._validation or ()) if validation else ())]
    digests = [row_digests(run) for run in stored]
    owners = {value: i for i, own in enumerate(digests) for value in own[~np.isnan(own)].tolist()}
    roles = []
    for run in data:
        own, role = row_digests(run), np.full(len(run), NEW)
        for i in {owners[value] for value in own.tolist() if value in owners}:
            within = (run.t >= stored[i].t[0]) & (run.t <= stored[i].t[-1]) & ~np.isnan(own)
            # Other runs may share a known start, or a count at some time, but not every row.
            if np.isin(own[within], digests[i]).all():
                role[within] = FITTED if i < len(fitted) else HELD_OUT
                for first, last in result.metrics.get("held_out", {}).get(stored[i].name, ()):
                    role[within & (run.t >= first) & (run.t <= last)] = HELD_OUT
        roles.append(role)
    return roles


def row_digests(run: Trajectory, order: np.ndarray | slice = slice(None)) -> np.ndarray:
    """(time,) one number for each row's time and measurements. NaN where it has none.

    The quantities are taken in this `order`.
    """
    weights = 1 + np.random.default_rng(0).random(np.prod(run.x.shape[1:]))
    found, block = np.empty(len(run)), max(2**20 // len(weights), 1)
    for rows in (slice(start, start + block) for start in range(0, len(run), block)):
        # In single precision, so that it does not matter in which the file was read.
        values = run.x[rows][..., order].astype(np.float32).reshape(-1, len(weights)) * weights
        total = np.nansum(values, axis=1) + run.t[rows]
        found[rows] = np.where(np.isnan(values).all(axis=1), np.nan, total)
    return found
