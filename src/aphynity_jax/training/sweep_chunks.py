"""Train a sweep's members a chunk at a time, and keep all that a checkpoint needs."""

import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from aphynity_jax.errors import AphynityError, AphynityWarning
from aphynity_jax.inference.unknowns import size_of
from aphynity_jax.models.forecaster import Forecaster, cast
from aphynity_jax.training.devices import Placement
from aphynity_jax.training.display import Display
from aphynity_jax.training.epochs import bytes_of_one
from aphynity_jax.training.fit_plan import FitPlan, plan_fit
from aphynity_jax.training.fit_state import FitState, Progress
from aphynity_jax.training.loop import train
from aphynity_jax.training.schedule import asks_for_gradient_steps, schedule
from aphynity_jax.training.selection import residual_norm
from aphynity_jax.training.settings import Settings
from aphynity_jax.training.split import Split
from aphynity_jax.training.sweep_grid import Point

FIGURES = ("diverged", "validation_score", "epochs", "residual_norm")
# More gain nothing, and each chunk is checkpointed whole.
_MOST_ON_A_DEVICE = 64


class Ledger(NamedTuple):
    """Host arrays, whose structure stays the same throughout.

    Attributes:
        figures: (member, `FIGURES` then the free parameters); NaN until a member has ended.
        best: The progress of the first in `ranking`.
        chunk: The members under way.
        under_way: Their progress, stacked.
        epoch: How many epochs they have done.
        seconds: Spent so far, earlier attempts included.
    """

    figures: np.ndarray
    best: Progress
    chunk: np.ndarray
    under_way: Progress
    epoch: int
    seconds: float


def plan_each(
    points: Sequence[Point], model: Forecaster, rows: Split, settings: Settings
) -> list[FitPlan | None]:
    """Each member's plan; None where its guesses give no fit of the physics.

    All keep the same Physics object, since compiled code is keyed on it.
    """
    planned: dict[str, FitPlan] = {}
    failures = []
    for key, point in {repr(point.guesses): point for point in points}.items():
        own = replace(model, space=cast(point.space(model.physics), model.dtype))
        try:
            planned[key] = plan_fit(own, rows, settings, point.guesses)
        except AphynityError as error:
            failures.append((key, error))
    if not planned:
        raise failures[0][1]
    for key, failure in failures:
        message = f"The members with the guesses {key} are marked as diverged. {failure}"
        warnings.warn(message, AphynityWarning, stacklevel=3)
    plan = next(iter(planned.values()))
    stepping = next((one.settings for one in points if asks_for_gradient_steps(one.settings)), None)
    if stepping is not None and not plan.stages[0].steps:
        # Rates compare only if every member takes gradient steps, those at the default rates too.
        steps = schedule(plan.model, plan.weights, rows, stepping)[0].steps
        settings = replace(settings, steps=steps)
        for key, plan in planned.items():
            planned[key] = replace(plan, stages=schedule(plan.model, plan.weights, rows, settings))
    found = ((planned.get(repr(point.guesses)), point) for point in points)
    return [
        plan
        and replace(
            plan, settings=replace(point.settings, solver=settings.solver, steps=settings.steps)
        )
        for plan, point in found
    ]


def ranking(figures: np.ndarray) -> np.ndarray:
    """Members by their validation score. Those that diverged follow, then those not ended."""
    return np.lexsort((figures[:, 1], figures[:, 0]))


class Chunks:
    """Members share a chunk if one program can train them: the same structure and plan."""

    def __init__(
        self, plans: Sequence[FitPlan | None], points: Sequence[Point], size: int | None
    ) -> None:
        self._plans = {i: plan for i, plan in enumerate(plans) if plan is not None}
        self._points, self._size = points, size
        self._placement = Placement(points[0].settings, stacked=True)

    def first_ledger(self) -> Ledger:
        member = self._begin(min(self._plans))
        width = len(FIGURES) + size_of(member.state.weights["physics"])
        figures = np.full((len(self._points), width), np.nan)
        return Ledger(figures, member.progress, np.zeros(0, int), member.progress, 0, 0.0)

    def best(self, ledger: Ledger) -> FitState:
        return FitState(self._plans[int(ranking(ledger.figures)[0])], ledger.best)

    def train(self, ledger: Ledger, bar: Display) -> Iterator[Ledger]:
        """Go on from `ledger`, and yield it after each epoch and each chunk."""
        while waiting := [i for i in self._plans if np.isnan(ledger.figures[i, 0])]:
            if len(ledger.chunk):
                members = self._restored(ledger)
            else:
                chunk = self._next_chunk(waiting)
                members = [self._begin(index) for index in chunk]
                ledger = ledger._replace(chunk=np.array(chunk), epoch=0)
            each = sum(stage.epochs for stage in members[0].plan.stages) / len(members)
            ended = len(self._plans) - len(waiting)
            bar.expect(round(each * len(self._plans)), round(each * ended) + ledger.epoch)
            epochs = train(members, ledger.epoch, self._placement, bar.report)
            for epoch, members in epochs:
                stacked = jax.tree.map(lambda *a: np.stack(a), *(one.progress for one in members))
                yield (ledger := ledger._replace(under_way=stacked, epoch=epoch))
            yield (ledger := _ended(ledger, members))

    def _begin(self, index: int) -> FitState:
        return FitState.begin(self._plans[index], self._points[index].seed)

    def _restored(self, ledger: Ledger) -> list[FitState]:
        return [
            FitState(self._plans[index], jax.tree.map(lambda a, i=i: a[i, ...], ledger.under_way))
            for i, index in enumerate(ledger.chunk.tolist())
        ]

    def _next_chunk(self, waiting: list[int]) -> list[int]:
        def program(index: int) -> Any:
            return self._plans[index].model.integrator, self._plans[index].stages

        alike = [index for index in waiting if program(index) == program(waiting[0])]
        most = self._size
        if most is None:
            needed = bytes_of_one(self._begin(alike[0]))
            fitting = self._placement.spare_bytes() // needed
            most = int(np.clip(fitting, 1, _MOST_ON_A_DEVICE)) * self._placement.count
        # Chunks of one size share their compiled code.
        return alike[: math.ceil(len(alike) / math.ceil(len(alike) / most))]


def _ended(ledger: Ledger, members: Sequence[FitState]) -> Ledger:
    figures, best = ledger.figures.copy(), ledger.best
    figures[ledger.chunk] = [_figures(member) for member in members]
    for index, member in zip(ledger.chunk, members, strict=True):
        if index == ranking(figures)[0]:
            best = member.progress
    return ledger._replace(figures=figures, best=best, chunk=np.zeros(0, int))


def _figures(member: FitState) -> list[float]:
    model, best = member.outcome()
    return [
        float(member.progress.diverged or not np.isfinite(member.state.best_score)),
        float(member.state.best_score),
        len(member.rows_run),
        residual_norm(model, member.localised(best), member.train),
        *model.space.unit * np.sinh(best["physics"]),
    ]
