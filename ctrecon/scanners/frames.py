"""A plain folder of frames. Only the names say what each file is, so every choice is marked as assumed."""

import glob
import re
from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ctrecon.errors import InputError
from ctrecon.io import lists, pixet, series
from ctrecon.io.arrays import open_array
from ctrecon.io.numbering import Numbering, check_pairs, lost_frames, numbering
from ctrecon.scan.description import FILL_IN
from ctrecon.scanners.draft import REVERSED, STACK, Draft

_ROLES = {
    "dark": re.compile(r"dark\w*|df|di|offset"),
    "flat": re.compile(r"flat\w*|white\w*|bright\w*|open\w*|ff|ob|io|air|refs?|reference|gain|blank"),
    "reconstruction": re.compile(r"rec|recon\w*|slices?"),
}
_VOLTAGE = re.compile(r"(\d+)[ _-]?kv", re.IGNORECASE)
_ENERGY = re.compile(r"(\d+(?:\.\d+)?)[ _-]?kev", re.IGNORECASE)
_BEFORE_A_BIN = re.compile(
    r"(?<![a-z])(th|thr|thl|thresh|threshold|bin|ch|channel|counter|energy)[ _-]?$", re.IGNORECASE
)
_LEVELS = {"low": 1, "lo": 1, "le": 1, "mid": 2, "middle": 2, "medium": 2, "high": 3, "hi": 3, "he": 3}
_ANGLES = re.compile(r"angle|theta", re.IGNORECASE)
_MOST_BINS, _DEEPEST = 16, 2
_RISING = 0.05  # counters above rising thresholds never count this much more in the next channel


@dataclass(frozen=True)
class Series:
    """Files whose names differ only in a number."""

    folder: Path
    paths: list[Path]  # from the folder

    @property
    def name(self) -> str:
        return self.paths[0].as_posix()

    @cached_property
    def reference(self) -> Any:
        full = [self.folder / path for path in self.paths]
        names = [str(path) for path in full]
        exact = [str(pattern) for pattern in self._patterns() if series.matching(pattern) == full]
        files = names[0] if len(names) == 1 else exact[0] if exact else names
        return {"file": files, "dtype": FILL_IN, "shape": FILL_IN} if self.is_raw else files

    def _patterns(self) -> list[Path]:
        """With a wildcard for each number that changes, from the plainest to the strictest."""
        columns = list(zip(*(re.split(r"(\d+)", path.as_posix()) for path in self.paths), strict=True))
        forms = (lambda digits: "*", lambda digits: "[0-9]*", lambda digits: "[0-9]" * len(digits))
        return [
            self.folder / "".join(glob.escape(part[0]) if len(set(part)) == 1 else form(part[0]) for part in columns)
            for form in forms
        ]

    @cached_property
    def is_raw(self) -> bool:
        return self.paths[0].suffix.lower() in series.RAW_SUFFIXES and self.header is None

    @cached_property
    def header(self) -> pixet.Header | None:
        return pixet.header_of(self.folder / self.paths[0])

    @cached_property
    def file_shape(self) -> tuple[int, ...]:
        return (1, 1) if self.is_raw else open_array(self.paths[0], self.folder).shape

    @property
    def shape(self) -> tuple[int, ...]:
        return self.file_shape if len(self.paths) == 1 else (len(self.paths), *self.file_shape)

    @property
    def frames(self) -> int:
        return int(np.prod(self.shape[:-2]))

    @property
    def threshold_keV(self) -> float | None:
        named = _ENERGY.search(self.name)
        return float(named[1]) if named else self.header.threshold_keV if self.header else None

    @property
    def numberings(self) -> tuple[Numbering, ...]:
        return numbering(self._patterns()[0].relative_to(self.folder).as_posix(), self.paths)

    def by_bin(self) -> list["Series"]:
        """Split by the number in the names that counts thresholds, if there is one."""
        counters, grid, parts = series.counters(self.paths), series.grid(self.paths), re.split(r"\d+", self.name)
        few = [place for place, numbers in counters.items() if len(set(numbers)) <= _MOST_BINS]
        named = [
            n for n in few if _BEFORE_A_BIN.search(parts[n]) or parts[n + 1].lower().lstrip("_-").startswith("kev")
        ]
        if not named and (grid or len(self.file_shape) == 3):
            named = sorted(few, key=lambda place: len(set(counters[place])))
            named = named if grid or len(self.paths) < self.file_shape[0] else []
        groups = defaultdict(list)
        for n, path in enumerate(self.paths):
            groups[counters[named[0]][n] if named else 0].append(path)
        return [Series(self.folder, groups[number]) for number in sorted(groups)]


