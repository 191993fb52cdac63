"""Refuse measurements that the physics' start or its noise model rules out."""

import numpy as np

from aphynity_jax.data.trajectories import Trajectories
from aphynity_jax.errors import AphynityError
from aphynity_jax.model.likelihood import Likelihood
from aphynity_jax.model.noise import FAMILIES, NO_LIMIT_ON_COUNTS, Poisson
from aphynity_jax.model.physics import Physics


def check_measurements(physics: Physics, data: Trajectories, fitting: bool = True) -> None:
    """Only `fitting` needs the columns of standard deviations."""
    likelihood = Likelihood.of(physics)
    exact = np.zeros(len(physics.observed), bool)
    for number, run in enumerate(data):
        x, side = likelihood.cut(run.x, run.side)
        if side is not None:
            exact |= ((side == 0) & ~np.isnan(x)).reshape(-1, len(exact)).any(axis=0)
        exact |= side is None
        if fitting:
            _check_totals(physics, data, number)
        if physics.start_time is not None:
            early = ~np.isnan(run.x[: np.searchsorted(run.t, physics.start_time)])
            if early.any():
                raise AphynityError(
                    f"The measurement in {data.place(number, _first(early))} comes before "
                    f"start_time = {physics.start_time:g}. Drop it, or start earlier."
                )
            if (early := run.has_impulse & (run.t < physics.start_time)).any():
                raise AphynityError(
                    f"The impulse in {data.place(number, _first(early))} comes before "
                    f"start_time = {physics.start_time:g}. Drop it, or start earlier."
                )
        for i, (name, noise) in enumerate(physics.noise.items()):
            family, values = FAMILIES[noise.family], x[..., i]
            if isinstance(family, Poisson) and side is not None and side[..., i].any():
                raise AphynityError(NO_LIMIT_ON_COUNTS)
            if family.domain and (faults := family.impossible(values)).any():
                raise AphynityError(
                    f"{name} is {values[faults][0]:g} in {data.place(number, _first(faults))}, but "
                    f"under {noise.family} noise it must be {family.domain}. Empty the cell if it "
                    "is no measurement, or choose another noise family."
                )
            if not (fitting and isinstance(noise.sd, str)):
                continue
            if run.sd is None or np.isnan(run.sd[:, i]).all() > np.isnan(values).all():
                raise AphynityError(
                    f"The noise of {name} names the column {noise.sd!r}, which run {run.name!r} "
                    f"lacks. Add it, or name its header with --column {noise.sd}=HEADER."
                )
            measured = ~np.isnan(values).reshape(len(run), -1).all(axis=1)
            if (faults := measured & ~(run.sd[:, i] > 0)).any():
                raise AphynityError(
                    f"The standard deviation {noise.sd} is {run.sd[faults, i][0]:g} in "
                    f"{data.place(number, _first(faults))}. Give each measurement a positive one."
                )
    for name in np.array(physics.observed)[~exact] if fitting else ():
        if not all(np.isnan(run.x[..., physics.observed.index(name)]).all() for run in data):
            raise AphynityError(
                f"Every measurement of {name} lies beyond its limit of quantification, so none "
                "shows its size. Check the limit and its unit, or leave the quantity out."
            )


def _check_totals(physics: Physics, data: Trajectories, number: int) -> None:
    run = data[number]
    start = run.t[0] if physics.start_time is None else physics.start_time
    for name, i in zip(physics.totals, physics.total_places, strict=True):
        rows = np.flatnonzero(~np.isnan(run.x[..., i]).reshape(len(run), -1).all(axis=1))
        # What went before a slice is only not at hand.
        empty = np.diff(run.t[rows], prepend=-np.inf if run.skipped else start) <= 0
        if empty.any():
            raise AphynityError(
                f"The total {name} in {data.place(number, int(rows[empty][0]))} has no interval "
                "before it. Say when the first began, with start_time= or an earlier row in which "
                "it is empty, and give each later one a time of its own."
            )


def _first(faults: np.ndarray) -> int:
    return int(np.argmax(faults.reshape(len(faults), -1).any(axis=1)))
