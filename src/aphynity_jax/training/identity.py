"""What a fit was given, as JSON: a resumed fit must have been given the same."""

from typing import Any

import jax
import numpy as np

from aphynity_jax.data.trajectories import Trajectories
from aphynity_jax.inference.settings import Settings
from aphynity_jax.model.model import Model
from aphynity_jax.model.param_space import numeric_params
from aphynity_jax.runs.fingerprints import code_digests, data_digest
from aphynity_jax.runs.structure import describe_networks, describe_physics, describe_solver

# A checkpoint moves between machines.
_WHERE = ("platform", "devices")


def identify(
    model: Model, data: Trajectories, validation: Trajectories | None, settings: Settings
) -> dict[str, Any]:
    """`model` is from `set_up`."""
    physics = describe_physics(model.physics)
    for name, param in numeric_params(model.physics).items():
        for role, value in zip(("guess", "lower", "upper"), param.arrays(), strict=True):
            # JSON has no infinity.
            plain = np.where(np.isfinite(value), value, np.array(None))
            physics["params"][name][role] = plain.tolist()
        if param.prior is not None:
            physics["params"][name]["prior"] = [
                np.asarray(end, float).tolist() for end in param.prior
            ]
    physics["noise"] = {
        name: [one.family, "formula" if callable(one.sd) else one.sd, one.below, one.above]
        for name, one in model.physics.noise.items()
    }
    with jax.enable_x64(model.dtype == np.float64):
        code = code_digests(model, data)
    chosen = {name: value for name, value in settings.record().items() if name not in _WHERE}
    return {
        "data": data_digest(data),
        "validation": data_digest(validation),
        "physics": physics,
        **describe_networks(model),
        "code": code,
        "jax": jax.__version__,
        "settings": chosen | {"solver": describe_solver(model.integrator.solver)},
        "precision": model.dtype.name,
    }
