"""A problem's equations and tables as a `Physics` and its data. Each experiment is a run."""

from collections import Counter
from collections.abc import Mapping, Sequence
from functools import partial
from itertools import chain
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import sympy
from jax import Array
from jax.typing import ArrayLike

from aphynity_jax.data.trajectories import Trajectories, Trajectory
from aphynity_jax.errors import AphynityError, unknown_name
from aphynity_jax.formatting import listed
from aphynity_jax.model.experiment import Event, Steady
from aphynity_jax.model.noise import Noise
from aphynity_jax.model.param import Param
from aphynity_jax.model.physics import Physics
from aphynity_jax.model.terms import Params
from aphynity_jax.petab.formulas import TIME, Values
from aphynity_jax.petab.sbml import Equations, Formulas, equations_of
from aphynity_jax.petab.tables import Measurement, Parameter, Period, Tables, prior_range
from aphynity_jax.readers.table import warn

# The first inputs: a run's number, and whether it is still coming to rest.
EXPERIMENT, RESTING = "experiment_number", "resting"
# The time of a rest, and of a period that a run does not have.
_NEVER = 1e12
_READING = sympy.Symbol(" reading")
# Before a name, the value in the parameter table.
_TABLE = " table "


class _Run(NamedTuple):
    """
    Attributes:
        rest: The changes under which it first comes to rest, if it does.
        rows: Its measurements, by their places in the table.
    """

    name: str
    rest: Formulas | None
    periods: list[Period]
    rows: list[int]


class _Column(NamedTuple):
    """An observed quantity. Its `noise` is None where each row gives a number."""

    observable: str
    formula: sympy.Basic
    noise: sympy.Basic | None
    family: str


