"""Messages, progress and tables: a bar on a terminal, and plain lines in a log."""

import logging
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from ctrecon.io.progress import Display, Phase, shown_on

log = logging.getLogger("ctrecon")


class _Printer(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno >= logging.WARNING:
            print(f"Warning: {record.getMessage()}", file=sys.stderr, flush=True)
        else:
            print(record.getMessage(), flush=True)


@contextmanager
def messages(quiet: bool) -> Iterator[None]:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    handler, level = _Printer(), log.level
    log.addHandler(handler)
    log.setLevel(logging.WARNING if quiet else logging.INFO)
    try:
        with shown_on(_Bars() if sys.stdout.isatty() else Display()):
            yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)


class _Bars(Display):
    """A bar for each phase under way."""

    def __init__(self) -> None:
        super().__init__()
        self.bars: Any = None
        self.tasks: dict[Phase, Any] = {}

    def begin(self, phase: Phase) -> None:
        from rich.progress import BarColumn, Progress, TextColumn

        if not self.phases:
            columns = BarColumn(), TextColumn("{task.description}", markup=False)
            self.bars = Progress(*columns, transient=True, disable=not log.isEnabledFor(logging.INFO))
            self.bars.start()
        super().begin(phase)
        self.tasks[phase] = self.bars.add_task(phase.text(), total=phase.total)

    def update(self, phase: Phase) -> None:
        self.bars.update(self.tasks[phase], completed=phase.done, total=phase.total, description=phase.text())

    def end(self, phase: Phase) -> None:
        super().end(phase)
        if not self.phases:
            self.bars.stop()
        self.bars.remove_task(self.tasks.pop(phase))


def log_objective(state: Any) -> None:
    """A callback for `reconstruct`, which gives a log the objective now and then. A terminal has its bars."""
    due = state.iteration == 1 or state.iteration % (10 if state.iteration <= 100 else 100) == 0
    if due and not sys.stdout.isatty():
        log.info("Iteration %d: objective %.7g, %.1f s", state.iteration, state.objective, state.seconds)


def print_table(rows: Sequence[Sequence[object]]) -> None:
    cells = [
        ["-" if cell != cell else f"{cell:.5g}" if isinstance(cell, float) else str(cell) for cell in row]
        for row in rows
    ]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        print("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())
