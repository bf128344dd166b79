"""Simulated scans: exact line integrals of a phantom, through the whole spectrum, with a real detector's faults."""

import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import tomli_w
from pydantic import Field

from ctrecon.errors import InputError, about, suggest
from ctrecon.io import assets
from ctrecon.io.arrays import open_array
from ctrecon.io.output import atomic, claim, write_text
from ctrecon.io.schema import Count, Fraction, Keys, OneOrMore
from ctrecon.io.text import read_toml
from ctrecon.physics.spectra import expected
from ctrecon.projectors.geometry import Beams
from ctrecon.scan.acquisition import Acquisition, of_views
from ctrecon.scan.description import FORMAT, AcquisitionKeys
from ctrecon.scan.hardware import count_bins
from ctrecon.scan.phantom import Phantom
from ctrecon.scan.portable import rebased
from ctrecon.scan.scan import Scan, described

_RAYS = 1 << 15  # at a time
_MOST_VALUES = 2 * 10**9
_PHOTONS = 1e5
_VIEWS_PER_PIXEL = 1.4  # across the image: near the π/2 that samples its rim fully
_IMAGE_MM_PER_RADIUS_CM = 21  # the phantom's diameter, with 5 % to spare
_GLARE_PASSES = 6  # glare spreads the signal that includes it, so it is found by iteration


class ScannerKeys(Keys):
    acquisition: Annotated[list[dict[str, Any]], OneOrMore, Field(min_length=1)]


class SimulatorKeys(Keys):
    """The keys that a scanner's acquisition has beyond those of a scan."""

    view_count: Count | None = None
    row_count: Count | None = None
    column_count: Count | None = None
    turns: Annotated[float, Field(gt=0)] | None = None
    view_offset: Fraction = 0
    gain_spread: Fraction = 0
    flat_frames: Count | None = None


@dataclass(frozen=True)
class Simulation:
    scan: Scan
    truth: dict[str, np.ndarray]  # each map in g/cm³
    regions: dict[str, np.ndarray]  # a mask for each named shape

    def save(self, folder: str | Path, *, overwrite: bool = True) -> Path:
        """Write scan.toml with its arrays, and truth.npz. Returns the path of the first."""
        path = Path(folder) / "scan.toml"
        claim(path, overwrite)
        description = dict(self.scan.description)
        description["acquisition"] = [dict(keys) for keys in description["acquisition"]]
        for n, keys in enumerate(description["acquisition"]):
            for key, value in keys.items():
                if key in ("counts", "flat"):
                    keys[key] = f"{key}_{n}.npy"
                    with atomic(path.parent / keys[key]) as partial:
                        np.save(partial, value)
                elif (
                    key == "spectra"
                    and isinstance(value, str)
                    and Path(value).parent == assets.folder("spectra").resolve()
                ):
                    keys[key] = Path(value).name
                    with atomic(path.parent / keys[key]) as partial:
                        shutil.copyfile(value, partial)
        arrays: dict[str, Any] = self.truth | {f"roi_{name}": mask for name, mask in self.regions.items()}
        with atomic(path.parent / "truth.npz") as partial:
            np.savez_compressed(partial, **arrays)
        write_text(path, tomli_w.dumps(rebased(description, path.parent, path.parent)))
        return path


def simulate(
    phantom: str | Path, scanner: str | Path, *, seed: int = 0, noise: bool = True, **changes: Any
) -> Simulation:
    """Each is the name of a preset, or a file. Other keywords replace keys in each of the scanner's acquisitions."""
    body, path = Phantom(phantom), assets.find("spectra", scanner)
    listed = read_toml(path)
    if seed < 0:
        raise InputError(f"seed: should not be negative, and is {seed}")
    with about(path):
        acquisitions = rebased(ScannerKeys.parse(listed).acquisition, path.parent, None)
        filled = []
        for n, keys in enumerate(acquisitions):
            with about(f"acquisition[{n}]"):
                filled.append(_fill({k: v for k, v in (keys | changes).items() if v is not None}, body))
    description = {
        "ctrecon_format": FORMAT,
        "materials": rebased(body.description["materials"], body.path.parent, None),
    }
    description["acquisition"] = [keys for keys, _ in filled]
    # The image takes its slices from the scan, if the phantom's has too many or too few axes.
    pixel, shape = _image(body)
    natural = described(description | {"image": {"pixel_mm": pixel}}, path).grid.shape
    description["image"] = {"shape": [*natural[:-2], *shape][-len(natural) :], "pixel_mm": pixel}
    scan, random = described(description, path), np.random.default_rng(seed)
    for acquisition, (keys, extras) in zip(scan.acquisitions, filled, strict=True):
        keys |= _measure(acquisition, extras, body, random, noise)
    return Simulation(described(description, path), *body.draw(scan.grid))


def _image(body: Phantom) -> tuple[float, list[int]]:
    keys, width = body.keys.image, _IMAGE_MM_PER_RADIUS_CM * body.radius()
    pixel = keys.pixel_mm or width / max((keys.shape or [256])[-2:])
    return pixel, keys.shape or [int(np.ceil(width / pixel))] * 2


