"""F_p: the part of the equations that the user knows."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from aphynity_jax.data.trajectories import Trajectories, Trajectory
from aphynity_jax.errors import AphynityError, unknown_name
from aphynity_jax.formatting import Card, Shown, listing
from aphynity_jax.grid.grid import Grid
from aphynity_jax.model.experiment import Event, Start, Steady
from aphynity_jax.model.noise import Noise, Values, namespace
from aphynity_jax.model.param import Learned, Param, as_names
from aphynity_jax.model.user_code import FieldFunction, NamedParams, called, seeing_only, user_code

Scale = ArrayLike | str | Callable[[jax.Array, dict[str, Any]], ArrayLike]


class Physics(Shown):
    """A vector field with named states, inputs and parameters.

    Args:
        field: `field(t, x, u, params)` gives dx/dt. `x` is (grid..., state), and so is the result.
        states: The names of the last axis of `x`.
        inputs: The names of the last axis of `u`.
        observed: What the data hold: states, or with `observe` its outputs. Default: all states.
        params: Name to `Param` or `Learned`. A bare number is a guess.
        observe: `observe(t, x, u, params)` gives the measured quantities, (grid..., observed). On a
            grid that has a `shape`, it may give only (observed,): the readings of a few sensors.
        initial: A typical value of each hidden state, where its estimation starts.
        grid: The grid of a PDE, so that a convolutional residual follows its boundary.
        start: The states that are known at the start of each run, each as a number, an array, or
            the name of a parameter or an input. Or a function `start(u, params)` that gives such a
            mapping. States that it leaves out are estimated. Or `Steady`, for a start at rest.
        start_time: When `start` holds. Default: at each run's first row.
        impulses: State to the column of doses, feeds or kicks. A filled cell is added to the state
            at once, after any measurement in that row. With `(column, scale)` it is multiplied
            first: by a number, a parameter or an input of that name, or `scale(u, params)`.
        breakpoints: Times at which the field jumps, as numbers or the names of parameters. No step
            of the solver passes over one. A plain comparison with `t` is found without them.
        delays: From an input or a column of impulses to how late it arrives: a number, or the name
            of a parameter.
        events: Each an `Event`, at which the state changes at once.
        totals: The outputs of `observe` that are measured as their integral since the measurement
            before.
        noise: One `Noise`, or one for each observed name. Default: normal, of a level that is
            estimated for each name.
        disturbed: The states that random forces push, each at a level that is fitted. Default: the
            data decide whether any are.
        stiff: Whether a fit goes straight to the adaptive solver `Rodas5P`, in place of RK4.
        species: The states that react, and any inputs that may catalyse. `explain` then looks for
            whole reactions among them. Where they are concentrations in compartments of different
            sizes, map each to its volume.
        positive: States that no learned term may drive below zero.
        laws: From a parameter's name to `law(t, x, u, params)`, whose value the field, the start,
            the impulses and `observe` get in its place. `explain` writes its laws so.

    Example:
        >>> def cooling(t, x, u, params):
        ...     return -params["k"] * (x - u)
        >>> ap.Physics(cooling, ("temperature",), inputs=("room",), params={"k": 0.1})
        Physics
          states: temperature
          inputs: room
          Parameter  Given as
          k          Param(0.1)
    """

    def __init__(
        self,
        field: FieldFunction,
        states: Iterable[str],
        *,
        inputs: Iterable[str] = (),
        observed: Iterable[str] | None = None,
        params: Mapping[str, Param | Learned | float] | None = None,
        observe: FieldFunction | None = None,
        initial: Mapping[str, float] | None = None,
        grid: Grid | None = None,
        start: Start | Steady | Callable[[jax.Array, dict[str, Any]], Start] | None = None,
        start_time: float | None = None,
        impulses: Mapping[str, str | tuple[str, Scale]] | None = None,
        breakpoints: Iterable[float | str] = (),
        delays: Mapping[str, float | str] | None = None,
        events: Iterable[Event] = (),
        totals: Iterable[str] = (),
        noise: Noise | Mapping[str, Noise] | None = None,
        disturbed: Iterable[str] | None = None,
        stiff: bool = False,
        species: Iterable[str] | Mapping[str, float] = (),
        positive: Iterable[str] = (),
        laws: Mapping[str, FieldFunction] | None = None,
    ) -> None:
        if not callable(field):
            raise AphynityError("Physics takes a function field(t, x, u, params) first.")
        if observe is not None and observed is None:
            raise AphynityError("Name the outputs of `observe`, with observed=(...).")
        self.field = field
        self.observe = observe
        self.grid = grid
        self.stiff = bool(stiff)
        self.states = as_names(states, "states")
        self.inputs = as_names(inputs, "inputs")
        self.observed = self.states if observed is None else as_names(observed, "observed")
        self.params = {name: _as_param(name, value) for name, value in (params or {}).items()}
        self.initial = dict(initial or {})
        self.laws = dict(laws or {})
        if not all(map(callable, self.laws.values())):
            raise AphynityError("Each of `laws` must be a function law(t, x, u, params).")
        if not self.states or not self.observed:
            raise AphynityError("Physics needs at least one state, and one observed quantity.")
        self.positive = as_names(positive, "positive")
        for name in (name for names in self.varying.values() for name in names):
            if name not in self.variables and name in ("x", "y", "z") and grid and not grid.shape:
                raise AphynityError(
                    f"To vary with the position {name}, a parameter needs a grid that knows its "
                    "size: Grid(..., shape=(points,))."
                )
            if name not in self.variables:
                raise unknown_name("state or input in varies_with", name, self.variables)
        for name in (*self.initial, *self.positive, *(() if observe else self.observed)):
            if name not in self.states:
                raise unknown_name("state", name, self.states)
        for name in self.inputs:
            if name in self.states or name in self.observed:
                raise AphynityError(f"{name!r} names both an input and a state. Rename one.")
        self.species = self._checked_species(species)
        self.noise = _as_noises(noise, self.observed)
        self.disturbed = None if disturbed is None else as_names(disturbed, "disturbed")
        for name in self.disturbed or ():
            if name not in self.states:
                raise unknown_name("state in disturbed", name, self.states)
            if not takes_disturbances(self):
                raise AphynityError(
                    'Disturbances need "normal", "student" or "lognormal" noise. For counts or '
                    'proportional errors, use "lognormal".'
                )
        self.breakpoints = self._checked_breakpoints(breakpoints)
        self.start = (
            start if start is None or callable(start) else self._checked_start(start) or None
        )
        self.impulses = self._checked_impulses({} if impulses is None else impulses)
        self.delays = self._checked_delays({} if delays is None else delays)
        self.events = tuple(events) if isinstance(events, Iterable) else (events,)
        if not all(isinstance(event, Event) for event in self.events):
            raise AphynityError(f"events must be a list of ap.Event(when, then), not {events!r}.")
        self.totals = as_names(totals, "totals")
        for name in self.totals:
            if observe is None:
                raise AphynityError(
                    "A total is the integral of a rate. Give that rate in `observe`."
                )
            if name not in self.observed:
                raise unknown_name("observed quantity in totals", name, self.observed)
        self.start_time = None
        if start_time is not None:
            if self.start is None or np.ndim(start_time):
                raise AphynityError("start_time is the one time at which `start` holds. Give both.")
            self.start_time = _as_times(start_time, "start_time").item()

    def _checked_species(self, given: Iterable[str] | Mapping[str, float]) -> dict[str, float]:
        found = (
            given if isinstance(given, Mapping) else dict.fromkeys(as_names(given, "species"), 1)
        )
        for name, volume in found.items():
            if name not in (*self.states, *self.inputs):
                raise unknown_name("state or input in species", name, (*self.states, *self.inputs))
            if not (isinstance(volume, Real) and 0 < float(volume) < np.inf):
                raise AphynityError(
                    f"The volume of {name} must be a positive number, not {volume!r}."
                )
        if found and self.grid is not None:
            raise AphynityError("Reactions are searched only in ODEs. On a grid, drop `species`.")
        return {name: float(volume) for name, volume in found.items()}

    def _card(self) -> Card:
        facts = {
            "states": listing(self.states),
            "inputs": listing(self.inputs),
            "observed": "" if self.observed == self.states else listing(self.observed),
            "impulses": listing(f"{one[0]} into {state}" for state, one in self.impulses.items()),
            "delays": listing(f"{name} by {delay}" for name, delay in self.delays.items()),
            "events": str(len(self.events) or ""),
            "totals": listing(self.totals),
            "disturbed": listing(self.disturbed or ()),
            "noise": listing(sorted({one.family for one in self.noise.values()} - {"normal"})),
            "grid": "" if self.grid is None else repr(self.grid),
        }
        rows = [(n, repr(p) if isinstance(p, Param) else "Learned") for n, p in self.params.items()]
        return Card("Physics", facts, [[("Parameter", "Given as"), *rows]])

    def changed(self, **changes: Any) -> "Physics":
        """With some of the arguments that made it replaced."""
        observed = as_names(changes.get("observed") or self.observed, "observed")
        changes.setdefault("noise", {n: one for n, one in self.noise.items() if n in observed})
        return Physics(**vars(self) | changes)

    def sealed(self) -> "Physics":
        """The same, whose functions never see a parameter that is added later.

        A function may pass all its parameters on, as in `slope(x, **params)`.
        """
        own = partial(seeing_only, {*self.params, *self.laws})
        start = own(self.start)
        if isinstance(start, Steady):
            start = replace(start, start=own(start.start), then=own(start.then))
        return self.changed(
            field=own(self.field),
            observe=own(self.observe),
            start=start,
            impulses={name: (one[0], own(one[1])) for name, one in self.impulses.items()},
            events=[replace(one, when=own(one.when), then=own(one.then)) for one in self.events],
            noise={name: replace(one, sd=own(one.sd)) for name, one in self.noise.items()},
            laws={name: own(law) for name, law in self.laws.items()},
        )

    @property
    def variables(self) -> tuple[str, ...]:
        """What a parameter or a term may depend on: states, inputs, time and `coordinates`."""
        return (*self.states, *self.inputs, "t", *self.coordinates)

    @property
    def coordinates(self) -> dict[str, int]:
        """From each of "x", "y" and "z" that a parameter varies with, to its axis of the grid."""
        used = {name for names in self.varying.values() for name in names}
        axes = range(len(self.grid.shape)) if self.grid and self.grid.shape else ()
        return {"xyz"[i]: i for i in axes if "xyz"[i] in used - {*self.states, *self.inputs}}

    def grid_shape(self, data: Trajectories) -> tuple[int, ...]:
        """That of the states, where these are the data."""
        return data.grid_shape or (self.grid and self.grid.shape) or ()

    @property
    def impulse_columns(self) -> tuple[str, ...]:
        """The names of the last axis of the impulses' amounts."""
        return tuple(dict.fromkeys(column for column, _ in self.impulses.values()))

    @property
    def columns(self) -> tuple[str, ...]:
        """All that drives the system: the inputs, then the other columns of impulses."""
        return tuple(dict.fromkeys((*self.inputs, *self.impulse_columns)))

    def split_columns(self, values: Values) -> tuple[Values, Values | None]:
        """The inputs and the impulses' amounts, from (..., `columns`). NaN is no impulse."""
        if not self.impulses:
            return values, None
        amounts = values[..., np.array([self.columns.index(n) for n in self.impulse_columns])]
        xp = values.__array_namespace__()
        return values[..., : len(self.inputs)], xp.where(xp.isnan(amounts), 0, amounts)

    @property
    def varying(self) -> dict[str, tuple[str, ...]]:
        """From each parameter that varies to what it varies with."""
        params = self.params.items()
        return {
            n: tuple(p.varies_with) for n, p in params if isinstance(p, Param) and p.varies_with
        }

    @property
    def sd_columns(self) -> dict[str, str]:
        """From an observed name to the column that holds its standard deviation."""
        return {name: one.sd for name, one in self.noise.items() if isinstance(one.sd, str)}

    @property
    def limit_columns(self) -> dict[tuple[str, int], float | str]:
        """From an observed name and a side, -1 or 1, to its limit there or the column of those."""
        sides = (
            (name, side, one.limit(side)) for name, one in self.noise.items() for side in (-1, 1)
        )
        return {(name, side): limit for name, side, limit in sides if limit is not None}

    @property
    def has_noise_formula(self) -> bool:
        return any(callable(one.sd) for one in self.noise.values())

    @property
    def total_places(self) -> np.ndarray:
        """Where the totals are among the observed quantities."""
        return np.array([self.observed.index(name) for name in self.totals], np.int32)

    @property
    def remembers(self) -> bool:
        """Whether what it does in an interval depends on the inputs before that."""
        return bool(self.delays or self.events)

    def before_start(self, u: Values) -> Values:
        """The inputs before a run whose first ones are `u`."""
        given = self.start.inputs if isinstance(self.start, Steady) else {}
        values = np.array([given.get(name, 0) for name in self.inputs], u.dtype)
        return namespace(u).where(np.isin(self.inputs, list(given)), values, u)

    def when(self, t: Array, x: Array, u: Array, params: dict[str, PyTree]) -> Array:
        """(event,) each fires where its value crosses zero."""
        found = []
        for event in self.events:
            with user_code("when", "t, x, u, params", f"x of shape {x.shape}"):
                found.append(jnp.asarray(event.when(t, x, u, NamedParams(params))))
            if found[-1].size != 1 or found[-1].dtype == bool:
                raise AphynityError(
                    "An event's `when` must give one number that crosses zero, such as x[0] - 1.0, "
                    f"but gave {found[-1].dtype} of shape {found[-1].shape}."
                )
        return jnp.stack([one.reshape(()).astype(x.dtype) for one in found])

    def then(self, t: Array, x: Array, u: Array, params: dict[str, PyTree]) -> Array:
        """(event, grid..., state) after each."""
        return jnp.stack(
            [called(e.then, "then", self.states, t, x, u, params) for e in self.events]
        )

    def after_rest(self, t: Array, x: Array, u: Array, params: dict[str, PyTree]) -> Array:
        then = self.start.then if isinstance(self.start, Steady) else None
        return x if then is None else called(then, "then", self.states, t, x, u, params)

    def deviation(self, name: str, y: Array, u: Array, params: dict[str, PyTree]) -> Array:
        """By the noise formula of a quantity, whose prediction `y` is (grid..., 1)."""
        formula = self.noise[name].sd
        assert callable(formula)
        with user_code("sd", "y, u, params", f"y of shape {y.shape}"):
            found = jnp.asarray(formula(y, u, NamedParams(params)), y.dtype)
            return (
                found.reshape(y.shape) if found.size == y.size else jnp.broadcast_to(found, y.shape)
            )

    @property
    def hidden(self) -> tuple[str, ...]:
        """The states that no column of the data holds."""
        return tuple(name for name in self.states if name not in self.observed)

    def check(self, data: Trajectories, grid_shape: tuple[int, ...] | None = None) -> None:
        """Refuse data that were not read for this physics, or are not on `grid_shape`."""
        if not isinstance(data, Trajectories):
            raise AphynityError(
                f"Expected data from read_data(source, physics), not {type(data).__name__}."
            )
        if (data.observed, data.inputs) != (self.observed, self.inputs):
            raise AphynityError(
                f"The data hold {data.observed} with inputs {data.inputs}, but the physics "
                f"observes {self.observed} with inputs {self.inputs}. Read them for this physics."
            )
        if data.impulses != self.impulse_columns:
            raise AphynityError(
                f"The data hold the impulses {data.impulses}, but the physics has "
                f"{self.impulse_columns}. Read them for this physics."
            )
        if (shape := self.grid and self.grid.shape) and data.grid_shape != shape:
            if data.grid_shape:
                raise AphynityError(
                    f"These data hold fields of shape {data.grid_shape}, but the physics' grid has "
                    f"shape {shape}. Make them the same."
                )
            if self.observe is None:
                raise AphynityError(
                    f"These data are a table, but the states are fields of shape {shape}. Say what "
                    "the sensors read, with observe= and observed=, as in grid.at(x[..., 0], 0.5)."
                )
        if grid_shape is not None and self.grid_shape(data) != grid_shape:
            raise AphynityError(
                f"These data have a grid of shape {data.grid_shape}, but the fitted data have "
                f"{grid_shape}. Put both on one grid."
            )

    def check_indices(self, t: float, x: np.ndarray, u: np.ndarray, params: dict[str, Any]) -> None:
        """Refuse an index past the end of `x` or `u`, which JAX would clamp without a word."""
        of_events = [pair for e in self.events for pair in (("when", e.when), ("then", e.then))]
        for role, function in (("field", self.field), ("observe", self.observe), *of_events):
            try:
                with np.errstate(all="ignore"):
                    _ = function and self.lawful(function)(t, x.copy(), u.copy(), params)
            except IndexError as error:
                raise AphynityError(
                    f"`{role}` reads past the end of an array ({error}). x holds {self.states} and "
                    f"u holds {self.inputs}, counted from 0."
                ) from error
            except AphynityError:
                raise
            except Exception:
                # NumPy arrays lack parts of JAX's interface, and tracing finds every other fault.
                continue

    def rate(self, t: Any, x: jax.Array, u: jax.Array, params: dict[str, Any]) -> jax.Array:
        """The field, checked: a result of the wrong shape would broadcast silently."""
        return called(self.field, "field", self.states, t, x, u, params)

    def law(
        self, name: str, t: ArrayLike, x: ArrayLike, u: ArrayLike, params: dict[str, PyTree]
    ) -> PyTree:
        """What takes the place of a parameter."""
        with user_code(f"laws[{name!r}]", "t, x, u, params", f"x of shape {np.shape(x)}"):
            return self.laws[name](t, x, u, NamedParams(params))

    def lawful(self, function: FieldFunction) -> FieldFunction:
        """With the `laws` applied, for reading the equations without a `Model`."""

        def applied(t: Array, x: Array, u: Array, params: dict[str, PyTree]) -> PyTree:
            for name in self.laws:
                params = params | {name: self.law(name, t, x, u, params)}
            return function(t, x, u, params)

        return applied

    def started(self, x: jax.Array, u: jax.Array, params: dict[str, Any]) -> jax.Array:
        """`x`, with the states that are known at the start of a run in place of their estimates."""
        known = self.start.start if isinstance(self.start, Steady) else self.start or {}
        if callable(known):
            with user_code("start", "u, params", f"u of shape {u.shape}"):
                given = known(u, NamedParams(params))
            known = self._checked_values(given)
        if isinstance(self.start, Steady):
            known = {**self.initial, **known}
        for name, value in known.items():
            value = self._value(f"start of {name!r}", value, x, u, params)
            x = jnp.asarray(x).at[..., self.states.index(name)].set(value)
        return x

    def jump(
        self, x: jax.Array, u: jax.Array, amounts: jax.Array, params: dict[str, Any]
    ) -> jax.Array:
        """What impulses of these `amounts`, ([grid...,] column), add to `x`."""
        added = jnp.zeros_like(x)
        for name, (column, scale) in self.impulses.items():
            if callable(scale):
                with user_code("impulses", "u, params", f"u of shape {u.shape}"):
                    scale = scale(u, NamedParams(params))
            size = self._value(f"scale of the impulse on {name!r}", scale, x, u, params)
            amount = amounts[..., self.impulse_columns.index(column)].astype(x.dtype)
            added = added.at[..., self.states.index(name)].set(size * amount)
        return added

    def _value(
        self, role: str, value: ArrayLike | str, x: jax.Array, u: jax.Array, params: dict[str, Any]
    ) -> jax.Array:
        """A number or a field, given as such or by the name of an input or a parameter."""
        if isinstance(value, str):
            value = u[..., self.inputs.index(value)] if value in self.inputs else params[value]
        if np.shape(value) not in ((), x.shape[:-1]):
            raise AphynityError(
                f"The {role} has shape {np.shape(value)}. Give one number"
                + (f", or an array of the grid's shape {x.shape[:-1]}." if x.ndim > 1 else ".")
            )
        return jnp.asarray(value, x.dtype)

    def start_times(self, data: Trajectories) -> list[float | None]:
        """For each run, when `start` holds. None for the later part of a run, where it does not."""

        def of(run: Trajectory) -> float | None:
            if self.start_time is None:
                return None if run.skipped else float(run.t[0])
            # The rows that were cut off held what drove the system since then.
            return None if run.skipped and self.columns else self.start_time

        return [None if self.start is None else of(run) for run in data]

    def _checked_breakpoints(self, given: object) -> tuple[float | str, ...]:
        listed = (
            list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
        )
        names = [self._checked_time(one, "breakpoints") for one in listed if isinstance(one, str)]
        times = _as_times([one for one in listed if not isinstance(one, str)], "breakpoints")
        return (*np.unique(times).tolist(), *dict.fromkeys(names))

    def _checked_time(self, name: str, argument: str) -> str:
        numeric = {n: one for n, one in self.params.items() if isinstance(one, Param)}
        if name not in numeric:
            raise unknown_name(f"parameter in {argument}", name, numeric)
        if numeric[name].varies_with:
            raise AphynityError(
                f"{name} is a time in {argument}, so it cannot vary. Drop varies_with."
            )
        return name

    def _checked_delays(self, delays: object) -> dict[str, float | str]:
        if not isinstance(delays, Mapping):
            raise AphynityError(
                f'delays must map inputs or columns of impulses to times, as in {{"heater": 5.0}}, '
                f"not {delays!r}."
            )
        for name, delay in delays.items():
            if name not in self.columns:
                raise unknown_name("input or column of impulses in delays", name, self.columns)
            param = (
                self.params[self._checked_time(delay, "delays")] if isinstance(delay, str) else None
            )
            value = param.guess if isinstance(param, Param) else delay
            if np.ndim(value) or not _is_finite(value) or value < 0:
                raise AphynityError(
                    f"The delay of {name} must be one number, zero or more, but is {value!r}. "
                    "For an input that acts early, shift its column."
                )
            if isinstance(param, Param) and param.arrays()[1] < 0:
                self.params[delay] = replace(param, lower=0.0)
        return {name: one if isinstance(one, str) else float(one) for name, one in delays.items()}

    def _checked_start(self, start: object) -> dict[str, ArrayLike | str] | Steady:
        if not isinstance(start, Steady):
            return self._checked_values(start)
        for name in start.inputs:
            if name not in self.inputs:
                raise unknown_name("input in Steady", name, self.inputs)
        if not callable(start.start):
            self._checked_values(start.start)
        return start

    def _checked_values(self, start: object) -> dict[str, ArrayLike | str]:
        if not isinstance(start, Mapping):
            raise AphynityError(
                f'start must map states to their values, as in {{"{self.states[0]}": 1.0}}, or be '
                f"a function of (u, params) that gives such a mapping, not {start!r}."
            )
        for name, value in start.items():
            if name not in self.states:
                raise unknown_name("state in start", name, self.states)
            self._check_value(f"start of {name!r}", "start", value)
        return dict(start)

    def _checked_impulses(self, impulses: object) -> dict[str, tuple[str, Scale]]:
        example = f'{{"{self.states[0]}": "dose"}}'
        if not isinstance(impulses, Mapping):
            raise AphynityError(
                f"impulses must map states to columns, as in {example}, not {impulses!r}."
            )
        found = {}
        for name, given in impulses.items():
            if name not in self.states:
                raise unknown_name("state in impulses", name, self.states)
            pair = given if isinstance(given, tuple | list) else (given, 1.0)
            if len(pair) != 2 or not (isinstance(pair[0], str) and pair[0]):
                raise AphynityError(
                    f"The impulse on {name!r} must be the name of a column, as in {example}, or "
                    f"(column, scale), not {given!r}."
                )
            if pair[0] in self.observed:
                raise AphynityError(
                    f"{pair[0]!r} names both a column of impulses and a measurement. Rename one."
                )
            if not callable(pair[1]):
                self._check_value(f"scale of the impulse on {name!r}", "impulses", pair[1])
            found[name] = (pair[0], pair[1])
        return found

    def _check_value(self, role: str, argument: str, value: object) -> None:
        sources = [*(n for n, p in self.params.items() if isinstance(p, Param)), *self.inputs]
        if isinstance(value, str):
            if value not in sources:
                raise unknown_name(f"parameter or input in {argument}", value, sources)
            if sources.count(value) > 1:
                raise AphynityError(f"{value!r} names a parameter and an input. Rename one.")
        elif not isinstance(value, jax.core.Tracer) and not _is_finite(value):
            raise AphynityError(
                f"The {role} must be finite, or the name of a parameter or an input, not {value!r}."
            )

    def output(self, t: Any, x: jax.Array, u: jax.Array, params: dict[str, Any]) -> jax.Array:
        """What the instruments would read in state `x`."""
        if self.observe is not None:
            sensors = bool(self.grid and self.grid.shape)
            return called(self.observe, "observe", self.observed, t, x, u, params, sensors)
        return self.measured_states(x)

    def measured_states(self, x: Values) -> Values:
        """Those that the data hold, where there is no `observe`."""
        if self.observed == self.states:
            return x
        return x[..., np.array([self.states.index(name) for name in self.observed])]


