import numpy as np
import pytest

from aphynity_jax.data.trajectories import Trajectories, Trajectory


@pytest.fixture(scope="session")
def as_data():
    """Makes runs of an array shaped (run, time, grid..., state)."""

    def make(t, x):
        runs = (Trajectory(t, run, np.empty((len(t), 0)), f"run-{i}") for i, run in enumerate(x))
        return Trajectories(tuple(runs), tuple("xyz"[: x.shape[-1]]))

    return make
