"""What each row may spend on the tuned preset. Every row of a study gets the same."""

from experiments.trial import Trial

# Gradient steps for each tier of a residual, or a baseline's optimiser steps with its tuning.
# The pendulum with fixed parameters is cheap enough for the library's defaults.
STEPS = {
    "reaction-diffusion": 3000,
    "wave": 700,
    "reaction-diffusion-varying": 2500,
    "wave-varying": 1000,
    "pendulum-varying": 12_000,
    "predrnn": 6000,
    "dgm": 6000,
    "nbeats": 30_000,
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

# The fewest with which a t-test can tell rows apart.
SEEDS = 3
# Those that a fixed λ is chosen from. The paper tries only the first.
FIXED_MULTIPLIERS = (1.0, 1e2, 1e4, 1e6)


def seeds_of(trial: Trial, asked: int | None = None) -> int:
    seeds = SEEDS if asked is None else asked
    return seeds if trial.has_network else min(seeds, 1)
