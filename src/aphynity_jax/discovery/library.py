"""The terms that a formula may be built from, and what each costs in nats.

A term is a product of powers, perhaps times one other function. Its cost stands for the choices
made in writing it. A function of a quantity with a unit gets an inner constant, whose trials come
from the data's range. To add a kind of term, add it to `_functions`.
"""

import itertools
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

import numpy as np

from aphynity_jax.discovery.expressions import Expression, Variable

ONE = Expression("1", 1.0)
_TRIALS = 7


def library(
    variables: Sequence[Variable],
    values: np.ndarray,
    steps: np.ndarray,
    reads: Sequence[int],
    rates: Collection[int] = (),
    origin: float = 0.0,
) -> list[Expression]:
    """Cheapest first. A term with constants comes once for each trial of them.

    Args:
        values: (variable, point).
        steps: (variable,) the usual size of its change from one row to the next, when it changes.
        reads: The variables that may be read.
        rates: Those that are the derivative of another. Their unit holds a time, so none is an
            angle, or of a kind with what is not a rate.
        origin: When the data begin. Time counts from there, since a clock's zero means nothing.
    """
    clock = next((i for i in reads if variables[i].name == "t"), None)
    if clock is not None and origin:
        elapsed = values - origin * (np.arange(len(values)) == clock)[:, None]
        since = f"({{{clock}}} {'-' if origin > 0 else '+'} {abs(origin):.16g})"
        texts = (
            (one, one.text.replace(f"{{{clock}}}", since))
            for one in library(variables, elapsed, steps, reads, rates)
        )
        return [replace(one, text=text.replace(f"({since})", since)) for one, text in texts]
    steps = np.where(np.isin(np.arange(len(steps)), list(rates)), np.inf, steps)
    plain = [i for i in reads if not variables[i].order]
    powers = [term for degree in (1, 2, 3) for term in _powers(plain, degree)]
    functions = [term for i in plain for term in _functions(f"{{{i}}}", values[i], steps[i])]
    for i, j in itertools.combinations(plain, 2):
        # A difference means something only between quantities of one kind.
        overlap = max(values[[i, j]].min(axis=1)) < min(values[[i, j]].max(axis=1))
        if overlap and (i in rates) == (j in rates):
            functions += _differences(f"({{{i}}} - {{{j}}})", values[i] - values[j], steps[[i, j]])
    found = [ONE, *powers, *functions]
    found += [Expression(f"{{{i}}}**{n}", 1.5 + n / 2) for i in plain for n in (4, 5)]
    # Products grow as the cube of the variables, so with many the costlier kinds are left out.
    dearest = 3 if len(plain) <= 5 else 2 if len(plain) <= 12 else 0
    found += [product(a, b) for a in powers if a.cost < dearest for b in functions]
    fixed = [term for term in functions if not term.constants]
    if len(plain) <= 5:
        found += [product(a, b) for a, b in itertools.combinations_with_replacement(fixed, 2)]
    for i in (i for i in reads if variables[i].order):
        found.append(Expression(f"{{{i}}}", 1.0 + variables[i].order / 2))
        found += [Expression(f"{{{j}}}*{{{i}}}", 3.0) for j in plain if variables[i].order == 1]
    return sorted(found, key=lambda term: term.cost)


def _powers(variables: Sequence[int], degree: int) -> Iterator[Expression]:
    return map(mass_action, itertools.combinations_with_replacement(variables, degree))


def mass_action(factors: Sequence[int]) -> Expression:
    """The product of these variables."""
    counts = Counter(factors).items()
    text = "*".join(f"{{{i}}}" if n == 1 else f"{{{i}}}**{n}" for i, n in counts)
    return Expression(text, len(factors) + (len(counts) - 1) / 4)


def product(first: Expression, second: Expression) -> Expression:
    """Only the second may have constants."""
    if first == second:
        return Expression(f"({first.text})**2", first.cost + 1.5)
    if first.text.startswith("1/"):
        first, second = second, first
    rest = second.text[1:] if second.text.startswith("1/") else f"*{second.text}"
    return Expression(
        first.text + rest, first.cost + second.cost, second.constants, is_product=True
    )


def _functions(x: str, values: np.ndarray, step: float) -> Iterator[Expression]:
    low, high, size = values.min(), values.max(), np.abs(values).max()
    if not high - low > 1e-6 * size:
        return
    # Knees from well below the data to somewhat above them.
    knees = np.geomspace(max(np.abs(values).min() / 3, size / 100), 2 * size, _TRIALS)
    rates = np.geomspace(0.7, 12, 4) / (high - low)

    def tried(text: str, cost: float, *trials: np.ndarray) -> list[Expression]:
        combinations = itertools.product(*(trial.tolist() for trial in trials))
        return [Expression(text.replace("@", x), cost, constants) for constants in combinations]

    if _may_be_angle(values, step):
        yield from (
            tried("sin(@)", 3) + tried("cos(@)", 3) + tried("tan(@)", 5) + tried("1/tan(@)", 5)
        )
    if low < 0 < high:
        yield from tried("sign(@)", 3) + tried("@*abs(@)", 3) + tried("abs(@)", 3.5)
    if low > 0 or high < 0:
        yield from tried("1/@", 3) + tried("1/@**2", 4)
    if low > 0:
        yield from tried("sqrt(@)", 3) + tried("log(@)", 3.5)
        yield from tried("@**{a}", 6, np.array([-1.5, -0.5, 0.3, 0.7, 1.5, 2.5]))
        yield from tried("exp(-{a}/@)", 6.5, rates * max(low, size / 10) * high)
        yield from tried("@**{b}/({a}**{b} + @**{b})", 9, knees[1:-1], np.array([1.5, 6.0]))
    if low > -size / 100:
        yield from tried("@/({a} + @)", 5, knees) + tried("1/({a} + @)", 6, knees)
        yield from tried("@/({a} + @ + @**2/{b})", 8, knees[:-2], knees[2:])
    for n in (2, 3, 4, 5) if low > -size / 100 else (2,):
        yield from tried(f"@**{n}/({{a}} + @**{n})", 5 + n / 2, knees**n)
        yield from tried(f"1/({{a}} + @**{n})", 5.5 + n / 2, knees**n)
    yield from tried("@/({a} + @**2)", 6, knees**2)
    yield from tried("exp({a}*@)", 5.5, np.append(-rates, rates)) + tried(
        "tanh({a}*@)", 6.5, 4 / knees
    )
    middles = low + (high - low) * np.array([0.13, 0.37, 0.61, 0.87])
    yield from tried("1/(1 + exp({a}*({b} - @)))", 9, np.append(-rates[2:], rates[2:]) * 2, middles)


def _differences(x: str, values: np.ndarray, steps: np.ndarray) -> list[Expression]:
    """They are blind to an offset that the two quantities share, as temperatures do."""
    shapes = {"@": 2.0, "@**2": 4.0, "@**3": 4.0, "@*abs@": 4.5}
    if _may_be_angle(values, steps.max()):
        shapes |= {"sin@": 4.0, "cos@": 4.5}
    return [Expression(text.replace("@", x), cost) for text, cost in shapes.items()]


def _may_be_angle(values: np.ndarray, step: float) -> bool:
    """Whether it could be in radians: it turns far enough for a sine to bend, and the rows follow
    each turn. The sine of anything else is a random number.
    """
    return bool(np.ptp(values) > 0.5 and step < np.pi / 2)
