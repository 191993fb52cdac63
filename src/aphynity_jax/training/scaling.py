"""Choose the precision, and the sizes that bring states and the residual near one."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict

from aphynity_jax.checks.jumps import reads_time
from aphynity_jax.data.survey import Survey, centre_and_spread, sample_rows
from aphynity_jax.data.timeline import Timeline
from aphynity_jax.inference.guards import BLOW_UP
from aphynity_jax.inference.least_squares import Estimate
from aphynity_jax.inference.simulation import in_tiles
from aphynity_jax.inference.state_estimates import StateEstimates
from aphynity_jax.kernels.programs import program
from aphynity_jax.model.encoder import FrameEncoder, frame_statistics
from aphynity_jax.model.experiment import Steady
from aphynity_jax.model.model import Model
from aphynity_jax.model.networks import DIFFERENCE_GAIN, finite_differences
from aphynity_jax.model.physics import Physics
from aphynity_jax.model.scales import Scales
from aphynity_jax.model.terms import Weights
from aphynity_jax.solve.error_control import SOLVER_TOLERANCE

_SAMPLE_VALUES = 2**20
# Of a field's spread. Magnifying anything smaller would make the learned term stiff.
_SMALLEST_DIFFERENCE = 1e-2


def first_scales(physics: Physics, table: Timeline, found: Survey, tiers: int) -> Scales:
    """From the observations alone. A hidden state takes the size of its `initial` value."""
    centre, spread = [], []
    for name in physics.states:
        typical = physics.initial.get(name, 0.0)
        at = physics.observed.index(name) if name in physics.observed else None
        centre.append(typical if at is None else found.centre[at])
        spread.append(abs(typical) or 1.0 if at is None else found.spread[at])
    inputs = centre_and_spread(table.u[_sample(table)])
    return replace(
        Scales.ones(physics, tiers),
        centre=np.append(centre, inputs[0]),
        spread=np.append(spread, inputs[1]),
        observed_centre=found.centre,
        observed_spread=found.spread,
        clock=clock_of(table),
        # So that an ODE's programs also serve the fitted model. On a grid that would cost more.
        seen=None if table.grid_shape else np.zeros((2, len(centre) + len(physics.inputs) + 1)),
    )


def clock_of(table: Timeline) -> np.ndarray:
    steps = np.diff(table.t)[~table.opens[1:]]
    return np.array([table.t.mean(), table.t.std(), np.quantile(steps[steps > 0], 0.1)])


def with_hidden_scales(scales: Scales, physics: Physics, track: StateEstimates) -> Scales:
    """With each hidden state's size taken from its estimate."""
    unseen = physics.states if track.table.has_sensors else physics.hidden
    if not unseen:
        return scales
    states = track.at(_sample(track.table)).reshape(-1, len(physics.states))
    # Trimmed, since a window that says little about a hidden state may put it anywhere.
    found = centre_and_spread(np.clip(states, *np.quantile(states, [0.02, 0.98], axis=0)))
    hidden = np.flatnonzero(np.isin(physics.states, unseen))
    centre, spread = np.array(scales.centre), np.array(scales.spread)
    centre[hidden], spread[hidden] = found[0][hidden], found[1][hidden]
    return replace(scales, centre=centre, spread=spread)


def with_found_sizes(found: list[Estimate]) -> list[Estimate]:
    """A ladder with its last hidden states' sizes, which whatever follows these data needs."""
    last = found[-1]
    scales = with_hidden_scales(last.model.scales, last.model.physics, last.track)
    return [one.with_sizes(scales) for one in found]


def with_difference_gains(model: Model, weights: Weights, track: StateEstimates) -> Weights:
    """With the finite differences that a ConvNet sees brought to unit size."""
    for k, tier in enumerate(model.tiers):
        flat = flatten_dict(weights[f"tier{k}"])
        if paths := [path for path in flat if path[-1] == DIFFERENCE_GAIN]:
            rows = _sample(track.table)
            boundary = getattr(tier.network, "network", tier.network).boundary
            squares = _mean_square_differences(
                model, track.at(rows), track.table.u[rows], k, boundary
            )
            gain = 1 / np.maximum(np.sqrt(squares), _SMALLEST_DIFFERENCE)
            weights = weights | {f"tier{k}": unflatten_dict(flat | dict.fromkeys(paths, gain))}
    return weights


