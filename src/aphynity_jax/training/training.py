"""What stays the same while a fit trains: its model, its rows and its stages."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np

from aphynity_jax.inference.comparison import BLOCKS, HeldOut
from aphynity_jax.inference.continuity import with_decided_continuity
from aphynity_jax.inference.ladder import finished, ladder, longest_unspoilt, on_all_rows
from aphynity_jax.inference.least_squares import FIRST_DAMPING, Estimate
from aphynity_jax.inference.network_prior import overlap_of
from aphynity_jax.inference.objective import Objective, Overlap
from aphynity_jax.inference.physics_fit import fit_physics, starts_absorb_model_error
from aphynity_jax.inference.problem import HIDDEN_STARTS
from aphynity_jax.inference.settings import Settings
from aphynity_jax.inference.simulation import encode
from aphynity_jax.inference.split import Split
from aphynity_jax.inference.state_estimates import StateEstimates, first_estimates, measured_starts
from aphynity_jax.inference.unknowns import FREE
from aphynity_jax.kernels.programs import program
from aphynity_jax.model.encoder import FrameEncoder
from aphynity_jax.model.model import Model, cast
from aphynity_jax.model.param_space import per_run_slots
from aphynity_jax.model.terms import Weights
from aphynity_jax.training.algorithm import Trainer, init
from aphynity_jax.training.batches import Batches
from aphynity_jax.training.scaling import (
    with_difference_gains,
    with_found_sizes,
    with_hidden_scales,
    with_whitening,
)
from aphynity_jax.training.schedule import Stage, needs_remat, schedule
from aphynity_jax.training.set_up import fresh_weights
from aphynity_jax.training.state import HISTORY, Calibration, Selection, Starts, TrainState


@program(once=True)
def _init(trainer: Trainer, seed: int) -> TrainState:
    # A key made outside would lie on the accelerator, and draw this program there.
    return init(trainer, jax.random.key(seed))


@dataclass(frozen=True, eq=False)
class Training:
    """With a `TrainState`, it gives the model, the trainer and the batches of each stage.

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

    model: Model
    rows: Split
    settings: Settings
    physics_fit: list[Estimate]
    weights: Weights
    track: StateEstimates
    stages: tuple[Stage, ...]

    @classmethod
    def of(
        cls, model: Model, rows: Split, settings: Settings, guesses: dict[str, Any] | None = None
    ) -> "Training":
        """Fit the physics alone, and plan the rest. `guesses` replace the physics' own."""
        weights, found = fresh_weights(model, rows, seed=0), list[Estimate]()
        weights["physics"] = model.space.coordinates(model.physics, guesses).astype(model.dtype)
        track = first_estimates(model, rows.train, rows.estimated)
        if settings.tuned:
            alone, trains = model.first_tiers(0), _trains(model)

            def fit(rows: Split, weights: Weights, starts: int | None) -> list[Estimate]:
                return fit_physics(
                    alone,
                    weights,
                    rows.train,
                    _first_lengths(model, rows),
                    estimated=rows.estimated,
                    starts=starts,
                    error_control=settings.error_control,
                    for_network=bool(model.tiers),
                )

            weights |= {"runs": np.zeros((len(rows.train.data), model.local_size))}
            rows, found = with_decided_continuity(fit, rows, weights, settings, trains)
            # A missing term distorts short windows least, but only long ones tie a hidden state to
            # one scale throughout.
            begun = longest_unspoilt(found) if model.physics.hidden else found[0]
            weights, track = begun.weights, begun.track
            scales = with_hidden_scales(model.scales, model.physics, track)
            model = replace(model, integrator=begun.model.integrator, scales=scales)
            model = model.with_spreads(found[-1].model.scales.population)
        stages = schedule(model, weights, rows, settings)
        refits = bool(stages) and stages[-1].refit and rows.survey.density == 1
        if refits and not rows.interleaved and starts_absorb_model_error(found[-1]):
            # They would hide it from the network too. Its refit tries estimated starts again.
            found = _from_measured_starts(
                found[-1], _first_lengths(model, rows), settings.error_control
            )
            track = found[0].track
            weights, model = found[0].weights, replace(model, integrator=found[0].model.integrator)
        if settings.remat is None:
            remat = needs_remat(stages, rows.train.row_size, model.integrator.substeps)
            model = model.with_stepping(remat=remat)
        return cls(model, rows, settings, found, weights, track, stages)

    @property
    def searched(self) -> list[float]:
        """The nats by which each starting point of the physics alone fell short of the best."""
        found = self.physics_fit[0].searched if self.physics_fit else None
        return [] if found is None else np.nan_to_num(found, nan=np.inf).tolist()

    def begin(self, seed: int) -> TrainState:
        """Before the first epoch, with networks that `seed` decides."""
        model, held = self.model, self.rows.validation
        assert held is not None
        weights = with_difference_gains(model, fresh_weights(model, self.rows, seed), self.track)
        if model.encoder and isinstance(model.encoder.network, FrameEncoder):
            weights = with_whitening(model, weights, self.openings[0])
        kept = FREE if model.encoder is None else ("physics",)
        weights = cast(weights | {key: self.weights[key] for key in kept}, model.dtype)
        rate = np.ones(len(weights["physics"]))
        if model.encoder and not self.settings.tuned:
            # As in the paper, the encoder alone gives these.
            rate[per_run_slots(model.physics)] = 0
        noise, one = np.asarray(model.likelihood.levels, float), np.ones(())
        calibration = Calibration(
            first_weights=weights,
            output=np.ones_like(model.scales.output, float),
            loss_unit=one,
            error_unit=one,
            noise_unit=noise,
            inflation=one,
            physics_rate=rate,
            noise=noise,
            substeps=np.array(model.integrator.substeps),
            damping=np.array(FIRST_DAMPING),
            overfit=one,
            variance=np.zeros(()),
            determined=np.array(np.inf),
        )
        epochs = sum(stage.epochs for stage in self.stages)
        selection = Selection(
            useful=np.zeros(len(model.tiers), bool),
            best_held_out=HeldOut(np.zeros(BLOCKS), np.zeros(())),
            best_variance=np.zeros(()),
            best_row=np.array(-1),
            idle=np.zeros((), int),
            diverged=np.zeros((), bool),
            history=np.full((epochs, len(HISTORY) + len(rate)), np.nan),
        )
        validation = (
            self.track
            if self.rows.interleaved
            else first_estimates(model, held, self.track.estimated)
        )
        starts = Starts(
            self.track.states, validation.states, np.zeros((len(held.data), model.local_size))
        )
        state = jax.device_get(_init(self._trainer(self.stages[0], model, calibration), seed))
        return state._replace(starts=starts, calibration=calibration, selection=selection)

    def with_tiers(self, state: TrainState, tiers: int, selected: int = 0) -> Model:
        """The model with so many. Any of the first `selected` that did not help is switched off."""
        model, found = self.model, state.calibration
        on = state.selection.useful.copy()
        on[selected:] = True
        # A scope search silences some of the model's own outputs.
        scales = replace(model.scales, output=model.scales.output * found.output * on[:, None])
        model = (
            replace(model, scales=scales).with_noise(found.noise).with_substeps(int(found.substeps))
        )
        return cast(model, model.dtype).first_tiers(tiers)

    def stage_model(self, state: TrainState, stage: Stage) -> Model:
        return self.with_tiers(
            state, stage.tiers, max(stage.tiers - 1, 0) if self.settings.tuned else 0
        )

    def trainer(self, state: TrainState, stage: Stage) -> Trainer:
        model = self.stage_model(state, stage).with_noise(state.calibration.noise_unit)
        # The first sub-steps, since a sweep's members must share one program.
        model = model.with_substeps(self.model.integrator.substeps)
        trainer = self._trainer(stage, model, state.calibration)
        if not stage.steps:
            return trainer
        overlap = self.overlap(stage, model, state.weights, self.train_track(state))
        return replace(trainer, overlap=cast(overlap, model.dtype))

    def overlap(
        self, stage: Stage, model: Model, weights: Weights, track: StateEstimates
    ) -> Overlap | None:
        """None unless the objective is the default one, and is to be minimised to the end."""
        settings = self.settings
        usual = settings.tuned and settings.polish and settings.objective == Objective()
        if not (usual and model.tiers and model.encoder is None and "physics" in stage.free):
            return None
        return overlap_of(model, weights, track)

    def batches(self, state: TrainState, stage: Stage) -> Batches:
        model, rows, tuned = self.model, self.rows, self.settings.tuned
        openings = self.openings[0] if model.encoder else None
        jitter = None
        if stage.jitter:
            jitter = stage.jitter * np.sqrt(state.calibration.error_unit) * model.state_spread
        clean_grid = tuned and rows.train.data.grid_shape and not rows.estimated
        options = (model.dtype, tuned, openings, jitter, rows.activity if clean_grid else None)
        return Batches(self.train_track(state), stage.window, stage.batch_size, *options)

    def train_track(self, state: TrainState) -> StateEstimates:
        return replace(self.track, states=state.starts.train_states)

    def validation_track(self, state: TrainState) -> StateEstimates:
        assert self.rows.validation is not None
        return StateEstimates(
            self.rows.validation, self.track.names, state.starts.validation_states
        )

    def localised(self, state: TrainState, weights: Weights, validation: bool = False) -> Weights:
        """With `weights["runs"]` holding the `local` of each training or validation run."""
        if self.model.encoder is not None:
            return weights | {"runs": encode(self.model, weights, self.openings[validation])}
        if validation and self.rows.validates_other_runs:
            return weights | {"runs": state.starts.validation_runs}
        return weights

    def restarted(
        self, state: TrainState, model: Model, weights: Weights, length: int, steps: int
    ) -> Estimate:
        """The training states estimated again, for other weights."""
        track, values = self.train_track(state), self.rows.network_values
        options = {"priors": HIDDEN_STARTS, "steps": steps, "grid_values": values}
        return ladder(model, self.localised(state, weights), track, (length,), **options)[0]  # type: ignore[arg-type]

    def followed(
        self, model: Model, weights: Weights, track: StateEstimates, lengths: Sequence[int]
    ) -> list[Estimate]:
        """A trained model's ladder, from measured frames if estimated ones still hide something."""
        values = self.rows.network_values if model.tiers else None
        lengths = lengths[:1] if values else lengths
        found = ladder(
            model, weights, track, lengths, priors=HIDDEN_STARTS, steps=10, grid_values=values
        )
        problem = found[-1].problem
        fell_back = not self.track.estimated and problem.track.estimated and problem.inflation > 1
        if fell_back or starts_absorb_model_error(found[-1]):
            return ladder(model, weights, measured_starts(model, track.table), lengths)
        return found

    def physics_suffices(self, state: TrainState) -> bool:
        """Whether no network beat the physics alone, which is then the result."""
        plain = self.physics_fit and not (self.model.has_functions or self.model.encoder)
        return bool(plain and state.selection.best_row < 0)

    def outcome(self, state: TrainState) -> tuple[Model, Weights]:
        """The model and the weights that the fit returns."""
        best, tiers = state.best, len(self.model.tiers)
        if self.physics_suffices(state):
            best = best | {key: self.physics_alone[-1].weights[key] for key in FREE}
        return self.with_tiers(state, tiers, selected=tiers if self.settings.tuned else 0), best

    @cached_property
    def physics_alone(self) -> list[Estimate]:
        """The physics with no residual, fitted to all rows, on windows of each length."""
        found, control = self.physics_fit, self.settings.error_control
        rows = self.rows.every_row
        lengths, last = rows.affordable_lengths, found[-1]
        if rows.whole is not self.rows.train or lengths != _first_lengths(self.model, rows):
            found = on_all_rows(
                last, rows.whole, lengths, FREE, estimated=rows.estimated, error_control=control
            )
        if starts_absorb_model_error(found[-1]):
            found = _from_measured_starts(found[-1], lengths, control)
        return with_found_sizes([*found[:-1], finished(found[-1], FREE, control)])

    @cached_property
    def openings(self) -> tuple[np.ndarray, np.ndarray]:
        """What the encoder reads of each training and validation run."""
        assert self.model.encoder is not None and self.rows.validation is not None
        tables, frames = (self.rows.train, self.rows.validation), self.model.encoder.frames
        return cast(tuple(table.openings(frames) for table in tables), self.model.dtype)

    def _trainer(self, stage: Stage, model: Model, calibration: Calibration) -> Trainer:
        settings = self.settings
        trainer = Trainer(
            model=model.with_stepping(adjoint=bool(settings.adjoint)).on(self.rows.train),
            weights=calibration.first_weights,
            learning_rate=settings.rate("learning_rate") * stage.rate,
            multiplier=settings.multiplier,
            multiplier_rate=settings.rate("multiplier_rate") if stage.steps else np.inf,
            loss_unit=calibration.loss_unit,
            observations=self.rows.observations,
            inflation=calibration.inflation,
            physics_rate=calibration.physics_rate,
            steps=stage.steps,
            overlap=None,
            objective=settings.objective,
            free=stage.free,
            tuned=settings.tuned,
            optimiser=settings.optimiser or "adam",
        )
        return cast(trainer, model.dtype)


def _from_measured_starts(
    last: Estimate, lengths: Sequence[int], error_control: bool
) -> list[Estimate]:
    track = measured_starts(last.model, last.track.table)
    return ladder(last.model, last.weights, track, lengths, FREE, error_control=error_control)


def _first_lengths(model: Model, rows: Split) -> tuple[int, ...]:
    """Where a network trains on short windows of a grid, longer ones would not help it."""
    enough = rows.plentiful_frames or (rows.train.data.grid_shape and not rows.estimated)
    return rows.affordable_lengths[: 1 if _trains(model) and enough else None]


def _trains(model: Model) -> bool:
    return bool(model.tiers or model.has_learned or model.encoder)
