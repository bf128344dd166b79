"""From a scanner's files to a scan description."""

import tomllib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType

from ctrecon.errors import InputError, about, suggest
from ctrecon.io.arguments import as_flag, as_path, wrong
from ctrecon.io.arrays import reading, split_reference
from ctrecon.io.output import reserved, write_text
from ctrecon.io.series import natural
from ctrecon.io.text import existing
from ctrecon.scan.scan import described
from ctrecon.scanners import bruker, dataexchange, frames, helsinki, nexus, nikon, rtk
from ctrecon.scanners.draft import Draft, Entry, Standing
from ctrecon.scanners.writing import as_toml

_FORMATS = (nikon, bruker, rtk, helsinki, dataexchange, nexus)
_SUFFIXES = (".xtekct", ".log", ".xml", ".mat", ".nxs", ".nx", ".h5", ".hdf5", ".hdf")  # that are tried in a folder
_KNOWN = (
    "NeXus with an image_key, DataExchange HDF5, Nikon .xtekct, Bruker SkyScan .log, RTK geometry XML, a Helsinki .mat "
    "file, or a folder of frames"
)
_HEAD_BYTES = 8192  # from which a format is told


@dataclass(frozen=True)
class Description:
    """What `describe` found.

    Attributes:
        text: The description, as TOML.
        path: Where it was written, or None.
        missing: A line for each value to fill in, each absent file, and anything else that keeps it from running.
        assumed: A line for each value that the files do not state, and each thing to look into.
    """

    text: str
    path: Path | None
    missing: list[str]
    assumed: list[str]

    def __str__(self) -> str:
        return self.text


def describe(
    sources: str | Path | Sequence[str | Path], output: str | Path | None = None, *, overwrite: bool = False
) -> Description:
    """Make a scan description from a scanner's own files, which are never changed.

    A value that the files do not state is either assumed, and marked so in a comment, or written as "FILL IN". A
    description that still holds one of those is refused by `load_scan` and by every command.

    Args:
        sources: A file or folder, or a list with one for each acquisition. "file:entry" picks one of a file's scans.
        output: The .toml file to write. Default: none is written, and the text names each file in full.
        overwrite: Whether `output` may be replaced, with any edits in it. Default: False.
    """
    listed = list(sources) if isinstance(sources, list | tuple) else [sources]
    if not listed:
        raise wrong("sources", "at least one file or folder", sources)
    references = [str(as_path("sources", source, "a path or a list of paths")) for source in listed]
    overwrite, path = as_flag("overwrite", overwrite), None if output is None else as_path("output", output)
    if path and path.suffix.lower() != ".toml":
        raise InputError(f"output: {path} should end in .toml; give several sources as one list")
    with about("sources"):
        inputs = [_located(reference)[0] for reference in references]
    with reserved([path] if path else [], overwrite, inputs):
        with about("sources"):
            drafts = [draft for reference in references for draft in _read_source(reference)]
        _compare(drafts)
        materials = _materials(drafts)
        text = as_toml(materials, drafts, path and path.absolute().parent)
        if path:
            write_text(path, text)
    missing = _lines(drafts, Standing.WANTED, Standing.ABSENT) or _faults(text, path or Path("scan.toml"))
    assumed = [f"materials: {materials.comment}", *_lines(drafts, Standing.ASSUMED)]
    assumed += [f"acquisition[{n}]: {doubt}" for n, draft in enumerate(drafts) for doubt in draft.doubts]
    return Description(text, path, missing, assumed)


def _located(reference: str) -> tuple[Path, str | None]:
    return (Path(reference), None) if Path(reference).is_dir() else split_reference(reference, Path())


