"""The one way to step a model: `advance` crosses an interval, and `rollout` a sequence of them."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from numbers import Integral
from typing import Literal, TypeVar

import diffrax
import equinox
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float

from aphynity_jax.errors import AphynityError
from aphynity_jax.kernels.batch_norm import STATISTICS
from aphynity_jax.solve.error_control import SMALL_STATE, Part, checked, repeated
from aphynity_jax.solve.exponential import Exponential
from aphynity_jax.solve.rodas import Rodas5P, adaptively
from aphynity_jax.solve.rosenbrock import Rosenbrock
from aphynity_jax.solve.solvers import RK4, FixedStep, RolledRK4, terms_for, with_newton
from aphynity_jax.solve.stops import Course, through_stops

# Of the time, the state, and the share of the interval that has passed.
Field = Callable[[Array, Array, Array], Array]
Rate = Callable[[Array, Array, None], Array]
Intervals = TypeVar("Intervals")

_MOST_ADAPTIVE_STEPS = 4096


@dataclass(frozen=True)
class Integrator:
    """How each sampling interval is crossed.

    Args:
        solver: A diffrax solver that `check_solver` accepts. One with an error estimate, such as
            `Tsit5` or the implicit `Kvaerno5`, chooses its own steps. Newton's method takes the
            place of diffrax's default root finder, `VeryChord`.
        substeps: The number of equal steps that a fixed-step solver takes in each interval.
        remat: Recompute the field during the backward pass instead of storing its insides.
        rtol: The relative tolerance of an adaptive solver.
        atol: Its absolute tolerance, in units of each state's scale.
        mode: The derivatives that must work: "reverse" (`grad`), "forward" (`jvp`), or "both".
            Fixed steps whose number is not traced have both anyway.
        refine: Whether each interval doubles its steps until they are accurate. A fit holds their
            number instead, since its objective must be smooth.
        rolled: Whether RK4's stages are a loop, which compiles sooner but is slower to
            differentiate in reverse. On a grid it pays only with a network: stencils compile at
            once, and run a third slower in the loop.
        adjoint: Whether gradients come from solving each interval backwards.
    """

    solver: diffrax.AbstractSolver = dataclasses.field(default_factory=RK4)
    substeps: int = 1
    remat: bool = False
    rtol: float = 1e-6
    atol: float = 1e-8
    mode: Literal["reverse", "forward", "both"] = "reverse"
    refine: bool = False
    rolled: bool = False
    adjoint: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.solver, diffrax.AbstractSolver):
            raise AphynityError(
                "The solver must be a diffrax solver, such as RK4() or diffrax.Kvaerno5(), "
                f"not {self.solver!r}."
            )
        if not isinstance(self.substeps, Integral) or self.substeps < 1:
            raise AphynityError(f"substeps must be a whole number from 1, not {self.substeps!r}.")
        if not (self.rtol >= 0 and self.atol > 0):
            raise AphynityError(
                f"atol must be positive and rtol not negative, but they are {self.atol!r} "
                f"and {self.rtol!r}."
            )
        if self.adjoint and isinstance(self.solver, Exponential | Rosenbrock):
            raise AphynityError(
                "The adjoint method solves backwards in time, where these stiff equations blow up. "
                "Leave it off, and save memory with remat=True."
            )

    @property
    def adaptive(self) -> bool:
        """Whether the solver chooses its own steps."""
        return isinstance(self.solver, diffrax.AbstractAdaptiveSolver)


def advance(
    field: Field,
    integrator: Integrator,
    x: Float[Array, "*state"],
    t: ArrayLike,
    dt: ArrayLike,
    scale: ArrayLike = 1.0,
    steps: Array | int | None = None,
    course: Course | None = None,
) -> Float[Array, "*state"]:
    """The state at `t + dt`. An interval with `dt == 0` is padding, and returns `x`.

    A solve that fails gives NaN, and leaves the other members of a `vmap` alone.

    Args:
        scale: The typical size of each state, against which errors are measured.
        steps: In place of the integrator's sub-steps. It may be traced, so that one program serves
            every number. Reverse mode then needs the mode "both".
        course: Takes the place of `field`, where steps must stop inside the interval.
    """
    x = jnp.asarray(x)
    x = x.astype(jnp.result_type(x, float))
    t, dt, scale = (jnp.asarray(one, x.dtype) for one in (t, dt, scale))
    steps = integrator.substeps if steps is None else steps

    # The solver's clock runs from 0 to 1 in every interval. So nothing is divided by dt, and a
    # late t costs the steps no precision.
    def rate(fraction: Array, state: Array, _: None) -> Array:
        slope = dt * field(t + fraction * dt, state, fraction)
        return jnp.broadcast_to(slope, state.shape).astype(x.dtype)

    zero = jnp.zeros((), x.dtype)
    solves = integrator.adaptive or integrator.adjoint
    steps = 1 if solves and integrator.mode != "both" else steps

    def over(rate: Rate, x: Array, begin: Array = zero, end: Array = zero + 1) -> Array:
        if solves:
            return _solved(rate, integrator, scale, x, begin, end)
        return _stepped(rate, integrator, x, begin, end)

    part: Part = partial(over, rate)
    if course is not None:
        checks = integrator.mode == "both" or integrator.refine
        reverses = x.size > SMALL_STATE if checks else isinstance(steps, int)
        kind: Literal["bounded", "lax"] = (
            "bounded" if reverses and integrator.mode != "forward" else "lax"
        )
        part = partial(through_stops, over, course, kind)
    if integrator.mode == "both" or integrator.refine:
        return checked(part, x, steps, scale, integrator.refine)
    if isinstance(steps, int) and steps == 1:
        return part(x, zero, zero + 1)
    return repeated(part, x, steps)


def rollout(
    cross: Callable[[Array, Intervals], Array], x: Float[Array, "*state"], intervals: Intervals
) -> Float[Array, "interval ..."]:
    """The state after each of a stack of `intervals`, where `cross` advances over one."""

    def crossed(x: Array, interval: Intervals) -> tuple[Array, Array]:
        x = cross(x, interval)
        return x, x

    return lax.scan(crossed, x, intervals)[1]


def _stepped(rate: Rate, integrator: Integrator, x: Array, begin: Array, end: Array) -> Array:
    """By one step of a solver that has no error estimate."""
    solver = with_newton(integrator.solver, integrator.rtol, integrator.atol)
    if integrator.rolled and type(solver) is RK4:
        # JAX transforms a loop's body several times, but a jitted function within it only once.
        solver, rate = RolledRK4(), jax.jit(rate)
    if integrator.remat:
        # Stage by stage, so that what is recomputed is still in the cache when it is used.
        kept = jax.checkpoint_policies.save_only_these_names(STATISTICS)
        rate = jax.checkpoint(rate, policy=kept)
    x, *_, result = solver.step(terms_for(solver, rate), begin, end, x, None, None, False)
    return x if isinstance(solver, FixedStep) else _unless_failed(x, result)


def _solved(
    rate: Rate, integrator: Integrator, scale: Array, x: Array, begin: Array, end: Array
) -> Array:
    """By adaptive steps, or with the adjoint method's gradient."""
    solver = integrator.solver
    # Solving for x / scale gives each state its own absolute tolerance.
    scale = lax.stop_gradient(scale)

    def scaled(at: Array, y: Array) -> Array:
        return rate(at, y * scale, None) / scale

    adjoint: diffrax.AbstractAdjoint = diffrax.RecursiveCheckpointAdjoint()
    term = terms_for(solver, lambda at, y, _: scaled(at, y))
    args = None
    forward = integrator.mode == "forward" or (integrator.mode == "both" and x.size <= SMALL_STATE)
    if isinstance(solver, Rodas5P) and not integrator.adjoint:
        limits = ((integrator.rtol, integrator.atol), _MOST_ADAPTIVE_STEPS)
        return adaptively(solver, term, x / scale, begin, end, *limits, not forward) * scale
    if integrator.adjoint:
        # The adjoint differentiates only by `args`, so all that the field reads must be there.
        args = equinox.filter_closure_convert(scaled, begin, x)
        term = terms_for(solver, lambda at, y, field: field(jnp.asarray(at, x.dtype), y))
        adjoint = diffrax.BacksolveAdjoint()
    elif forward:
        adjoint = diffrax.ForwardMode()
    controller = diffrax.PIDController(rtol=integrator.rtol, atol=integrator.atol)
    solution = diffrax.diffeqsolve(
        term,
        with_newton(solver, integrator.rtol, integrator.atol),
        t0=begin,
        t1=end,
        dt0=None if integrator.adaptive else (end - begin) / integrator.substeps,
        y0=x / scale,
        args=args,
        stepsize_controller=controller if integrator.adaptive else diffrax.ConstantStepSize(),
        adjoint=adjoint,
        max_steps=_MOST_ADAPTIVE_STEPS,
        throw=False,
    )
    return _unless_failed(solution.ys[0] * scale, solution.result)


def _unless_failed(x: Array, result: diffrax.RESULTS) -> Array:
    return jnp.where(result == diffrax.RESULTS.successful, x, jnp.nan)
