"""Turns SIGTERM and Ctrl-C into a request that a run can answer between iterations."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from ctrecon.errors import RunError


class Interrupted(RunError):
    """The run was asked to stop, and has saved a checkpoint."""


@contextmanager
def deferred(enabled: bool) -> Iterator[list[int]]:
    """Yield a list that gains each signal. A second Ctrl-C is not deferred."""
    received: list[int] = []

    def note(number: int, frame: object) -> None:
        if number == signal.SIGINT and number in received:
            raise KeyboardInterrupt
        received.append(number)

    wanted = (
        (signal.SIGTERM, signal.SIGINT) if enabled and threading.current_thread() is threading.main_thread() else ()
    )
    before = {number: signal.signal(number, note) for number in wanted}
    try:
        yield received
    finally:
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
