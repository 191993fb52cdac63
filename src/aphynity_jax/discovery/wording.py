"""What an explanation says, in plain words."""

from collections.abc import Iterator, Mapping

from aphynity_jax.discovery.estimates import Estimate
from aphynity_jax.discovery.inquiry import AS_GOOD, Verdict
from aphynity_jax.discovery.intervals import FEWEST_BLOCKS, FEWEST_SPARE
from aphynity_jax.inference.confounding import confounded, confounding_doubts, listed
from aphynity_jax.runs.result import Result

SUMMARIES = {
    "formula": "The physics is incomplete, and a short formula supplies what it lacks.",
    "nothing missing": "Nothing is missing: the physics alone fits as well as any model tried.",
    "no formula": "The physics is incomplete, but no short formula fits what it lacks.",
    "undecided": "No short formula improves the physics, but its errors have a pattern.",
    "too little data": "There is too little data to tell what is missing.",
}


def equation(state: str, terms: Mapping[str, float]) -> str:
    parts = (
        f"{'-' if value < 0 else '+'} {abs(value):.4g}{'' if term == '1' else f'*{term}'}"
        for term, value in terms.items()
    )
    return f"d({state})/dt = known physics {' '.join(parts)}"


def doubts(
    result: Result,
    verdict: Verdict,
    estimate: Estimate,
    confounding: dict[str, float],
    errors: dict[str, float],
) -> Iterator[str]:
    physics, refitted = result.physics, verdict in ("formula", "nothing missing")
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
    if verdict == "formula" and errors["formula"] > max(AS_GOOD * errors.get("network", 1.0), 1e-3):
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
    for warning in result.warnings:
        if warning not in confounding_doubts(result.metrics.get("confounding", {})):
            yield f"From the fit: {warning}"
    if physics.hidden:
        yield (
            "The residual's form, and any formula, depends on how the hidden states "
            f"({listed(physics.hidden)}) are scaled. Only the physics gives them a scale."
        )
    if result._fitted.grid_shape and physics.grid is None:
        yield (
            "No spatial derivatives were tried, since the physics names no grid. Give it one: "
            "Physics(..., grid=ap.Grid(...))."
        )
    yield from _interval_doubts(verdict, estimate)


def _interval_doubts(verdict: Verdict, estimate: Estimate) -> Iterator[str]:
    misfit, doubt = estimate.misfit, estimate.doubt
    if verdict == "no formula" and misfit is None:
        yield (
            "No intervals are given, since nothing makes up for what the physics lacks. Fit again "
            "with a residual of narrow scope."
        )
    elif doubt is None or misfit is None:
        yield (
            f"There is too little data for an interval. It takes {FEWEST_SPARE} more observations "
            f"than unknowns and, if the errors have a pattern, {FEWEST_BLOCKS} windows. Add data."
        )
    else:
        if not (misfit.white or misfit.negligible):
            yield (
                "The remaining errors have a pattern: the noise is correlated, or something is "
                "still missing. The intervals allow for that, but not for a fault that is the same "
                "in every window."
            )
        if doubt.jackknife and doubt.unknowns.local:
            yield "Per-run parameters get no interval unless the errors are white noise."
        if estimate.fitted.model.has_learned:
            yield "The intervals take the Learned functions in the physics as exact."
