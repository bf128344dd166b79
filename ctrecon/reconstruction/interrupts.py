"""Answers SIGTERM and Ctrl-C: at once while nothing would be lost, and otherwise when the work has been saved."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from ctrecon.errors import RunError


class Interrupted(RunError):
    """The run was asked to stop, and has saved what it had finished."""


class _Stop(KeyboardInterrupt):
    """Leaves whatever code is running. An ordinary error might be caught there, and taken for a fault of the data."""


class Signals:
    """A signal is only noted in `received`, except within `at_once`. A second Ctrl-C never waits.

    `abrupt` is false for ranks that must all stop at the same place, since nothing else would end the others.
    """

    def __init__(self, abrupt: bool = True) -> None:
        self.abrupt = abrupt
        self.received: list[int] = []
        self._message: str | None = None

    def note(self, number: int, frame: object = None) -> None:
        if number == signal.SIGINT and number in self.received:
            raise KeyboardInterrupt
        self.received.append(number)
        self._stop_if_free()

    @contextmanager
    def at_once(self, message: str) -> Iterator[None]:
        """Around work of which no part can be saved. The message says what is safe."""
        before, self._message = self._message, message
        try:
            self._stop_if_free()
            yield
        finally:
            self._message = before

    def _stop_if_free(self) -> None:
        if self.received and self.abrupt and (message := self._message):
            self._message = None  # so that a second signal does not break into the tidying up
            raise _Stop(message)


@contextmanager
def answered(enabled: bool, abrupt: bool = True) -> Iterator[Signals]:
    """Python lets only its main thread answer signals."""
    signals, is_main = Signals(abrupt), threading.current_thread() is threading.main_thread()
    wanted = (signal.SIGTERM, signal.SIGINT) if enabled and is_main else ()
    before = {number: signal.signal(number, signals.note) for number in wanted}
    try:
        yield signals
    except _Stop as stop:
        raise Interrupted(str(stop)) from None
    finally:
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
