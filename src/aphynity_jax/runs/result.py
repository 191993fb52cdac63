"""What a fit gives back. Matplotlib, SymPy and pandas load when a method first needs them."""

import dataclasses
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from aphynity_jax.data.trajectories import Trajectories
from aphynity_jax.errors import AphynityError
from aphynity_jax.formatting import Card, Shown, listing
from aphynity_jax.inference.bands import Filtered, filter_bands
from aphynity_jax.inference.forecast import Forecast, forecast, plain_forecast, predict
from aphynity_jax.inference.outcome import Outcome
from aphynity_jax.kernels.programs import full_precision, is_compiling, is_traced
from aphynity_jax.model.terms import networks_of
from aphynity_jax.reporting.parameter_table import (
    entries_of,
    entry_frame,
    entry_rows,
)
from aphynity_jax.runs import arguments
from aphynity_jax.runs.arguments import Columns
from aphynity_jax.runs.derived import Derived, derive
from aphynity_jax.runs.export import export
from aphynity_jax.runs.functions import call_function
from aphynity_jax.runs.model_source import Origin
from aphynity_jax.runs.saving import save
from aphynity_jax.runs.state_space import StateSpace, linearise

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame
    from sympy import Expr

    from aphynity_jax.discovery.findings import Findings


class Population(NamedTuple):
    """The distribution of a parameter's values over the runs.

    Attributes:
        typical: Its median.
        spread: Its standard deviation, or that of the logarithm if it is log-normal.
    """

    typical: float | np.ndarray
    spread: float | np.ndarray


