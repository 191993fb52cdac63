"""Rodas5P, for stiff ODEs (Steinebach, BIT Numerical Mathematics 63, 2023).

Each of its eight stages solves one linear system, and all share the matrix:

    (I / (γ h) − J) kᵢ = f(t + αᵢ h, y + Σ aᵢⱼ kⱼ) + Σ cᵢⱼ kⱼ / h + γᵢ h ∂f/∂t
"""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import while_loop
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import PyTree

from aphynity_jax.solve.error_control import finite_slopes


def _triangle(*rows: list[float]) -> np.ndarray:
    return np.array([row + [0.0] * (8 - len(row)) for row in ([], *rows)])


_SIXTH = [
    -7.502846399306121,
    2.561846144803919,
    -11.627539656261098,
    -0.18268767659942256,
    0.030198172008377946,
]
_A = _triangle(
    [3.0],
    [2.849394379747939, 0.45842242204463923],
    [-6.954028509809101, 2.489845061869568, -10.358996098473584],
    [2.8029986275628964, 0.5072464736228206, -0.3988312541770524, -0.04721187230404641],
    _SIXTH,
    [*_SIXTH, 1.0],
    [*_SIXTH, 1.0, 1.0],
)
_C = _triangle(
    [-14.155112264123755],
    [-17.97296035885952, -2.859693295451294],
    [147.12150275711716, -1.41221402718213, 71.68940251302358],
    [165.43517024871676, -0.4592823456491126, 42.90938336958603, -5.961986721573306],
    [
        24.854864614690072,
        -3.0009227002832186,
        47.4931110020768,
        5.5814197821558125,
        -0.6610691825249471,
    ],
    [
        30.91273214028599,
        -3.1208243349937974,
        77.79954646070892,
        34.28646028294783,
        -19.097331116725623,
        -28.087943162872662,
    ],
    [
        37.80277123390563,
        -3.2571969029072276,
        112.26918849496327,
        66.9347231244047,
        -40.06618937091002,
        -54.66780262877968,
        -9.48861652309627,
    ],
)
_ALPHAS = [
    0,
    0.6358126895828704,
    0.4095798393397535,
    0.9769306725060716,
    0.4288403609558664,
    1,
    1,
    1,
]
_GAMMAS = [
    0.21193756319429014,
    -0.42387512638858027,
    -0.3384627126235924,
    1.8046452872882734,
    2.325825639765069,
    0,
    0,
    0,
]
_STAGES = np.column_stack([_A, _C, _ALPHAS, _GAMMAS]).tolist()


