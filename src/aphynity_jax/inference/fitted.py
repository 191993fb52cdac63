"""A trained model, with what it must remember of its data in order to forecast."""

import hashlib
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from aphynity_jax.data.timeline import Timeline, tabulate
from aphynity_jax.data.trajectories import Trajectories, Trajectory
from aphynity_jax.inference.simulation import shared_weights
from aphynity_jax.inference.split import Restarts
from aphynity_jax.model.model import Model, cast
from aphynity_jax.model.param_space import (
    by_run,
    has_population,
    numeric_params,
    slots,
)
from aphynity_jax.model.physics import Physics
from aphynity_jax.model.terms import Weights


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
        """Whether `run` is this one, or another slice of the run that this one is from."""
        if run.name != self.name:
            return False
        # Subjects share their numbers from table to table, and all begin with a dose or a zero.
        subjects = bool(physics.impulses) or has_population(physics)
        # A name that only numbers an array says nothing of where its rows came from.
        named = not re.fullmatch(r"run\d+(:.*)?", self.name)

        def holds_it(rows: Trajectory) -> bool:
            rows = rows[int(np.searchsorted(rows.t, self.start)) :]
            if not (len(rows) and self.begun_by(rows)):
                return False
            values = KnownRun.of(rows).first_values
            # A run of an earlier format, or one that was fitted on few rows, has no such values.
            unknown = not self.first_values or (named and not values)
            return not subjects or values == self.first_values or unknown

        return holds_it(run) or (run.whole is not None and holds_it(run.whole))


def _digest(row: np.ndarray) -> str:
    return hashlib.sha256(row.tobytes()).hexdigest()[:16]


class Dynamics(NamedTuple):
    """A fitted model as a pytree, with the parameters of one run."""

    model: Model
    weights: Weights
    local: ArrayLike


class Completion(NamedTuple):
    """The user's physics, and as plain data the formula that `explain` completed it with."""

    known: Physics
    recipe: Mapping[str, Any]

    @property
    def functions(self) -> dict[str, tuple[str, ...]]:
        """From each function that has given way to a law, to the variables that it reads."""
        variables = self.known.variables
        return {
            name: tuple(variables[i] for i in reads) for name, reads in self.recipe["functions"]
        }


@dataclass(frozen=True, eq=False)
class Fitted:
    """
    Attributes:
        model: The hybrid model, with the noise levels of the shortest windows.
        weights: Its weights. `weights["runs"]` holds the `local` of each of `runs`.
        runs: The runs that trained.
        grid_shape: That of the states; empty for an ODE.
        interpolation: How each input goes from row to row.
        error_control: Whether a forecast may take more sub-steps than the fit did.
        longest_step: Longer intervals are divided, so that the sub-steps stay accurate.
        estimated: Whether states were estimated, and not read from the observations.
        window_lengths: Lengths of windows, in intervals, that the model can follow.
        loss: The mean squared error on the shortest, in variances of the observations.
        training_range: (2, states + inputs), the lowest and the highest values in training.
        selected: The weights before a refit took in the held-out rows, if one did.
        restarts: Where the fit estimated the state afresh.
        completion: Where the model's physics stands for the user's, with a formula added.
        pushes: (state,) the levels of the process noise, if the fit has any.
    """

    model: Model
    weights: Weights
    runs: tuple[KnownRun, ...]
    grid_shape: tuple[int, ...]
    interpolation: tuple[str, ...]
    error_control: bool
    longest_step: float
    estimated: bool
    window_lengths: tuple[int, ...]
    loss: float
    training_range: np.ndarray
    selected: Weights | None = None
    restarts: Restarts = None
    completion: Completion | None = None
    pushes: np.ndarray | None = None

    @property
    def known(self) -> Physics:
        """As the user gave it."""
        return self.model.physics if self.completion is None else self.completion.known

    @property
    def functions(self) -> dict[str, tuple[str, ...]]:
        """What each parameter reads that varies, or whose function gave way to a law."""
        return self.known.varying | ({} if self.completion is None else self.completion.functions)

    def precision(self) -> Any:
        """A context in which JAX keeps the model's floating type."""
        return jax.enable_x64(self.model.dtype == np.float64)

    def timeline(self, data: Trajectories) -> Timeline:
        """The rows to step through. The known start holds where a run is `fresh`."""
        physics = self.model.physics
        pairs = zip(physics.start_times(data), self.fresh(data), strict=True)
        times = [time if fresh else None for time, fresh in pairs]
        layout = (data, self.interpolation, self.longest_step)
        return tabulate(
            *layout,
            totals=physics.totals,
            remembers=physics.remembers,
            start_times=times,
            grid=physics.grid,
        )

    def places(self, data: Trajectories) -> np.ndarray:
        """(run,) where each is among `runs`; -1 if it was not fitted."""
        by_name = {run.name: i for i, run in enumerate(self.runs)}
        found = [by_name.get(run.name, -1) for run in data]
        pairs = zip(found, data, strict=True)
        return np.array(
            [i if self.runs[i].continued_by(run, self.model.physics) else -1 for i, run in pairs]
        )

    def fresh(self, data: Trajectories) -> np.ndarray:
        """(run,) whether each begins at its beginning, or where the fit began it."""
        pairs = zip(self.places(data), data, strict=True)
        return np.array(
            [not run.skipped or (i >= 0 and self.runs[i].begun_by(run)) for i, run in pairs]
        )

    @property
    def forecaster(self) -> Model:
        """The model as every forecast steps it."""
        return self.model.with_stepping(refine=self.error_control)

    def dynamics(self, given: Mapping[str, np.ndarray | Array], dtype: np.dtype) -> Dynamics:
        """The usual run, with some parameters `given`."""
        model = self.forecaster.without_silent_tiers().dynamics
        numbers = cast((model, shared_weights(model, self.weights), self.usual_local), dtype)
        model, weights, local = numbers
        values: dict[str, ArrayLike] = {name: value.astype(dtype) for name, value in given.items()}
        return Dynamics(replace(model, given=values), weights, local)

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

    def known_values(self, local: np.ndarray | None = None) -> dict[str, Any]:
        """`values`, without those of a completion."""
        return {name: one for name, one in self.values(local).items() if name in self.known.params}

    @property
    def uses_network(self) -> bool:
        """False also where validation switched every tier off."""
        return bool(np.any(self.model.scales.output))

    @property
    def usual_local(self) -> np.ndarray:
        return self.model.typical_local(self.weights["runs"])