class Translation:
    """
    Attributes:
        places: (measurement, 3) the run, the row and the column of each in `data`.
    """

    def __init__(self, tables: Tables, guesses: Mapping[str, float]) -> None:
        self.tables, self._model = tables, equations_of(tables.document)
        self._runs = _runs_of(tables, self._model)
        self._params = {name: _param(name, one, guesses) for name, one in tables.parameters.items()}
        model, runs = self._model, self._runs
        later = [period.changes for run in runs for period in run.periods[1:]]
        stepped = chain(*later, *(event.changes for event in model.events))
        self._states = list(dict.fromkeys([*model.rates, *stepped]))
        if not self._states:
            raise AphynityError(
                "Nothing in the model changes over time, so it has no equations to fit."
            )
        self._rests = any(run.rest is not None for run in runs)
        self._phases = [_phases_of(run, self._states) for run in runs]
        self._levels = self._conditions()
        self._inputs = (*(EXPERIMENT, RESTING)[: 1 + self._rests], *self._levels)
        own = [self._column(one) for one in tables.measurements]
        self._columns = list(dict.fromkeys(own))
        self._names = _names_of(self._columns)
        self._check_names()
        self.places = np.zeros((len(own), 3), int)
        self.places[:, 2] = [self._columns.index(one) for one in own]
        self.physics = self._physics()
        trajectories = tuple(self._trajectory(i, run) for i, run in enumerate(runs))
        self.data = Trajectories(trajectories, self.physics.observed, self.physics.inputs)

    def _conditions(self) -> dict[str, np.ndarray]:
        """(run, [after any rest, at rest]) of each constant that is simply a number in each."""
        found = {}
        for name in dict.fromkeys(chain(*chain(*self._phases))):
            usual = self._model.initial.get(name, sympy.nan)
            levels = [one.get(name, usual) for pair in self._phases for one in pair]
            known = all(one.is_number and one.is_finite for one in levels)
            if known and name not in (
                *self._states,
                *self._params,
                EXPERIMENT,
                RESTING,
                *self._model.rules,
            ):
                found[name] = np.array(levels, float).reshape(-1, 2)
        # One rest must serve all runs.
        return {
            name: one
            for name, one in found.items()
            if np.ptp(one) and not (self._rests and np.ptp(one[:, 1]))
        }

    def _run_inputs(self, number: int, resting: bool) -> list[float]:
        own = [one[number, int(resting)] for one in self._levels.values()]
        return [*(number, float(resting))[: 1 + self._rests], *own]

    def _physics(self) -> Physics:
        periods = max(len(run.periods) for run in self._runs)
        events = [
            Event(partial(self._since, k), partial(self._in_period, k), "up")
            for k in range(1, periods)
        ]
        events += [
            Event(partial(self._value, one.rising), partial(self._after, one.changes), "up")
            for one in self._model.events
        ]
        guessed = {name: float(one.guess) for name, one in self._params.items()}
        numbered = np.array(
            [self._run_inputs(i, self._rests) for i in range(len(self._runs))], float
        )
        firsts = jax.jit(jax.vmap(self._first, (0, None)))(numbered, guessed)
        sizes = np.abs([firsts[name] for name in self._states]).max(axis=1).astype(float)
        if not np.isfinite(sizes).all():
            names = np.array(self._states)[~np.isfinite(sizes)].tolist()
            raise AphynityError(f"The first value of {listed(names)} is not a number. Give it one.")
        # One that begins empty is at least resolved as finely as the smallest that does not.
        sizes[sizes == 0] = sizes[sizes > 0].min(initial=1.0)
        resting = dict(zip(self._inputs[1:], numbered[0, 1:].tolist(), strict=True))
        first = self._at_start(numbered[0], guessed)
        volumes = {name: float(first(size)) for name, size in self._model.species.items()}
        return Physics(
            self._field,
            self._states,
            inputs=self._inputs,
            observed=self._names,
            observe=lambda t, x, u, p: self._stacked(
                [one.formula for one in self._columns], self._at(t, x, u, p)
            ),
            params=self._params,
            initial=dict(zip(self._states, sizes.tolist(), strict=True)),
            start=Steady(resting, self._first, self._after_rest) if self._rests else self._first,
            events=events,
            noise={
                name: self._noise(name, one)
                for name, one in zip(self._names, self._columns, strict=True)
            },
            disturbed=(),
            stiff=True,
            species=volumes | dict.fromkeys(self._levels, 1.0),
        )

    def _field(self, t: Array, x: Array, u: Array, p: Params) -> Array:
        rates = self._stacked(
            [self._model.rates.get(name, sympy.S.Zero) for name in self._states],
            self._at(t, x, u, p),
        )
        if not self._rests:
            return rates
        return rates * jnp.maximum(
            1 - u[1], _of_run([run.rest is not None for run in self._runs], u)
        )

    def _at(self, t: ArrayLike, x: Array, u: Array, p: Params) -> Values:
        """Where the model is in the state `x`."""
        constants = self._at_start(u, p)

        def known(name: str) -> ArrayLike | None:
            if name in self._states:
                return x[self._states.index(name)]
            if name == TIME.name:
                return t + _NEVER * u[1] if self._rests else t
            return None if name in self._model.rules else constants(sympy.Symbol(name))

        return Values(known, self._model.rules)

    def _at_start(self, u: Array, p: Params) -> Values:
        """Where a run begins."""
        model, phases = self._model, [*chain(*self._phases)]

        def known(name: str) -> ArrayLike | None:
            if name == TIME.name:
                return _of_run([run.periods[0].time for run in self._runs], u)
            if name in model.rules:
                return None
            if name in self._levels:
                return u[self._inputs.index(name)]
            if name.startswith(_TABLE):
                return p[name.removeprefix(_TABLE)]
            usual = (
                sympy.Symbol(_TABLE + name)
                if name in self._params
                else model.initial.get(name, sympy.nan)
            )
            options = [changes.get(name, usual) for changes in phases]
            return _chosen(values, options, 2 * u[0] + (u[1] if self._rests else 0))

        values = Values(known, model.rules)
        return values

    def _first(self, u: Array, p: Params) -> dict[str, Array]:
        values = self._at_start(u, p)
        t, x = values(TIME), self._stacked([*map(sympy.Symbol, self._states)], values)
        for event in self._model.events:
            x = jnp.where(
                self._value(event.at_start, t, x, u, p), self._after(event.changes, t, x, u, p), x
            )
        return dict(zip(self._states, x, strict=True))

    def _after_rest(self, t: Array, x: Array, u: Array, p: Params) -> Array:
        each = [{} if run.rest is None else run.periods[0].changes for run in self._runs]
        changed, rests = (
            self._changed(each, t, x, u, p),
            [run.rest is not None for run in self._runs],
        )
        if all(rests):
            return changed
        # The field holds the others still, but a term that is added to it would not.
        return jnp.where(_of_run(rests, u), changed, jnp.array([*self._first(u, p).values()]))

    def _since(self, k: int, t: Array, x: Array, u: Array, p: Params) -> Array:
        return t - _of_run(
            [run.periods[k].time if run.periods[k:] else _NEVER for run in self._runs], u
        )

    def _in_period(self, k: int, t: Array, x: Array, u: Array, p: Params) -> Array:
        return self._changed(
            [run.periods[k].changes if run.periods[k:] else {} for run in self._runs], t, x, u, p
        )

    def _changed(self, each: Sequence[Formulas], t: Array, x: Array, u: Array, p: Params) -> Array:
        """The state after each run's own changes."""
        values = self._at(t, x, u, p)
        options = ([one.get(name, sympy.Symbol(name)) for one in each] for name in self._states)
        return jnp.array([_chosen(values, one, u[0]) for one in options])

    def _value(self, formula: sympy.Basic, t: Array, x: Array, u: Array, p: Params) -> Array:
        return self._at(t, x, u, p)(formula)

    def _after(self, changes: Formulas, t: Array, x: Array, u: Array, p: Params) -> Array:
        return self._changed([changes], t, x, u, p)

    @staticmethod
    def _stacked(formulas: Sequence[sympy.Basic], values: Values) -> Array:
        return jnp.array([values(one) for one in formulas], float)

    def _column(self, one: Measurement) -> _Column:
        own = {sympy.Symbol(one.observable): _READING}
        noise = one.noise.xreplace(own)
        if self._moves(noise):
            noise = noise.subs(one.formula, _READING)
        if self._moves(noise):
            raise AphynityError(
                f"The noise of {one.observable} reads states other than through the observable, "
                "which is not supported. Write it in terms of the observable."
            )
        return _Column(one.observable, one.formula, None if noise.is_number else noise, one.family)

    def _moves(self, formula: sympy.Basic) -> bool:
        names, rules = {one.name for one in formula.free_symbols}, self._model.rules
        return bool(names & {TIME.name, *self._states}) or any(
            self._moves(rules[n]) for n in names & set(rules)
        )

    def _noise(self, name: str, column: _Column) -> Noise:
        def deviation(y: Array, u: Array, p: Params) -> Array:
            constants = self._at_start(u, p)
            return Values(lambda n: y if n == _READING.name else constants(sympy.Symbol(n)), {})(
                column.noise
            )

        return Noise(column.family, f"{name}_sd" if column.noise is None else deviation)

    def _check_names(self) -> None:
        model = self._model
        changes = [
            one for run in self._runs for one in (run.rest or {}, *(p.changes for p in run.periods))
        ]
        formulas = [
            one
            for table in (model.initial, model.rules, model.rates, *changes)
            for one in table.values()
        ]
        formulas += [one for column in self._columns for one in column[1:3] if one is not None]
        known = {*model.initial, *model.rules, *self._params, TIME.name, _READING.name}
        known.update(*(set(one) for one in changes))
        for name in sorted(
            {symbol.name for one in formulas for symbol in one.free_symbols} - known
        ):
            raise unknown_name("name in a formula", name, known)
        if ruled := sorted({*chain(*changes), *self._params} & set(model.rules)):
            raise AphynityError(
                f"A rule gives {listed(ruled)}, so no table may set it. Drop one of the two."
            )

    def _trajectory(self, number: int, run: _Run) -> Trajectory:
        """Replicates get rows of their own, after an empty one where the run begins."""
        start, measurements = run.periods[0].time, self.tables.measurements
        keys, seen = {}, Counter[tuple[float, int]]()
        for i in run.rows:
            at = (
                start if measurements[i].time == np.inf else measurements[i].time,
                self.places[i, 2],
            )
            if at[0] < start:
                raise AphynityError(
                    f"{run.name} is measured at {at[0]:g}, before it begins. Correct that time."
                )
            keys[i] = (at[0], seen[at])
            seen[at] += 1
        rows = sorted({(start, 0), *keys.values()})
        # A fit needs an interval, even where all is read at the start.
        rows += [(start + 1, 0)] * (rows[-1][0] == start)
        x, sd = np.full((2, len(rows), len(self._columns)), np.nan)
        for i, key in keys.items():
            self.places[i, :2] = number, rows.index(key)
            at = tuple(self.places[i, 1:])
            x[at] = measurements[i].value
            if self._columns[at[1]].noise is None:
                sd[at] = float(measurements[i].noise)
        u = np.tile(self._run_inputs(number, False), (len(rows), 1)).astype(float)
        return Trajectory(
            np.array([t for t, _ in rows]),
            x,
            u,
            run.name,
            sd=sd if self.physics.sd_columns else None,
        )


