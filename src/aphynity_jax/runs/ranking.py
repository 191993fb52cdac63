"""`compare`: rank fitted models by the evidence that the same measurements give each."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from aphynity_jax.data.trajectories import Trajectories, row_digests
from aphynity_jax.errors import AphynityError
from aphynity_jax.inference.comparison import Score, compared
from aphynity_jax.inference.least_squares import Estimate
from aphynity_jax.inference.normal_equations import NormalEquations
from aphynity_jax.inference.outcome import NEW, followed, kept_data, row_roles
from aphynity_jax.inference.population import Marginal
from aphynity_jax.inference.uncertainty import posterior_of
from aphynity_jax.inference.unknowns import FREE, NOISE, NOISY, size_of
from aphynity_jax.model.measurements import check_measurements
from aphynity_jax.model.param_space import Deviates, has_population
from aphynity_jax.readers.read import read_data
from aphynity_jax.runs.result import Result

if TYPE_CHECKING:
    from pandas import DataFrame

BEST, WORSE, TIED = "best", "worse", "cannot be told from the best"
# A difference must be this many standard errors, as well as decisive.
_STANDARD_ERRORS = 2.0


@dataclass(frozen=True, eq=False)
class _Followed:
    """One model on the data.

    Attributes:
        keys: (value,) which measurement each is, in a numbering that all models share.
        runs: (value,) whose each is, in such a numbering.
        log_likelihoods: (value,). Those of a field are summed over its points.
        count: How many measurements there are.
        unknowns: The degrees of freedom that were fitted to them.
        inflation: How many of its errors are worth one independent one.
    """

    keys: np.ndarray
    runs: np.ndarray
    log_likelihoods: np.ndarray
    count: int
    unknowns: float
    inflation: float


def compare(results: Mapping[str, Result], data: Any = None) -> "DataFrame":
    """Rank fitted models by their evidence, and say when the data cannot separate them.

    The measure is Schwarz's approximation to the log evidence, which is minus half the BIC: the
    log-likelihood, less log(n) / 2 for each degree of freedom that was fitted to these data. A run
    of correlated errors counts as one measurement. On data that the fits did not see, it is the
    held-out log-likelihood, and only initial conditions and noise levels are charged for. The
    likelihood of a population is the marginal one, with each run's own values integrated out.

    Args:
        results: From a name to what `fit` or `load` gave. The models may differ in anything, such
            as hidden states, inputs or noise, but must have been fitted to the same observations.
        data: What to score them on: from `read_data`, or a source that it reads, which is then
            read for each model. Default: the data that they were fitted to.

    Returns:
        A row for each model, best first. `behind` is how far its `log_evidence` is below the best,
        in nats, and `standard_error` is that of the difference. It is `separated` from the best if
        it is more than three nats and two standard errors behind. `attrs["summary"]` says so in
        words.

    Example:
        >>> table = ap.compare({"once": result, "again": result})
        >>> table["verdict"].tolist()
        ['best', 'cannot be told from the best']
    """
    from pandas import DataFrame

    _check(results)
    horizon = min(result._fitted.window_lengths[-1] for result in results.values())
    scores = []
    for name, result in results.items():
        with result._fitted.precision():
            scores.append(_score(result, _data_for(name, result, data), horizon))
    # A model may leave out some values, as proportional noise does zeros.
    shared = set.intersection(*(set(score.keys.tolist()) for score in scores))
    if len(shared) < 2:
        raise AphynityError("The models predict too few of the same measurements to be compared.")
    each = np.array([one.log_likelihoods[np.isin(one.keys, list(shared))] for one in scores])
    inflation = scores[int(np.argmax(each.sum(axis=1)))].inflation
    # With very few measurements, a parameter still costs the one nat that Akaike charges.
    price = max(np.log(min(one.count for one in scores) / inflation) / 2, 1.0)
    unknowns = np.array([one.unknowns for one in scores])
    if any(has_population(result.physics) for result in results.values()):
        # The measurements of a run share its values, so only runs are independent.
        run = np.unique(scores[0].runs[np.isin(scores[0].keys, list(shared))], return_inverse=True)[
            1
        ]
        each = np.array([np.bincount(run, one) for one in each])
    priced = [
        Score(one, inflation, price * count) for one, count in zip(each, unknowns, strict=True)
    ]
    evidence = each.sum(axis=1) / inflation - price * unknowns
    order = np.argsort(-evidence, kind="stable")
    leads = [compared(priced[order[0]], one) for one in priced]
    separated = np.array([lead.gain > lead.margin(_STANDARD_ERRORS) for lead in leads])
    columns = {
        "log_evidence": evidence,
        "behind": [lead.gain for lead in leads],
        "standard_error": [lead.error for lead in leads],
        "separated": separated,
        "log_likelihood": each.sum(axis=1),
        "unknowns": unknowns,
        "verdict": np.where(
            np.arange(len(scores)) == order[0], BEST, np.where(separated, WORSE, TIED)
        ),
    }
    table = DataFrame(columns, index=list(results)).rename_axis("model").iloc[order]
    table.insert(0, "rank", np.arange(1, len(table) + 1))
    table.attrs["summary"] = _summary(table, inflation)
    return table


def _summary(table: "DataFrame", inflation: float) -> str:
    close = [repr(name) for name in table.index[~table["separated"]]]
    text = f"The data favour {close[0]}."
    if close[1:]:
        text = f"The data cannot separate {', '.join(close[:-1])} and {close[-1]}."
    if inflation >= 2:
        text += (
            f" Even the closest fit leaves a pattern in its errors, so about {inflation:.0f} "
            "measurements count as one."
        )
    return text


def _check(results: Mapping[str, Result]) -> None:
    if not isinstance(results, Mapping) or len(results) < 2:
        raise AphynityError(
            'compare takes a dict of two or more results, such as {"linear": a, "cubic": b}.'
        )
    for name, result in results.items():
        if not isinstance(result, Result):
            remedy = " Give its `.result`." * hasattr(result, "verdict")
            raise AphynityError(
                f"{name!r} must be what fit or load gave, not {type(result).__name__}.{remedy}"
            )
    (first, reference), *others = results.items()
    for name, result in others:
        observed = [sorted(one.physics.observed) for one in (reference, result)]
        if observed[0] != observed[1]:
            why = f"{first!r} observes {observed[0]}, and {name!r} observes {observed[1]}"
        elif not _same_observations(reference, result):
            why = f"the measurements of {first!r} are not those of {name!r}"
        else:
            continue
        raise AphynityError(
            f"These results were fitted to different observations: {why}. Their likelihoods do not "
            "compare. Fit every model to the same data."
        )


def _same_observations(one: Result, other: Result) -> bool:
    ours, theirs = (_observations(kept_data(result)) for result in (one, other))
    if one._complete and other._complete:
        return sorted(map(_digest, ours)) == sorted(map(_digest, theirs))
    # A run folder keeps only the first part of large data.
    pairs = zip(ours, theirs, strict=False)
    return all(np.array_equal(a[: len(b)], b[: len(a)]) for a, b in pairs)


def _observations(data: Trajectories) -> list[np.ndarray]:
    """A number for each measured row of each run, whatever the order of the columns."""
    order = np.argsort(data.observed)
    rows = (row_digests(run, order) for run in data)
    return [one[~np.isnan(one)] for one in rows]


def _digest(values: np.ndarray) -> bytes:
    return hashlib.sha256(values.tobytes()).digest()


def _data_for(name: str, result: Result, data: Any) -> Trajectories:
    """The data as this model reads them: its columns of inputs may not be another's."""
    physics = result.physics
    if data is None:
        return kept_data(result)
    if not isinstance(data, Trajectories):
        data = read_data(data, physics, **result._origin.reading)
    names = (physics.observed, physics.inputs, physics.impulse_columns)
    held = (data.observed, data.inputs, data.impulses)
    if names != held and result._complete and set(data.observed) == set(physics.observed):
        fitted, given = (sorted(map(_digest, _observations(d))) for d in (kept_data(result), data))
        data, held = (kept_data(result), names) if fitted == given else (data, held)
    if lacking := [n for own, has in zip(names, held, strict=True) for n in own if n not in has]:
        raise AphynityError(
            f"The model {name!r} needs {', '.join(lacking)}, which the data were read without. "
            "Give compare the file itself, so that it is read for each model."
        )
    if names != held:
        x, u, amounts = ([has.index(n) for n in own] for own, has in zip(names, held, strict=True))
        runs = (
            replace(
                run,
                x=run.x[..., x],
                u=run.u[..., u],
                sd=None if run.sd is None else run.sd[:, x],
                side=None if run.side is None else run.side[:, x],
                whole=None,
                amounts=np.asarray(run.amounts)[..., amounts] if amounts else None,
            )
            for run in data
        )
        data = Trajectories(tuple(runs), *names)
    physics.check(data, result._fitted.grid_shape)
    check_measurements(physics, data)
    return data


