"""Kills each command that writes, looks at what it leaves, and runs it again."""

import io
import os
import random
import shutil
import signal
import tomllib
from collections.abc import Iterator
from contextlib import chdir, redirect_stderr, redirect_stdout
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
import pydicom
import tifffile
from matplotlib.image import imread

import ctrecon
from ctrecon.cli import main
from ctrecon.export.figures import draw_result
from ctrecon.io import stored
from ctrecon.scan.response import load_calibration
from validation.victims import Ending, Moment, forked, on_two_ranks

SIGNALS = (signal.SIGKILL, signal.SIGTERM, signal.SIGINT)
_AIMED = 0.7  # the share of kills that come at a change to the disk
_ROUNDING = 1e-6  # of the largest value; runs are in double precision, and may begin on two ranks and end on one
_PHANTOM = """
materials = ["water", "iodine"]
image = {{ shape = {shape}, pixel_mm = 4.0 }}
shape = [
  {{ name = "water", kind = "ellipse", centre_mm = [2, -1], size_mm = [80, 68], g_cm3 = {{ water = 1.0 }} }},
  {{ name = "iodine", kind = "ellipse", centre_mm = [16, 10], size_mm = [24, 22], g_cm3 = {{ iodine = 0.01 }} }},
]
"""
_SOLVE = "--precision double --threads 1"


@dataclass(frozen=True)
class Case:
    """A command, which is run in an empty folder beside the inputs' folder, or in one that holds its earlier output."""

    words: str
    earlier: tuple[str, str]  # the change to those words that made the earlier output
    share: int  # of the kills
    resumes: bool = False
    key: str = ""  # a file by which the others load, and which may therefore stand only beside all of them
    kept: str = "*"  # a pattern for the earlier files that must last until new ones take their place
    apart: str = ""  # a pattern for files that each stand alone, so that old and new may mix
    ranks: int = 1


_RECONSTRUCT = Case(f"reconstruct ../in/flat/scan.toml -o run_0.5 --checkpoint-every 4 {_SOLVE}", ("flat", "other"), 8)
_RECONSTRUCT = replace(_RECONSTRUCT, resumes=True, kept="run_0.5")
_ERROR_BARS = replace(_RECONSTRUCT, words=f"{_RECONSTRUCT.words} --uncertainty", share=4)
CASES = {
    "simulate": Case("simulate ../in/flat.toml k_edge -o . --seed 1", ("1", "2"), 4, key="scan.toml", kept="truth.npz"),
    "describe": Case("describe ../in/frames_4 -o scan.toml", ("_4", "_5"), 2),
    "inspect": Case("inspect ../in/flat/scan.toml -o look.png --threads 1", ("flat", "other"), 2),
    "calibrate": Case(
        "calibrate ../in/flat/scan.toml -o fit.toml --threads 1", ("flat", "other"), 2, True, "fit.toml", "*.h5"
    ),
    "reconstruct": _RECONSTRUCT,
    "error bars": _ERROR_BARS,
    "reconstruct on ranks": replace(_RECONSTRUCT, share=5, ranks=2),
    "error bars on ranks": replace(_ERROR_BARS, share=2, ranks=2),
    "sweep": Case(
        f"sweep ../in/flat/scan.toml -o . --strengths 1,2 {_SOLVE}", ("flat", "other"), 4, True, "", "*.h5", "*.h5"
    ),
    "batch": Case(
        f"batch ../in/flat/scan.toml -o . {_SOLVE}", ("--precision", "--strength 2 --precision"), 1, kept="*.h5"
    ),
    "demo": Case("demo -o . --solver two-step --threads 1", ("two-step", "two-step --nonnegative"), 1, kept="*.h5"),
    "export tiff": Case("export ../in/volume.h5 -o . --format tiff", ("volume", "other"), 2, kept="water.*"),
    "export nifti": Case("export ../in/volume.h5 -o m.nii.gz", ("volume", "other"), 2, kept="m_water.*"),
    "export dicom": Case("export ../in/volume.h5 -o . --format dicom --kev 70", ("volume", "other"), 3, kept="*0000.*"),
    "regions": Case(
        "regions ../in/flat.h5 --truth ../in/flat/truth.npz -o t.csv", ("flat.", "other."), 2, kept="t.csv"
    ),
    "report": Case("report ../in/flat.h5 -o report.html", ("flat", "other"), 2),
}


@dataclass(frozen=True)
class Trial:
    case: str
    processes: int
    moment: Moment
    faults: list[str]
    needed_flag: bool  # it left a part of a set, so that the second run had to be given --overwrite


