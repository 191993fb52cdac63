"""The completed model, as Python."""

import re
from collections.abc import Mapping
from dataclasses import replace
from itertools import count
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from aphynity_jax.discovery.expressions import Sum, Variable, checked_expression
from aphynity_jax.discovery.sites import Sites
from aphynity_jax.inference.fitted import Completion
from aphynity_jax.model.model import Model, cast
from aphynity_jax.model.param_space import ParamSpace, numeric_params, slots
from aphynity_jax.model.physics import Physics
from aphynity_jax.model.terms import Weights, networks_of

_TEMPLATE = '''\
def complete(known):
    """The known physics, with the terms and laws that `aphynity explain` found."""
    from dataclasses import replace

    import jax.numpy as jnp

    import aphynity_jax as ap

    known = known.sealed()

    def field(t, state, inputs, params):
        added = jnp.zeros_like(state)
{terms}
        return known.rate(t, state, inputs, params) + added

    laws = dict(known.laws)
{laws}
    params = dict(known.params)
{guesses}
    return known.changed(field=field, params=params, laws=laws)
'''
_LAW = "lambda t, state, inputs, params:"
_ENDING = "\n\nphysics = complete(physics)\nresidual = None\n"


_AMENDING = '''\
def complete(known):
    """The known physics, with the {what} that `aphynity explain` found."""
    from dataclasses import replace

    import jax.numpy as jnp

    import aphynity_jax as ap

    known = known.sealed()
    params = dict(known.params)
{guesses}
{body}
'''
_WITH_LAG = """\

    def field(t, state, inputs, params):
        rates, lag = known.rate(t, state[:-1], inputs, params), state[-1]
        return jnp.append(rates{in_field}, {rate})

    def observe(t, state, inputs, params):
        return known.output(t, state[:-1], inputs, params){in_reading}

    def without_lag(law):
        return lambda t, state, inputs, params: law(t, state[:-1], inputs, params)

    return known.changed(
        field=field,
        observe={observe},
        states=(*known.states, {name!r}),
        params=params,
        laws={{name: without_lag(law) for name, law in known.laws.items()}},
    )"""


class Delay(NamedTuple):
    """An input arrives so late."""

    input: str
    time: float


class Lag(NamedTuple):
    """A state that follows a `source` with a time constant, and acts by its distance from that.

    Attributes:
        place: The state in whose equation it acts, or if `in_reading` the observed quantity.
        leak: A second source, with its time constant.
    """

    source: str
    time: float
    place: str
    in_reading: bool
    gain: float
    leak: tuple[str, float] | None


def amendment_of(physics: Physics, change: Delay | Lag, guesses: list[Any]) -> Completion:
    kind = "delay" if isinstance(change, Delay) else "lag"
    return Completion(physics, {kind: list(change), "functions": [], "guesses": guesses})


def added_names(physics: Physics, change: Delay | Lag) -> list[str]:
    """A delay's, or those of a lag, its time constant, its gain and its second time constant."""
    endings = ("delay",) if isinstance(change, Delay) else ("lag", "tau", "gain", "leak_tau")
    taken = {*physics.params, *physics.columns, *physics.variables, *physics.observed}
    names = (f"{change[0]}_{ending}" for ending in endings)
    return [next(one for k in count() if (one := name + "_" * k) not in taken) for name in names]


def _amending_function(physics: Physics, recipe: Mapping[str, Any]) -> str:
    guesses = [
        f"{_guessed(physics, name, value)})"
        for name, value in zip(slots(physics), recipe["guesses"], strict=True)
    ]

    def parameter(name: str, value: float, positive: bool = True) -> str:
        guesses.append(f"params[{name!r}] = ap.Param({float(value):.9g}{', lower=0.0' * positive})")
        return f"params[{name!r}]"

    def variable(name: str) -> str:
        known = (*physics.states, *physics.inputs).index(name) - len(physics.states)
        return f"state[{known + len(physics.states)}]" if known < 0 else f"inputs[{known}]"

    if "delay" in recipe:
        delay = Delay(str(recipe["delay"][0]), recipe["delay"][1])
        (name,) = added_names(physics, delay)
        parameter(name, delay.time)
        delays = f"known.delays | {{{delay.input!r}: {name!r}}}"
        body = f"    return known.changed(params=params, delays={delays})"
        return _AMENDING.format(what="delay", guesses=_indented(guesses, 4), body=body)
    lag = Lag(*recipe["lag"])
    name, time, gain, leak = added_names(physics, lag)
    rate = f"({variable(lag.source)} - lag) / {parameter(time, lag.time)}"
    place = (physics.observed if lag.in_reading else physics.states).index(lag.place)
    distance = f"state[-1] - {variable(lag.source)}"
    acts = f".at[{place}].add({parameter(gain, lag.gain, False)} * ({distance}))"
    if lag.leak:
        rate += f" + ({variable(lag.leak[0])} - lag) / {parameter(leak, lag.leak[1])}"
    body = _WITH_LAG.format(
        name=name,
        rate=rate,
        in_field="" if lag.in_reading else acts,
        in_reading=acts if lag.in_reading else "",
        observe="observe" if lag.in_reading else "known.observe and observe",
    )
    return _AMENDING.format(what="state", guesses=_indented(guesses, 4), body=body)


