"""Let the data decide what happens between rows: to each input, and to the state in a pause."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np

from aphynity_jax.data.inputs import INTERPOLATIONS, kinds_of
from aphynity_jax.data.timeline import Timeline
from aphynity_jax.inference.comparison import Score, by_evidence, compared, evidence, simplified
from aphynity_jax.inference.correlation import DECISIVE
from aphynity_jax.inference.guards import NUMERICAL_ERROR
from aphynity_jax.inference.least_squares import Estimate, minimise
from aphynity_jax.inference.physics_fit import StiffError
from aphynity_jax.inference.settings import Settings
from aphynity_jax.inference.split import Continuity, Split, pauses_of
from aphynity_jax.inference.unknowns import FREE
from aphynity_jax.model.terms import Weights

# The fit on a split's training rows, from some weights and so many starting points.
PhysicsFit = Callable[[Split, Weights, int | None], list[Estimate]]
# The restarts of each run, and the fit with them.
_Broken = tuple[dict[str, list[float]], Estimate]

# While errors have a pattern, any change is decisive with enough rows. It must then leave no more
# than this share of their square, and no more than the second if a network is yet to take the rest.
_LEFT, _LEFT_FOR_A_NETWORK = 0.9, 0.5
# Of second differences to first ones. A step's or noise's is above 1.4, and a sine's is its angle
# from row to row.
_SMOOTH = 0.5


def trial_steps(trained: bool) -> int:
    """Of a refit with other inputs. A network's are dear."""
    return 3 if trained else 20


def with_decided_continuity(
    fit: PhysicsFit,
    rows: Split,
    weights: Weights,
    settings: Settings,
    for_network: bool = False,
    free: tuple[str, ...] = FREE,
) -> tuple[Split, list[Estimate]]:
    """The rows as the physics alone is best fitted to them, and that fit."""
    found, before = fit(rows, weights, settings.starts), rows.continuity
    if before.decided:
        return rows, found
    physics = found[-1].model.physics
    stated = kinds_of(settings.input_interpolation, physics.inputs)
    left = _LEFT_FOR_A_NETWORK if for_network else _LEFT
    names = [name for name in physics.inputs if name not in stated]
    better = better_interpolation(
        found[-1], free, names, trial_steps(False), left, smooth_first=True
    )
    kinds = dict(zip(physics.inputs, before.interpolation, strict=True)) | better
    after = Continuity(tuple(kinds.values()))
    if better:
        rows = rows.with_continuity(after)
        found = fit(rows, weights, settings.starts)
    # A grid's windows are short, so none would reach across a pause.
    if not rows.whole.grid_shape and (paused := pauses_of(physics, rows.whole.data)):
        restarts, bridged = _restarts(fit, rows, found[-1].weights, paused, settings.starts)
        after = after._replace(restarts=restarts)
        rows = rows.with_continuity(after)
        found = fit(rows, bridged.weights, 1)
    return replace(rows, continuity=after._replace(decided=True)), found


