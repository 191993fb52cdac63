"""What `benchmarks.accelerator` runs on the device itself."""

import time
import warnings
from dataclasses import replace
from typing import Literal

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

import aphynity_jax as ap
from aphynity_jax.data.windows import Batch
from aphynity_jax.errors import AphynityError
from aphynity_jax.inference.objective import losses, window_states
from aphynity_jax.kernels.batch_norm import BATCH_AXIS
from aphynity_jax.kernels.programs import full_precision
from aphynity_jax.training.algorithm import Trainer
from benchmarks.isolation import Figures, peak_bytes, timed
from experiments.data import TINY, simulate
from experiments.model import build
from experiments.trial import PENDULUM, RESIDUALS, Trial

Platform = Literal["cpu", "gpu", "tpu"]

# Of forecasts and gradients. Float32's rounding, grown over a window, stays well below these, and
# products that were cut to 11 bits do not. A gradient also feels the few ReLUs that rounding flips.
_TOLERANCES = {"forecast_difference": 1e-4, "gradient_difference": 1e-2}


def agreement(system: str, platform: Platform) -> Figures:
    """The relative differences from the CPU's, for the paper's networks at their first weights."""
    trial = Trial(system, residual=RESIDUALS[system][0])
    model = build(trial, "paper")
    model = replace(model, settings=replace(model.settings, batch_size=2))
    trainer, batches = ap.prepare(**model.arguments(simulate(trial, TINY[system])))
    given = (trainer, jax.tree.map(lambda a: a[0], batches(jax.random.key(0), 1)))
    ours, cpus = (
        jax.device_get(_computed(*jax.device_put(given, jax.devices(one)[0])))
        for one in (platform, "cpu")
    )
    differences = (
        np.linalg.norm(a - b) / np.linalg.norm(b) for a, b in zip(ours, cpus, strict=True)
    )
    figures = dict(zip(_TOLERANCES, map(float, differences), strict=True))
    if not all(figures[name] < most for name, most in _TOLERANCES.items()):
        raise AphynityError(f"The {platform} does not compute what the CPU does: {figures}.")
    return figures


def sweep(platform: Platform, members: int, steps: int) -> Figures:
    """Seeds of the pendulum by the paper's training, all of whose steps stay on the device."""
    trial = Trial(PENDULUM, residual="mlp")
    arguments = build(trial).arguments(simulate(trial))
    arguments["settings"] = ap.Settings(
        tuned=False, steps=steps, passes=steps // 2, substeps=1, platform=platform
    )
    began = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        table = ap.sweep(**arguments, seed=range(members), chunk=members, progress=False).table
    return {
        "members": members,
        "steps": steps,
        "seconds": time.perf_counter() - began,
        "diverged": sum(row["diverged"] for row in table),
        "host_peak_gb": peak_bytes() / 1e9,
    }


def starts(platform: Platform, count: int) -> Figures:
    """The pendulum's complete physics, from so many starting points, there and on the CPU."""
    trial = Trial(PENDULUM, "complete")
    physics, data = build(trial).physics, simulate(trial).train

    def fit(platform: Platform) -> tuple[ap.Result, Figures]:
        settings = ap.Settings(starts=count, platform=platform)
        return timed(lambda: ap.fit(physics, data, None, settings=settings, progress=False))

    (ours, figures), (cpus, on_cpu) = fit(platform), fit("cpu")
    difference = max(abs(ours.params[name] / value - 1) for name, value in cpus.params.items())
    if not difference < _TOLERANCES["forecast_difference"]:
        raise AphynityError(f"The {platform} finds {ours.params}, and the CPU {cpus.params}.")
    return {
        "starts": len(ours.metrics["starts"]),
        "seconds": figures["seconds"],
        "cpus_seconds": on_cpu["seconds"],
        "parameter_difference": float(difference),
    }


@jax.jit
def _computed(trainer: Trainer, batch: Batch) -> tuple[jax.Array, jax.Array]:
    model, weights = trainer.model, trainer.weights

    def forecast(window: Batch) -> jax.Array:
        return window_states(model, weights, np.zeros(0, model.dtype), window)

    with full_precision():
        forecasts = jax.vmap(forecast, axis_name=BATCH_AXIS)(batch)
    gradient = jax.grad(lambda w: sum(losses(model, trainer.objective, w, batch)))(weights)
    return forecasts.ravel(), ravel_pytree(gradient)[0]
