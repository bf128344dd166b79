"""Targets that read keys and values: scans, phantoms, scanner presets and the options of commands."""

import contextlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from random import Random
from typing import Any
from unittest.mock import patch

import numpy as np
import tomli_w

import ctrecon
from ctrecon.analysis.regions import select
from ctrecon.calibration.vials import read_vials
from ctrecon.cli.flags import numbers
from ctrecon.io.combined import frame_places
from ctrecon.physics.materials import known_material
from ctrecon.projectors.geometry import Beams, Grid
from ctrecon.reconstruction.methods import choose_options
from ctrecon.scan.phantom import Phantom
from ctrecon.simulation import simulator
from validation.fuzzing import files
from validation.fuzzing.files import finite, pick, write
from validation.fuzzing.mutations import spoil_text, spoil_tree

_FAN = {"geometry": "fan", "source_axis_mm": 200, "source_detector_mm": 400, "pitch_mm": 2.0}
_STACK = {"counts": "counts.npy", "axes": ["bin", "view", "row", "column"]}
_TUBE = {
    "tube": {"spectrum": "spectra.csv:B", "filters_mm": {"Al": 2}},
    "detector": {"kind": "counting", "thresholds_keV": [25, 60], "blur_keV": 3, "tail": 0.1},
}
_ACQUISITIONS = (
    _STACK | _FAN | {"rows": {"start": 1, "stop": 2}, "angles_deg": {"start": 0, "stop": 360}, "spectra": "spectra.csv"}
    | {"flat": 1000, "dark": [1, 2], "axis_column": 2.5, "glare": 0.01, "glare_mm": 5, "scatter": [0.1, 0.2]},
    _STACK | _FAN | _TUBE | {"geometry": "cone", "angles_deg": "angles.txt", "feed_mm_per_turn": 4, "photons": 1e4}
    | {"tilt_deg": [1, 2], "offset_mm": [1, 1], "views": {"step": 2}, "dead_time_ns": 20, "exposure_ms": 5}
    | {"bowtie": {"material": "Al", "thickness_mm": [3, 0, 3]}, "pileup": 0.5, "curved": True},
    _STACK | {"counts": {"file": "counts.raw", "dtype": "uint16", "shape": [2, 12, 3, 6], "frames": "0:2"}}
    | {"geometry": "parallel", "pitch_mm": [1, 2], "angles_rad": {"step": 0.26}, "heights_mm": {"step": 0.1}}
    | {"spectra": [[5, 1], [3, 2], [1, 4]], "energies_keV": [40, 60, 80], "centre_row": 1, "mask": 0},
    {"minus_log": ["counts.npy"], "axes": _STACK["axes"], "geometry": "cone", "vectors_mm": "vectors.npy"}
    | {"tube": _TUBE["tube"], "detector": {
        "kind": "counting", "thresholds_keV": [25, 60], "sensor": "CdTe", "thickness_mm": 1,
        "response": [[1, 0], [0.2, 1]], "response_energies_keV": [20, 130], "response_heights_keV": [40, 90],
    }},
)  # fmt: skip
_MATERIALS = ["water", {"name": "mine", "table": "mu.txt", "density_g_cm3": 2}]
_IMAGES = ({"shape": [6, 6], "pixel_mm": 1}, {}, {"pixel_mm": 1.5}, {"shape": [3, 6, 6]})
_SCANS = [
    {"ctrecon_format": 2, "materials": _MATERIALS, "image": image, "acquisition": [keys]}
    for keys, image in zip(_ACQUISITIONS, _IMAGES, strict=True)
]
_PHANTOM = {
    "materials": ["water", {"name": "salt", "formula": "NaCl"}],
    "image": {"shape": [8, 8], "pixel_mm": 4},
    "shape": [
        {"kind": "ellipse", "size_mm": [28, 24], "angle_deg": 20, "g_cm3": {"water": 1}, "name": "body"}
        | {"speckle": {"count": 2, "size_mm": [1, 2], "g_cm3": {"water": 0.1}, "seed": 1}, "margin_pixels": 1},
        {"kind": "box", "size_mm": [4, 4, 4], "centre_mm": [5, 2, 0], "g_cm3": {"salt": 0.1}},
    ],
}
_PRESETS = [
    {"acquisition": [_FAN | {"spectra": "spectra.csv", "photons": 1e4, "turns": 1, "gain_spread": 0.1}]},
    {"acquisition": [_TUBE | {"geometry": "parallel", "view_count": 8, "column_count": 12, "row_count": 1}]},
    {"acquisition": [_FAN | {"energy_keV": 60, "flat_frames": 3, "view_offset": 0.5, "glare": 0.01}]},
]
_OPTIONS = (
    {"max_memory": "1.5 GB", "slices": "2:5", "binning": 2, "threads": 2, "strength": 0.5, "iterations": 9},
    {"prior": "log", "shape": 0.5, "weight": [1, 2], "loss": "cauchy", "tolerance": 1e-3, "slices": [1, 4]},
    {"solver": "epd", "scheme": "2", "prior": "tv", "tv_limit": 3, "max_memory": 10**9, "backend": "cpu"},
)
_SMALL = 10**5  # counts or voxels. A simulation of more is sound but slow, so only its keys are read


