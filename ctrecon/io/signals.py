"""Holding back Ctrl-C and SIGTERM over a step that must not be broken off."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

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
