"""Runs a command in a process that is sent a signal at a chosen moment: forked from this one, or on two MPI ranks."""

import json
import os
import shlex
import shutil
import signal
import subprocess
import sys
import threading
import time
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path

from ctrecon.cli import main

_CHANGES = ("os.rename", "os.link", "os.remove", "os.mkdir", "os.rmdir")  # Python's audit events, beside "open"
_PATIENCE = 200  # seconds, after which a command is taken to hang


@dataclass(frozen=True)
class Moment:
    """Just before the `step`th change to the disk, or from its beginning if that is 0; and then `seconds` later."""

    number: int = 0  # of the signal; 0 sends none
    step: int = 0
    seconds: float = 0
    by_the_wall: bool = False  # otherwise they are seconds of CPU, which other work on the machine does not stretch
    rank: int = 0
    to_launcher: bool = False  # which passes it on to all ranks


@dataclass(frozen=True)
class Ending:
    status: int
    printed: str
    hit: bool  # whether the moment came
    steps: int
    cpu_seconds: float
    wall_seconds: float
    orphans: bool  # whether a process that it started was left running


def _run(words: list[str], moment: Moment, notes: Path) -> int:
    """Becomes the command. `notes` is a folder for what the caller wants to know of it."""
    steps, here, began = 0, os.getcwd(), (time.process_time(), time.monotonic())
    clock = time.monotonic if moment.by_the_wall else time.process_time
    hit = os.open(notes / "hit", os.O_WRONLY | os.O_CREAT)

    def strike() -> None:
        end = clock() + moment.seconds
        while clock() < end:
            time.sleep(0.0002 if moment.step else 0.005)
        os.write(hit, b"!")
        os.kill(int(os.environ["LAUNCHER"]) if moment.to_launcher else os.getpid(), moment.number)

    def aim() -> None:
        threading.Thread(target=strike, daemon=True).start() if moment.seconds else strike()

    def watch(event: str, arguments: tuple) -> None:
        nonlocal steps
        writes = event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR) and not isinstance(arguments[0], int)
        if (writes or event in _CHANGES) and os.path.abspath(arguments[0]).startswith(here):
            if os.path.isdir(arguments[0]) or (event == "os.remove" and not os.path.exists(arguments[0])):
                return  # nothing changes
            steps += 1
            if moment.number and steps == moment.step:
                aim()

    signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell ignores it for what runs in the background
    sys.addaudithook(watch)
    if moment.number and not moment.step:
        aim()
    status = main(words)
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    (notes / "cost").write_text(json.dumps([steps, time.process_time() - began[0], time.monotonic() - began[1]]))
    return status


def forked(words: list[str], moment: Moment, folder: Path, notes: Path, copies: int = 1) -> Ending:
    """In `folder`. A second copy is a rival for the same outputs, as mpiexec makes of a command that has no ranks."""
    _begin(notes)
    children = []
    for _ in range(copies):
        if child := os.fork():
            children.append(child)
            continue
        status = 70
        try:
            os.setsid()
            os.chdir(folder)
            signal.alarm(_PATIENCE)
            printed = os.open(notes / "printed", os.O_WRONLY | os.O_CREAT | os.O_APPEND)
            for stream in (1, 2):
                os.dup2(printed, stream)
            status = _run(words, moment, notes)
            sys.stdout.flush()
        except BaseException:
            sys.excepthook(*sys.exc_info())
        finally:
            os._exit(status)
    statuses = [os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) for child in children]
    grace = _PATIENCE if moment.number == signal.SIGKILL else 0  # its children then save their state on their own
    end = time.monotonic() + grace
    while (orphans := _in_sessions(children)) and time.monotonic() < end:
        time.sleep(0.1)
    for orphan in orphans:
        os.kill(orphan, signal.SIGKILL)
    return _ending(-signal.SIGALRM if -signal.SIGALRM in statuses else statuses[0], notes, bool(orphans))


def on_two_ranks(words: list[str], moment: Moment, folder: Path, notes: Path) -> Ending:
    """With no network but loopback, as mpiexec listens on all there is."""
    _begin(notes)
    mpiexec = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}") or "mpiexec"
    rank = [sys.executable, "-m", "validation.victims", json.dumps(asdict(moment)), str(notes), *words]
    script = f"ip link set lo up && LAUNCHER=$$ exec {shlex.join([mpiexec, '-n', '2', *rank])}"
    paths = os.pathsep.join(filter(None, [str(Path(__file__).parents[1]), os.environ.get("PYTHONPATH")]))
    command = ["unshare", "-n" if os.geteuid() == 0 else "-rn", "sh", "-c", script]
    with (notes / "printed").open("w") as printed:
        streams = {"stdin": subprocess.DEVNULL, "stdout": printed, "stderr": printed}
        with subprocess.Popen(command, cwd=folder, env=os.environ | {"PYTHONPATH": paths}, **streams) as launcher:
            try:
                status = launcher.wait(_PATIENCE)
            except subprocess.TimeoutExpired:
                launcher.kill()
                status = -signal.SIGALRM
    return _ending(status, notes, False)


def _begin(notes: Path) -> None:
    sys.stdout.flush()
    shutil.rmtree(notes, ignore_errors=True)
    notes.mkdir()


def _ending(status: int, notes: Path, orphans: bool) -> Ending:
    cost = [0, 0.0, 0.0]
    with suppress(OSError, ValueError):  # it did not get that far
        cost = json.loads((notes / "cost").read_text())
    hit = (notes / "hit").exists() and bool((notes / "hit").read_bytes())
    return Ending(status, (notes / "printed").read_text(errors="replace"), hit, *cost, orphans)


def _in_sessions(leaders: list[int]) -> list[int]:
    """The living processes that those started."""
    found = []
    for path in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError):
            state, _, _, session = path.read_text().rpartition(")")[2].split()[:4]
            if state != "Z" and int(session) in leaders:
                found.append(int(path.parent.name))
    return found


if __name__ == "__main__":
    import ctrecon.cli.solving  # noqa: F401  (so that the clock begins where a forked command's does)

    chosen = Moment(**json.loads(sys.argv[1]))
    own, folder = int(os.environ.get("PMI_RANK") or os.environ["OMPI_COMM_WORLD_RANK"]), Path(sys.argv[2])
    (folder / f"ready_{own}").touch()
    while not (folder / f"ready_{1 - own}").exists():  # or a signal might reach the other before its command begins
        time.sleep(0.001)
    sys.exit(_run(sys.argv[3:], chosen if own == chosen.rank else Moment(), folder))
