"""The progress bar."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

from aphynity_jax.training.schedule import Stage


class Display:
    """Shows what a fit is doing. Where there is no terminal, each stage gets a line."""

    def __init__(self, bar: Progress) -> None:
        self._bar, self._task = bar, bar.add_task("", total=None)
        self._doing = ""

    def doing(self, what: str) -> None:
        if what != self._doing and not (self._bar.console.is_terminal or self._bar.disable):
            print(what, file=sys.stderr, flush=True)
        self._doing = what
        self._bar.update(self._task, description=what)

    def expect(self, epochs: int, done: int = 0) -> None:
        self._bar.update(self._task, total=epochs, completed=done)

    def report(self, stage: Stage, share: float) -> None:
        method = "Gradient steps" if stage.steps else "Least squares"
        tier = f", tier {stage.tiers}" if stage.tiers > 1 else ""
        self.doing(f"{method} on windows of {stage.window}{tier}")
        self._bar.advance(self._task, share)


@contextmanager
def display(shown: bool | None) -> Iterator[Display]:
    """None shows it only on a terminal or in a notebook."""
    console = Console(stderr=True)
    if shown is None:
        shown = console.is_terminal or console.is_jupyter
    columns: list[Any] = [TextColumn("{task.description}"), BarColumn(), TaskProgressColumn()]
    with Progress(*columns, TimeElapsedColumn(), console=console, disable=not shown) as bar:
        yield Display(bar)
        if bar.tasks[0].total is None:
            bar.update(bar.tasks[0].id, total=1, completed=1)
