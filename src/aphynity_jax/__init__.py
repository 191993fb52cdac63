"""Grey-box modelling: write the physics that you know, and learn the rest (APHYNITY).

Names load on first use, so that the command line answers without waiting for JAX.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from aphynity_jax.data.trajectories import Trajectories as Trajectories
    from aphynity_jax.errors import AphynityError as AphynityError
    from aphynity_jax.errors import AphynityWarning as AphynityWarning
    from aphynity_jax.grid.grid import Grid as Grid
    from aphynity_jax.grid.walls import Wall as Wall
    from aphynity_jax.inference.objective import Objective as Objective
    from aphynity_jax.inference.settings import Settings as Settings
    from aphynity_jax.model.encoder import Encoder as Encoder
    from aphynity_jax.model.experiment import Event as Event
    from aphynity_jax.model.experiment import Steady as Steady
    from aphynity_jax.model.networks import MLP as MLP
    from aphynity_jax.model.networks import ConvNet as ConvNet
    from aphynity_jax.model.noise import Noise as Noise
    from aphynity_jax.model.param import Learned as Learned
    from aphynity_jax.model.param import Param as Param
    from aphynity_jax.model.physics import Physics as Physics
    from aphynity_jax.model.residual import Residual as Residual
    from aphynity_jax.petab.problem import read_petab as read_petab
    from aphynity_jax.readers.read import read_data as read_data
    from aphynity_jax.runs.explanation import Explanation as Explanation
    from aphynity_jax.runs.explanation import explain as explain
    from aphynity_jax.runs.loading import load as load
    from aphynity_jax.runs.ranking import compare as compare
    from aphynity_jax.runs.result import Result as Result
    from aphynity_jax.solve.rodas import Rodas5P as Rodas5P
    from aphynity_jax.solve.solvers import RK4 as RK4
    from aphynity_jax.solve.solvers import RK38 as RK38
    from aphynity_jax.training.algorithm import init as init
    from aphynity_jax.training.algorithm import step as step
    from aphynity_jax.training.algorithm import update_lambda as update_lambda
    from aphynity_jax.training.evaluation import evaluate as evaluate
    from aphynity_jax.training.fit import fit as fit
    from aphynity_jax.training.prepare import prepare as prepare
    from aphynity_jax.training.state import TrainState as TrainState
    from aphynity_jax.training.sweep import Sweep as Sweep
    from aphynity_jax.training.sweep import sweep as sweep

__version__ = "0.2.0"

_HOMES = {
    "AphynityError": "errors",
    "AphynityWarning": "errors",
    "ConvNet": "model.networks",
    "Encoder": "model.encoder",
    "Event": "model.experiment",
    "Explanation": "runs.explanation",
    "Grid": "grid.grid",
    "Learned": "model.param",
    "MLP": "model.networks",
    "Noise": "model.noise",
    "Objective": "inference.objective",
    "Param": "model.param",
    "Physics": "model.physics",
    "RK38": "solve.solvers",
    "RK4": "solve.solvers",
    "Residual": "model.residual",
    "Result": "runs.result",
    "Rodas5P": "solve.rodas",
    "Settings": "inference.settings",
    "Steady": "model.experiment",
    "Sweep": "training.sweep",
    "TrainState": "training.state",
    "Trajectories": "data.trajectories",
    "Wall": "grid.walls",
    "compare": "runs.ranking",
    "evaluate": "training.evaluation",
    "explain": "runs.explanation",
    "fit": "training.fit",
    "init": "training.algorithm",
    "load": "runs.loading",
    "prepare": "training.prepare",
    "read_data": "readers.read",
    "read_petab": "petab.problem",
    "step": "training.algorithm",
    "sweep": "training.sweep",
    "update_lambda": "training.algorithm",
}

__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
