"""Runs a parser on its inputs in a child process, so that a crash, a hang or a vast allocation can be reported."""

import faulthandler
import logging
import multiprocessing
import re
import resource
import signal
import traceback
import warnings
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from multiprocessing.connection import Connection
from pathlib import Path
from random import Random

from ctrecon.errors import InputError

SECONDS = 10.0  # of CPU for one input, where a few thousandths are usual. A busy machine does not use them up
BYTES = 1 << 30  # that the process may grow by
LONGEST_MESSAGE = 3000  # characters
_FORKED = multiprocessing.get_context("fork")

# Writes an input in a folder, and returns the call that reads it. With no generator, the input is left sound.
Target = Callable[[Path, Random | None], Callable[[], object]]


@dataclass
class Findings:
    outcomes: Counter[str] = field(default_factory=Counter)  # of "data", "refused" and "fault"
    faults: dict[int, str] = field(default_factory=dict)  # by the input's number


def fuzz(target: Target, numbers: Iterable[int], folder: Path, seconds: float = SECONDS) -> Findings:
    """An input's number is its seed. The last one is left in `folder`."""
    folder.mkdir(parents=True, exist_ok=True)
    target(folder, None)()  # it must be sound to begin with; and the children need import nothing
    left, found = list(numbers)[::-1], Findings()
    while left:
        receiver, sender = _FORKED.Pipe(duplex=False)
        child = _FORKED.Process(target=_work, args=(target, left[::-1], folder, seconds, sender))
        child.start()
        sender.close()
        while left and (outcome := _received(receiver)):
            _note(found, left.pop(), outcome)
        child.join()
        if left:
            death = "too slow" if child.exitcode == -signal.SIGPROF else f"ended with status {child.exitcode}"
            places = re.findall(r'File "(.*)", line (\d+)', folder.with_suffix(".stack").read_text())
            _note(found, left.pop(), f"{death} at {_ours(places)}")
    return found


def _received(receiver: Connection) -> str:
    try:
        return receiver.recv()
    except EOFError:
        return ""


def _note(found: Findings, number: int, outcome: str) -> None:
    if outcome not in ("data", "refused"):
        found.faults[number], outcome = outcome, "fault"
    found.outcomes[outcome] += 1


def _work(target: Target, numbers: list[int], folder: Path, seconds: float, sender: Connection) -> None:
    logging.disable()
    warnings.simplefilter("ignore")
    warnings.filterwarnings("error", category=RuntimeWarning, module="ctrecon")
    size = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (size + BYTES, size + BYTES))
    with folder.with_suffix(".stack").open("w") as stack:
        faulthandler.enable(stack, all_threads=False)
        faulthandler.register(signal.SIGPROF, stack, all_threads=False, chain=True)
        for number in numbers:
            read = target(folder, Random(number))
            signal.setitimer(signal.ITIMER_PROF, seconds)
            outcome = _outcome(read)
            signal.setitimer(signal.ITIMER_PROF, 0)
            sender.send(outcome)


def _outcome(read: Callable[[], object]) -> str:
    try:
        read()
    except InputError as error:
        cause: BaseException | None = error
        while cause and not isinstance(cause, MemoryError):  # with more memory, it would have been taken
            cause = cause.__context__
        if cause:
            return _described(cause)
        return "refused" if len(str(error)) <= LONGEST_MESSAGE else "a message that fills the screen"
    except Exception as error:
        return _described(error)
    return "data"


def _described(error: BaseException) -> str:
    places = [(frame.filename, frame.lineno) for frame in traceback.extract_tb(error.__traceback__)]
    return f"{type(error).__name__} at {_ours(places[::-1])}: {str(error)[:100]}"


def _ours(places: list) -> str:
    """The innermost line that is ctrecon's."""
    ours = [(file.rpartition("/ctrecon/")[2], line) for file, line in places if "/ctrecon/" in file]
    return "{}:{}".format(*(ours or places or [("an unknown place", 0)])[0])
