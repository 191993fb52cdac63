"""One fit under way: all that a checkpoint holds, and the steps of it that run on the host."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from aphynity_jax.inference.comparison import BLOCKS
from aphynity_jax.inference.least_squares import FIRST_DAMPING, Estimate, minimise
from aphynity_jax.inference.problem import HIDDEN_STARTS, Problem
from aphynity_jax.inference.simulation import encode
from aphynity_jax.inference.state_estimates import StateEstimates, first_estimates
from aphynity_jax.models.forecaster import Forecaster, Weights, cast
from aphynity_jax.models.param_space import per_run_slots
from aphynity_jax.numerics.programs import program
from aphynity_jax.training.algorithm import Trainer, TrainState, init
from aphynity_jax.training.batches import Batches
from aphynity_jax.training.fit_plan import FitPlan
from aphynity_jax.training.schedule import Stage

HISTORY = ("step", "tiers", "window", "loss", "validation", "multiplier", "residual_norm")
_init = program(once=True)(init)


class Progress(NamedTuple):
    """Host arrays whose shapes the plan decides.

    Attributes:
        state: Of Algorithm 1.
        first_weights: Those that the seed gave, on which the networks' prior is centred.
        output: (tier, state), the scale of each tier that has begun.
        useful: (tier,) whether it has improved the validation score.
        loss_unit: The mean deviance before the current tier.
        error_unit: The mean squared error then, in variances of the data.
        noise_unit: (observed,) the noise levels then, by which gradient steps weigh the errors.
        noise: (observed,) the levels that least squares has come to since.
        inflation: How many observations were worth an independent one then.
        substeps: Those that least squares has come to need.
        physics_rate: Each physical parameter's share of the learning rate.
        overfit: The held-out blocks' squared error over the training rows', at the last epoch.
        variance: The noise's variance, against which the last round of least
            squares weighed the priors.
        determined: The degrees of freedom of the network after that round; infinite before any.
        best_variance: The `variance` of the round that gave the best weights.
        train_states: The estimated states, if any.
        validation_states: Likewise.
        validation_runs: The per-run values of validation runs that do not train.
        damping: Of least squares.
        best_costs: The held-out costs behind the best score.
        best_row: The row of the history that gave the best weights; -1 for none.
        idle: Epochs since the validation score improved.
        diverged: Whether a whole epoch gave nothing finite.
        history: (epoch, `HISTORY` then z); NaN for an epoch that was not run.
    """

    state: TrainState
    first_weights: Weights
    output: np.ndarray
    useful: np.ndarray
    loss_unit: np.ndarray
    error_unit: np.ndarray
    noise_unit: np.ndarray
    noise: np.ndarray
    inflation: np.ndarray
    substeps: np.ndarray
    overfit: np.ndarray
    variance: np.ndarray
    best_variance: np.ndarray
    determined: np.ndarray
    physics_rate: np.ndarray
    train_states: np.ndarray | None
    validation_states: np.ndarray | None
    validation_runs: np.ndarray
    damping: np.ndarray
    best_costs: np.ndarray
    best_row: np.ndarray
    idle: np.ndarray
    diverged: np.ndarray
    history: np.ndarray


@dataclass(frozen=True, eq=False)
class FitState:
    """The weights, optimiser state and history of one fit, with its plan."""

    plan: FitPlan
    progress: Progress

    @classmethod
    def begin(cls, plan: FitPlan, seed: int) -> "FitState":
        model, held, weights = plan.model, plan.rows.validation, plan.first_weights(seed)
        assert held is not None
        epochs = sum(stage.epochs for stage in plan.stages)
        rate, noise = np.ones(len(weights["physics"])), np.asarray(model.scales.noise, float)
        if model.encoder and not plan.settings.tuned:
            # As in the paper, the encoder alone gives these.
            rate[per_run_slots(model.physics)] = 0
        trainer = _trainer(plan, plan.stages[0], model, weights, 1.0, 1.0, rate)
        progress = Progress(
            state=_first_state(trainer, seed, any(stage.steps for stage in plan.stages)),
            first_weights=weights,
            output=np.ones_like(model.scales.output, float),
            useful=np.zeros(len(model.tiers), bool),
            loss_unit=np.ones(()),
            error_unit=np.ones(()),
            noise_unit=noise,
            noise=noise,
            inflation=np.ones(()),
            overfit=np.ones(()),
            variance=np.zeros(()),
            best_variance=np.zeros(()),
            determined=np.array(np.inf),
            substeps=np.array(model.integrator.substeps),
            physics_rate=rate,
            train_states=plan.track.states,
            validation_states=(
                plan.track
                if plan.rows.interleaved
                else first_estimates(model, held, plan.track.estimated)
            ).states,
            validation_runs=np.zeros((len(held.data), model.local_size)),
            damping=np.array(FIRST_DAMPING),
            best_costs=np.zeros(BLOCKS + 1),
            best_row=np.array(-1),
            idle=np.zeros((), int),
            diverged=np.zeros((), bool),
            history=np.full((epochs, len(HISTORY) + len(rate)), np.nan),
        )
        return cls(plan, progress)

    @property
    def state(self) -> TrainState:
        return self.progress.state

    @property
    def train(self) -> StateEstimates:
        return replace(self.plan.track, states=self.progress.train_states)

    @property
    def validation(self) -> StateEstimates:
        assert self.plan.rows.validation is not None
        names = self.plan.model.physics.states
        return StateEstimates(self.plan.rows.validation, names, self.progress.validation_states)

    def updated(self, **changes: Any) -> "FitState":
        """With fields of the progress or of its state changed. Each keeps its type."""

        def changed(record: Any) -> Any:
            keep_type = partial(jax.tree.map, lambda old, new: np.asarray(new, old.dtype))
            names = [name for name in record._fields if name in changes]
            return record._replace(**{n: keep_type(getattr(record, n), changes[n]) for n in names})

        assert set(changes) <= {*Progress._fields, *TrainState._fields}
        progress = changed(self.progress)
        return replace(self, progress=progress._replace(state=changed(progress.state)))

    def model(self, tiers: int, selected: int = 0) -> Forecaster:
        """With `tiers` tiers. Any of the first `selected` that did not help is switched off."""
        model, on = self.plan.model, self.progress.useful.copy()
        on[selected:] = True
        scales = replace(
            model.scales, output=self.progress.output * on[:, None], noise=self.progress.noise
        )
        model = replace(model, scales=scales).with_substeps(int(self.progress.substeps))
        return cast(model, model.dtype).first_tiers(tiers)

    def outcome(self) -> tuple[Forecaster, Weights]:
        """The model and the weights that the fit returns."""
        plan, best, tiers = self.plan, self.state.best, len(self.plan.model.tiers)
        if self.physics_suffices:
            best = plan.with_physics_alone(best)
        return self.model(tiers, selected=tiers if plan.settings.tuned else 0), best

    @property
    def physics_suffices(self) -> bool:
        """Whether no network beat the physics alone, which is then the result."""
        model = self.plan.model
        plain = self.plan.physics_fit and not (model.has_functions or model.encoder)
        return bool(plain and self.progress.best_row < 0)

    @property
    def refitted(self) -> bool:
        """Whether the best weights have gone on to the held-out rows too."""
        return self.plan.refits and bool(self.progress.best_row >= 0 and not self.progress.diverged)

    @property
    def rows_run(self) -> np.ndarray:
        """The rows of the history whose epochs were not skipped."""
        return np.flatnonzero(~np.isnan(self.progress.history[:, HISTORY.index("step")]))

    def stage_model(self, stage: Stage) -> Forecaster:
        return self.model(stage.tiers, max(stage.tiers - 1, 0) if self.plan.settings.tuned else 0)

    def trainer(self, stage: Stage) -> Trainer:
        progress, substeps = self.progress, self.plan.model.integrator.substeps
        # The plan's sub-steps, since a sweep's members must share one program.
        model = self.stage_model(stage).with_noise(progress.noise_unit).with_substeps(substeps)
        numbers = (progress.loss_unit, progress.inflation, progress.physics_rate)
        return _trainer(self.plan, stage, model, progress.first_weights, *numbers)

    def batches(self, stage: Stage) -> Batches:
        model, tuned = self.plan.model, self.plan.settings.tuned
        openings = self.plan.openings[0] if model.encoder else None
        size, jitter = stage.batch_size, None
        if stage.jitter:
            jitter = stage.jitter * np.sqrt(self.progress.error_unit) * model.state_spread
        rows = self.plan.rows
        clean_grid = tuned and rows.train.data.grid_shape and not rows.estimated
        activity = rows.activity if clean_grid else None
        options = (model.dtype, tuned, openings, jitter, activity)
        return Batches(self.train, stage.window, size, *options)

    def localised(self, weights: Weights, validation: bool = False) -> Weights:
        """With `weights["runs"]` holding the `local` of each training or validation run."""
        model = self.plan.model
        if model.encoder is not None:
            return weights | {"runs": encode(model, weights, self.plan.openings[validation])}
        if validation and self.validates_other_runs:
            return weights | {"runs": self.progress.validation_runs}
        return weights

    @property
    def validates_other_runs(self) -> bool:
        return self.validation.table.data is not self.train.table.data

    def follow(self, model: Forecaster, weights: Weights, length: int, steps: int) -> Estimate:
        """Estimate the training states again, for other weights."""
        values = self.plan.rows.network_values
        problem = Problem.tiled(model, self.train, length, HIDDEN_STARTS, 1.0, values)
        return minimise(problem, self.localised(weights), steps=steps)


def _first_state(trainer: Trainer, seed: int, stepping: bool) -> TrainState:
    """Least squares alone draws no batches and needs no optimiser, which takes long to import."""
    if stepping:
        return jax.device_get(_init(trainer, jax.random.key(seed)))
    step, key, stopped = np.zeros((), np.int32), np.zeros(2, np.uint32), np.zeros((), bool)
    weights, score = trainer.weights, np.full((), np.inf, trainer.model.dtype)
    return TrainState(weights, (), trainer.multiplier, step, key, weights, score, stopped)


def _trainer(
    plan: FitPlan,
    stage: Stage,
    model: Forecaster,
    weights: Weights,
    unit: ArrayLike,
    inflation: ArrayLike,
    rate: ArrayLike,
) -> Trainer:
    settings = plan.settings
    trainer = Trainer(
        model=replace(model, integrator=replace(model.integrator, adjoint=bool(settings.adjoint))),
        weights=weights,
        learning_rate=settings.learning_rate * stage.rate,
        multiplier=settings.multiplier,
        multiplier_rate=settings.multiplier_rate,
        loss_unit=unit,
        observations=plan.rows.observations,
        inflation=inflation,
        physics_rate=rate,
        steps=stage.steps,
        objective=settings.objective,
        free=stage.free,
        tuned=settings.tuned,
        optimiser=settings.optimiser or "adam",
    )
    return cast(trainer, model.dtype)
