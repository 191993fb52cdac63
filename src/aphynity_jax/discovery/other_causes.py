"""Where no formula leaves only noise: a missing state, a delay, or else a disturbance."""

from dataclasses import replace

import numpy as np

from aphynity_jax.data.trajectories import extremes
from aphynity_jax.discovery.amendments import Amended, best_amendment
from aphynity_jax.discovery.conclusion import Conclusion
from aphynity_jax.discovery.source import Delay
from aphynity_jax.discovery.verdict import MOST_LEFT, Contest, Verdict
from aphynity_jax.discovery.wording import amendment_words
from aphynity_jax.inference.comparison import compared, evidence
from aphynity_jax.inference.fitted import Fitted
from aphynity_jax.inference.guards import POOR_ERROR
from aphynity_jax.inference.ladder import ladder
from aphynity_jax.inference.noise_choice import chosen_noise, fitted_with, what_is_left
from aphynity_jax.inference.outcome import Outcome
from aphynity_jax.inference.parameter_report import parameter_report
from aphynity_jax.inference.split import Split
from aphynity_jax.inference.uncertainty import uncertainty
from aphynity_jax.inference.unknowns import FREE, NOISY
from aphynity_jax.model.model import cast

_NO_LAW = "No term, state or delay explains the errors."


def other_cause(
    result: Outcome, contest: Contest, rows: Split, verdict: Verdict, so_far: Conclusion
) -> tuple[Verdict, Conclusion]:
    """The verdict on the formulas, unless one of these explains the errors better."""
    alone, leader = contest.ranking.physics, so_far.leader
    if (leader and leader.leaves_noise) or alone.leaves_noise or result._fitted.model.has_learned:
        return verdict, so_far
    known = contest.best.candidates.sites.known
    model = replace(
        known,
        likelihood=alone.estimate.model.likelihood,
        integrator=alone.estimate.model.integrator,
    )
    weights = alone.estimate.weights | {
        "physics": alone.estimate.weights["physics"][: len(known.space.unit)]
    }
    plain = ladder(model, weights, alone.estimate.track, rows.affordable_lengths[-1:], FREE)[0]
    if amended := best_amendment(plain, rows):
        last = amended.found[-1]
        # With a pattern left, it could be standing in for a term.
        rivals = [MOST_LEFT**2 * plain.loss, contest.best.estimate.loss]
        network = contest.scores.get("network", contest.scores["physics"]).error ** 2
        if last.problem.inflation == 1 or (
            verdict != "formula" and last.loss < min(*rivals, network)
        ):
            return "delay" if isinstance(amended.change, Delay) else "missing state", _concluded(
                amended, so_far.best
            )
    if _is_only_disturbed(result):
        predictor = result._predictor
        return "disturbance", Conclusion(
            predictor.fitted,
            predictor.posterior,
            result.metrics["intervals"],
            finding=f"{_NO_LAW} {result.metrics['noise_model']['reason']}",
        )
    return verdict, so_far


def _is_only_disturbed(result: Outcome) -> bool:
    """Whether the fit is the physics alone, with process noise that leaves nothing to foretell."""
    if result._fitted.pushes is None or result._fitted.uses_network:
        return False
    posterior = result._predictor.posterior
    return posterior is not None and not what_is_left(posterior.estimate)


def beside_disturbances(result: Outcome, contest: Contest, rows: Split) -> Contest:
    """With the formulas ranked again, if process noise explains what the best one leaves."""
    ranking, best = contest.ranking, contest.best
    # A pattern that a network has removed was not random.
    learned = (
        result._fitted.uses_network and result.metrics.get("noise_model", {}).get("kind") == "white"
    )
    if best.is_plain_physics or best.leaves_noise or learned:
        return contest
    # Forces that large over a few rows would hide a wrong formula, or a search gone astray.
    if len(ranking.lengths) == 1 and contest.scores["formula"].error > POOR_ERROR:
        return contest
    choice = chosen_noise([best.estimate], (), trained=False)
    if choice.estimate is None or what_is_left(choice.estimate):
        return contest
    names = result.physics.disturbed or result.physics.states
    pushed = [
        replace(fit, estimate=fitted_with([fit.estimate], names, NOISY)) for fit in ranking.fits
    ]
    scores = [
        evidence(
            fit.estimate, ranking.screen.prices.of(fit.formula, fit.estimate.weights["physics"])
        )
        for fit in pushed
    ]
    gains = np.array([compared(score, scores[0]).gain for score in scores])
    # Only a sample was filtered, and the fit of all rows will find the disturbances again.
    whole = not rows.stride and len(pushed[0].estimate.track.table) == len(rows.whole)
    fits = [
        replace(
            plain if plain.is_plain_physics or not whole else fit,
            behind=float(gains.max() - gain),
            disturbed=not plain.is_plain_physics,
        )
        for plain, fit, gain in zip(ranking.fits, pushed, gains, strict=True)
    ]
    fits.sort(key=lambda fit: fit.behind)
    return replace(contest, ranking=replace(ranking, fits=fits))


def _concluded(amended: Amended, like: Fitted) -> Conclusion:
    last, table = amended.found[-1], amended.found[-1].track.table
    best = replace(
        like,
        model=last.model,
        weights=cast(last.weights, last.model.dtype),
        selected=None,
        training_range=np.concatenate(
            [extremes(last.simulation.states), extremes(table.u)], axis=1
        ),
    )
    posterior = uncertainty(last, FREE)
    finding, equations = amendment_words(amended.change, amended.completion.known, best.values())
    return Conclusion(
        best,
        posterior,
        parameter_report(posterior, {}, profile=True)["intervals"],
        doubts=("It leaves a pattern in the errors.",) * (last.problem.inflation > 1),
        finding=finding,
        equations=equations,
        amended=amended,
    )
