"""Everything that is settled before the networks train, the fit of the physics alone included."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np

from aphynity_jax.data.trajectories import Trajectories
from aphynity_jax.errors import AphynityError
from aphynity_jax.inference.marquardt import Solution, minimise
from aphynity_jax.inference.physics_fit import PhysicsFit, fit_physics
from aphynity_jax.inference.problem import PULL_SHARE, Problem
from aphynity_jax.inference.state_estimates import StateEstimates, first_estimates
from aphynity_jax.models.encoder import Encoder, FrameEncoder, settle_encoder
from aphynity_jax.models.forecaster import Forecaster, Weights, cast
from aphynity_jax.models.param_space import ParamSpace, per_run_slots
from aphynity_jax.models.physics import Physics
from aphynity_jax.models.residual import Residual, settle
from aphynity_jax.models.scales import Scales
from aphynity_jax.numerics.batch_norm import BATCH_AXIS
from aphynity_jax.training.scaling import (
    first_scales,
    needs_float64,
    with_difference_gains,
    with_hidden_scales,
    with_whitening,
)
from aphynity_jax.training.schedule import Stage, needs_remat, schedule
from aphynity_jax.training.settings import Settings
from aphynity_jax.training.split import Split, arrange


@dataclass(frozen=True, eq=False)
class FitPlan:
    """
    Attributes:
        model: With every tier, and the sub-steps and scales of its states chosen.
        rows: The data.
        settings: The user's.
        physics_fit: None where training starts from the guesses.
        weights: The physical parameters that training starts from.
        track: The training states that go with them.
        stages: What is left to do.
    """

    model: Forecaster
    rows: Split
    settings: Settings
    physics_fit: PhysicsFit | None
    weights: Weights
    track: StateEstimates
    stages: tuple[Stage, ...]

    def first_weights(self, seed: int) -> Weights:
        """`weights`, with networks that `seed` decides."""
        fresh = _fresh_weights(self.model, self.rows, seed)
        fresh = with_difference_gains(self.model, fresh, self.track)
        if self.model.encoder and isinstance(self.model.encoder.network, FrameEncoder):
            fresh = with_whitening(self.model, fresh, self.openings[0])
        runs = self.weights["runs"] if self.model.encoder is None else fresh["runs"]
        return cast(fresh | {"physics": self.weights["physics"], "runs": runs}, self.model.dtype)

    @property
    def refits(self) -> bool:
        return bool(self.stages) and self.stages[-1].refit

    @cached_property
    def physics_alone(self) -> Solution:
        """The physics with no residual, fitted to the same rows as the hybrid."""
        fitted = self.physics_fit
        assert fitted is not None
        if not self.refits:
            return fitted.final
        track = self.whole_track(fitted.model, fitted.final.weights, fitted.window)
        problem = Problem.tiled(fitted.model, track, fitted.window)
        return minimise(problem, fitted.final.weights, ("physics", "runs"), iterations=30)

    def with_physics_alone(self, weights: Weights) -> Weights:
        """`weights`, with the physical parameters that were fitted without a network."""
        return weights | {key: self.physics_alone.weights[key] for key in ("physics", "runs")}

    def whole_track(self, model: Forecaster, weights: Weights, window: int) -> StateEstimates:
        """The states at the training and validation rows together, for windows this long."""
        assert self.rows.whole is not None
        track = first_estimates(self.model, self.rows.whole, estimated=True)
        for length in (length for length in self.rows.window_lengths if length <= window):
            problem = Problem.tiled(model, track, length, self.pull)
            track = minimise(problem, weights, iterations=10, tolerance=1e-2).track
        return track

    @property
    def pull(self) -> float:
        """The variance of an error, against which hidden starts are kept in their usual range."""
        return 0.0 if self.physics_fit is None else PULL_SHARE * self.physics_fit.short.loss

    @cached_property
    def openings(self) -> tuple[np.ndarray, np.ndarray]:
        """What the encoder reads of each training and validation run."""
        assert self.model.encoder is not None and self.rows.validation is not None
        tables, frames = (self.rows.train, self.rows.validation), self.model.encoder.frames
        return cast(tuple(table.openings(frames) for table in tables), self.model.dtype)


def set_up(
    physics: Physics,
    data: Trajectories,
    residual: Residual | None,
    validation: Trajectories | None,
    encoder: Encoder | None,
    settings: Settings,
) -> tuple[Forecaster, Split]:
    """Check the arguments, split the data, and build the model. This takes no time."""
    _check(physics, data, validation, encoder, settings)
    boundary = None
    if data.grid_shape:
        boundary = "neumann" if physics.grid is None else physics.grid.boundary
    tiers, varying = settle(residual, physics, boundary), len(per_run_slots(physics))
    encoder = encoder and settle_encoder(encoder, varying, boundary)
    scales = Scales.ones(physics, len(tiers))
    model = Forecaster(
        ParamSpace.of(physics), scales, physics, tiers, encoder, settings.integrator()
    )
    trains = bool(tiers or model.has_learned or encoder or not settings.tuned)
    by_run = not varying or encoder is not None
    rows = arrange(physics, data, validation, settings, hold_out=trains, by_run=by_run)
    if settings.tuned:
        model = replace(model, scales=first_scales(physics, rows.train, rows.survey, len(tiers)))

    single = cast(model, np.float32)
    weights = _fresh_weights(single, rows, seed=0)
    jax.eval_shape(_evaluate, single, weights, *_row(single, rows))
    params = single.params(weights, np.zeros(model.local_size, np.float32))
    physics.check_indices(float(rows.train.t[0]), *_row(single, rows), params)
    double = settings.float64
    if double is None:
        double = jax.enable_x64.value or needs_float64(model, weights, rows.train, rows.survey)
    return cast(model, np.float64 if double else np.float32), rows


def plan_fit(
    model: Forecaster, rows: Split, settings: Settings, guesses: dict[str, Any] | None = None
) -> FitPlan:
    """Fit the physics alone, and plan the rest. `guesses` take the place of the physics' own."""
    weights, fitted = _fresh_weights(model, rows, seed=0), None
    weights["physics"] = model.space.coordinates(model.physics, guesses).astype(model.dtype)
    track = first_estimates(model, rows.train, rows.estimated)
    if settings.tuned:
        runs = np.zeros((len(rows.train.data), model.local_size))
        # On a clean grid, longer windows cost much and say little more about the physics.
        lengths = rows.window_lengths[
            : 1 if rows.train.data.grid_shape and not rows.estimated else None
        ]
        fitted = fit_physics(
            model.first_tiers(0),
            weights | {"runs": runs},
            rows.train,
            lengths,
            estimated=rows.estimated,
            starts=settings.starts,
            choose_substeps=settings.substeps is None and not model.integrator.adaptive,
        )
        # Only long windows tie a hidden state to one scale throughout.
        begun = fitted.final if model.physics.hidden else fitted.short
        weights, track = begun.weights, begun.track
        scales = with_hidden_scales(model.scales, model.physics, track)
        model = replace(model, integrator=fitted.model.integrator, scales=scales)
    stages = schedule(model, weights, rows, settings)
    if settings.remat is None:
        remat = needs_remat(stages, rows.train.row_size, model.integrator.substeps)
        model = replace(model, integrator=replace(model.integrator, remat=remat))
    return FitPlan(model, rows, settings, fitted, weights, track, stages)


