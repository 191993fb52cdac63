"""What a fit gives back."""

import os
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from aphynity_jax.data.trajectories import Trajectories
from aphynity_jax.errors import AphynityError
from aphynity_jax.numerics.batch_norm import BATCH_AXIS
from aphynity_jax.runs.arguments import checked, unmeasured_run
from aphynity_jax.runs.export import export
from aphynity_jax.runs.functions import call_function
from aphynity_jax.runs.outcome import Outcome
from aphynity_jax.runs.prediction import Forecast, predict, roll_out
from aphynity_jax.runs.saving import save


class Population(NamedTuple):
    """The distribution of a parameter's values over the runs.

    Attributes:
        typical: Its median.
        spread: Its standard deviation, or that of the logarithm if it is log-normal.
    """

    typical: float | np.ndarray
    spread: float | np.ndarray


class Result(Outcome):
    """A fitted model. Made by `fit` and `load`; all values are in the user's units.

    Attributes:
        metrics: How the fit went, as in `metrics.json`.
        history: A column for each figure and parameter, with a row for each epoch.
        settings: What the fit was given, as values fit for JSON.
        warnings: Reasons to doubt the result, in plain words.
    """

    def __repr__(self) -> str:
        return f"Result(params={self.params})"

    @property
    def intervals(self) -> dict[str, Any]:
        """Name to (low, high), at 95 %, for every parameter that the data pin down.

        A per-run parameter's is a dict by run. `metrics["not_pinned_down"]` says why any is absent.
        """

        def pair(ends: Any) -> Any:
            if isinstance(ends, Mapping):
                return {run: pair(one) for run, one in ends.items()}
            return tuple(np.asarray(end) if np.ndim(end) else end for end in ends)

        return {name: pair(ends) for name, ends in self.metrics.get("intervals", {}).items()}

    @property
    def population(self) -> dict[str, Population]:
        """The `.typical` value and the `.spread` of each parameter that has `population=True`."""
        return {
            name: Population(*(_number_or_array(one[key]) for key in Population._fields))
            for name, one in self.metrics.get("population", {}).items()
        }

    @cached_property
    def functions(self) -> dict[str, Callable[..., np.ndarray]]:
        """Each varying or `Learned` parameter, to call on arrays: `functions["rate"](food=...)`.

        One that varies takes the names in its `varies_with`. A `Learned` one takes an array for
        each of its inputs, in order. Per-run values are at the runs' mean.
        """
        names = [*self.physics.varying, *self._fitted.model.functions(self._fitted.weights)]
        return {name: partial(call_function, self._fitted, name) for name in names}

    @property
    def physics_alone(self) -> "Result":
        """The physics fitted without a residual, to compare with."""
        if self._alone is None:
            return self
        metrics = self.metrics.get("physics_alone", {})
        return Result(
            self._alone, None, self._data, self._validation, metrics, settings=self.settings
        )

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
            return roll_out(fitted, fitted.timeline(data, from_start=False), start)

    def predict(
        self, data: Trajectories, warmup: int = 1, *, refine: bool = True
    ) -> list[Forecast]:
        """Forecast each run of `data`: its first `warmup` rows set the state, then only its times
        and inputs are used.

        The physics' known `start` holds for each run, unless that is the later part of one.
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


def _number_or_array(value: Any) -> float | np.ndarray:
    return np.asarray(value, float) if np.ndim(value) else float(np.asarray(value, float))