def read(folder: Path) -> list[Draft]:
    """A draft for each voltage that the names give. Files that give none belong to all."""
    folders = [folder, *(sub for depth in range(1, _DEEPEST + 1) for sub in folder.glob("/".join("*" * depth)))]
    paths = [path.relative_to(folder) for sub in folders if sub.is_dir() for path in series.frame_files(sub)]
    paths = sorted((path for path in paths if not any(part.startswith(".") for part in path.parts)), key=series.natural)
    voltages: list[float | None] = [*sorted({kvp for path in paths if (kvp := _voltage(path))})]
    return [
        _draft(folder, [path for path in paths if _voltage(path) in (kvp, None)], kvp) for kvp in voltages or [None]
    ]


def _voltage(path: Path) -> float | None:
    return float(found[1]) if (found := _VOLTAGE.search(path.as_posix())) else None


def _words(name: str) -> list[str]:
    return [word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)]


def _role(name: str) -> str:
    return next((role for role, words in _ROLES.items() if any(map(words.fullmatch, _words(name)))), "counts")


def _is_frames(found: Series) -> bool:
    """Rather than notes or a list of angles."""
    if _ANGLES.search(found.name) and len(found.paths) == 1:
        return False
    if found.paths[0].suffix.lower() == ".txt" and not found.header:
        try:
            return pixet.text_matrix(found.folder / found.paths[0]) is not None
        except InputError:
            return False
    return len(found.file_shape) > 1


def _draft(folder: Path, paths: list[Path], kvp: float | None) -> Draft:
    draft = Draft(folder, "Frames", f"{kvp:g}kV" if kvp else "")
    roles: dict[str, list[Series]] = defaultdict(list)
    for found in filter(_is_frames, (Series(folder, group) for group in series.by_stem(paths))):
        roles[_role(found.name)] += found.by_bin()
    for listed in roles.values():
        listed.sort(key=lambda found: sum(_LEVELS.get(word, 0) for word in _words(found.name)))
    if not roles["counts"]:
        raise InputError(f"{folder} holds neither a scanner's file that can be described, nor frames of projections")
    largest = max(roles["counts"], key=lambda found: found.frames)
    bins = _choose_bins(draft, roles["counts"], largest)
    axes = _set_counts(draft, bins)
    _check_numbers(draft, bins)
    for key in ("flat", "dark"):
        _set_field(draft, key, roles[key], bins, axes)
    sizes = dict(zip(axes[::-1], largest.shape[::-1], strict=False))
    _want_geometry(draft, sizes.get("view"))
    _set_beam(draft, bins, kvp or _voltage(Path(folder.name)))
    return draft


def _choose_bins(draft: Draft, candidates: list[Series], largest: Series) -> list[Series]:
    """The longest series, and those like it. One that is nearly as long has lost frames, and is not passed over."""
    alike = [
        found
        for found in candidates
        if found.shape[-2:] == largest.shape[-2:]
        and found.paths[0].suffix == largest.paths[0].suffix
        and 2 * found.frames > largest.frames
    ]
    if len(alike) > _MOST_BINS or any(found.shape != largest.shape for found in alike):
        listed = ", ".join(f"{found.name} ({found.frames} frames)" for found in alike[:_MOST_BINS])
        lost = lost_frames([one for found in alike[:_MOST_BINS] for one in found.numberings])
        raise InputError(
            f"{draft.source} has series that cannot be the thresholds of one scan: {listed}{lost and f'; {lost}'}"
        )
    if others := [found.name for found in candidates if found not in alike]:
        draft.doubts.append(f"{', '.join(others[:10])} and the like are not used.")
    if all(found.threshold_keV for found in alike):
        alike.sort(key=lambda found: found.threshold_keV or 0)
    return alike


def _set_counts(draft: Draft, bins: list[Series]) -> list[str]:
    first, draft.bins = bins[0], len(bins)
    axes, comment = STACK, f"that these are the projections, of the shape {first.shape}"
    if len(first.shape) == 2:
        axes = STACK if first.header or first.is_raw else ["view", "column"]
    elif len(first.shape) == 4 and len(bins) == 1:
        draft.bins = min(first.shape[:2])
        axes = ["bin", *STACK] if first.shape[0] == draft.bins else ["view", "bin", "row", "column"]
    elif len(first.shape) > 3:
        raise InputError(
            f"{draft.source / first.name} and its like have the shape {first.shape}, which has too many axes"
        )
    references = [found.reference for found in bins]
    if len(first.shape) == 2 and first.header:  # a lone frame is a scan of one view
        references = [[reference] for reference in references]
    if len(bins) > 1:
        axes, comment = ["bin", *axes], f"{comment}, for each threshold from low to high"
    _set_files(draft, "counts", references if len(bins) > 1 else references[0], first, comment)
    draft.assume("axes", axes, "from the files' shapes")
    return axes


