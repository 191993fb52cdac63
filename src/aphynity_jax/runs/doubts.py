"""Reasons to doubt a fit, in plain words."""

from collections.abc import Iterator

from aphynity_jax.inference.problem import POOR_ERROR
from aphynity_jax.models.param_space import slots
from aphynity_jax.runs.fitted import Fitted

# For each parameter and each state.
_FEWEST_OBSERVATIONS = 3
# In z.
_ON_A_BOUND = 1e-3


def is_poor(error: float) -> bool:
    """So is an error that is NaN."""
    return not error < POOR_ERROR


def fit_doubts(fitted: Fitted, error: float, observations: int, diverged: bool) -> Iterator[str]:
    if diverged:
        yield (
            "Training diverged, so these are the best weights from before. Lower the learning "
            "rate, or raise the sub-steps."
        )
    if is_poor(error):
        yield (
            f"This is a poor fit: its error is {error:.0%} of the data's standard "
            "deviation. Do not trust the parameters. Check the equations, units and guesses."
        )
    physics, space, z = fitted.model.physics, fitted.model.space, fitted.coordinates
    pressed = ((z < space.lower + _ON_A_BOUND) | (z > space.upper - _ON_A_BOUND)).any(axis=0)
    for name, where in slots(physics).items():
        if pressed[where].any():
            yield (
                f"{name} ended on one of its bounds, so the data did not settle it. Check the "
                "bound, and whether the physics lacks a term."
            )
    if observations < _FEWEST_OBSERVATIONS * (z.shape[1] + len(physics.states)):
        yield f"{observations} observations are too few to trust the parameters. Add data."
