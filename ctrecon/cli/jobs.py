"""One scan of a batch, reconstructed in a process of its own, so that a crash takes only that scan with it."""

import ctypes
import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Generator, Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from ctrecon.cli.places import Place
from ctrecon.errors import InputError, RunError
from ctrecon.io import stored
from ctrecon.io.output import one_line
from ctrecon.io.signals import signals_held
from ctrecon.reconstruction.options import Options
from ctrecon.reconstruction.result import FORMAT
from ctrecon.scan.portable import files_named_in

_POLL_SECONDS = 0.05
_PR_SET_PDEATHSIG = 1  # from Linux's <sys/prctl.h>
_ERROR = "ctrecon: error: "


class Outcome(NamedTuple):
    scan: Path
    status: str  # done, skipped, refused or failed
    result: str  # its file's name
    detail: str


@dataclass(frozen=True)
class Job:
    scan: Path
    place: Place
    options: Options
    flags: list[str]  # those options, for `ctrecon reconstruct`
    overwrite: bool

    def outcome(self, status: str, detail: str) -> Outcome:
        return Outcome(self.scan, status, self.place.result.name, one_line(detail))

    def settled(self) -> Outcome | None:
        """What becomes of it without a run, if a result is there."""
        if self.overwrite or not self.place.has_whole_result():
            return None
        try:
            if changes := self.place.differences(self.scan, self.options):
                return self.outcome("refused", f"the result is out of date, and --overwrite replaces it: {changes}")
            summary = _summary(self.place.result)
            with suppress(InputError, RunError):
                self.place.complete(files_named_in(self.scan))
            return self.outcome("skipped", f"already there: {summary}")
        except InputError as error:
            return self.outcome("refused", str(error))


def _summary(result: Path) -> str:
    with stored.reading(result, "result", FORMAT) as file:
        state = "converged" if file.attrs["converged"] else "not converged"
        return f"{file.attrs['iterations']} iterations, {state}, {file.attrs['solve_seconds']:.3g} s"


class _Child:
    def __init__(self, job: Job) -> None:
        command = [sys.executable, "-m", "ctrecon", "reconstruct", str(job.scan.absolute())]
        command += ["-o", str(job.place.result), *job.flags, "--overwrite" if job.overwrite else "--resume"]
        to_mpi = os.environ.get("PMI_FD", "")  # how a rank of a Slurm job finds the others
        with job.place.log.open("ab") as log:
            self.job, self.log_start = job, log.tell()
            self.process = subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                pass_fds=[int(to_mpi)] if to_mpi.isdigit() else [],
                preexec_fn=_ending_with_us(),
            )

    def outcome(self) -> Outcome:
        job, status = self.job, self.process.returncode
        if status < 0:
            return job.outcome("failed", f"killed by signal {-status}")
        try:
            if status == 0:
                return job.outcome("done", _summary(job.place.result))
            lines = job.place.log.read_bytes()[self.log_start :].decode(errors="replace").strip().splitlines()
        except (InputError, OSError) as error:
            return job.outcome("failed", str(error))
        last = ([line for line in lines if line.startswith(_ERROR)] or lines or [""])[-1]
        return job.outcome("refused" if status == 2 else "failed", last.removeprefix(_ERROR))


def _ending_with_us() -> Callable[[], None] | None:
    """What a child calls to be sent SIGTERM when this process ends, even by SIGKILL. Only Linux can do that."""
    if sys.platform != "linux":
        return None
    parent, prctl = os.getpid(), ctypes.CDLL(None).prctl

    def ask() -> None:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        prctl(_PR_SET_PDEATHSIG, int(signal.SIGTERM))
        if os.getppid() != parent:  # it has ended already
            os._exit(1)

    return ask


def run_here(jobs: Iterable[Job], at_a_time: int) -> Generator[Outcome, None, None]:
    """In the order that they end. When this is broken off, each child is asked to save its state, and is waited for."""
    waiting, running = list(jobs), list[_Child]()
    try:
        while waiting or running:
            if waiting and len(running) < at_a_time:
                job = waiting.pop(0)
                if outcome := job.settled() or _start(job, running):  # another batch may have got there first
                    yield outcome
            elif ended := next((child for child in running if child.process.poll() is not None), None):
                running.remove(ended)
                yield ended.outcome()
            else:
                time.sleep(_POLL_SECONDS)
    finally:
        with signals_held():
            for child in running:
                child.process.terminate()
            for child in running:
                child.process.wait()


def _start(job: Job, running: list[_Child]) -> Outcome | None:
    with signals_held():
        try:
            running.append(_Child(job))
        except OSError as error:
            return job.outcome("failed", str(error))
    return None


def run_one(job: Job) -> Outcome:
    """What a Slurm job does."""
    (outcome,) = run_here([job], 1)
    return outcome
