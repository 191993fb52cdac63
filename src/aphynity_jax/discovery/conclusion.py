"""The model that a verdict stands by, and how surely."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.special import expit

from aphynity_jax.data.trajectories import extremes
from aphynity_jax.discovery.amendments import Amended
from aphynity_jax.discovery.formula import Fit
from aphynity_jax.discovery.rivals import (
    is_stable,
    joined_intervals,
    next_experiment,
    restates,
    rivals_of,
    term_intervals,
    weights_of,
)
from aphynity_jax.discovery.verdict import Contest, Verdict
from aphynity_jax.discovery.writing import equations_of, laws_of, shared_facts, terms_of
from aphynity_jax.formatting import listed
from aphynity_jax.inference.correlation import DECISIVE
from aphynity_jax.inference.fitted import Fitted
from aphynity_jax.inference.guards import POOR_ERROR
from aphynity_jax.inference.ladder import finished, on_all_rows
from aphynity_jax.inference.split import Split
from aphynity_jax.inference.uncertainty import Uncertainty, uncertainty
from aphynity_jax.inference.unknowns import FREE


@dataclass(frozen=True, eq=False)
class Conclusion:
    """Most fields are those of an `Explanation`.

    Attributes:
        best: What forecasts use.
        posterior: Of its weights.
        leader: The formula behind it, unless it has a network.
        doubts: Why it is not confident, as sentences for the headline.
        finding: In a sentence, what is missing where that is no term.
        equations: Of that.
        amended: The physics with that in it.
    """

    best: Fitted
    posterior: Uncertainty | None = None
    intervals: dict[str, Any] = field(default_factory=dict)
    leader: Fit | None = None
    rivals: Sequence[Fit] = ()
    described_rivals: list[dict[str, Any]] = field(default_factory=list)
    terms: dict[str, dict[str, float]] = field(default_factory=dict)
    term_intervals: dict[str, dict[str, list[float]]] = field(default_factory=dict)
    undetectable: dict[str, float] = field(default_factory=dict)
    next_experiment: dict[str, Any] | None = None
    doubts: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    finding: str = ""
    equations: Sequence[str] = ()
    amended: Amended | None = None

    @property
    def confident(self) -> bool:
        clean = self.amended is not None or (self.leader is not None and self.leader.leaves_noise)
        return clean and not self.doubts


def conclude(
    contest: Contest, rows: Split, like: Fitted, withheld: Sequence[str]
) -> tuple[Verdict, Conclusion]:
    """`withheld` are the parameters that get no interval."""
    ranking, verdict, screen = contest.ranking, contest.verdict, contest.ranking.screen
    budget = (
        "The search ran out of budget, so a better formula may exist. Narrow the residual's scope, "
        "or name likely terms (--term, or terms=).",
    ) * ranking.cut_short
    if verdict == "no formula":
        return verdict, Conclusion(like, warnings=budget)
    chosen = ranking.fits if verdict == "formula" else [ranking.physics]
    control = not (like.model.integrator.adaptive or like.grid_shape)
    lengths = rows.reaching(len(ranking.lengths)) if rows.stride else ranking.lengths

    def on_every_row(fit: Fit) -> Fit:
        if not rows.stride:
            return fit
        return replace(
            fit, estimate=on_all_rows(fit.estimate, rows.every_row.whole, lengths, FREE)[-1]
        )

    for fit in (fit for fit in chosen if fit.behind < chosen[0].behind + DECISIVE):
        leader = replace(fit, estimate=finished(on_every_row(fit).estimate, FREE, control))
        posterior = uncertainty(leader.estimate, FREE)
        ends = [] if leader.is_plain_physics else term_intervals(leader, posterior)
        if all(low * high > 0 for low, high in ends):
            break
    else:
        unsettled = "The best formula has a term that the data cannot tell from zero."
        return "no formula", Conclusion(like, warnings=(unsettled, *budget))
    if verdict == "formula" and leader.is_plain_physics:
        verdict = "nothing missing"
    # Where the held-out rows refused the formulas, their evidence on all rows was not sound.
    sound = verdict == "formula" or contest.best.is_plain_physics
    rivals = [*map(on_every_row, rivals_of(fit, ranking.fits, screen))] if sound else []
    intervals, reasons = joined_intervals(posterior, rivals, withheld)
    # The odds must be decisive against all the rivals together, not against each.
    serious = [one for one in rivals if not restates(one, leader, screen)]
    serious = serious if weights_of([leader, *serious])[0] < expit(DECISIVE) else []
    states = like.model.physics.states
    warnings = [f"{name} is not pinned down: {reason}." for name, reason in reasons.items()]
    displaced = screen.prices.displaced(leader.estimate.weights["physics"]) * (verdict == "formula")
    if displaced:
        warnings.append(
            f"The formula displaces known physics: it changes the sign of {listed(displaced)}, or "
            "takes it far below its guess. Check that part of the equations, and the guess."
        )

    def amounts(one: Fit) -> list[float]:
        return [value for _, value in one.formula]

    described = [
        {
            "weight": float(weight),
            "equations": [] if one.is_plain_physics else equations_of(one),
            "terms": terms_of(one, amounts(one)),
            "laws": {} if one.is_plain_physics else laws_of(one),
        }
        for one, weight in zip(rivals, weights_of([leader, *rivals])[1:], strict=True)
    ]
    hidden = screen.undetectable() if verdict == "nothing missing" else {}
    doubts = tuple(_doubts(leader, serious, bool(displaced), contest))
    return verdict, Conclusion(
        best=_as_best(leader, like, lengths),
        posterior=posterior,
        intervals=intervals,
        leader=leader,
        rivals=rivals,
        described_rivals=described,
        terms=terms_of(leader, amounts(leader)),
        term_intervals=terms_of(leader, ends),
        undetectable={states[i]: share for i, share in hidden.items()},
        next_experiment=next_experiment([leader, *rivals]) if rivals else None,
        doubts=doubts,
        warnings=(*warnings, *budget[: bool(doubts) or leader.is_plain_physics]),
    )


def _doubts(leader: Fit, serious: list[Fit], displaces: bool, contest: Contest) -> Iterator[str]:
    if serious and leader.is_plain_physics:
        yield "Formulas with an added term fit about as well."
    elif serious:
        formulas = [() if one.is_plain_physics else one.formula for one in (leader, *serious)]
        facts = shared_facts(formulas, contest.ranking.screen)
        yield f"{len(formulas)} formulas fit the data. {facts}"
    if not leader.estimate.loss < POOR_ERROR**2:
        # Quick motion that a model misses altogether leaves errors as white as noise does.
        yield (
            f"The error is {100 * leader.estimate.loss**0.5:.0f} % of the data's standard "
            "deviation. Unless the noise is that large, the fit has missed the motion."
        )
    if leader.is_plain_physics:
        return
    if not leader.leaves_noise:
        facts = "" if serious else " " + shared_facts([leader.formula], contest.ranking.screen)
        yield "The best formula leaves a pattern in the errors." + facts.replace(
            "They", "Its terms"
        )
    if leader.disturbed and not (contest.network_tried or leader.estimate.model.physics.disturbed):
        yield "What it leaves is taken for random disturbances. Fit with a residual to confirm it."
    if displaces:
        yield "The best formula displaces known physics."
    if not is_stable(leader):
        yield "The best formula blows up when a whole run is simulated."


def _as_best(leader: Fit, like: Fitted, lengths: tuple[int, ...]) -> Fitted:
    # Incomplete physics may have estimated a narrower range of states than the data cover.
    states, covered = leader.estimate.simulation.states, like.training_range.copy()
    count = states.shape[-1]
    covered[:, :count] = extremes(np.concatenate([extremes(states), covered[:, :count]]))
    return replace(leader.as_fitted(like), window_lengths=lengths, training_range=covered)
