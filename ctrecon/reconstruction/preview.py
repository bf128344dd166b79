"""The picture of `inspect`: each acquisition's sinogram and spectra, and a quick slice that shows a wrong axis."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from scipy.ndimage import gaussian_gradient_magnitude, uniform_filter

from ctrecon.analysis import pictures
from ctrecon.backend.plain import NumpyBackend
from ctrecon.projectors.fbp import FilteredBackProjection
from ctrecon.projectors.geometry import Beams, Grid
from ctrecon.scan.faults.extent import overlap_weights
from ctrecon.scan.loading import Loaded

_WHOLE, _DETAIL = 192, 64  # the most pixels along a side
_WHOLE_VIEWS, _DETAIL_VIEWS = 240, 1000
_MOST_IN_LEGEND = 10  # Matplotlib has so many colours; more bins get shades of one scale
_STEP = 3.0  # columns between the axes that are shown side by side, if no better one is known


@dataclass(frozen=True)
class Patch(Grid):
    """A part of the plane of the orbit, about any point (x, y) in cm."""

    centre: tuple[float, float] = (0.0, 0.0)

    def coordinates(self) -> list[np.ndarray]:
        x, y, z = super().coordinates()
        return [x + self.centre[0], y + self.centre[1], z]

    @property
    def edges_mm(self) -> list[float]:
        half = self.pixel * self.shape[0] / 2
        return [10 * (middle + side) for middle in self.centre for side in (-half, half)]


def quick_slice(loaded: Loaded, patch: Patch, most_views: int, shift: float = 0.0) -> np.ndarray:
    """The attenuation in 1/cm, by filtered back projection of the central row, with the axis `shift` columns on."""
    assert isinstance(loaded.geometry, Beams)
    views = np.argsort(loaded.geometry.angles() % (2 * np.pi))[:: -(-loaded.geometry.views // most_views)]
    beams, level = loaded.geometry.take(views), np.array([1, 1, 0])
    beams = replace(beams, rows=1, source=beams.source * level, centre=(beams.centre - shift * beams.across) * level)
    lines = loaded.survey.attenuation[views]
    if loaded.extent and loaded.extent.offset:
        lines = lines * overlap_weights(beams.offsets(), beams)
    backend = NumpyBackend()
    projection = FilteredBackProjection(beams, patch, backend, 1)
    projection.add(backend.array(lines[None]), slice(0, len(views)))
    return projection.image()[0]


def draw(acquisitions: list[Loaded], path: Path) -> None:
    sliced = any(map(_has_slice, acquisitions))
    figure, axes = pictures.panels(len(acquisitions) * (2 if sliced else 1), 3 if sliced else 2)
    for (sinogram, spectra, *slices), loaded in zip(axes.reshape(len(acquisitions), -1), acquisitions, strict=True):
        _draw_sinogram(sinogram, loaded)
        _draw_spectra(spectra, loaded)
        if _has_slice(loaded):
            _draw_slices(slices[0], slices[1:], loaded)
        else:
            for unused in slices:
                unused.set_axis_off()
    pictures.save(figure, path)


def _has_slice(loaded: Loaded) -> bool:
    """No one row of a helix sees a whole plane."""
    beams = loaded.geometry
    if not isinstance(beams, Beams) or min(beams.views, beams.columns) < 4:
        return False
    return bool(np.ptp(beams.centre[:, 2]) <= 2 * np.linalg.norm(beams.up[0]))


def _draw_sinogram(axes: Any, loaded: Loaded) -> None:
    shown = axes.imshow(loaded.survey.attenuation, cmap="gray", aspect="auto")
    axes.figure.colorbar(shown, ax=axes, label="−log signal, all bins")
    axes.set(title=f"{loaded.acquisition.label}, central row", xlabel="column", ylabel="view")
    if loaded.acquisition.placement.circular:
        axes.axvline(loaded.axis, color="C1", linewidth=0.7, linestyle="--")


def _draw_spectra(axes: Any, loaded: Loaded) -> None:
    spectra = loaded.acquisition.response.spectra.average()
    axes.plot(spectra.energies, spectra.counts / spectra.counts.sum(), marker="." if len(spectra.energies) < 10 else "")
    axes.set(title="Spectrum of each bin", xlabel="keV", ylabel="share of the open beam")
    bins = len(axes.lines)
    if bins <= _MOST_IN_LEGEND:
        axes.legend([f"bin {n}" for n in range(bins)], fontsize="small", loc="upper right")
    else:
        for line, colour in zip(axes.lines, colormaps["viridis"](np.linspace(0, 1, bins)), strict=True):
            line.set_color(colour)
        named = np.linspace(0, bins - 1, _MOST_IN_LEGEND // 2).round().astype(int)
        axes.legend([axes.lines[n] for n in named], [f"bin {n}" for n in named], fontsize="small", loc="upper right")


def _draw_slices(whole_axes: Any, detail_axes: list[Any], loaded: Loaded) -> None:
    """The whole field; and its sharpest part at the detector's resolution, with the axis to either side as well."""
    assert isinstance(loaded.geometry, Beams)
    offsets = loaded.geometry.offsets()
    pitch, width = float(np.ptp(offsets)) / (len(offsets) - 1), 2 * float(np.abs(offsets).max())
    side = min(_WHOLE, round(width / pitch))
    whole = Patch((side, side), width / side)
    image = quick_slice(loaded, whole, _WHOLE_VIEWS)
    x, y, _ = whole.coordinates()
    inside = np.hypot(x, y)[0] < 0.47 * width  # truncated views leave a bright rim
    low, high = np.percentile(image[inside], [1, 99.5])
    grey = {"cmap": "gray", "vmin": min(low, 0), "vmax": max(high, 1e-9)}
    shown = whole_axes.imshow(image, extent=whole.edges_mm, **grey)
    whole_axes.figure.colorbar(shown, ax=whole_axes, label="attenuation, 1/cm")
    whole_axes.set(title="Quick slice", xlabel="x (mm)", ylabel="y (mm)")

    count = min(_DETAIL, max(side // 2, 2))
    edges = uniform_filter(gaussian_gradient_magnitude(image, 1) ** 2 * inside, max(1, count * pitch / whole.pixel / 3))
    row, column = np.unravel_index(edges.argmax(), edges.shape)
    furthest = (width - count * pitch) / 2
    centre = np.clip([x[0, 0, column], y[0, row, 0]], -furthest, furthest)
    detail = Patch((count, count), pitch, (float(centre[0]), float(centre[1])))
    left, right, bottom, top = detail.edges_mm
    whole_axes.plot([left, right, right, left, left], [bottom, bottom, top, top, bottom], "C1", linewidth=0.7)
    better = loaded.survey.better_axis(loaded.axis) if loaded.acquisition.placement.circular else None
    step = _STEP if better is None else abs(better - loaded.axis)
    for axes, shift in zip(detail_axes, (-step, 0.0, step), strict=True):
        axes.imshow(quick_slice(loaded, detail, _DETAIL_VIEWS, shift), extent=detail.edges_mm, **grey)
        title = f"Axis moved by {shift:+g} columns" if shift else "Axis"
        if loaded.acquisition.placement.circular:
            title = f"Axis at column {loaded.axis + shift:.1f}"
        axes.set(title=title if shift else f"{title} (in use)", xlabel="x (mm)", ylabel="y (mm)")