def _read_source(reference: str) -> list[Draft]:
    path, part = _located(reference)
    path = path.absolute()
    with reading(str(path)):
        drafts = _read_folder(path) if path.is_dir() else _read_file(path)
    if part:
        named = [draft for draft in drafts if draft.part.startswith(part.strip("/"))]
        if not named:
            raise InputError(f"{path} has no scan {part!r}. {suggest(part, [draft.part for draft in drafts])}")
        drafts = [draft for draft in named if draft.part == part.strip("/")] or named
    beams = {draft.beam for draft in drafts}
    if len(drafts) > 1 and (None in beams or len(beams) < len(drafts)):
        names = ", ".join(draft.name for draft in drafts[:20])
        raise InputError(f"{path} holds {len(drafts)} scans that do not all differ in energy; name yours from {names}")
    return sorted(drafts, key=lambda draft: draft.beam or 0)


def _format_of(path: Path) -> ModuleType | None:
    with existing(path).open("rb") as file:
        head = file.read(_HEAD_BYTES)
    with reading(str(path)):
        return next((module for module in _FORMATS if module.recognises(path, head)), None)


def _read_file(path: Path) -> list[Draft]:
    if not (module := _format_of(path)):
        raise InputError(f"{path} is none of the sources that can be described: {_KNOWN}")
    with reading(str(path)):
        return module.read(path)


def _read_folder(folder: Path) -> list[Draft]:
    """Its scanner's files, or else those one level down, or else its frames."""
    for pattern in ("*", "*/*"):
        paths = (path for path in folder.glob(pattern) if path.suffix.lower() in _SUFFIXES and path.is_file())
        paths = (path for path in paths if not path.name.startswith(".") and _format_of(path))
        drafts: list[Draft] = []
        for path in sorted(paths, key=lambda path: (len(path.name), natural(path))):
            drafts += [draft for draft in _read_file(path) if not any(_same_data(draft, other) for other in drafts)]
        if drafts:
            return drafts
    return frames.read(folder)


def _same_data(one: Draft, other: Draft) -> bool:
    """A reconstruction leaves a copy of the scanner's file, under a longer name."""
    data = [draft.entries.get("counts") or draft.entries["minus_log"] for draft in (one, other)]
    return data[0].value == data[1].value and data[0].standing != Standing.WANTED


def _compare(drafts: list[Draft]) -> None:
    """Acquisitions are taken to show one object in one place."""
    for n, draft in enumerate(drafts):
        if any(_same_data(draft, other) for other in drafts[:n]):
            raise InputError(f"sources: the frames of {draft.name} are given twice")
    alike = [draft for draft in drafts if (draft.format, draft.bins, draft.beam) == ("Frames", 1, drafts[0].beam)]
    if len(alike) > 1 and len(parents := {draft.source.parent for draft in alike}) == 1:
        alike[0].doubts.append(
            f"each of {', '.join(draft.source.name for draft in alike)} is taken as an acquisition of its own. If they "
            f"are the thresholds of one, describe the folder that holds them, {parents.pop().name}, instead."
        )
    if len({draft.stage_mm for draft in drafts} - {None}) > 1:
        for draft in drafts:
            draft.want(
                "heights_mm", f"the source's z, as {{ start = Z, step = 0 }}; the stage was at {draft.stage_mm} mm"
            )


def _materials(drafts: list[Draft]) -> Entry:
    if len({draft.beam for draft in drafts} - {None}) > 1 or any(draft.bins > 1 for draft in drafts):
        return Entry(["water", "bone"], Standing.ASSUMED, "water and bone; list what the object is made of")
    return Entry(["water"], Standing.ASSUMED, "water; one spectrum gives one map, so name the object's main material")


def _lines(drafts: list[Draft], *standings: Standing) -> list[str]:
    return [
        f"acquisition[{n}].{key}: {entry.comment}"
        for n, draft in enumerate(drafts)
        for key, entry in draft.entries.items()
        if entry.standing in standings
    ]


def _faults(text: str, path: Path) -> list[str]:
    """Why a description with nothing left to fill in would still be refused."""
    try:
        described(tomllib.loads(text), path)
    except InputError as error:
        return [str(error).removeprefix(f"{path}: ")]
    return []
