"""How pushes along an ODE's trajectory add up, and how its errors are summed into rows."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import sparse

from aphynity_jax.inference.normal_equations import Linearisation
from aphynity_jax.inference.problem import Problem
from aphynity_jax.inference.simulation import Simulation, WindowIndex, jumps_at, points_at
from aphynity_jax.model.model import Model

# The most rows, and the most numbers in the slopes of those that are taken together.
_ROWS, _VALUES = 640, 2**22


class Direct(NamedTuple):
    """(entry, observed or state, parameter): the slopes of all but the field by the parameters.

    Attributes:
        rested: (entry, state, state) those of a start at rest, by a push on each derivative.
    """

    read: np.ndarray
    started: np.ndarray
    jumped: np.ndarray
    rested: np.ndarray


@dataclass(frozen=True, eq=False)
class Nodes:
    """The quadrature by which pushes add up. Every array has a value for each entry of `index`.

    Attributes:
        pushed: Whether terms are evaluated there, which makes it a point.
        point: The point whose push stands for it.
        before: The time since the entry before.
        weight: The time that it stands for.
        weight_at_end: The same, where the sum ends at it.
    """

    index: WindowIndex
    pushed: np.ndarray
    point: np.ndarray
    before: np.ndarray
    weight: np.ndarray
    weight_at_end: np.ndarray

    @classmethod
    def of(cls, index: WindowIndex, stride: int, simpson: bool) -> "Nodes":
        """A point for every `stride` entries. The rule is Simpson's, or else the trapezoidal."""
        position = np.arange(len(index)) - index.first[index.window]
        pushed = position % stride == 0
        point = np.cumsum(pushed) - 1 + (position % stride > stride // 2)
        point = np.minimum(point, (np.cumsum(pushed) - 1)[index.last][index.window])
        before = index.table.t[index.rows] - index.table.t[index.rows[index.previous]]
        weight = (before + np.append(before[1:], 0)) / 2
        if simpson:
            weight *= np.where(position % 2, 4 / 3, 2 / 3)
        return cls(index, pushed, point, before, weight, before / (3 if simpson else 2))

    def points(self, model: Model, simulation: Simulation) -> tuple[np.ndarray, ...]:
        """(local, t, x, u) at each point. An input is its mean over the entries there."""
        table, rows, weights = self.index.table, self.index.rows, simulation.weights
        usual = model.scales.centre[: len(model.physics.states)]
        states = np.where(np.isfinite(simulation.states), simulation.states, usual)
        # A row stands for the time on both sides of it, and an impulse there acts on the later one.
        after = np.append(self.before[1:], 0)
        share = after / np.maximum(self.before + after, 1e-300)
        states = states + jumps_at(model, weights, table, rows, states) * share[:, None]
        chosen = rows[self.pushed]
        inputs = np.zeros_like(table.u[chosen], float)
        arrived = points_at(model, weights, table, rows, states)[3]
        np.add.at(inputs, self.point, arrived / np.bincount(self.point)[self.point, None])
        return weights["runs"][table.run[chosen]], table.t[chosen], states[self.pushed], inputs

    def responses(
        self, linear: Linearisation, summing: sparse.csr_array, owner: np.ndarray, direct: Direct
    ) -> Float[np.ndarray, "push row point"]:
        """Of each row of `summing_of`, to a push on each derivative and then on each parameter."""
        index, jacobian = self.index, linear.jacobian
        assert jacobian is not None
        gain = linear.gain * np.sqrt(linear.problem.inflation)
        # Windows share no entries, so one case stands for a row of each.
        case = np.arange(len(owner)) - np.searchsorted(owner, owner)
        opens = np.flatnonzero(np.diff(self.point, prepend=-1))
        window = index.window[opens]
        count, size = direct.started.shape[1:]
        found = np.zeros((count + size, len(owner), len(opens)))
        step = max(_VALUES // (len(index) * (count + size)), 1)
        for first in range(0, case.max() + 1, step):
            rows = np.flatnonzero((case >= first) & (case < first + step))
            picked = sparse.csr_array(
                (np.ones(len(rows)), (case[rows] - first, rows)),
                shape=(min(step, case.max() + 1), len(owner)),
            )
            readings = (
                (picked @ summing).T.toarray().reshape(*gain.shape, -1) * gain[..., None]
            ).mT
            if (totals := index.table.totals).any():
                # A total is a sum of its rate at the entries, by the trapezoidal rule.
                shares = index.shared_out(readings)[..., totals] * self.before[:, None, None] / 2
                readings[..., totals] = shares + np.roll(shares, -1, axis=0)
            own, onward = jacobian.by_states(readings)
            with np.errstate(all="ignore"):
                # What is read at a row has felt only the pushes before it.
                later = onward - own
                pushed = (
                    self.weight[:, None, None] * later + self.weight_at_end[:, None, None] * own
                )
                pushed += direct.rested.mT @ onward
                set_there = (
                    (readings @ direct.read).mT
                    + direct.started.mT @ onward
                    + direct.jumped.mT @ later
                )
                by_point = np.add.reduceat(np.concatenate([pushed, set_there], axis=1), opens)
            by_point = np.where(np.abs(by_point) < 1e100, by_point, 0)
            found[:, rows] = by_point[..., case[rows] - first].transpose(1, 2, 0) * (
                owner[rows, None] == window
            )
        return found


def summing_of(problem: Problem) -> tuple[sparse.csr_array, np.ndarray]:
    """(row, value), which sums neighbours and keeps white noise white; and each row's window.

    A push is integrated, so its response is smooth, and little of it is lost.
    """
    quantity, entry = np.nonzero(problem.present.T)
    series = problem.index.window[entry] * problem.present.shape[1] + quantity
    order = np.argsort(series, kind="stable")
    entry, quantity, series = entry[order], quantity[order], series[order]
    position = np.arange(len(series)) - np.searchsorted(series, series)
    opens = position % -(-len(series) // _ROWS) == 0
    row = np.cumsum(opens) - 1
    parts = (np.bincount(row)[row] ** -0.5, (row, entry * problem.present.shape[1] + quantity))
    summing = sparse.csr_array(parts, shape=(row[-1] + 1, problem.present.size))
    return summing, problem.index.window[entry[opens]]
