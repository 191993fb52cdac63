"""A forecast as one JAX program, for `jit`, `grad`, `vmap` and export.

It takes the steps that the forecast on the host takes. Their number depends on the times and on the
solver's error, so the loop has a traced length, and its derivative needs a rule of its own.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.typing import ArrayLike
from jaxtyping import Float

from aphynity_jax.data.timeline import Interval
from aphynity_jax.inference.simulation import shared_weights
from aphynity_jax.inference.substeps import CHECK_TOLERANCE, LOOSE_TOLERANCE, MOST_SUBSTEPS
from aphynity_jax.models.forecaster import Forecaster, Weights, cast
from aphynity_jax.models.param_space import slots
from aphynity_jax.numerics.batch_norm import BATCH_AXIS
from aphynity_jax.numerics.programs import full_precision
from aphynity_jax.numerics.splines import spline_slopes
from aphynity_jax.runs.fitted import Fitted

# Up to this many numbers in a state, an interval's whole Jacobian costs less than a reverse pass.
_SMALL_STATE = 32
# A reverse pass needs a bound on the steps in one interval.
_MOST_STEPS = 16**3


class Dynamics(NamedTuple):
    """A fitted model as a pytree, with the parameters of one run."""

    model: Forecaster
    weights: Weights
    local: ArrayLike

    @classmethod
    def of(cls, fitted: Fitted, values: dict[str, Array], dtype: np.dtype) -> "Dynamics":
        """With some parameters at `values`, which may be traced and so are not held to bounds."""
        model, weights = fitted.model, shared_weights(fitted.model, fitted.weights)
        model, weights, local = cast((model.with_substeps(1), weights, fitted.usual_local), dtype)
        fixed = dict(model.space.fixed)
        for name, value in values.items():
            if name in model.physics.varying:
                # The function is a departure from this coordinate.
                entry = int(slots(model.physics)[name])
                z = jnp.arcsinh(value / model.space.unit[entry]).astype(dtype)
                weights["physics"] = jnp.asarray(weights["physics"]).at[entry].set(z)
            else:
                fixed[name] = value.astype(dtype)
        return cls(replace(model, space=replace(model.space, fixed=fixed)), weights, local)


def traced_forecast(
    fitted: Fitted,
    dynamics: Dynamics,
    x0: Float[Array | np.ndarray, "*grid state"],
    ts: Float[Array | np.ndarray, " time"],
    columns: Float[Array | np.ndarray, "time ..."],
) -> Float[Array, "time *grid state"]:
    """`columns` are the inputs, then the impulses. Times that do not increase give NaN."""
    dtype = dynamics.model.dtype
    # Times that are known are differenced in float64, as a late clock needs.
    t, dt = (jnp.asarray(one, dtype) for one in (ts[:-1], ts[1:] - ts[:-1]))
    u, amounts = dynamics.model.physics.split_columns(jnp.asarray(columns, dtype))
    ends, bend = u[:-1] if fitted.interpolation == "hold" else u[1:], None
    if is_cubic(fitted) and u.shape[0] > 2:
        span = jnp.expand_dims(dt, range(1, u.ndim))
        slopes = spline_slopes(span, (u[1:] - u[:-1]) / span)
        bend = jnp.stack([one * span - (ends - u[:-1]) for one in (slopes[:-1], slopes[1:])], 1)
    intervals = Interval(t, dt, u[:-1], ends, bend, None if amounts is None else amounts[:-1])
    steps = _Steps(jnp.asarray(fitted.longest_step, dtype), fitted.model.integrator.substeps)
    return _forecast(dynamics, steps, jnp.asarray(x0, dtype), intervals, fitted.error_control)


def is_cubic(fitted: Fitted) -> bool:
    return fitted.interpolation == "cubic" and bool(fitted.model.physics.inputs)


class _Steps(NamedTuple):
    """An interval is divided into pieces no longer than `longest`, each of `substeps` steps."""

    longest: Array
    substeps: Array | int


@partial(jax.jit, static_argnames="error_control")
def _forecast(
    dynamics: Dynamics, steps: _Steps, x0: Array, intervals: Interval, error_control: bool
) -> Array:
    if error_control:
        steps = _enough_steps(*jax.lax.stop_gradient((dynamics, steps, x0, intervals)))

    def cross(x: Array, interval: Interval) -> tuple[Array, Array]:
        x = jnp.where(interval.dt > 0, _cross(dynamics, steps, x, interval), jnp.nan)
        return x, x

    return jnp.concatenate([x0[None], jax.lax.scan(cross, x0, intervals)[1]])


def _enough_steps(dynamics: Dynamics, steps: _Steps, x0: Array, intervals: Interval) -> _Steps:
    """Double the sub-steps while that matters, by the measure of `inference.substeps.StepTest`."""
    spread, points = dynamics.model.state_spread, tuple(range(x0.ndim - 1))

    def error_of(substeps: Array) -> Array:
        def cross(x: Array, interval: Interval) -> tuple[Array, tuple[Array, Array]]:
            coarse, fine = jax.lax.map(
                lambda n: _stepped(dynamics, steps._replace(substeps=n), x, interval),
                jnp.stack([substeps, 2 * substeps]),
            )
            rounding = 4 * jnp.finfo(x.dtype).eps * jnp.sqrt(substeps.astype(x.dtype)) * abs(x)
            error = jnp.maximum(abs(coarse - fine) - rounding, 0)
            return coarse, (error.sum(points), abs(fine - x).sum(points))

        error, motion = (one.sum(axis=0) / spread for one in jax.lax.scan(cross, x0, intervals)[1])
        share = error / (motion + motion.mean() / 10 + jnp.finfo(x0.dtype).tiny)
        return jnp.where(jnp.isfinite(share), share, jnp.inf).max()

    def refine(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        substeps, before, _ = state
        error = error_of(substeps)
        # A small error that does not fall with the step is that of rounding, or of a kink.
        kinked = before < jnp.minimum(LOOSE_TOLERANCE, 4 * error)
        done = (error <= CHECK_TOLERANCE) | (substeps >= MOST_SUBSTEPS)
        following = jnp.where(kinked, substeps // 2, jnp.where(done, substeps, 2 * substeps))
        return following, error, done | kinked

    first = (jnp.asarray(steps.substeps, jnp.int32), jnp.asarray(jnp.inf, x0.dtype), False)
    found = jax.lax.while_loop(lambda state: ~state[2], refine, jax.tree.map(jnp.asarray, first))
    return steps._replace(substeps=found[0])


def _stepped(
    dynamics: Dynamics,
    steps: _Steps,
    x: Array,
    interval: Interval,
    repeat: Callable[..., Array] = partial(jax.lax.fori_loop, 0),  # noqa: B008
) -> Array:
    """The state after an interval. No step passes over a breakpoint."""
    model, weights, local = dynamics
    small = x.size <= _SMALL_STATE
    integrator = replace(model.integrator, rolled=x.ndim == 1, forward_mode=small)
    model = replace(model, integrator=integrator)
    t, dt = interval[:2]

    def segment(x: Array, ends: Array) -> tuple[Array, None]:
        share = ends[1] - ends[0]
        pieces = jnp.maximum(jnp.ceil(share * dt / steps.longest - 1e-3), share > 0)
        count = pieces.astype(jnp.int32) * steps.substeps
        length = share / jnp.maximum(count, 1).astype(x.dtype)

        def step(i: Array, x: Array) -> Array:
            begin = ends[0] + i.astype(x.dtype) * length
            cross = partial(
                model.cross, weights, local, interval=interval.part(begin, begin + length)
            )
            # A batch of one, since batch norm needs its axis.
            return jax.vmap(cross, axis_name=BATCH_AXIS)(x[None])[0]

        return repeat(count.astype(jnp.int32), step, x), None

    jumps = (np.asarray(model.physics.breakpoints, x.dtype) - t) / dt
    edges = jnp.pad(jnp.clip(jumps, 0, 1), 1, constant_values=(0, 1))
    # Here, and not around the forecast, since the derivative's rule is traced later.
    with full_precision():
        return jax.lax.scan(segment, x, jnp.stack([edges[:-1], edges[1:]], axis=1))[0]


def _repeat_reversibly(count: Array, step: Callable[[Array, Array], Array], x: Array) -> Array:
    from equinox.internal import while_loop

    done, x = while_loop(
        lambda state: state[0] < count,
        lambda state: (state[0] + 1, step(*state)),
        (jnp.zeros_like(count), x),
        max_steps=_MOST_STEPS,
        kind="bounded",
    )
    return x * jnp.where(done < count, jnp.nan, 1).astype(x.dtype)


@jax.custom_jvp
def _cross(dynamics: Dynamics, steps: _Steps, x: Array, interval: Interval) -> Array:
    return _stepped(dynamics, steps, x, interval)


@partial(_cross.defjvp, symbolic_zeros=True)
def _cross_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    """JAX cannot reverse a loop of traced length, but it can a matrix, or a loop with a bound."""
    leaves, structure = jax.tree.flatten(primals)
    changes = dict(enumerate(jax.tree.leaves(tangents)))
    changes = {i: one for i, one in changes.items() if not isinstance(one, SymbolicZero)}
    changes = {i: one for i, one in changes.items() if one.dtype != jax.dtypes.float0}
    moving = {i: leaves[i] for i in changes}

    def crossed(moving: dict[int, Array], *loop: Callable[..., Array]) -> Array:
        given = [moving.get(i, leaf) for i, leaf in enumerate(leaves)]
        return _stepped(*jax.tree.unflatten(structure, given), *loop)

    if primals[2].size > _SMALL_STATE:
        reversible = jax.checkpoint(lambda moving: crossed(moving, _repeat_reversibly))
        return jax.jvp(reversible, (moving,), (changes,))
    slopes, x = jax.jacfwd(lambda moving: (crossed(moving),) * 2, has_aux=True)(moving)
    parts = (
        jnp.tensordot(slopes[i], one, one.ndim, precision="highest") for i, one in changes.items()
    )
    return x, sum(parts, jnp.zeros_like(x))
