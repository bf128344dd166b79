"""Which files of a batch's folder are whose. Scans from different folders may all be called scan.toml."""

import json
import os
import zlib
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from itertools import chain, count
from pathlib import Path

from ctrecon.cli.run_files import RunFiles
from ctrecon.errors import InputError
from ctrecon.io import stored
from ctrecon.io.output import beside, claim, shortened
from ctrecon.reconstruction import sameness
from ctrecon.reconstruction.options import Options
from ctrecon.reconstruction.result import FORMAT
from ctrecon.scan.portable import files_of
from ctrecon.scan.scan import load_scan

_HEADING = "ctrecon batch: "  # in a log, before the path of its scan
_OLDER_LOGS = ("Back end: ", "There is no checkpoint ", "Quick look: ", "Warning: ", "ctrecon: ")  # had no heading
_MOST_FOLDERS = 3  # in a name


class Place(RunFiles):
    """The files of one name."""

    @property
    def log(self) -> Path:
        return beside(self.result, ".log")

    def files(self) -> list[Path]:
        return [self.result, self.picture, self.checkpoint, self.log]

    def differences(self, scan: Path, options: Options) -> str:
        """In words, how its result's making differs from that; nothing if it does not."""
        return sameness.difference(self.result, load_scan(scan), options)

    def owner(self) -> Path | None:
        """The description that its result names, or else its log."""
        with suppress(InputError), stored.reading(self.result, "result", FORMAT, large_arrays=False) as file:
            if description := json.loads(file.attrs.get("provenance", "{}")).get("description"):
                return _whole(Path(description))
        headings = [line for line in self._logged().split("\n") if line.startswith(_HEADING)]
        with suppress(ValueError, TypeError, IndexError):
            return Path(json.loads(headings[-1].removeprefix(_HEADING)))
        return None

    def open_log(self, scan: Path, overwrite: bool) -> None:
        """Head this run's part of the log. Earlier runs' parts stay, and a file that is no log of ours is refused."""
        text, heading = self._logged(), f"{_HEADING}{json.dumps(str(_whole(scan)), ensure_ascii=False)}\n"
        ours = not self.log.is_symlink() and (not text or text.startswith((_HEADING, *_OLDER_LOGS)))
        claim(self.log, overwrite or ours)
        try:
            if not ours:
                self.log.unlink()
            with self.log.open("a", encoding="utf-8", errors="backslashreplace") as file:
                file.write(f"\n{heading}" if ours and text else heading)
        except OSError as error:
            raise InputError(f"{self.log} cannot be written: {error.strerror}") from None

    def _logged(self) -> str:
        with suppress(OSError):
            if self.log.is_file():
                return self.log.read_text(encoding="utf-8", errors="replace")
        return ""


def find_places(scans: Sequence[Path], folder: Path, options: Options) -> dict[Path, Place]:
    """Each scan keeps the name that it had before. A new one takes the shortest that tells it from all others."""
    distinct = {_whole(scan): scan for scan in reversed(scans)}
    names = {scan: _names(scan) for scan in dict.fromkeys(scans) if distinct[_whole(scan)] == scan}
    sharing = Counter(name.casefold() for listed in names.values() for name in listed)
    places: dict[Path, Place] = {}
    taken: set[str] = set()

    def take(scan: Path, name: str) -> None:
        places[scan] = _place(folder, name)
        taken.add(name.casefold())

    for scan, listed in names.items():
        for name in listed:
            alone = sharing[name.casefold()] == 1
            if name.casefold() not in taken and _is_of(_place(folder, name), scan, options, alone):
                take(scan, name)
                break
    for scan in [scan for scan in names if scan not in places]:
        own = [name for name in names[scan] if sharing[name.casefold()] == 1]
        spare = (f"{names[scan][-1]}_{n}" for n in count(2))
        take(scan, next(n for n in chain(own, spare) if n.casefold() not in taken and _is_free(_place(folder, n))))
    return {scan: places[scan] for scan in names}


def _whole(scan: Path) -> Path:
    """A link to a description is a scan of its own, as the files that it names are sought beside the link."""
    return Path(os.path.realpath(scan.parent), scan.name)


def _place(folder: Path, name: str) -> Place:
    return Place.of(folder.absolute() / f"{name}.h5")


def _names(scan: Path) -> list[str]:
    """For a/b/scan.toml: scan, b_scan and a_b_scan, and last one with a checksum of its path."""
    folders = Path(os.path.abspath(scan)).parts[1:-1][-_MOST_FOLDERS:]
    names = ["_".join((*folders[n:], scan.stem)) for n in range(len(folders), -1, -1)]
    names.append(f"{scan.stem}_{zlib.crc32(os.fsencode(_whole(scan))):08x}")
    return [shortened(name.replace(".checkpoint", "_checkpoint")) for name in names]


def _is_of(place: Place, scan: Path, options: Options, alone: bool) -> bool:
    """`alone` says that no other scan of the batch could have this name."""
    owner = place.owner()
    if owner == _whole(scan):
        return True
    if (owner and os.path.exists(owner)) or not place.result.exists():
        return False
    try:  # the scan has moved, or the result does not say where it was
        return not place.differences(scan, options) or (alone and not owner and _names_same_files(place, scan))
    except InputError:  # its job will say what is wrong
        return alone and not owner


def _names_same_files(place: Place, scan: Path) -> bool:
    with stored.reading(place.result, "result", FORMAT, large_arrays=False) as file:
        then = files_of(json.loads(file.attrs["settings"]).get("scan", {}), Path())
    return then <= load_scan(scan).files()


def _is_free(place: Place) -> bool:
    """A checkpoint with no known owner does not count: the run itself finds out whether it is this scan's."""
    owner = place.owner()
    held = owner and (os.path.exists(owner) or place.checkpoint.exists())
    return not (held or os.path.lexists(place.result))