def better_interpolation(
    estimate: Estimate,
    free: tuple[str, ...],
    names: Iterable[str],
    steps: int,
    left: float = _LEFT,
    smooth_first: bool = False,
) -> dict[str, str]:
    """For those of the named inputs that have one, the interpolation that fits decisively better.

    Args:
        steps: Of each trial.
        smooth_first: Whether an input whose values look smooth is held only if the fit demands it.
    """
    table = estimate.problem.track.table
    moves = np.diff(table.u, axis=0)[np.diff(table.run) == 0].any(
        axis=tuple(range(table.u.ndim - 1))
    )
    columns = [i for i in map(table.data.inputs.index, names) if moves[i]]
    if not columns or estimate.loss < NUMERICAL_ERROR**2:
        return {}

    def tried(near: Estimate, kinds: Sequence[str]) -> Estimate:
        return refitted(near, table.with_inputs(table.data, tuple(kinds)), free, steps)

    # With as many steps as its rivals, since a network is never quite converged.
    kinds, best = list(table.interpolation), tried(estimate, table.interpolation)
    smooth = {i for i in columns if _is_smooth(table, i)}
    # A shift of all inputs passes for a change of the parameters, and may hide each one's own.
    for stepped in ("hold", "backward") * (len(columns) > 1):
        joint = {i: "linear" if i in smooth else stepped for i in columns}
        together = [joint.get(i, kind) for i, kind in enumerate(kinds)]
        if together != kinds and _is_better(rival := tried(best, together), best, left, False):
            kinds, best = together, rival
    queue = list(columns)
    for turn, i in enumerate(queue):
        others = [kind for kind in INTERPOLATIONS if kind != kinds[i]]
        rivals = {kind: tried(best, [*kinds[:i], kind, *kinds[i + 1 :]]) for kind in others}
        for kind, rival in rivals.items():
            expected = smooth_first and i in smooth and (kinds[i], kind) == ("hold", "linear")
            if _is_better(rival, best, left, expected):
                kinds[i], best = kind, rival
        if turn < len(columns) and kinds[i] != table.interpolation[i]:
            # Its error may have hidden those of the inputs before it.
            queue += [j for j in columns[:turn] if j not in queue[turn + 1 :]]
    return {table.data.inputs[i]: kinds[i] for i in columns if kinds[i] != table.interpolation[i]}


def _is_better(rival: Estimate, best: Estimate, left: float, expected: bool) -> bool:
    """One that is `expected` need only be no worse."""
    comparison = by_evidence(rival, best)
    if rival.problem.inflation == 1:
        return not comparison.worse if expected else comparison.better
    if comparison.better and rival.loss < left * best.loss:
        return True
    # What the physics lacks changes slowly, and may drown errors that come and go with each step.
    gain = (_log_roughness(best) - _log_roughness(rival)) / 2
    return comparison.gain > 0 and gain > max(DECISIVE, -best.problem.count * np.log(left) / 2)


def _log_roughness(estimate: Estimate) -> float:
    """The logarithm of the errors' squared change from row to row, summed over the values."""
    problem = estimate.problem
    series = problem.series(problem.each("miss", estimate.simulation))
    return sum(len(one) * np.log(np.sum(np.diff(one) ** 2) + 1e-300) for one in series)


def refitted(estimate: Estimate, table: Timeline, free: tuple[str, ...], steps: int) -> Estimate:
    """On the same rows with other inputs."""
    starts = estimate.simulation.starts
    return minimise(estimate.problem.on(table), estimate.weights, free, starts=starts, steps=steps)


def _is_smooth(table: Timeline, column: int) -> bool:
    runs = (run.u[..., column].reshape(len(run), -1)[:, 0] for run in table.data)
    known = [values[~np.isnan(values)] for values in runs]
    first, second = (sum(np.sum(np.diff(one, n) ** 2) for one in known) for n in (1, 2))
    return bool(0 < second < _SMOOTH**2 * first)


def _restarts(
    fit: PhysicsFit,
    rows: Split,
    weights: Weights,
    paused: dict[str, list[float]],
    starts: int | None,
) -> _Broken:
    """The pauses that one trajectory cannot cross, and the fit with a new start after each."""

    def fitted(restarts: dict[str, list[float]], weights: Weights, starts: int | None) -> _Broken:
        # On every row, so that all are judged by the same measurements.
        continuity = rows.continuity._replace(restarts=restarts)
        every = rows.again(continuity=continuity, hold_out=False, sampled=False)
        return restarts, fit(every, weights, starts)[-1]

    def score(estimate: Estimate) -> Score:
        # Akaike's nat for each number in a start.
        return evidence(estimate, float(estimate.simulation.starts.size))

    def bridged(current: _Broken, crossed: Sequence[tuple[str, float]]) -> _Broken | None:
        kept = {n: [t for t in times if (n, t) not in crossed] for n, times in current[0].items()}
        try:
            found = fitted(kept, current[1].weights, 1 if any(kept.values()) else starts)
        except StiffError:
            # The pause is too long to simulate.
            return None
        return None if compared(score(found[1]), score(current[1])).worse else found

    every_pause = [(name, t) for name, times in paused.items() for t in times]
    return simplified(fitted(paused, weights, 1), every_pause, bridged)
