"""What a fit gives back."""

import dataclasses
import os
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from aphynity_jax.data.timeline import tabulate
from aphynity_jax.data.trajectories import Trajectories
from aphynity_jax.errors import AphynityError
from aphynity_jax.models.param_space import numeric_params
from aphynity_jax.models.physics import Physics
from aphynity_jax.numerics.batch_norm import BATCH_AXIS
from aphynity_jax.runs.arguments import checked, unmeasured_run
from aphynity_jax.runs.export import export
from aphynity_jax.runs.fitted import Fitted
from aphynity_jax.runs.model_source import Origin
from aphynity_jax.runs.prediction import Forecast, predict, roll_out
from aphynity_jax.runs.saving import save


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Result:
    """A fitted model. Made by `fit` and `load`; all values are in the user's units.

    Attributes:
        metrics: How the fit went, as in `metrics.json`.
        history: A column for each figure and parameter, with a row for each epoch.
        settings: What the fit was given, as values fit for JSON.
        warnings: Reasons to doubt the result, in plain words.
    """

    _fitted: Fitted
    _alone: Fitted | None = None
    _data: Trajectories | None = None
    _validation: Trajectories | None = None
    metrics: dict[str, Any] = dataclasses.field(default_factory=dict)
    history: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    settings: dict[str, Any] = dataclasses.field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    _origin: Origin = dataclasses.field(default_factory=Origin)

    def __repr__(self) -> str:
        return f"Result(params={self.params})"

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
    def physics_alone(self) -> "Result":
        """The physics fitted without a residual, to compare with."""
        if self._alone is None:
            return self
        return Result(self._alone, None, self._data, self._validation, settings=self.settings)

    def forecast(
        self, x0: Any, ts: Any, inputs: Any = None, *, params: Mapping[str, Any] | None = None
    ) -> np.ndarray:
        """The states at the times `ts`, (time, grid..., state), from `x0` at `ts[0]`.

        Args:
            x0: Every state, hidden ones too: (grid..., state).
            ts: Increasing times, at any spacing.
            inputs: (time, input), or a dict from the inputs' names to columns.
            params: Values to use in place of fitted ones. Per-run ones default to the runs' mean.
        """
        fitted = self._fitted.with_values(params or {})
        start = checked(x0, "x0", (*fitted.grid_shape, len(self.physics.states)))
        data = unmeasured_run(self.physics, fitted.grid_shape, ts, inputs)
        with fitted.precision():
            return roll_out(fitted, tabulate(data, fitted.linear, fitted.longest_step), start)

    def predict(
        self, data: Trajectories, warmup: int = 1, *, refine: bool = True
    ) -> list[Forecast]:
        """Forecast each run of `data`: its first `warmup` rows set the state, then only its times
        and inputs are used.

        A run that was fitted keeps its per-run parameters. Others get theirs from the warm-up.
        With an encoder, all start at its prediction, which least squares then fits to the warm-up
        unless `refine` is False.
        """
        with self._fitted.precision():
            return predict(self._fitted, data, warmup, refine)

    def save(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Write a run folder that `load` opens. `overwrite` replaces a run that is there."""
        save(self, path, overwrite)

    def export(self, path: str | os.PathLike[str]) -> None:
        """Write the forecaster with `jax.export`, so that it runs with JAX alone.

        `jax.export.deserialize(bytes).call(x0, ts)` gives the states at the times `ts`. A model
        with inputs takes them as a third argument, (time, input).
        """
        export(self._fitted, self._input_shape, path)

    @property
    def _input_shape(self) -> tuple[int, ...]:
        return (len(self.physics.inputs),) if self._data is None else self._data[0].u.shape[1:]

    @cached_property
    def field(self) -> Callable[..., jax.Array]:
        """`field(t, x, u=None)` is F_p + F_a, in the form that `solve_ivp` and diffrax call."""
        model, weights, local = self._fitted.model, self._fitted.weights, self._fitted.usual_local
        return self._as_function(lambda t, x, u: model.field(weights, local)(t, x, u))

    @cached_property
    def residual(self) -> Callable[..., jax.Array]:
        """`residual(t, x, u=None)` is F_a alone."""
        model, weights, local = self._fitted.model, self._fitted.weights, self._fitted.usual_local
        return self._as_function(lambda t, x, u: model.residual(weights, local, x, u))

    def _as_function(self, term: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
        shape, inputs = (*self._fitted.grid_shape, len(self.physics.states)), self.physics.inputs

        @jax.jit
        def function(t: Any, x: Any, u: Any = None) -> jax.Array:
            x = jnp.asarray(x, float)
            u = jnp.atleast_1d(jnp.asarray(() if u is None else u, x.dtype))
            if x.size != np.prod(shape) or u.shape[-1] != len(inputs):
                raise AphynityError(
                    f"Expected x of shape {shape} and u with the inputs {inputs}, but their shapes "
                    f"are {x.shape} and {u.shape}."
                )
            one = (jnp.asarray(t, x.dtype)[None], x.reshape(1, *shape), u[None])
            return jax.vmap(term, axis_name=BATCH_AXIS)(*one).reshape(x.shape)

        def precise(t: Any, x: Any, u: Any = None) -> Any:
            # Inside a JAX program, the caller's precision holds.
            if any(isinstance(a, jax.core.Tracer) for a in jax.tree.leaves((t, x, u))):
                return function(t, x, u)
            with self._fitted.precision():
                return np.asarray(function(t, x, u))

        return precise if self._fitted.model.dtype == np.float64 else function
