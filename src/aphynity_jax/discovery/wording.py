"""What an explanation says, in plain words."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from aphynity_jax.checks.confounding import confounded, confounding_warnings
from aphynity_jax.checks.warnings import PATTERN
from aphynity_jax.discovery.conclusion import Conclusion
from aphynity_jax.discovery.source import Delay, Lag, added_names
from aphynity_jax.discovery.verdict import Verdict
from aphynity_jax.discovery.writing import added
from aphynity_jax.formatting import listed
from aphynity_jax.inference.outcome import Outcome
from aphynity_jax.inference.uncertainty import Uncertainty
from aphynity_jax.model.physics import Physics

_SUMMARIES = {
    "formula": "The physics is incomplete, and a short formula supplies what it lacks.",
    "nothing missing": "Nothing is missing that these data could show.",
    "no formula": "The physics is incomplete, but no short formula fits what it lacks.",
    "undecided": "No short formula improves the physics, but its errors have a pattern.",
    "too little data": "There is too little data to tell what is missing.",
}
_MOST_RIVALS = 5
# In units of the noise. It would take thousands of rows to see a smaller difference.
_FAINT = 0.05


def summary(verdict: Verdict, conclusion: Conclusion) -> str:
    """The headline. It names a law as found only where nothing speaks against it."""
    first = conclusion.finding or _SUMMARIES[verdict]
    if conclusion.doubts and verdict == "formula":
        first = "The data do not settle what the physics lacks."
    elif conclusion.doubts and verdict == "nothing missing":
        first = "The data cannot tell whether anything is missing."
    sizes = [
        f"{100 * share:.2g} % of d({name})/dt" for name, share in conclusion.undetectable.items()
    ]
    hidden = [f"A plain term of about {listed(sizes)} could still hide."] if sizes else []
    return " ".join([first, *conclusion.doubts, *hidden])


def rival_lines(rivals: Sequence[Mapping[str, Any]]) -> list[str]:
    lines = [
        f"{100 * one['weight']:5.1f} %  {'; '.join(one['equations']) or 'the physics alone'}"
        for one in rivals
    ]
    more = [f"and {len(lines) - _MOST_RIVALS} more in explanation.json"]
    return lines[:_MOST_RIVALS] + more * (len(lines) > _MOST_RIVALS)


def experiment_lines(experiment: Mapping[str, Any] | None) -> list[str]:
    if experiment is None:
        return []

    def values(named: Mapping[str, float]) -> str:
        return listed([f"{name} = {value:.3g}" for name, value in named.items()])

    inputs = experiment["inputs"]
    driven = (
        ", with the inputs as before" if inputs is None else inputs and f", hold {values(inputs)}"
    )
    if experiment["separation"] < _FAINT:
        return ["No run near the range of these data would tell them apart."]
    return [
        f"To tell them apart, start from {values(experiment['start'])}{driven or ''}, and measure "
        f"for {experiment['duration']:.3g}. They would differ by about "
        f"{experiment['separation']:.2g} times the noise in each row."
    ]


def explanation_warnings(
    result: Outcome,
    verdict: Verdict,
    posterior: Uncertainty | None,
    confounding: dict[str, float],
    approximate: bool,
) -> Iterator[str]:
    physics, refitted = (
        result.physics,
        verdict not in ("no formula", "undecided", "too little data"),
    )
    if verdict == "no formula":
        yield (
            "No short formula fits what the physics lacks. Add terms of your own (--term, or "
            "terms=), or keep a network for it."
        )
    if verdict == "undecided":
        yield (
            "No short formula fits the pattern in the errors. Either the noise is correlated, or "
            "the physics lacks a term that the library lacks too. Fit with a residual to tell."
        )
    if verdict == "formula" and approximate:
        yield (
            "The formula is an approximation: the network fits held-out data better, so something "
            "is still missing."
        )
    if names := confounded(confounding):
        outcome = "No interval is given. Narrow the residual's scope, or use Residual.auto()."
        if refitted:
            outcome = "The refitted values and their intervals hold if nothing else is missing."
        yield (
            f"{listed(names)} {'is' if len(names) == 1 else 'are'} confounded with the residual: "
            "the network could imitate the whole effect, so the minimum-norm rule, and not the "
            f"data, set what the fit reported. {outcome}"
        )
    superseded = [*confounding_warnings(result.metrics.get("confounding", {}))]
    for warning in result.warnings:
        if warning not in superseded and not warning.startswith(PATTERN):
            yield f"From the fit: {warning}"
    if physics.hidden and physics.start is None:
        yield (
            "The residual's form, and any formula, depends on how the hidden states "
            f"({listed(physics.hidden)}) are scaled. Only the physics gives them a scale."
        )
    if result._fitted.grid_shape and physics.grid is None:
        yield (
            "No spatial derivatives were tried, since the physics names no grid. Give it one: "
            "Physics(..., grid=ap.Grid(...))."
        )
    yield from _interval_warnings(verdict, posterior)


def _interval_warnings(verdict: Verdict, posterior: Uncertainty | None) -> Iterator[str]:
    if verdict == "too little data":
        yield (
            "There is too little data for an interval that allows for a missing term. The fit's "
            "own intervals hold if nothing is missing. Add data."
        )
    elif posterior is None:
        yield (
            "No intervals are given, since nothing makes up for what the physics lacks. Fit again "
            "with a residual of narrow scope."
        )
    else:
        if not posterior.white:
            yield (
                "The remaining errors have a pattern: the noise is correlated, or something is "
                "still missing. The intervals are widened for the first, but cannot allow for the "
                "second."
            )
        if posterior.estimate.model.has_learned and "learned" not in posterior.free:
            yield "The intervals take the Learned functions in the physics as exact."


def amendment_words(
    change: Delay | Lag, physics: Physics, values: Mapping[str, float]
) -> tuple[str, list[str]]:
    """A sentence, and its equations, at these fitted `values`."""
    if isinstance(change, Delay):
        (name,) = added_names(physics, change)
        late = f"{values[name]:.4g}"
        return f"The input {change.input} acts late, by {late}.", [
            f"{change.input} = {change.input}(t - {late})"
        ]
    name, time, gain, leak = added_names(physics, change)
    sources = {change.source: values[time]} | (
        {change.leak[0]: values[leak]} if change.leak else {}
    )
    rate = " + ".join(f"({source} - {name})/{tau:.4g}" for source, tau in sources.items())
    place = f"the reading of {change.place}" if change.in_reading else f"d({change.place})/dt"
    sentence = (
        f"The physics lacks a state, which follows {listed(list(sources))} with a time constant of "
        f"{1 / sum(1 / tau for tau in sources.values()):.3g}, and acts on {place}."
    )
    acts = added([(f"({name} - {change.source})", values[gain])])
    return sentence, [f"d({name})/dt = {rate}", f"{place} = known physics {acts}"]
