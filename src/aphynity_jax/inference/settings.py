"""How a fit trains. Every setting has a general default, or is chosen from the data."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from numbers import Integral, Real
from typing import Any, Literal

import diffrax

from aphynity_jax.data.inputs import INTERPOLATIONS, Interpolation
from aphynity_jax.errors import AphynityError, unknown_name
from aphynity_jax.formatting import short_repr
from aphynity_jax.inference.objective import Objective
from aphynity_jax.solve.rollout import Integrator
from aphynity_jax.solve.solvers import RK4

PLATFORMS = ("cpu", "gpu", "tpu")
_RATES = {"learning_rate": 1e-2, "multiplier_rate": 0.3}
OPTIMISERS = ("adam", "adadelta", "sgd")


@dataclass(frozen=True, kw_only=True, repr=False)
class Settings:
    """How a fit trains and integrates. Where a setting is None, the fit chooses it.

    An ODE's small network is fitted by least squares alone. It takes gradient steps first only if
    `steps`, `passes`, `batch_size`, `optimiser`, `learning_rate`, `multiplier_rate` or `adjoint`
    is given.

    Attributes:
        objective: What is minimised.
        optimiser: Of gradient steps: "adam" (the default), "adadelta", or plain descent, "sgd".
        learning_rate: τ₁, the optimiser's step size. The default, 0.01, suits Adam.
            Adadelta's usual is 1.
        multiplier: λ₀, the first weight of the trajectory loss against the residual's norm.
        multiplier_rate: τ₂. The share by which λ grows at each update; unless `tuned`, the factor
            of the loss that is added to it. Default: 0.3.
        passes: The paper's N_iter: passes over the data between updates of λ.
        steps: Gradient steps for each tier of the residual.
        patience: Validations without a better score, after which gradient steps stop. Default:
            seven, or unless `tuned` no limit.
        batch_size: Windows in a step.
        window: The length of the shortest windows, in intervals.
        jitter: Noise on the starts of a convolutional residual's windows, as a share of the error
            before it, which teaches it to damp ripples. A tenth as many steps on longer windows go
            with it. Default: 0.05, or none for plenty of clean frames, where it costs accuracy.
        polish: Finish a small network of an ODE by least squares, on ever longer windows.
        starts: How many starting points the fit of the physics tries. Default: up to eight, until
            three agree.
        max_rows: The most rows on which a network trains, and a fit of the physics alone begins.
        tuned: If False, train as the paper does: from the guesses, on whole unscaled trajectories
            that start at their first rows, at a constant rate.
        solver: A diffrax solver. One with an error estimate chooses its own steps. The default
            gives way to an implicit one if the equations are stiff.
        substeps: Steps of a fixed-step solver between rows.
        rtol: An adaptive solver's relative tolerance.
        atol: Its absolute tolerance, in standard deviations of each state.
        remat: Recompute in the backward pass, to save memory.
        adjoint: Find the gradient of a step by the adjoint method, which solves each interval
            backwards in time. It keeps one state a row, and is as exact as the solver is.
        input_interpolation: Whether inputs "hold" a row's value until the next row, hold it
            "backward" since the row before, are "linear", or follow a "cubic" spline. A dict gives
            each input its own. Default: held, unless the data decide otherwise.
        float64: Compute in double precision. It is chosen where single precision would not do.
        platform: "cpu", "gpu" or "tpu". An absent one is an error. Default: JAX's, but the CPU for
            the small calls of least squares.
        devices: How many devices share each batch. Default: one, or all in a distributed job.

    Example:
        >>> ap.Settings(input_interpolation="linear", starts=16)
        Settings(starts=16, input_interpolation='linear')
    """

    objective: Objective = field(default_factory=Objective)
    optimiser: Literal["adam", "adadelta", "sgd"] | None = None
    learning_rate: float | None = None
    multiplier: float = 10.0
    multiplier_rate: float | None = None
    passes: int | None = None
    steps: int | None = None
    patience: int | None = None
    batch_size: int | None = None
    window: int | None = None
    jitter: float | None = None
    polish: bool = True
    starts: int | None = None
    max_rows: int = 40_000
    tuned: bool = True
    solver: diffrax.AbstractSolver = field(default_factory=RK4)
    substeps: int | None = None
    rtol: float = 1e-6
    atol: float = 1e-8
    remat: bool | None = None
    adjoint: bool | None = None
    input_interpolation: Interpolation | None = None
    float64: bool | None = None
    platform: Literal["cpu", "gpu", "tpu"] | None = None
    devices: int | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.objective, Objective):
            raise AphynityError(f"objective must be an Objective, not {self.objective!r}.")
        counts = ("passes", "steps", "batch_size", "window", "starts", "max_rows", "devices")
        for name in (*counts, "substeps", "patience"):
            value = getattr(self, name)
            if value is None and name != "max_rows":
                continue
            if not isinstance(value, Integral) or value < 1:
                raise AphynityError(f"{name} must be a whole number from 1, not {value!r}.")
        for name in ("learning_rate", "multiplier", "multiplier_rate"):
            value = self.rate(name)
            may_be_zero = name == "multiplier_rate" and value == 0
            if not (isinstance(value, Real) and (0 < float(value) < math.inf or may_be_zero)):
                raise AphynityError(f"{name} must be a positive number, not {value!r}.")
        if not (self.jitter is None or (isinstance(self.jitter, Real) and 0 <= self.jitter <= 1)):
            raise AphynityError(f"jitter must be a share from 0 to 1, not {self.jitter!r}.")
        if self.jitter and not self.tuned:
            raise AphynityError("The paper's training has no jitter. Drop it, or tuned=False.")
        stated = self.input_interpolation
        for kind in (
            stated.values() if isinstance(stated, Mapping) else [stated] * (stated is not None)
        ):
            if kind not in INTERPOLATIONS:
                raise unknown_name("input interpolation", kind, INTERPOLATIONS)
        if self.optimiser is not None and self.optimiser not in OPTIMISERS:
            raise unknown_name("optimiser", self.optimiser, OPTIMISERS)
        if self.platform is not None and self.platform not in PLATFORMS:
            raise unknown_name("platform", self.platform, PLATFORMS)
        self.integrator()

    def __repr__(self) -> str:
        return short_repr(self)

    def rate(self, name: str) -> float:
        """`multiplier`, or one of the rates, or its default."""
        value = getattr(self, name)
        return _RATES[name] if value is None and name in _RATES else value

    @property
    def asks_for_gradient_steps(self) -> bool:
        """Whether something is given that only they heed."""
        names = ("steps", "passes", "batch_size", "optimiser", *_RATES)
        return bool(self.adjoint) or any(getattr(self, name) is not None for name in names)

    def integrator(self) -> Integrator:
        return Integrator(self.solver, self.substeps or 1, bool(self.remat), self.rtol, self.atol)

    @property
    def error_control(self) -> bool:
        """Whether the sub-steps are left to the fit."""
        return self.substeps is None and self.tuned and not self.integrator().adaptive

    def record(self) -> dict[str, Any]:
        """The settings as values fit for JSON."""
        named = {
            "objective": vars(self.objective),
            "solver": type(self.solver).__name__,
        }
        values = {one.name: named.get(one.name) or getattr(self, one.name) for one in fields(self)}
        return {name: getattr(value, "item", lambda v=value: v)() for name, value in values.items()}