@dataclass(frozen=True, eq=False, repr=False)
class Result(Shown, Outcome):
    """A fitted model, with its parameters and forecasts in the units of the data.

    `fit` and `load` make it. It can be pickled, for joblib and multiprocessing, if its physics can.

    Attributes:
        physics: The known equations that were fitted.
        params: Name to value. A per-run parameter's is a dict from the names of runs to values.
        metrics: How the fit went, as in `metrics.json`.
        history: A column for each figure and parameter, with a row for each epoch.
        settings: What the fit was given, as values fit for JSON.
        warnings: Reasons to doubt the result, in plain words.

    Example:
        >>> sorted(result.params)
        ['mass', 'stiffness']
    """

    _origin: Origin = dataclasses.field(default_factory=Origin)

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
        each of its inputs, in order. Per-run values are at the runs' mean. They work under `jit`,
        `grad` and `vmap`.
        """
        names = [term.place for term in networks_of(self.physics)]
        return {name: partial(call_function, self._fitted, name) for name in names}

    def table(self) -> "DataFrame":
        """The parameters as a DataFrame, with their 95 % intervals and standard errors.

        Each entry of an array has a row of its own, and so has each run's value of a per-run
        parameter. Where there is no interval, `note` says why.

        Example:
            >>> list(result.table().columns)
            ['value', 'low', 'high', 'standard_error', 'note']
        """
        return entry_frame(entries_of(self))

    def derive(self, function: Callable[[dict[str, Any]], ArrayLike]) -> Derived:
        """A function of the parameters, with its 95 % interval: a half-life, a ratio, an area.

        It gets a dict like `params`, in which a population has its typical value. It may use NumPy,
        or call `forecast`.

        Returns:
            An object with `.value`, `.low`, `.high` and `.standard_error`.

        Example:
            >>> period = result.derive(lambda p: 2 * np.pi * np.sqrt(p["mass"] / p["stiffness"]))
            >>> period.low < period.value < period.high
            True
        """
        return derive(self, function)

    def plot(
        self,
        data: Trajectories | None = None,
        warmup: int | None = None,
        *,
        bands: bool = True,
        out: str | os.PathLike[str] | None = None,
    ) -> "Figure":
        """Draw the model against the data, with 95 % bands and a panel of its errors.

        Args:
            data: The runs to show. Default: the fitted data. More than four get a small panel
                each, without bands, so choose some for detail, as in `data[:4]`.
            warmup: Draw a forecast from this many rows, as `predict` makes it. Default: each run's
                initial condition is estimated from all of its rows.
            bands: Whether to shade where 95 % of new measurements are expected.
            out: A file to write, whose name ends in .png, .svg or .pdf.

        Returns:
            A matplotlib figure.

        Example:
            >>> figure = result.plot(data.rows(0, 100), out="fit.svg")
            >>> figure.axes[0].get_ylabel()
            'x (m)'
        """
        from aphynity_jax.reporting.plots import plot_result

        return plot_result(self, data, warmup, bands, out)

    def plot_starts(self, out: str | os.PathLike[str] | None = None) -> "Figure":
        """Draw the waterfall: how far short of the best each starting point of the physics ended.

        Example:
            >>> several = ap.fit(physics, data.rows(0, 30), None, settings=ap.Settings(starts=4))
            >>> several.plot_starts().axes[0].get_ylabel()
            'nats short of the best'
        """
        from aphynity_jax.reporting.plots import plot_starts

        return plot_starts(self, out)

    def sympy(self, values: bool = False) -> dict[str, "Expr"]:
        """The equations in SymPy, as a dict from each state to its derivative.

        The outputs of `observe` follow. A network or a parameter that varies is an undefined
        function of what it reads.

        Args:
            values: Whether the shared parameters are written as their fitted values.

        Example:
            >>> result.sympy()
            {'x': v, 'v': residual_v(v) + (force - stiffness*x)/mass}
        """
        from aphynity_jax.reporting.equations import equations_of_result

        return equations_of_result(self, values).by_name()

    def latex(self, values: bool = False) -> str:
        """The equations of `sympy`, as an `aligned` environment for LaTeX.

        Example:
            >>> "begin{aligned}" in result.latex(values=True)
            True
        """
        from aphynity_jax.reporting.equations import equations_of_result

        return equations_of_result(self, values).latex()

    def forecast(
        self,
        x0: ArrayLike,
        ts: ArrayLike,
        inputs: Columns = None,
        *,
        params: Mapping[str, ArrayLike] | None = None,
        impulses: Mapping[str, ArrayLike] | None = None,
    ) -> np.ndarray:
        """Simulate the model from the initial condition `x0` at `ts[0]`.

        It works under `jit`, `grad` and `vmap`, in every argument. Traced values cannot be
        inspected, so it then gives no warnings, and does not hold parameters to their bounds.

        Args:
            x0: Every state, hidden ones too: (grid..., state).
            ts: Increasing times, at any spacing.
            inputs: (time, input), or a dict from the inputs' names to columns.
            params: Values to use in place of fitted ones. Per-run ones default to the runs' mean.
            impulses: From the name of a column of impulses to its amount at each time. They may
                also be given among `inputs`, as further keys or columns.

        Returns:
            The states at the times `ts`, (time, grid..., state). Under a transformation, they are
            a JAX array in the caller's precision.

        Example:
            >>> ts = np.linspace(0, 2, 21)
            >>> result.forecast([1.0, 0.0], ts, {"force": np.zeros(21)}).shape
            (21, 2)
            >>> def last_position(force):
            ...     return result.forecast([1.0, 0.0], ts, force)[-1, 0]
            >>> jax.grad(last_position)(jnp.zeros(21)).shape
            (21,)
        """
        fitted, physics, grid = self._fitted, self.physics, self._fitted.grid_shape
        values = arguments.checked_params(physics, params)
        start = arguments.checked(x0, "x0", (*grid, len(physics.states)))
        t = arguments.checked_times(ts)
        columns = arguments.checked_columns(physics, inputs, impulses, len(t), grid)
        if is_traced((start, t, columns, values)) or is_compiling():
            dynamics = fitted.dynamics(values, arguments.traced_dtype(fitted))
            return cast(np.ndarray, forecast(fitted, dynamics, start, t, columns))
        with fitted.precision():
            dynamics = fitted.dynamics(values, fitted.model.dtype)
            return plain_forecast(fitted, dynamics, *map(np.asarray, (start, t, columns)))

    def predict(
        self, data: Trajectories, warmup: int = 1, *, refine: bool = True, bands: bool = False
    ) -> list[Forecast]:
        """Forecast each run of `data` from its first rows, and then from its times and inputs.

        The physics' known `start` holds for each run, unless that is the later part of one.
        A run that was fitted keeps its per-run parameters. Others get theirs from the warm-up.

        Args:
            data: From `read_data`.
            warmup: How many rows set the state. Hidden states need more than one.
            refine: With an encoder, per-run parameters start at its prediction, which least
                squares then fits to the warm-up. False takes the encoder's word.
            bands: Also give `.low` and `.high`, between which 95 % of measurements are expected.

        Returns:
            For each run, an object with `.name`, `.t`, `.states`, `.observed` and `.params`.

        Example:
            >>> (run,) = result.predict(data.rows(300, 400), warmup=10)
            >>> run.observed.shape
            (100, 2)
        """
        if is_compiling():
            raise AphynityError(
                "predict estimates each run's state by a search on the host, so it cannot run "
                "inside jit or scan. Call it outside, or use forecast, which can."
            )
        with self._fitted.precision():
            if bands:
                return [*self._predictor.predict(data, warmup, refine)]
            return predict(self._fitted, data, warmup, refine).forecasts

    def filter(
        self, data: Trajectories, ahead: int = 1, *, after: Sequence[Filtered] | None = None
    ) -> list[Filtered]:
        """Forecast row i of each run from its measurements up to row i − `ahead`.

        It is an extended Kalman filter. If the fit has no process noise but its errors have a
        pattern, it is first refitted to allow for that, and its bands are widened until they hold
        95 % of the fitted rows.

        Args:
            data: From `read_data`. Rows whose measurements are empty are forecast from the others.
            ahead: In rows. With 0, the states are those that each row itself shows.
            after: What the last call gave, to go on with the rows that came since.

        Returns:
            For each run, an object like `predict`'s, with `.low` and `.high` at 95 %.

        Example:
            >>> first = result.filter(data.rows(0, 300), ahead=5)
            >>> (run,) = result.filter(data.rows(300, 400), ahead=5, after=first)
            >>> run.states.shape, bool((run.low < run.high).all())
            ((100, 2), True)
        """
        with self._fitted.precision():
            return filter_bands(*self._filter, data, ahead, after, self._widening(ahead))

    def linearise(
        self,
        x: ArrayLike,
        u: Columns = None,
        *,
        t: ArrayLike = 0.0,
        params: Mapping[str, ArrayLike] | None = None,
    ) -> StateSpace:
        """The state-space matrices A, B, C and D of the whole model about a point.

        They are the Jacobians of dx/dt and of the observed quantities, by the state and by the
        inputs. `control.ss(*result.linearise(x, u))` hands them to python-control, and
        `scipy.signal.StateSpace` takes them likewise. A field on a grid is flattened. It works
        under `jit`, `grad` and `vmap`.

        Args:
            x: Every state, hidden ones too. It need not be an equilibrium.
            u: The inputs' values, in order or as a dict.
            t: The time, for equations that depend on it.
            params: Values to use in place of fitted ones.

        Example:
            >>> A, B, C, D = result.linearise([0.0, 1.0], {"force": 0.0})
            >>> A.round(1).tolist(), B.round(1).tolist()
            ([[0.0, 1.0], [-2.0, -1.0]], [[0.0], [0.5]])
        """
        return linearise(self._fitted, x, u, t, params)

    @cached_property
    def field(self) -> Callable[..., jax.Array]:
        """`field(t, x, u=None)` is F_p + F_a, in the form that `solve_ivp` and diffrax call.

        Example:
            >>> result.field(0.0, [1.0, 0.0], [0.0]).shape
            (2,)
        """
        model, weights, local = self._fitted.model, self._fitted.weights, self._fitted.usual_local
        return self._as_function(lambda t, x, u: model.field(weights, local)(t, x, u))

    @cached_property
    def residual(self) -> Callable[..., jax.Array]:
        """`residual(t, x, u=None)` is F_a alone: the network, or the formula in its place."""
        fitted = self._fitted
        model, weights, local = fitted.model, fitted.weights, fitted.usual_local
        if fitted.completion is None:
            return self._as_function(lambda t, x, u: model.residual(weights, local, x, u))
        own, known = {*fitted.functions, *self.physics.laws}, self.physics.sealed()
        numbers = {name: one for name, one in fitted.known_values().items() if name not in own}

        def added(t: jax.Array, x: jax.Array, u: jax.Array) -> jax.Array:
            params = model.params(weights, local, (t, x, u)) | numbers
            return model.field(weights, local)(t, x, u) - known.rate(t, x, u, params)

        return self._as_function(added)

    def save(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Write a run folder that `load` opens. `overwrite` replaces a run that is there.

        Example:
            >>> result.save("runs/spring", overwrite=True)
        """
        save(self, self._origin, path, overwrite)

    def export(self, path: str | os.PathLike[str]) -> None:
        """Write the forecaster and its gradient with `jax.export`, so that they run with JAX alone.

        `jax.export.deserialize(bytes).call(x0, ts)` gives the states at the times `ts`. A model
        with inputs or impulses takes them as a third argument, (time, column). With an implicit
        solver the gradient is left out, and a warning says so.

        Example:
            >>> from pathlib import Path
            >>> result.export("spring.bin")
            >>> forecaster = jax.export.deserialize(bytearray(Path("spring.bin").read_bytes()))
            >>> forecaster.has_vjp()
            True
        """
        export(self._fitted, self._input_shape, path)

    def __getstate__(self) -> dict[str, Any]:
        # What was cached holds compiled functions, and can be made again.
        return {one.name: getattr(self, one.name) for one in fields(self)} | {"_rivals": ()}

    @cached_property
    def _explanations(self) -> list["Findings"]:
        """That of its own data, once there is one."""
        return []

    def _card(self) -> Card:
        metrics, noise = self.metrics, self.metrics.get("noise") or {}
        levels = [
            f"{name} {level:.3g}" for name, level in noise.items() if isinstance(level, float)
        ]
        facts = {"noise level": listing(levels)}
        if metrics.get("noise_model", {}).get("kind") == "process":
            facts["process noise"] = metrics["noise_model"]["reason"]
        if (error := metrics.get("error")) is not None:
            rows = metrics.get("error_rows", "the data")
            facts[f"forecast error on {rows}"] = f"{100 * error:.3g} % of the data's spread"
        learned = self._fitted.uses_network or self._fitted.model.has_learned
        title = "Fit of the physics with a network" if learned else "Fit of the physics alone"
        if self._fitted.completion is not None and (found := metrics["explanation"]["equations"]):
            title = "Fit of the physics, completed by a formula"
            facts = dict(line.split(" = ", 1) for line in found) | facts
        title = title if metrics.get("fitted", True) else "The physics at its guesses"
        notes = [f"Warning: {warning}" for warning in self.warnings]
        return Card(title, facts, [entry_rows(entries_of(self))], notes)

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
            with full_precision():
                return term(jnp.asarray(t, x.dtype), x.reshape(shape), u).reshape(x.shape)

        def precise(t: Any, x: Any, u: Any = None) -> Any:
            # Inside a JAX program, the caller's precision holds.
            if is_traced((t, x, u)):
                return function(t, x, u)
            with self._fitted.precision():
                return np.asarray(function(t, x, u))

        return precise if self._fitted.model.dtype == np.float64 else function


def _number_or_array(value: Any) -> float | np.ndarray:
    return np.asarray(value, float) if np.ndim(value) else float(np.asarray(value, float))
