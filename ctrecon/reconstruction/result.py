"""A reconstruction's result, and its file. docs/results.md gives the format."""

import html
import json
import logging
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ctrecon._version import __version__
from ctrecon.analysis import derived, regions, volumes
from ctrecon.analysis.places import PlacedGrid
from ctrecon.analysis.volumes import Volume
from ctrecon.backend.base import limited_threads
from ctrecon.errors import InputError, about
from ctrecon.io import stored
from ctrecon.io.arguments import as_flag, as_path, wrong
from ctrecon.io.output import atomic, escape, reserved
from ctrecon.physics.materials import Material
from ctrecon.reconstruction import stored_maps
from ctrecon.reconstruction.provenance import altered, input_states, provenance_of
from ctrecon.scan.portable import files_of

if TYPE_CHECKING:
    from ctrecon.scan.scan import Scan

FORMAT = 2  # for maps that are off centre, which a reader of format 1 would misplace
_JSON = ("settings", "warnings", "residuals")
_LATER_JSON = ("resolution_mm", "corrections", "provenance")  # the first release's files lack them
log = logging.getLogger("ctrecon")


@dataclass(eq=False, repr=False)
class Result:
    """The maps of a reconstruction, and how they were made. It can be pickled.

    Attributes:
        materials: Each material's map of partial density in g/cm³, as [row, column] or [slice, row, column].
        uncertainty: Each map's standard deviation from noise, if the run was made with `uncertainty=True`.
        replicates: The maps of the resampled scans that this was found from, as [replicate, ...].
        pixel_mm: The width of a pixel.
        centre_mm: The x, y and z of the maps' middle. It is zero, except for some of a volume's slices.
        resolution_mm: Each map's resolution under the prior.
        solver: The solver's name.
        backend: "cuda", "cpu" or "numpy".
        iterations: How many were made.
        converged: Whether the run stopped because it had converged.
        solve_seconds: Its time, without that of compiling kernels.
        history: The objective and the seconds after each iteration.
        residuals: How well each bin is fitted. "typical" is its misfit over noise.
        relative_misfit: The papers' measure of the whole misfit.
        warnings: The run's warnings.
        corrections: The faults of the scan that were corrected.
        settings: The options and the scan's description.
        provenance: What made it: the inputs' hashes, the calibrations' notes, the versions and the devices.
        version: The release of ctrecon that made it.
    """

    materials: dict[str, np.ndarray]
    pixel_mm: float
    _basis: list[Material]
    _: KW_ONLY
    centre_mm: tuple[float, float, float] = (0.0, 0.0, 0.0)  # x, y and z of the maps' middle
    solver: str = ""
    backend: str = ""
    converged: bool = False
    solve_seconds: float = 0.0
    relative_misfit: float = np.nan
    history: dict[str, np.ndarray] = field(default_factory=dict)
    settings: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    residuals: list[dict[str, Any]] = field(default_factory=list)
    corrections: list[dict[str, Any]] = field(default_factory=list)
    provenance: dict[str, Any] = field(default_factory=dict)
    uncertainty: dict[str, np.ndarray] = field(default_factory=dict)
    replicates: dict[str, np.ndarray] = field(default_factory=dict)
    resolution_mm: dict[str, float] = field(default_factory=dict)
    version: str = __version__
    _scan: "Scan | None" = None  # that it was made of, until it is saved or pickled
    _source: Path | None = None  # the file that it was loaded from

    def __post_init__(self) -> None:
        if self._scan and not self.provenance:
            self.provenance = provenance_of(self._scan)

    def __repr__(self) -> str:
        return f"<Result: {', '.join(self.materials)} on {self._grid.shape}, {self.iterations} iterations>"

    def _repr_html_(self) -> str:
        rows = "".join(
            f"<tr><th>{html.escape(name)}</th><td>{low:.3g} to {high:.3g}</td>"
            f"<td>{self.resolution_mm.get(name, np.nan):.2g}</td></tr>"
            for name, (low, high) in zip(self.materials, map(volumes.value_range, self.materials.values()), strict=True)
        )
        state = "converged" if self.converged else "not converged"
        return (
            f"<p>{' × '.join(map(str, self._grid.shape))} pixels of {self.pixel_mm:.4g} mm; "
            f"{html.escape(self.solver)}, {state} after {self.iterations} iterations in {self.solve_seconds:.3g} s</p>"
            f"<table><tr><th>Map</th><th>g/cm³</th><th>Resolution, mm</th></tr>{rows}</table>"
            + "".join(f"<p>Warning: {html.escape(warning)}</p>" for warning in self.warnings)
        )

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_scan": None}

    @property
    def iterations(self) -> int:
        return len(self.history.get("objective", ()))

    @property
    def _grid(self) -> PlacedGrid:
        return PlacedGrid(next(iter(self.materials.values())).shape, self.pixel_mm / 10, centre_mm=self.centre_mm)

    def monoenergetic(self, kev: float, *, hu: bool = False) -> np.ndarray:
        """The attenuation at one energy, in 1/cm or in Hounsfield units."""
        return self._array(derived.monoenergetic(self.materials, self._basis, kev, hu))

    def virtual_non_contrast(
        self, kev: float = 70, *, hu: bool = False, without: list[str] | None = None
    ) -> np.ndarray:
        """The same without the contrast agents: those named, or else every material rich in a heavy element."""
        plain = derived.without_contrast(self._basis, without)
        return self._array(derived.monoenergetic(self.materials, plain, kev, hu))

    def electron_density(self) -> np.ndarray:
        """Relative to water."""
        return self._array(derived.electron_density(self.materials, self._basis))

    def effective_atomic_number(self) -> np.ndarray:
        """By Mayneord's power law, with the exponent 2.94. Zero where there is next to nothing."""
        return self._array(derived.effective_atomic_number(self.materials, self._basis))

    def _array(self, image: Volume) -> np.ndarray:
        return volumes.whole(image, beside=next(iter(self.materials.values())))

    def region(
        self,
        mask: Any = None,
        *,
        circle_mm: Any = None,
        box_mm: Any = None,
        recovery: bool = False,
        scan: "Scan | str | Path | None" = None,
        threads: int | None = None,
    ) -> dict[str, regions.Measurement]:
        """Each map's mean, error and volume in one region.

        Args:
            mask: an array of the maps' shape, true in the region
            circle_mm: x, y and the radius; or x, y, z and the radius of a ball
            box_mm: two opposite corners, each x, y or x, y, z
            recovery: also find the share of the true mean that the reconstruction keeps. It takes a few solves
            scan: for that, if the result's own scan has moved, or was made of arrays in another process
            threads: how many those solves use (default: every core that this process may)
        """
        with limited_threads(threads):
            return self._regions([regions.choose(self._grid, mask, circle_mm, box_mm)], recovery, scan)[0]

    def _regions(
        self, masks: Sequence[Volume], recovery: bool, scan: "Scan | str | Path | None"
    ) -> list[dict[str, regions.Measurement]]:
        """Several regions share the solves for their recoveries."""
        found = regions.measure(self.materials, self.replicates, self._grid, masks)
        recovery = as_flag("recovery", recovery)
        if scan is not None and not recovery:
            raise InputError("scan goes with recovery")
        if recovery:
            from ctrecon.reconstruction.methods import stored_options
            from ctrecon.reconstruction.recovery import recoveries

            options = stored_options(self.settings.get("options", {}))
            scan, maps = self._find_scan(scan), list(self.materials.values())
            whole = [volumes.whole(mask, beside=maps[0]) for mask in masks]
            shares, present = recoveries(scan, options, maps, self.relative_misfit, whole)
            listed = (measurement for measurements in found for measurement in measurements.values())
            for measurement, share, held in zip(listed, shares.ravel().tolist(), present.ravel(), strict=True):
                measurement.recovery, measurement.recovery_of = share, "mean" if held else "insert"
        return found

    def check_inputs(self, scan: "Scan | str | Path | None" = None) -> dict[str, str]:
        """Whether each input is still what this was made of: "same", "changed", "missing", "redated" or "not known".

        Args:
            scan: the scan to compare with, if the result's own has moved or was made of arrays in another process
        """
        if "inputs" not in self.provenance:
            raise InputError(f"this result, of ctrecon {self.version}, does not record what it was made of")
        return self._input_states(None if scan is None else _as_scan(scan), thorough=True)

    def _input_states(self, scan: "Scan | None" = None, thorough: bool = False) -> dict[str, str]:
        if scan := scan or self._scan:
            path = scan.folder / scan.path.name if scan.path else None
            return input_states(self.provenance, scan.description, scan.folder, path, thorough)
        path = Path(name) if (name := self.provenance.get("description")) else None
        return input_states(self.provenance, self.settings.get("scan", {}), Path(), path, thorough)

    def _find_scan(self, given: "Scan | str | Path | None") -> "Scan":
        """One that the user names is taken even if its files differ, as they may only have been saved again."""
        from ctrecon.scan.scan import described

        scan = None if given is None else _as_scan(given)
        if names := altered(self.provenance, self._input_states(scan)):
            if scan is None:
                raise InputError(
                    f"recovery needs the result's scan, but this has changed since: {names}. "
                    "Give the scan as it was with --scan, or scan= in Python"
                )
            log.warning("this is not as it was when the result was made: %s.", names)
        if scan:
            return scan
        if self._scan:
            return self._scan
        try:
            stated = {"ctrecon_format": self.settings.get("scan_format", 1)}
            return described(stated | self.settings.get("scan", {}), Path("the result's scan"))
        except InputError as error:
            cause = "it was made of arrays" if "(an array of" in str(error) else error
            raise InputError(f"recovery needs the scan: give it with --scan, or scan= in Python ({cause})") from None

    def compare(self, truth: dict[str, np.ndarray]) -> dict[str, dict[str, float]]:
        """RMSE, PSNR, SSIM and relative errors, for each map that `truth` has. The misfit is that of all maps."""
        from ctrecon.analysis.metrics import compare

        shared = {"relative_misfit": self.relative_misfit}
        return {name: measures | shared for name, measures in compare(self.materials, truth).items()}

    def _inputs(self) -> set[Path]:
        """The files that it was made of."""
        named = [self.provenance.get("description"), *self.provenance.get("calibrations", ())]
        files = {Path(name) for name in named if name}
        with suppress(InputError):
            files |= files_of(self.settings.get("scan", {}), Path())
        return files

    def _files_to_spare(self) -> set[Path]:
        """Those that nothing made from this result may replace."""
        return self._inputs() | ({self._source} if self._source else set())

    def save(self, path: str | Path, *, overwrite: bool = True) -> None:
        """Write the result as HDF5. With `overwrite=False`, a file that exists is refused."""
        path, overwrite = as_path("path", path), as_flag("overwrite", overwrite)
        version = FORMAT if any(self.centre_mm) else 1
        with (
            reserved([path], overwrite, self._inputs()),
            atomic(path) as partial,
            stored.writing(partial, "result", version) as file,
        ):
            file.attrs["centre_mm"] = np.array(self.centre_mm, float)
            names = ("pixel_mm", "solver", "backend", "iterations", "converged", "solve_seconds", "relative_misfit")
            file.attrs.update({name: getattr(self, name) for name in names}, ctrecon_version=self.version)
            file.attrs.update({name: json.dumps(getattr(self, name)) for name in (*_JSON, *_LATER_JSON)})
            stored_maps.write(file, {kind: getattr(self, kind) for kind in stored_maps.KINDS})
            file.create_group("history").update(self.history)
            for material in self._basis:
                table = file.create_dataset(
                    f"attenuation/{escape(material.name)}", data=[material.energies, material.values]
                )
                table.attrs.update(rows="keV, cm^2/g", elements=json.dumps(material.elements))


