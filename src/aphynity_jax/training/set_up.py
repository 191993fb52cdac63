"""From the arguments of a fit to its model and its rows, with every fault in them refused."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import jax
import numpy as np

from aphynity_jax.data.trajectories import Trajectories
from aphynity_jax.errors import AphynityError, AphynityWarning
from aphynity_jax.inference.guards import STIFF
from aphynity_jax.inference.physics_fit import StiffError
from aphynity_jax.inference.sensors import check_readings, with_sensor_scales
from aphynity_jax.inference.settings import Settings
from aphynity_jax.inference.split import Split, arrange
from aphynity_jax.kernels.programs import forget_other_precision
from aphynity_jax.model.encoder import Encoder, settle_encoder
from aphynity_jax.model.experiment import Steady
from aphynity_jax.model.likelihood import Likelihood
from aphynity_jax.model.measurements import check_measurements
from aphynity_jax.model.model import Model, cast
from aphynity_jax.model.param_space import ParamSpace, numeric_params, per_run_slots, slots
from aphynity_jax.model.physics import Physics
from aphynity_jax.model.residual import Residual, settle
from aphynity_jax.model.scales import Scales
from aphynity_jax.model.terms import Weights
from aphynity_jax.solve.rodas import Rodas5P
from aphynity_jax.solve.solvers import RK4, check_solver
from aphynity_jax.training.scaling import clock_of, first_scales, needs_float64

Found = TypeVar("Found")


# The covariance of so many parameters takes most of a gigabyte.
_MOST_FREE = 10_000
# Each step toward a rest inverts the whole Jacobian.
_MOST_AT_REST = 256
EMULATED = (
    "This model needs float64, which a TPU can only emulate: slowly, and not for every operation. "
    "Pass --platform cpu, or decide with --float64 or --no-float64 (Settings(float64=...))."
)


def set_up(
    physics: Physics,
    data: Trajectories,
    residual: Residual | None,
    validation: Trajectories | None,
    encoder: Encoder | None,
    settings: Settings,
    trains: bool = True,
) -> tuple[Model, Split]:
    """Check the arguments, split the data, and build the model. If it `trains`, some validate."""
    _check(physics, data, validation, encoder, settings)
    settings = with_solver_for(physics, settings)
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
    model = Model(
        ParamSpace.of(physics),
        scales,
        Likelihood.of(physics),
        physics,
        tiers,
        encoder,
        settings.integrator(),
    )
    trains &= bool(tiers or model.has_learned or encoder or not settings.tuned)
    by_run = not varying or encoder is not None
    rows = arrange(physics, data, validation, settings, hold_out=trains, by_run=by_run)
    if settings.tuned:
        scales = first_scales(physics, rows.whole, rows.survey, len(tiers))
        model = replace(model, scales=scales, likelihood=Likelihood.of(physics, rows.survey.spread))
    else:
        model = replace(model, scales=replace(scales, clock=clock_of(rows.whole)))

    single = cast(model, np.float32)
    weights = fresh_weights(single, rows, seed=0)
    check_readings(jax.eval_shape(_evaluate, single, weights, *_row(single, rows))[0].shape, data)
    params = single.functions(weights) | {
        name: param.arrays()[0] for name, param in numeric_params(physics).items()
    }
    physics.check_indices(float(rows.train.t[0]), *_row(single, rows), params)
    if sensors:
        model = replace(model, scales=with_sensor_scales(single, weights, rows.whole))
    double = settings.float64
    if double is None:
        finest = rows.every_row
        double = jax.enable_x64.value or needs_float64(model, weights, finest.train, finest.survey)
        if double and (settings.platform or jax.default_backend()) == "tpu":
            rows = rows.noting(EMULATED)
            warnings.warn(EMULATED, AphynityWarning, stacklevel=3)
    model = cast(model, np.float64 if double else np.float32)
    with jax.enable_x64(double):
        forget_other_precision(_evaluate, model, cast(weights, model.dtype), *_row(model, rows))
    return model, rows


def with_solver_for(physics: Physics, settings: Settings) -> Settings:
    """The default gives way at once to a physics that says it is stiff."""
    default = type(settings.solver) is RK4 and settings.error_control
    return replace(settings, solver=Rodas5P()) if physics.stiff and default else settings


def unless_stiff(
    attempt: Callable[[Model, Split, Settings], Found],
    build: Callable[[Settings], tuple[Model, Split]],
    settings: Settings,
    given: tuple[Model, Split],
) -> Found:
    """`attempt` on what was `given`; if the default solver cannot cope, on an implicit one's."""
    settings = with_solver_for(given[0].physics, settings)
    try:
        with jax.enable_x64(given[0].dtype == np.float64):
            return attempt(*given, settings)
    except StiffError:
        if not isinstance(settings.solver, RK4):
            raise

    implicit = replace(settings, solver=Rodas5P())
    model, rows = build(implicit)
    with jax.enable_x64(model.dtype == np.float64):
        return attempt(model, rows.noting(STIFF), implicit)


def _row(model: Model, rows: Split) -> tuple[np.ndarray, np.ndarray]:
    x = np.zeros((*rows.train.grid_shape, len(model.physics.states)))
    return cast((x, rows.train.u[0]), model.dtype)


def fresh_weights(model: Model, rows: Split, seed: int) -> Weights:
    weights = model.init_weights(seed, *_row(model, rows), len(rows.train.data))
    return cast(weights, model.dtype)


def _evaluate(model: Model, weights: Weights, x: jax.Array, u: jax.Array) -> tuple[jax.Array, ...]:
    """The readings and the field, so that faults in the user's functions show before training."""
    local, t = np.zeros(model.local_size, x.dtype), x.sum()
    readings = model.observe(weights, local, t, x, u)
    at, physics = (t, x, u), model.physics
    if physics.events:
        params = model.params(weights, local, at)
        physics.when(*at, params), physics.then(*at, params)
    model.noise_factors(weights, local, at, readings)
    return readings, model.start(weights, local, t, x, u), model.field(weights, local)(t, x, u)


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
    if (
        physics.disturbed
        and isinstance(data, Trajectories)
        and (physics.grid_shape(data) or not settings.tuned)
    ):
        raise AphynityError(
            "Disturbances are fitted only for ODEs, and not with tuned=False. Drop `disturbed`."
        )
    if (free := sum(at.size for at in slots(physics).values())) > _MOST_FREE:
        raise AphynityError(
            f"The parameters hold {free:,} free numbers, but a fit takes at most {_MOST_FREE:,}, "
            "since their covariance grows as the square. Fix some (fixed=True), or let one "
            "parameter vary with the position or the state (varies_with)."
        )
    check_solver(settings.solver)
    physics.check(data)
    values = len(physics.states) * int(np.prod(physics.grid_shape(data)))
    if isinstance(physics.start, Steady) and values > _MOST_AT_REST:
        raise AphynityError(
            f"The state has {values:,} numbers, but a rest is found for at most {_MOST_AT_REST}. "
            "Use a coarser grid, or simulate the wait with start= and start_time=."
        )
    check_measurements(physics, data)
    if validation is not None:
        physics.check(validation, physics.grid_shape(data))
        check_measurements(physics, validation)
