"""Fourth-order Runge-Kutta methods, which diffrax does not ship."""

from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import jax
from jaxtyping import PyTree

Step = tuple[PyTree, None, dict[str, PyTree], None, Any]


class _ExplicitFourStage(diffrax.AbstractSolver):
    """A tableau unrolled in Python, which runs much faster than `diffrax.AbstractERK`'s loop.

    It gives no error estimate, so diffrax refuses to pair it with an adaptive controller.
    """

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar[Callable[..., Any]] = diffrax.LocalLinearInterpolation
    couplings: ClassVar[tuple[tuple[float, ...], ...]]
    weights: ClassVar[tuple[float, ...]]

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
        increments: list[PyTree] = []
        for row in self.couplings:
            stage = _combine(y0, row, increments)
            increments.append(terms.vf_prod(t0 + sum(row) * (t1 - t0), stage, args, control))
        y1 = _combine(y0, self.weights, increments)
        return y1, None, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful


class RK4(_ExplicitFourStage):
    """The classic fourth-order Runge-Kutta method, with fixed steps."""

    couplings = ((), (1 / 2,), (0, 1 / 2), (0, 0, 1))
    weights = (1 / 6, 1 / 3, 1 / 3, 1 / 6)


class RK38(_ExplicitFourStage):
    """Kutta's 3/8 rule, with fixed steps. This is what torchdiffeq calls `rk4`."""

    couplings = ((), (1 / 3,), (-1 / 3, 1), (1, -1, 1))
    weights = (1 / 8, 3 / 8, 3 / 8, 1 / 8)


def _combine(start: PyTree, weights: tuple[float, ...], increments: list[PyTree]) -> PyTree:
    def leaf(y: jax.Array, *ks: jax.Array) -> jax.Array:
        # The small terms are summed first, so that the state is rounded only once.
        terms = [weight * k for weight, k in zip(weights, ks, strict=True) if weight]
        return y + sum(terms[1:], terms[0]) if terms else y

    return jax.tree.map(leaf, start, *increments)
