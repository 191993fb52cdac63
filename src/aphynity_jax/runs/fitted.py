"""A trained model, with what it must remember of its data in order to forecast."""

import hashlib
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np

from aphynity_jax.data.timeline import Timeline, tabulate
from aphynity_jax.data.trajectories import Trajectories, Trajectory
from aphynity_jax.errors import AphynityError, unknown_name
from aphynity_jax.models.forecaster import Forecaster, Weights
from aphynity_jax.models.param import Param
from aphynity_jax.models.param_space import (
    by_run,
    has_population,
    numeric_params,
    per_run_slots,
    slots,
)
from aphynity_jax.models.physics import Physics


class KnownRun(NamedTuple):
    """A run that was fitted. Its name alone would not tell it from another `data.csv`.

    Attributes:
        first_row: A digest of its measurements there.
        first_values: Likewise, of the first row that is neither empty nor zero, if one is early.
    """

    name: str
    start: float
    first_row: str
    first_values: str = ""

    @classmethod
    def of(cls, run: Trajectory) -> "KnownRun":
        rows = np.nan_to_num(np.asarray(run.x[: max(4096 // run.x[0].size, 2)], np.float32))
        filled = rows[rows.reshape(len(rows), -1).any(axis=1)]
        telling = _digest(filled[0]) if len(filled) else ""
        return cls(run.name, float(run.t[0]), _digest(rows[0]), telling)

    def begun_by(self, run: Trajectory) -> bool:
        return KnownRun.of(run)[:3] == self[:3]

    def continued_by(self, run: Trajectory, physics: Physics) -> bool:
        """Whether `run` is this one, or a later part of it."""
        # Subjects share their numbers from table to table, and all begin with a dose or a zero.
        subjects = bool(physics.impulses) or has_population(physics)
        # A name that only numbers an array says nothing of where later rows came from.
        named = not re.fullmatch(r"run\d+(:.*)?" if subjects else r"run\d+", self.name)
        if run.name != self.name or (run.t[0] > self.start and named):
            return run.name == self.name
        values = KnownRun.of(run).first_values
        same = values == self.first_values or (named and not values)
        return self.begun_by(run) and (same or not subjects)


def _digest(row: np.ndarray) -> str:
    return hashlib.sha256(row.tobytes()).hexdigest()[:16]


@dataclass(frozen=True, eq=False)
class Fitted:
    """
    Attributes:
        model: The hybrid model, with the noise levels of the shortest windows.
        weights: Its weights. `weights["runs"]` holds the `local` of each of `runs`.
        runs: The runs that trained.
        grid_shape: That of the states; empty for an ODE.
        interpolation: How inputs go from row to row.
        error_control: Whether a forecast may take more sub-steps than the fit did.
        longest_step: Longer intervals are divided, so that the sub-steps stay accurate.
        estimated: Whether states were estimated, and not read from the observations.
        window_lengths: Lengths of windows, in intervals, that the model can follow.
        loss: The mean squared error on the shortest, in variances of the observations.
        training_range: (2, states + inputs), the lowest and the highest values in training.
        selected: The weights before a refit took in the held-out rows, if one did.
    """

    model: Forecaster
    weights: Weights
    runs: tuple[KnownRun, ...]
    grid_shape: tuple[int, ...]
    interpolation: str
    error_control: bool
    longest_step: float
    estimated: bool
    window_lengths: tuple[int, ...]
    loss: float
    training_range: np.ndarray
    selected: Weights | None = None

    def precision(self) -> Any:
        """A context in which JAX keeps the model's floating type."""
        return jax.enable_x64(self.model.dtype == np.float64)

    def timeline(self, data: Trajectories, from_start: bool = True) -> Timeline:
        """The rows to step through. With `from_start`, runs begin at the physics' known start,
        except for those that are the later part of a run.
        """
        physics, known = self.model.physics, {run.name: run for run in self.runs}

        def fresh(run: Trajectory) -> bool:
            if run.name in known and known[run.name].continued_by(run, physics):
                return known[run.name].begun_by(run)
            return not run.skipped

        pairs = zip(physics.start_times(data), data, strict=True)
        times = [
            time if from_start and time is not None and fresh(run) else None for time, run in pairs
        ]
        layout, jumps = (data, self.interpolation, self.longest_step), physics.breakpoints
        return tabulate(*layout, breakpoints=jumps, start_times=times, grid=physics.grid)

    def values(self, local: np.ndarray | None = None) -> dict[str, Any]:
        """The numeric parameters, as floats and arrays. Per-run ones default to typical values."""
        physics, z = self.model.physics, np.array(self.weights["physics"], float)
        z = by_run(physics, z, np.asarray(self.usual_local if local is None else local)[None])[0]
        space = self.model.space
        # NumPy's sinh depends on the processor in its last bit. A stored run's values should not.
        sines = [math.sinh(one) for one in np.clip(z, *space.limits)]
        flat = np.asarray(space.unit, float) * sines
        free = {name: flat[where] for name, where in slots(physics).items()}
        params = numeric_params(physics)
        found = {name: free.get(name, params[name].arrays()[0]) for name in params}
        return {name: value if value.ndim else float(value) for name, value in found.items()}

    @property
    def uses_network(self) -> bool:
        """False also where validation switched every tier off."""
        return bool(np.any(self.model.scales.output))

    @property
    def usual_local(self) -> np.ndarray:
        return self.model.typical_local(self.weights["runs"])

    def with_values(self, values: Mapping[str, Any]) -> "Fitted":
        """With some parameters set, in every run."""
        physics, space = self.model.physics, self.model.space
        params, where = numeric_params(physics), slots(physics)
        z, runs, fixed = np.array(self.weights["physics"]), self.weights["runs"].copy(), {}
        for name, value in values.items():
            if name not in params:
                raise unknown_name("parameter", name, params)
            old = params[name]
            new = Param(value, old.lower, old.upper).arrays()[0]
            if new.shape != np.shape(old.guess):
                raise AphynityError(f"{name!r} has shape {np.shape(old.guess)}, not {new.shape}.")
            if old.fixed:
                fixed[name] = new.astype(self.model.dtype)
                continue
            z[where[name]] = space.coordinates(physics, {name: new})[where[name]]
            runs[:, np.flatnonzero(np.isin(per_run_slots(physics), where[name]))] = 0
        model = replace(self.model, space=replace(space, fixed=space.fixed | fixed))
        return replace(self, model=model, weights=self.weights | {"physics": z, "runs": runs})
