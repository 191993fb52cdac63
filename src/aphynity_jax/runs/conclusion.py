"""Turn a finished fit into a `Result`: its figures, its intervals and its warnings."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from aphynity_jax.checks.confounding import (
    UNDETERMINED,
    by_parameter,
    confounded,
    confounding_warnings,
    deciding_scope,
    imitated_shares,
)
from aphynity_jax.checks.identifiability import Tie, find_ties, telling_window
from aphynity_jax.checks.residual_faults import instability, taken_over, takeover_warnings
from aphynity_jax.checks.warnings import fit_warnings
from aphynity_jax.data.inputs import kinds_of
from aphynity_jax.data.trajectories import extremes
from aphynity_jax.formatting import listed
from aphynity_jax.inference.continuity import better_interpolation, trial_steps
from aphynity_jax.inference.disturbed import disturbance_report, without_filter
from aphynity_jax.inference.failures import refuse_failures
from aphynity_jax.inference.field_sample import FieldSample, residual_norm
from aphynity_jax.inference.fit_figures import fit_figures
from aphynity_jax.inference.fitted import Fitted, KnownRun
from aphynity_jax.inference.function_curves import function_curves, recentred
from aphynity_jax.inference.guards import STIFF
from aphynity_jax.inference.least_squares import Estimate
from aphynity_jax.inference.noise_choice import chosen_noise
from aphynity_jax.inference.parameter_report import parameter_report
from aphynity_jax.inference.sensors import resting_on_the_start, start_warnings
from aphynity_jax.inference.settings import Settings
from aphynity_jax.inference.split import Split
from aphynity_jax.inference.substeps import step_after_impulses
from aphynity_jax.inference.uncertainty import posterior_of, uncertainty
from aphynity_jax.inference.unknowns import FREE
from aphynity_jax.model.model import Model, cast
from aphynity_jax.model.param_space import (
    entry_names,
    has_population,
    numeric_params,
    separate_slots,
    slots,
)
from aphynity_jax.model.physics import Physics
from aphynity_jax.model.terms import Weights
from aphynity_jax.runs.result import Result

_NOT_RANDOM = (
    "The disturbances are not all random: {}. So the physics lacks something, for which the "
    "intervals cannot allow. Run explain, or fit with a residual."
)


class Networks(NamedTuple):
    """What training adds to a result.

    Attributes:
        model: With every tier, those that did not help switched off.
        weights: Its best ones.
        helped: Whether any network beat the physics alone.
        selected: The weights before a refit took in the held-out rows, if one did.
        validated: Those that validation saw, with the values of its runs.
        score: Their validation score.
        history: Each figure, for each epoch.
        coordinates: (epoch, z).
        physics_alone: On windows of each length, if it means anything without its networks.
    """

    model: Model
    weights: Weights
    helped: bool
    selected: Weights | None
    validated: Weights
    score: float
    diverged: bool
    history: dict[str, np.ndarray]
    coordinates: np.ndarray
    physics_alone: list[Estimate]


def conclude(
    rows: Split,
    settings: Settings,
    found: list[Estimate],
    networks: Networks | None = None,
    searched: bool = False,
) -> Result:
    """From the last estimate on windows of each length, shortest first.

    `searched` is whether the model is what a search for missing terms left.
    """
    physics = found[-1].model.physics
    refuse_failures(found[-1].model, found[-1].problem.index, found[-1].simulation)
    trained = networks if networks is not None and networks.helped else None
    stated = kinds_of(settings.input_interpolation, physics.inputs)
    unstated = [name for name in physics.inputs if name not in stated]
    noise = chosen_noise(found, unstated, bool(trained))
    if trained and trained.physics_alone and noise.kind != "white":
        alone_noise = chosen_noise(trained.physics_alone, unstated, trained=False)
        if alone_noise.suffices_beside(noise.estimate or found[-1]):
            # The network has only learned some of the disturbances by heart.
            found, noise = trained.physics_alone, alone_noise
            networks, trained = trained._replace(model=trained.model.silenced(), helped=False), None
    if noise.estimate is not None:
        found, kinds = (
            [*found[: max(len(found) - 1, 1)], noise.estimate],
            noise.estimate.track.table.interpolation,
        )
        if kinds != rows.continuity.interpolation:
            rows = rows.with_continuity(rows.continuity._replace(interpolation=kinds))
    sampled = bool(networks and networks.model.tiers and rows.network_values)

    def described(
        found: list[Estimate], networks: Networks | None
    ) -> tuple[Fitted, dict[str, Any]]:
        own = rows.holding(found[-1].track.table)
        lengths = own.followed_lengths(len(found), settings.tuned, sampled)
        validated = networks.validated if networks is not None and networks.helped else None
        figures = fit_figures(
            own, settings, found, lengths, None if validated is None else (rows, validated)
        )
        return _fitted(own, settings, found, lengths, networks), figures

    fitted, figures = described(found, networks)
    track = found[0].track
    scope = deciding_scope(fitted.model)
    sample = FieldSample(fitted.model, fitted.weights, track)
    imitated = imitated_shares(sample, scope)
    shares, ties, names = (
        by_parameter(physics, imitated),
        _ties(rows.holding(track.table), settings, found),
        entry_names(physics),
    )
    tied = dict.fromkeys(_tied(physics, ties), "not identifiable")
    withheld = dict.fromkeys(confounded(shares), UNDETERMINED) | tied
    if trained:
        withheld |= {name: f"varies with {listed(on)}" for name, on in physics.varying.items()}
    posterior = (
        posterior_of(found[-1]) if trained or noise.estimate else uncertainty(found[-1], FREE)
    )
    report = figures | parameter_report(
        posterior,
        resting_on_the_start(posterior) | withheld,
        profile=trained is None,
        error_control=settings.error_control,
        imitated=imitated,
    )
    taken = taken_over(sample, report["intervals"]) if len(fitted.model.tiers) > 1 else {}
    for name in taken:
        report["not_pinned_down"][name] = withheld[name] = "taken over by the residual"
        for key in ("intervals", "standard_errors"):
            report[key].pop(name, None)
    # A fit of the physics alone has already chosen among the interpolations that were left to it.
    decided = noise.estimate or (rows.continuity.decided and networks is None)
    doubted = list(stated) if decided else physics.inputs
    metrics = report | {
        "scope": scope and scope.arguments(bool(fitted.grid_shape)),
        "confounding": shares,
        "unidentified": [[names[i] for i in tie.entries] for tie in ties],
        "residual_norm": residual_norm(fitted.model, fitted.weights, track),
        "diverged": networks is not None and networks.diverged,
        "refitted": trained.selected is not None if trained else rows.held is not None,
        "held_out": rows.held_spans,
        "correlated_errors": not posterior.white,
        "noise_model": {"kind": noise.kind, "reason": noise.reason},
        "disturbances": disturbance_report(posterior) if noise.estimate else {},
        "better_interpolation": better_interpolation(
            posterior.estimate, posterior.free, doubted, trial_steps(bool(trained))
        ),
    }
    if physics.varying:
        metrics["functions"] = function_curves(posterior, track, physics.varying)
    alone, history = None, {}
    if networks is not None:
        metrics["validation_score"] = networks.score
        history = networks.history | _parameter_history(fitted, networks.coordinates)
        alone = replace(fitted, model=fitted.model.first_tiers(0), selected=None)
    if networks is not None and noise.estimate and not trained:
        alone = _without_encoder(replace(fitted, model=fitted.model.first_tiers(0)))
    elif networks is not None and networks.physics_alone:
        alone, figures = described(networks.physics_alone, None)
        alone = _without_encoder(alone)
        if trained:
            # A network has improved on it, so its intervals are not worth a profile.
            plain = uncertainty(networks.physics_alone[-1], FREE)
            metrics["physics_alone"] = figures | parameter_report(plain, tied, profile=False)
    warnings = (
        *(note for note in rows.notes if note == STIFF),
        *fit_warnings(
            posterior,
            metrics,
            withheld,
            trained=bool(trained),
            tried_network=bool(networks) or searched,
        ),
        *[_NOT_RANDOM.format(noise.fault)] * bool(noise.fault),
        *(tie.message for tie in ties),
        *confounding_warnings(shares),
        *takeover_warnings(taken),
        *start_warnings(posterior),
        *instability(fitted.model, fitted.weights, rows.whole, track, fitted.training_range),
    )
    held = rows.validation
    return Result(
        fitted,
        alone,
        rows.train.data,
        None if held is None or held.data is rows.train.data else held.data,
        metrics=metrics,
        history=history,
        settings=settings.record(),
        warnings=warnings,
    )


def unfitted(rows: Split, settings: Settings, found: list[Estimate]) -> Result:
    """`conclude`, where the parameters were held at their guesses."""
    refuse_failures(found[-1].model, found[-1].problem.index, found[-1].simulation)
    lengths = rows.followed_lengths(len(found), settings.tuned, sampled=found[-1].problem.whole)
    fitted = _fitted(rows, settings, found, lengths, None)
    metrics = fit_figures(rows, settings, found, lengths, None) | {
        "fitted": False,
        "converged": None,
        "error_rows": "the data",
        "intervals": {},
        "standard_errors": {},
        "not_pinned_down": dict.fromkeys(slots(fitted.model.physics), "not fitted"),
    }
    return Result(fitted, None, rows.whole.data, metrics=metrics, settings=settings.record())


def _fitted(
    rows: Split,
    settings: Settings,
    found: list[Estimate],
    lengths: tuple[int, ...],
    networks: Networks | None,
) -> Fitted:
    short, (model, weights, pushes) = found[0], without_filter(found[-1])
    sensors = model.likelihood.levels
    if networks is not None and not networks.helped:
        # The networks stay in the run, switched off.
        weights = networks.weights | {key: weights[key] for key in FREE if pushes is not None}
        sizes = replace(
            networks.model.scales, centre=model.scales.centre, spread=model.scales.spread
        )
        model = replace(networks.model, integrator=model.integrator, scales=sizes)
    # A population's typical value is reported with its runs' values, so it must stay as it is.
    drawn = (numeric_params(model.physics)[name].population for name in model.physics.varying)
    if networks is not None and model.physics.varying and not any(drawn):
        weights = recentred(model, cast(weights, model.dtype), short.track)
    table = short.track.table
    step, last = rows.longest_step, found[-1]
    if settings.error_control:
        step = step_after_impulses(last.model, last.weights, last.track, step)
    # Spreads and pushes go with their noise, and short windows leave values beyond a jump.
    together = has_population(model.physics) or pushes is not None or model.physics.events
    noise = sensors if together else short.model.likelihood.levels
    covered = np.concatenate([short.track.range, extremes(table.u)], axis=1)
    if settings.tuned and networks is not None and networks.helped:
        reached = extremes(np.concatenate([extremes(last.simulation.states), short.track.range]))
        whole = (reached, extremes(rows.whole.u), extremes(rows.whole.t[:, None]))
        model = replace(model, scales=model.scales.having_seen(np.concatenate(whole, axis=1)))
    return Fitted(
        model=model.with_noise(noise).with_spreads(last.model.scales.population),
        weights=cast(weights, model.dtype),
        runs=tuple(KnownRun.of(run) for run in table.data),
        grid_shape=table.grid_shape,
        interpolation=last.track.table.interpolation,
        error_control=settings.error_control,
        longest_step=step,
        estimated=rows.estimated,
        window_lengths=lengths,
        loss=short.loss,
        training_range=covered,
        selected=None if networks is None else networks.selected,
        restarts=rows.continuity.restarts,
        pushes=pushes,
    )


def _without_encoder(fitted: Fitted) -> Fitted:
    model = replace(fitted.model, encoder=None)
    runs = fitted.weights["runs"][:, : model.local_size]
    return replace(fitted, model=model, weights=fitted.weights | {"runs": runs})


def _parameter_history(fitted: Fitted, coordinates: np.ndarray) -> dict[str, np.ndarray]:
    physics, values = fitted.model.physics, fitted.model.space.flat_values(coordinates)
    shared = (
        one
        for one in slots(physics).items()
        if not one[1].ndim and one[1] not in separate_slots(physics)
    )
    return {f"params/{name}": values[:, where] for name, where in shared}


def _ties(rows: Split, settings: Settings, found: list[Estimate]) -> list[Tie]:
    lengths = rows.window_lengths[: len(found)] if settings.tuned else (1,)
    window, last = telling_window(lengths, rows.train.data.grid_shape), found[-1]
    return find_ties(last.model.first_tiers(0), last.weights, last.track, window)


def _tied(physics: Physics, ties: list[Tie]) -> list[str]:
    entries = [i for tie in ties for i in tie.entries]
    return [name for name, at in slots(physics).items() if np.isin(at, entries).any()]