def _check_numbers(draft: Draft, bins: list[Series]) -> None:
    numberings = [one for found in bins for one in found.numberings]
    if lost := lost_frames(numberings):
        draft.doubts.append(f"{lost}. If frames were lost, list the angle of each that is there; even steps are wrong.")
    try:
        draft.doubts += check_pairs(numberings)
    except InputError as error:
        draft.miss("counts", draft.entries["counts"].value, str(error))


def _set_files(draft: Draft, key: str, value: Any, first: Series, comment: str) -> None:
    if first.is_raw:
        size = (first.folder / first.paths[0]).stat().st_size
        wanted = f'the type, such as "uint16", and the shape [rows, columns] of files of {size} bytes'
        draft.want(key, f'{wanted}; add byte_order = "big" if the high byte is first, and any header_bytes', value)
    else:
        draft.assume(key, value, comment)


def _set_field(draft: Draft, key: str, found: list[Series], bins: list[Series], axes: list[str]) -> None:
    """A flat or a dark."""
    if not found:
        if key == "flat":
            draft.doubts.append("no file is named like a flat, so the brightest rays will be taken for air.")
        return
    comment = f"from their names, that these are the {key} frames"
    if all(one.threshold_keV for one in found):
        found = sorted(found, key=lambda one: one.threshold_keV or 0)
    if len(found) == 1 and len(found[0].paths) == len(bins) > 1:
        found = [Series(found[0].folder, [path]) for path in found[0].paths]
    references = [one.reference for one in found]
    if len(bins) > 1 and len(found) == len(bins):
        _set_files(draft, key, references, found[0], f"{comment} of each threshold")
    elif len(found) == 1 and len(bins) == 1:
        _set_files(draft, key, references[0], found[0], comment)
    elif draft.bins == 1 and all(len(one.shape) == len(axes) and isinstance(one.reference, str) for one in found):
        draft.assume(key, {"file": references, "join": True}, comment)
    elif draft.bins == 1 and all(len(one.shape) == 2 for one in found):
        _set_files(draft, key, references, found[0], comment)
    else:
        draft.want(key, f"the {key} frames of each of {draft.bins} bins; found {', '.join(one.name for one in found)}")


def _want_geometry(draft: Draft, views: int | None) -> None:
    draft.want("geometry", '"cone", "fan" or "parallel"')
    draft.want("pitch_mm", "the detector's pitch")
    draft.want("source_axis_mm", "from the source to the rotation axis; delete this line for a parallel beam")
    draft.want("source_detector_mm", "from the source to the detector; delete this line for a parallel beam")
    _set_angles(draft, views)
    draft.leave_axis_open(None)


def _set_angles(draft: Draft, views: int | None) -> None:
    files = [
        path for path in draft.source.iterdir() if _ANGLES.search(path.stem) and path.suffix in (".txt", ".csv", ".npy")
    ]
    wanted = f"the angles of the {views} views" if views else "the angles of the views"
    if len(files) != 1:
        draft.want("angles_deg", f"{wanted}: a file, or {{ start = 0, stop = 360 }} for a turn")
        return
    (path,) = files
    key, unit = ("angles_rad", "radians") if "rad" in _words(path.stem) else ("angles_deg", "degrees")
    draft.assume(key, str(path), f"from its name, that this holds the angles, in {unit}; {REVERSED}")
    try:
        count = open_array(path, Path()).size if path.suffix == ".npy" else len(lists.read_list(path, None, key))
    except InputError as error:
        draft.want(key, f"{wanted}; {str(error).replace(str(path), path.name)}")
    else:
        if views and count != views:
            draft.want(key, f"{wanted}; {path.name} has {count}")


def _set_beam(draft: Draft, bins: list[Series], kvp: float | None) -> None:
    draft.set_tube(kvp, None, "")
    thresholds = [found.threshold_keV or 0.0 for found in bins]
    known = all(thresholds) and len(set(thresholds)) == draft.bins
    if draft.bins > 1 or bins[0].header:
        draft.set_counter(thresholds if known else None)
    else:
        draft.want("detector", 'as in { kind = "integrating", sensor = "CsI", thickness_mm = 0.6 }')
    if len(bins) > 1 and not bins[0].is_raw and _counts_rise(bins):
        draft.assume("cumulative", False, "counts rise from one channel to the next, so these are bins")
    elif draft.bins > 1:
        draft.want("cumulative", "true if each channel counts everything above its threshold, or else false")


def _counts_rise(bins: list[Series]) -> bool:
    """Judged by the sums of the first view."""
    stored = [open_array(found.paths[0], found.folder) for found in bins]
    index = (slice(1),) * (len(stored[0].shape) - 2) + (slice(None),) * 2
    totals = np.array([np.nansum(one.part(index), dtype=float) for one in stored])
    return bool((totals[1:] > (1 + _RISING) * totals[:-1]).any())
