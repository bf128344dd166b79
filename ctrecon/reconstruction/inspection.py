"""What was understood of a scan, and what looks wrong, without reconstructing it."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ctrecon.backend.plain import NumpyBackend
from ctrecon.backend.ranks import Ranks
from ctrecon.errors import about
from ctrecon.model import fit, memory
from ctrecon.projectors.geometry import Beams
from ctrecon.reconstruction.options import Options
from ctrecon.scan.loading import Loaded, load
from ctrecon.scan.scan import Scan


@dataclass(frozen=True)
class Inspection:
    lines: list[str]
    warnings: list[str]
    loaded: list[Loaded]

    def draw(self, path: Path) -> None:
        from ctrecon.analysis import pictures

        figure, axes = pictures.panels(len(self.loaded), 2)
        for (left, right), own in zip(axes, self.loaded, strict=True):
            shown = left.imshow(own.survey.attenuation, cmap="gray", aspect="auto")
            figure.colorbar(shown, ax=left, label="−log signal, all bins")
            left.set(title=f"{own.acquisition.label}, central row", xlabel="column", ylabel="view")
            if own.acquisition.placement.circular:
                left.axvline(own.axis, color="C1", linewidth=0.7, linestyle="--")
            spectra = own.acquisition.response.spectra.average()
            right.plot(
                spectra.energies,
                spectra.counts / spectra.counts.sum(),
                marker="." if len(spectra.energies) < 10 else "",
            )
            right.set(title="Spectrum of each bin", xlabel="keV", ylabel="share of the open beam")
        pictures.save(figure, path)


def look_over(scan: Scan, clean: bool = True) -> list[Loaded]:
    """Every acquisition read, checked and cleaned, in the memory that there is."""
    with about(f"{scan.path or 'the scan'}: image"):
        plan = memory.plan(scan, Options(), NumpyBackend(), Ranks())
    store = plan.stores()
    return [
        load(
            a,
            scan.grid,
            plan.parts(range(len(a.layout.views)), a.layout.pixels),
            Ranks(),
            np.dtype("f4"),
            clean,
            lambda: store(np.asarray),
        )
        for a in scan.acquisitions
    ]


def inspect(scan: Scan) -> Inspection:
    loaded, grid = look_over(scan), scan.grid
    names = [material.name for material in scan.materials]
    lines = [
        f"Materials   {', '.join(names)}",
        f"Image       {' × '.join(map(str, grid.shape))} pixels of {10 * grid.pixel:.4g} mm, "
        f"{10 * grid.pixel * grid.shape[-1]:.4g} mm wide",
        f"Memory      about {memory.size_text(memory.estimate(scan, Options()))} with the default options",
    ]
    for own in loaded:
        lines += _describe(own)
    separation = fit.separation(scan, loaded)
    noise = ", ".join(f"{name} {1000 * value:.3g}" for name, value in zip(names, separation.deviations, strict=True))
    alike = f"; {' and '.join(separation.pair)} are most alike" * (len(names) > 1)
    lines += [
        f"Separation  condition number {separation.condition:.3g}{alike}",
        f"            noise on one ray, mg/cm²: {noise}",
    ]
    return Inspection(lines, [warning for own in loaded for warning in own.warnings] + separation.warnings(), loaded)


def _describe(own: Loaded) -> list[str]:
    keys, layout, placement = own.acquisition.keys, own.acquisition.layout, own.acquisition.placement
    geometry = f"{len(layout.views)} rays of a matrix"
    if isinstance(own.geometry, Beams):
        geometry = f"{keys.geometry} beam, {len(layout.views)} views of {len(layout.rows)} × {layout.columns} pixels"
        geometry += f", magnification {own.geometry.magnification():.3g}"
    lines = [
        f"{own.acquisition.label}: {own.acquisition.key} {layout.data.stored.shape} as {', '.join(keys.axes)}",
        f"  Geometry  {geometry}",
    ]
    if placement.circular:
        span = np.degrees([placement.angles.min(), placement.angles.max()])
        lines.append(
            f"            {span[0]:.4g}° to {span[1]:.4g}°, axis at column {own.axis:.2f}"
            + " (found)" * placement.find_axis
        )
    means = own.acquisition.response.spectra.mean_energies()
    return [
        *lines,
        f"  Bins      mean keV: {', '.join(f'{mean:.1f}' for mean in means)}",
        f"            photons in air: {', '.join(f'{count:.3g}' for count in own.photons)}; "
        f"darkest rays e^−{own.depth:.1f}",
    ]
