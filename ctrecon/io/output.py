"""Writing so that nothing is replaced unasked, and a kill or a full disk never damages what was there."""

import logging
import os
import re
import tempfile
import uuid
import zlib
from collections.abc import Collection, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path

from ctrecon.errors import InputError, RunError
from ctrecon.io.inputs import keep_off
from ctrecon.io.locks import clear_partials, locked, partial_name
from ctrecon.io.signals import signals_held

# The endings by which other programs choose how to open a file, for each kind that is written.
_ENDINGS = {
    "HDF5": (".h5", ".hdf5", ".hdf", ".nxs", ".nx"),
    "CSV": (".csv", ".txt", ".dat"),
    "HTML": (".html", ".htm"),
    "a folder": (),
}
_LONGEST_NAME = 180  # bytes, of the 255 that file systems take
_MOST_LOCKS = 32  # each keeps a file open; two runs with one long series of slices meet on its first
log = logging.getLogger("ctrecon")


def warn_of_ending(path: Path, kind: str, advice: str = "") -> None:
    """If the name promises another kind of file than is written. A number, as in run_0.5, promises none."""
    if re.fullmatch(r"\.[a-z][a-z0-9]{0,3}", ending := path.suffix.lower()) and ending not in _ENDINGS[kind]:
        log.warning("%s is written as %s, although its name ends in %s.%s", path, kind, ending, advice and f" {advice}")


def beside(path: Path, ending: str) -> Path:
    """The name of a file that goes with `path`: out.png for out.h5, and run_0.5.png for run_0.5."""
    known = path.suffix.lower() in (*_ENDINGS["HDF5"], ".toml")
    return path.with_name((path.stem if known else path.name) + ending)


@dataclass
class _Reservation:
    """The outputs of the work under way. Paths are absolute."""

    replaceable: dict[Path, bool] = field(default_factory=dict)  # True if the user asked, or we wrote it ourselves
    waiting: dict[Path, Path] | None = None  # inside `together`, the partial file of each output
    summaries: dict[Path, list[Path]] = field(default_factory=dict)  # by output, the files that show or list it
    appeared: Path | None = None  # someone else's file, which came after the check
    refuge: Path | None = None  # the folder that takes our files from then on


_reservation: ContextVar[_Reservation | None] = ContextVar("reservation", default=None)
_locking = ContextVar("locking", default=False)


@contextmanager
def locking_outputs() -> Iterator[None]:
    """For a command. A Python function takes no lock, as all ranks of a script may well save the same result."""
    token = _locking.set(True)
    try:
        yield
    finally:
        _locking.reset(token)


@contextmanager
def reserved(
    paths: Iterable[Path], overwrite: bool, inputs: Iterable[Path] = (), own: Collection[Path] = ()
) -> Iterator[None]:
    """Check every file that the work inside will write, and keep to the answer when it is written.

    No output may be one of `inputs`. None may exist without `overwrite`, but for those of an earlier run that this one
    goes on with, which are `own`. If one appears meanwhile, ours go to a folder beside it, and a RunError at the end
    says so. For a path that is reserved already, the outer answer stands.
    """
    paths, outer = list(paths), _reservation.get()
    keep_off(inputs, paths)
    work = outer or _Reservation()
    fresh = [path for path in paths if path.absolute() not in work.replaceable]
    with ExitStack() as stack:
        for path in fresh:
            _check_kind(path)
        folders = {path.parent: path for path in fresh}
        for path in folders.values():
            _make_folder(path)
        with signals_held():
            locks = [stack.enter_context(locked(path)) for path in fresh[:_MOST_LOCKS] if _locking.get()]
        for folder in folders:
            clear_partials(folder, fresh if any(locks) else ())
        for path in fresh:
            _check_free(path, overwrite or path in own)
        for path in fresh:
            work.replaceable[path.absolute()] = overwrite or path in own
            stack.callback(work.replaceable.pop, path.absolute(), None)
        stack.callback(_reservation.reset, _reservation.set(work))
        yield
    if work.appeared and not outer:
        raise RunError(
            f"{work.appeared} appeared during the run, and was left as it is. The output is in {work.refuge}"
        )


def _holder(path: Path) -> _Reservation | None:
    work = _reservation.get()
    return work if work and path.absolute() in work.replaceable else None


def claim(path: Path, overwrite: bool = True) -> None:
    """Make the folder of `path`, or refuse now rather than after the work."""
    if not _holder(path):
        _check_kind(path)
        _check_free(path, overwrite)
        _make_folder(path)
        clear_partials(path.parent)


def _check_kind(path: Path) -> None:
    try:
        if path.is_dir():
            raise InputError(f"{path} is a folder; the output needs a file name")
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is a device or a pipe; the output needs a file name")
    except OSError as error:
        raise InputError(f"{path}: cannot write in {path.parent}: {error.strerror}") from None


def _check_free(path: Path, overwrite: bool) -> None:
    if os.path.lexists(path) and not overwrite:
        if ".checkpoint." in path.name:
            raise InputError(f"{path} holds an earlier run; use --resume to go on, or --overwrite to start again")
        raise InputError(f"{path} exists; use --overwrite to replace it")


