"""Name the failures of a simulation that are faults of the model, and not of its solver."""

from dataclasses import replace

import numpy as np

from aphynity_jax.data.windows import Windows
from aphynity_jax.errors import AphynityError
from aphynity_jax.inference.simulation import Simulation, WindowIndex, simulate
from aphynity_jax.model.experiment import Steady
from aphynity_jax.model.model import Model


def refuse_failures(model: Model, index: WindowIndex, simulation: Simulation) -> None:
    """A start at rest that is never reached, and events that pile up."""
    table, states = index.table, simulation.states
    begun = index.first[table.begins[index.windows.first]]
    if isinstance(model.physics.start, Steady) and not np.isfinite(states[begun]).all():
        run = index.run[begun[np.argmin(_finite(states[begun]))]]
        raise AphynityError(
            f"The system never comes to rest before run {table.data[int(run)].name!r}: under the "
            "inputs of Steady it drifts, swings on or blows up. Check those inputs, the guesses "
            "and `initial`, or state the start itself."
        )
    if model.physics.events and (entry := first_failure(states, index.previous)):
        rows = index.rows[entry - 1 : entry + 1]
        step = WindowIndex(table, Windows(rows[:1], rows[1:]))
        after = simulate(without_events(model), simulation.weights, step, states[entry - 1, None])
        refuse_piled_events(after.states, *table.t[rows])


def first_failure(states: np.ndarray, previous: np.ndarray) -> int:
    """The first row that is not finite though the one before it is. Zero if there is none."""
    finite = _finite(states)
    return int(np.argmax(~finite & finite[previous]))


def without_events(model: Model) -> Model:
    return replace(model, physics=model.physics.changed(events=()))


def refuse_piled_events(without: np.ndarray, begin: float, end: float) -> None:
    """Of an interval that failed, given the states that it reaches `without` its events."""
    if np.isfinite(without).all():
        raise AphynityError(
            f"Events pile up without end between t = {begin:.6g} and {end:.6g}, as the bounces of "
            "a ball do when it comes to rest, or an event's `then` is not finite. End the run "
            "sooner, give a switch two thresholds, or let `then` stop the motion below some speed."
        )


def _finite(states: np.ndarray) -> np.ndarray:
    return np.isfinite(states).reshape(len(states), -1).all(axis=1)