def _runs_of(tables: Tables, model: Equations) -> list[_Run]:
    """A measurement at steady state is that of another run, which begins at that rest."""
    runs: dict[tuple[str, bool], _Run] = {}
    for i, one in enumerate(tables.measurements):
        if (key := (one.experiment, one.time == np.inf)) not in runs:
            periods = tables.experiments[one.experiment]
            rest, periods = (
                (periods[0].changes, periods[1:]) if periods[0].time == -np.inf else (None, periods)
            )
            if key[1] and (rest is not None or periods[1:]):
                raise AphynityError(
                    f"{one.experiment} is measured at rest after an earlier period, which is "
                    "not supported. Give that measurement a late time."
                )
            if key[1]:
                rest, periods = periods[0].changes, [Period(periods[0].time, {})]
            if rest is not None and model.events:
                raise AphynityError(
                    f"{one.experiment} comes to rest in a model with events, which is not "
                    "supported. Give it a long first period."
                )
            runs[key] = _Run(one.experiment + " at rest" * key[1], rest, periods, [])
        runs[key].rows.append(i)
    return list(runs.values())


def _phases_of(run: _Run, states: Sequence[str]) -> tuple[Formulas, Formulas]:
    """Its changes after any rest, and during it. What a rest sets stays so until others set it."""
    first = run.periods[0].changes if run.rest is None else run.rest
    return first | {n: one for n, one in run.periods[0].changes.items() if n not in states}, first


