"""The stages of a fit: for each tier, gradient steps and then least squares or longer windows."""

from dataclasses import dataclass, replace

import numpy as np

from aphynity_jax.data.windows import tile
from aphynity_jax.inference.pointwise import suits_pointwise_steps
from aphynity_jax.inference.settings import Settings
from aphynity_jax.inference.split import COMFORTABLE_ROWS, Split
from aphynity_jax.inference.state_estimates import first_estimates
from aphynity_jax.inference.unknowns import size_of, suits_least_squares, suits_subspace
from aphynity_jax.model.model import Model
from aphynity_jax.model.physics import measures_every_state
from aphynity_jax.model.terms import Weights

# Of least squares, on windows of each length.
_ROUNDS = 4
_EPOCHS, _POINTWISE_EPOCHS = 10, 6
_GRID_BATCH_VALUES = 2**13
_NOISY_BATCH_VALUES = 2**15
_PLENTY_OF_VALUES = 2**21
_JITTER = 0.05
_FEW_WEIGHTS, _GRAM_PRODUCTS = 512, 2**31
_REMAT_VALUES = 2**20


@dataclass(frozen=True)
class Stage:
    """
    Attributes:
        tiers: How many tiers are on. The last of them trains.
        free: The keys of the weights that change.
        window: Its length: in measured intervals for least squares, and in rows for gradient steps.
        epochs: Each ends with a validation.
        steps: Gradient steps in all. With none, the stage is least squares.
        batch_size: Windows in a step.
        period: Steps between updates of λ.
        rate: Its share of the learning rate.
        jitter: Noise on each start, as a share of the error before this tier.
        opens_tier: Whether it is the first stage of its tier.
        measured_epochs: How many of the first start their windows at the measurements.
        least_epochs: Least squares takes more than these only while the error still falls fast.
        leads: Whether it is least squares that only leads on to longer windows.
        refit: Whether it takes the selected weights on to all rows, with no validation.
        prunes: Whether it takes the residual out of the equations that do not need it.
    """

    tiers: int
    free: tuple[str, ...]
    window: int
    epochs: int
    steps: int = 0
    batch_size: int = 0
    period: int = 0
    rate: float = 1.0
    jitter: float = 0.0
    opens_tier: bool = False
    measured_epochs: int = 0
    least_epochs: int = _ROUNDS
    leads: bool = False
    refit: bool = False
    prunes: bool = False

    def steps_in(self, epoch: int) -> int:
        """The gradient steps of one epoch: whole periods, but for the last."""
        periods = -(-self.steps // max(self.period, 1))
        before, after = (self.period * (periods * n // self.epochs) for n in (epoch, epoch + 1))
        return min(after, self.steps) - min(before, self.steps)


def schedule(model: Model, weights: Weights, rows: Split, settings: Settings) -> tuple[Stage, ...]:
    first = ("physics", "runs", "learned", *(("encoder",) if model.encoder else ()))
    tiers = [f"tier{k}" for k in range(len(model.tiers))]
    if not settings.tuned:
        return (_paper_stage(len(tiers), (*first, *tiers), rows, settings),)
    if not (tiers or model.has_learned or model.encoder):
        return ()
    stages: list[Stage] = []
    for count in range(min(len(tiers), 1), len(tiers) + 1):
        # A wider tier learns only what the physics and the narrower ones cannot.
        free = (tiers[count - 1],) if count > 1 else (*first, *tiers[:1])
        stages += _tier_stages(model, weights, count, free, rows, settings)
    # A refit costs as much as the training, which only a short record's last fifth is worth.
    scarce = rows.held is not None and rows.whole.measured.sum() <= COMFORTABLE_ROWS
    exact = suits_least_squares(model, weights, stages[-1].free, rows.train)
    cheap = exact and not _is_costly(weights, stages[-1].free, rows)
    last = replace(stages[-1], epochs=1, steps=0, opens_tier=False)
    refits = scarce and len(tiers) <= 1 and cheap and not stages[-1].steps
    if len(tiers) == 1 and model.tiers[0].chooses and len(model.physics.states) > 1:
        # Each trial would cost as much as a stage, so a large network is only tested.
        large = stages[-1].steps or suits_subspace(model, weights, last.free, rows.train)
        stages.append(replace(last, prunes=True, free=() if large else last.free))
    stages += [replace(last, refit=True)] if refits else []
    return tuple(stages)


def needs_remat(stages: tuple[Stage, ...], row_size: int, substeps: int) -> bool:
    sizes = (stage.batch_size * stage.window * substeps * row_size for stage in stages)
    return max(sizes, default=0) > _REMAT_VALUES


def _is_costly(weights: Weights, free: tuple[str, ...], rows: Split) -> bool:
    """Whether a step of least squares takes so long that its rounds have a budget."""
    count = size_of([weights[key] for key in free if key != "runs"])
    return count > _FEW_WEIGHTS and rows.observations * count**2 > _GRAM_PRODUCTS


def _paper_stage(tiers: int, free: tuple[str, ...], rows: Split, settings: Settings) -> Stage:
    windows = len(tile(rows.train, rows.window_lengths[0]))
    size = settings.batch_size or min(windows, 64)
    steps, period = settings.steps or 5000, (settings.passes or 1) * -(-windows // size)
    epochs = min(-(-steps // period), 10 * _EPOCHS)
    return Stage(tiers, free, rows.window_lengths[0], epochs, steps, size, period, opens_tier=True)


def _tier_stages(
    model: Model,
    weights: Weights,
    tiers: int,
    free: tuple[str, ...],
    rows: Split,
    settings: Settings,
) -> list[Stage]:
    table, window = rows.train, rows.in_rows(rows.window_lengths[0])
    gridded = bool(table.grid_shape)
    small = suits_least_squares(model.first_tiers(tiers), weights, free, table)
    small |= suits_subspace(model.first_tiers(tiers), weights, free, table)
    # Least squares matches trajectories, so it would undo what derivatives had taught.
    by_trajectory = settings.objective.supervision == "trajectory"
    polished = settings.polish and by_trajectory and not model.encoder
    small_enough = polished and small
    windows = len(tile(table, window))
    plenty = not rows.estimated and len(table) * table.row_size > _PLENTY_OF_VALUES
    smoothed = rows.estimated and rows.plentiful_frames
    if smoothed:
        window = min(window, max(_NOISY_BATCH_VALUES // (2 * table.row_size), 2))
    work = window * model.integrator.substeps
    if gridded:
        size = int(np.clip(_GRID_BATCH_VALUES // (table.row_size * window), 2, 16))
        steps = int(np.clip(2**26 / (size * table.row_size * work), 1000, 8000 if plenty else 4000))
        if smoothed or (rows.estimated and rows.survey.noisy):
            # Noise, and not the optimiser, limits what can be learned.
            steps = int(np.clip(2**22 / (size * table.row_size * work), 250, 4000))
        # A wider tier has little left to learn, and costs the most.
        steps = 3 * steps // 4 if tiers > 1 else steps
    else:
        size = 32 if window < 32 else 16
        steps = int(
            np.clip((2**13 if small_enough else 2**16) / work, 300, 1000 if small_enough else 6000)
        )
    size, steps = settings.batch_size or min(size, windows), settings.steps or steps
    # Plenty of clean frames pin the field down one step at a time. A few smooth ones say nothing of
    # ripples, which a convolution may then amplify: noise on the starts teaches it to damp them.
    spatial = tiers > 0 and not model.tiers[tiers - 1].pointwise
    share = (0.0 if plenty else _JITTER) if settings.jitter is None else settings.jitter
    jitter = share if spatial else 0.0

    def gradient(window: int, size: int, steps: int, epochs: int, rate: float) -> Stage:
        period = max(steps // (4 * epochs), 1)
        if settings.passes:
            period = settings.passes * -(-len(tile(table, window)) // size)
        epochs = min(epochs, -(-steps // period))
        return Stage(tiers, free, window, epochs, steps, size, period, rate, jitter, rate == 1)

    stages = [gradient(window, size, steps, _EPOCHS // 2 if smoothed else _EPOCHS, 1.0)]
    if small_enough:
        lengths = rows.affordable_lengths
        if model.physics.hidden and len(lengths) > 1:
            # On the shortest windows, a hidden state's start stands in for the missing term, and
            # leads the network astray.
            lengths = lengths[1:]
        # Least squares finds the basin from a silent network too, and Adam's loop takes longer to
        # compile than all the rest of a small fit.
        stages = stages if settings.asks_for_gradient_steps else []
        # The first rounds find the network, and those on longer windows only adjust it.
        costly = _is_costly(weights, free, rows)
        later = (2, *(1,) * len(lengths)) if costly else (_ROUNDS,) * len(lengths)
        rungs = [Stage(tiers, free, *one) for one in zip(lengths, (_ROUNDS, *later), strict=False)]
        rungs[:-1] = [replace(one, leads=True) for one in rungs[:-1]]
        rungs[1:-1] = [replace(one, least_epochs=1) for one in rungs[1:-1]]
        stages += rungs
        if not costly:
            stages[-1] = replace(stages[-1], epochs=2 * _ROUNDS)
        return [replace(stages[0], opens_tier=True), *stages[1:]]
    if smoothed:
        # So many smoothed frames are as good a start as an estimate through the network would be.
        return [replace(stages[0], measured_epochs=stages[0].epochs + 1)]
    whole = measures_every_state(model.physics) and rows.survey.density == 1
    if rows.estimated and whole and tiers <= 1:
        # Starts that were estimated under a poor model hide its errors, and gradient steps would
        # then undo only a part of that in each epoch.
        stages[0] = replace(stages[0], measured_epochs=stages[0].epochs // 2)
    if len(rows.window_lengths) > 1 and (jitter or not plenty):
        longer = settings.batch_size or (max(size // 2, 2) if gridded else size)
        stages.append(
            gradient(
                rows.in_rows(rows.window_lengths[1]),
                longer,
                max(steps // 10, 1),
                _EPOCHS // 2,
                0.05,
            )
        )
    if (
        polished
        and window == 1
        and tiers == 1
        and not (rows.estimated or settings.asks_for_gradient_steps)
    ):
        track = first_estimates(model, table, estimated=False)
        if suits_pointwise_steps(model.first_tiers(1), weights, track):
            # The gradient steps are then taken only if this leaves something.
            stages.insert(0, Stage(tiers, free, 1, _POINTWISE_EPOCHS, opens_tier=True))
    return stages
