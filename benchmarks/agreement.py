"""Two timings compare only if the two programs compute the same."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from aphynity_jax.errors import AphynityError

# Of the loss and the gradient. In float32, rounding flips a few ReLUs, which a gradient feels.
_TOLERANCES = {"float64": (1e-10, 1e-8), "float32": (1e-3, 0.1)}


def check_agreement(case: Mapping[str, Any], loss: float, gradient: Any) -> dict[str, float]:
    """The relative differences from the case's: for the gradient, the worst layer's or value's."""
    pairs = [
        (_flat(case["gradient"][part][name]), _flat(theirs))
        for part in case["gradient"]
        for name, theirs in gradient[part].items()
    ]
    by_loss = abs(case["loss"] / loss - 1)
    by_gradient = float(np.max([np.linalg.norm(a - b) / np.linalg.norm(b) for a, b in pairs]))
    if not np.less((by_loss, by_gradient), _TOLERANCES[case["precision"]]).all():
        raise AphynityError(
            f"The baseline computes something else: its loss differs by {by_loss:.1e} and its "
            f"gradient by {by_gradient:.1e}. Make the two agree before comparing their times."
        )
    return {"loss_difference": by_loss, "gradient_difference": by_gradient}


def _flat(tree: Any) -> np.ndarray:
    if isinstance(tree, Mapping):
        return np.concatenate([_flat(tree[key]) for key in sorted(tree)])
    return np.ravel(tree).astype(float)
