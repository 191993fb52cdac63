"""Integrate a vector field over a sequence of sampling intervals."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Integral
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import ArrayLike, Float

from aphynity_jax.errors import AphynityError
from aphynity_jax.numerics.batch_norm import STATISTICS
from aphynity_jax.numerics.fixed_steps import RK4, FixedStep, Tableau, rolled_grid_step, rolled_step

if TYPE_CHECKING:
    from diffrax import AbstractSolver

Field = Callable[[Array, Array, Any], Array]


class LazyRK4:
    """A dataclass's `solver` field, whose default is the diffrax solver `RK4()`.

    That is made when the field is read, as `dataclasses.replace` does. So a fit reads
    `Integrator.method`, and copies the field from `vars`.
    """

    def __get__(self, owner: object, kind: type | None = None) -> Any:
        if owner is None:
            return self
        if isinstance(vars(owner)["solver"], LazyRK4):
            from aphynity_jax.numerics import solvers

            vars(owner)["solver"] = solvers.RK4()
        return vars(owner)["solver"]

    def __set__(self, owner: object, solver: object) -> None:
        vars(owner)["solver"] = solver

    def __repr__(self) -> str:
        return "RK4()"


def lazy_rk4() -> Any:
    """As with `dataclasses.field`, the field's annotation gives the type."""
    return LazyRK4()


@dataclass(frozen=True)
class Integrator:
    """How each sampling interval is crossed.

    Args:
        solver: A `FixedStep`, or a diffrax solver that `check_solver` accepts. One with an error
            estimate, such as `Tsit5` or the implicit `Kvaerno5`, chooses its own steps. Newton's
            method takes the place of diffrax's default root finder, `VeryChord`.
        substeps: The number of equal steps that a fixed-step solver takes in each interval.
        remat: Recompute the field during the backward pass instead of storing its insides.
        rtol: The relative tolerance of an adaptive solver.
        atol: Its absolute tolerance, in units of each state's scale.
        forward_mode: Adaptive solvers differentiate in one direction only: in reverse (`grad`,
            `jacrev`) by default, and forwards (`jvp`, `jacfwd`) when this is set. Fixed-step
            solvers do both, and ignore it.
        rolled: Whether the four stages are a loop, which compiles sooner but is slower to
            differentiate in reverse. On a grid, only RK4's can be, and it pays only with a
            network: stencils compile at once, and run a third slower in the loop.
        adjoint: Whether gradients come from solving each interval backwards. Only reverse mode
            then works.
    """

    solver: Any = lazy_rk4()  # noqa: RUF009 (a descriptor)
    substeps: int = 1
    remat: bool = False
    rtol: float = 1e-6
    atol: float = 1e-8
    forward_mode: bool = False
    rolled: bool = False
    adjoint: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.method, FixedStep):
            import diffrax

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
        stiff = isinstance(self.method, FixedStep) and not isinstance(self.method, Tableau)
        if self.adjoint and stiff:
            raise AphynityError(
                "The adjoint method solves backwards in time, where these stiff equations blow up. "
                "Leave it off, and save memory with remat=True."
            )

    @property
    def method(self) -> "AbstractSolver | FixedStep":
        """The solver, in a form that needs no diffrax if it is one of ours."""
        solver = vars(self)["solver"]
        if isinstance(solver, LazyRK4):
            return RK4()
        return solver.plain() if isinstance(solver, FixedStep) else solver

    def plain(self) -> "Integrator":
        """With `method` as its solver, so that no use of it imports diffrax needlessly."""
        return replace(self, solver=self.method)

    @property
    def adaptive(self) -> bool:
        """Whether the solver chooses its own steps."""
        if isinstance(self.method, FixedStep):
            return False
        import diffrax

        return isinstance(self.solver, diffrax.AbstractAdaptiveSolver)


def advance(
    field: Field,
    integrator: Integrator,
    x: Float[Array, "*state"],
    t: ArrayLike,
    dt: ArrayLike,
    u_start: Any,
    u_end: Any,
    scale: ArrayLike = 1.0,
) -> Float[Array, "*state"]:
    """The state at `t + dt` under dx/dt = field(t, x, u).

    The input goes linearly from `u_start` to `u_end`; to hold it, pass the same value twice.
    An interval with `dt == 0` is padding, and returns `x`. `scale` is the typical size of each
    state, which multiplies `atol`. An adaptive solve that fails returns NaN, and leaves the
    other members of a `vmap` alone. For `jacfwd`, see `Integrator.forward_mode`.
    """
    x = jnp.asarray(x)
    x = x.astype(jnp.result_type(x, float))
    t, dt = jnp.asarray(t, x.dtype), jnp.asarray(dt, x.dtype)

    # The solver's clock runs from 0 to 1 in every interval. So nothing is divided by dt, and a
    # late t costs the steps no precision.
    def rate(fraction: Any, state: Array, _: None) -> Array:
        u = jax.tree.map(lambda start, end: start + fraction * (end - start), u_start, u_end)
        return (dt * field(t + fraction * dt, state, u)).astype(x.dtype)

    if integrator.adaptive or integrator.adjoint:
        from aphynity_jax.numerics.solvers import solve

        return solve(rate, integrator, x, jnp.asarray(scale, x.dtype))
    return _fixed_steps(rate, integrator, x)


def rollout(
    field: Field,
    integrator: Integrator,
    x0: Float[Array, "*state"],
    t: Float[Array, " steps"],
    dt: Float[Array, " steps"],
    u_start: Any,
    u_end: Any,
    scale: ArrayLike = 1.0,
) -> Float[Array, "time ..."]:
    """`x0`, then the state after each interval. Arguments are `advance`'s, one row an interval."""
    x0 = jnp.asarray(x0)
    x0 = x0.astype(jnp.result_type(x0, float))

    def cross(x: Array, interval: tuple[Array, Array, Any, Any]) -> tuple[Array, Array]:
        x = advance(field, integrator, x, *interval, scale)
        return x, x

    _, states = lax.scan(cross, x0, (t, dt, u_start, u_end))
    return jnp.concatenate([x0[None], states])


def _fixed_steps(rate: Callable[..., Array], integrator: Integrator, x: Array) -> Array:
    method, length = integrator.method, 1 / integrator.substeps
    if integrator.remat:
        # Stage by stage, so that what is recomputed is still in the cache when it is used.
        kept = jax.checkpoint_policies.save_only_these_names(STATISTICS)
        rate = jax.checkpoint(rate, policy=kept)

    def step(x: Array, start: Array) -> tuple[Array, None]:
        if integrator.rolled and x.ndim == 1 and isinstance(method, Tableau):
            return rolled_step(method, rate, start, length, x), None
        if integrator.rolled and isinstance(method, RK4):
            return rolled_grid_step(method, rate, start, length, x), None
        end = start + length
        if not isinstance(method, FixedStep):
            from aphynity_jax.numerics.solvers import one_step

            return one_step(rate, integrator, start, end, x), None
        span = end - start

        def motion(share: ArrayLike, y: Array) -> Array:
            return span * jnp.broadcast_to(rate(start + share * span, y, None), y.shape)

        return method.reached(motion, x), None

    if integrator.substeps == 1:
        return step(x, jnp.zeros((), x.dtype))[0]
    return lax.scan(step, x, length * jnp.arange(integrator.substeps, dtype=x.dtype))[0]
