"""What no term can supply: a state that the physics lacks, or the delay of an input."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import accumulate, product
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from aphynity_jax.checks.between_runs import between_runs
from aphynity_jax.data.timeline import Timeline
from aphynity_jax.discovery.source import (
    Delay,
    Lag,
    amendment_of,
    completed_model,
    completed_physics,
)
from aphynity_jax.inference.comparison import Score, compared, evidence
from aphynity_jax.inference.continuity import refitted
from aphynity_jax.inference.fitted import Completion
from aphynity_jax.inference.ladder import finished, ladder, on_all_rows, resumed
from aphynity_jax.inference.least_squares import Estimate, minimise
from aphynity_jax.inference.problem import HIDDEN_STARTS, Problem
from aphynity_jax.inference.split import Split
from aphynity_jax.inference.state_estimates import StateEstimates
from aphynity_jax.inference.uncertainty import uncertainty
from aphynity_jax.inference.unknowns import FREE
from aphynity_jax.model.model import Model, cast
from aphynity_jax.model.param import Param
from aphynity_jax.model.param_space import slots
from aphynity_jax.model.physics import Physics
from aphynity_jax.model.scales import Scales
from aphynity_jax.model.terms import Weights

# Of the squared error. An amendment that leaves more is not worth compiling.
_WORTH = 0.9
# Beyond so many states and inputs, there are too many ways to add a lag.
_MOST_VARIABLES, _MOST_TRIALS = 8, 72
_FIRST_STEPS, _FINALISTS = 4, 3
# Not names that a user would give.
_LAG, _TIME, _GAIN, _LEAK, _WIRES = (" lag", " time", " gain", " leak", " wires")


class Amended(NamedTuple):
    """
    Attributes:
        found: The completed model on short windows, and as one trajectory.
        price: In nats, of its numbers and of the choices made.
    """

    change: Delay | Lag
    completion: Completion
    found: list[Estimate]
    price: float

    @property
    def score(self) -> Score:
        return evidence(self.found[-1], self.price)


def best_amendment(alone: Estimate, rows: Split) -> Amended | None:
    """From the physics alone, on the longest windows that it can follow."""
    if alone.track.table.grid_shape or alone.model.has_learned or not alone.track.estimated:
        return None
    # A state's start is free in each run, so it would stand in for runs that merely differ.
    if (between := between_runs(uncertainty(alone, FREE))) and between.white:
        return None
    best = None
    for search in (_delay, _lag):
        if best is not None and best.found[-1].problem.inflation == 1:
            break
        if proposal := search(alone):
            rival = _amended(alone, rows, *proposal)
            best = rival if best is None or compared(rival.score, best.score).gain > 0 else best
    return best if best and compared(best.score, evidence(alone)).better else None


def _delay(alone: Estimate) -> tuple[Delay, Estimate, float] | None:
    """By shifting each input along its rows, which compiles nothing."""
    table, physics = alone.track.table, alone.model.physics
    step = _usual_step(table)
    shifts = np.unique(np.geomspace(1, max(len(table) / len(table.data) / 8, 1), 10).round())
    trials = {}
    for (i, name), rows in product(enumerate(physics.inputs), shifts):
        if name not in physics.delays and np.diff(table.u[:, i])[np.diff(table.run) == 0].any():
            u = table.u.copy()
            for own in (table.run == run for run in np.unique(table.run)):
                u[own, i] = np.interp(table.t[own] - rows * step, table.t[own], table.u[own, i])
            shifted = replace(table, u=u, slope=None if table.slope is None else 0 * table.slope)
            trials[Delay(name, float(rows * step))] = refitted(alone, shifted, FREE, _FIRST_STEPS)
    best = min(trials, key=lambda one: trials[one].loss, default=None)
    if best is None or not trials[best].loss < _WORTH * alone.loss:
        return None
    return best, trials[best], np.log(len(physics.inputs))


def _lag(alone: Estimate) -> tuple[Lag, Estimate, float] | None:
    """One compiled model, whose wires say what drives the lag and where it acts."""
    known, table = alone.model, alone.track.table
    physics, states = known.physics, len(known.physics.states)
    values = np.column_stack([alone.track.at(np.arange(len(table))), table.u])
    sizes, places = np.nanstd(values, axis=0), [*physics.states, *physics.observed]
    sources = np.flatnonzero(sizes > 0).tolist()
    if physics.events or len(sizes) > _MOST_VARIABLES or not sources:
        return None
    step, span = _usual_step(table), np.ptp(table.t[table.run == table.run[0]])
    times = np.geomspace(2 * step, max(span / 8, 4 * step), 3)
    wired = _wired(physics.sealed())

    def begun(
        source: int, place: int, time: float, other: int | None = None, near: Estimate | None = None
    ) -> Estimate:
        wires = np.zeros((3, max(len(sizes), len(places)) + 1))
        size = np.append(sizes[:states] / time, known.scales.observed_spread)[place]
        wires[0, source], wires[1, place], wires[0, -1] = 1, size / sizes[source], time
        wires[2, source if other is None else other] = other is not None
        model, weights = _extended(known, alone.weights, wired, values[:, source])
        model = replace(
            model,
            space=replace(
                model.space, fixed=model.space.fixed | cast({_WIRES: wires}, model.dtype)
            ),
        )
        track = (
            _with_lag(alone.track, wired, values[:, source], time) if near is None else near.track
        )
        problem = Problem(
            model, track, alone.problem.windows, HIDDEN_STARTS, alone.problem.inflation
        )
        return minimise(
            problem, near.weights if near else weights, FREE, steps=_FIRST_STEPS, calibrate=False
        )

    def cost(key: tuple[int, int, float]) -> float:
        return trials[key].problem.cost(trials[key].simulation)

    pairs = list(product(sources, range(len(places))))
    if len(pairs) * len(times) > _MOST_TRIALS:
        # A state's lag then acts only where that state does.
        pairs = [
            (i, j) for i, j in pairs if (i >= states > j) or (i < states and places[j] == places[i])
        ]
    trials = {(*pair, time): begun(*pair, time) for pair, time in product(pairs, times)}
    finalists = {key: resumed(trials[key], FREE) for key in sorted(trials, key=cost)[:_FINALISTS]}
    (source, place, time), best = max(finalists.items(), key=lambda one: one[1].log_likelihood)
    if not best.loss < _WORTH * alone.loss:
        return None
    price, other = np.log(len(pairs)), None
    if best.problem.inflation > 1 and len(sources) > 1:
        # A store may have two sides, as a wall does.
        both = {
            i: resumed(begun(source, place, time, i, best), FREE) for i in sources if i != source
        }
        second = max(both, key=lambda i: both[i].log_likelihood)
        if compared(evidence(both[second], np.log(len(table)) / 2), evidence(best)).better:
            best, other, price = both[second], second, price + np.log(len(both))
    found = best.model.space.values(wired, best.weights["physics"])
    names, tau = physics.variables, float(found[_TIME] * time)
    gain = float(found[_GAIN] * found[_WIRES][1, place])
    leak = None if other is None else (names[other], tau / max(float(found[_LEAK]), 1e-6))
    return Lag(names[source], tau, places[place], place >= states, gain, leak), best, price


def _wired(physics: Physics) -> Physics:
    states, observed = len(physics.states), len(physics.observed)

    def lag(x: Array, u: Array, p: Mapping[str, PyTree]) -> tuple[Array, Array]:
        """Its rate, and what it adds to each derivative and each reading."""
        gaps = jnp.concatenate([x[:-1], u]) - x[-1]
        first, second = (p[_WIRES][k, : len(gaps)] @ gaps for k in (0, 2))
        rate = (first + p[_LEAK] * second) / (p[_TIME] * p[_WIRES][0, -1])
        return rate, -p[_GAIN] * first * p[_WIRES][1, : states + observed]

    def field(t: Array, x: Array, u: Array, p: dict[str, PyTree]) -> Array:
        rate, added = lag(x, u, p)
        return jnp.append(physics.rate(t, x[:-1], u, p) + added[:states], rate)

    def observe(t: Array, x: Array, u: Array, p: dict[str, PyTree]) -> Array:
        return physics.output(t, x[:-1], u, p) + lag(x, u, p)[1][states:]

    width = states + max(len(physics.inputs), observed) + 1
    own = {
        _TIME: Param(1.0, lower=0.05),
        _GAIN: Param(0.1),
        _LEAK: Param(0.1, lower=0.0),
        _WIRES: Param(np.zeros((3, width)), fixed=True),
    }
    laws = {
        name: lambda t, x, u, p, law=law: law(t, x[:-1], u, p) for name, law in physics.laws.items()
    }
    return physics.changed(
        field=field,
        observe=observe,
        states=(*physics.states, _LAG),
        params=physics.params | own,
        laws=laws,
    )


def _extended(
    known: Model, weights: Weights, physics: Physics, lagged: np.ndarray | None
) -> tuple[Model, Weights]:
    """`known` for a physics with more parameters, and perhaps a state like the `lagged` values."""
    model, weights = completed_model(known, weights, known, physics)
    if lagged is None:
        return model, weights
    at, old = len(known.physics.states), known.scales
    scales = replace(
        Scales.ones(physics, 0),
        centre=np.insert(old.centre, at, np.nanmean(lagged)),
        spread=np.insert(old.spread, at, np.nanstd(lagged)),
        observed_centre=old.observed_centre,
        observed_spread=old.observed_spread,
        clock=old.clock,
        population=old.population,
    )
    return replace(model, scales=cast(scales, model.dtype)), weights


def _with_lag(
    track: StateEstimates, physics: Physics, source: np.ndarray, time: float
) -> StateEstimates:
    table = track.table
    kept = np.exp(-_usual_step(table) / time)
    parts = np.split(np.nan_to_num(source), table.stretches[0][1:])
    lagged = np.concatenate(
        [[*accumulate(one, lambda last, new: new + kept * (last - new))] for one in parts]
    )
    return StateEstimates(
        table, physics.states, np.column_stack([track.at(np.arange(len(table))), lagged])
    )


def _amended(
    alone: Estimate, rows: Split, change: Delay | Lag, near: Estimate, choices: float
) -> Amended:
    """As the Python that the user gets, fitted from where the search ended."""
    known, table = alone.model, alone.track.table
    z = near.weights["physics"][: len(known.space.unit)]
    guesses = [known.space.flat_values(z)[at].tolist() for at in slots(known.physics).values()]
    completion = amendment_of(known.physics, change, guesses)
    physics = completed_physics(completion)
    states = near.track.at(np.arange(len(table)))
    lagged = states[:, -1] if isinstance(change, Lag) else None
    model, weights = _extended(known, near.weights | {"physics": z}, physics, lagged)
    track = StateEstimates(replace(table, remembers=physics.remembers), physics.states, states)
    control = not model.integrator.adaptive
    last = minimise(Problem(model, track, alone.problem.windows), weights, FREE)
    shorter = rows.affordable_lengths[:-1]
    given = (last.model, last.weights, last.track, shorter)
    found = [*ladder(*given, priors=HIDDEN_STARTS, to_the_end=True), last]
    if rows.stride:
        every = rows.every_row
        found = on_all_rows(
            last, replace(every.whole, remembers=physics.remembers), every.affordable_lengths, FREE
        )
    found[-1] = finished(found[-1], FREE, control)
    numbers = len(model.space.unit) - len(z) + len(physics.states) - len(known.physics.states)
    # Akaike's nat for the lag's start in each further run.
    price = choices + isinstance(change, Lag) * (len(table.data) - 1)
    return Amended(change, completion, found, price + numbers * np.log(last.problem.count) / 2)


def _usual_step(table: Timeline) -> float:
    steps = np.diff(table.t)[~table.opens[1:]]
    return float(np.median(steps[steps > 0]))
