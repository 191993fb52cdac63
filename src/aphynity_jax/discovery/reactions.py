"""The reactions that a network may lack. One rate for all of a reaction's species keeps mass."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import combinations_with_replacement, permutations, product

import numpy as np

from aphynity_jax.discovery.expressions import Candidate, Expression, Reaction, changes_of
from aphynity_jax.discovery.library import ONE, mass_action
from aphynity_jax.errors import AphynityError

# The candidates grow as their cube.
_MOST_SPECIES = 40
_KNEES = np.array([0.03, 0.3, 2.0])


def reactions(
    volumes: Mapping[int, float], catalysts: Sequence[int], values: np.ndarray
) -> Iterator[Candidate]:
    """Those among at most three species, by mass action, Michaelis-Menten or Hill kinetics.

    Args:
        volumes: Of the states that may react.
        catalysts: The variables that a rate may read.
        values: (variable, point).
    """
    if len(volumes) > _MOST_SPECIES:
        raise AphynityError(
            f"Reactions are searched among at most {_MOST_SPECIES} species, not {len(volumes)}. "
            "Name those that you suspect, with physics.changed(species=...), and fit again."
        )
    sides = [one for n in range(3) for one in combinations_with_replacement(volumes, n)]
    present = [i for i in catalysts if values[i].max() > 0]
    for taken, made in product(sides, sides):
        if set(taken) & set(made) or not 0 < len(taken + made) <= 3 or set(taken) - set(present):
            continue
        size = volumes[(taken + made)[0]]
        counts = {i: made.count(i) - taken.count(i) for i in made + taken}
        site = tuple(sorted((i, n * size / volumes[i]) for i, n in counts.items()))
        if len(taken) < 2 > len(made):
            yield from (Candidate(site, law) for law in _laws(taken, present, values))
        elif taken:
            # Two of one species are a further choice, as two different ones are.
            law, doubled = mass_action(taken), len(set(made)) < len(made)
            yield Candidate(site, replace(law, cost=law.cost + doubled * np.log(len(volumes))))


def _laws(
    taken: tuple[int, ...], catalysts: Sequence[int], values: np.ndarray
) -> Iterator[Expression]:
    """Of a conversion, a decay, or a synthesis from nothing."""
    others = [i for i in catalysts if i not in taken]
    yield mass_action(taken) if taken else ONE
    yield from (mass_action(sorted((*taken, i))) for i in others)
    # A substrate saturates its enzyme, and a regulator its gene.
    for i in taken or others:
        x = f"{{{i}}}"
        # A solver's rounding takes a concentration just below zero.
        hill = f"({{a}}**{{b}} + abs({x})**{{b}})"
        for knee in (_KNEES * values[i].max()).tolist():
            yield Expression(f"{x}/({{a}} + {x})", 5, (knee,))
            yield Expression(f"abs({x})**{{b}}/{hill}", 9, (knee, 3.0))
            if not taken:
                yield Expression(f"{{a}}**{{b}}/{hill}", 9, (knee, 2.0))
    pairs = [one for pair in product(taken, others) for one in permutations(pair)]
    for i, j in pairs:
        for knee in (_KNEES * values[j].max()).tolist():
            yield Expression(f"{{{i}}}*{{{j}}}/({{a}} + {{{j}}})", 6, (knee,))


def kinetics_of(term: Expression) -> tuple[str, list[int]]:
    """Its text with the variables numbered afresh, and those variables."""
    read = [*dict.fromkeys(map(int, re.findall(r"\{(\d+)\}", term.text)))]
    return re.sub(r"\{(\d+)\}", lambda one: f"{{{read.index(int(one[1]))}}}", term.text), read


def is_first_order(candidate: Candidate, volumes: Mapping[int, float]) -> bool:
    """Whether one species decays, or turns into or brings about one other, by mass action."""
    if kinetics_of(candidate.term)[0] != "{0}" or not candidate.term.reads <= volumes.keys():
        return False
    made = [count * volumes[state] for state, count in changes_of(candidate.site) if count > 0]
    taken = [volumes[state] for state, count in changes_of(candidate.site) if count < 0]
    return not made or np.allclose(sum(made), taken or volumes[changes_of(candidate.site)[0][0]])


def scheme(reaction: Reaction, names: Sequence[str], volumes: Mapping[str, float]) -> str:
    """As "A + B -> C"."""
    amounts = {names[i]: change * volumes[names[i]] for i, change in reaction}
    unit = volumes[names[min(reaction, key=lambda one: (one[1] > 0, one[0]))[0]]]

    def side(sign: int) -> str:
        counts = ((name, round(sign * amount / unit)) for name, amount in amounts.items())
        return " + ".join(f"{n} " * (n > 1) + name for name, n in counts if n > 0) or "nothing"

    return f"{side(-1)} -> {side(1)}"