class Bench:
    """Small inputs in `folder`, and each case's unbroken output."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.work, self.notes = folder, folder / "work", folder / "notes"
        self.costs: dict[str, Ending] = {}
        _make_inputs(folder / "in")
        self.inputs = _files(folder / "in")

    def trials(self, names: list[str], seed: int) -> Iterator[Trial]:
        """A kill for each name, with each signal in turn. A moment that it does not live to see is drawn again."""
        for n, name in enumerate(names):
            chance, turn = random.Random(f"{seed} {n}"), seed + names.index(name) + names[:n].count(name)
            while not (trial := self._trial(name, SIGNALS[turn % len(SIGNALS)], chance)):
                pass
            yield trial

    def _prepare(self, words: str, earlier: tuple[str, str]) -> tuple[Path, Path, Ending]:
        """The earlier output is made in this process, so that the forked ones find everything loaded."""
        old, new = (self.folder / f"{kind}_{abs(hash(words))}" for kind in ("old", "new"))
        if words not in self.costs:
            for path in (old, new):
                path.mkdir()
            with chdir(old), redirect_stdout(io.StringIO()), redirect_stderr(said := io.StringIO()):
                assert main([*words.replace(*earlier).split(), "--quiet"]) == 0, said.getvalue()
            self.costs[words] = ending = forked(words.split(), Moment(), new, self.notes)
            assert ending.status == 0, ending.printed
        return old, new, self.costs[words]

    def _trial(self, name: str, number: int, chance: random.Random) -> Trial | None:
        case = CASES[name]
        old, new, cost = self._prepare(case.words, case.earlier)
        over_old, moment = chance.random() < 0.5, _draw(case, number, cost, chance)
        shutil.rmtree(self.work, ignore_errors=True)
        shutil.copytree(old, self.work) if over_old else self.work.mkdir()
        words = case.words.split() + ["--overwrite"] * over_old
        rivals = case.ranks == 1 and name != "batch" and chance.random() < 0.2
        if case.ranks == 2:
            ending = on_two_ranks(words, moment, self.work, self.notes)
        else:
            ending = forked(words, moment, self.work, self.notes, copies=1 + rivals)
        faults = _ending_faults(ending)
        if not (ending.hit or faults):
            return None
        faults += _disk_faults(case, self.work, _files(old) if over_old else {}, new)
        more, needed_flag = self._run_again(words + ["--resume"] * case.resumes, new, number)
        faults += more + ["an input was changed"] * (_files(self.folder / "in") != self.inputs)
        return Trial(name, case.ranks + rivals, moment, faults, needed_flag)

    def _run_again(self, words: list[str], new: Path, number: int) -> tuple[list[str], bool]:
        ending = forked(words, Moment(), self.work, self.notes)
        finished = set(_outputs(self.work)) == set(_outputs(new))
        refused = ending.status == 2 and "; use --overwrite to replace it" in ending.printed
        needed_flag = refused and not finished and number == signal.SIGKILL and "reconstruct" not in words
        if needed_flag:
            ending = forked([*words, "--overwrite"], Moment(), self.work, self.notes)
        faults = _ending_faults(ending)
        if ending.status and not (refused and finished):
            faults.append(f"the second run failed: {ending.printed[-300:]}")
        if hidden := [name for name in _files(self.work) if Path(name).name.startswith(".")]:
            faults.append(f"the second run left {hidden}")
        for name in _outputs(new):
            if not _alike(_content(self.work / name), _content(new / name)):
                faults.append(f"{name} is not that of an unbroken run")
        return faults, needed_flag


def _make_inputs(folder: Path) -> None:
    folder.mkdir()
    for name, shape, scanner, seed in (("flat", [24, 24], "k_edge", 1), ("other", [24, 24], "k_edge", 2)):
        (folder / f"{name}.toml").write_text(_PHANTOM.format(shape=shape))
        scan = ctrecon.simulate(folder / f"{name}.toml", scanner, seed=seed, threads=1).save(folder / name)
        result = ctrecon.reconstruct(scan, iterations=3, tolerance=0, threads=1)
        result.save(folder / f"{name}.h5")
    draw_result(result, folder / "maps.png")
    maps = {name: np.stack([image * n for n in (1, 2, 3, 4)]) for name, image in result.materials.items()}
    replace(result, materials=maps).save(folder / "volume.h5")
    for count in (4, 5):
        (frames := folder / f"frames_{count}").mkdir()
        for n in range(count):
            tifffile.imwrite(frames / f"view_{n}.tif", np.full((6, 8), 100 + n, np.uint16))


def _draw(case: Case, number: int, cost: Ending, chance: random.Random) -> Moment:
    if case.words.startswith("batch"):  # whose children do the work
        return Moment(number, seconds=chance.uniform(0.3, 1) * cost.wall_seconds, by_the_wall=True)
    rank, to_launcher = 0, False
    if case.ranks == 2:
        rank, to_launcher = int(chance.random() < 0.3), number != signal.SIGKILL and chance.random() < 0.6
    if chance.random() < _AIMED and not rank:
        step, delay = chance.randint(1, cost.steps), chance.choice([0, chance.uniform(0, 0.004)])
        return Moment(number, step, delay, to_launcher=to_launcher)
    return Moment(number, 0, chance.uniform(0.02, 1) * cost.cpu_seconds, rank=rank, to_launcher=to_launcher)


def _ending_faults(ending: Ending) -> list[str]:
    faults = {
        f"a traceback: {ending.printed[-1500:]}": "Traceback" in ending.printed,
        "it hung": ending.status == -signal.SIGALRM,
        "it crashed": ending.status in (-signal.SIGSEGV, -signal.SIGBUS, -signal.SIGABRT),
        "it left a process running": ending.orphans,
    }
    return [fault for fault, found in faults.items() if found]


def _disk_faults(case: Case, work: Path, earlier: dict[str, bytes], new: Path) -> list[str]:
    found, unbroken = _outputs(work), _outputs(new)
    faults = [f"{name} is gone" for name in earlier if Path(name).match(case.kept) and name not in found]
    old = {name for name in found if found[name] == earlier.get(name) != unbroken.get(name)}
    fresh = {name for name in found if found[name] != earlier.get(name)}
    for name in fresh:
        content, whole = _content(work / name), _content(new / name)
        if "--uncertainty" in case.words and len(_content(work / case.kept) or ()) == 1:  # the maps come first
            whole = whole[:1] if name == case.kept else _content(new.parent / "in" / "maps.png")
        if not _alike(content, whole):
            faults.append(f"{name} is neither the earlier file nor the new one")
    if old and fresh and not (case.apart and all(Path(name).match(case.apart) for name in old)):
        faults.append(f"the earlier {sorted(old)} stand beside the new {sorted(fresh)}")
    if case.key in found and set(found) != set(unbroken):
        faults.append(f"{case.key} stands without its files")
    for path in work.glob("[!.]*.checkpoint.h5"):
        try:
            stored.verify(path, "checkpoint", 99)
        except ctrecon.InputError as error:
            faults.append(str(error))
    return faults + [f"{path.name} has a traceback" for path in work.glob("*.log") if "Traceback" in path.read_text()]


def _files(folder: Path) -> dict[str, bytes]:
    return {os.path.relpath(path, folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def _outputs(folder: Path) -> dict[str, bytes]:
    """Without what only serves a run under way."""
    passing = (".checkpoint", ".log", ".partial-", ".lock-")
    return {name: data for name, data in _files(folder).items() if not any(part in name for part in passing)}


def _content(path: Path) -> Any:
    """All of a file that does not tell the time, as its usual reader finds it; or None if it does not load."""
    readers = {
        ".calibration.h5": lambda: [load_calibration(path, None, 0).spectra.counts],
        ".npy": lambda: [np.load(path)],
        ".npz": lambda: list(np.load(path).values()),
        ".tif": lambda: [tifffile.imread(path)],
        ".nii.gz": lambda: [nibabel.load(path).get_fdata()],
        ".dcm": lambda: [pydicom.dcmread(path).pixel_array],
        ".png": lambda: imread(path).shape,
        ".toml": lambda: tomllib.loads(path.read_text(encoding="utf-8")),
        ".html": path.read_bytes,
        ".csv": path.read_bytes,
    }
    try:
        return next((read for ending, read in readers.items() if path.name.endswith(ending)), lambda: _maps(path))()
    except Exception:  # each library has its own errors
        return None


def _maps(path: Path) -> list[np.ndarray]:
    result = ctrecon.load_result(path)
    return [np.stack(list(images.values())) for images in (result.materials, result.uncertainty) if images]


def _alike(one: Any, other: Any) -> bool:
    if not (isinstance(one, list) and isinstance(other, list)):
        return one is not None and one == other
    return [a.shape for a in one] == [b.shape for b in other] and all(
        np.allclose(a, b, 0, _ROUNDING * np.abs(b).max()) for a, b in zip(one, other, strict=True)
    )
