"""Cases that simulate their own data."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax.numpy as jnp

import aphynity_jax as ap
from aphynity_jax.systems import pendulum, reaction_diffusion, wave
from experiments.explanations.coverage import coverage
from experiments.explanations.record import Record, explained
from experiments.explanations.textbook import CHAIN, SYSTEMS, System


def simulated() -> dict[str, Callable[[Path], Record]]:
    """From a case's name to a function of a folder for its report."""
    return {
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


def _paper(system: Any, family: str, folder: Path) -> Record:
    splits, physics = system.simulate(), system.physics(family)
    return explained(
        folder, physics, splits.train, splits.true_params, validation=splits.validation
    )[1]


def _textbook(system: System, folder: Path) -> Record:
    physics, (state, term, _) = system.physics(), system.missing
    found, record = explained(folder, physics, system.simulate(physics), system.params)
    named = {name: list(terms) for name, terms in found.terms.items()}
    return record | {"removed": system.missing, "right_term_alone": named == {state: [term]}}


def _product(folder: Path) -> Record:
    def field(t: Any, x: Any, u: Any, params: dict[str, Any]) -> Any:
        return jnp.array([x[1], -params["a"] * params["b"] * jnp.sin(x[0])])

    physics = ap.Physics(field, pendulum.STATES, params={"a": 0.7, "b": 0.7})
    return explained(folder, physics, pendulum.simulate().train, {})[1]


def _ten_states(folder: Path) -> Record:
    """The one case with a scope: the one that `Residual.auto()` finds."""
    physics = CHAIN.physics()
    data = CHAIN.simulate(physics)
    return explained(folder, physics, data, CHAIN.params, residual=ap.Residual.auto())[1]