def _make_folder(path: Path) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        raise InputError(f"{path}: cannot write in {path.parent}: {error.strerror}") from None


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a name to write to. The file takes the place of `path` only once it is whole.

    Signals wait until then, as a library that is interrupted while it writes may go on as if it had not been.
    """
    claim(path)
    partial, work = partial_name(path), _holder(path)
    with signals_held():
        try:
            yield partial
            publish(partial, path)
        except OSError as error:
            raise RunError(f"{path} could not be written, and is as it was: {error}") from None
        finally:
            if not (work and work.waiting and work.waiting.get(path.absolute()) == partial):
                partial.unlink(missing_ok=True)


def publish(partial: Path, path: Path) -> None:
    """Give a whole file its name."""
    with partial.open("rb+") as file:
        os.fsync(file.fileno())
    if not (work := _holder(path)):
        partial.replace(path)
    elif work.waiting is None:
        _put(work, {path.absolute(): partial})
    else:
        work.waiting[path.absolute()] = partial


@contextmanager
def together(obsolete: Iterable[Path] = ()) -> Iterator[None]:
    """Inside `reserved`: what is written here takes its names only when all of it is whole, and `obsolete` then goes.

    Old and new files never stand side by side. Write last the file that names the others: it is the first to go and the
    last to come, so that a set which a kill has left incomplete does not load.
    """
    work = _reservation.get()
    assert work
    assert work.waiting is None
    waiting = work.waiting = {}
    try:
        yield
        with signals_held():
            try:
                _put(work, waiting, [path.absolute() for path in obsolete])
            except OSError as error:
                raise RunError(f"the output could not be put in place: {error}") from None
    finally:
        work.waiting = None
        with signals_held():
            for partial in waiting.values():
                partial.unlink(missing_ok=True)


def outdated_by(sources: Iterable[Path], summaries: list[Path]) -> None:
    """Inside `reserved`: an old picture or table goes as soon as a file that it speaks of is replaced."""
    work = _reservation.get()
    assert work
    work.summaries |= {source.absolute(): summaries for source in sources}


def discard(path: Path) -> None:
    """Remove a reserved file that has served its turn, unless it is someone else's."""
    if (work := _holder(path)) and work.replaceable[path.absolute()]:
        path.unlink(missing_ok=True)


def _put(work: _Reservation, partials: dict[Path, Path], obsolete: Collection[Path] = ()) -> None:
    unasked = [path for path in partials if not work.replaceable[path]]
    work.appeared = work.appeared or next(filter(os.path.lexists, unasked), None)
    if work.appeared and unasked:
        return _put_aside(work, partials)
    outdated = [summary for path in partials for summary in work.summaries.get(path, ())]
    for path in (*list(partials)[:0:-1], *obsolete, *outdated):  # the first is replaced in one step
        discard(path)
    for n, (path, partial) in enumerate(partials.items()):
        if work.replaceable[path]:
            partial.replace(path)
        elif not _rename_if_free(partial, path):
            work.appeared = path
            return _put_aside(work, dict(list(partials.items())[n:]))
        work.replaceable[path] = True


def _rename_if_free(partial: Path, path: Path) -> bool:
    """A hard link is made only if the name is free, in one step even on a shared disk."""
    try:
        os.link(partial, path)
    except OSError:  # the name is taken, or this file system has no such links
        if os.path.lexists(path):
            return False
        partial.replace(path)
    partial.unlink(missing_ok=True)
    return True


def _put_aside(work: _Reservation, partials: dict[Path, Path]) -> None:
    """They keep their names, by which they may refer to each other."""
    top = Path(os.path.commonpath([path.parent for path in work.replaceable]))
    if not work.refuge:
        work.refuge = top / f"ctrecon-kept-{uuid.uuid4().hex[:6]}"
        log.warning("%s has appeared since the run began, so the output goes to %s.", work.appeared, work.refuge)
    for path, partial in partials.items():
        kept = work.refuge / os.path.relpath(path, top)
        kept.parent.mkdir(parents=True, exist_ok=True)
        partial.replace(kept)


def write_text(path: Path, text: str) -> None:
    """As UTF-8. Bytes of a file's name that are not are spelt out, but in a description, which must give it exactly."""
    if path.suffix.lower() == ".toml" and (line := re.search(r"^.*[\ud800-\udfff].*$", text, re.MULTILINE)):
        raise InputError(f"{path}: TOML cannot hold a name that is not UTF-8; rename what is in {line[0]!a}")
    with atomic(path) as partial:
        partial.write_text(text, encoding="utf-8", errors="backslashreplace", newline="")


def one_line(text: str) -> str:
    """Someone's words, made fit for a comment or a table's row, which they must not end."""
    return re.sub(r"[\s\x00-\x1f\x7f-\x9f\ud800-\udfff]+", " ", text)


def toml_comments(lines: Iterable[str]) -> str:
    return "".join(f"# {one_line(line)}\n" for line in lines)


def escape(name: str, unsafe: str = r"[/%]|^\.+$") -> str:
    """A name as one part of an HDF5 path, with what would break it percent-encoded."""
    return re.sub(unsafe, lambda found: "".join(f"%{ord(c):02X}" for c in found[0]), name)


def file_name(name: str) -> str:
    """A name as a file name that any system takes, and no program takes for a flag."""
    device = r"(?i:^(?=(?:con|prn|aux|nul|com\d|lpt\d)(?:\.|$)).)"  # Windows keeps those names
    return shortened(escape(name, rf'[/%\\<>:"|?*\x00-\x1f\x7f\ud800-\udfff]|^\.+|^-|[. ]$|{device}'))


def shortened(name: str) -> str:
    """With room for an ending. A checksum stands for what is cut, so that long names stay apart."""
    whole = name.encode(errors="replace")
    if len(whole) <= _LONGEST_NAME:
        return name
    return f"{whole[: _LONGEST_NAME - 9].decode(errors='ignore')}_{zlib.crc32(whole):08x}"
