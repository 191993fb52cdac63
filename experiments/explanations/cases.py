"""Each case fits with the defaults and no scope, explains, and only then looks at the truth."""

import time
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

import aphynity_jax as ap
from aphynity_jax.systems import pendulum, reaction_diffusion, wave
from experiments.explanations.coverage import coverage
from experiments.explanations.textbook import CHAIN, SYSTEMS, System

REAL = "real-pendulum"
Record = dict[str, Any]


def cases(swing: Path | None) -> dict[str, Callable[[Path], Record]]:
    """Name to a function of a folder for its report. `swing` is the real pendulum's file."""
    found: dict[str, Callable[[Path], Record]] = {
        "pendulum": partial(_paper, pendulum, "incomplete"),
        "complete-pendulum": partial(_paper, pendulum, "complete"),
        "product": _product,
        **{name: partial(_textbook, system) for name, system in SYSTEMS.items()},
        "reaction-diffusion": partial(_paper, reaction_diffusion, "incomplete"),
        "wave": partial(_paper, wave, "incomplete"),
        "ten-states": _ten_states,
        "coverage": coverage,
        "coverage-correlated": partial(coverage, correlation=0.7),
    }
    return found if swing is None else found | {REAL: partial(_real_pendulum, swing)}


def _explained(
    folder: Path,
    physics: ap.Physics,
    data: ap.Trajectories,
    truth: Mapping[str, Any],
    **options: Any,
) -> tuple[ap.Explanation, Record]:
    result = ap.fit(physics, data, out=folder, overwrite=True, **options)
    wall, cpu = time.perf_counter(), time.process_time()
    found = ap.explain(result, data)
    found.save(folder)

    def errors(params: Mapping[str, Any]) -> dict[str, float]:
        return {name: 100 * (params[name] / truth[name] - 1) for name in params if name in truth}

    kept = ("verdict", "terms", "held_out_errors", "warnings")
    return found, {name: getattr(found, name) for name in kept} | {
        "scope": result.metrics["scope"],
        "fit_error_percent": errors(result.params),
        "refit_error_percent": errors(found.params),
        "covered": {
            name: bool(low <= truth[name] <= high)
            for name, (low, high) in found.intervals.items()
            if name in truth
        },
        "explain_seconds": time.perf_counter() - wall,
        "explain_cpu_seconds": time.process_time() - cpu,
    }


def _paper(system: Any, family: str, folder: Path) -> Record:
    splits, physics = system.simulate(), system.physics(family)
    return _explained(
        folder, physics, splits.train, splits.true_params, validation=splits.validation
    )[1]


def _textbook(system: System, folder: Path) -> Record:
    physics, (state, term, _) = system.physics(), system.missing
    found, record = _explained(folder, physics, system.simulate(physics), system.params)
    named = {name: list(terms) for name, terms in found.terms.items()}
    return record | {"removed": system.missing, "right_term_alone": named == {state: [term]}}


def _product(folder: Path) -> Record:
    def field(t: Any, x: Any, u: Any, params: dict[str, Any]) -> Any:
        return jnp.array([x[1], -params["a"] * params["b"] * jnp.sin(x[0])])

    physics = ap.Physics(field, pendulum.STATES, params={"a": 0.7, "b": 0.7})
    return _explained(folder, physics, pendulum.simulate().train, {})[1]


def _ten_states(folder: Path) -> Record:
    """The one case with a scope: the one that `Residual.auto()` finds."""
    physics = CHAIN.physics()
    data = CHAIN.simulate(physics)
    return _explained(folder, physics, data, CHAIN.params, residual=ap.Residual.auto())[1]


def _real_pendulum(path: Path, folder: Path) -> Record:
    def field(t: Any, x: Any, u: Any, params: dict[str, Any]) -> Any:
        return jnp.array([x[1], params["w2"] * jnp.sin(x[0])])

    def read(part: str) -> ap.Trajectories:
        columns = {"angle": f"Y_{part}:1", "rate": f"Y_{part}:2"}
        return ap.read_data(path, physics, time=f"Time_{part}", columns=columns)

    physics = ap.Physics(field, pendulum.STATES, params={"w2": ap.Param(40.0, lower=0.0)})
    found, record = _explained(folder, physics, read("id"), {})
    test = read("vad")
    measured, bands = np.concatenate([run.x[:, 0] for run in test]), found.predict(test)
    centre, low, high = (
        np.concatenate([getattr(band, part)[:, 0] for band in bands])
        for part in ("observed", "low", "high")
    )
    return record | {
        "w2": found.params["w2"],
        "test_rmse": float(np.sqrt(np.mean((centre - measured) ** 2))),
        "test_share_in_band": float(np.mean((low <= measured) & (measured <= high))),
    }
