"""Products with the derivatives of an ODE's errors by a network's weights, which are never formed.

With many states, that matrix and its Gram matrix cost far more than a few dozen products do.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float

from aphynity_jax.data.timeline import Interval
from aphynity_jax.inference.normal_equations import Linearisation
from aphynity_jax.inference.simulation import shared_weights
from aphynity_jax.inference.unknowns import shifted, size_of
from aphynity_jax.models.forecaster import Forecaster, Weights, cast
from aphynity_jax.numerics.krylov import Vector
from aphynity_jax.numerics.programs import program

Errors = Float[np.ndarray, " value"]
Backward = Callable[[ArrayLike], tuple[Array]]
Rows = tuple[np.ndarray | Interval, ...]
# Made once, since compiled code is keyed on the function.
_TERMS = {flag: partial(Forecaster.penalised, relative=flag) for flag in (False, True)}


class LinearMap:
    """The derivative of `function(model, weights, *row)` at each row, by the last tier's weights.

    What the products need of the rows is computed once, and stays on the device. A row whose
    derivative is not finite counts as having none.
    """

    def __init__(
        self, function: Callable[..., Array], model: Forecaster, weights: Weights, rows: Rows
    ) -> None:
        self.dtype = model.dtype
        fixed, rows = (model, shared_weights(model, weights)), cast(rows, model.dtype)
        value, self._backward = _linearised(*fixed, rows, function=function)
        self.value, self._kept = np.asarray(value), np.ones((len(value), 1), self.dtype)
        if not np.isfinite(self.pull(np.ones_like(self.value))).all():
            kept = np.asarray(_have_slopes(*fixed, rows, function=function))
            # Masking alone would leave 0 times infinity in the sum over rows.
            chosen = np.where(kept, np.arange(len(kept)), kept.argmax())
            rows = jax.tree.map(lambda a: a[chosen], rows)
            self._backward = _linearised(*fixed, rows, function=function)[1]
            self._kept[~kept] = 0

    def push(self, change: Vector) -> Float[np.ndarray, "row state"]:
        found = _pushed(self._backward, change.astype(self.dtype), self.value)
        return self._kept * np.asarray(found)

    def pull(self, slopes: Float[np.ndarray, "row state"]) -> Vector:
        return np.asarray(_pulled(self._backward, (self._kept * slopes).astype(self.dtype)), float)


class ErrorMap:
    """From a change of the last tier's weights to that of the weighted errors, at fixed starts."""

    def __init__(self, linear: Linearisation) -> None:
        problem, simulation = linear.problem, linear.simulation
        model, index, jacobian = problem.model, problem.index, linear.jacobian
        assert jacobian is not None
        count = simulation.starts.shape[-1]
        sound = simulation.sound.all(axis=1) & np.isfinite(simulation.states).all(axis=1)
        self._moving = np.flatnonzero((index.previous != np.arange(len(index))) & sound)
        # As many as the table has rows, so that windows of every length share one program.
        taken = np.resize(self._moving, max(len(index.table), len(self._moving)))
        local, x = simulation.weights["runs"][index.run[taken]], simulation.states[taken - 1]
        rows = (local, x, index.intervals(taken, model.dtype))
        self._steps = LinearMap(_crossed, model, simulation.weights, rows)
        self._shape, self._chain, self._blown = (len(index), count), jacobian.chain, ~sound
        self._gain = (linear.gain * sound[:, None]).astype(model.dtype)
        self._readings, physics = jacobian.readings, model.physics
        if self._readings is None:
            self._seen = [physics.states.index(name) for name in physics.observed]

    def push(self, change: Vector) -> Errors:
        kicks = np.zeros(self._shape, self._gain.dtype)
        kicks[self._moving] = self._steps.push(change)[: len(self._moving)]
        with np.errstate(all="ignore"):
            states = self._chain.carried(kicks[..., None])[..., 0]
        states[self._blown] = 0
        if self._readings is None:
            return (self._gain * states[:, self._seen]).ravel()
        return (self._gain * (self._readings @ states[..., None])[..., 0]).ravel()

    def pull(self, errors: Errors) -> Vector:
        weighted = self._gain * errors.reshape(self._gain.shape).astype(self._gain.dtype)
        if self._readings is None:
            slopes = np.zeros(self._shape, weighted.dtype)
            slopes[:, self._seen] = weighted
        else:
            slopes = (weighted[:, None] @ self._readings)[:, 0]
        slopes = self._chain.carried_back(slopes[..., None])[..., 0]
        kicks = np.zeros_like(self._steps.value)
        kicks[: len(self._moving)] = slopes[self._moving]
        return self._steps.pull(kicks)


def term_map(model: Forecaster, weights: Weights, points: Rows, relative: bool) -> LinearMap:
    """To the terms that the last tier's norm is taken of."""
    return LinearMap(_TERMS[relative], model, weights, points)


def _crossed(model: Forecaster, weights: Weights, local: Array, x: Array, step: Interval) -> Array:
    return model.cross(weights, local, x, step)


def _linearise(
    model: Forecaster, weights: Weights, rows: Rows, function: Callable[..., Array]
) -> tuple[Array, Backward]:
    model = replace(model, integrator=replace(model.integrator, remat=False))
    keys = model.penalised_keys[-1:]

    def moved(change: Array) -> Array:
        return jax.vmap(partial(function, model, shifted(weights, keys, change)))(*rows)

    value, backward = jax.vjp(moved, jnp.zeros(size_of(weights[keys[0]]), model.dtype))
    # One state with no slope, as a square root has none at zero, then costs a row only that state.
    return value, jax.tree.map(lambda a: jnp.where(jnp.isfinite(a), a, jnp.zeros_like(a)), backward)


_linearised = program("function")(_linearise)


@program("function")
def _have_slopes(
    model: Forecaster, weights: Weights, rows: Rows, *, function: Callable[..., Array]
) -> Array:
    def has_slope(row: Rows) -> Array:
        value, backward = _linearise(model, weights, jax.tree.map(lambda a: a[None], row), function)
        return jnp.isfinite(backward(jnp.ones_like(value))[0]).all()

    return jax.lax.map(has_slope, rows)


@program()
def _pushed(backward: Backward, change: ArrayLike, like: ArrayLike) -> Array:
    return jax.linear_transpose(backward, like)((change,))[0]


@program()
def _pulled(backward: Backward, slopes: ArrayLike) -> Array:
    return backward(slopes)[0]
