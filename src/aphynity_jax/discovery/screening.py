"""Sparse regression of the learned residual: a first formula, and a shortlist of other terms."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from aphynity_jax.data.windows import Windows
from aphynity_jax.discovery.subsets import DISTINCT, Regression, Subset
from aphynity_jax.discovery.terms import Term, evaluate
from aphynity_jax.errors import AphynityError
from aphynity_jax.inference.field_sample import FieldSample
from aphynity_jax.inference.simulation import WindowIndex, simulate
from aphynity_jax.inference.state_estimates import StateEstimates, first_estimates

_MOST_CANDIDATES = 160
_MOST_GRID_CANDIDATES = 24
_LONGEST = 8
# A network is no truer than this share of its square, and each term must gain this much.
_NETWORK_ERROR, _GAIN = 1e-3, 0.25


class Candidate(NamedTuple):
    """A term in the derivative of one state."""

    state: int
    term: Term


@dataclass(frozen=True, eq=False)
class Shortlist:
    """
    Attributes:
        candidates: The terms that are worth trying on the trajectories.
        units: For each, the coefficient at which it is as large as its state's whole derivative.
        coefficients: Of the first formula; zero for a candidate that is not in it.
        shift: The first-order change of z that takes over the rest of the learned residual.
    """

    candidates: tuple[Candidate, ...]
    units: np.ndarray
    coefficients: np.ndarray
    shift: np.ndarray


def screen(
    sample: FieldSample,
    track: StateEstimates,
    terms: Sequence[Term],
    extra: Sequence[Term],
    sees: Mapping[str, Collection[str]],
) -> Shortlist:
    """
    Args:
        terms: The default library.
        extra: The user's terms. They reach the shortlist, unless they repeat simpler ones.
        sees: For each state that may be added to, the names that its default terms may read.
    """
    model, terms = sample.model, [*terms, *extra]
    values = sample.apply(jax.vmap(partial(evaluate, terms, model.physics)))
    for term, column in zip(terms, values.T, strict=True):
        if term in extra and not np.isfinite(column).all():
            raise AphynityError(
                f"The term {term.name!r} is not finite at every state in the data. Guard it, as "
                "in sqrt(abs(x))."
            )
    kept = _distinct(values)
    terms, values, known = [terms[i] for i in kept], values[:, kept], sample.known()
    learned = bool(np.any(model.scales.output))
    target = sample.learned() if learned else _defects(sample, track)
    states = [i for i, name in enumerate(model.physics.states) if name in sees]
    first, priority = [], []
    for i in states:
        seen = {sample.names.index(name) for name in sees[model.physics.states[i]]}
        within = np.array([term.reads <= seen or term in extra for term in terms])
        columns = np.concatenate([known[:, i, :-1], values * within, target[:, i, None]], axis=1)
        free = np.arange(columns.shape[1] - 1) < known.shape[-1] - 1
        subset, order = _sparse_fit(Regression(columns.T @ columns, free), terms)
        first.append(np.isin(np.arange(len(terms)), list(subset) if learned else []))
        priority.append(np.where([term in extra for term in terms], -np.inf, order))
        priority[-1][~within] = np.inf

    most = _MOST_GRID_CANDIDATES if sample.x.ndim > 2 else _MOST_CANDIDATES
    flat = np.argsort(np.ravel(priority), kind="stable")[: most + len(extra) * len(states)]
    flat = flat[np.ravel(priority)[flat] < np.inf]
    row, column = np.unravel_index(np.sort(flat), np.shape(priority))
    state, on = np.array(states)[row], np.array(first)[row, column]
    # One regression for all states, since they share the physical parameters.
    design = values[:, None, column[on]] * (np.arange(target.shape[1])[:, None] == state[on])
    design = np.concatenate([known[..., :-1], design, learned * target[..., None]], axis=-1)
    design = design.reshape(-1, design.shape[-1])
    amounts = Regression(design.T @ design, np.ones(design.shape[1] - 1, bool)).solution(Subset())
    shift, coefficients = amounts[: known.shape[-1] - 1], np.zeros(len(state))
    coefficients[on] = amounts[len(shift) :]

    spread = np.asarray(model.state_spread, float)[state]
    rates = np.maximum(_rms(known[..., -1]) + _rms(target), 1 / np.ptp(sample.table.t))
    return Shortlist(
        tuple(Candidate(int(i), terms[j]) for i, j in zip(state, column, strict=True)),
        spread * rates[state] / _rms(values)[column],
        spread * coefficients,
        shift,
    )


def _sparse_fit(regression: Regression, terms: Sequence[Term]) -> tuple[Subset, np.ndarray]:
    """The best short formula for one state, and the place of each term in the queue."""
    found, complexity = regression.search(_LONGEST), np.array([term.complexity for term in terms])
    floor = _NETWORK_ERROR * found[Subset()] + 1e-300

    def cost(subset: Subset) -> float:
        return np.log(found[subset] + floor) + _GAIN * np.sum(1 + complexity[list(subset)] / 10)

    ranked = sorted(found, key=cost)
    rivals = list(dict.fromkeys(i for subset in ranked[:200] for i in sorted(subset)))
    next_best = np.argsort(-regression.gains(ranked[0]))
    # The formula's own terms, then in turn a simple one, a rival and what it lacks most.
    place = np.argsort(np.argsort(complexity, kind="stable")).astype(float)
    for queue in (rivals[len(ranked[0]) :], next_best):
        place[queue] = np.minimum(place[queue], np.arange(len(queue)))
    place[list(ranked[0])] = -1
    return ranked[0], place


def _defects(sample: FieldSample, track: StateEstimates) -> np.ndarray:
    """Without a network: the rate that the physics lacks to reach each next measurement."""
    model, table, physics = sample.model, sample.table, sample.model.physics
    last = np.minimum(sample.rows + 1, table.stretch_end[sample.rows])
    measured = first_estimates(model, table, track.estimated)
    hidden = np.isin(physics.states, physics.hidden)
    start, end = (np.where(hidden, track.at(r), measured.at(r)) for r in (sample.rows, last))
    entries = WindowIndex(table, Windows(sample.rows, last))
    gap = end - simulate(model, sample.weights, entries, start)[entries.last]
    span = np.where(table.t[last] > sample.t, table.t[last] - sample.t, np.inf)
    rates = np.nan_to_num(sample.at_points((gap.T / span).T), posinf=0, neginf=0)
    return rates / model.state_spread


def _distinct(values: np.ndarray) -> np.ndarray:
    """The columns that are finite and no multiple of an earlier one, as sign(x) is where x > 0."""
    usable = np.flatnonzero(np.isfinite(values).all(axis=0) & values.any(axis=0))
    unit = values[:, usable] / np.linalg.norm(values[:, usable], axis=0)
    return usable[~np.triu(np.square(unit.T @ unit) > 1 - DISTINCT, 1).any(axis=0)]


def _rms(values: np.ndarray) -> np.ndarray:
    return np.sqrt(np.mean(np.square(values), axis=0))
