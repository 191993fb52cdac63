"""The parts of a model that are not numbers, as JSON. The names here are the run format's."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import diffrax
import flax.linen as nn
import numpy as np

from aphynity_jax.errors import AphynityError, unknown_name
from aphynity_jax.model.encoder import FrameEncoder, RecurrentEncoder
from aphynity_jax.model.experiment import Steady
from aphynity_jax.model.model import Model
from aphynity_jax.model.networks import MLP, ConvNet, Diagonal, PerState
from aphynity_jax.model.param import Learned, Param
from aphynity_jax.model.param_space import numeric_params
from aphynity_jax.model.physics import Physics
from aphynity_jax.runs.fingerprints import without_addresses
from aphynity_jax.solve.exponential import Exponential
from aphynity_jax.solve.rodas import Rodas5P
from aphynity_jax.solve.rosenbrock import Rosenbrock
from aphynity_jax.solve.solvers import RK4, RK38

_NETWORKS: dict[str, type[nn.Module]] = {
    "mlp": MLP,
    "convnet": ConvNet,
    "recurrent_encoder": RecurrentEncoder,
    "frame_encoder": FrameEncoder,
}
_DIFFRAX_SOLVERS = (
    *("Euler", "Heun", "Midpoint", "Ralston", "Bosh3", "Tsit5", "Dopri5", "Dopri8"),
    *("ImplicitEuler", "Kvaerno3", "Kvaerno4", "Kvaerno5"),
    *("KenCarp3", "KenCarp4", "KenCarp5", "Sil3"),
)
_TABLEAUX = {"RK4": RK4, "RK38": RK38, "Rodas5P": Rodas5P}
_SOLVERS = (*_TABLEAUX, *_DIFFRAX_SOLVERS)


def describe_physics(physics: Physics) -> dict[str, Any]:
    """What the weights depend on. Guesses and bounds only matter to training."""
    return _since_format_2(physics) | {
        "states": list(physics.states),
        "inputs": list(physics.inputs),
        "observed": list(physics.observed),
        "has_observe": physics.observe is not None,
        "initial": {name: np.asarray(value).tolist() for name, value in physics.initial.items()},
        "param_order": list(physics.params),
        "params": {name: _describe_param(param) for name, param in physics.params.items()},
    }


def _since_format_2(physics: Physics) -> dict[str, Any]:
    """What changes a forecast, and did not exist in format 1. Unused keys are absent."""
    found = {
        "has_start": physics.start is not None,
        "breakpoints": list(physics.breakpoints),
        "delays": physics.delays,
        "events": [event.direction for event in physics.events],
        "totals": list(physics.totals),
        "disturbed": list(physics.disturbed or ()),
        "steady": isinstance(physics.start, Steady)
        and {"inputs": {n: float(v) for n, v in physics.start.inputs.items()}},
        "varying": {name: list(names) for name, names in physics.varying.items()},
        "laws": list(physics.laws),
        "positive": list(physics.positive),
        "population": [name for name, p in numeric_params(physics).items() if p.population],
        "impulses": {name: column for name, (column, _) in physics.impulses.items()},
    }
    when = {} if physics.start_time is None else {"start_time": physics.start_time}
    return {key: value for key, value in found.items() if value} | when


def describe_networks(model: Model) -> dict[str, Any]:
    tiers = {
        f"tier{k}": {
            "reads": list(tier.reads),
            "writes": list(tier.writes),
            "pointwise": tier.pointwise,
            "network": _describe_network(tier.network),
        }
        for k, tier in enumerate(model.tiers)
    }
    encoder = model.encoder and {
        "frames": model.encoder.frames,
        "context": model.encoder.context,
        "width": model.encoder.width,
        "network": _describe_network(model.encoder.network),
    }
    return {"residual": tiers, "encoder": encoder}


def build_network(record: Mapping[str, Any], given: nn.Module | None, role: str) -> nn.Module:
    """A built-in network from its description. Any other must be `given`."""
    if record["kind"] == "per_state":
        each = build_network(record["each"], given, role)
        return PerState(each, tuple(map(tuple, record["blind"])))
    if record["kind"] == "diagonal":
        return Diagonal(build_network(record["shared"], given, role), tuple(record["own"]))
    if record["kind"] in _NETWORKS:
        options = {k: tuple(v) if isinstance(v, list) else v for k, v in record["options"].items()}
        return _NETWORKS[record["kind"]](**options)
    if given is None:
        raise AphynityError(
            f"This run's {role} is a network of your own ({record['class']}), and a run holds no "
            f"code for it. Pass it again: load(path, physics, {role}=...)."
        )
    return given


def describe_solver(solver: diffrax.AbstractSolver) -> dict[str, Any]:
    name = type(solver).__name__
    if isinstance(solver, Rosenbrock):
        return {"name": name, "periodic": list(solver.periodic), "wide": solver.wide}
    if isinstance(solver, Exponential):
        return {"name": name}
    usual = solver_named(name) if name in _SOLVERS else None
    if type(usual) is type(solver) and repr(usual) == repr(solver):
        return {"name": name}
    return {"name": name, "custom": without_addresses(" ".join(repr(solver).split()))}


def build_solver(record: Mapping[str, Any], given: Any) -> diffrax.AbstractSolver:
    if "periodic" in record:
        return Rosenbrock(tuple(map(bool, record["periodic"])), bool(record["wide"]))
    if record["name"] == Exponential.__name__ and "custom" not in record:
        return Exponential()
    if "custom" not in record:
        return solver_named(record["name"])
    if type(given).__name__ != record["name"]:
        raise AphynityError(
            f"This run's solver is a {record['name']} that its name does not describe. Pass it "
            "again: load(path, physics, solver=...)."
        )
    return given


def solver_named(name: str) -> diffrax.AbstractSolver:
    known = next((one for one in _SOLVERS if one.lower() == name.lower()), None)
    if known is None:
        raise unknown_name("solver", name, _SOLVERS)
    if known in _TABLEAUX:
        return _TABLEAUX[known]()

    return getattr(diffrax, known)()


def _describe_param(param: Param | Learned) -> dict[str, Any]:
    if isinstance(param, Learned):
        return {"kind": "learned", "inputs": param.inputs}
    if param.fixed:
        return {"kind": "fixed", "value": param.arrays()[0].tolist()}
    shape = list(np.shape(param.guess))
    if param.population:
        return {
            "kind": "population",
            "shape": shape,
            "lognormal": (param.arrays()[1] == 0).tolist(),
        }
    return {"kind": "per_run" if param.per_run else "shared", "shape": shape}


def _describe_network(network: Any) -> dict[str, Any]:
    if type(network) is PerState:
        each, blind = _describe_network(network.network), list(map(list, network.blind))
        return {"kind": "per_state", "each": each, "blind": blind}
    if type(network) is Diagonal:
        shared = _describe_network(network.network)
        return {"kind": "diagonal", "shared": shared, "own": list(network.own)}
    for kind, built_in in _NETWORKS.items():
        if type(network) is built_in:
            names = [
                f.name for f in dataclasses.fields(network) if f.name not in ("parent", "name")
            ]
            options = {name: np.asarray(getattr(network, name)).tolist() for name in names}
            return {"kind": kind, "options": options}
    return {"kind": "custom", "class": type(network).__name__}
