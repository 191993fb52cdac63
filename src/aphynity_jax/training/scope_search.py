"""The narrowest scope that fits validation data as well as the full one.

The full residual is trained once. Regressions of what it learned put the scopes in one line, from
full to empty, and only a few on that line are trained: side by side, as masks on one network.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import jax
import numpy as np

from aphynity_jax.data.trajectories import Trajectories
from aphynity_jax.inference.comparison import HeldOut
from aphynity_jax.inference.field_sample import FieldSample, Scope, imitable
from aphynity_jax.inference.guards import NUMERICAL_ERROR
from aphynity_jax.inference.settings import Settings
from aphynity_jax.model.encoder import Encoder
from aphynity_jax.model.model import cast
from aphynity_jax.model.physics import Physics
from aphynity_jax.model.residual import Residual
from aphynity_jax.training.devices import Placement, on_platform
from aphynity_jax.training.loop import train
from aphynity_jax.training.set_up import set_up, unless_stiff
from aphynity_jax.training.state import TrainState
from aphynity_jax.training.training import Training

# The first scopes to be trained are the narrowest that lose these shares of the learned field.
_LOSSES = (0.1, 0.003)
_ROUNDS = 3


def search_scope(
    physics: Physics,
    data: Trajectories,
    *,
    validation: Trajectories | None = None,
    encoder: Encoder | None = None,
    settings: Settings | None = None,
    seed: int = 0,
) -> Residual | None:
    """The residual that `Residual.auto()` stands for; None if the physics alone does as well."""
    settings, gridded = settings or Settings(), bool(physics.grid_shape(data))
    build = partial(set_up, physics, data, Residual(), validation, encoder)
    with on_platform(settings):
        first = unless_stiff(Training.of, build, settings, build(settings))
    # Scopes are judged on the validation rows, so none may end its fit on them.
    rows, settings = replace(first.rows, held=None), first.settings
    stages = tuple(stage for stage in first.stages if not (stage.refit or stage.prunes))
    with on_platform(settings), jax.enable_x64(first.model.dtype == np.float64):
        # By whether they see neighbours, since that takes another network.
        plans = {gridded: replace(first, stages=stages)}
        (full,) = _trained([plans[gridded]], seed)
        if not full.selection.useful.any():
            return None
        widest = plans[gridded]
        given = (
            widest.with_tiers(full, 1),
            widest.localised(full, full.best),
            widest.train_track(full),
        )
        line, losses = narrowing_scopes(FieldSample(*given))
        scores = {0: full.selection.best_held_out}
        trying = {int(np.flatnonzero(losses <= loss)[-1]) for loss in _LOSSES} - {0}
        for _ in range(_ROUNDS):
            for spatial in {line[i].spatial for i in trying}:
                if spatial not in plans:
                    pointwise = Residual(pointwise=True)
                    laid = set_up(physics, data, pointwise, validation, encoder, settings)
                    plan = Training.of(laid[0], rows, settings)
                    plans[spatial] = replace(
                        plan, stages=tuple(s for s in plan.stages if not s.prunes)
                    )
                pack = sorted(i for i in trying if line[i].spatial == spatial)
                members = _trained([_masked(plans[spatial], line[i]) for i in pack], seed)
                scores |= {i: m.selection.best_held_out for i, m in zip(pack, members, strict=True)}
            chosen, trying = _next_tries(scores, losses)
            if not trying:
                break
    return Residual(**line[chosen].arguments(gridded))


def narrowing_scopes(sample: FieldSample) -> tuple[list[Scope], np.ndarray]:
    """From the full scope to the narrowest, each without what the one before needs least.

    Returns:
        The scopes, and the share of the learned field that each loses beside the first. What the
        physical parameters can take over is not lost.
    """
    names, states, gridded = sample.names, sample.model.physics.states, sample.x.ndim > 2
    targets = np.concatenate([sample.known()[..., :-1], sample.learned()[..., None]], axis=-1)
    functions, uses = sample.basis(names, gridded)
    gram, cross = functions.T @ functions, np.tensordot(functions, targets, (0, 0))
    whole = np.einsum("psi,psj->ij", targets, targets, optimize=True)

    def lost(scope: Scope) -> float:
        kept = ~uses[:, ~np.append(np.isin(names, scope.reads), scope.spatial)].any(axis=1)
        written = cross[kept][:, np.isin(states, scope.writes)]
        parts = imitable(gram[np.ix_(kept, kept)], written.reshape(len(written), -1))
        left = whole - np.einsum("sisj->ij", parts.reshape(written.shape[1:] * 2))
        # The ridge keeps rounding from passing for an effect that the scope has left over.
        physical = left[:-1, :-1] + 1e-6 * np.diag(np.diag(whole)[:-1])
        return float(left[-1, -1] - imitable(physical, left[:-1, -1:])[0, 0])

    line = [Scope(names, states, gridded)]
    while narrower := _narrower(line[-1]):
        line.append(min(narrower, key=lost))
    found = np.array([lost(scope) for scope in line])
    return line, (found - found[0]) / max(lost(Scope((), ())), 1e-300)


def _narrower(scope: Scope) -> list[Scope]:
    def without(names: tuple[str, ...]) -> list[tuple[str, ...]]:
        return [names[:i] + names[i + 1 :] for i in range(len(names))]

    return [
        *([scope._replace(spatial=False)] if scope.spatial else []),
        *(scope._replace(writes=writes) for writes in without(scope.writes) if writes),
        *(scope._replace(reads=reads) for reads in without(scope.reads)),
    ]


def _next_tries(scores: dict[int, HeldOut], losses: np.ndarray) -> tuple[int, set[int]]:
    """The narrowest scope that has passed, and two between it and the next that has not."""
    best = min(scores.values(), key=lambda one: one.mean_square)
    passed = max(
        i
        for i, found in scores.items()
        if not found.against(best).worse or found.mean_square < NUMERICAL_ERROR**2
    )
    hopeless = np.flatnonzero(losses <= 0.5)[-1] + 1
    failed = min([i for i in scores if i > passed] + [max(hopeless, passed + 1)])
    return passed, set(np.linspace(passed, failed, 4).round().astype(int).tolist()) - {
        passed,
        failed,
    }


def _masked(training: Training, scope: Scope) -> Training:
    model, physics = training.model, training.model.physics
    gate = np.isin((*physics.states, *physics.inputs), scope.reads)[None]
    scales = replace(model.scales, gate=gate, output=np.isin(physics.states, scope.writes)[None])
    return replace(training, model=replace(model, scales=cast(scales, model.dtype)))


def _trained(trainings: Sequence[Training], seed: int) -> list[TrainState]:
    placement = Placement(trainings[0].settings, stacked=len(trainings) > 1)
    states = [one.begin(seed) for one in trainings]
    *_, (_, states) = train(trainings, states, 0, placement, lambda stage, share: None)
    return states
