"""The training step: beside PyTorch's, and at ten times the size."""

import math
import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks.isolation import Figures, isolated
from experiments.trial import PENDULUM, REACTION_DIFFUSION, SYSTEMS, WAVE

SIZES = {
    PENDULUM: {"train": 25, "steps": 40},
    REACTION_DIFFUSION: {"train": 64, "steps": 25},
    WAVE: {"train": 64, "steps": 25},
}
# What the baseline needs, with room to spare.
_BASELINE_GB = {PENDULUM: 1, REACTION_DIFFUSION: 6, WAVE: 18}
_SECONDS = 15.0
# Enough of a grid's batch to check in float64, where any real difference shows.
_CHECKED = {"train": 3, "steps": 3}

_BASE = {"train": 4, "steps": 5, "size": 32}
_SCALED: dict[str, dict[str, int]] = {
    "base": {},
    "trajectories": {"train": 40},
    "horizon": {"steps": 50},
    "grid_points": {"size": 101},
}
_GRADIENTS: dict[str, dict[str, Any]] = {
    "Backpropagation": {"remat": False},
    "With `remat`": {"remat": True},
    "`adjoint`": {"adjoint": True},
}


def for_each_system(
    kind: str, task: Callable[..., Figures], order: Iterable[str] = SYSTEMS
) -> dict[str, Callable[..., Figures]]:
    """`task` on each of the paper's systems, under names such as `wave_step`."""
    return {f"{one.replace('-', '_')}_{kind}": partial(task, one) for one in order}


def compare(system: str, machine: Figures) -> Figures:
    platform = machine["platform"]
    # PyTorch uses every core. So do our convolutions; a small dense network needs a device on each.
    cores = 2 ** int(math.log2(min(machine["cores"], 8))) if system == PENDULUM else 1
    devices = (machine.get("devices") or cores) if platform == "cpu" else 1

    def ours(sizes: dict[str, int], budget: float, **options: Any) -> tuple[Figures, Any]:
        return isolated("jax_step.measure", system, platform, sizes, options, budget)

    reason, exact = _obstacle(system, machine), {}
    if not reason:
        _, case = ours(SIZES[system] if system == PENDULUM else _CHECKED, 0, float64=True)
        exact = isolated("torch_step.measure", case, platform, 0)
    figures, case = ours(SIZES[system], _SECONDS, devices=devices)
    figures["share_of_peak"] = figures["gflops"] / machine["peak_gflops"]
    if devices > 1:
        figures["one_device_step_seconds"] = ours(SIZES[system], _SECONDS / 4)[0]["step_seconds"]
    if reason:
        return figures | {"speedup": None, "note": f"The baseline was skipped: {reason}."}
    figures |= isolated("torch_step.measure", case, platform, _SECONDS)
    return figures | {
        "speedup": figures["baseline_step_seconds"] / figures["step_seconds"],
        "float64_gradient_difference": exact["gradient_difference"],
        "memory_share": figures["peak_gb"] / figures["baseline_peak_gb"],
    }


def scaling(machine: Figures) -> Figures:
    """Reaction-diffusion's step. Left to itself, rematerialisation would start part of the way."""
    given = (REACTION_DIFFUSION, machine["platform"])
    return {
        name: isolated("jax_step.measure", *given, _BASE | sizes, {"remat": True}, 1.0)[0]
        for name, sizes in _SCALED.items()
    }


def adjoint(machine: Figures) -> Figures:
    """The pendulum's step with each way to find its gradient, at one sub-step a row and at many."""
    given = (PENDULUM, machine["platform"], SIZES[PENDULUM])
    return {
        f"{name}, substeps={substeps}": isolated(
            "jax_step.measure", *given, options | {"substeps": substeps}, 1.0
        )[0]
        for substeps in (1, 16)
        for name, options in _GRADIENTS.items()
    }


def _obstacle(system: str, machine: Figures) -> str | None:
    if machine["platform"] == "tpu":
        return "PyTorch does not run on a TPU by itself"
    free = machine["memory_gb"]
    with suppress(OSError, IndexError):
        kilobytes = re.findall(r"MemAvailable:\s*(\d+)", Path("/proc/meminfo").read_text())[0]
        free = min(free, int(kilobytes) * 1024 / 1e9)
    if machine["platform"] == "cpu" and free < _BASELINE_GB[system]:
        return f"it needs about {_BASELINE_GB[system]} GB of memory, and {free:.0f} are free"
    return None
