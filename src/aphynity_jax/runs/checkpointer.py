"""Keeps a fit in its folder while it runs, so that nothing is lost if it is cut short."""

import json
import sys
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental.multihost_utils import process_allgather

from aphynity_jax.errors import AphynityError, AphynityWarning
from aphynity_jax.runs.changes import changes
from aphynity_jax.runs.checkpoints import Checkpoints
from aphynity_jax.runs.folder import CHECKPOINTS, RunFolder
from aphynity_jax.runs.interrupts import Interrupts, Terminated
from aphynity_jax.runs.result import Result
from aphynity_jax.runs.saving import stage

Tree = TypeVar("Tree")


class Checkpointer:
    """Made by `checkpointing`. Call `begin`, then `follow`, then `finish`.

    Attributes:
        finished: Whether the folder already holds the result of this very fit.
        chosen: The interpolations with which it began again, if it did.
    """

    def __init__(self, folder: RunFolder, fit: Mapping[str, Any], resume: bool) -> None:
        self._folder, self._fit = folder, json.loads(json.dumps(fit, default=np.generic.item))
        self._checkpoints = Checkpoints(folder.path / CHECKPOINTS)
        self._unsaved: tuple[int, Any] | None = None
        self._writes = jax.process_index() == 0
        self.interrupts = Interrupts()
        record = (folder.record() if resume else None) or {}
        self.finished = bool(record.get("finished"))
        self.chosen: dict[str, str] = (record.get("fit") or {}).pop("chosen", {})
        self._continues = self.finished or bool(record.get("fit"))
        if self._continues and folder.finished_by_another_release():
            self._check_same_data(record)
        elif self._continues:
            self._check_same(record.get("fit"))

    def begin(self, state: Tree) -> tuple[int, Tree]:
        """The steps that are done, and the state after them: 0 and `state`, unless resuming."""
        self.interrupts.check()
        with _together():
            found = self._checkpoints.restore(state) if self._continues else None
            with self.interrupts.held():
                if self._writes and not self._continues:
                    self._folder.start(self._fit)
                self._continues = True
        done, state = found or (0, state)
        if jax.process_count() > 1 and np.ptp(process_allgather(np.array(done))):
            raise AphynityError(
                f"The processes find different checkpoints in {self._folder.path}. Put it on a "
                "file system that they share."
            )
        return done, state

    def begin_again(self, chosen: dict[str, str]) -> None:
        """Drop what was trained, since the data have `chosen` other interpolations."""
        self._fit |= {"chosen": chosen}
        self._checkpoints = Checkpoints(self._folder.path / CHECKPOINTS)
        self._continues = False

    def follow(self, steps: Iterable[tuple[int, Tree]]) -> Iterator[tuple[int, Tree]]:
        """Pass `steps` on, and save every few seconds and at the end."""
        for step in steps:
            self._unsaved = step
            if self._checkpoints.due:
                self.save()
            self.interrupts.check()
            yield step
        self.save()

    def save(self) -> None:
        """Save the latest step, if that has not been tried."""
        with self.interrupts.held():
            step, self._unsaved = self._unsaved, None
            if step is not None:
                self._checkpoints.save(*step)

    def finish(self, result: Result) -> None:
        with _together():
            if self._writes:
                with self._folder.staging() as staged:
                    self._folder.finish(staged, self._fit, stage(result, staged))

    def farewell(self) -> str:
        if not self._continues:
            return "Stopped before training began. Run it again to start over."
        return (
            f"Stopped, and saved in {self._folder.path}. To go on, run the same fit with --resume "
            "(resume=True)."
        )

    def _check_same_data(self, record: Mapping[str, Any]) -> None:
        """Another release recorded its code and settings otherwise. `load` checks the model."""
        old, state = record.get("fit") or {}, f"is finished, by {record.get('written_by')}"
        remedy = "choose another folder, or pass --overwrite (overwrite=True)."
        if any(old.get(key) != self._fit[key] for key in ("data", "validation")):
            raise AphynityError(
                f"{self._folder.path} {state}, but not on these data. To fit them, {remedy}"
            )
        warnings.warn(
            f"{self._folder.path} {state}, and stays as it is. To fit again, {remedy}",
            AphynityWarning,
            stacklevel=2,
        )

    def _check_same(self, old: dict[str, Any] | None) -> None:
        new, changed = self._fit, ["it was saved from Python, with no record of its fit"]
        if old is not None:
            # Traces compare only under one JAX.
            ignored = ("jax",) if old.get("jax") == new.get("jax") else ("jax", "code")
            changed = changes(old | dict.fromkeys(ignored), new | dict.fromkeys(ignored))
        # Other names or networks change the trace too, which then says nothing more.
        named = [change for change in changed if not change.startswith("the code")]
        if changed:
            raise AphynityError(
                f"Cannot resume {self._folder.path}: {'; '.join((named or changed)[:8])}. Give "
                "what it began with, or start afresh in another folder or with --overwrite."
            )


@contextmanager
def checkpointing(
    folder: RunFolder, fit: Mapping[str, Any], *, resume: bool, overwrite: bool
) -> Iterator[Checkpointer]:
    """Claim `folder` for the fit that the JSON in `fit` identifies. Nothing is deleted yet."""
    with ExitStack() as stack:
        with _together():
            if jax.process_index() == 0 and not (resume and folder.finished_by_another_release()):
                stack.enter_context(folder.locked())
            folder.check_free(resume or overwrite)
            checkpointer = Checkpointer(folder, fit, resume)
        try:
            with checkpointer.interrupts:
                try:
                    yield checkpointer
                finally:
                    checkpointer.save()
        except (KeyboardInterrupt, Terminated):
            print(checkpointer.farewell(), file=sys.stderr, flush=True)
            raise


@contextmanager
def _together() -> Iterator[None]:
    """Every process of a job leaves the block at once, and fails if one does."""
    failure = None
    try:
        yield
    except AphynityError as error:
        failure = error
    failed = jax.process_count() > 1 and process_allgather(np.array(failure is not None)).any()
    if failure is not None:
        raise failure
    if failed:
        raise AphynityError("Another process of this job cannot use the folder. See its message.")
