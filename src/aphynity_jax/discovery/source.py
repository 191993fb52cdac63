"""The completed model, as Python."""

import keyword
from collections.abc import Mapping, Sequence
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from aphynity_jax.discovery.screening import Candidate
from aphynity_jax.models.param_space import slots
from aphynity_jax.models.physics import Physics

_TEMPLATE = '''\
def complete(known):
    """The known physics, with the terms that `aphynity explain` found."""
    from dataclasses import replace

    import jax.numpy as jnp

    import aphynity_jax as ap

    def field(t, state, inputs, params):
{lines}
        return known.rate(t, state, inputs, params) + added

    params = dict(known.params)
{guesses}
    return ap.Physics(
        field,
        known.states,
        inputs=known.inputs,
        observed=known.observed,
        params=params,
        observe=known.observe,
        initial=known.initial,
        grid=known.grid,
        start=known.start,
        start_time=known.start_time,
        breakpoints=known.breakpoints,
        noise=known.noise,
    )
'''
_ENDING = "\n\nphysics = complete(physics)\nresidual = None\n"
_TAKEN = ("t", "state", "inputs", "params", "known", "added", "grid", "jnp")


def completing_function(
    physics: Physics, formula: Sequence[tuple[Candidate, float]], values: Mapping[str, Any]
) -> str:
    """The text of `complete(known)`. The fitted `values` and coefficients are its guesses."""
    names = (*physics.states, *physics.inputs)
    variables = [name if _is_plain(name) else f"_{i}" for i, name in enumerate(names)]
    places = [f"state[..., {i}]" for i in range(len(physics.states))]
    places += [f"inputs[..., {i}]" for i in range(len(physics.inputs))]
    used = sorted(set().union(*(term.reads for (_, term), _ in formula)))
    lines = [f"{variables[i]} = {places[i]}" for i in used]
    lines += ["grid = known.grid"] * any(term.spatial for (_, term), _ in formula)
    lines.append("added = jnp.zeros_like(state)")
    guesses = [
        f"params[{name!r}] = replace(params[{name!r}], guess="
        f"{_within(physics.params[name], values[name])!r})"
        for name in slots(physics)
    ]
    unused = (name for i in count(1) if (name := f"c{i}") not in physics.params)
    for ((state, term), coefficient), name in zip(formula, unused, strict=False):
        code = term.code.format(*variables)
        lines.append(f"added = added.at[..., {state}].add(params[{name!r}] * {code})")
        guesses.append(f"params[{name!r}] = ap.Param({coefficient:.7g})")
    return _TEMPLATE.format(
        lines="\n".join(" " * 8 + line for line in lines),
        guesses="\n".join(" " * 4 + line for line in guesses),
    )


def completed_physics(function: str, physics: Physics) -> Physics:
    names: dict[str, Any] = {}
    exec(function, names)
    return names["complete"](physics)


def completed_file(function: str, model: bytes) -> bytes:
    """The user's model file, and after it the lines that complete its physics."""
    return model.rstrip() + f"\n\n\n{function}{_ENDING}".encode("ascii", "backslashreplace")


def _within(param: Any, value: Any) -> Any:
    """Rounding may have put a value a hair past its bound, which `Param` would refuse."""
    return np.clip(value, *param.arrays()[1:]).tolist()


def _is_plain(name: str) -> bool:
    """In ASCII, since the file that it joins may have any encoding."""
    usable = name.isascii() and name.isidentifier() and not keyword.iskeyword(name)
    return usable and name not in _TAKEN and not name.startswith("_")


def is_completed_file(path: Path) -> bool:
    return path.is_file() and path.read_bytes().endswith(_ENDING.encode())
