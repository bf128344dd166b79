"""The measures behind docs/accuracy.md. scripts/accuracy.py prints them, and the tests hold them to their bars."""

import json
import tomllib
from pathlib import Path

import numpy as np
import tomli_w
from scipy.ndimage import (
    binary_erosion,
    binary_fill_holes,
    distance_transform_edt,
    gaussian_filter,
    map_coordinates,
    median_filter,
)

import ctrecon
from ctrecon.scan.portable import rebased
from ctrecon.simulation.simulator import Simulation

PHANTOMS = {
    "one material, 3,000 photons": ("disc", "photon_counting", {"photons": 3e3}),
    "two, interleaved dual kVp": ("head", "dual_kvp", {}),
    "three": ("contrast", "photon_counting", {}),
    "three, a tenth of the dose": ("contrast", "photon_counting", {"photons": 2e4}),
    "three, 45 views": ("contrast", "k_edge", {"view_count": 45}),
    "three with gold, 29 mm across": ("mouse", "k_edge", {}),
    "four": ("four_materials", "k_edge", {}),
    "cone beam": ("balls", "cone", {}),
    "helical": ("balls", "helical", {}),
}


def worst_mean(result: ctrecon.Result, simulation: Simulation) -> float:
    """The largest relative error of a region's mean, over the materials that it holds."""
    pairs = (
        (result.materials[name][mask], truth[mask])
        for mask in simulation.regions.values()
        for name, truth in simulation.truth.items()
    )
    return max(abs(found.mean() / true.mean() - 1) for found, true in pairs if true.mean() > 1e-3)


def five_bin(data: Path, **options: object) -> tuple[ctrecon.Result, list[float], float]:
    """The result, each map's RMSE in mg/cm³, and the worst error of a material's mean in its own region."""
    folder = data / "five_bin_benchmark"
    result, truth = ctrecon.reconstruct(folder / "scan.toml", **options), dict(np.load(folder / "truth.npz"))
    bias = max(
        abs(image[truth[f"roi_{name}"]].mean() / truth[name][truth[f"roi_{name}"]].mean() - 1)
        for name, image in result.materials.items()
    )
    return result, [1000 * measures["rmse"] for measures in result.compare(truth).values()], bias


def xcist_rods(data: Path, **options: object) -> tuple[ctrecon.Result, list[tuple[float, float]]]:
    """With bone as a third material: the result, and each rod's true and found mg/cm³, three pixels from its rim."""
    described = ctrecon.load_scan(data / "xcist" / "scan.toml").description
    acquisitions = rebased(described, data / "xcist", None)["acquisition"]
    result = ctrecon.reconstruct(ctrecon.Scan(["water", "iodine", "bone"], described["image"], acquisitions), **options)
    rows, columns = np.indices(described["image"]["shape"])
    found = []
    for rod in json.loads((data / "xcist" / "rods.json").read_text()):
        inside = np.hypot(rows - rod["row"], columns - rod["column"]) < rod["radius_pixels"] - 3
        found.append((rod["mg_cm3"], 1000 * float(result.materials[rod["material"]][inside].mean())))
    return result, found


def variant(path: Path, copy: Path, **changes: object) -> Path:
    """A copy of a description, with those keys changed in each acquisition."""
    description = rebased(tomllib.loads(path.read_text()), path.parent, None)
    description["acquisition"] = [keys | changes for keys in description["acquisition"]]
    copy.write_text(tomli_w.dumps(description))
    return copy


def depths(image: np.ndarray, pixel_mm: float) -> np.ndarray:
    """Each pixel's distance in mm from the outside of the object."""
    return distance_transform_edt(binary_fill_holes(image > np.percentile(image, 80) / 2)) * pixel_mm


def disc(result: ctrecon.Result) -> tuple[float, float]:
    """The mean density, and the rim (1.5 to 4 mm deep) over the centre (the middle 20 mm)."""
    depth = depths(image := result.materials["pmma"], result.pixel_mm)
    return image[depth > 1.5].mean(), image[(depth > 1.5) & (depth < 4)].mean() / image[depth > depth.max() - 10].mean()


def calibrated_disc(data: Path, folder: Path) -> tuple[float, float]:
    even = variant(data / "acrylic_disc" / "scan.toml", folder / "even.toml", views={"start": 0, "step": 2})
    ctrecon.calibrate(even).save(folder / "disc.toml")
    return disc(ctrecon.reconstruct(variant(folder / "disc.toml", folder / "odd.toml", views={"start": 1, "step": 2})))


def quail(data: Path, folder: Path) -> dict:
    """Soft tissue is what is within 10 % of the object's median at 50 keV, two pixels from anything else."""
    ctrecon.calibrate(data / "quail" / "scan.toml").save(folder / "quail.toml")
    result = ctrecon.reconstruct(folder / "quail.toml")
    (water, bone), mono = result.materials.values(), result.monoenergetic(50)
    depth = depths(mono, result.pixel_mm)
    soft = binary_erosion(np.abs(mono / np.median(mono[depth > 0]) - 1) < 0.1, iterations=2)
    layers = [water[soft & (depth > near) & (depth <= near + 4)].mean() for near in range(2, 22, 4)]
    return {
        "water": water[soft].mean(),
        "flatness": np.ptp(layers) / np.mean(layers),
        "stray bone": np.abs(bone[soft]).mean(),
        "bone": np.percentile(bone, 99.8),
        "residuals": result.residuals,
    }


