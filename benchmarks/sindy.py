"""PySINDy on a half-known system, over a grid of its settings.

The known terms are always in the model and are never thresholded: they are projected out of the
derivatives and of the library before PySINDy's optimiser sees either.
"""

import itertools
import json
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from scipy.integrate import cumulative_trapezoid

import aphynity_jax as ap

# From a state to the terms that are added to its derivative.
Terms = dict[str, list[str]]
# (term, states' names, (state, time) values) to the term's (time,) values.
Evaluate = Callable[[str, Sequence[str], np.ndarray], np.ndarray]
# A linear map of the rows of one run, and the derivative under it. (row, time) and (row, state).
Form = tuple[np.ndarray, np.ndarray]

_SMOOTHING, _SPANS = (5, 9, 15, 25), (5, 10, 20)
_THRESHOLDS = np.geomspace(1e-3, 3, 18)


def search(data: ap.Trajectories, known: list[dict[str, Any]], evaluate: Evaluate) -> list[Terms]:
    """Every model that some setting gives, best first by Schwarz's criterion.

    The criterion is taken on the integral form, so it is the same for every setting.
    """
    import pysindy

    states = data.observed

    def regression(forms: list[Form], state: str, terms: Sequence[str]) -> np.ndarray:
        """(row, [term, derivative]), less what the state's known terms account for."""

        def columns(texts: Sequence[str]) -> np.ndarray:
            values = (np.array([evaluate(t, states, run.x.T) for t in texts]) for run in data)
            parts = [
                form[0] @ v.reshape(-1, len(form[0].T)).T
                for form, v in zip(forms, values, strict=True)
            ]
            return np.nan_to_num(np.concatenate(parts), posinf=0, neginf=0)

        own = [term for term in known if term["state"] == state]
        target = np.concatenate([form[1][:, states.index(state)] for form in forms])
        for term in (term for term in own if term["fixed"]):
            target = target - term["coefficient"] * columns([term["term"]])[:, 0]
        table = np.column_stack([columns(terms), target])
        free = columns([term["term"] for term in own if not term["fixed"]])
        return (table - free @ np.linalg.lstsq(free, table)[0]) / (np.linalg.norm(target) + 1e-300)

    found: list[Terms] = []
    settings = [[_smoothed(run.t, run.x, rows) for run in data] for rows in _SMOOTHING]
    settings += [[_integrated(run.t, run.x, rows) for run in data] for rows in _SPANS]
    for forms, library in itertools.product(settings, _libraries(states)):
        tables = {}
        for state in states:
            terms = [
                t for t in library if not any(k["state"] == state and k["term"] == t for k in known)
            ]
            tables[state] = terms, regression(forms, state, terms)
        optimisers = [
            *(pysindy.STLSQ(size, alpha=1e-5, normalize_columns=True) for size in _THRESHOLDS),
            *(pysindy.FROLS(max_iter=count, normalize_columns=True) for count in (1, 2)),
        ]
        for optimiser in optimisers:
            model = {}
            for state, (terms, table) in tables.items():
                usable = np.flatnonzero(np.linalg.norm(table[:, :-1], axis=0) > 1e-9)
                if len(usable):
                    amounts = optimiser.fit(table[:, usable], table[:, -1:]).coef_[0]
                    model[state] = [terms[i] for i in usable[amounts != 0]]
            # PySINDy fits each equation by itself, so it may also keep just one's terms.
            found += [{state: terms} for state, terms in model.items() if terms]
            found.append({state: terms for state, terms in model.items() if terms})

    judge = [_integrated(run.t, run.x, _SPANS[1]) for run in data]
    count = sum(len(run) for run in data) / _SPANS[1]

    def criterion(model: Terms) -> float:
        total = np.log(count) * sum(map(len, model.values()))
        for state in states:
            table = regression(judge, state, model.get(state, []))
            left = table[:, -1] - table[:, :-1] @ np.linalg.lstsq(table[:, :-1], table[:, -1])[0]
            total += count * np.log(left @ left + 1e-300)
        return total

    return sorted({json.dumps(model): model for model in found}.values(), key=criterion)


def _libraries(states: Sequence[str]) -> Iterator[list[str]]:
    """Polynomials of each degree, alone and with sines, cosines and their products."""
    waves = [f"{function}({state})" for state in states for function in ("sin", "cos")]
    pairs = ["*".join(pair) for pair in itertools.combinations(waves, 2)]
    for degree in (1, 2, 3):
        products = itertools.combinations_with_replacement(("1", *states), degree)
        powers = [
            "*".join(s if one.count(s) == 1 else f"{s}**{one.count(s)}" for s in states if s in one)
            or "1"
            for one in products
        ]
        yield from (powers, powers + waves, powers + waves + pairs)


def _smoothed(t: np.ndarray, x: np.ndarray, rows: int) -> Form:
    import pysindy

    method = pysindy.SmoothedFiniteDifference(smoother_kws={"window_length": rows})
    return np.eye(len(t)), np.asarray(method(x, t))


def _integrated(t: np.ndarray, x: np.ndarray, rows: int) -> Form:
    """The weak form, which differentiates no data."""
    integral = cumulative_trapezoid(np.eye(len(t)), t, axis=0, initial=0)
    return integral[rows:] - integral[:-rows], x[rows:] - x[:-rows]
