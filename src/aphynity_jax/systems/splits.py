"""Simulated data, divided into training, validation and test runs."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from aphynity_jax.data.trajectories import Trajectories, Trajectory
from aphynity_jax.errors import unknown_name

_SPLITS = ("train", "validation", "test")

Sizes = tuple[int, int, int]
Values = Mapping[str, float | np.ndarray]


@dataclass(frozen=True, eq=False)
class Splits:
    """Three disjoint sets of runs, and the parameters that made them.

    Attributes:
        true_params: For scoring only. A parameter that varies is an array with one value a run:
            the training runs, then the validation runs, then the test runs.
    """

    train: Trajectories
    validation: Trajectories
    test: Trajectories
    true_params: Values

    def true_params_of(self, data: Trajectories) -> Values:
        """The true parameters, with those that vary given for the runs of `data` only."""
        names = self.train.names + self.validation.names + self.test.names
        position = {name: index for index, name in enumerate(names)}
        for name in data.names:
            if name not in position:
                raise unknown_name("run", name, names)
        rows = [position[name] for name in data.names]
        return {
            name: value[rows] if isinstance(value, np.ndarray) else value
            for name, value in self.true_params.items()
        }


def run_generators(sizes: Sizes, seed: int) -> list[np.random.Generator]:
    """A random stream for each run, so that no run depends on how many others there are."""
    return [
        np.random.default_rng([seed, split, index])
        for split, size in enumerate(sizes)
        for index in range(size)
    ]


def divide(
    t: np.ndarray, x: np.ndarray, states: tuple[str, ...], sizes: Sizes, true_params: Values
) -> Splits:
    """Divide `x`, shaped (run, time, grid..., state), without copying it."""
    no_inputs = np.empty((len(t), 0), np.float32)
    train, validation, test = (
        Trajectories(
            tuple(Trajectory(t, run, no_inputs, f"{split}-{i}") for i, run in enumerate(runs)),
            observed=states,
        )
        for split, runs in zip(_SPLITS, np.split(x, np.cumsum(sizes)[:-1]), strict=True)
    )
    return Splits(train, validation, test, dict(true_params))
