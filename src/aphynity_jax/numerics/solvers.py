"""All that uses diffrax: the Runge-Kutta methods that it lacks, and how its own are put to use.

It is slow to import and a default fit has no use for it, so others import this module on demand.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar, get_args, get_origin

import diffrax
import equinox
import jax.numpy as jnp
import numpy as np
import optimistix
from jax import Array, lax
from jaxtyping import PyTree

from aphynity_jax.errors import AphynityError
from aphynity_jax.numerics import fixed_steps

if TYPE_CHECKING:
    from aphynity_jax.numerics.rollout import Integrator

Step = tuple[PyTree, None, dict[str, PyTree], None, Any]

_MAX_ADAPTIVE_STEPS = 4096


class _TableauSolver(diffrax.AbstractSolver, fixed_steps.Tableau):
    """It gives no error estimate, so diffrax refuses to pair it with an adaptive controller."""

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar[Callable[..., Any]] = diffrax.LocalLinearInterpolation

    def plain(self) -> fixed_steps.FixedStep:
        return next((bare() for bare, own in _SOLVERS.items() if type(self) is own), self)

    def order(self, terms: Any) -> int:
        return 4

    def init(self, terms: Any, t0: Any, t1: Any, y0: PyTree, args: PyTree) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: PyTree, args: PyTree) -> PyTree:
        return terms.vf(t0, y0, args)

    def step(
        self,
        terms: Any,
        t0: Any,
        t1: Any,
        y0: PyTree,
        args: PyTree,
        solver_state: None,
        made_jump: Any,
    ) -> Step:
        control = terms.contr(t0, t1)
        y1 = self.reached(lambda s, y: terms.vf_prod(t0 + s * (t1 - t0), y, args, control), y0)
        return y1, None, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful


class RK4(_TableauSolver, fixed_steps.RK4):
    """The classic fourth-order Runge-Kutta method, with fixed steps.

    Example:
        >>> settings = ap.Settings(solver=ap.RK4(), substeps=4)
    """


class RK38(_TableauSolver, fixed_steps.RK38):
    """Kutta's 3/8 rule, with fixed steps. This is what torchdiffeq calls `rk4`.

    Example:
        >>> settings = ap.Settings(solver=ap.RK38(), substeps=4)
    """


_SOLVERS: dict[type, type[_TableauSolver]] = {fixed_steps.RK4: RK4, fixed_steps.RK38: RK38}


class _HalfSolver(diffrax.HalfSolver):
    """diffrax takes a wrapper to be of its solver's kind, and asks it for that solver's options."""

    @property
    def root_finder(self) -> Any:
        return getattr(self.solver, "root_finder", None)

    @property
    def scan_kind(self) -> Any:
        return getattr(self.solver, "scan_kind", None)


def check_solver(solver: diffrax.AbstractSolver) -> None:
    """Refuse what cannot cross an interval of one ODE from the state at its start alone.

    A fit asks this, and not `Settings`, since the model file of a stored run must still run.
    """
    structure = solver.term_structure
    if isinstance(solver, diffrax.AbstractWrappedSolver):
        return check_solver(solver.solver)
    if isinstance(structure, tuple):
        fault = "needs the state split into positions and momenta, but a model has one field"
    elif get_origin(structure) is diffrax.MultiTerm and not _is_split(solver):
        fault = "is for stochastic equations, but a model's field has no noise term"
    elif not isinstance(solver, diffrax.AbstractAdaptiveSolver) and _has_memory(solver):
        fault = "needs its earlier steps, but each step here starts from the state alone"
    else:
        return None
    raise AphynityError(
        f"The solver {type(solver).__name__} {fault}. Choose RK4 or Tsit5, or for a stiff system "
        "Kvaerno5."
    )


def one_step(
    rate: Callable[..., Array], integrator: "Integrator", start: Array, end: Array, x: Array
) -> Array:
    """The state at `end`, by a solver that has no error estimate."""
    solver = with_newton(integrator.solver, integrator.rtol, integrator.atol)
    return solver.step(terms_for(solver, rate), start, end, x, None, None, False)[0]


def solve(rate: Callable[..., Array], integrator: "Integrator", x: Array, scale: Array) -> Array:
    """The state at 1 from `x` at 0, by adaptive steps or with the adjoint method's gradient."""
    solver: Any = integrator.solver
    if type(solver) in _SOLVERS:
        solver = _SOLVERS[type(solver)]()
    # Solving for x / scale gives each state its own absolute tolerance.
    scale, zero = lax.stop_gradient(scale), jnp.zeros((), x.dtype)

    def scaled(at: Array, y: Array) -> Array:
        return rate(at, y * scale, None) / scale

    adjoint: diffrax.AbstractAdjoint = diffrax.RecursiveCheckpointAdjoint()
    term, args = terms_for(solver, lambda at, y, _: scaled(at, y)), None
    if integrator.adjoint:
        # The adjoint differentiates only by `args`, so all that the field reads must be there.
        args = equinox.filter_closure_convert(scaled, zero, x)
        term = terms_for(solver, lambda at, y, field: field(jnp.asarray(at, x.dtype), y))
        adjoint = diffrax.BacksolveAdjoint()
    elif integrator.forward_mode:
        adjoint = diffrax.ForwardMode()
    controller = diffrax.PIDController(rtol=integrator.rtol, atol=integrator.atol)
    solution = diffrax.diffeqsolve(
        term,
        with_newton(solver, integrator.rtol, integrator.atol),
        t0=zero,
        t1=zero + 1,
        dt0=None if integrator.adaptive else zero + 1 / integrator.substeps,
        y0=x / scale,
        args=args,
        stepsize_controller=controller if integrator.adaptive else diffrax.ConstantStepSize(),
        adjoint=adjoint,
        max_steps=_MAX_ADAPTIVE_STEPS,
        throw=False,
    )
    solved = solution.result == diffrax.RESULTS.successful
    return jnp.where(solved, solution.ys[0] * scale, jnp.nan)


def terms_for(solver: diffrax.AbstractSolver, rate: Callable[..., Any]) -> diffrax.AbstractTerm:
    """An implicit-explicit solver takes the whole field implicitly, as any of it may be stiff."""
    if not _is_split(solver):
        return diffrax.ODETerm(rate)
    nothing = diffrax.ODETerm(lambda t, y, args: jnp.zeros_like(y))
    return diffrax.MultiTerm(nothing, diffrax.ODETerm(rate))


def with_newton(solver: Any, rtol: float, atol: float) -> Any:
    """On stiff problems the chord method fails so often that it takes tens of times the steps."""
    if isinstance(solver, diffrax.HalfSolver):
        inner = with_newton(solver.solver, rtol, atol)
        if getattr(inner, "scan_kind", "") is None:
            # The one loop over stages that differentiates both ways: diffrax cannot choose it here.
            inner = replace(inner, scan_kind="bounded")
        return _HalfSolver(inner)
    if isinstance(getattr(solver, "root_finder", None), diffrax.VeryChord):
        return replace(solver, root_finder=optimistix.Newton(rtol, atol, optimistix.rms_norm))
    return solver


def _is_split(solver: diffrax.AbstractSolver) -> bool:
    both = tuple[diffrax.AbstractTerm, diffrax.AbstractTerm]
    return get_args(solver.term_structure) == (both,)


def _has_memory(solver: diffrax.AbstractSolver) -> bool:
    terms = terms_for(solver, lambda t, y, args: y)
    return solver.init(terms, 0.0, 1.0, np.zeros(1), None) is not None
