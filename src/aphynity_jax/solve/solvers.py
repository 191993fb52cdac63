"""The diffrax solvers that diffrax lacks, and how its own are put to use."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, ClassVar, get_args, get_origin

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import PyTree

from aphynity_jax.errors import AphynityError

# The rate of change, in a time that runs from 0 to 1 over one step.
Motion = Callable[[ArrayLike, Array], Array]
Step = tuple[PyTree, None, dict[str, PyTree], None, PyTree]


class FixedStep(diffrax.AbstractSolver):
    """A step from the state alone. It has no error estimate, so diffrax keeps its length fixed."""

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar[Callable[..., diffrax.AbstractLocalInterpolation]] = (
        diffrax.LocalLinearInterpolation
    )

    @abstractmethod
    def reached(self, motion: Motion, y0: PyTree) -> PyTree:
        """The state at 1 under dy/ds = motion(s, y), from `y0` at 0."""

    def init(
        self, terms: diffrax.AbstractTerm, t0: ArrayLike, t1: ArrayLike, y0: PyTree, args: PyTree
    ) -> None:
        return None

    def func(self, terms: diffrax.AbstractTerm, t0: Any, y0: PyTree, args: PyTree) -> PyTree:
        return terms.vf(t0, y0, args)

    def step(
        self,
        terms: diffrax.AbstractTerm,
        t0: Any,
        t1: Any,
        y0: PyTree,
        args: PyTree,
        solver_state: None,
        made_jump: ArrayLike,
    ) -> Step:
        control = terms.contr(t0, t1)
        y1 = self.reached(lambda s, y: terms.vf_prod(t0 + s * (t1 - t0), y, args, control), y0)
        return y1, None, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful


class Tableau(FixedStep):
    """An explicit method of four stages and fourth order."""

    couplings: ClassVar[tuple[tuple[float, ...], ...]]
    weights: ClassVar[tuple[float, ...]]

    def order(self, terms: diffrax.AbstractTerm) -> int:
        return 4

    def reached(self, motion: Motion, y0: PyTree) -> PyTree:
        increments: list[PyTree] = []
        for row in self.couplings:
            increments.append(motion(sum(row), _combine(y0, row, increments)))
        return _combine(y0, self.weights, increments)


class RK4(Tableau):
    """The classic fourth-order Runge-Kutta method, with fixed steps.

    Example:
        >>> settings = ap.Settings(solver=ap.RK4(), substeps=4)
    """

    couplings = ((), (1 / 2,), (0, 1 / 2), (0, 0, 1))
    weights = (1 / 6, 1 / 3, 1 / 3, 1 / 6)


class RK38(Tableau):
    """Kutta's 3/8 rule, with fixed steps. This is what torchdiffeq calls `rk4`.

    Example:
        >>> settings = ap.Settings(solver=ap.RK38(), substeps=4)
    """

    couplings = ((), (1 / 3,), (-1 / 3, 1), (1, -1, 1))
    weights = (1 / 8, 3 / 8, 3 / 8, 1 / 8)


class RolledRK4(RK4):
    """With its stages in a loop, so that the field is compiled once and not four times."""

    def reached(self, motion: Motion, y0: Array) -> Array:
        # Each stage reads only the one before it.
        def stage(carry: tuple[Array, Array], row: Array) -> tuple[tuple[Array, Array], None]:
            slope, total = carry
            share, weight = row
            slope = motion(share, y0 + share * slope)
            return (slope, total + weight * slope), None

        table = jnp.array([[*map(sum, self.couplings)], self.weights], y0.dtype).T
        zero = jnp.zeros_like(y0)
        return y0 + lax.scan(stage, (zero, zero), table)[0][1]


def _combine(start: PyTree, weights: Sequence[float], increments: list[PyTree]) -> PyTree:
    def leaf(y: Array, *ks: Array) -> Array:
        # The small terms are summed first, so that the state is rounded only once.
        terms = [weight * k for weight, k in zip(weights, ks, strict=True) if weight]
        return y + sum(terms[1:], terms[0]) if terms else y

    return jax.tree.map(leaf, start, *increments)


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
        "Rodas5P."
    )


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