def slab_calibration(folder: Path, per_pixel: bool = False) -> tuple[float, float]:
    """Iodine's worst error without and with it, on a detector that is not what its description says."""

    def hardware(aluminium: float, shift: float) -> dict:
        detector = {
            "kind": "counting",
            "sensor": "CdTe",
            "thickness_mm": 1.6,
            "thresholds_keV": [t + shift for t in (22, 34, 51, 65, 82)],
        }
        return {"spectra": None, "tube": {"kvp": 120, "filters_mm": {"Al": aluminium}}, "detector": detector}

    # 10 % of the open beam is lost, and a third of those pulses pile up.
    true = hardware(5, 3) | {"gain_spread": 0.02, "dead_time_ns": 555.6, "exposure_ms": 1000, "pileup": 0.3}
    simulation = ctrecon.simulate("contrast", "photon_counting", **true)
    keys = simulation.scan.description["acquisition"][0]
    slabs = []
    for n, (pmma, aluminium) in enumerate((p, a) for p in (0, 40, 100, 180) for a in (0, 5, 15)):
        shapes = [
            {"kind": "box", "size_mm": [400, mm + 1e-9], "g_cm3": {name: d}}
            for name, mm, d in (("pmma", pmma, 1.19), ("Al", aluminium, 2.699))
        ]
        (folder / "slab.toml").write_text(
            tomli_w.dumps({"materials": ["pmma", "Al"], "image": {"shape": [16, 16], "pixel_mm": 1}, "shape": shapes})
        )
        still = {
            "pitch_mm": keys["pitch_mm"],
            "column_count": keys["counts"].shape[-1],
            "angles_deg": [0.0],
            "noise": False,
        }
        mean = ctrecon.simulate(folder / "slab.toml", "photon_counting", **true, **still).scan.description[
            "acquisition"
        ][0]["counts"]
        np.save(folder / f"slab{n}.npy", np.random.default_rng(n).poisson(np.repeat(mean, 200, 1)))
        slabs.append({"counts": f"slab{n}.npy", "mm": {"pmma": pmma, "Al": aluminium}})
    (folder / "slabs.toml").write_text(tomli_w.dumps({"slab": slabs}))
    known = {
        key: keys[key]
        for key in ("counts", "axes", "geometry", "angles_deg", "pitch_mm", "source_axis_mm", "source_detector_mm")
    }
    known |= hardware(4, 0) | {"flat": folder / "slab0.npy"}

    def error(**more: object) -> float:
        scan = ctrecon.Scan(["water", "iodine", "gadolinium"], simulation.scan.description["image"], **known, **more)
        iodine = Simulation(scan, {"iodine": simulation.truth["iodine"]}, simulation.regions)
        return scan, worst_mean(ctrecon.reconstruct(scan, iterations=40), iodine)

    scan, before = error()
    ctrecon.calibrate(scan, slabs=folder / "slabs.toml", per_pixel=per_pixel).save(folder / "fitted.toml")
    return before, error(calibration=folder / "fitted.calibration.h5")[1]


def single_energy(data: Path, name: str, **changes: object) -> ctrecon.Scan:
    """Their energies and pixel sizes are unknown, so the densities are on no true scale."""
    keys = {"geometry": "parallel", "axis_column": "auto", "energy_keV": 30, "pitch_mm": 0.1} | changes
    if name == "tooth":
        arrays = {
            key: f"{data}/tooth/tooth.h5:exchange/{inside}"
            for key, inside in (
                ("counts", "data"),
                ("flat", "data_white"),
                ("dark", "data_dark"),
                ("angles_deg", "theta"),
            )
        }
        return ctrecon.Scan(["water"], axes=["view", "row", "column"], **arrays, **keys)
    counts = data / "dead_pixels" / "sinogram_360_neutron_image.tif"
    return ctrecon.Scan(
        ["water"], counts=counts, flat=46900, axes=["view", "column"], angles_deg={"step": 360 / 458}, **keys
    )


def rings(image: np.ndarray) -> float:
    """The strongest ring over the object's level: a ridge in the radius that lasts through a quarter turn or more."""
    image = image.reshape(-1, *image.shape[-2:])[0]
    radii, angles = np.arange(12, len(image) // 2 - 8)[:, None], np.linspace(0, 2 * np.pi, 360, endpoint=False)
    polar = map_coordinates(
        image, (len(image) - 1) / 2 + np.array([radii * np.sin(angles), radii * np.cos(angles)]), order=1
    )
    ridges = np.median((polar - median_filter(polar, (9, 1))).reshape(len(radii), 4, -1), 2)
    return float(np.abs(ridges).max() / np.percentile(gaussian_filter(image, 3), 99))
