"""A formula as the text that users read: terms by equation, and laws by parameter."""

import re
from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from aphynity_jax.discovery.expressions import Candidate, Expression, Site, Sum, changes_of
from aphynity_jax.discovery.formula import Fit
from aphynity_jax.discovery.reactions import scheme
from aphynity_jax.discovery.screening import Screen
from aphynity_jax.discovery.sites import Sites
from aphynity_jax.model.param_space import separate_slots, slots

Amount = TypeVar("Amount", float, list[float])


def added(terms: Sequence[tuple[str, float]], digits: int = 4) -> str:
    """As in "+ 2*x - 0.5/y"."""

    def times(text: str) -> str:
        return "" if text == "1" else text[1:] if text.startswith("1/") else f"*{text}"

    return " ".join(
        f"{'-' if c < 0 else '+'} {abs(c):.{digits}g}{times(text)}" for text, c in terms
    )


def laws_of(fit: Fit, digits: int = 6) -> dict[str, str]:
    """Python text for each parameter that is a function. A per-run constant keeps its name.

    That of a population is the typical run's.
    """
    sites, model, found = fit.candidates.sites, fit.estimate.model, {}
    values, places = model.space.flat_values(fit.estimate.weights["physics"]), slots(model.physics)
    for name in sites.parameters:
        terms = [(term.written(sites.names), c) for (site, term), c in fit.formula if site == name]
        if not terms:
            continue
        text = added([(term, c * _unit(fit, name)) for term, c in terms], digits)
        if name in sites.functions:
            found[name] = text[2:] if text[0] == "+" else f"-{text[2:]}"
        else:
            own = places[name] in separate_slots(model.physics)
            found[name] = f"{name if own else f'{values[places[name]]:.{digits}g}'} {text}"
    return found


def equations_of(fit: Fit) -> list[str]:
    sites, by_state = fit.candidates.sites, dict[int, list[tuple[str, float]]]()
    for (site, term), value in fit.formula:
        if isinstance(site, int):
            by_state.setdefault(site, []).append((term.written(sites.names), value))
    states = sites.known.physics.states
    lines = [f"d({states[i]})/dt = known physics {added(terms)}" for i, terms in by_state.items()]
    for (site, term), value in fit.formula:
        if isinstance(site, tuple):
            lines.append(
                f"{_place(site, sites)} = {added([(term.written(sites.names), value)])[2:]}"
            )
    return [*(f"{name} = {law}" for name, law in laws_of(fit, 4).items()), *lines]


def _place(site: Site, sites: Sites) -> str:
    if isinstance(site, tuple):
        return f"rate of {scheme(site, sites.names, sites.known.physics.species)}"
    return site if isinstance(site, str) else f"d({sites.names[site]})/dt"


def terms_of(fit: Fit, amounts: Sequence[Amount]) -> dict[str, dict[str, Amount]]:
    """`amounts` of each term that adds to an equation, by state and text."""
    sites, found = fit.candidates.sites, dict[str, dict[str, Amount]]()
    pairs = zip(fit.formula, amounts, strict=False)
    each = ((at, one.term, amount) for (one, _), amount in pairs for at in changes_of(one.site))
    for (site, count), term, amount in each:
        # A plain difference is two terms with one coefficient.
        both = re.fullmatch(r"\((\{\d+\}) - (\{\d+\})\)", term.text)
        parts = [(Expression(both[1], 1), 1), (Expression(both[2], 1), -1)] if both else [(term, 1)]
        own = found.setdefault(sites.known.physics.states[site], {})
        for part, sign in parts:
            text, signed = part.written(sites.names), np.multiply(sign * count, amount)
            own[text] = np.add(
                own.get(text, 0), np.sort(signed) if signed.ndim else signed
            ).tolist()
    return found


def common_sites(formulas: Sequence[Sum], screen: Screen) -> set[Site]:
    """The equations and functions on which all of them act."""
    sites = screen.sites

    def states(candidate: Candidate) -> set[Site]:
        """A law acts where its parameter does."""
        site = candidate.site
        if not isinstance(site, str):
            return {state for state, _ in changes_of(site)}
        if site in sites.functions:
            return {site}
        slopes = screen.responses.slopes[..., sites.parameters.index(site)]
        return set(np.flatnonzero(slopes.any(axis=0)).tolist())

    return set.intersection(*(set().union(*(states(c) for c, _ in one)) for one in formulas))


def shared_facts(formulas: Sequence[Sum], screen: Screen) -> str:
    """What they all agree on: where they act, what they read, and the shape of the first."""
    sites, acts = screen.sites, common_sites(formulas, screen)
    reads = [set().union(*(candidate.term.reads for candidate, _ in one)) for one in formulas]
    if not all(formulas):
        return "The physics alone is one of them."
    places = [_place(site, sites) for site in acts]
    facts = [f"act on {' and '.join(sorted(places))}"] if acts else ["do not agree where they act"]
    if common := sorted(set.intersection(*reads)):
        facts.append(f"depend on {' and '.join(sites.names[i] for i in common)}")
    text = f"They {', and '.join(facts)}."
    if len(own := {one.site for one, _ in formulas[0]}) == 1 and len(reads[0]) == 1:
        (variable,), (site,) = reads[0], own
        curve = sum(c * screen.values(one.term) for one, c in formulas[0] if one.site == site)
        shape = _shape(screen.responses.values[variable], np.asarray(curve))
        text += f" Over the data, the best {shape} with {sites.names[variable]}."
    return text


def _unit(fit: Fit, site: Site) -> float:
    """What a coefficient of one at this site amounts to, in the typical run."""
    if site not in fit.candidates.sites.relative:
        return 1.0
    model, z = fit.estimate.model, fit.estimate.weights["physics"]
    return float(model.space.flat_values(z)[slots(model.physics)[str(site)]])


def _shape(x: np.ndarray, y: np.ndarray) -> str:
    y = np.interp(np.linspace(x.min(), x.max(), 33), np.sort(x), y[np.argsort(x)])
    turns = np.sign(np.diff(y)[np.abs(np.diff(y)) > np.ptp(y) / 1e3])
    words = {1.0: "rises", -1.0: "falls"}
    course = [words[one] for i, one in enumerate(turns) if i == 0 or one != turns[i - 1]]
    if len(course) != 1:
        return " and then ".join(course) if len(course) == 2 else "wavers"
    early, late = abs(y[16] - y[0]), abs(y[32] - y[16])
    pace = " ever faster" if late > 1.2 * early else " ever more slowly" * int(early > 1.2 * late)
    return course[0] + pace
