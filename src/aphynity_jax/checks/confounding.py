"""How much of each physical parameter's effect the residual could imitate."""

import numpy as np

from aphynity_jax.formatting import listed
from aphynity_jax.inference.field_sample import FieldSample, Scope, imitable
from aphynity_jax.inference.guards import CONFOUNDED
from aphynity_jax.model.model import Model
from aphynity_jax.model.param_space import slots
from aphynity_jax.model.physics import Physics

UNDETERMINED = "not determined: confounded with the residual"


def deciding_scope(model: Model) -> Scope | None:
    """That of the narrowest tier in use. Wider ones are kept small, and move no parameter."""
    for tier, output in zip(model.tiers, model.scales.output, strict=True):
        if np.any(output):
            return Scope.of(tier)
    return None


def imitated_shares(sample: FieldSample, scope: Scope | None) -> np.ndarray:
    """For each entry of z, the share of its effect on the field that lies within `scope`.

    An effect is a sum of squares over the sample, less what the other parameters can undo.
    """
    if scope is None or not len(sample.weights["physics"]):
        return np.zeros(len(sample.weights["physics"]))
    effects = sample.known()[..., :-1]
    whole = np.einsum("psi,psj->ij", effects, effects, optimize=True)
    left, sees = whole.copy(), scope.by_state()
    pointwise = sample.x.ndim > 2 and not scope.spatial
    for reads in dict.fromkeys(sees.values()):
        functions = sample.basis(reads, spatial=False)[0]
        # A network can also be the effect itself, but for what it does not see.
        copies = effects[..., :0] if pointwise else sample.known(reads)[..., :-1]
        for i, state in enumerate(sample.model.physics.states):
            if sees.get(state) == reads:
                basis = np.concatenate([functions, copies[:, i]], axis=1)
                left -= imitable(basis.T @ basis, basis.T @ effects[:, i])

    size = np.sqrt(np.diag(whole))
    size = np.where(size > 0, size, np.inf)
    strength, directions = np.linalg.eigh(whole / size / size[:, None])
    # What the physics itself cannot tell apart is not the residual's doing.
    seen = strength > 1e-9
    whitened = directions[:, seen] / np.sqrt(strength[seen])
    kept, turned = np.linalg.eigh(whitened.T @ (left / size / size[:, None]) @ whitened)
    before = np.square(whitened).sum(axis=1)
    after = (np.square(whitened @ turned) / np.clip(kept, 1e-6, 1)).sum(axis=1)
    return np.where(np.isfinite(size), 1 - before / np.maximum(after, 1e-300), 0).clip(0, 1)


def by_parameter(physics: Physics, shares: np.ndarray) -> dict[str, float]:
    """Of an array, its most confounded entry."""
    return {name: round(float(shares[at].max()), 4) for name, at in slots(physics).items()}


def confounded(shares: dict[str, float]) -> list[str]:
    return [name for name, share in shares.items() if share > CONFOUNDED]


def confounding_warnings(shares: dict[str, float], searched: bool = False) -> list[str]:
    """`searched` is whether `explain` has found no formula that holds."""
    if not (names := confounded(shares)):
        return []
    verb, them = ("is", "it") if len(names) == 1 else ("are", "them")
    remedy = "For physical values, narrow the residual's scope (Residual.auto()) or run explain."
    if searched:
        remedy = (
            "No formula was found to take the residual's place. For physical values, narrow its "
            "scope (Residual.auto()), or give explain terms of your own."
        )
    return [
        f"{listed(names)} {verb} not determined, but confounded with the residual, so the "
        f"minimum-norm rule sets {them}. {remedy}"
    ]
