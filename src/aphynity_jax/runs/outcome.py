"""What a fit found, as plain data: all that a run folder stores."""

import dataclasses
from functools import cached_property
from typing import Any

import numpy as np

from aphynity_jax.data.trajectories import Trajectories
from aphynity_jax.models.param_space import numeric_params
from aphynity_jax.models.physics import Physics
from aphynity_jax.runs.fitted import Fitted
from aphynity_jax.runs.model_source import Origin


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Outcome:
    """The fields of a `Result`. `_complete` is false if a run folder kept only part of the data."""

    _fitted: Fitted
    _alone: Fitted | None = None
    _data: Trajectories | None = None
    _validation: Trajectories | None = None
    metrics: dict[str, Any] = dataclasses.field(default_factory=dict)
    history: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    settings: dict[str, Any] = dataclasses.field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    _origin: Origin = dataclasses.field(default_factory=Origin)
    _complete: bool = True

    @property
    def physics(self) -> Physics:
        return self._fitted.model.physics

    @cached_property
    def params(self) -> dict[str, Any]:
        """Name to value. A per-run parameter's is a dict from the names of runs to values."""
        fitted, found = self._fitted, self._fitted.values()
        varying = [name for name, param in numeric_params(self.physics).items() if param.per_run]
        if varying:
            pairs = zip(fitted.runs, fitted.weights["runs"], strict=True)
            by_run = {run.name: fitted.values(local) for run, local in pairs}
            found |= {name: {run: by_run[run][name] for run in by_run} for name in varying}
        return found

    @property
    def _input_shape(self) -> tuple[int, ...]:
        return (len(self.physics.inputs),) if self._data is None else self._data[0].u.shape[1:]
