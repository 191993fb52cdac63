"""`sweep`: many fits as one vmapped program, ranked on validation data."""

import hashlib
import os
import time
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral
from typing import Any

import jax
import numpy as np

from aphynity_jax.data.trajectories import Trajectories
from aphynity_jax.data.writing import write_csv
from aphynity_jax.errors import AphynityError
from aphynity_jax.formatting import Card, Shown, counted
from aphynity_jax.inference.settings import Settings
from aphynity_jax.model.encoder import Encoder
from aphynity_jax.model.param_space import entry_names, per_run_slots
from aphynity_jax.model.physics import Physics
from aphynity_jax.model.residual import Residual, is_searched
from aphynity_jax.reporting.sweep_table import RATES, member_rows
from aphynity_jax.runs.checkpointer import Checkpointer, checkpointing
from aphynity_jax.runs.folder import SWEEP_TABLE, RunFolder
from aphynity_jax.runs.loading import load
from aphynity_jax.runs.physical_values import explained
from aphynity_jax.runs.result import Result
from aphynity_jax.training.devices import on_platform
from aphynity_jax.training.display import Display, display
from aphynity_jax.training.fit import check_run, result_of, warned
from aphynity_jax.training.identity import identify
from aphynity_jax.training.set_up import set_up, unless_stiff
from aphynity_jax.training.sweep_chunks import FIGURES, Chunks, Ledger, plan_each, ranking
from aphynity_jax.training.sweep_grid import Point, axes_of, points_of

_EVERYTHING = Residual()


@dataclass(frozen=True, repr=False)
class Sweep(Shown):
    """The members of a sweep, ranked on validation data.

    Attributes:
        table: A row for each member, best first: what it was given, and how it ended.
        best: The first member, as `fit` would have returned it.

    Example:
        >>> [row["rank"] for row in found.table]
        [1, 2]
        >>> repr(found).splitlines()[0]
        'Sweep of 2 members'
    """

    table: list[dict[str, Any]]
    best: Result

    def _card(self) -> Card:
        facts = {"diverged": str(sum(row["diverged"] for row in self.table) or "")}
        return Card(
            f"Sweep of {counted(len(self.table), 'member')}", facts, [member_rows(self.table)]
        )


def sweep(
    physics: Physics,
    data: Trajectories,
    residual: Residual | None = _EVERYTHING,
    *,
    seed: int | Iterable[int] = 0,
    multiplier: float | Iterable[float] | None = None,
    learning_rate: float | Iterable[float] | None = None,
    multiplier_rate: float | Iterable[float] | None = None,
    guesses: Mapping[str, Iterable[Any]] | None = None,
    sample: int | None = None,
    sample_seed: int = 0,
    chunk: int | None = None,
    validation: Trajectories | None = None,
    encoder: Encoder | None = None,
    settings: Settings | None = None,
    explain: bool = True,
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool | None = None,
) -> Sweep:
    """Fit every combination of some seeds, rates and guesses, as one vmapped program.

    The arguments that are not listed here are those of `fit`.

    Args:
        seed: One or several.
        multiplier: Values of λ₀. Default: that of `settings`.
        learning_rate: Values of τ₁. Likewise.
        multiplier_rate: Values of τ₂. Likewise.
        guesses: From a parameter's name to its starting guesses.
        sample: Fit only this many combinations, drawn at random.
        sample_seed: Decides which.
        chunk: The most members that train at once. Default: as many as fit in memory.
        out: Becomes the best member's run folder, with `sweep.csv` in it.

    Example:
        >>> again = ap.sweep(physics, opening, drag, multiplier=[1, 100], settings=brief)
        >>> sorted(row["multiplier"] for row in again.table)
        [1.0, 100.0]
    """
    began, settings = time.perf_counter(), Settings() if settings is None else settings
    check_run(0, out, resume, overwrite)
    model, rows = set_up(physics, data, residual, validation, encoder, settings)
    _check(residual, bool(model.tiers or model.has_learned or encoder or not settings.tuned), chunk)
    given = dict(zip(RATES, (multiplier, learning_rate, multiplier_rate), strict=True))
    axes = axes_of(physics, settings, given | {"seed": seed}, {} if guesses is None else guesses)
    points = points_of(axes, settings, sample, sample_seed)
    folder, checkpointer = None if out is None else RunFolder.of(out), None
    with ExitStack() as stack:
        stack.enter_context(on_platform(settings))
        if folder is not None:
            identity = identify(model, data, validation, settings) | _identity(axes, points)
            checkpointer = stack.enter_context(
                checkpointing(folder, identity, resume=resume, overwrite=overwrite)
            )
        if folder is not None and checkpointer is not None and checkpointer.finished:
            best = load(folder, physics, residual=residual, encoder=encoder, solver=settings.solver)
        else:
            bar = stack.enter_context(display(progress))
            bar.doing("Fitting the physics alone")
            build = partial(set_up, physics, data, residual, validation, encoder)
            plans = unless_stiff(partial(plan_each, points), build, settings, (model, rows))
            dtype = next(filter(None, plans)).model.dtype
            stack.enter_context(jax.enable_x64(dtype == np.float64))
            chunks = Chunks(plans, points, chunk)
            best = _best(chunks, points, checkpointer, bar, began)
            best = best if folder is None else replace(best, _origin=folder.origin)
            best = explained(best, bar.doing) if explain else best
            if checkpointer is not None:
                checkpointer.finish(best)
        table = best.metrics["sweep"]
        if folder is not None and jax.process_index() == 0:
            columns = [[_cell(row[name]) for row in table] for name in table[0]]
            write_csv(folder.path / SWEEP_TABLE, list(table[0]), columns)
    return Sweep(table, warned(best))


