"""The data of a trial."""

from collections.abc import Mapping
from dataclasses import replace
from types import ModuleType

import numpy as np

import aphynity_jax as ap
from aphynity_jax.systems import pendulum, reaction_diffusion, wave
from aphynity_jax.systems.splits import Splits
from experiments.trial import PENDULUM, REACTION_DIFFUSION, WAVE, Trial

MODULES: dict[str, ModuleType] = {
    PENDULUM: pendulum,
    REACTION_DIFFUSION: reaction_diffusion,
    WAVE: wave,
}

# Published scores come from these data. Defaults were chosen on seed 0, and never on this one.
SCORED_SEED = 100

_VARYING = {PENDULUM: ("omega0", "alpha"), REACTION_DIFFUSION: ("a", "b"), WAVE: ("c",)}
_TINY_GRID = {"train": 3, "validation": 1, "test": 2, "size": 8}
TINY = {
    PENDULUM: {"train": 4, "validation": 2, "test": 2},
    REACTION_DIFFUSION: _TINY_GRID,
    WAVE: _TINY_GRID | {"steps": 55},
}


def simulate(trial: Trial, sizes: Mapping[str, float] | None = None, seed: int = 0) -> Splits:
    """At the paper's sizes, but for those in `sizes`: arguments of the system's simulator."""
    options = {"history": trial.varying} if trial.system == REACTION_DIFFUSION else {}
    module = MODULES[trial.system]
    splits = module.simulate(varying=trial.varying, seed=seed, **options, **(sizes or {}))
    if not (names := given_params(trial)):
        return splits

    def with_inputs(data: ap.Trajectories) -> ap.Trajectories:
        truth = splits.true_params_of(data)
        rows = np.array([truth[name] for name in names], np.float32).T
        runs = (replace(r, u=np.tile(u, (len(r), 1))) for r, u in zip(data, rows, strict=True))
        return replace(data, runs=tuple(runs), inputs=names)

    train, validation, test = map(with_inputs, (splits.train, splits.validation, splits.test))
    return Splits(train, validation, test, splits.true_params)


def varying_params(trial: Trial) -> tuple[str, ...]:
    return _VARYING[trial.system] if trial.varying else ()


def given_params(trial: Trial) -> tuple[str, ...]:
    """The per-run parameters that a model takes as inputs."""
    return varying_params(trial) if trial.is_told else ()