def _score(result: Result, data: Trajectories, horizon: int) -> _Followed:
    estimate = followed(result, result._fitted, data, horizon)
    normal = estimate.linearised(("runs",)).solved()
    # A population's errors are marked by its runs' own values, which the likelihood allows for.
    hat = normal.hat() if has_population(result.physics) else None
    used = 0.0 * estimate.problem.counts if hat is None else normal.leverage(hat)
    problem = estimate.problem.calibrated(estimate.simulation, used, None, hat)
    densities = replace(estimate, problem=problem).log_densities
    table, index, counted = problem.track.table, problem.index, problem.distinct
    points = tuple(range(1, densities.ndim - 1))

    rows = _row_numbers(data)[np.cumsum([0, *map(len, data)])[index.run] + table.source[index.rows]]
    keys = rows[:, None] * len(data.observed) + np.argsort(np.argsort(data.observed))
    present = counted.any(axis=points)
    order = np.argsort(keys[present])
    measured = [~np.isnan(row_digests(run)) for run in data]
    seen = (
        np.concatenate(row_roles(result, data, validation=False))[np.concatenate(measured)] != NEW
    )
    return _Followed(
        keys[present][order],
        np.broadcast_to(index.run[:, None], keys.shape)[present][order],
        densities.sum(axis=points)[present][order],
        int(counted.sum()),
        _unknowns(estimate, normal, float(seen.mean())),
        problem.inflation,
    )