def measures_every_state(physics: Physics) -> bool:
    """Whether a complete row of data is the state itself."""
    return physics.observe is None and not physics.hidden


def takes_disturbances(physics: Physics) -> bool:
    """Whether its families of noise are widened by a factor on their levels."""
    return all(one.family in ("normal", "student", "lognormal") for one in physics.noise.values())


def _as_noises(noise: object, observed: tuple[str, ...]) -> dict[str, Noise]:
    given = noise if isinstance(noise, Mapping) else dict.fromkeys(observed, noise or Noise())
    found = dict.fromkeys(observed, Noise())
    for name, one in given.items():
        if name not in observed:
            raise unknown_name("observed quantity in noise", name, observed)
        if not isinstance(one, Noise):
            raise AphynityError(f'noise must be a Noise, such as Noise("student"), not {one!r}.')
        found[name] = one
    return found


def _as_times(times: object, what: str) -> np.ndarray:
    listed = list(times) if isinstance(times, Iterator) else times
    if not _is_finite(listed):
        raise AphynityError(f"{what} must be finite, in the data's unit of time, not {times!r}.")
    return np.asarray(listed, float)


def _is_finite(value: object) -> bool:
    try:
        return bool(np.isfinite(np.asarray(value, float)).all())
    except (TypeError, ValueError):
        return False


def _as_param(name: str, value: Any) -> Param | Learned:
    if isinstance(value, Param | Learned):
        return value
    if isinstance(value, Real):
        return Param(value)
    raise AphynityError(f"Parameter {name!r} must be a number or a Param, not {value!r}.")
