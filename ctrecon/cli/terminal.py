"""Messages, progress and tables: a bar on a terminal, and plain lines in a log."""

import logging
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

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
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)


@contextmanager
def progress() -> Iterator[Callable[[Any], None]]:
    """A callback for `reconstruct`."""
    if not (log.isEnabledFor(logging.INFO) and sys.stdout.isatty()):
        last = time.monotonic()

        def line(state: Any) -> None:
            nonlocal last
            if (
                state.iteration == 1
                or state.iteration % (10 if state.iteration <= 100 else 100) == 0
                or time.monotonic() > last + 10
            ):
                log.info("Iteration %d: objective %.7g, %.1f s", state.iteration, state.objective, state.seconds)
                last = time.monotonic()

        yield line
        return
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    with Progress(BarColumn(), TextColumn("{task.description}"), TimeElapsedColumn(), transient=True) as bar:
        task = bar.add_task("preparing", total=None)
        yield lambda state: bar.update(
            task, completed=state.iteration, total=state.limit,
            description=f"iteration {state.iteration} of at most {state.limit}, objective {state.objective:.7g}",
        )  # fmt: skip


def print_table(rows: Sequence[Sequence[object]]) -> None:
    cells = [
        ["-" if cell != cell else f"{cell:.5g}" if isinstance(cell, float) else str(cell) for cell in row]
        for row in rows
    ]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        print("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())
