"""Simulated scans: exact line integrals of a phantom, through the whole spectrum, with a real detector's faults."""

import re
import shutil
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Never

import numpy as np
import tomli_w
from pydantic import Field

from ctrecon.backend.base import limited_threads
from ctrecon.errors import InputError, about
from ctrecon.io import assets
from ctrecon.io.arguments import OMITTED, ArraySource, as_flag, as_integer, as_path, given_keywords, refuse_unknown
from ctrecon.io.arrays import open_array
from ctrecon.io.output import atomic, reserved, together, write_text
from ctrecon.io.progress import steps
from ctrecon.io.schema import Count, Fraction, Keys, OneOrMore
from ctrecon.io.text import read_toml
from ctrecon.physics.spectra import expected
from ctrecon.projectors.geometry import Beams
from ctrecon.scan.acquisition import Acquisition, of_views
from ctrecon.scan.description import FORMAT, AcquisitionKeys
from ctrecon.scan.hardware import count_bins
from ctrecon.scan.phantom import Phantom
from ctrecon.scan.portable import files_named_in, rebased
from ctrecon.scan.scan import Scan, described

_RAYS = 1 << 15  # at a time
_MOST_VALUES = 2 * 10**9
_MOST_POISSON = 9.2e18  # NumPy draws counts as 64-bit integers
_PHOTONS = 1e5
_VIEWS_PER_PIXEL = 1.4  # across the image: near the π/2 that samples its rim fully
_IMAGE_MM_PER_RADIUS_CM = 21  # the phantom's diameter, with 5 % to spare
_GLARE_PASSES = 6  # glare and scatter spread the signal that includes them, so they are found by iteration
# The keys of a scan that speak of its data, which a scanner does not have.
DATA_KEYS = ("counts", "minus_log", "axes", "flat", "dark", "mask", "matrix_cm", "views", "rows", "calibration")


class ScannerKeys(Keys):
    acquisition: Annotated[list[dict[str, Any]], OneOrMore, Field(min_length=1)]


class SimulatorKeys(Keys):
    """The keys that a scanner's acquisition has beyond those of a scan."""

    view_count: Count | None = None
    row_count: Count | None = None
    column_count: Count | None = None
    turns: Annotated[float, Field(gt=0, le=_MOST_VALUES)] | None = None
    view_offset: Fraction = 0
    gain_spread: Fraction = 0
    flat_frames: Count | None = None


@dataclass(frozen=True, repr=False)
class Simulation:
    scan: Scan
    truth: dict[str, np.ndarray]  # each map in g/cm³
    regions: dict[str, np.ndarray]  # a mask for each named shape
    _inputs: frozenset[Path] = frozenset()  # the files that it was made from

    def __repr__(self) -> str:
        return f"Simulation: {self.scan!r}\n  regions: {', '.join(self.regions) or 'none'}"

    def save(self, folder: str | Path, *, overwrite: bool = True) -> Path:
        """Write scan.toml with its arrays, and truth.npz. Returns the path of the first."""
        folder = as_path("folder", folder)
        description, side_files = self._on_disk()
        truth: dict[str, Any] = self.truth | {f"roi_{name}": mask for name, mask in self.regions.items()}
        paths = [folder / name for name in ("scan.toml", "truth.npz", *side_files)]
        with reserved(paths, as_flag("overwrite", overwrite), self._inputs), together():
            with atomic(folder / "truth.npz") as partial:
                np.savez_compressed(partial, **truth)
            for name, content in side_files.items():
                with atomic(folder / name) as partial:
                    shutil.copyfile(content, partial) if isinstance(content, Path) else np.save(partial, content)
            write_text(folder / "scan.toml", tomli_w.dumps(rebased(description, folder, folder)))
        return folder / "scan.toml"

    def _on_disk(self) -> tuple[dict[str, Any], dict[str, np.ndarray | Path]]:
        """The description as it is saved, and what goes into each file that it names."""
        listed = []
        side_files: dict[str, np.ndarray | Path] = {}
        for n, keys in enumerate(self.scan.description["acquisition"]):
            names = _side_files(n, keys)
            side_files |= {name: Path(keys[key]) if key == "spectra" else keys[key] for key, name in names.items()}
            listed.append(keys | names)
        return self.scan.description | {"acquisition": listed}, side_files


