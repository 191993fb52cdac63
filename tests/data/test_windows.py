"""Tables, windows and splits lose no row and join no runs."""

from dataclasses import replace

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from aphynity_jax.data.splits import cut, held_out, thin
from aphynity_jax.data.timeline import tabulate
from aphynity_jax.data.trajectories import Trajectories, Trajectory
from aphynity_jax.data.windows import gather, sliding, tile
from aphynity_jax.inference.simulation import WindowIndex

quick = settings(max_examples=40, deadline=None, derandomize=True)


@st.composite
def tables(draw):
    rng, runs = np.random.default_rng(draw(st.integers(0, 99))), []
    for i, rows in enumerate([12, *draw(st.lists(st.integers(1, 90), max_size=20))]):
        t = np.cumsum(rng.choice([0.5, 1.0, 4.0], rows))
        u = np.cumsum(rng.random((rows, 1)) < 0.2, axis=0).astype(float)
        runs.append(Trajectory(t, (1000 * i + t)[:, None], u, str(i)))
    return tabulate(
        Trajectories(tuple(runs), ("x",), ("u",)), "hold", draw(st.sampled_from([1, 9]))
    )


def intervals(table):
    return {(table.run[i], table.t[i]) for i in np.flatnonzero(~table.opens)}


@quick
@given(tables(), st.integers(1, 50))
def test_tiles_cover_each_interval_once(table, steps):
    windows = tile(table, steps)
    reached = np.concatenate(
        [np.arange(a, b) + 1 for a, b in zip(windows.first, windows.last, strict=True)]
    )
    assert_array_equal(reached, np.flatnonzero(~table.opens))
    assert windows.steps.max() <= steps

    entries = WindowIndex(table, windows)
    layout = entries.laid_out(4, 8)
    taken = layout.entries[layout.busy]
    moving = taken[entries.previous[taken] != taken]
    assert_array_equal(np.sort(entries.rows[moving]), reached)


@quick
@given(tables(), st.integers(1, 20))
def test_a_batch_holds_its_rows_and_pads_with_nothing(table, steps):
    windows = sliding(table, steps)
    batch = gather(table, windows, steps, np.zeros((len(windows), 1, 1)), np.float64)
    seen = ~np.isnan(batch.observed[..., 0])
    assert_array_equal(batch.observed[seen, 0], (1000 * batch.run[:, None] + batch.t)[seen])
    assert_array_equal((batch.dt > 0).sum(axis=1), windows.steps)
    assert not seen[:, 1:][batch.dt == 0].any()


@quick
@given(tables(), st.booleans(), st.sampled_from([1, 4]))
def test_a_split_shares_no_interval_and_loses_none(table, by_run, blocks):
    train, held = map(intervals, cut(table, held_out(table, by_run, blocks)))
    assert train and held and not train & held
    assert train | held == intervals(table)


@quick
@given(tables(), st.integers(2, 9))
def test_thinning_keeps_the_integral_of_a_held_input(table, stride):
    def integral(table):
        return np.sum((np.diff(table.t) * table.u[:-1, 0])[~table.opens[1:]])

    assert integral(thin(table, stride)) == integral(table)


@quick
@given(st.lists(st.integers(8, 60), min_size=2, max_size=30))
def test_a_held_block_follows_training_rows_of_its_own_stretch(lengths):
    t = np.arange(sum(lengths), dtype=float)
    run = Trajectory(t, t[:, None], np.zeros((len(t), 0)), "paused")
    table = tabulate(Trajectories((run,), ("x",), ()), "hold", 1.0)
    table = replace(table, opens=np.isin(t, np.cumsum([0, *lengths])))
    held = held_out(table, by_run=False, blocks=4)
    assert not held[table.opens].any()
    assert 0.05 < held.mean() < 0.25
