"""The linear map from pushes on an ODE's field to its weighted errors, by the adjoint method."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
from jaxtyping import Float
from scipy import sparse

from aphynity_jax.inference.impulses import jumps_at
from aphynity_jax.inference.jacobians import step_jacobians
from aphynity_jax.inference.normal_equations import Linearisation
from aphynity_jax.inference.problem import Problem, Simulation
from aphynity_jax.inference.simulation import WindowIndex
from aphynity_jax.models.forecaster import Forecaster

# The most rows of the operator.
_ROWS = 640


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

    def points(self, model: Forecaster, simulation: Simulation) -> tuple[np.ndarray, ...]:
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
        np.add.at(inputs, self.point, table.u[rows] / np.bincount(self.point)[self.point, None])
        return weights["runs"][table.run[chosen]], table.t[chosen], states[self.pushed], inputs


def response_operator(
    linear: Linearisation,
    nodes: Nodes,
    sensed: Float[np.ndarray, "entry observed parameter"],
    summing: sparse.csr_array,
    owner: np.ndarray,
) -> tuple[Float[np.ndarray, "push row point"], Float[np.ndarray, "row column"]]:
    """The operator and `linear`'s columns, summed, and less what the windows' starts can absorb.

    The pushes are on each state's derivative, then on each parameter in the readings themselves,
    whose slopes are `sensed`. `summing` and `owner` are from `summing_of`.
    """
    problem, simulation, index, point = linear.problem, linear.simulation, nodes.index, nodes.point
    steps, readings, _ = step_jacobians(problem, simulation, linear.unknowns)
    physics, count = problem.model.physics, steps.shape[1]
    if readings is None:
        readings = np.eye(count)[None, [physics.states.index(name) for name in physics.observed]]
    gain = (problem.each("gain", simulation) * simulation.sound)[..., None]
    seen = np.concatenate([gain * readings[..., :count], gain * sensed], axis=-1)
    assert linear.by_start is not None
    columns, by_start, size = summing @ linear.columns, summing @ linear.by_start, gain.shape[1]
    operator = np.zeros((seen.shape[-1], len(owner), int(nodes.pushed.sum())))
    for window, (first, last) in enumerate(zip(index.first, index.last, strict=True)):
        rows = np.flatnonzero(owner == window)
        share = summing[rows][:, first * size : (last + 1) * size].toarray()
        share = share.reshape(len(rows), last + 1 - first, size)
        adjoint = np.zeros((len(rows), count))
        own = np.zeros((point[last] + 1 - point[first], len(rows), len(operator)))
        with np.errstate(all="ignore"):
            for entry in range(last, first - 1, -1):
                # What is read at a row has felt only the pushes before it.
                read, at = share[:, entry - first] @ seen[entry], own[point[entry] - point[first]]
                at[:, :count] += nodes.weight[entry] * adjoint
                at[:, :count] += nodes.weight_at_end[entry] * read[:, :count]
                at[:, count:] += read[:, count:]
                adjoint = (adjoint + read[:, :count]) @ steps[entry, :, :count]
        own = np.where(np.abs(own) < 1e100, own, 0).T
        starts = by_start[rows] / (np.linalg.norm(by_start[rows], axis=0) + 1e-300)
        basis = scipy.linalg.orth(starts, 1e-6) if len(rows) else starts
        operator[:, rows, point[first] : point[last] + 1] = own - basis @ (basis.T @ own)
        columns[rows] -= basis @ (basis.T @ columns[rows])
    return operator, columns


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