def _side_files(n: int, keys: dict[str, Any]) -> dict[str, str]:
    """By key, the files that a saved acquisition has beside it. A preset's spectra are copied."""
    names = {"counts": f"counts_{n}.npy"}
    if "flat" in keys or keys.get("flat_frames"):
        names["flat"] = f"flat_{n}.npy"
    if isinstance(spectra := keys.get("spectra"), str) and Path(spectra).parent == assets.folder("spectra").resolve():
        names["spectra"] = Path(spectra).name
    return names


def planned_files(phantom: str, scanner: str) -> tuple[list[str], set[Path]]:
    """Before simulating: the names of the files that `save` will write, and the files that are read."""
    with about("phantom"):
        phantom_path = assets.find("phantoms", phantom)
    path, acquisitions = _read_scanner(Path(scanner))
    names = [name for n, keys in enumerate(acquisitions) for name in _side_files(n, keys).values()]
    return ["scan.toml", "truth.npz", *dict.fromkeys(names)], files_named_in(phantom_path) | files_named_in(path)


def _read_scanner(scanner: Path) -> tuple[Path, list[dict[str, Any]]]:
    with about("scanner"):
        path = assets.find("spectra", scanner)
        listed = read_toml(path)
    with about(path):
        return path, rebased(ScannerKeys.parse(listed).acquisition, path.parent, None)


