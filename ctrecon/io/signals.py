"""Ctrl-C and SIGTERM: held back over a step that must not be broken off, and otherwise a tidy end."""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ctrecon.errors import RunError

_AGAIN_SECONDS = 0.01
STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT)


@contextmanager
def signals_held() -> Iterator[None]:
    """A signal that comes inside takes effect at the end."""
    if threading.current_thread() is not threading.main_thread():  # only that one is ever interrupted
        yield
        return
    received: list[int] = []
    handled = [number for number in STOP_SIGNALS if signal.getsignal(number) is not None]  # None: not Python's to move
    before = {number: signal.signal(number, lambda number, _: received.append(number)) for number in handled}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
        if received:
            signal.raise_signal(received[0])


@contextmanager
def signals_interrupting() -> Iterator[None]:
    """For a command: SIGTERM ends it as Ctrl-C does, so that it tidies up. Either comes out as KeyboardInterrupt."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    received: list[int] = []

    def interrupt(number: int, frame: object) -> None:
        received.append(number)
        if number == signal.SIGINT or not isinstance(sys.exception(), KeyboardInterrupt):  # else it is tidying up
            raise KeyboardInterrupt

    def try_again(lost: Any) -> None:
        """Python drops an exception that is raised while it frees an object."""
        if isinstance(lost.exc_value, KeyboardInterrupt):
            timers.append(threading.Timer(_AGAIN_SECONDS, signal.raise_signal, [signal.SIGTERM]))
            timers[-1].start()
        else:
            usual_hook(lost)

    timers: list[threading.Timer] = []
    handled = [number for number in STOP_SIGNALS if signal.getsignal(number) not in (None, signal.SIG_IGN)]
    usual_hook, sys.unraisablehook = sys.unraisablehook, try_again
    before = {number: signal.signal(number, interrupt) for number in handled}
    try:
        yield
    except Exception as error:
        if received and not isinstance(error, RunError):  # a library has made an error of its own out of it
            raise KeyboardInterrupt from None
        raise
    finally:
        for timer in timers:
            timer.cancel()
        sys.unraisablehook = usual_hook
        for number, handler in before.items():
            signal.signal(number, handler)
