"""How far a long phase of work has come, and how long is left.

Work says where it stands with `phase` or `steps`. A `Display` shows it: by default as lines in the `ctrecon` log, and
on a terminal as bars.
"""

import logging
import time
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import TypeVar

FIRST_LINE_SECONDS = 2.0  # a quicker phase needs no word
LINE_SECONDS = 10.0  # between lines in a log
Item = TypeVar("Item")
log = logging.getLogger("ctrecon")


def now() -> float:
    return time.monotonic()


def duration_text(seconds: float) -> str:
    if seconds < 90:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 90 * 60 else f"{seconds / 3600:.1f} h"


@dataclass(eq=False)
class Phase:
    """`total` steps of about equal length. It may be revised, where the work cannot know its end."""

    name: str
    total: float
    done: float = 0
    detail: str = ""  # in place of the share that is done
    began: float = field(default_factory=lambda: now())

    def advance(self, steps: float = 1) -> None:
        self.done += steps
        _display.get().update(self)

    def seconds_left(self) -> float | None:
        return (now() - self.began) * max(self.total - self.done, 0) / self.done if self.done else None

    def text(self) -> str:
        if (left := self.seconds_left()) is None:
            return self.name
        where = self.detail or f"{min(self.done / self.total, 1):.0%}"
        return f"{self.name}: {where}, about {duration_text(left)} left"


class Display:
    """Now and then, a line for the phases under way, from the outermost to the innermost."""

    def __init__(self) -> None:
        self.phases: list[Phase] = []
        self.due = 0.0

    def begin(self, phase: Phase) -> None:
        if not self.phases:
            self.due = phase.began + FIRST_LINE_SECONDS
        self.phases.append(phase)

    def update(self, phase: Phase) -> None:
        if now() >= self.due and phase.done < phase.total:
            log.info("%s.", "; ".join(each.text() for each in self.phases))
            self.due = now() + LINE_SECONDS

    def end(self, phase: Phase) -> None:
        self.phases.remove(phase)


_display: ContextVar[Display] = ContextVar("display")


@contextmanager
def shown_on(display: Display) -> Iterator[None]:
    token = _display.set(display)
    try:
        yield
    finally:
        _display.reset(token)


@contextmanager
def phase(name: str, total: float) -> Iterator[Phase]:
    """Call `advance` on what it gives after each step. Phases may lie within one another."""
    display, current = _display.get(None) or Display(), Phase(name, total)
    with shown_on(display):
        display.begin(current)
        try:
            yield current
        finally:
            display.end(current)


def steps(items: Collection[Item], name: str) -> Iterator[Item]:
    """The items of a loop that is a phase by itself."""
    display, current = _display.get(None) or Display(), Phase(name, len(items))
    display.begin(current)
    try:
        for item in items:
            yield item
            current.done += 1
            display.update(current)
    finally:
        display.end(current)
