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
from aphynity_jax.discovery.expressions import Site, Sum, by_equation
from aphynity_jax.discovery.quadrature import Direct, Nodes, summing_of
from aphynity_jax.discovery.sites import Sites
from aphynity_jax.inference.field_sample import known_at
from aphynity_jax.inference.least_squares import Estimate
from aphynity_jax.inference.normal_equations import Linearisation
from aphynity_jax.inference.physics_fit import GUESS_SD
from aphynity_jax.inference.population import decorrelating
from aphynity_jax.inference.problem import Problem
from aphynity_jax.inference.simulation import (
    WindowIndex,
    in_tiles,
    points_at,
    residual_at,
    shared_weights,
    simulate,
    tile_rows,
)
from aphynity_jax.inference.state_estimates import StateEstimates, first_estimates
from aphynity_jax.inference.unknowns import FREE, Unknowns
from aphynity_jax.kernels.programs import program
from aphynity_jax.model.experiment import Steady
from aphynity_jax.model.model import Model, cast
from aphynity_jax.model.param_space import Deviates, by_run, has_population, slots
from aphynity_jax.model.rest import response_of_rest
from aphynity_jax.model.terms import Weights

# The most points at which terms are evaluated.
_POINTS = 2400
# The most by which summed pushes miss an exact response. More means that it has another source.
_QUADRATURE = 0.1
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
    formula: Sum | None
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

    def to(self, site: Site, pushes: np.ndarray) -> np.ndarray:
        """(row, ...) the response to (point, ...) pushes there."""
        return _response(self.operators, site, pushes)


def _response(
    operators: dict[Site, np.ndarray | sparse.csr_array], site: Site, pushes: np.ndarray
) -> np.ndarray:
    if isinstance(site, tuple):
        return np.sum([count * (operators[state] @ pushes) for state, count in site], axis=0)
    return operators[site] @ pushes


