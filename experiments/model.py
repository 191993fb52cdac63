"""From a trial to the arguments of `fit`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import flax.linen as nn
import jax.numpy as jnp
import numpy as np

import aphynity_jax as ap
from aphynity_jax.errors import unknown_name
from aphynity_jax.systems.splits import Splits
from experiments.data import MODULES, given_params, varying_params
from experiments.encoders import paper_encoder
from experiments.presets import preset
from experiments.trial import PENDULUM, RESIDUALS, WAVE, Trial

# Numbers that the pendulum's encoder passes to a network: more than the two that vary.
_CONTEXT = 4
_JITTER = 0.05


@dataclass(frozen=True)
class Model:
    physics: ap.Physics
    residual: ap.Residual | None
    encoder: ap.Encoder | None
    settings: ap.Settings

    def arguments(self, splits: Splits) -> dict[str, Any]:
        """For `fit` or `prepare`. The test runs and the true parameters stay behind."""
        return vars(self) | {"data": splits.train, "validation": splits.validation}


def build(trial: Trial, preset_name: str = "tuned") -> Model:
    if trial.physics == "none" and trial.residual is None:
        raise ap.AphynityError("No physics and no residual leave nothing to fit. Keep one of them.")
    chosen = preset(preset_name, trial.system, trial.physics)
    physics = physics_of(trial, chosen.energy)
    if trial.is_true_model:
        # The PDEs take the paper's one step a frame. The pendulum's rows are too far apart for it.
        return Model(
            physics, None, None, ap.Settings(substeps=4 if trial.system == PENDULUM else 1)
        )
    encoder = None
    if trial.encodes:
        swings = trial.system == PENDULUM
        context = _CONTEXT if swings and trial.residual else 0
        frames = trial.warmup if swings else trial.warmup - 1
        encoder = ap.Encoder(frames, context, width=chosen.encoder_width)
        if preset_name == "paper":
            encoder = paper_encoder(physics, frames, encoder.width, chosen.network, bool(context))
    residual = _residual(trial, physics, chosen.network)
    settings = _ablated(trial, chosen.settings)
    if (trial.system, trial.physics, preset_name) == (WAVE, "none", "tuned"):
        # The frames are smooth, and no physics says what becomes of a ripple.
        settings = replace(settings, jitter=_JITTER)
    return Model(physics, residual, encoder, settings)


@cache
def _family(system: str, family: str, stencil: int, energy: nn.Module | None) -> ap.Physics:
    """Cached, since compiled code is kept for each Physics object."""
    if system == WAVE:
        return MODULES[system].physics(family, stencil)
    return MODULES[system].physics(family, *([energy] if family == "hamiltonian" else []))


def physics_of(trial: Trial, energy: nn.Module | None = None) -> ap.Physics:
    shared = _family(trial.system, trial.physics, trial.stencil, energy)
    if not trial.varying:
        return shared
    given, field = given_params(trial), shared.field
    params: dict[str, Any] = {n: param for n, param in shared.params.items() if n not in given}
    for name in set(params) & set(varying_params(trial)):
        params[name] = replace(params[name], per_run=True)
    if given:
        field = _with_inputs_as_params(field, given)
    if trial.physics == "hamiltonian":
        field = _with_coded_energy(field)
        params["energy"] = replace(params["energy"], inputs=len(shared.states) + _CONTEXT)
        params["code"] = ap.Param(np.zeros(_CONTEXT), per_run=True)
    return ap.Physics(field, shared.states, inputs=given, params=params, grid=shared.grid)


def _with_inputs_as_params(field: Callable[..., Any], names: tuple[str, ...]) -> Callable[..., Any]:
    def told(t: Any, x: Any, u: Any, params: dict[str, Any]) -> Any:
        return field(t, x, u, {**params, **dict(zip(names, u, strict=True))})

    return told


def _with_coded_energy(field: Callable[..., Any]) -> Callable[..., Any]:
    """Each run has a Hamiltonian of its own: the network also reads that run's code."""

    def coded(t: Any, x: Any, u: Any, params: dict[str, Any]) -> Any:
        energy, code = params["energy"], params["code"]
        return field(t, x, u, {"energy": lambda state: energy(jnp.concatenate([state, code]))})

    return coded


def _residual(trial: Trial, physics: ap.Physics, network: nn.Module | None) -> ap.Residual | None:
    if trial.residual is None:
        return None
    if trial.residual not in RESIDUALS[trial.system]:
        raise unknown_name("residual", trial.residual, RESIDUALS[trial.system])
    # As in the paper, it acts in every equation.
    reads = physics.states if trial.physics == "true" else None
    full = ap.Residual(reads, physics.states, network=network)
    narrow = ap.Residual(writes=physics.states, pointwise=True)
    if trial.system == PENDULUM:
        narrow = ap.Residual(reads=("rate",), writes=("rate",))
    if trial.residual == "tiered":
        return ap.Residual.tiered(narrow, full)
    return full if trial.residual == RESIDUALS[trial.system][0] else narrow


def _ablated(trial: Trial, settings: ap.Settings) -> ap.Settings:
    objective = settings.objective
    if trial.ablation == "unstopped":
        return replace(settings, patience=None)
    if trial.ablation:
        # Least squares has no λ, matches trajectories, and has a penalty of its own on what the
        # physics could have done. So it is left out on both sides of every comparison.
        settings = replace(settings, polish=False)
    if trial.ablation == "vanilla" or trial.physics == "none":
        # A Neural ODE has no physics to leave room for, so nothing keeps its network small.
        return replace(settings, objective=replace(objective, norm="none"))
    if trial.ablation == "derivative":
        return replace(settings, objective=replace(objective, supervision="derivative"))
    if trial.ablation == "fixed-lambda":
        return replace(
            settings, multiplier=1.0, objective=replace(objective, fixed_multiplier=True)
        )
    return settings
