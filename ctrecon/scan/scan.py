"""A scan: its materials, its image and its acquisitions."""

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any, Never

from ctrecon.errors import InputError, about
from ctrecon.io.arguments import OMITTED, ArraySource, as_path, given_keywords
from ctrecon.io.text import read_toml
from ctrecon.scan.acquisition import Acquisition
from ctrecon.scan.description import AcquisitionKeys, ScanKeys
from ctrecon.scan.hardware import build_materials
from ctrecon.scan.image import image_grid
from ctrecon.scan.portable import files_of


class Scan:
    """A scan, from the keys of a scan description. Wherever that names a file, a NumPy or CuPy array will do.

    The keys of a lone acquisition may be given directly:

        Scan(["water", "iodine"], counts=counts, axes=["bin", "view", "column"], geometry="parallel", ...)

    A scan can be pickled. Arrays in memory go with it; files are named in full, and opened again when they are read.

    Args:
        materials: One to six materials: each a name or formula, or a dict of `name` with `formula` or `table`, and
            optionally `density_g_cm3`. Required.
        image: `shape`, as [row, column] or [slice, row, column], and `pixel_mm`. Default: the field of view, at the
            detector's resolution.
        acquisition: A dict of the keys below for each tube setting. Default: one acquisition, from the keywords.
        counts: The data as recorded, with the axes that `axes` names. Give this or `minus_log`.
        minus_log: The data as −ln(I/I₀), with the axes that `axes` names.
        axes: The stored order of "bin", "view", "row" and "column", of which "bin" and "row" may be absent; or of "bin"
            and "ray" for a matrix. Required.
        flat: Counts in air, with the axes of `counts` or fewer; views are averaged. Default: none, and the open beam
            comes from `photons`, `spectra` or the brightest rays.
        dark: Counts with no beam, with the axes of `counts` or fewer. Default: none.
        mask: Not zero where a value is to be left out, with the axes of `counts` or fewer. Default: none.
        cumulative: Whether each channel counts everything above its threshold. Default: False.
        photons: The count on a ray through air: one number for all bins together, or [bin]. Default: from `flat` or
            `spectra`, or else from the data.
        views: The views to use, as {"start": 0, "stop": 100, "step": 2}. Default: all.
        rows: The detector rows to use, in the form of `views`. Default: all.
        geometry: "parallel", "fan", "cone" or "matrix". Required.
        angles_deg: Angles [view] in degrees, or {"start", "step"}, or {"start", "stop"} with `stop` after the last.
            Give this, `angles_rad` or `vectors_mm`.
        angles_rad: The same in radians, in place of `angles_deg`.
        vectors_mm: [view, 12] in mm, in place of the angles, pitch, distances and offsets: the source (or the rays'
            direction), the detector's centre, and its steps to the next column and row. Default: none.
        matrix_cm: For matrix geometry, a SciPy sparse matrix [ray, pixel] of lengths in cm, or its .npz file.
        pitch_mm: The detector's pitch in mm: one number, or [row, column]. Required with angles. Beside
            `vectors_mm`, it scales steps of length 1.
        source_axis_mm: From the source to the rotation axis, in mm. Required for a fan or cone with angles.
        source_detector_mm: From the source to the detector, in mm. Required for a fan or cone with angles.
        axis_column: The column, counted from 0, where the axis lands, or "auto" to find it. Default: the middle.
        centre_row: The row, counted from 0, where the orbit's plane meets the detector. Default: the middle.
        offset_mm: How far the detector's middle lies from the central ray, as [row, column] in mm, in place of
            `centre_row` and `axis_column`. Default: none.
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
        calibration: A calibration file, as "file" or "file:entry". It overrides the spectra, bowtie, glare, scatter
            level and dead time. Default: none.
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

    def __init__(
        self,
        materials: Sequence[str | Mapping[str, Any]],
        image: Mapping[str, Any] | None = None,
        acquisition: Sequence[Mapping[str, Any]] | Mapping[str, Any] | None = None,
        *,
        counts: ArraySource = OMITTED,
        minus_log: ArraySource = OMITTED,
        axes: Sequence[str] = OMITTED,
        flat: ArraySource = OMITTED,
        dark: ArraySource = OMITTED,
        mask: ArraySource = OMITTED,
        cumulative: bool = OMITTED,
        photons: float | Sequence[float] | None = OMITTED,
        views: Mapping[str, int] = OMITTED,
        rows: Mapping[str, int] = OMITTED,
        geometry: str = OMITTED,
        angles_deg: ArraySource = OMITTED,
        angles_rad: ArraySource = OMITTED,
        vectors_mm: ArraySource = OMITTED,
        matrix_cm: ArraySource = OMITTED,
        pitch_mm: float | Sequence[float] | None = OMITTED,
        source_axis_mm: float | None = OMITTED,
        source_detector_mm: float | None = OMITTED,
        axis_column: float | str | None = OMITTED,
        centre_row: float | None = OMITTED,
        offset_mm: Sequence[float] | None = OMITTED,
        feed_mm_per_turn: float | None = OMITTED,
        heights_mm: ArraySource = OMITTED,
        curved: bool = OMITTED,
        tilt_deg: float | Sequence[float] = OMITTED,
        spectra: ArraySource = OMITTED,
        energies_keV: ArraySource = OMITTED,
        spectra_axes: Sequence[str] | None = OMITTED,
        energy_unit: str | None = OMITTED,
        energy_keV: float | None = OMITTED,
        tube: Mapping[str, Any] | None = OMITTED,
        detector: Mapping[str, Any] | None = OMITTED,
        bowtie: Mapping[str, Any] | None = OMITTED,
        calibration: str | Path | None = OMITTED,
        scatter: ArraySource = OMITTED,
        glare: float = OMITTED,
        glare_mm: float | None = OMITTED,
        object_scatter: float = OMITTED,
        object_scatter_mm: float | None = OMITTED,
        dead_time_ns: float = OMITTED,
        exposure_ms: float | None = OMITTED,
        paralysable: bool = OMITTED,
        pileup: float = OMITTED,
        **unknown: Never,
    ) -> None:
        keys = given_keywords(locals(), AcquisitionKeys.model_fields) | unknown
        if "pixel_mm" in unknown:
            raise InputError(
                "pixel_mm: give the size of the maps' pixels as image={'pixel_mm': ...}, and the detector's as pitch_mm"
            )
        if "shape" in unknown:
            raise InputError("shape: give the shape of the maps as image={'shape': ...}")
        if keys and acquisition is not None:
            raise InputError(f"put {', '.join(keys)} inside each acquisition")
        image = {} if image is None else image
        acquisition = keys if acquisition is None else acquisition
        self._read({"materials": materials, "image": image, "acquisition": acquisition}, None)

    def __repr__(self) -> str:
        lines = [
            f"Scan of {', '.join(material.name for material in self.materials)}",
            f"image: {' × '.join(map(str, self.grid.shape))} at {10 * self.grid.pixel:.4g} mm",
            *(acquisition.in_brief() for acquisition in self.acquisitions),
        ]
        return "\n  ".join(lines)

    def _read(self, description: dict[str, Any], path: Path | None) -> None:
        self.description, self.path = description, path
        self.folder = path.parent.absolute() if path else Path.cwd()
        with about(path) if path else nullcontext():
            keys = ScanKeys.parse(description)
            self.format = keys.ctrecon_format
            self.materials = build_materials(keys.materials, self.folder)
            self.acquisitions = []
            for n, given in enumerate(keys.acquisition):
                with about(f"acquisition[{n}]"):
                    self.acquisitions.append(Acquisition(given, self.folder, n, f"{path}: " if path else ""))
                    self.acquisitions[-1].response.spectra.through(self.materials)
            bins = sum(acquisition.layout.bins for acquisition in self.acquisitions)
            if bins < len(self.materials):
                names = ", ".join(material.name for material in self.materials)
                raise InputError(f"materials: {bins} bins cannot tell {len(self.materials)} materials apart ({names})")
            with about("image"):
                self.grid = image_grid(keys.image, [a.placement.geometry for a in self.acquisitions])

    def files(self) -> set[Path]:
        """The description's own file, and those that it names."""
        return files_of(self.description, self.folder) | ({self.path.resolve()} if self.path else set())


def described(description: dict[str, Any], path: Path) -> Scan:
    """The scan that `path` would hold, were this description in it."""
    scan = Scan.__new__(Scan)
    scan._read(description, path)
    return scan


def load_scan(path: str | Path) -> Scan:
    """Read a scan description. Its arrays are checked now, and read when they are needed."""
    path = as_path("path", path)
    return described(read_toml(path), path)