def completion_of(sites: Sites, formula: Sum, values: Mapping[str, Any]) -> Completion:
    """The fitted `values` and terms give its guesses."""
    physics = sites.known.physics
    recipe = {
        "terms": [
            [
                [*map(list, site)] if isinstance(site, tuple) else site,
                term.text,
                float(value),
                [*map(float, term.constants)],
            ]
            for (site, term), value in formula
        ],
        "variables": [list(variable) for variable in sites.variables],
        "functions": [[name, list(sites.reads[name])] for name in sites.functions],
        "shapes": [[name, list(shape)] for name, shape in sites.shapes.items()],
        "relative": sites.relative,
        "guesses": [np.asarray(values[name]).tolist() for name in slots(physics)],
    }
    return Completion(physics, recipe)


def completing_function(completion: Completion) -> str:
    """The text of `complete(known)`. A recipe may be a stranger's, so none of it gets in unread."""
    physics, recipe = completion
    if "terms" not in recipe:
        return _amending_function(physics, recipe)
    numeric, functions, relative = numeric_params(physics), completion.functions, recipe["relative"]
    shapes = {name: tuple(map(int, shape)) for name, shape in recipe["shapes"]}
    values = dict(zip(slots(physics), recipe["guesses"], strict=True))
    guesses = [
        _guessed(physics, name, values[name])
        + ", varies_with=(), prior=None" * (name in functions)
        + (", fixed=True)" if name in functions and name not in relative else ")")
        for name in slots(physics)
    ]
    guesses += [f"del params[{name!r}]" for name in shapes]
    unused = (name for i in count(1) if (name := f"c{i}") not in physics.params)
    variables = [
        Variable(name, int(base), int(order), axis if axis is None else int(axis)).code(physics)
        for name, base, order, axis in recipe["variables"]
    ]

    def parameter(value: float, signed: bool = False, fixed: bool = False) -> str:
        bound = f", {'lower' if value > 0 else 'upper'}=0.0" * signed + ", fixed=True" * fixed
        guesses.append(f"params[{(name := next(unused))!r}] = ap.Param({value:.9g}{bound})")
        return f"params[{name!r}]"

    terms, by_name = [], dict[str, list[str]]()
    for site, written, value, numbers in recipe["terms"]:
        term = checked_expression(written, numbers)
        # A population's typical value takes the place of its law's first coefficient.
        fixed = site in relative and site in functions and site not in by_name
        coefficient = parameter(value, isinstance(site, list), fixed)
        text = re.sub(r"\b([a-z]+)\(", r"jnp.\1(", term.text)
        constants = [parameter(constant, signed=True) for constant in term.constants]
        code = f"{coefficient} * {replace(term, text=text).written(variables, constants)}"
        if isinstance(site, int):
            terms.append(f"added = added.at[..., {site}].add({code})")
        elif not isinstance(site, str):
            terms.append(f"rate = {code}")
            terms += [f"added = added.at[..., {int(i)}].add({float(n)!r} * rate)" for i, n in site]
        else:
            by_name.setdefault(site, [] if site in functions else [f"params[{site!r}]"]).append(
                f"params[{site!r}] * {code}" if site in relative else code
            )
    laws = []
    for name, parts in by_name.items():
        law = " + ".join(parts)
        if name in shapes:
            laws.append(
                f"laws[{name!r}] = {_LAW} lambda _: jnp.broadcast_to({law}, {shapes[name]})"
            )
            continue
        lower, upper = (
            float(end) if np.isfinite(end) else None for end in numeric[name].arrays()[1:]
        )
        bounded = law if lower is upper is None else f"jnp.clip({law}, {lower}, {upper})"
        laws.append(f"laws[{name!r}] = {_LAW} {bounded}")
    return _TEMPLATE.format(
        laws=_indented(laws, 4), terms=_indented(terms, 8), guesses=_indented(guesses, 4)
    )


def completed_physics(completion: Completion) -> Physics:
    names: dict[str, Any] = {}
    exec(completing_function(completion), names)
    return names["complete"](completion.known)


def completed_file(function: str, model: bytes) -> bytes:
    """The user's model file, and after it the lines that complete its physics."""
    return model.rstrip() + f"\n\n\n{function}{_ENDING}".encode("ascii", "backslashreplace")


def _guessed(physics: Physics, name: str, value: ArrayLike) -> str:
    """A line that sets a guess, but for its closing bracket."""
    # Rounding may have put a value a hair past its bound, which `Param` would refuse.
    guess = np.clip(np.asarray(value, float), *numeric_params(physics)[name].arrays()[1:]).tolist()
    return f"params[{name!r}] = replace(params[{name!r}], guess={guess!r}"


def _indented(lines: list[str], spaces: int) -> str:
    return "\n".join(" " * spaces + line for line in lines)


def completed_model(
    leader: Model, weights: Weights, known: Model, physics: Physics
) -> tuple[Model, Weights]:
    """The search's `leader` as a model of the completed `physics`, whose guesses are its values."""
    space = ParamSpace.of(physics)
    z, old = space.coordinates(physics), slots(known.physics)
    for name, at in slots(physics).items():
        if name in old:
            # The runs' offsets are in the fit's own coordinates.
            z[at] = weights["physics"][old[name]]
            for part in ("unit", "lower", "upper"):
                getattr(space, part)[at] = getattr(known.space, part)[old[name]]
    model = cast(replace(leader, physics=physics, space=space, formulas=()), leader.dtype)
    learned = {term.place: weights["learned"][term.place] for term in networks_of(physics)}
    return model, weights | {"physics": z, "learned": learned}
