"""Everything that is settled before the networks train, the fit of the physics alone included."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import jax
import numpy as np

from aphynity_jax.data.trajectories import Trajectories
from aphynity_jax.errors import AphynityError, AphynityWarning
from aphynity_jax.inference.continuation import continuation, finished, longest_unspoilt
from aphynity_jax.inference.least_squares import Estimate
from aphynity_jax.inference.physics_fit import StiffError, fit_physics, starts_absorb_model_error
from aphynity_jax.inference.sensors import check_readings, with_sensor_scales
from aphynity_jax.inference.state_estimates import StateEstimates, first_estimates, measured_starts
from aphynity_jax.inference.unknowns import FREE
from aphynity_jax.models.encoder import Encoder, FrameEncoder, settle_encoder
from aphynity_jax.models.forecaster import Forecaster, Weights, cast
from aphynity_jax.models.measurements import check_measurements
from aphynity_jax.models.param_space import ParamSpace, numeric_params, per_run_slots
from aphynity_jax.models.physics import Physics
from aphynity_jax.models.residual import Residual, settle
from aphynity_jax.models.scales import Scales
from aphynity_jax.numerics.batch_norm import BATCH_AXIS
from aphynity_jax.numerics.fixed_steps import RK4, FixedStep
from aphynity_jax.training.scaling import (
    clock_of,
    first_scales,
    needs_float64,
    with_difference_gains,
    with_hidden_scales,
    with_whitening,
)
from aphynity_jax.training.schedule import Stage, needs_remat, schedule
from aphynity_jax.training.settings import Settings
from aphynity_jax.training.split import Split, arrange

Found = TypeVar("Found")
STIFF = (
    "The equations are stiff, so the fit changed to the implicit solver Kvaerno5. To go straight "
    "to it, pass --solver kvaerno5, or Settings(solver=diffrax.Kvaerno5())."
)
EMULATED = (
    "This model needs float64, which a TPU can only emulate: slowly, and not for every operation. "
    "Pass --platform cpu, or decide with --float64 or --no-float64 (Settings(float64=...))."
)


@dataclass(frozen=True, eq=False)
class FitPlan:
    """
    Attributes:
        model: With every tier, and the sub-steps and scales of its states chosen.
        rows: The data.
        settings: The user's.
        physics_fit: The physics alone on the training rows, on windows of each length. Empty where
            training starts from the guesses.
        weights: The physical parameters that training starts from.
        track: The training states that go with them.
        stages: What is left to do.
    """

    model: Forecaster
    rows: Split
    settings: Settings
    physics_fit: list[Estimate]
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
    def physics_alone(self) -> list[Estimate]:
        """The physics with no residual, fitted to all rows, on windows of each length."""
        found, rows, control = self.physics_fit, self.rows, self.settings.error_control
        lengths, last = rows.affordable_lengths, found[-1]
        if rows.held is not None or lengths != _first_lengths(self.model, rows):
            track = first_estimates(self.model, rows.whole, rows.estimated)
            # The starts first, so that short windows do not lead the parameters off again.
            track = continuation(last.model, last.weights, track, lengths[:1])[0].track
            found = continuation(
                last.model, last.weights, track, lengths, FREE, error_control=control
            )
        if starts_absorb_model_error(last := found[-1]):
            track = measured_starts(last.model, last.track.table)
            found = continuation(
                last.model, last.weights, track, lengths, FREE, error_control=control
            )
        return [*found[:-1], finished(found[-1], FREE, control)]

    def wants_measured_starts(self, hybrid: Estimate) -> bool:
        """Whether a grid's estimated starts still hide something, with the networks in place."""
        fell_back = not self.track.estimated and hybrid.problem.track.estimated
        return starts_absorb_model_error(hybrid) or (fell_back and hybrid.problem.inflation > 1)

    def followed_lengths(self, found: list[Estimate]) -> tuple[int, ...]:
        """The windows' lengths, without those that chaos kept a continuation from reaching."""
        chaotic = self.settings.tuned and len(found) < len(self.rows.affordable_lengths)
        chaotic &= not (self.model.tiers and self.rows.network_values)
        return self.rows.window_lengths[: len(found) if chaotic else None]

    def with_physics_alone(self, weights: Weights) -> Weights:
        """`weights`, with the physical parameters that were fitted without a network."""
        return weights | {key: self.physics_alone[-1].weights[key] for key in FREE}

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
    if physics.grid_shape(data):
        boundary = "neumann" if physics.grid is None else physics.grid.boundary
    sensors = physics.grid_shape(data) != data.grid_shape
    tiers, varying = settle(residual, physics, boundary, sensors), len(per_run_slots(physics))
    if settings.adjoint and any(getattr(tier.network, "batch_norm", False) for tier in tiers):
        raise AphynityError(
            "The adjoint method solves each window by itself, but batch norm ties them together. "
            "Leave one of them off. Without the adjoint, remat=True also saves memory."
        )
    encoder = encoder and settle_encoder(encoder, varying, None if sensors else boundary)
    scales = Scales.ones(physics, len(tiers))
    model = Forecaster(
        ParamSpace.of(physics), scales, physics, tiers, encoder, settings.integrator().plain()
    )
    trains = bool(tiers or model.has_learned or encoder or not settings.tuned)
    by_run = not varying or encoder is not None
    rows = arrange(physics, data, validation, settings, hold_out=trains, by_run=by_run)
    if settings.tuned:
        model = replace(model, scales=first_scales(physics, rows.whole, rows.survey, len(tiers)))
    else:
        model = replace(model, scales=replace(scales, clock=clock_of(rows.whole)))

    single = cast(model, np.float32)
    weights = _fresh_weights(single, rows, seed=0)
    check_readings(jax.eval_shape(_evaluate, single, weights, *_row(single, rows))[0].shape, data)
    params = single.functions(weights) | {
        name: param.arrays()[0] for name, param in numeric_params(physics).items()
    }
    physics.check_indices(float(rows.train.t[0]), *_row(single, rows), params)
    if sensors:
        model = replace(model, scales=with_sensor_scales(single, weights, rows.whole))
    double = settings.float64
    if double is None:
        double = jax.enable_x64.value or needs_float64(model, weights, rows.train, rows.survey)
        if double and (settings.platform or jax.default_backend()) == "tpu":
            rows = replace(rows, limits=(*rows.limits, EMULATED))
            warnings.warn(EMULATED, AphynityWarning, stacklevel=3)
    return cast(model, np.float64 if double else np.float32), rows


