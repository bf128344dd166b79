"""What was understood of a scan, and what looks wrong, without reconstructing it."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ctrecon.backend.plain import NumpyBackend
from ctrecon.backend.ranks import Ranks
from ctrecon.errors import about
from ctrecon.model import fit, memory
from ctrecon.model.room import Room
from ctrecon.projectors.geometry import Beams
from ctrecon.reconstruction import methods
from ctrecon.scan.faults.causes import typical_density
from ctrecon.scan.faults.corrections import Cleaning
from ctrecon.scan.loading import Loaded
from ctrecon.scan.reading import Reading, read
from ctrecon.scan.scan import Scan


@dataclass(frozen=True)
class Inspection:
    lines: list[str]
    warnings: list[str]
    acquisitions: list[Loaded]

    def draw(self, path: Path) -> None:
        from ctrecon.reconstruction import preview  # which loads Matplotlib

        preview.draw(self.acquisitions, path)


def default_footprint(scan: Scan) -> memory.Footprint:
    options = methods.choose_options({})
    return methods.find(options.solver).footprint(options, scan.grid.dims, len(scan.materials))


def read_over(scan: Scan, clean: bool = True) -> Reading:
    """Every acquisition read, checked and cleaned, in the memory that there is."""

    def make_plan(planned: Scan) -> memory.Plan:
        return memory.plan(planned, default_footprint(scan), NumpyBackend(), Ranks())

    with about(f"{scan.path or 'the scan'}: image"):
        plan = make_plan(scan)
    store, fits = plan.stores(), Room(scan, plan, make_plan).fits
    cleaning = Cleaning.ALL if clean else Cleaning.NONE
    return read(scan, plan.parts, Ranks(), np.dtype("f4"), cleaning, lambda: store(np.asarray), fits)


def look_over(scan: Scan, clean: bool = True) -> list[Loaded]:
    return read_over(scan, clean).loaded


def inspect(scan: Scan) -> Inspection:
    reading = read_over(scan)
    acquisitions, grid = reading.loaded, reading.image
    needed = memory.estimate(scan, default_footprint(scan))
    names = [material.name for material in scan.materials]
    lines = [
        f"Materials   {', '.join(names)}",
        f"Image       {' × '.join(map(str, grid.shape))} pixels of {10 * grid.pixel:.4g} mm, "
        f"{10 * grid.pixel * grid.shape[-1]:.4g} mm wide",
        f"Memory      about {memory.size_text(needed)} with the default options",
    ]
    for loaded in acquisitions:
        lines += _describe(loaded) + _object(loaded, scan)
    separation = fit.separation(scan, acquisitions)
    noise = ", ".join(f"{name} {1000 * value:.3g}" for name, value in zip(names, separation.deviations, strict=True))
    alike = f"; {' and '.join(separation.pair)} are most alike" if len(names) > 1 else ""
    lines += [
        f"Separation  condition number {separation.condition:.3g}{alike}",
        f"            noise on one ray, mg/cm²: {noise}",
    ]
    return Inspection(lines, reading.warnings + reading.diagnosis.unexplained() + separation.warnings(), acquisitions)


def _object(loaded: Loaded, scan: Scan) -> list[str]:
    """A wrong pitch or magnification shows in both figures."""
    if not (loaded.extent and loaded.extent.width):
        return []
    width, density = f"{10 * loaded.extent.width:.3g} mm wide", typical_density(loaded, scan.materials)
    if any(loaded.extent.truncated):
        return [f"  Object    more than {width}"]
    return [f"  Object    about {width}" + (f", at about {density:.2g} g/cm³ if it is solid" if density else "")]


def _describe(loaded: Loaded) -> list[str]:
    keys, layout, placement = loaded.acquisition.keys, loaded.acquisition.layout, loaded.acquisition.placement
    geometry = f"{len(layout.views)} rays of a matrix"
    if isinstance(loaded.geometry, Beams):
        geometry = f"{keys.geometry} beam, {len(layout.views)} views of {len(layout.rows)} × {layout.columns} pixels"
        geometry += f", magnification {loaded.geometry.magnification():.3g}"
    lines = [
        f"{loaded.acquisition.label}: {loaded.acquisition.key} {layout.data.stored.shape} as {', '.join(keys.axes)}",
        f"  Geometry  {geometry}",
    ]
    if placement.circular:
        span = np.degrees([placement.angles.min(), placement.angles.max()])
        lines.append(
            f"            {span[0]:.4g}° to {span[1]:.4g}°, axis at column {loaded.axis:.2f}"
            + (" (found, and pooled)" if loaded.pooled else " (found)" if placement.find_axis else "")
        )
    if layout.lost_frames:
        lines.append(f"  Frames    {layout.lost_frames}")
    if keys.tube and keys.calibration is None:
        lines.append("  Spectrum  nominal, from the tube and the detector, until `ctrecon calibrate` has fitted it")
    means = loaded.acquisition.response.spectra.mean_energies()
    return [
        *lines,
        f"  Bins      mean keV: {', '.join(f'{mean:.1f}' for mean in means)}",
        f"            photons in air: {', '.join(f'{count:.3g}' for count in loaded.photons)}; "
        f"darkest rays e^−{loaded.depth:.1f}",
    ]
