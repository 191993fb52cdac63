"""The problem of a system that random forces push, or whose sensors drift.

Its windows are single intervals, joined with the finite weight that the pushes give their gaps, and
with their starts integrated out. What is left are the filter's errors of one step, whose sizes are
a noise formula. So least squares fits it as it does any other problem.
"""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PyTree
from scipy.special import ndtri

from aphynity_jax.data.timeline import Timeline
from aphynity_jax.data.windows import Windows
from aphynity_jax.inference.jacobians import Dense
from aphynity_jax.inference.kalman import (
    Belief,
    Filter,
    Reading,
    Row,
    Scatter,
    blank,
    for_filter,
    in_calls,
    rows_of,
)
from aphynity_jax.inference.least_squares import Estimate
from aphynity_jax.inference.problem import Priors, Problem
from aphynity_jax.inference.simulation import Simulation, WindowIndex, shared_weights
from aphynity_jax.inference.state_estimates import StateEstimates
from aphynity_jax.inference.uncertainty import Uncertainty
from aphynity_jax.inference.unknowns import NOISE, OFF, Unknowns, perturbed, size_of
from aphynity_jax.kernels.programs import program
from aphynity_jax.model.model import Model, cast
from aphynity_jax.model.noise import namespace
from aphynity_jax.model.terms import Weights

_KEYS = (NOISE, "physics")
# Of a sensor's guessed variance. At none, a start would fit its first row infinitely well.
_LEAST_SENSOR = 1e-4
# The coordinate of a guess. Below a tenth of it, the coordinates turn from logarithmic to linear.
_GUESS = float(np.arcsinh(10))
# In spreads of the fitted data: all that is known of a state before any row.
_START_SD = 3.0


class Disturbed(Problem):
    """Each stretch of the rows is one window, and `weights[NOISE]` holds the variances.

    Attributes:
        guess: What those are relative to.
        doubt: (state,) the variance about each start.
    """

    def __init__(
        self,
        model: Model,
        track: StateEstimates,
        guess: Scatter,
        priors: Priors,
        doubt: np.ndarray | float = 0.0,
    ) -> None:
        super().__init__(model, track, Windows(*track.table.stretches), priors)
        self.guess, self.doubt = guess, doubt

    def coordinates(self) -> np.ndarray:
        """Of the guess. What it makes zero is left out, and so is a sensor's stated level."""
        estimated = [one.estimated for one in self.model.physics.noise.values()]
        free = self.guess._replace(sensors=estimated, rates=self.guess.drifts)
        return np.where(np.concatenate(free) > 0, _GUESS, OFF)

    def scatter(self, weights: Weights) -> Scatter:
        return _scatter(self.guess, np.asarray(weights[NOISE], float))

    def simulate(self, weights: Weights, starts: np.ndarray | None = None) -> Simulation:
        starts = self.track.at(self.windows.first) if starts is None else starts
        model = for_filter(self.model, self.track.table)
        rows = rows_of(self.model, weights, self.index, starts, self.doubt)
        shared = shared_weights(model, weights) | cast({NOISE: weights[NOISE]}, model.dtype)
        fixed = (model, shared, cast(self.guess, model.dtype), self.model.integrator.substeps)
        width = starts.shape[-1] + size_of([weights[key] for key in _KEYS]) + model.local_size
        belief, parts = blank(model, self.guess, rows), []
        slopes = jax.tree.map(lambda one: np.zeros((*one.shape, width), one.dtype), belief)
        for part in in_calls(rows):
            belief, slopes, *outputs = _with_slopes(
                *fixed, belief, slopes, part, censored=self.side is not None
            )
            parts.append(outputs)
        read, by_columns = jax.tree.map(lambda *a: np.concatenate(a)[: len(self.index)], *parts)
        found = self.cut_off(Simulation(weights, starts, read.states, read.predicted, self.present))
        factor = np.where(found.sound & (read.factor > 0), read.factor, 1).astype(float)
        slopes = np.nan_to_num(by_columns.astype(float), posinf=0, neginf=0)
        return replace(found, noise=(factor, 0 * factor), slopes=slopes)

    def jacobian(self, simulation: Simulation, unknowns: Unknowns) -> Dense:
        columns = np.append(
            np.arange(simulation.starts.shape[-1]), self._columns(simulation, unknowns)
        )
        return _Slopes(self.index, np.asarray(simulation.slopes)[:, 0][..., columns])

    def noise_slopes(
        self, simulation: Simulation, unknowns: Unknowns
    ) -> tuple[np.ndarray, np.ndarray]:
        slopes = np.asarray(simulation.slopes)[:, 1][..., self._columns(simulation, unknowns)]
        return np.arange(unknowns.shared), slopes

    def on(self, table: Timeline) -> "Disturbed":
        return Disturbed(
            self.model, replace(self.track, table=table), self.guess, self.priors, self.doubt
        )

    def calibrated(self, *_: object, **__: object) -> Problem:
        """Its levels are among the unknowns."""
        return self

    with_levels = calibrated

    def _columns(self, simulation: Simulation, unknowns: Unknowns) -> np.ndarray:
        """Those of the unknowns, among all that the program gives."""
        weights, first = simulation.weights, simulation.starts.shape[-1]
        keys = np.repeat(_KEYS, [len(weights[key]) for key in _KEYS])
        shared = np.flatnonzero(np.isin(keys, unknowns.keys))
        return first + np.append(shared, len(keys) + np.arange(unknowns.local))