def _row_numbers(data: Trajectories) -> np.ndarray:
    """Of the runs end to end. They count measured rows, whatever the order of the runs."""
    order = sorted(range(len(data)), key=list(map(_digest, _observations(data))).__getitem__)
    counts, before = [np.cumsum(~np.isnan(row_digests(run))) for run in data], 0
    for i in order:
        counts[i] += before
        before = counts[i][-1]
    return np.concatenate(counts)


def _unknowns(estimate: Estimate, own: NormalEquations, seen: float) -> float:
    """The effective degrees of freedom. `seen` is the share of these data that the fit has seen.

    `own` are the equations of the starts and of each run's values.
    """
    model, weights = estimate.model, estimate.weights
    local, drawn = own.leverage().sum(), len(Deviates.of(model.physics).local)
    # A population's deviates are integrated out, so only its spreads are charged for.
    integrated = Marginal.of(own).leverage if drawn else 0.0
    levels = sum(noise.estimated for noise in model.physics.noise.values())
    levels += int(
        np.count_nonzero(weights.get(NOISE, np.zeros(0))[: len(model.physics.states)] > 0) * seen
    )
    if not seen:
        return local - integrated + levels
    posterior = posterior_of(estimate)
    shared = max(posterior.normal.leverage().sum() - local, 0)
    if drawn:
        # The runs' values would hide the typical ones from the leverage.
        shared = max(shared, np.count_nonzero(posterior.normal.moving[posterior.where])) + drawn
    if posterior.free in (FREE, NOISY):
        # A network that is too large for least squares is charged for all of its weights.
        shared += size_of([weights["learned"], *(weights[tier.key] for tier in model.tiers)])
    return local - integrated + seen * shared + levels
