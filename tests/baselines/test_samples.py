import numpy as np
import pytest

from aphynity_jax.errors import AphynityError
from experiments.baselines.samples import as_batch, common_interval, elapsed, windows

T = np.arange(22.0)
# The tens of thousands give the run, and the rest the row.
X = (1e4 * np.arange(3)[:, None] + T)[..., None]


def test_windows_are_every_stretch_once(as_data):
    found = windows(as_data(T, X), 3, 100, np.random.default_rng(0))[..., 0]
    assert sorted(found[:, 0]) == sorted(X[:, :20].ravel())
    assert (np.diff(found) == 1).all()


def test_a_few_windows_cover_every_period(as_data):
    found = windows(as_data(T, X), 3, 4, np.random.default_rng(0))
    assert sorted(found[:, 0, 0] % 1e4 // 5) == [0, 1, 2, 3]


def test_unsuitable_data_are_refused(as_data):
    data, rng = as_data(T, X), np.random.default_rng(0)
    for message, call in {
        "evenly spaced": lambda: common_interval(data, as_data(2 * T, X)),
        "differ in states": lambda: common_interval(data, as_data(T, X.repeat(2, -1))),
        "22 rows, but 23": lambda: windows(data, 23, 5, rng),
        "cannot take missing": lambda: windows(as_data(T, X * np.nan), 3, 5, rng),
        r"shaped \(\.\.\., 2": lambda: as_batch(np.ones(4), (2,), "states"),
        "have missing": lambda: as_batch([1, np.nan], (2,), "states"),
        "increasing": lambda: elapsed([0, 2, 1]),
    }.items():
        with pytest.raises(AphynityError, match=message):
            call()