def _param(name: str, given: Parameter, guesses: Mapping[str, float]) -> Param:
    guess, lower, upper = guesses.get(name, given.nominal), given.lower, given.upper
    if not given.estimated:
        return Param(guess, fixed=True)
    if given.prior and given.prior[0] == "uniform":
        lower, upper = max(lower, given.prior[1]), min(upper, given.prior[2])
    if np.isnan(guess):
        guess = np.sqrt(lower * upper) if lower > 0 else (lower + upper) / 2
    if name not in guesses and not lower <= guess <= upper:
        # It is often only written to fewer digits than the bound that it lies on.
        if not np.isclose(guess, np.clip(guess, lower, upper), atol=0):
            warn(f"The nominal value of {name} is outside its bounds, so they are widened.")
        lower, upper = min(lower, guess), max(upper, guess)
    guess = float(np.clip(guess, lower, upper))
    return Param(guess, lower, upper, prior=prior_range(name, given), scale=given.scale)


def _names_of(columns: Sequence[_Column]) -> list[str]:
    """An observable that has several scalings or noises gets a number for each."""
    totals, seen, names = Counter(one.observable for one in columns), Counter[str](), []
    for name, *_ in columns:
        seen[name] += 1
        names.append(name if totals[name] == 1 else f"{name} {seen[name]}")
    return names


def _of_run(numbers: Sequence[float], u: Array) -> Array:
    return jnp.asarray(numbers, float)[jnp.round(u[0]).astype(int)]


def _chosen(values: Values, options: Sequence[sympy.Basic], index: ArrayLike) -> ArrayLike:
    distinct = list(dict.fromkeys(options))
    if len(distinct) == 1:
        return values(distinct[0])
    which = jnp.asarray([distinct.index(one) for one in options])[jnp.round(index).astype(int)]
    return jnp.array([values(one) for one in distinct], float)[which]