def _best(
    chunks: Chunks,
    points: Sequence[Point],
    checkpointer: Checkpointer | None,
    bar: Display,
    began: float,
) -> Result:
    """With the table among its metrics, so that the two are saved as one."""
    first = chunks.first_ledger()
    done, ledger = checkpointer.begin(first) if checkpointer else (0, first)
    began -= ledger.seconds
    steps = (
        (count, later._replace(seconds=time.perf_counter() - began))
        for count, later in enumerate(chunks.train(ledger, bar), start=done + 1)
    )
    for step in checkpointer.follow(steps) if checkpointer else steps:
        ledger = step[1]
    result = result_of(chunks.best(ledger), ledger.best)
    table = _table(result.physics, points, ledger)
    metrics = result.metrics | {"train_seconds": time.perf_counter() - began, "sweep": table}
    return replace(result, metrics=metrics, settings=result.settings | {"seed": table[0]["seed"]})


def _table(physics: Physics, points: Sequence[Point], ledger: Ledger) -> list[dict[str, Any]]:
    table, varying = [], per_run_slots(physics)
    for rank, index in enumerate(ranking(ledger.figures).tolist(), start=1):
        figures = ledger.figures[index].tolist()
        row = {"rank": rank, "member": index, **points[index].columns()}
        row |= dict(zip(FIGURES, figures, strict=False))
        row |= {"diverged": row["diverged"] != 0, "epochs": int(np.nan_to_num(row["epochs"]))}
        for at, name in enumerate(entry_names(physics)):
            if at not in varying:
                row[f"params/{name}"] = figures[len(FIGURES) + at]
        table.append(row)
    return table


def _cell(value: Any) -> Any:
    return str(value) if isinstance(value, list | bool) else value


def _identity(axes: Mapping[str, Any], points: Sequence[Point]) -> dict[str, Any]:
    digest = hashlib.sha256(repr([point.columns() for point in points]).encode()).hexdigest()
    return {"sweep": {**axes, "members": {"count": len(points), "values": digest[:16]}}}


def _check(residual: Residual | None, trains: bool, chunk: int | None) -> None:
    if not trains:
        raise AphynityError(
            "The physics alone is fitted by least squares from several starts, which leaves "
            "nothing to sweep. Give a residual, or use `fit` with more starts."
        )
    if is_searched(residual):
        raise AphynityError(
            "The members of a sweep share one scope. Find it with `fit`, then name it in place of "
            "Residual.auto()."
        )
    if chunk is not None and not (isinstance(chunk, Integral) and chunk >= 1):
        raise AphynityError(f"chunk must be a whole number from 1, not {chunk!r}.")
