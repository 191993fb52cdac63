"""Where the residual confounds a parameter, put the completed model in the place of the fit."""

from collections.abc import Callable
from dataclasses import replace

from aphynity_jax.checks.confounding import confounded, confounding_warnings
from aphynity_jax.discovery.formula import Fit
from aphynity_jax.discovery.source import completed_model, completed_physics
from aphynity_jax.inference.disturbed import without_filter
from aphynity_jax.inference.fitted import Fitted
from aphynity_jax.inference.function_curves import function_curves
from aphynity_jax.model.model import cast
from aphynity_jax.model.param_space import slots
from aphynity_jax.runs.explanation import Explanation, explain
from aphynity_jax.runs.result import Result

# The figures that describe parameters by name, and those that describe the network's training.
_BY_NAME = ("standard_errors", "not_pinned_down", "correlations")
_OF_TRAINING = ("confounding", "residual_norm", "scope", "held_out", "refitted", "diverged")


def explained(result: Result, announce: Callable[[str], None]) -> Result:
    """The completed model if a formula holds, and else the fit as it is, with what was tried."""
    fitted, imitated = result._fitted, confounded(result.metrics.get("confounding", {}))
    # Random forces that took the residual's place can imitate a faint term as well as it could.
    pushed = fitted.pushes is not None and fitted.model.tiers and not result.physics.disturbed
    if result._minimum_norm or not (imitated or pushed):
        return result
    announce("Looking for the missing term")
    try:
        explanation = explain(result)
        evidence = explanation._evidence
        leader = evidence.conclusion.leader
        # The physics alone replaces a network that helped only if it leaves nothing but noise.
        holds = leader and (leader.formula or leader.leaves_noise) and not evidence.approximate
        holds = holds and bool(imitated or (leader and leader.formula and leader.leaves_noise))
        # A further state would change what `forecast` takes, so that model is only named.
        holds = holds or explanation.verdict == "delay"
        found = _completed(result, explanation) if holds else _undetermined(result)
        if explanation.verdict == "missing state":
            advice = f"{explanation.summary} That model is ap.explain(result).result."
            found = replace(found, warnings=(advice, *found.warnings))
    except Exception as error:
        # The fit stands without it, and may have taken hours.
        failure = f"The search for a missing term failed: {type(error).__name__}: {error}"
        return replace(result, warnings=(*result.warnings, failure))
    metrics = found.metrics | {"explanation": explanation.record()}
    return replace(found, metrics=metrics, _minimum_norm=result)


def _undetermined(result: Result) -> Result:
    shares = result.metrics["confounding"]
    reworded = dict(
        zip(confounding_warnings(shares), confounding_warnings(shares, True), strict=True)
    )
    return replace(result, warnings=tuple(reworded.get(one, one) for one in result.warnings))


def _completed(result: Result, explanation: Explanation) -> Result:
    """Under the names of the user's physics, so that a program need not know which it got."""
    found, evidence, known = explanation.result, explanation._evidence, result.physics
    conclusion = evidence.conclusion
    leader, pushed = conclusion.leader, found._fitted.pushes is not None

    def stored(fit: Fit, fitted: Fitted) -> Fitted:
        return replace(fitted, completion=explanation._completion(fit) if fit.formula else None)

    def rival(fit: Fit) -> Fitted:
        physics = completed_physics(explanation._completion(fit)) if fit.formula else known
        model, weights = completed_model(
            *without_filter(fit.estimate)[:2], evidence.sites.known, physics
        )
        return stored(fit, replace(found._fitted, model=model, weights=cast(weights, model.dtype)))

    # What a formula leaves of the missing term may imitate a parameter, as the network could.
    clean = pushed or (leader.leaves_noise if leader else not conclusion.doubts)
    unsure = [] if clean else confounded(result.metrics["confounding"])
    given = found.metrics["intervals"] if pushed else explanation.intervals
    intervals = {n: one for n, one in given.items() if n in known.params and n not in unsure}
    errors, reasons, correlations = (found.metrics[key] for key in _BY_NAME)
    kept = [name for name in correlations if name.partition("[")[0] in intervals]
    doubted = dict.fromkeys(slots(known), "a rival formula allows almost any value")
    doubted |= {name: result.metrics["not_pinned_down"][name] for name in known.varying} | reasons
    doubted |= dict.fromkeys(unsure, "not determined: the formula leaves a pattern in the errors")
    metrics = result.metrics | found.metrics | {key: result.metrics[key] for key in _OF_TRAINING}
    metrics |= {
        "intervals": intervals,
        "standard_errors": {name: one for name, one in errors.items() if name in intervals},
        "not_pinned_down": {n: doubted[n] for n in slots(known) if n not in intervals},
        "correlations": {a: {b: correlations[a][b] for b in kept} for a in kept},
    }
    completed = replace(
        result,
        _fitted=stored(leader, found._fitted)
        if leader
        else replace(found._fitted, completion=evidence.completion),
        _alone=None,
        _rivals=[*map(rival, conclusion.rivals)],
        metrics=metrics,
        warnings=(*[explanation.summary] * bool(conclusion.doubts), *found.warnings),
    )
    if known.varying:
        with completed._fitted.precision():
            posterior = completed._predictor.posterior
            assert posterior is not None
            metrics["functions"] = function_curves(
                posterior, posterior.estimate.track, known.varying
            )
    return completed
