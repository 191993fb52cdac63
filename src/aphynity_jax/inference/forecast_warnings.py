"""What is wrong with a forecast's warm-up, and the reasons to doubt the forecast."""

import warnings
from collections.abc import Sequence

import numpy as np

from aphynity_jax.data.timeline import Timeline
from aphynity_jax.data.trajectories import Trajectories, extremes
from aphynity_jax.errors import AphynityError, AphynityWarning
from aphynity_jax.formatting import listed
from aphynity_jax.inference.fitted import Fitted
from aphynity_jax.inference.simulation import unknown_at_start
from aphynity_jax.model.param_space import numeric_params
from aphynity_jax.model.terms import GRACE, Weights


def warn_of_forecast(
    fitted: Fitted, names: Sequence[str], t: np.ndarray, states: np.ndarray, u: np.ndarray
) -> None:
    """The arguments have an entry for each row. `names` are those of the rows' runs."""
    finite = np.isfinite(states.reshape(len(states), -1)).all(axis=1)
    if not finite.all():
        row = int(np.argmin(finite))
        _warn(
            f"The forecast of run {str(names[row])!r} is not finite from t = {t[row]:.6g}: the "
            "model blows up there, leaves the domain of its equations, or is too stiff for its "
            "solver. For the last, fit with --solver rodas5p."
        )
    if fitted.uses_network and finite.any():
        warn_of_range(fitted, states, u)


def warn_of_range(fitted: Fitted, states: np.ndarray, u: np.ndarray) -> None:
    physics = fitted.model.physics
    margin = GRACE * np.ptp(fitted.training_range, axis=0)
    low, high = fitted.training_range + np.stack([-margin, margin])
    found = np.concatenate([extremes(states), extremes(u)], axis=1)
    outside = np.array([*physics.states, *physics.inputs])[(found[0] < low) | (found[1] > high)]
    fades = fitted.uses_network and fitted.model.scales.seen is not None
    what = (
        "The residual fades there, and leaves the physics alone"
        if fades
        else "What was learned extrapolates there"
    )
    if len(outside):
        _warn(
            f"The forecast leaves the range that the training data covered in {', '.join(outside)}."
            f" {what}: trust it less, or fit data from that range.",
            depth=6,
        )


def check_warmup(fitted: Fitted, data: Trajectories, warmup: int) -> None:
    if not isinstance(warmup, int | np.integer) or warmup < 1:
        raise AphynityError(f"The warm-up must be a whole number of rows from 1, not {warmup!r}.")
    encoder = fitted.model.encoder
    if encoder is not None and warmup < encoder.frames:
        raise AphynityError(f"The encoder reads {encoder.frames} rows. Give a warm-up that long.")
    for run in data:
        if len(run) < warmup:
            raise AphynityError(
                f"The warm-up is {warmup} rows, but run {run.name!r} has {len(run)}. Shorten it."
            )
        if np.isnan(run.x[:warmup]).all() and fitted.model.physics.start is None:
            raise AphynityError(
                f"The first {warmup} row(s) of run {run.name!r} hold no measurement to start "
                "from. Fill them in, or give a longer warm-up (--warmup)."
            )


def warn_of_short_warmup(
    fitted: Fitted, weights: Weights, table: Timeline, unknown_runs: bool
) -> None:
    model, (first, last) = fitted.model, table.stretches
    unset = unknown_at_start(model, weights, table, first)
    measured, physics = ~np.isnan(table.observations(last)), model.physics
    if physics.observe is None:
        unset[..., [physics.states.index(name) for name in physics.observed]] &= ~measured
    elif not fitted.grid_shape:
        unset = unset.sum(axis=-1) > measured.sum(axis=-1)
    if unset.any() or unknown_runs:
        what = "per-run parameters" if unknown_runs else "states that it does not hold"
        _warn(
            f"One row cannot set the {what}, so they start at their usual values. Give a longer "
            "warm-up (--warmup)."
        )


def warn_of_bounds(fitted: Fitted, weights: Weights, data: Trajectories) -> None:
    physics, space = fitted.model.physics, fitted.model.space
    for name, runs in space.on_bounds(physics, weights["physics"], weights["runs"]).items():
        if len(runs) and numeric_params(physics)[name].per_run:
            others = f" and {len(runs) - 1} more" * (len(runs) > 1)
            _warn(
                f"{name} lies on one of its bounds in run {data.names[runs[0]]!r}{others}, so the "
                "rows did not settle it, and the forecast may be far off. Check the bound, the "
                "length of the warm-up, and whether the physics lacks a term."
            )


def warn_of_dropped_starts(names: list[str]) -> None:
    _warn(
        f"The warm-up of {listed([repr(name) for name in names[:5]])} contradicts the physics' "
        "known start, so the forecast follows those rows instead.",
        depth=6,
    )


def _warn(message: str, depth: int = 5) -> None:
    warnings.warn(message, AphynityWarning, stacklevel=depth)