def _row(model: Forecaster, rows: Split) -> tuple[np.ndarray, np.ndarray]:
    x = np.zeros((*rows.train.data.grid_shape, len(model.physics.states)))
    return cast((x, rows.train.u[0]), model.dtype)


def _fresh_weights(model: Forecaster, rows: Split, seed: int) -> Weights:
    weights = model.init_weights(jax.random.key(seed), *_row(model, rows), len(rows.train.data))
    return cast(weights, model.dtype)


def _evaluate(model: Forecaster, weights: Weights, x: jax.Array, u: jax.Array) -> jax.Array:
    """Run the user's functions once, so that their faults show before any training."""
    local, t = np.zeros(model.local_size, x.dtype), x.sum()
    model.physics.output(t, x, u, model.params(weights, local))
    return jax.vmap(model.field(weights, local), axis_name=BATCH_AXIS)(t[None], x[None], u[None])


def _check(
    physics: Physics,
    data: Trajectories,
    validation: Trajectories | None,
    encoder: Encoder | None,
    settings: Settings,
) -> None:
    if not isinstance(physics, Physics):
        raise AphynityError(f"physics must be a Physics, not {type(physics).__name__}.")
    if not isinstance(settings, Settings):
        raise AphynityError(f"settings must be a Settings, not {type(settings).__name__}.")
    if encoder is not None and not isinstance(encoder, Encoder):
        raise AphynityError(f"encoder must be an Encoder, not {type(encoder).__name__}.")
    physics.check(data)
    if validation is not None:
        physics.check(validation, data.grid_shape)
