"""What each row may spend on the tuned preset. Every row of a study gets the same."""

from experiments.tables.rows import TABLES
from experiments.trial import PENDULUM, Trial

# Gradient steps for each tier of a residual, or a baseline's optimiser steps with its tuning.
STEPS = {
    "reaction-diffusion": 3000,
    "wave": 700,
    "pendulum": 600,
    "reaction-diffusion-varying": 2500,
    "wave-varying": 1000,
    "pendulum-varying": 12_000,
    "predrnn": 6000,
    "dgm": 6000,
    "nbeats": 48_000,
}

# The paper's one solver step between frames, as for the true models. The pendulum's are chosen.
GRID_SUBSTEPS = 1

# Fewer runs than the paper's, where reading and scoring them would cost more than training.
SIZES: dict[str, dict[str, int]] = {
    "reaction-diffusion": {"train": 320, "validation": 32, "test": 96},
    "wave": {"train": 32, "validation": 4, "test": 6},
    "reaction-diffusion-varying": {"train": 320, "validation": 32, "test": 48},
    "wave-varying": {"train": 64, "validation": 8, "test": 6},
}


def steps_of(trial: Trial) -> int:
    return STEPS[trial.baseline or trial.study]


def seeds_of(trial: Trial, asked: int | None = None) -> int:
    """How many seeds a row takes: by default five for the pendulum, three or one for a PDE."""
    if not trial.has_network:
        return 0 if asked == 0 else 1
    if asked is not None:
        return asked
    return 5 if trial.system == PENDULUM else 3 if trial in TABLES["main"].rows else 1