def plan_fit(
    model: Forecaster, rows: Split, settings: Settings, guesses: dict[str, Any] | None = None
) -> FitPlan:
    """Fit the physics alone, and plan the rest. `guesses` take the place of the physics' own."""
    weights, found = _fresh_weights(model, rows, seed=0), list[Estimate]()
    weights["physics"] = model.space.coordinates(model.physics, guesses).astype(model.dtype)
    track = first_estimates(model, rows.train, rows.estimated)
    if settings.tuned:
        found = fit_physics(
            model.first_tiers(0),
            weights | {"runs": np.zeros((len(rows.train.data), model.local_size))},
            rows.train,
            _first_lengths(model, rows),
            estimated=rows.estimated,
            starts=settings.starts,
            error_control=settings.error_control,
            for_network=bool(model.tiers),
        )
        # A missing term distorts short windows least, but only long ones tie a hidden state to one
        # scale throughout.
        begun = longest_unspoilt(found) if model.physics.hidden else found[0]
        weights, track = begun.weights, begun.track
        scales = with_hidden_scales(model.scales, model.physics, track)
        model = replace(model, integrator=begun.model.integrator, scales=scales)
        model = model.with_spreads(found[-1].model.scales.population)
    stages = schedule(model, weights, rows, settings)
    refits = bool(stages) and stages[-1].refit and rows.survey.density == 1
    if refits and not rows.interleaved and starts_absorb_model_error(last := found[-1]):
        # They would hide it from the network too. Its refit tries estimated starts again.
        track, lengths = measured_starts(model, rows.train), _first_lengths(model, rows)
        found = continuation(
            last.model, last.weights, track, lengths, FREE, error_control=settings.error_control
        )
        weights, model = found[0].weights, replace(model, integrator=found[0].model.integrator)
    if settings.remat is None:
        remat = needs_remat(stages, rows.train.row_size, model.integrator.substeps)
        model = replace(model, integrator=replace(model.integrator, remat=remat))
    return FitPlan(model, rows, settings, found, weights, track, stages)


def unless_stiff(
    attempt: Callable[[Forecaster, Split, Settings], Found],
    build: Callable[[Settings], tuple[Forecaster, Split]],
    settings: Settings,
    given: tuple[Forecaster, Split],
) -> Found:
    """`attempt` on what was `given`; if the default solver cannot cope, on an implicit one's."""
    try:
        with jax.enable_x64(given[0].dtype == np.float64):
            return attempt(*given, settings)
    except StiffError:
        if not isinstance(settings.integrator().method, RK4):
            raise
    import diffrax

    implicit = replace(settings, solver=diffrax.Kvaerno5())
    model, rows = build(implicit)
    with jax.enable_x64(model.dtype == np.float64):
        return attempt(model, replace(rows, limits=(*rows.limits, STIFF)), implicit)


def _first_lengths(model: Forecaster, rows: Split) -> tuple[int, ...]:
    """Where a network trains on short windows of a grid, longer ones would not help it."""
    trains = model.tiers or model.has_learned or model.encoder
    enough = rows.plentiful_frames or (rows.train.data.grid_shape and not rows.estimated)
    return rows.affordable_lengths[: 1 if trains and enough else None]


def _row(model: Forecaster, rows: Split) -> tuple[np.ndarray, np.ndarray]:
    x = np.zeros((*rows.train.grid_shape, len(model.physics.states)))
    return cast((x, rows.train.u[0]), model.dtype)


def _fresh_weights(model: Forecaster, rows: Split, seed: int) -> Weights:
    weights = model.init_weights(seed, *_row(model, rows), len(rows.train.data))
    return cast(weights, model.dtype)


def _evaluate(
    model: Forecaster, weights: Weights, x: jax.Array, u: jax.Array
) -> tuple[jax.Array, ...]:
    """The readings and the field, so that faults in the user's functions show before training."""
    local, t = np.zeros(model.local_size, x.dtype), x.sum()
    readings = model.output(weights, local, t, x, u)
    model.physics.started(x, u, model.params(weights, local))
    field = jax.vmap(model.field(weights, local), axis_name=BATCH_AXIS)
    return readings, field(t[None], x[None], u[None])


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
    if not isinstance(settings.integrator().method, FixedStep):
        from aphynity_jax.numerics.solvers import check_solver

        check_solver(settings.solver)
    physics.check(data)
    check_measurements(physics, data)
    if validation is not None:
        physics.check(validation, physics.grid_shape(data))
        check_measurements(physics, validation)
