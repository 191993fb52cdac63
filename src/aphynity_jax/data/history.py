"""The whole course of each run's inputs and impulses, from which delayed ones are read."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int, PyTree

from aphynity_jax.data.inputs import Interval, inputs_at
from aphynity_jax.data.trajectories import Trajectories, any_amount

# Stands for a time before, or after, all others.
_NEVER = 1e30


class History(NamedTuple):
    """
    Attributes:
        pieces: The runs' intervals, end to end. Those of a run begin with all the time before it,
            and end with all the time after it and then one that is never reached.
        first: (run + 1,) each one's first piece.
    """

    pieces: Interval
    first: PyTree

    @classmethod
    def of_run(
        cls, rows: Interval, t: PyTree, u: PyTree, amounts: PyTree, before: PyTree
    ) -> "History":
        """From the intervals between `t`, the rows' `u` and `amounts`, and the inputs before."""
        xp = (
            jnp
            if any(isinstance(one, jax.Array) for one in jax.tree.leaves((rows, before)))
            else np
        )

        rows, t, amounts = jax.tree.map(xp.asarray, (rows, t, amounts))

        def padded(inner: PyTree, first: PyTree, last: PyTree) -> PyTree:
            ends = [xp.broadcast_to(one, (1, *inner.shape[1:])) for one in (first, last)]
            return xp.concatenate([ends[0], inner, ends[1], ends[1]]).astype(inner.dtype)

        pieces = Interval(
            xp.concatenate([xp.full(1, -_NEVER, t.dtype), t, xp.full(1, _NEVER, t.dtype)]),
            padded(xp.where(rows.dt > 0, rows.dt, np.inf), np.inf, np.inf),
            padded(rows.u_start, before, u[-1]),
            padded(rows.u_end, before, u[-1]),
            None if rows.bend is None else padded(rows.bend, 0, 0),
            None if amounts is None else padded(amounts, 0, 0)[:-1],
        )
        return cls(pieces, xp.arange(2) * pieces.t.shape[0])

    def reached(self, run: Array, delays: Array, t: Array, limit: Array) -> Int[Array, " delay"]:
        """For each delay, the last piece of a run that arrives less than `limit` after `t`."""
        times, delays, t, limit = lax.stop_gradient((self.pieces.t, delays, t, limit))
        low, high = (
            jnp.full(len(delays), jnp.asarray(self.first)[run.astype(np.int32) + k], np.int32)
            for k in (0, 1)
        )

        def halved(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) // 2
            arrived = times[middle] - t + delays < limit
            return jnp.where(arrived, middle, ends[0]), jnp.where(arrived, ends[1], middle)

        # An export does not know its length.
        count = times.shape[0].bit_length() if isinstance(times.shape[0], int) else 31
        return lax.fori_loop(0, count, halved, (low, high - 1), unroll=count < 31)[0]

    def inputs(self, piece: Array, t: Array) -> Float[Array, "*grid input"]:
        own = jax.tree.map(lambda column: jnp.asarray(column)[piece], self.pieces)
        bounded = jnp.isfinite(own.dt)
        return own.inputs(jnp.where(bounded, t - own.t, 0) / jnp.where(bounded, own.dt, 1))


def history_of(
    data: Trajectories,
    kinds: Sequence[str],
    delayed: Sequence[str],
    before_start: Callable[[np.ndarray], np.ndarray],
) -> History:
    """Without the rows at which nothing that is `delayed` changes. A slice has its whole run's."""
    runs, inputs, doses = [], np.isin(data.inputs, delayed), np.isin(data.impulses, delayed)
    for run in (one if one.whole is None else one.whole for one in data):
        u, slopes = inputs_at(run, data.inputs, run.t, kinds)
        bends = (slopes[:-1], slopes[1:]) if "cubic" in kinds else None
        rows = Interval.between(kinds, run.t[:-1], np.diff(run.t), (u[:-1], u[1:]), bends)
        if bends is None and u.ndim == 2:
            # So that one program serves every interpolation.
            rows = rows._replace(bend=np.zeros((len(run) - 1, 2, u.shape[-1])))
        pieces = History.of_run(rows, run.t, u, run.amounts, before_start(u[0])).pieces
        start, end = pieces.u_start[..., inputs], pieces.u_end[..., inputs]
        changes = [start != end, start != np.roll(start, 1, axis=0)]
        changes += [] if pieces.bend is None else [pieces.bend[..., inputs] != 0]
        changes += [] if pieces.amounts is None else [pieces.amounts[..., doses] != 0]
        kept = np.any([any_amount(one, len(start)) for one in changes], axis=0)
        # The piece after one that moves ends its motion.
        kept[1:] |= np.any([any_amount(one, len(start)) for one in changes[::2]], axis=0)[:-1]
        kept[[0, -1]] = True
        runs.append(jax.tree.map(lambda column, kept=kept: column[kept], pieces))
    pieces = jax.tree.map(lambda *columns: np.concatenate(columns), *runs)
    whole = History(pieces, np.cumsum([0, *(len(run.t) for run in runs)]))
    return jax.tree.map(_padded, whole)


def _padded(column: np.ndarray) -> np.ndarray:
    """To a power of four, so that data of a similar size share their programs."""
    size = 4 ** max(-(-(len(column) - 1).bit_length() // 2), 3)
    return column.take(np.arange(size), axis=0, mode="clip")
