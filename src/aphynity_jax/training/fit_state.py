"""One fit under way: all that a checkpoint holds, and the steps of it that run on the host."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from aphynity_jax.inference.marquardt import FIRST_DAMPING, Solution, minimise
from aphynity_jax.inference.problem import Problem
from aphynity_jax.inference.simulation import encode
from aphynity_jax.inference.state_estimates import StateEstimates, first_estimates
from aphynity_jax.models.forecaster import Forecaster, Weights, cast
from aphynity_jax.training.algorithm import Trainer, TrainState, init
from aphynity_jax.training.batches import Batches
from aphynity_jax.training.fit_plan import FitPlan
from aphynity_jax.training.schedule import Stage

HISTORY = ("step", "tiers", "window", "loss", "validation", "multiplier", "residual_norm")


class Progress(NamedTuple):
    """Host arrays whose shapes the course decides.

    Attributes:
        state: Of Algorithm 1.
        output: (tier, state), the scale of each tier that has begun.
        useful: (tier,) whether it has improved the validation score.
        loss_unit: The loss before the current tier.
        physics_rate: Each physical parameter's share of the learning rate.
        train_states: The estimated states, if any.
        validation_states: Likewise.
        validation_runs: The per-run values of validation runs that do not train.
        damping: Of least squares.
        best_row: The row of the history that gave the best weights; -1 for none.
        idle: Epochs since the validation score improved.
        diverged: Whether a whole epoch gave nothing finite.
        history: (epoch, `HISTORY` then z); NaN for an epoch that was not run.
    """

    state: TrainState
    output: np.ndarray
    useful: np.ndarray
    loss_unit: np.ndarray
    physics_rate: np.ndarray
    train_states: np.ndarray | None
    validation_states: np.ndarray | None
    validation_runs: np.ndarray
    damping: np.ndarray
    best_row: np.ndarray
    idle: np.ndarray
    diverged: np.ndarray
    history: np.ndarray


@dataclass(frozen=True, eq=False)
class FitState:
    """A course, and how far one seed has come along it."""

    plan: FitPlan
    progress: Progress

    @classmethod
    def begin(cls, plan: FitPlan, seed: int) -> "FitState":
        model, held, weights = plan.model, plan.rows.validation, plan.first_weights(seed)
        assert held is not None
        epochs = sum(stage.epochs for stage in plan.stages)
        rate, stage = np.ones(len(weights["physics"])), plan.stages[0]
        trainer = _trainer(plan, stage, model, weights, np.ones(()), rate)
        progress = Progress(
            state=jax.device_get(jax.jit(init)(trainer, jax.random.key(seed))),
            output=np.ones_like(model.scales.output, float),
            useful=np.zeros(len(model.tiers), bool),
            loss_unit=np.ones(()),
            physics_rate=rate,
            train_states=plan.track.states,
            validation_states=first_estimates(model, held, plan.rows.estimated).states,
            validation_runs=np.zeros((len(held.data), model.local_size)),
            damping=np.array(FIRST_DAMPING),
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
        scales = replace(model.scales, output=self.progress.output * on[:, None])
        return cast(replace(model, scales=scales), model.dtype).first_tiers(tiers)

    def outcome(self) -> tuple[Forecaster, Weights]:
        """The model and the weights that the fit returns."""
        plan, best, tiers = self.plan, self.state.best, len(self.plan.model.tiers)
        plain = plan.physics_fit and not (plan.model.has_learned or plan.model.encoder)
        if plain and self.progress.best_row < 0:
            # No network helped, and training began from the fit to the shortest windows only.
            best = plan.with_physics_alone(best)
        return self.model(tiers, selected=tiers if plan.settings.tuned else 0), best

    @property
    def rows_run(self) -> np.ndarray:
        """The rows of the history whose epochs were not skipped."""
        return np.flatnonzero(~np.isnan(self.progress.history[:, HISTORY.index("step")]))

    def stage_model(self, stage: Stage) -> Forecaster:
        return self.model(stage.tiers, max(stage.tiers - 1, 0) if self.plan.settings.tuned else 0)

    def trainer(self, stage: Stage) -> Trainer:
        numbers = (self.state.weights, self.progress.loss_unit, self.progress.physics_rate)
        return _trainer(self.plan, stage, self.stage_model(stage), *numbers)

    def batches(self, stage: Stage) -> Batches:
        model, tuned = self.plan.model, self.plan.settings.tuned
        openings = self.plan.openings[0] if model.encoder else None
        size, jitter = stage.batch_size, None
        if stage.jitter:
            jitter = stage.jitter * np.sqrt(self.progress.loss_unit) * model.state_spread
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

    def shooting(self, model: Forecaster, track: StateEstimates, window: int) -> Problem:
        return Problem.tiled(model, track, window, pull=self.plan.pull)

    def follow(self, model: Forecaster, weights: Weights, window: int, iterations: int) -> Solution:
        """Estimate the training states again, for other weights."""
        problem = self.shooting(model, self.train, window)
        return minimise(problem, self.localised(weights), iterations=iterations, tolerance=1e-2)


def _trainer(
    plan: FitPlan, stage: Stage, model: Forecaster, weights: Weights, unit: Any, rate: Any
) -> Trainer:
    settings = plan.settings
    trainer = Trainer(
        model=model,
        weights=weights,
        learning_rate=settings.learning_rate * stage.rate,
        multiplier=settings.multiplier,
        multiplier_rate=settings.multiplier_rate,
        loss_unit=unit,
        physics_rate=rate,
        steps=stage.steps,
        objective=settings.objective,
        free=stage.free,
        tuned=settings.tuned,
    )
    return cast(trainer, model.dtype)
