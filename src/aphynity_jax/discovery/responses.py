"""How the measurements would respond to a push on the field, about a fitted trajectory.

That response is one linear operator. With it, thousands of terms are scored by a matrix product,
with the noise's own weights and no differentiated data.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array
from scipy import sparse

from aphynity_jax.data.windows import Windows
from aphynity_jax.discovery.candidate_model import Formula
from aphynity_jax.discovery.sites import Site, Sites
from aphynity_jax.inference.field_sample import known_at
from aphynity_jax.inference.guards import NUMERICAL_ERROR
from aphynity_jax.inference.impulses import jumps_at
from aphynity_jax.inference.jacobians import step_jacobians
from aphynity_jax.inference.least_squares import Estimate
from aphynity_jax.inference.normal_equations import Linearisation
from aphynity_jax.inference.population import decorrelating
from aphynity_jax.inference.problem import Problem
from aphynity_jax.inference.simulation import (
    WindowIndex,
    in_tiles,
    residual_at,
    simulate,
    tile_rows,
)
from aphynity_jax.inference.state_estimates import StateEstimates, first_estimates
from aphynity_jax.inference.substeps import SOLVER_TOLERANCE
from aphynity_jax.inference.unknowns import FREE, Unknowns
from aphynity_jax.models.forecaster import cast
from aphynity_jax.models.param_space import Deviates, by_run, has_population, slots
from aphynity_jax.numerics.programs import program

# The most points at which terms are evaluated, and the most rows of the operator.
_POINTS, _ROWS = 2400, 640
# Differences of frames count as this many observations. They only propose, and never decide.
_DIFFERENCE_COUNT = 200


@dataclass(frozen=True, eq=False)
class Reference:
    """A fitted model, about whose trajectory the search is linear.

    Attributes:
        formula: Its terms, or None where it has networks in their place.
        function: For the networks' case, a function parameter's values at (variable, point).
    """

    estimate: Estimate
    formula: Formula | None
    function: Callable[[str, np.ndarray], np.ndarray] | None = None


@dataclass(frozen=True, eq=False)
class Responses:
    """A regression whose best terms are those that the physics lacks.

    Attributes:
        values: (variable, point).
        operators: For each site, (row, point): the response to a push there.
        free: (row, column) the response to each entry of the known z, then to per-run values.
        target: (row,) what the terms and the free columns should account for.
        rest: The squared error that no row holds.
        floor: The squared error that the numerical method could cause.
        count: The number of independent observations.
        slopes: (point, state, [parameter, 1]), as `Sites.slopes` gives.
    """

    values: np.ndarray
    operators: dict[Site, np.ndarray | sparse.csr_array]
    free: np.ndarray
    target: np.ndarray
    rest: float
    floor: float
    count: float
    slopes: np.ndarray


def numerical_floors(problem: Problem) -> np.ndarray:
    """(observed,) the squared errors that the solver, or on a grid a stencil, could cause."""
    index, measured = problem.index, problem.track.table.observations(problem.index.rows)
    change = (measured - measured[index.first[index.window]]) / problem.model.scales.observed_spread
    squares = problem.by_quantity(np.nan_to_num(np.square(change, dtype=float)))
    share = NUMERICAL_ERROR if problem.track.table.data.grid_shape else SOLVER_TOLERANCE
    return share**2 * squares / np.maximum(problem.by_quantity(~np.isnan(change)), 1) + 1e-20


def along_trajectory(sites: Sites, reference: Reference, stride: int) -> Responses:
    """For an ODE. One push stands for `stride` rows, where they are closer than need be."""
    estimate = reference.estimate
    problem, parts = _refined(estimate, stride)
    model, weights, index, table = (
        problem.model,
        estimate.weights,
        problem.index,
        problem.track.table,
    )
    simulation = problem.simulate(weights)
    unknowns = Unknowns(model, weights, FREE)
    linear = Linearisation(problem, simulation, unknowns)
    steps, readings, _ = step_jacobians(problem, simulation, unknowns)
    physics, count = model.physics, steps.shape[1]
    if readings is None:
        readings = np.eye(count)[None, [physics.states.index(name) for name in physics.observed]]
    gain = problem.each("gain", simulation) * simulation.sound
    seen = gain[..., None] * readings[..., :count]

    position = np.arange(len(index)) - index.first[index.window]
    pushed = position % stride == 0
    point = np.cumsum(pushed) - 1 + (position % stride > stride // 2)
    point = np.minimum(point, (np.cumsum(pushed) - 1)[index.last][index.window])
    before = table.t[index.rows] - table.t[index.rows[index.previous]]
    weight = (before + np.append(before[1:], 0)) / 2
    if parts > 1:
        weight *= np.where(position % 2, 4 / 3, 2 / 3)  # Simpson's rule.
    summing, owner = _summing(problem)
    columns = summing @ linear.columns
    operator = np.zeros((count, len(owner), int(pushed.sum())))
    assert linear.by_start is not None
    by_start = summing @ linear.by_start
    for window, (first, last) in enumerate(zip(index.first, index.last, strict=True)):
        rows, size = np.flatnonzero(owner == window), gain.shape[1]
        share = summing[rows][:, first * size : (last + 1) * size].toarray()
        share = share.reshape(len(rows), last + 1 - first, size)
        adjoint, own = (
            np.zeros((len(rows), count)),
            np.zeros((point[last] + 1 - point[first], len(rows), count)),
        )
        with np.errstate(all="ignore"):
            for entry in range(last, first - 1, -1):
                # What is read at a row has felt only the pushes before it.
                read = share[:, entry - first] @ seen[entry]
                own[point[entry] - point[first]] += weight[entry] * adjoint
                own[point[entry] - point[first]] += before[entry] / (3 if parts > 1 else 2) * read
                adjoint = (adjoint + read) @ steps[entry, :, :count]
        own = np.where(np.abs(own) < 1e100, own, 0).T
        size_of_start = np.linalg.norm(by_start[rows], axis=0) + 1e-300
        basis = (
            scipy.linalg.orth(by_start[rows] / size_of_start, 1e-6) if len(rows) else by_start[rows]
        )
        operator[:, rows, point[first] : point[last] + 1] = own - basis @ (basis.T @ own)
        columns[rows] -= basis @ (basis.T @ columns[rows])

    rows = index.rows[pushed]
    states = np.where(
        np.isfinite(simulation.states), simulation.states, model.scales.centre[:count]
    )
    # A row stands for the time on both sides of it, and an impulse there acts on the later one.
    after = np.append(before[1:], 0)
    jumps = jumps_at(model, weights, table, index.rows, states)
    states = states + jumps * (after / np.maximum(before + after, 1e-300))[:, None]
    points = (weights["runs"][table.run[rows]], table.t[rows], states[pushed], table.u[rows])
    run, drawn = linear.run_of_window[owner], Deviates.of(physics).local
    by_own = columns[:, unknowns.shared : -1]
    summed = float(np.sum((summing @ linear.columns[:, -1]) ** 2))
    squares = linear.error_squares
    if len(drawn):
        # Deviates are not free: they are a part of the errors, which a run's rows share.
        columns[:, -1] -= np.sum(by_own[:, drawn] * weights["runs"][run][:, drawn], axis=1)
        white = decorrelating(by_own[:, drawn] * model.scales.population, run)
        columns, operator = white @ columns, np.stack([white @ one for one in operator])
        by_own = np.delete(columns[:, unknowns.shared : -1], drawn, axis=1)
    values = np.column_stack([points[2], points[3], points[1]]).T.astype(float)
    pushes = _own_pushes(sites, reference, values, points)
    slopes = sites.slopes(
        _known_weights(sites, estimate),
        _local_values(sites, estimate, pushes, table.run[rows]),
        *_known_points(sites, points),
    )
    operators: dict[Site, np.ndarray | sparse.csr_array] = dict(enumerate(operator))
    for k, name in enumerate(sites.parameters):
        operators[name] = np.einsum("srp,ps->rp", operator, slopes[..., k])
        if name in sites.relative:
            operators[name] *= _constants(estimate, table.run[rows])[:, slots(physics)[name]]

    target = sum((operators[site] @ push for site, push in pushes.items()), -columns[:, -1])
    free = columns[:, : len(sites.known.space.unit)].copy()
    for name in set(sites.functions) & set(places := slots(sites.known.physics)):
        free[:, places[name]] = 0
    own_runs = [by_own * (run == one)[:, None] for one in np.unique(run)]
    return Responses(
        values,
        operators,
        np.concatenate([free, *own_runs], axis=1),
        target,
        rest=max(squares - summed, 0.0),
        floor=squares * numerical_floors(estimate.problem).mean() / (estimate.loss + 1e-300),
        count=problem.count / estimate.problem.inflation,
        slopes=slopes,
    )


def between_rows(sites: Sites, reference: Reference, simulated: bool = True) -> Responses:
    """From the change between neighbouring rows: for a grid, whose operator would be too large.

    Unless `simulated`, no solver takes part, so it also serves physics that blows up.
    """
    estimate = reference.estimate
    model, weights, track, known = estimate.model, estimate.weights, estimate.track, sites.known
    table, count, rng = track.table, len(known.physics.states), np.random.default_rng(0)
    rows = np.flatnonzero(~table.opens[1:] & (np.diff(table.t) > 0))
    if not table.has_impulse[rows].all():
        rows = rows[~table.has_impulse[rows]]
    pairs = Windows(rows, rows + 1).spread(int(np.clip(2**18 // table.row_size, 4, _POINTS // 2)))
    rows, by_network = np.append(pairs.first, pairs.last), simulated and np.any(model.scales.output)
    x = track.at(rows)
    if not by_network:
        measured = first_estimates(model, table, track.estimated).at(rows)
        x = np.where(np.isin(known.physics.states, known.physics.hidden), x, measured)
    points = (weights["runs"][table.run[rows]], table.t[rows], x, table.u[rows])
    cells = rng.permutation(x[: len(pairs), ..., 0].size)[: _POINTS // 2]

    def sampled(found: np.ndarray) -> np.ndarray:
        """From (row, grid..., rest...) to (point, rest...)."""
        ends = found.reshape(2, -1, *found.shape[x.ndim - 1 :])[:, cells]
        return np.nan_to_num(np.concatenate(ends).astype(float), posinf=0, neginf=0)

    given, size = cast(points[1:], known.dtype), tile_rows(table.row_size)
    values = sampled(in_tiles(partial(variable_values, sites=sites), (), given, size)).T
    slopes = sampled(
        known_at(known, _known_weights(sites, estimate), *_known_points(sites, points))
    )
    early, late = np.split(x.astype(float), 2)
    pushed = np.zeros((values.shape[1], count))
    if by_network:
        pushed = sampled(residual_at(model, weights, x, points[3], points[0]))
    else:
        if simulated:
            index = WindowIndex(table, pairs)
            early = simulate(model, weights, index, early)[index.last]
            for (site, term), value in reference.formula or ():
                pushed[:, int(site)] += value * term.value(np, values.__getitem__)
        else:
            pushed -= slopes[..., -1]
        rates = ((late - early).T / (table.t[pairs.last] - table.t[pairs.first])).T
        pushed += sampled(np.concatenate([rates, rates]))
    mean = sparse.hstack([sparse.eye_array(len(cells))] * 2) / 2
    units = np.eye(count) / known.state_spread
    operators: dict[Site, np.ndarray | sparse.csr_array] = {
        i: sparse.csr_array(sparse.kron(units[:, i, None], mean)) for i in range(count)
    }
    target = np.sum([operators[i] @ pushed[:, i] for i in range(count)], axis=0)
    free = np.sum([operators[i] @ slopes[:, i, :-1] for i in range(count)], axis=0)
    # A network is no truer than a few per cent, and a mean of two ends than a thousandth.
    floor = float(target @ target) * (1e-4 if by_network else 1e-6)
    return Responses(
        values, operators, free, target, 0.0, floor, _DIFFERENCE_COUNT, slopes[..., -1:]
    )


def _refined(estimate: Estimate, stride: int) -> tuple[Problem, int]:
    """On as many windows as there is room for, with each interval in so many parts."""
    model, windows, track = estimate.model, estimate.problem.windows, estimate.track
    substeps = 4 if model.integrator.adaptive else model.integrator.substeps
    parts = 1 if stride > 1 else min(2 * -(-substeps // 3), 8)
    if has_population(model.physics):
        # Each run says little, so many of them count for more than a fine quadrature does.
        parts = min(parts, 2)
    most = _POINTS * stride // parts // max(len(model.physics.states) // 4, 1)
    windows = Windows(windows.first, np.minimum(windows.last, windows.first + most))
    windows = windows.spread(max(int(most / np.mean(windows.steps + 1)), 1))
    starts = estimate.simulation.starts[
        np.searchsorted(estimate.problem.windows.first, windows.first)
    ]
    states = np.repeat(
        track.updated(windows.first, starts).at(np.arange(len(track.table))), parts, 0
    )
    finer = StateEstimates(track.table.divided(parts), track.names, states)
    model = model.with_substeps(-(-model.integrator.substeps // parts))
    return Problem(model, finer, Windows(windows.first * parts, windows.last * parts)), parts


def _summing(problem: Problem) -> tuple[sparse.csr_array, np.ndarray]:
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


def _own_pushes(
    sites: Sites, reference: Reference, values: np.ndarray, points: tuple[np.ndarray, ...]
) -> dict[Site, np.ndarray]:
    """What the reference adds at each site, which another formula must supply in its place."""
    found: dict[Site, np.ndarray] = {}
    model, weights = reference.estimate.model, reference.estimate.weights
    for (site, term), value in reference.formula or ():
        push = value * term.value(np, values.__getitem__) + np.zeros(values.shape[1])
        found[site] = found.get(site, 0) + np.nan_to_num(push)
    if reference.function is not None:
        found |= {name: reference.function(name, values) for name in sites.functions}
        for name in set(sites.functions) & set(sites.relative):
            found[name] /= model.space.flat_values(weights["physics"])[slots(model.physics)[name]]
    if model.tiers:
        found |= enumerate(
            residual_at(model, weights, points[2], points[3], points[0]).T.astype(float)
        )
    return found


def _local_values(
    sites: Sites, estimate: Estimate, pushes: dict[Site, np.ndarray], run: np.ndarray
) -> np.ndarray:
    """(point, parameter), under the reference's laws."""
    constants, places = _constants(estimate, run), slots(sites.known.physics)
    found = np.zeros((len(run), len(sites.parameters)))
    for k, name in enumerate(sites.parameters):
        unit = constants[:, places[name]] if name in sites.relative else 1
        found[:, k] = unit * pushes.get(name, 0) + (
            0 if name in sites.functions else constants[:, places[name]]
        )
    return found


def _constants(estimate: Estimate, run: np.ndarray) -> np.ndarray:
    """(point, z) the parameters' values in each point's run."""
    model, weights = estimate.model, estimate.weights
    z = by_run(model.physics, np.asarray(weights["physics"], float), weights["runs"])
    return model.space.flat_values(z)[run]


def _known_weights(sites: Sites, estimate: Estimate) -> dict[str, np.ndarray]:
    return estimate.weights | {
        "physics": estimate.weights["physics"][: len(sites.known.space.unit)]
    }


def _known_points(sites: Sites, points: tuple[np.ndarray, ...]) -> tuple[np.ndarray, ...]:
    local = np.zeros((len(points[0]), sites.known.local_size))
    local[:, : points[0].shape[1]] = points[0]
    return (local, *points[1:])


@program("sites")
def variable_values(*rows: Array, sites: Sites) -> Array:
    """(row, grid..., variable) at stacks of (t, x, u)."""

    def at(t: Array, x: Array, u: Array) -> Array:
        return jnp.stack([one.value(sites.known.physics, t, x, u) for one in sites.variables], -1)

    return jax.vmap(at)(*rows)
