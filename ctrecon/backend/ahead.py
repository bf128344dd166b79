"""Work that is begun on other threads before it is needed."""

from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from threading import Thread


class Ahead:
    """A job only saves time. One that fails is dropped: whoever needs its result does it again, and sees the error."""

    def __init__(self) -> None:
        self._jobs: deque[Callable[[], object]] = deque()
        self._threads: list[Thread] = []

    def start(self, jobs: Iterable[Callable[[], object]], threads: int) -> None:
        self._jobs.extend(jobs)
        for _ in range(min(threads - len(self._threads), len(self._jobs))):
            thread = Thread(target=self._work, name="ctrecon-ahead")
            try:
                thread.start()
            except RuntimeError:  # the system allows no more
                break
            self._threads.append(thread)

    def finish(self) -> None:
        """Take a share of what is left, and wait for the rest."""
        self._work()
        for thread in self._threads:
            thread.join()
        self._threads = []

    def cancel(self) -> None:
        """Wait only for the jobs that are under way."""
        self._jobs.clear()
        self.finish()

    def _work(self) -> None:
        while self._jobs:
            with suppress(Exception):
                self._jobs.popleft()()