class _Large(Exception):
    pass


def _write_toml(path: Path, sound: list[dict[str, Any]], random: Random | None) -> Path:
    tree = pick(sound, random)
    if random and random.random() < 0.8:
        return write(path, tomli_w.dumps(spoil_tree(tree, random, sound)), None)
    return write(path, tomli_w.dumps(tree), random)


@cache
def _furnish(folder: Path) -> None:
    """With the files that the descriptions name."""
    counts, angles = np.full((2, 12, 3, 6), 500, "<u2"), np.radians(30 * np.arange(12))
    np.save(folder / "counts.npy", counts)
    counts.tofile(folder / "counts.raw")
    out, across = (np.c_[np.cos(a), np.sin(a), 0 * a] for a in (angles, angles + np.pi / 2))
    np.save(folder / "vectors.npy", np.c_[200 * out, -200 * out, across, np.tile([0, 0, 1], (12, 1))])
    texts = {"spectra.csv": files.SPECTRUM, "mu.txt": files.ATTENUATION, "phantom.toml": tomli_w.dumps(_PHANTOM)}
    for name, text in (texts | {"angles.txt": files.rows("", np.degrees(angles))}).items():
        write(folder / name, text, None)


def scan(folder: Path, random: Random | None) -> Callable[[], object]:
    _furnish(folder)
    for sound in [] if random else _SCANS:
        ctrecon.load_scan(_write_toml(folder / "scan.toml", [sound], None))
    path = _write_toml(folder / "scan.toml", _SCANS, random)

    def read() -> None:
        found = ctrecon.load_scan(path)
        assert 0 < found.grid.pixel < np.inf, "the pixel's size is not finite and above zero"
        for each in found.acquisitions:
            finite(each.response.spectra.counts, each.response.spectra.energies)
            if isinstance(beams := each.placement.geometry, Beams):
                finite(beams.source, beams.centre, beams.across, beams.up)

    return read


def _simulate(phantom: Path, scanner: Path) -> None:
    measure, draw = simulator._measure, Phantom.draw

    def measure_if_small(acquisition: Any, *rest: Any) -> Any:
        if acquisition.layout.data.stored.size > _SMALL:
            raise _Large
        return measure(acquisition, *rest)

    def draw_if_small(body: Phantom, grid: Grid) -> Any:
        if grid.size > _SMALL:
            raise _Large
        return draw(body, grid)

    with (
        patch.object(simulator, "_measure", measure_if_small),
        patch.object(Phantom, "draw", draw_if_small),
        contextlib.suppress(_Large),
    ):
        made = ctrecon.simulate(phantom, scanner)
        finite(*made.truth.values(), made.scan.description["acquisition"][0]["counts"])


def phantom(folder: Path, random: Random | None) -> Callable[[], object]:
    _furnish(folder)
    scanner = _write_toml(folder / "scanner.toml", _PRESETS, None)
    path = _write_toml(folder / "spoilt.toml", [_PHANTOM], random)
    return lambda: _simulate(path, scanner)


def preset(folder: Path, random: Random | None) -> Callable[[], object]:
    _furnish(folder)
    path = _write_toml(folder / "scanner.toml", _PRESETS, random)
    return lambda: _simulate(folder / "phantom.toml", path)


def options(folder: Path, random: Random | None) -> Callable[[], object]:
    given = spoil_tree(pick(_OPTIONS, random), random, _OPTIONS) if random else _OPTIONS[0]
    return lambda: choose_options(given)


def _region(key: str, text: str) -> None:
    try:
        given = numbers(text)
    except ValueError as error:  # which argparse words
        raise ctrecon.InputError(str(error)[:80]) from None
    select(Grid((4, 8, 8), 0.2), **{key: given})


_FLAGS: tuple[tuple[str, Callable[[str], object]], ...] = (
    ("1.5 GiB", lambda text: choose_options({"max_memory": text})),
    ("10:20", lambda text: choose_options({"slices": text})),
    ("0:50, 60, 100:200:2", lambda text: frame_places("the file", 300, text)),
    ("1,-2.5,1,4", lambda text: _region("circle_mm", text)),
    ("-3 -3 4 4", lambda text: _region("box_mm", text)),
    ("1,2,3,iodine,10", lambda text: read_vials([text], [known_material("iodine")], Grid((8, 8), 0.2))),
    ("Ca10(PO4)6(OH)2", lambda text: finite(known_material(text).values)),
)


def flag(folder: Path, random: Random | None) -> Callable[[], object]:
    text, read = pick(_FLAGS, random)
    text = spoil_text(text, random) if random else text
    return lambda: read(text)
