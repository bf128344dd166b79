"""Simulated cone-beam scans of three materials in five bins. One that is already in its folder is used as it is."""

import shutil
import tempfile
import tomllib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import tomli_w

import ctrecon
from ctrecon.io import assets
from ctrecon.simulation.simulator import Simulation

_WIDTH_MM = 128
_PHOTONS = 1e5  # of the beads, so that their counts fit 16 bits


def usual_views(side: int) -> int:
    return 3 * side // 2


def _phantom(side: int, slices: int) -> dict:
    keys = tomllib.loads((assets.folder("phantoms") / "balls.toml").read_text())
    return keys | {"image": {"shape": [slices, side, side], "pixel_mm": _WIDTH_MM / side}}


def _simulate(phantom: dict, **options: object) -> Simulation:
    with tempfile.TemporaryDirectory() as scratch:
        (path := Path(scratch) / "phantom.toml").write_text(tomli_w.dumps(phantom))
        return ctrecon.simulate(path, "cone", **options)


def balls(scans: Path, side: int, views: int) -> Path:
    """The `balls` phantom on side³ voxels, with truth.npz beside it."""
    path = scans / (f"cone{side}" if views == usual_views(side) else f"cone{side}-{views}") / "scan.toml"
    return path if path.exists() else _simulate(_phantom(side, side), view_count=views).save(path.parent)


def beads(scans: Path, side: int, views: int) -> Path:
    """The egg made round, with its balls on the axis, so that views differ only in their noise."""
    path = scans / f"beads{side}-{views}" / "scan.toml"
    if path.exists():
        return path
    phantom = _phantom(side, 2)  # the simulator draws the truth, which is not wanted
    for shape in phantom["shape"]:
        shape["size_mm"][1] = shape["size_mm"][0]
        shape["centre_mm"] = [0, 0, shape.get("centre_mm", [0])[-1]]
    description = _simulate(phantom, view_count=2, row_count=side, photons=_PHOTONS, noise=False).scan.description
    (keys,) = description["acquisition"]
    means = keys["counts"][:, 0]
    path.parent.mkdir(parents=True, exist_ok=True)
    counts = np.lib.format.open_memmap(
        path.with_name("counts.npy"), "w+", np.uint16, (len(means), views, *means.shape[1:])
    )

    def draw(view: int) -> None:
        counts[:, view] = np.random.default_rng(view).poisson(means)

    with ThreadPoolExecutor() as pool:
        list(pool.map(draw, range(views)))
    counts.flush()
    shutil.copyfile(keys["spectra"], path.with_name("spectra.csv"))
    keys |= {"counts": "counts.npy", "spectra": "spectra.csv", "angles_deg": {"start": 0, "step": 360 / views}}
    path.write_text(tomli_w.dumps(description | {"image": _phantom(side, side)["image"], "acquisition": [keys]}))
    return path


def for_release(path: Path) -> Path:
    """These scans use nothing of a later format but its number, for which the first release would refuse them."""
    keys = tomllib.loads(path.read_text())
    if keys.pop("ctrecon_format", 1) == 1:
        return path
    (older := path.with_name("format1.toml")).write_text(tomli_w.dumps(keys))
    return older