def _fill(given: dict[str, Any], body: Phantom) -> tuple[dict[str, Any], SimulatorKeys]:
    """A scan's keys, with zeros for counts. What the scanner leaves open is made to suit the phantom."""
    for key in given.keys() - (known := {*AcquisitionKeys.model_fields, *SimulatorKeys.model_fields}):
        raise InputError(f"unknown key {key!r}. {suggest(key, known)}")
    for key in given.keys() & {
        "counts",
        "minus_log",
        "axes",
        "flat",
        "dark",
        "mask",
        "matrix_cm",
        "views",
        "rows",
        "calibration",
    }:
        raise InputError(f"{key} belongs in a scan description, not in a scanner")
    extras = SimulatorKeys.parse({key: given.pop(key) for key in SimulatorKeys.model_fields if key in given})
    given = {"counts": 0, "axes": ["bin", "view", "row", "column"]} | given
    keys = AcquisitionKeys.parse(
        given | ({} if given.keys() & {"angles_deg", "angles_rad", "vectors_mm"} else {"angles_deg": 0})
    )
    (pixel, shape), radius = _image(body), 10 * body.radius()
    to_axis = keys.source_axis_mm or np.inf
    if radius >= 0.9 * to_axis:
        raise InputError(f"source_axis_mm = {to_axis:g} is too near for a phantom {2 * radius:.0f} mm across")
    zoom = (keys.source_detector_mm or 1) / (keys.source_axis_mm or 1)
    pitch = keys.pitch_mm or [pixel * zoom]
    if not (keys.pitch_mm or keys.sets("vectors_mm")):
        given["pitch_mm"] = pitch[0]
    columns = extras.column_count or 16 * int(
        np.ceil((radius * 1.02 / np.sqrt(1 - (radius / to_axis) ** 2) + 2 * pixel) * zoom / pitch[-1] / 8)
    )
    slices = shape[0] if len(shape) == 3 and keys.geometry != "fan" else 1
    rows = extras.row_count or (1 if slices == 1 else int(np.ceil(slices * pixel * zoom / pitch[0] - 1e-9)))
    turns = extras.turns or (0.5 if keys.geometry == "parallel" else 1)
    views = extras.view_count or int(np.ceil(_VIEWS_PER_PIXEL * max(shape[-2:]) * max(1, turns)))
    if not given.keys() & {"angles_deg", "angles_rad", "vectors_mm"}:
        given["angles_deg"] = {"start": extras.view_offset * 360 * turns / views, "step": 360 * turns / views}
    for key in ("angles_deg", "angles_rad", "vectors_mm"):
        if key in given and not isinstance(given[key], dict):
            with about(key):
                views = max(open_array(given[key], Path()).size // (12 if key == "vectors_mm" else 1), 1)
    if keys.tube or keys.energy_keV:
        given.setdefault("photons", _PHOTONS)
    if (bins := count_bins(keys, Path())) * views * rows * columns > _MOST_VALUES:
        raise InputError(
            f"{(bins, views, rows, columns)} counts are more than the simulator's limit of {_MOST_VALUES:.0e}"
        )
    return given | {"counts": np.broadcast_to(np.uint8(0), (bins, views, rows, columns))}, extras


def _measure(
    acquisition: Acquisition, extras: SimulatorKeys, body: Phantom, random: np.random.Generator, noise: bool
) -> dict[str, np.ndarray]:
    beams, response, layout = acquisition.placement.geometry, acquisition.response, acquisition.layout
    assert isinstance(beams, Beams)
    spectra, mu = response.spectra.through(body.materials)
    shares, stated = spectra.shares(), acquisition.stated_open_beam()
    assert stated is not None
    open_beam = stated * np.exp(extras.gain_spread * random.standard_normal((layout.bins, 1, layout.pixels)))
    squares = shares * spectra.energies.reshape(-1, *[1] * (shares.ndim - 1))

    def record(signal: np.ndarray, lines: np.ndarray, frames: int = 1) -> np.ndarray:
        counts, quantum = open_beam * signal, np.ones(1) / frames
        if response.dead_time:
            counts = acquisition.dead_time().record(counts)
        if acquisition.integrating:  # the harder the beam, the larger each photon's share of the signal
            quantum = quantum * expected(squares / squares.sum(0), mu, lines) / expected(shares, mu, lines)
        counts = quantum * random.poisson(counts / quantum) if noise else counts
        counts = np.cumsum(counts[::-1], 0)[::-1] if acquisition.keys.cumulative else counts
        return counts.reshape(*counts.shape[:2], beams.rows, beams.columns).astype(np.float32 if noise else float)

    parts, step = [], max(1, _RAYS // layout.pixels)
    for first in range(0, beams.views, step):
        views = range(first, min(first + step, beams.views))
        lines = body.through(beams.take(views))
        signal = primary = expected(shares, mu, lines)
        for _ in range(_GLARE_PASSES if response.glare else 1):
            background = acquisition.background(views, signal, of_views(open_beam, views))
            signal = primary if background is None else (1 - response.glare) * primary + background
        parts.append(record(signal, lines))
    arrays = {"counts": np.concatenate(parts, 1)}
    if extras.flat_frames:
        arrays["flat"] = record(np.ones(1), np.zeros((len(body.materials), 1, layout.pixels)), extras.flat_frames)
    return arrays