def simulate(
    phantom: str | Path,
    scanner: str | Path,
    *,
    seed: int = 0,
    noise: bool = True,
    threads: int | None = None,
    view_count: int | None = OMITTED,
    row_count: int | None = OMITTED,
    column_count: int | None = OMITTED,
    turns: float | None = OMITTED,
    view_offset: float | None = OMITTED,
    gain_spread: float | None = OMITTED,
    flat_frames: int | None = OMITTED,
    cumulative: bool | None = OMITTED,
    photons: float | Sequence[float] | None = OMITTED,
    geometry: str | None = OMITTED,
    angles_deg: ArraySource = OMITTED,
    angles_rad: ArraySource = OMITTED,
    vectors_mm: ArraySource = OMITTED,
    pitch_mm: float | Sequence[float] | None = OMITTED,
    source_axis_mm: float | None = OMITTED,
    source_detector_mm: float | None = OMITTED,
    axis_column: float | str | None = OMITTED,
    centre_row: float | None = OMITTED,
    offset_mm: Sequence[float] | None = OMITTED,
    feed_mm_per_turn: float | None = OMITTED,
    heights_mm: ArraySource = OMITTED,
    curved: bool | None = OMITTED,
    tilt_deg: float | Sequence[float] | None = OMITTED,
    spectra: ArraySource = OMITTED,
    energies_keV: ArraySource = OMITTED,
    spectra_axes: Sequence[str] | None = OMITTED,
    energy_unit: str | None = OMITTED,
    energy_keV: float | None = OMITTED,
    tube: Mapping[str, Any] | None = OMITTED,
    detector: Mapping[str, Any] | None = OMITTED,
    bowtie: Mapping[str, Any] | None = OMITTED,
    scatter: ArraySource = OMITTED,
    glare: float | None = OMITTED,
    glare_mm: float | None = OMITTED,
    object_scatter: float | None = OMITTED,
    object_scatter_mm: float | None = OMITTED,
    dead_time_ns: float | None = OMITTED,
    exposure_ms: float | None = OMITTED,
    paralysable: bool | None = OMITTED,
    pileup: float | None = OMITTED,
    **unknown: Never,
) -> Simulation:
    """Scan a phantom: exact line integrals, through the whole spectrum, with a real detector's faults.

    Each keyword from `view_count` on replaces that key in all of the scanner's acquisitions, and None removes it. One
    that is omitted keeps the scanner's value; its default below holds where the scanner has none.

    Args:
        phantom: The name of a preset, such as "contrast" or "trunk", or a TOML file. Required.
        scanner: The name of a preset, such as "photon_counting" or "dual_kvp", or a TOML file. Required.
        seed: Of the noise and the gains, a whole number from 0. It leaves the phantom's speckle as it is. Default: 0.
        noise: Whether to draw Poisson counts, rather than give their means. Default: True.
        threads: The most CPU threads to use. Default: every core that the process may use.
        view_count: The number of views. Default: 1.4 for each pixel across the image, in each turn.
        row_count: The detector's rows. Default: enough for the image's slices.
        column_count: The detector's columns. Default: enough for the phantom.
        turns: The turns that the views span. Default: 0.5 in parallel beam, and otherwise 1.
        view_offset: The first angle, in steps from 0 to 1. Default: 0.
        gain_spread: The deviation of each pixel's log gain, from 0 to 1. Default: 0.
        flat_frames: The frames that are averaged into a flat field. Default: no flat is made.
        cumulative: Whether each channel counts everything above its threshold. Default: False.
        photons: The count on a ray through air: one number for all bins together, or [bin]. Default: the sums of
            `spectra`, or else 1e5.
        geometry: "parallel", "fan" or "cone". The scanner or the call must give it.
        angles_deg: Angles [view] in degrees, or {"start", "step"}, or {"start", "stop"} with `stop` after the last.
            Default: even steps over `turns`.
        angles_rad: The same in radians, in place of `angles_deg`.
        vectors_mm: [view, 12] in mm, in place of the angles, pitch, distances and offsets: the source (or the rays'
            direction), the detector's centre, and its steps to the next column and row. Default: none.
        pitch_mm: The detector's pitch in mm: one number, or [row, column]. Default: the image's pixel, magnified.
        source_axis_mm: From the source to the rotation axis, in mm. Required for a fan or cone with angles.
        source_detector_mm: From the source to the detector, in mm. Required for a fan or cone with angles.
        axis_column: The column, counted from 0, where the axis lands, or "auto" to find it. Default: the middle.
        centre_row: The row, counted from 0, where the orbit's plane meets the detector. Default: the middle.
        offset_mm: How far the detector's middle lies from the central ray, as [row, column] in mm. Default: none.
        feed_mm_per_turn: The rise of a helix centred on z = 0, in mm a turn. Default: a circle.
        heights_mm: The source's z [view] in mm, in place of `feed_mm_per_turn`. Default: 0.
        curved: Whether the detector is a cylinder about the source, with the pitch along its arc. Default: False.
        tilt_deg: Up to three turns of the detector in degrees: about the central ray, a row and z. Default: none.
        spectra: Each bin's expected counts in air: a table [energy, 1 + bin] whose first column is the energy, or an
            array with `energies_keV`. Give this, `tube` or `energy_keV`.
        energies_keV: The energies [energy] of an array of `spectra`, in keV. Default: its first column.
        spectra_axes: The stored order of "energy", "bin", "row" and "column" in `spectra`. Default: energy, then bin.
        energy_unit: "eV", "keV" or "MeV", for a table of `spectra`. Default: told from its title or range.
        energy_keV: The energy of a monochromatic beam in keV, in place of `spectra`.
        tube: In place of `spectra`, and with `detector`: `kvp` or `spectrum`, and optionally `anode` ("W"),
            `anode_angle_deg` (12) and `filters_mm` by material.
        detector: `kind` ("counting" or "integrating"), and optionally `sensor` with `thickness_mm`, `thresholds_keV`
            [bin], `fluorescence`, `pixel_mm`, `cloud_um`, `blur_keV`, `tail` or a measured `response`. Required with
            `tube`.
        bowtie: `material`, and `thickness_mm` as a list spread evenly over the columns. Default: none.
        scatter: A share of the open beam from 0 to 1, as a number or a list [bin]; or an array of counts with the axes
            of the data. Default: none.
        glare: The share of the signal, from 0 to 1, that is spread over the detector. Default: 0.
        glare_mm: The deviation of the glare's Gaussian, in mm. Default: it is spread evenly over the view.
        object_scatter: The ratio of scatter to primary behind a wide slab, for each unit of −ln T. Default: 0.
        object_scatter_mm: The deviation of that scatter's kernel on the detector, in mm. Required with it.
        dead_time_ns: The counter's dead time in ns. Default: 0.
        exposure_ms: The time over which a view is counted, in ms. Required with `dead_time_ns`.
        paralysable: Whether a pulse during the dead time prolongs it. Default: False.
        pileup: The part of the dead time, from 0 to 1, within which two pulses add their energies. Default: 0.
    """
    changes = given_keywords(locals(), _scanner_keys()) | unknown
    refuse_unknown(unknown, [*_scanner_keys(), *DATA_KEYS])
    seed, noise = as_integer("seed", seed), as_flag("noise", noise)
    if seed < 0:
        raise InputError(f"seed: should not be negative, and is {seed}")
    phantom = as_path("phantom", phantom, "a preset's name or a path")
    scanner = as_path("scanner", scanner, "a preset's name or a path")
    with about("phantom"):
        body = Phantom(phantom)
    path, acquisitions = _read_scanner(scanner)
    with limited_threads(threads), _blaming_arguments(changes, path):
        return _simulate(body, path, [keys | changes for keys in acquisitions], seed, noise)