@program("k", "boundary")
def _mean_square_differences(model: Model, x: Any, u: Any, k: int, boundary: Any) -> jax.Array:
    context = jnp.zeros(model.encoder.context if model.encoder else 0, model.dtype)

    def squares(x: Any, u: Any) -> jax.Array:
        features = model.tiers[k].features(model.physics, model.scales, context, x, u)
        return (finite_differences(features, boundary) ** 2).mean(axis=1)

    return jax.vmap(squares)(x, u).mean(axis=0)


def with_whitening(model: Model, weights: Weights, openings: np.ndarray) -> Weights:
    """With a `FrameEncoder`'s statistics uncorrelated over the runs, and of about unit size."""
    found = in_tiles(_frame_statistics, (model.first_tiers(0),), (openings,), 16).astype(float)
    centre = found.mean(axis=0)
    variances, axes = np.linalg.eigh((found - centre).T @ (found - centre) / len(found))
    whitening = axes / np.sqrt(np.abs(variances) + _SMALLEST_DIFFERENCE**2)
    return weights | {"encoder": weights["encoder"] | {"centre": centre, "whitening": whitening}}


@program()
def _frame_statistics(model: Model, openings: Any) -> jax.Array:
    assert model.encoder is not None and isinstance(model.encoder.network, FrameEncoder)
    boundary = model.encoder.network.boundary
    return jax.vmap(lambda one: frame_statistics(model.scaled_opening(one), boundary))(openings)


def missing_rate(estimate: Estimate) -> np.ndarray:
    """For each state, the size of the derivative that would close the gaps between windows."""
    problem, states, track = estimate.problem, estimate.simulation.states, estimate.track
    windows = problem.windows
    spread = np.asarray(problem.model.state_spread, float)
    span = track.table.t[windows.last] - track.table.t[windows.first]
    with np.errstate(all="ignore"):
        gaps = np.abs(states[problem.index.last] - track.at(windows.last)) / spread
    gaps = np.where(gaps < BLOW_UP, gaps, 1.0).reshape(len(windows), -1, len(spread))
    joined = np.isin(windows.last, windows.first) | (not track.estimated)
    squares = np.full(len(spread), 4 * estimate.loss)
    if joined.sum() >= 3:
        squares = np.mean(gaps[joined] ** 2, axis=(0, 1))
    return spread * np.clip(np.sqrt(squares), 1e-6, 3) / np.sqrt(np.mean(span**2))


def needs_float64(model: Model, weights: Weights, table: Timeline, found: Survey) -> bool:
    """Whether single precision would blur the data, the clock or an adaptive solver's steps."""
    sizes = np.concatenate([model.scales.spread, found.spread, model.space.unit])
    if model.integrator.adaptive or np.any((sizes < 1e-15) | (sizes > 1e15)):
        return True
    # The slowest motion toward a rest shows only in steps that would magnify float32's rounding.
    if isinstance(model.physics.start, Steady) or np.any(np.abs(found.centre) > 300 * found.spread):
        return True
    # Where a row changes the state very little, rounding biases a rate more than the solver does.
    rounding = np.finfo(np.float32).eps * (np.abs(found.centre) + found.spread)
    if not table.grid_shape and np.any(rounding > SOLVER_TOLERANCE * found.spread / found.lag / 4):
        return True
    step = np.median(np.diff(table.t)[~table.opens[1:]])
    late, stops = (
        np.abs(table.t).max() > 1e4 * step,
        model.physics.remembers or model.physics.breakpoints,
    )
    return bool(late and (stops or reads_time(model, weights, table)))


def _sample(table: Timeline) -> np.ndarray:
    return sample_rows(table, max(_SAMPLE_VALUES // table.row_size, 8))
