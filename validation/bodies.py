"""Scans of objects on which the default prior's weights were not chosen, and their scores.

Densities in a score are in mg/cm³.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import xraylib
from scipy.ndimage import binary_fill_holes, gaussian_filter

import ctrecon
from ctrecon.backend.selection import open_backend
from ctrecon.projectors.choose import make_projector
from ctrecon.projectors.geometry import Grid, orbit
from validation.anatomy import ENERGIES, FINER, FORMULAS, Body, beam, body, coarsened, without_bone

FOUR_BINS, SIX_BINS = (22, 34, 52, 70), (20, 34, 43, 51, 66, 81)
VESSEL, BONE = 0.005, 0.3  # g/cm³ of an agent and of bone, above which a pixel counts as such
_DISTANCES_MM = (540, 950)  # from a cone's source to the axis, and to the detector


def discs(size: int, pixel_mm: float, listed: list[tuple[float, float, float, dict[str, float]]]) -> Body:
    """Each disc is x, y and its diameter in mm, and the densities that it adds."""
    y, x = (np.indices((FINER * size,) * 2) - (FINER * size - 1) / 2) * pixel_mm / FINER
    maps = {name: np.zeros_like(x) for *_, densities in listed for name in densities}
    for across, down, diameter, densities in listed:
        share = np.clip((diameter / 2 - np.hypot(x - across, y - down)) * FINER / pixel_mm + 0.5, 0, 1)
        for name, density in densities.items():
            maps[name] += density * share
    return Body(maps, pixel_mm)


def _counted(thing: Body, photons: float, thresholds: tuple[int, ...] = FOUR_BINS) -> tuple[Body, ctrecon.Scan]:
    return thing, thing.scan(beam(125, photons, thresholds))


def _switched() -> tuple[Body, ctrecon.Scan]:
    thing = without_bone(body(23, (160, 160), 320))
    return thing, thing.scan(beam(80, 4e5, aluminium_mm=7), beam(135, 4e5, aluminium_mm=12))


def rounded(thing: Body) -> Body:
    """A volume cut to an egg. A flat end is all but unseen from a circle of cones."""
    shape = thing.fine["water"].shape
    z, y, x = np.meshgrid(*(np.linspace(-1, 1, length) for length in shape), indexing="ij", sparse=True)
    inside = gaussian_filter(1.0 * (x**2 + (y / 0.8) ** 2 + (z / 0.9) ** 2 < 1), 0.8)
    return Body({name: image * inside for name, image in thing.fine.items()}, thing.pixel_mm)


def in_a_cone(
    thing: Body, photons: float, turns: int = 1, distances_mm: tuple[float, float] = _DISTANCES_MM, views: int = 0
) -> tuple[Body, ctrecon.Scan]:
    """On a circle, or with several `turns` on a helix of pitch one. A turn has 1.5 views for each voxel across, unless
    `views` is given. ASTRA has no cone on a CPU, so the fine rays are ctrecon's own."""
    fine = np.stack(list(thing.fine.values()))
    slices, _, size = (length // FINER for length in fine.shape[1:])
    pitch, views = thing.pixel_mm * distances_mm[1] / distances_mm[0], views or 3 * size // 2
    rows = 3 * slices // 2 if turns == 1 else slices // (turns - 1)
    feed = 0 if turns == 1 else rows * thing.pixel_mm
    angles = np.arange(turns * views) * 360 / views
    heights, detector = feed * (angles - angles.mean()) / 360, (FINER * rows, FINER * (size + 8))
    backend, spectra, expected = open_backend("cpu"), beam(125, photons, FOUR_BINS), []
    mu = np.array([[xraylib.CS_Total_CP(FORMULAS[name], energy) for energy in ENERGIES] for name in thing.fine])
    rays = orbit(np.radians(angles), detector, (pitch / FINER,) * 2, distances_mm, heights=heights)
    with backend.active():
        projector = make_projector(rays, Grid(fine.shape[1:], thing.pixel_mm / FINER), backend)
        paths = projector.forward(backend.array(fine / 10))  # as the lengths are in mm
    for view in np.moveaxis(paths, 0, -1):
        counts = np.exp(-view @ mu.astype(view.dtype)) @ spectra.astype(view.dtype)
        expected.append(coarsened(counts.reshape(*detector, -1), (0, 1)))
    return thing, ctrecon.Scan(
        list(thing.fine), {"shape": [slices, size, size], "pixel_mm": thing.pixel_mm},
        counts=np.random.default_rng(0).poisson(expected), axes=["view", "row", "column", "bin"], geometry="cone",
        angles_deg=angles, heights_mm=heights, source_axis_mm=distances_mm[0], source_detector_mm=distances_mm[1],
        pitch_mm=pitch, spectra=spectra, energies_keV=ENERGIES,
    )  # fmt: skip


def bone_rod() -> Body:
    listed = [(0, 0, 180, {"water": 1}), (-45, 20, 26, {"iodine": 0.009}), (30, -40, 28, {"bone": 1.8, "water": -1})]
    return discs(128, 1.5, listed)


SCANS: dict[str, Callable[[], tuple[Body, ctrecon.Scan]]] = {
    "trunk, 30 cm": lambda: _counted(body(21, (160, 160), 320), 1e6),
    "the same at a tenth of the dose": lambda: _counted(body(21, (160, 160), 320), 1e5),
    "trunk, kVp switching": _switched,
    "small trunk, two agents": lambda: _counted(body(22, (128, 128), 160, ("iodine", "gadolinium")), 5e5, SIX_BINS),
    "volume": lambda: _counted(body(24, (12, 96, 96), 200), 3e5),
    "rod of bone in water": lambda: _counted(bone_rod(), 1e6),
}


def _on_foam() -> Body:
    thing = rounded(body(34, (32, 64, 64), 160))
    z, y, x = np.meshgrid(*(np.linspace(-1, 1, n) for n in thing.fine["water"].shape), indexing="ij", sparse=True)
    thing.fine["water"] += 0.05 * ((np.abs(x) < 0.6) & (y > 0.76) & (y < 0.95) & (np.abs(z) < 0.6))
    return thing


CONES: dict[str, Callable[[], tuple[Body, ctrecon.Scan]]] = {
    "cone": lambda: in_a_cone(rounded(body(33, (32, 64, 64), 160)), 2e5),
    "cone, at a low dose and on foam": lambda: in_a_cone(_on_foam(), 1e4),
    "helix": lambda: in_a_cone(rounded(body(32, (24, 64, 64), 160)), 2e5, turns=4),
}


def from_a_long_run(name: str) -> tuple[ctrecon.Result, list[float], list[float]]:
    """The result, each map's relative rms distance from a long run's within the body, and both runs' recoveries."""
    thing, scan = CONES[name]()
    result, long = ctrecon.reconstruct(scan), ctrecon.reconstruct(scan, tolerance=0, iterations=80)
    inside = thing.truth["water"] > 0.1
    pairs = ((result.materials[key][inside], image[inside]) for key, image in long.materials.items())
    distances = [float(np.linalg.norm(found - limit) / np.linalg.norm(limit)) for found, limit in pairs]
    return result, distances, [score(each, thing).recovery for each in (result, long)]


def small_inserts() -> tuple[Body, list[np.ndarray]]:
    """Inserts of iodine 14, 9, 6 and 4 mm wide, and their masks."""
    places = [(22 * n - 33.4, 15.3, mm) for n, mm in enumerate((14, 9, 6, 4))]
    water = (0, 0, 120, {"water": 1, "gadolinium": 0})
    thing = discs(128, 1.0, [water, *((*place, {"iodine": 0.008}) for place in places)])
    return thing, [discs(128, 1.0, [(*place, {"share": 1})]).truth["share"] > 0.5 for place in places]


def recoveries(scans: int, **options: object) -> np.ndarray:
    """[scan, (reported, true), insert] at a dose so low that TV loses much. The true ones carry each scan's noise."""
    (thing, masks), found = small_inserts(), []
    for seed in range(scans):
        result = ctrecon.reconstruct(thing.scan(beam(125, 1e4, SIX_BINS), seed=seed), **options)
        regions = [measured["iodine"] for measured in result._regions(masks, True, None)]
        true = [region.mean / thing.truth["iodine"][mask].mean() for region, mask in zip(regions, masks, strict=True)]
        found.append([[region.recovery for region in regions], true])
    return np.array(found)


class Score(NamedTuple):
    rmse: dict[str, float]  # within the outline
    recovery: float  # of iodine in the vessels, with their edge pixels
    iodine_in_bone: float  # that is not there; zero with no bone

    def __str__(self) -> str:
        errors = ", ".join(f"{name} {error:.3g}" for name, error in self.rmse.items())
        return f"RMSE {errors}; recovery {self.recovery:.2f}; iodine in bone {self.iodine_in_bone:.2f}"


def score(result: ctrecon.Result, thing: Body) -> Score:
    truth = thing.truth
    slices = (truth["water"] > 0.1).reshape(-1, *truth["water"].shape[-2:])
    inside = np.reshape([binary_fill_holes(tissue) for tissue in slices], truth["water"].shape)
    errors = {name: 1000 * (result.materials[name] - image) for name, image in truth.items()}
    vessels = truth["iodine"] > VESSEL
    return Score(
        {name: float(np.sqrt(np.mean(error[inside] ** 2))) for name, error in errors.items()},
        float(result.materials["iodine"][vessels].mean() / truth["iodine"][vessels].mean()),
        float(errors["iodine"][truth["bone"] > BONE].mean()) if "bone" in truth else 0.0,
    )