@contextmanager
def _blaming_arguments(names: Iterable[str], scanner: Path) -> Iterator[None]:
    """An error in a key that the caller gave names that argument, and not the scanner's file."""
    try:
        yield
    except InputError as error:
        cause = re.sub(rf"^{re.escape(str(scanner))}: acquisition\[\d+\](: |\.)", "", str(error))
        if re.split(r"\W", cause)[0] in names:
            raise InputError(cause) from None
        raise


def _simulate(body: Phantom, path: Path, acquisitions: list[dict[str, Any]], seed: int, noise: bool) -> Simulation:
    """`path` is the scanner's file."""
    filled = []
    for n, given in enumerate(acquisitions):
        with about(f"{path}: acquisition[{n}]"):
            filled.append(_fill({key: value for key, value in given.items() if value is not None}, body))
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
    scan = described(description, path)
    return Simulation(scan, *body.draw(scan.grid), frozenset(scan.files() | files_named_in(body.path)))


def _scanner_keys() -> list[str]:
    return [key for key in (*AcquisitionKeys.model_fields, *SimulatorKeys.model_fields) if key not in DATA_KEYS]


def _image(body: Phantom) -> tuple[float, list[int]]:
    keys, width = body.keys.image, _IMAGE_MM_PER_RADIUS_CM * body.radius()
    pixel = keys.pixel_mm or width / max((keys.shape or [256])[-2:])
    return pixel, keys.shape or [int(np.ceil(width / pixel))] * 2


def _fill(given: dict[str, Any], body: Phantom) -> tuple[dict[str, Any], SimulatorKeys]:
    """A scan's keys, with zeros for counts. What the scanner leaves open is made to suit the phantom."""
    refuse_unknown(given, [*_scanner_keys(), *DATA_KEYS])
    for key in given.keys() & DATA_KEYS:
        raise InputError(f"{key} belongs in a scan description, not in a scanner")
    extras = SimulatorKeys.parse({key: given.pop(key) for key in SimulatorKeys.model_fields if key in given})
    given = {"counts": 0, "axes": ["bin", "view", "row", "column"]} | given
    # The angles and the pitch are yet to be chosen, but other keys are checked against them.
    stand_ins = {} if given.keys() & {"angles_deg", "angles_rad", "vectors_mm"} else {"angles_deg": 0}
    stand_ins |= {} if given.keys() & {"pitch_mm", "vectors_mm"} else {"pitch_mm": 1}
    keys = AcquisitionKeys.parse(given | stand_ins)
    (pixel, shape), radius = _image(body), 10 * body.radius()
    to_axis = keys.source_axis_mm or np.inf
    if radius >= 0.9 * to_axis:
        raise InputError(f"source_axis_mm = {to_axis:g} is too near for a phantom {2 * radius:.0f} mm across")
    zoom = (keys.source_detector_mm or 1) / (keys.source_axis_mm or 1)
    pitch = keys.pitch_mm if keys.pitch_mm and "pitch_mm" in given else [pixel * zoom]
    if "pitch_mm" in stand_ins:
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
            f"{(bins, views, rows, columns)} counts are more than the simulator's limit of {_MOST_VALUES:.0e}; "
            "lower view_count, row_count or column_count"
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
        if noise and np.max(counts / quantum) > _MOST_POISSON:
            keys = "photons and flat_frames give" if frames > 1 else "photons gives"
            raise InputError(f"{keys} counts above {_MOST_POISSON:.2g}, the most whose noise can be drawn")
        counts = quantum * random.poisson(counts / quantum) if noise else counts
        counts = np.cumsum(counts[::-1], 0)[::-1] if acquisition.keys.cumulative else counts
        return counts.reshape(*counts.shape[:2], beams.rows, beams.columns).astype(np.float32 if noise else float)

    parts, step = [], max(1, _RAYS // layout.pixels)
    for first in steps(range(0, beams.views, step), "Simulating"):
        views = range(first, min(first + step, beams.views))
        lines = body.through(beams.take(views))
        signal = primary = expected(shares, mu, lines)
        for _ in range(_GLARE_PASSES if response.glare or response.object_scatter else 1):
            background = acquisition.background(views, signal, of_views(open_beam, views))
            signal = primary if background is None else (1 - response.glare) * primary + background
        parts.append(record(signal, lines))
    arrays = {"counts": np.concatenate(parts, 1)}
    if extras.flat_frames:
        arrays["flat"] = record(np.ones(1), np.zeros((len(body.materials), 1, layout.pixels)), extras.flat_frames)
    return arrays
