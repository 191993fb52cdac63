"""A linearly implicit step for stiff PDEs with walls, or with coefficients that vary."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from aphynity_jax.numerics.line_systems import line_solvers
from aphynity_jax.numerics.solvers import FixedStep, Motion, combine

_GAMMA = 0.435866521508459
_ALPHA = np.array(
    [
        [0, 0, 0, 0],
        [0.87173304301691801, 0, 0, 0],
        [0.84457060015369423, -0.11299064236484185, 0, 0],
        [0, 0, 1, 0],
    ]
)
_GAMMAS = np.array(
    [
        [_GAMMA, 0, 0, 0],
        [-0.87173304301691801, _GAMMA, 0, 0],
        [-0.90338057013044082, 0.054180672388095326, _GAMMA, 0],
        [0.24212380706095346, -1.2232505839045147, 0.54526025533510214, _GAMMA],
    ]
)
# In Hairer and Wanner's variables, which need no product with the Jacobian.
_INVERSE = np.linalg.inv(_GAMMAS)
_STAGES, _CARRIED = (_ALPHA @ _INVERSE).tolist(), (-_INVERSE).tolist()
_WEIGHTS = ((_ALPHA[-1] + _GAMMAS[-1]) @ _INVERSE).tolist()
_TIMES, _DRIFTS = _ALPHA.sum(axis=1).tolist(), _GAMMAS.sum(axis=1).tolist()


class Rosenbrock(FixedStep):
    """Rang and Angermann's third-order, L-stable method ROS34PW2 (BIT 45, 2005).

    Its order holds for any approximation of the Jacobian. Ours couples points along one axis at a
    time, so a step's cost is linear in the grid's size, and derivatives treat it as a constant.

    Attributes:
        periodic: For each axis, whether it wraps round.
        wide: Whether the Jacobian couples the states, and points up to six apart, as derivatives of
            third and fourth order need. Otherwise it is tridiagonal, which is far quicker.
    """

    periodic: tuple[bool, ...]
    wide: bool = False

    def order(self, terms: Any) -> int:
        return 3

    def reached(self, motion: Motion, y0: Float[Array, "*grid state"]) -> Array:
        zero = jnp.zeros((), y0.dtype)
        # A wall that is driven is as stiff in time as the field is in its state.
        slope, drift = jax.jvp(lambda s: motion(s, y0), (zero,), (zero + 1,))
        drift = jnp.where(jnp.isfinite(drift), drift, 0)

        def response(change: Array) -> Array:
            found = jax.jvp(partial(motion, zero), (lax.stop_gradient(y0),), (change,))[1]
            return lax.stop_gradient(_GAMMA * jnp.where(jnp.isfinite(found), found, 0))

        solvers = line_solvers(response, y0, self.periodic, self.wide)
        stages: list[Array] = []
        for i in range(4):
            if i:
                slope = motion(_TIMES[i], combine(y0, _STAGES[i][:i], stages))
            stage = _GAMMA * combine(slope + _DRIFTS[i] * drift, _CARRIED[i][:i], stages)
            for solve in solvers:
                stage = solve(stage)
            stages.append(stage)
        return combine(y0, _WEIGHTS, stages)
