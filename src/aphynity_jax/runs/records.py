"""A fitted model and its data as a run folder has them: entries are named here, not by a class."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from aphynity_jax.data.trajectories import Trajectories, Trajectory
from aphynity_jax.discovery.source import completed_physics
from aphynity_jax.inference.fitted import Completion, Fitted, KnownRun
from aphynity_jax.inference.guards import NOISE_FLOOR
from aphynity_jax.model.encoder import Encoder
from aphynity_jax.model.likelihood import Likelihood
from aphynity_jax.model.model import Model
from aphynity_jax.model.noise import Family, Growing
from aphynity_jax.model.param_space import ParamSpace
from aphynity_jax.model.physics import Physics
from aphynity_jax.model.residual import Residual, tiers_of
from aphynity_jax.model.scales import Scales
from aphynity_jax.model.terms import Tier
from aphynity_jax.runs.structure import (
    build_network,
    build_solver,
    describe_networks,
    describe_solver,
    solver_named,
)
from aphynity_jax.solve.rollout import Integrator

_SCALES = ("centre", "spread", "observed_centre", "observed_spread", "gate", "output")
_COORDINATES = ("unit", "lower", "upper", "fixed")
_STEPPING = ("substeps", "remat", "rtol", "atol")
_KNOWN_RUN = ("name", "start", "first_row", "first_values")
_PLAIN = ("longest_step", "estimated", "loss")


class Code(NamedTuple):
    """What a run cannot hold, and the user gives again."""

    physics: Physics
    residual: Residual | None = None
    encoder: Encoder | None = None
    solver: Any = None


def fitted_record(fitted: Fitted) -> dict[str, Any]:
    model = fitted.model
    return describe_networks(model) | {
        "solver": describe_solver(model.integrator.solver),
        "stepping": _entries(model.integrator, _STEPPING),
        "coordinates": _entries(model.space, _COORDINATES),
        "scales": _entries(model.scales, _SCALES),
        "weights": fitted.weights,
        "runs": [_entries(run, _KNOWN_RUN) for run in fitted.runs],
        "grid_shape": fitted.grid_shape,
        "ladder": fitted.window_lengths,
        "typical_start": model.typical_start,
        "families": [*map(_describe_family, *model.likelihood.shape)],
        "interpolation": fitted.interpolation,
        "restarts": None if fitted.restarts is None else [*map(list, fitted.restarts.items())],
        "completion": fitted.completion and fitted.completion.recipe,
        "seen": model.scales.seen,
        "pushes": fitted.pushes,
        "error_control": fitted.error_control,
        "selected": fitted.selected,
        "clock": model.scales.clock,
        "noise": model.likelihood.levels,
        "population": model.scales.population,
        "reach": fitted.training_range,
        **_entries(fitted, _PLAIN),
    }


def fitted_from(record: Mapping[str, Any], code: Code, settings: Mapping[str, Any]) -> Fitted:
    """Entries that an earlier format lacks are derived from those that it has."""
    completion = (
        Completion(code.physics, record["completion"]) if record.get("completion") else None
    )
    if completion is not None:
        code = code._replace(physics=completed_physics(completion))
    given = {f"tier{k}": one.network for k, one in enumerate(tiers_of(code.residual))}
    tiers = tuple(
        Tier(
            tuple(tier["reads"]),
            tuple(tier["writes"]),
            tier["pointwise"],
            build_network(tier["network"], given.get(key), "residual"),
            index,
        )
        for index, (key, tier) in enumerate(record["residual"].items())
    )
    encoder = None
    if stored := record["encoder"]:
        own = code.encoder.network if code.encoder else None
        network = build_network(stored["network"], own, "encoder")
        encoder = Encoder(stored["frames"], stored["context"], network, stored["width"])
    scales = _chosen(record["scales"], _SCALES)
    spread = scales["observed_spread"]
    noise = spread * max(record["loss"] ** 0.5, NOISE_FLOOR)
    scales["clock"] = record.get("clock", np.array([0, 1, 1], spread.dtype))
    scales["population"] = record.get("population", np.zeros(0, spread.dtype))
    scales["seen"] = record.get("seen")
    chosen = settings.get("substeps") is None and settings.get("tuned", True)
    integrator = _integrator(record, code)
    model = Model(
        space=ParamSpace(**_chosen(record["coordinates"], _COORDINATES)),
        scales=Scales(**scales),
        likelihood=_likelihood(
            code.physics,
            record.get("noise", noise.astype(spread.dtype)),
            record.get("families", ()),
        ),
        typical_start=record.get("typical_start", True),
        physics=code.physics,
        tiers=tiers,
        encoder=encoder,
        integrator=integrator,
    )
    kinds = record.get("interpolation")
    kinds = ("linear" if record["linear"] else "hold") if kinds is None else kinds
    restarts = record.get("restarts")
    return Fitted(
        model=model,
        weights=record["weights"],
        runs=tuple(
            KnownRun(*(run[key] for key in _KNOWN_RUN if key in run)) for run in record["runs"]
        ),
        grid_shape=tuple(record["grid_shape"]),
        window_lengths=tuple(record["ladder"]),
        interpolation=(kinds,) * len(code.physics.inputs)
        if isinstance(kinds, str)
        else tuple(kinds),
        restarts=None if restarts is None else dict(restarts),
        error_control=record.get("error_control", chosen and not integrator.adaptive),
        selected=record.get("selected"),
        training_range=record["reach"],
        completion=completion,
        pushes=record.get("pushes"),
        **{name: record[name] for name in _PLAIN},
    )


def data_record(data: Trajectories | None, most_bytes: int) -> dict[str, Any] | None:
    """The first runs that fit in `most_bytes`, or the first rows of a run that is too long."""
    if data is None:
        return None
    sizes = np.cumsum([run.t.nbytes + run.x.nbytes + run.u.nbytes for run in data])
    kept = data[: max(int(np.sum(sizes <= most_bytes)), 1)]
    if sizes[0] > most_bytes:
        kept = kept.rows(0, max(int(len(data[0]) * most_bytes / sizes[0]), 2))
    stated = [run.sd for run in kept if run.sd is not None]
    sides = [
        np.zeros((len(run), run.x.shape[-1])) if run.side is None else run.side for run in kept
    ]
    amounts = [run.amounts for run in kept if run.amounts is not None]
    return {
        "amounts": np.concatenate(amounts) if amounts else None,
        "sd": np.concatenate(stated) if len(stated) == len(kept) else None,
        "side": np.concatenate(sides) if any(run.side is not None for run in kept) else None,
        "complete": bool(sizes[-1] <= most_bytes),
        "names": kept.names,
        "units": [list(pair) for pair in data.units.items()],
        "dated": np.array([run.dated for run in kept]),
        "skipped": np.array([run.skipped for run in kept]),
        "lengths": np.array([len(run) for run in kept]),
        **{name: np.concatenate([getattr(run, name) for run in kept]) for name in "txu"},
    }


def data_from(record: Mapping[str, Any] | None, physics: Physics) -> Trajectories | None:
    if record is None:
        return None
    sd, amounts = record.get("sd"), record.get("amounts")
    joined = Trajectory(
        record["t"], record["x"], record["u"], "", sd=sd, amounts=amounts, side=record.get("side")
    )
    ends = record["lengths"].cumsum()
    skipped = record.get("skipped", 0 * ends).tolist()
    columns = zip(record["names"], record["dated"], skipped, record["lengths"], ends, strict=True)
    runs = [
        replace(joined[end - length : end], name=name, dated=bool(dated), skipped=cut, whole=None)
        for name, dated, cut, length, end in columns
    ]
    names = (physics.observed, physics.inputs, physics.impulse_columns)
    return Trajectories(tuple(runs), *names, units=dict(record.get("units", ())))


def _describe_family(family: Family, limits: tuple[float, float]) -> dict[str, Any]:
    """What the errors showed of it, beyond the physics' own `Noise`."""
    growth = {"growth": [family.level, family.usual]} if isinstance(family, Growing) else {}
    return growth | ({"limits": list(limits)} if np.isfinite(limits).any() else {})


def _likelihood(
    physics: Physics, levels: np.ndarray, shown: Sequence[Mapping[str, Any]]
) -> Likelihood:
    stated = Likelihood.of(physics)
    each = list(zip(shown or [{}] * len(levels), *stated.shape, strict=True))
    families = (Growing(*one["growth"]) if "growth" in one else family for one, family, _ in each)
    limits = (tuple(one.get("limits", own)) for one, _, own in each)
    return Likelihood(levels, tuple(families), tuple(limits))


def _integrator(record: Mapping[str, Any], code: Code) -> Integrator:
    stepping = _chosen(record["stepping"], _STEPPING)
    if record["solver"]["name"] != "LeapfrogMidpoint":
        return Integrator(build_solver(record["solver"], code.solver), **stepping)
    # The first release restarted it in each interval, so a single step was Euler's.
    return Integrator(solver_named("Euler" if stepping["substeps"] == 1 else "RK4"), **stepping)


def _chosen(record: Mapping[str, Any], names: tuple[str, ...]) -> dict[str, Any]:
    """Without the keys that a later release may have added."""
    return {name: record[name] for name in names}


def _entries(owner: Any, names: tuple[str, ...]) -> dict[str, Any]:
    return {name: getattr(owner, name) for name in names}