class _Slopes(Dense):
    """Those that the filter found on its way."""

    def __init__(self, index: WindowIndex, values: np.ndarray) -> None:
        self._index, self.values = index, values

    def still_holds(self, simulation: Simulation, gain: np.ndarray) -> bool:
        return False


def _scatter(guess: Scatter, coordinates: PyTree) -> Scatter:
    xp = namespace(coordinates)
    ends = np.cumsum([len(one) for one in guess])[:-1]
    pushes, sensors, drifts, rates = xp.split(xp.sinh(coordinates) / float(np.sinh(_GUESS)), ends)
    return Scatter(
        guess.pushes * xp.where(pushes < 0, 0, pushes),
        guess.sensors * xp.where(sensors < 0, 1, sensors + _LEAST_SENSOR),
        guess.drifts * xp.where(drifts < 0, 0, drifts),
        guess.rates * xp.where(rates < 0, 1, rates),
    )


@program("censored", short_axes=True, loops=True)
def _with_slopes(
    model: Model,
    weights: Weights,
    guess: Scatter,
    substeps: PyTree,
    belief: Belief,
    slopes: Belief,
    rows: Row,
    *,
    censored: bool,
) -> tuple[Belief, Belief, Reading, Float[Array, "row 2 observed column"]]:
    """The last belief and each reading, with their slopes by [the start, shared, local].

    A reading's are those of its prediction, and of the logarithm of its factor.
    """
    count, width = rows.start.shape[-1], slopes.mean.shape[-1]

    def followed(belief: Belief, change: Array) -> tuple[tuple[Belief, Array], Reading]:
        moved, local = perturbed(weights, jnp.zeros_like(rows.local[0]), _KEYS, change[count:])
        steps = Filter(model, moved, _scatter(guess, moved[NOISE]), substeps, censored)

        def step(belief: Belief, row: Row) -> tuple[Belief, Reading]:
            row = row._replace(start=row.start + change[:count], local=row.local + local)
            belief, reading = steps.updated(steps.advanced(belief, row), row)
            return steps.closed(belief, row), reading

        belief, read = jax.lax.scan(step, belief, rows)
        return (belief, jnp.stack([read.predicted, jnp.log(read.factor)], axis=1)), read

    at = (belief, jnp.zeros(width, model.dtype))
    along = jax.vmap(partial(jax.jvp, followed, at, has_aux=True), -1, (None, -1, None))
    (belief, _), (slopes, by_columns), read = along((slopes, jnp.eye(width, dtype=model.dtype)))
    return belief, slopes, read, by_columns


def disturbed(estimate: Estimate) -> Disturbed:
    assert isinstance(estimate.problem, Disturbed)
    return estimate.problem


def stated_scatter(model: Model, pushes: np.ndarray | None) -> Scatter:
    """Of a model whose sensors' levels and `pushes` were fitted."""
    variances = np.zeros(len(model.physics.states)) if pushes is None else np.square(pushes)
    return Scatter(variances, np.ones(len(model.physics.observed)), np.zeros(0), np.zeros(0))


def disturbance_report(posterior: Uncertainty) -> dict[str, dict[str, float]]:
    """For each state that is pushed, its level per root of time, with a 95 % interval."""
    estimate, normal = posterior.estimate, posterior.normal
    problem, physics = disturbed(estimate), estimate.model.physics
    at = normal.linear.unknowns.span(estimate.weights, NOISE)[: len(physics.states)]
    pushes, z = problem.scatter(estimate.weights).pushes, estimate.weights[NOISE][: len(at)]
    of_z = np.linalg.norm(normal.whiten(np.eye(len(normal.moving))[:, at]), axis=0)
    of_variance = of_z * problem.guess.pushes * np.cosh(z) / np.sinh(_GUESS)
    # An estimated variance is nearer normal in its root, unless it is within its error of zero.
    levels = np.sqrt(pushes)
    errors = of_variance / (2 * np.sqrt(np.maximum(pushes, of_variance / 2)) + 1e-300)
    half = ndtri(0.975) * errors
    columns = np.transpose([levels, np.maximum(levels - half, 0), levels + half, errors]).tolist()
    return {
        name: dict(zip(("value", "low", "high", "standard_error"), row, strict=True))
        for name, row in zip(physics.states, columns, strict=True)
        if row[0] > 0 or name in (physics.disturbed or ())
    }


def without_filter(estimate: Estimate) -> tuple[Model, Weights, np.ndarray | None]:
    """The model with its sensors' own levels, its weights, and the levels of any pushes."""
    problem, model, weights = estimate.problem, estimate.model, estimate.weights
    if not isinstance(problem, Disturbed):
        return model, weights, None
    found = problem.scatter(weights)
    model = model.with_noise(model.likelihood.levels * np.sqrt(found.sensors))
    return model, {key: one for key, one in weights.items() if key != NOISE}, np.sqrt(found.pushes)


def start_doubt(model: Model) -> np.ndarray:
    return (_START_SD * np.asarray(model.state_spread, float)) ** 2
