"""What the formulas that fit about as well agree on, and where they part."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from aphynity_jax.data.windows import Windows
from aphynity_jax.discovery.expressions import Site
from aphynity_jax.discovery.formula import Fit
from aphynity_jax.discovery.prices import RIVALRY
from aphynity_jax.discovery.screening import Screen
from aphynity_jax.discovery.shortlist import COEFFICIENTS, CONSTANTS
from aphynity_jax.inference.intervals import intervals
from aphynity_jax.inference.noise_formulas import levels_factor
from aphynity_jax.inference.parameter_report import parameter_report
from aphynity_jax.inference.problem import Problem
from aphynity_jax.inference.simulation import WindowIndex, simulate
from aphynity_jax.inference.uncertainty import Uncertainty, uncertainty
from aphynity_jax.inference.unknowns import FREE

# Starts and inputs that are tried, and how far they may pass the data, as a share of its range.
_EXPERIMENTS, _BEYOND = 64, 0.25
_MOST_ROWS = 1024
# Laws that agree to this share lead a modeller to the same conclusions.
_SAME_LAW = 0.01


def rivals_of(leader: Fit, fits: Sequence[Fit], screen: Screen) -> list[Fit]:
    near = [
        fit
        for fit in fits
        if fit.estimate is not leader.estimate and fit.behind < leader.behind + RIVALRY
    ]
    # Any curve can be written as a huge term less a huge parameter. Unless the leader is no better,
    # that is no reason to doubt the parameter.
    series = screen.cancels_physics
    return near if series(leader.formula) else [fit for fit in near if not series(fit.formula)]


def restates(rival: Fit, leader: Fit, screen: Screen) -> bool:
    """Whether it is the same law in other words, as x**1.999 is x**2, also beyond the data."""
    seen = screen.responses.values
    # A clock's zero means nothing, so time stretches from where the data begin.
    origin = (seen.min(axis=1) * (np.array(screen.sites.names) == "t"))[:, None]
    stretch = np.random.default_rng(0).uniform(1 - _BEYOND, 1 + _BEYOND, seen.shape)
    values = origin + (seen - origin) * stretch
    pushes: dict[Site, np.ndarray] = {}
    with np.errstate(all="ignore"):
        for side, fit in enumerate((leader, rival)):
            for (site, term), amount in fit.formula:
                both = pushes.setdefault(site, np.zeros((2, seen.shape[1])))
                both[side] += amount * term.value(np, values.__getitem__)
        return all(
            np.linalg.norm(own - other) < _SAME_LAW * np.linalg.norm(own)
            for own, other in pushes.values()
        )


def weights_of(fits: Sequence[Fit]) -> np.ndarray:
    """Their posterior probabilities, if one of them is true."""
    odds = np.exp(min(fit.behind for fit in fits) - np.array([fit.behind for fit in fits]))
    return odds / odds.sum()


def term_intervals(fit: Fit, posterior: Uncertainty) -> list[list[float]]:
    """Of each coefficient, if this formula is the true one."""
    entries = [fit.candidates.physical + i for i in range(len(fit.formula))]
    ends = intervals(posterior, profile=False).ends[:, 0]
    # A coefficient that trades off against a constant is far from normal.
    lopsided = [i for i in entries if not ends[0, i] * ends[1, i] > 0]
    if lopsided and not fit.estimate.track.table.grid_shape:
        others = set(range(ends.shape[1])) - set(lopsided)
        ends = intervals(posterior, profile=True, skip=others).ends[:, 0]
    return ends[:, entries].T.tolist()


def joined_intervals(
    posterior: Uncertainty, rivals: Sequence[Fit], withheld: Sequence[str]
) -> tuple[dict[str, Any], dict[str, str]]:
    """Intervals that cover the leader's and every rival's, and why any parameter has none."""
    skipped = dict.fromkeys([*withheld, COEFFICIENTS, CONSTANTS], "")
    profile = not posterior.estimate.track.table.grid_shape
    report = parameter_report(posterior, skipped, profile=profile)
    found, reasons = report["intervals"], report["not_pinned_down"]
    for rival in rivals:
        other = parameter_report(uncertainty(rival.estimate, FREE), skipped, profile=False)[
            "intervals"
        ]
        for name in set(found) - set(other):
            reasons[name] = "a rival formula allows almost any value"
        found = {name: _joined(ends, other[name]) for name, ends in found.items() if name in other}
    return found, {name: reason for name, reason in reasons.items() if reason}


def is_stable(fit: Fit) -> bool:
    """Whether it stays near the data's range through each whole run, from the run's start alone."""
    track = fit.estimate.track
    problem = Problem(fit.estimate.model, track, Windows(*track.table.stretches).spread(16))
    return bool(problem.simulate(fit.estimate.weights).sound.all())


def next_experiment(fits: Sequence[Fit]) -> dict[str, Any] | None:
    """The start and the inputs, near those of the data, at which these formulas differ most.

    Each trial lasts as long as the longest window, with a start anywhere in the states' range. Its
    inputs are those of that window, or constant.
    """
    estimate, weights = fits[0].estimate, weights_of(fits)
    physics, track, windows = estimate.model.physics, estimate.track, estimate.problem.windows
    if track.table.grid_shape:
        return None
    first, rng = windows.first[np.argmax(windows.steps)], np.random.default_rng(0)
    rows = first + np.arange(min(windows.steps.max(), _MOST_ROWS) + 1)
    starts, levels = (_near(values, rng) for values in (estimate.simulation.states, track.table.u))
    piece, count = track.table.select(rows), len(rows)
    table = piece.select(np.tile(np.arange(count), _EXPERIMENTS))
    # A delayed input is read from the data's own history, and a network's may only be a label.
    constant = (np.arange(_EXPERIMENTS) % 2 == 0) & (not (physics.delays or physics.species))
    u = np.where(np.repeat(constant, count)[:, None], np.repeat(levels, count, axis=0), table.u)
    table = replace(
        table,
        u=u,
        slope=None,
    )
    index = WindowIndex(table, Windows(*table.stretches))
    with np.errstate(all="ignore"):
        models = [(fit.estimate.model, fit.estimate.weights) for fit in fits]
        read = np.array([simulate(*one, index, starts).predicted for one in models], float)
        centre = np.tensordot(weights, read, 1)
        families, noise = (
            estimate.model.likelihood.families,
            np.asarray(estimate.model.likelihood.levels, float),
        )
        noise = noise * np.median(
            levels_factor(estimate.model, estimate.problem.index, estimate.simulation), axis=0
        )
        sd = np.stack(
            [f.deviation(centre[:, i], noise[i]) for i, f in enumerate(families)], axis=-1
        )
        spread = np.tensordot(weights, np.square((read - centre) / sd), 1).reshape(_EXPERIMENTS, -1)
        # A trial that leaves the data's range far behind could not be run, or trusted.
        scales = estimate.model.scales
        distance = np.abs(read - scales.observed_centre) / scales.observed_spread
        usual = (
            np.abs(estimate.simulation.predicted - scales.observed_centre) / scales.observed_spread
        )
        near = (distance < 2 * usual.max()).reshape(len(fits), _EXPERIMENTS, -1).all(axis=(0, 2))
    if not near.any():
        return None
    best = int(np.argmax(np.where(near, spread.mean(axis=1), -1)))
    inputs = dict(zip(physics.inputs, levels[best].tolist(), strict=True))
    return {
        "start": dict(zip(physics.states, starts[best].tolist(), strict=True)),
        "inputs": inputs if constant[best] or not inputs else None,
        "duration": float(np.ptp(piece.t)),
        "separation": float(np.sqrt(spread[best].mean())),
    }


def _near(values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """(trial, column) about the range of (row, column), and of one sign where they are."""
    low, high = np.nanmin(values, axis=0), np.nanmax(values, axis=0)
    margin = _BEYOND * (high - low)
    small = margin / 10
    low = np.where(low > -small, np.maximum(low - margin, np.maximum(low, 0) / 2), low - margin)
    high = np.where(high < 0, np.minimum(high + margin, high / 2), high + margin)
    return rng.uniform(low, high, (_EXPERIMENTS, len(low)))


def _joined(ends: Any, other: Any) -> Any:
    if isinstance(ends, Mapping):
        return {run: _joined(one, other[run]) for run, one in ends.items()}
    return [np.minimum(ends[0], other[0]).tolist(), np.maximum(ends[1], other[1]).tolist()]