def _as_scan(given: Any) -> "Scan":
    from ctrecon.scan.scan import Scan, load_scan

    if isinstance(given, Scan):
        return given
    path = as_path("scan", given, "a Scan or a path")
    with about("scan"):
        return load_scan(path)


def as_result(given: Any) -> Result:
    """The argument `result` of a public function."""
    if not isinstance(given, Result):
        raise wrong("result", "a Result, from reconstruct or load_result", given)
    return given


def load_result(path: str | Path) -> Result:
    """Read a result that this or any earlier release saved. Large maps stay in the file until they are looked at."""
    with stored.opened(path := as_path("path", path), "result", FORMAT) as (file, raw):
        attributes = file.attrs
        images = stored_maps.read(file, raw)
        if not images["materials"]:
            raise InputError(f"{path} holds no maps")
        basis = []
        for name in images["materials"]:
            table = file["attenuation"][escape(name)]
            elements = {int(z): share for z, share in json.loads(table.attrs["elements"]).items()}
            basis.append(Material(name, table[0], table[1], None, elements))
        return Result(
            images["materials"],
            float(attributes["pixel_mm"]),
            basis,
            centre_mm=tuple(attributes.get("centre_mm", np.zeros(3)).tolist()),
            solver=attributes["solver"],
            backend=attributes["backend"],
            converged=bool(attributes["converged"]),
            solve_seconds=float(attributes["solve_seconds"]),
            relative_misfit=float(attributes.get("relative_misfit", np.nan)),
            history={name: values[...] for name, values in file["history"].items()},
            **{name: json.loads(attributes[name]) for name in _JSON},
            **{name: json.loads(attributes[name]) for name in _LATER_JSON if name in attributes},
            uncertainty=images["uncertainty"],
            replicates=images["replicates"],
            version=attributes["ctrecon_version"],
            _source=path.absolute(),
        )
