"""Ctrl-C and SIGTERM as exceptions that a save is safe from."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class Terminated(SystemExit):
    """SIGTERM. If nothing catches it, the process ends with the status that a shell expects."""


class Interrupts:
    """While entered, either signal raises at once, unless it is `held`."""

    def __init__(self) -> None:
        self._received: int | None = None
        self._holding = False
        self._replaced: dict[int, Any] = {}

    def __enter__(self) -> "Interrupts":
        usual = {signal.SIGINT: signal.default_int_handler, signal.SIGTERM: signal.SIG_DFL}
        if threading.current_thread() is threading.main_thread():
            for number, handler in usual.items():
                # A program that has its own handler keeps it.
                if signal.getsignal(number) == handler:
                    self._replaced[number] = signal.signal(number, self._receive)
        return self

    def __exit__(self, *exception: object) -> None:
        for number, handler in self._replaced.items():
            signal.signal(number, handler)

    @contextmanager
    def held(self) -> Iterator[None]:
        """Put off a signal until the end of the block."""
        self._holding = True
        try:
            yield
        finally:
            self._holding = False
        self.check()

    def check(self) -> None:
        """Raise again. Python drops an exception that lands in a callback of the collector."""
        if self._received == signal.SIGINT:
            raise KeyboardInterrupt
        if self._received is not None:
            raise Terminated(128 + self._received)

    def _receive(self, number: int, frame: Any) -> None:
        self._received = number
        if not self._holding:
            self.check()