def along_trajectory(sites: Sites, reference: Reference, lag: int) -> Responses:
    """For an ODE, whose measurements change markedly in `lag` rows."""
    estimate = reference.estimate
    # One push stands for several rows, but for no more than is needed to cover them all: an input
    # or a hidden state may change much sooner than the measurements do.
    stride = max(min(lag // 4, 4), min(len(estimate.track.table) // _POINTS + 1, lag // 2), 1)
    problem, parts = _refined(estimate, stride)
    model, weights, index = problem.model, estimate.weights, problem.index
    physics, simulation = model.physics, problem.simulate(weights)
    linear = Linearisation(problem, simulation, Unknowns(model, weights, FREE))
    nodes = Nodes.of(index, stride, simpson=parts > 1)

    run_of_point, points = index.run[nodes.pushed], nodes.points(model, simulation)
    values = np.column_stack([points[2], points[3], points[1]]).T.astype(float)
    pushes, known = _own_pushes(sites, reference, values, points), _known_weights(sites, estimate)
    local = _local_values(sites, estimate, pushes, run_of_point)
    slopes = sites.slopes(known, local, *_known_points(sites, points))
    summing, owner = summing_of(problem)
    direct = _direct(sites, linear, known, local[nodes.point])
    operator, columns = nodes.responses(linear, summing, owner, direct), summing @ linear.columns
    by_start = summing @ linear.by_start
    for rows in (owner == window for window in np.unique(owner)):
        # Less what the window's start can absorb.
        basis = scipy.linalg.orth(
            by_start[rows] / (np.linalg.norm(by_start[rows], axis=0) + 1e-300), 1e-6
        )
        operator[:, rows] -= basis @ (basis.T @ operator[:, rows])
        columns[rows] -= basis @ (basis.T @ columns[rows])

    run, drawn = linear.run_of_window[owner], Deviates.of(physics).local
    by_own = columns[:, linear.unknowns.shared : -1]
    if len(drawn):
        # Deviates are not free: they are a part of the errors, which a run's rows share.
        columns[:, -1] -= np.sum(by_own[:, drawn] * weights["runs"][run][:, drawn], axis=1)
        white = decorrelating(by_own[:, drawn] * model.scales.population, run)
        columns, operator = white @ columns, np.stack([white @ one for one in operator])
        by_own = np.delete(columns[:, linear.unknowns.shared : -1], drawn, axis=1)
    operator, beside = np.split(operator, [len(physics.states)])
    operators: dict[Site, np.ndarray | sparse.csr_array] = dict(enumerate(operator))
    free, places = columns[:, : len(sites.known.space.unit)].copy(), slots(sites.known.physics)
    for k, name in enumerate(sites.parameters):
        own = np.einsum("srp,ps->rp", operator, slopes[..., k]) + beside[k]
        if name in sites.relative:
            own *= _constants(estimate, run_of_point)[:, places[name]]
            if name in pushes and name not in sites.functions:
                # The typical value scales the reference's law too, which no rival has.
                z = known["physics"][places[name]]
                free[:, places[name]] -= own @ pushes[name] / np.tanh(z)
        if name in places:
            column = _by_quadrature(free[:, places[name]], own.sum(axis=1))
            free[:, places[name]] = 0 if name in sites.functions else column
        operators[name] = own

    target = sum((_response(operators, *one) for one in pushes.items()), -columns[:, -1])
    own_runs = [by_own * (run == one)[:, None] for one in np.unique(run)]
    squares, free = linear.error_squares, np.concatenate([free, *own_runs], axis=1)
    if sites.volumes:
        # A network's rates are sloppy: to first order, vast moves of them imitate any reaction.
        extra = len(sites.known.space.unit)
        prior = np.sqrt(squares / problem.count * estimate.problem.inflation) / GUESS_SD
        free, target = (
            np.vstack([free, prior * np.eye(extra, free.shape[1])]),
            np.pad(target, (0, extra)),
        )
        operators = {site: np.pad(one, ((0, extra), (0, 0))) for site, one in operators.items()}
    return Responses(
        values,
        operators,
        free,
        target,
        rest=max(squares - float(np.sum((summing @ linear.columns[:, -1]) ** 2)), 0.0),
        floor=squares * estimate.problem.numerical_floors.mean() / (estimate.loss + 1e-300),
        # That of all the rows, on which a full fit will judge what this sample proposes.
        count=estimate.problem.count / estimate.problem.inflation,
        slopes=slopes,
    )


def _direct(sites: Sites, linear: Linearisation, known: Weights, values: np.ndarray) -> Direct:
    """With the parameters at these (entry, parameter) `values`."""
    index, simulation, physics = linear.problem.index, linear.simulation, sites.known.physics
    table, states = index.table, np.nan_to_num(simulation.states)
    model, weights = linear.problem.model, simulation.weights
    points = points_at(model, weights, table, index.rows, states)
    rows = _known_points(sites, points)

    def slopes(of: str, width: int, where: np.ndarray, *amounts: np.ndarray) -> np.ndarray:
        found = np.zeros((len(index), width, len(sites.parameters)))
        if where.any() and sites.parameters:
            given = (one[where] for one in (values, *rows, *amounts))
            found[where] = sites.slopes(known, *given, of=of)[..., :-1]
        return found

    begins = table.begins[index.rows] & (index.previous == np.arange(len(index)))
    amounts = () if table.amounts is None else (table.amounts[index.rows],)
    rested = np.zeros((len(index), *(len(physics.states),) * 2))
    if isinstance(physics.start, Steady) and begins.any():
        given = cast(
            [one[begins] for one in (*points[:3], physics.before_start(points[3]))], model.dtype
        )
        rested[begins] = in_tiles(
            _rests, (model.dynamics, shared_weights(model, weights)), given, 16
        )
    return Direct(
        slopes("output", len(physics.observed), np.full(len(index), physics.observe is not None)),
        slopes("start", len(physics.states), begins & (not isinstance(physics.start, Steady))),
        slopes("jump", len(physics.states), table.has_impulse[index.rows], *amounts),
        np.nan_to_num(rested),
    )


@program(once=True)
def _rests(model: Model, weights: Weights, *points: Array) -> Array:
    return jax.vmap(partial(response_of_rest, model, weights))(*points)


def _by_quadrature(exact: np.ndarray, summed: np.ndarray) -> np.ndarray:
    """A parameter's response as the terms' own sum gives it, if that is all there is to it.

    Beside the exact one, a copy of a known term would seem to add something.
    """
    scaled = summed * (exact @ summed) / (summed @ summed + 1e-300)
    return scaled if np.linalg.norm(exact - scaled) < _QUADRATURE * np.linalg.norm(exact) else exact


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
    points = points_at(model, weights, table, rows, x)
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
            early = simulate(model, weights, index, early).states[index.last]
            for (site, term), value in by_equation(reference.formula or ()):
                assert isinstance(site, int)
                pushed[:, site] += value * term.value(np, values.__getitem__)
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
