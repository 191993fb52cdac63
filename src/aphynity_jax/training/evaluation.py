"""`evaluate`: a result at the guesses, to look at before fitting."""

from aphynity_jax.data.trajectories import Trajectories
from aphynity_jax.inference.continuity import with_decided_continuity
from aphynity_jax.inference.ladder import finished
from aphynity_jax.inference.least_squares import Estimate
from aphynity_jax.inference.physics_fit import fit_physics
from aphynity_jax.inference.settings import Settings
from aphynity_jax.inference.simulation import unknown_at_start
from aphynity_jax.inference.split import Split
from aphynity_jax.model.model import Model
from aphynity_jax.model.physics import Physics
from aphynity_jax.model.terms import Weights
from aphynity_jax.runs.conclusion import unfitted
from aphynity_jax.runs.result import Result
from aphynity_jax.training.devices import on_platform
from aphynity_jax.training.scaling import with_found_sizes
from aphynity_jax.training.set_up import fresh_weights, set_up, unless_stiff


def evaluate(physics: Physics, data: Trajectories, *, settings: Settings | None = None) -> Result:
    """Score the physics at its guesses, with no parameter fitted and no residual.

    Only what the physics does not state is estimated: the start of each run, and the level of the
    noise. The result plots, forecasts and saves like any other, but it has no intervals or bands.

    Args:
        physics: With the values to try as its guesses. Every run gets those of a per-run parameter.
        data: From `read_data`.
        settings: For the solver, the precision and the inputs' interpolation.

    Example:
        >>> guessed = ap.evaluate(physics, data)
        >>> guessed.metrics["log_likelihood"] < result.metrics["log_likelihood"]
        True
    """

    def build(settings: Settings) -> tuple[Model, Split]:
        return set_up(physics, data, None, None, None, settings, trains=False)

    settings = Settings() if settings is None else settings
    given = build(settings)
    with on_platform(settings):
        return unless_stiff(_at_guesses, build, settings, given)


def _at_guesses(model: Model, rows: Split, settings: Settings) -> Result:
    control = settings.error_control

    def fit(rows: Split, weights: Weights, starts: int | None) -> list[Estimate]:
        rows = rows.every_row
        # Short windows only help to find starts that are not known.
        known = not unknown_at_start(model, weights, rows.whole, rows.whole.stretches[0]).any()
        given = (model, weights, rows.whole, rows.affordable_lengths[-1 if known else 0 :])
        return fit_physics(
            *given, estimated=rows.estimated, starts=1, error_control=control, free=()
        )

    weights = fresh_weights(model, rows, seed=0)
    rows, found = with_decided_continuity(fit, rows, weights, settings, free=())
    found[-1] = finished(found[-1], (), control)
    return unfitted(rows.every_row, settings, with_found_sizes(found))
