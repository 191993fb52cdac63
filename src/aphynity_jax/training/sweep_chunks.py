"""Train a sweep's members a chunk at a time, and keep all that a checkpoint needs."""

import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from aphynity_jax.errors import AphynityError, AphynityWarning
from aphynity_jax.inference.field_sample import residual_norm
from aphynity_jax.inference.settings import Settings
from aphynity_jax.inference.split import Split
from aphynity_jax.inference.unknowns import size_of
from aphynity_jax.model.model import Model, cast
from aphynity_jax.training.devices import Placement
from aphynity_jax.training.display import Display
from aphynity_jax.training.epochs import bytes_of_one
from aphynity_jax.training.loop import train
from aphynity_jax.training.state import TrainState
from aphynity_jax.training.sweep_grid import Point
from aphynity_jax.training.training import Training

FIGURES = ("diverged", "validation_score", "epochs", "residual_norm")
# More gain nothing, and each chunk is checkpointed whole.
_MOST_ON_A_DEVICE = 64


class Ledger(NamedTuple):
    """Host arrays, whose structure stays the same throughout.

    Attributes:
        figures: (member, `FIGURES` then the free parameters); NaN until a member has ended.
        best: The state of the first in `ranking`.
        chunk: The members under way.
        under_way: Their states, stacked.
        epoch: How many epochs they have done.
        seconds: Spent so far, earlier attempts included.
    """

    figures: np.ndarray
    best: TrainState
    chunk: np.ndarray
    under_way: TrainState
    epoch: int
    seconds: float


def plan_each(
    points: Sequence[Point], model: Model, rows: Split, settings: Settings
) -> list[Training | None]:
    """Each member's plan; None where its guesses give no fit of the physics.

    All keep the same Physics object, since compiled code is keyed on it.
    """
    planned: dict[str, Training] = {}
    failures = []
    for key, point in {repr(point.guesses): point for point in points}.items():
        own = replace(model, space=cast(point.space(model.physics), model.dtype))
        try:
            planned[key] = Training.of(
                own, rows, replace(point.settings, solver=settings.solver), point.guesses
            )
            # The members are ranked on the same rows.
            rows = planned[key].rows
        except AphynityError as error:
            failures.append((key, error))
    if not planned:
        raise failures[0][1]
    for key, failure in failures:
        message = f"The members with the guesses {key} are marked as diverged. {failure}"
        warnings.warn(message, AphynityWarning, stacklevel=3)
    found = ((planned.get(repr(point.guesses)), point) for point in points)
    return [
        plan and replace(plan, settings=replace(point.settings, solver=settings.solver))
        for plan, point in found
    ]


def ranking(figures: np.ndarray) -> np.ndarray:
    """Members by their validation score. Those that diverged follow, then those not ended."""
    return np.lexsort((figures[:, 1], figures[:, 0]))


class Chunks:
    """Members share a chunk if one program can train them: the same structure and plan."""

    def __init__(
        self, plans: Sequence[Training | None], points: Sequence[Point], size: int | None
    ) -> None:
        self._plans = {i: plan for i, plan in enumerate(plans) if plan is not None}
        self._points, self._size = points, size
        self._placement = Placement(points[0].settings, stacked=True)

    def first_ledger(self) -> Ledger:
        state = self._begin(min(self._plans))
        width = len(FIGURES) + size_of(state.weights["physics"])
        figures = np.full((len(self._points), width), np.nan)
        return Ledger(figures, state, np.zeros(0, int), state, 0, 0.0)

    def best(self, ledger: Ledger) -> Training:
        return self._plans[int(ranking(ledger.figures)[0])]

    def train(self, ledger: Ledger, bar: Display) -> Iterator[Ledger]:
        """Go on from `ledger`, and yield it after each epoch and each chunk."""
        while waiting := [i for i in self._plans if np.isnan(ledger.figures[i, 0])]:
            if len(ledger.chunk):
                stacked = ledger.under_way
                states = [
                    jax.tree.map(lambda a, i=i: a[i, ...], stacked)
                    for i in range(len(ledger.chunk))
                ]
            else:
                ledger = ledger._replace(chunk=np.array(self._next_chunk(waiting)), epoch=0)
                states = [self._begin(index) for index in ledger.chunk.tolist()]
            trainings = [self._plans[index] for index in ledger.chunk.tolist()]
            each = sum(stage.epochs for stage in trainings[0].stages) / len(states)
            ended = len(self._plans) - len(waiting)
            bar.expect(round(each * len(self._plans)), round(each * ended) + ledger.epoch)
            epochs = train(trainings, states, ledger.epoch, self._placement, bar.report)
            for epoch, states in epochs:
                stacked = jax.tree.map(lambda *a: np.stack(a), *states)
                yield (ledger := ledger._replace(under_way=stacked, epoch=epoch))
            yield (ledger := _ended(ledger, trainings, states))

    def _begin(self, index: int) -> TrainState:
        return self._plans[index].begin(self._points[index].seed)

    def _next_chunk(self, waiting: list[int]) -> list[int]:
        def program(index: int) -> Any:
            return self._plans[index].model.integrator, self._plans[index].stages

        alike = [index for index in waiting if program(index) == program(waiting[0])]
        most = self._size
        if most is None:
            needed = bytes_of_one(self._plans[alike[0]], self._begin(alike[0]))
            fitting = self._placement.spare_bytes() // needed
            most = int(np.clip(fitting, 1, _MOST_ON_A_DEVICE)) * self._placement.count
        # Chunks of one size share their compiled code.
        return alike[: math.ceil(len(alike) / math.ceil(len(alike) / most))]


def _ended(ledger: Ledger, trainings: Sequence[Training], states: Sequence[TrainState]) -> Ledger:
    figures = ledger.figures.copy()
    figures[ledger.chunk] = [*map(_figures, trainings, states)]
    by_member = dict(zip(ledger.chunk.tolist(), states, strict=True))
    best = by_member.get(int(ranking(figures)[0]), ledger.best)
    return ledger._replace(figures=figures, best=best, chunk=np.zeros(0, int))


def _figures(training: Training, state: TrainState) -> list[float]:
    model, best = training.outcome(state)
    return [
        float(state.selection.diverged or not np.isfinite(state.best_score)),
        float(state.best_score),
        len(state.selection.epochs),
        residual_norm(model, training.localised(state, best), training.train_track(state)),
        *model.space.unit * np.sinh(best["physics"]),
    ]