class Rodas5P(diffrax.AbstractAdaptiveSolver):
    """An adaptive Rosenbrock method of fifth order, for stiff ODEs. It needs no iteration.

    Example:
        >>> settings = ap.Settings(solver=ap.Rodas5P(), rtol=1e-8)
    """

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar[Callable[..., diffrax.AbstractLocalInterpolation]] = (
        diffrax.LocalLinearInterpolation
    )

    def order(self, terms: diffrax.AbstractTerm) -> int:
        return 5

    def init(
        self, terms: diffrax.AbstractTerm, t0: ArrayLike, t1: ArrayLike, y0: PyTree, args: PyTree
    ) -> None:
        return None

    def func(self, terms: diffrax.AbstractTerm, t0: PyTree, y0: PyTree, args: PyTree) -> PyTree:
        return terms.vf(t0, y0, args)

    def step(
        self,
        terms: diffrax.AbstractTerm,
        t0: PyTree,
        t1: PyTree,
        y0: PyTree,
        args: PyTree,
        solver_state: None,
        made_jump: ArrayLike,
    ) -> tuple[PyTree, PyTree, dict[str, PyTree], None, PyTree]:
        control, y = terms.contr(t0, t1), y0.ravel()
        zero = jnp.zeros((), y.dtype)

        def motion(share: Array, y: Array) -> Array:
            """On a clock that runs from 0 to 1 over the step."""
            return terms.vf_prod(t0 + share * (t1 - t0), y.reshape(y0.shape), args, control).ravel()

        along = jax.linearize(motion, zero, y)[1]
        # A root at zero has no slope, and the step's error will show if that matters.
        slopes = finite_slopes(
            lax.stop_gradient(jax.vmap(along, (None, 0), 1)(zero, jnp.eye(len(y), dtype=y.dtype)))
        )
        inverse = jnp.linalg.inv(jnp.eye(len(y), dtype=y.dtype) / _GAMMAS[0] - slopes)
        drift = finite_slopes(along(zero + 1, 0 * lax.stop_gradient(y)))

        def stage(ks: Array, given: tuple[Array, Array]) -> tuple[Array, None]:
            i, row = given
            right = motion(row[16], y + row[:8] @ ks) + row[8:16] @ ks + row[17] * drift
            k = inverse @ right
            # Adds nothing but the derivative of the matrix, at the cost of one of its products.
            bent = finite_slopes(along(zero, lax.stop_gradient(k)))
            return ks.at[i].set(k + inverse @ (bent - lax.stop_gradient(bent))), None

        table = jnp.array(_STAGES, y.dtype)
        ks = lax.scan(stage, jnp.zeros((8, len(y)), y.dtype), (jnp.arange(8), table))[0]
        y1 = (y + table[-1, :8] @ ks + ks[-1]).reshape(y0.shape)
        error = jnp.where(jnp.isfinite(ks[-1]), ks[-1], np.inf).reshape(y0.shape)
        return y1, error, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful


class _Progress(NamedTuple):
    y: Array
    at: Array
    step: Array
    tries: Array


def adaptively(
    solver: Rodas5P,
    terms: diffrax.AbstractTerm,
    y: Array,
    begin: Array,
    end: Array,
    tolerances: tuple[float, float],
    most_steps: int,
    reverses: bool,
) -> Array:
    """The state at `end`, or NaN. Derivatives hold the steps as they were chosen.

    It first tries the whole way. `diffeqsolve` would feel its way in from a tiny step in every
    interval, and takes several times as long to compile.
    """
    rtol, atol = tolerances

    def stepped(first: Array, last: Array, y: Array) -> tuple[Array, Array]:
        times = (begin + share * (end - begin) for share in (first, last))
        return solver.step(terms, next(times), next(times), y, None, None, False)[:2]

    def tried(now: _Progress) -> _Progress:
        at = jnp.where(now.at + 1.05 * now.step >= 1, 1, now.at + now.step)
        reached, error = stepped(now.at, at, now.y)
        error = lax.stop_gradient(error / (atol + rtol * jnp.maximum(abs(now.y), abs(reached))))
        size = jnp.nan_to_num(jnp.sqrt(jnp.mean(error**2)), nan=np.inf, posinf=1e20)
        step = (at - now.at) * jnp.clip(0.85 * size ** (-1 / 5), 0.03, 8)
        good = size <= 1
        if reverses:
            # A step that was refused may hold a NaN, which would poison the reverse pass.
            reached = stepped(now.at, jnp.where(good, at, now.at), now.y)[0]
        return _Progress(
            jnp.where(good, reached, now.y), jnp.where(good, at, now.at), step, now.tries + 1
        )

    def goes_on(now: _Progress) -> Array:
        return (
            (now.at < 1)
            & (now.at + now.step > now.at)
            & (now.step > 1e-30)
            & (now.tries < most_steps)
        )

    zero = jnp.zeros((), y.dtype)
    first = _Progress(y, zero, jnp.isfinite(y).all() + zero, jnp.zeros((), np.int32))
    last = while_loop(
        goes_on,
        tried,
        first,
        max_steps=most_steps if reverses else None,
        kind="checkpointed" if reverses else "lax",
    )
    return last.y * jnp.where(last.at < 1, jnp.nan, 1).astype(y.dtype)
