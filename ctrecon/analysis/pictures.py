"""What all pictures share. They use no pyplot, so they need no screen and keep no global state."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ctrecon.analysis.places import PlacedGrid, Plane
from ctrecon.io.output import atomic

# A cell of `fixed_panels`, in inches. The margins hold the labels, a title of two lines, and a colour bar.
_SIDE, _LEFT, _RIGHT, _BELOW, _ABOVE = 2.6, 0.85, 1.05, 0.55, 0.55
_BAR_GAP, _BAR_WIDTH = 0.1, 0.13
_TICK_STEPS = 5  # at most, along a whole side
_TITLE_LETTERS = 32  # that fit above a panel at the usual size


def text(name: str) -> str:
    """A user's words, kept from being read as mathematics."""
    return name.replace("$", r"\$")


def panels(rows: int, columns: int) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(4.1 * columns, 3.4 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def fixed_panels(rows: int, columns: int) -> tuple[Figure, np.ndarray]:
    """Square panels for `show`, with fixed margins. Fitting the margins to the labels takes longer than drawing."""
    across, down = _LEFT + _SIDE + _RIGHT, _BELOW + _SIDE + _ABOVE
    width, height = across * columns, down * rows
    figure = Figure(figsize=(width, height))
    margins = {
        "left": _LEFT / width,
        "right": 1 - _RIGHT / width,
        "bottom": _BELOW / height,
        "top": 1 - _ABOVE / height,
        "wspace": across / _SIDE - 1,
        "hspace": down / _SIDE - 1,
    }
    return figure, figure.subplots(rows, columns, squeeze=False, gridspec_kw=margins)


def save(figure: Figure, path: Path) -> None:
    with atomic(path) as partial:
        figure.savefig(partial, format="png", dpi=100)


def window(image: np.ndarray) -> tuple[float, float, float, str]:
    """The grey scale's ends, in the unit that suits the map, with that unit's factor and name."""
    low, high = np.percentile(image, [0.5, 99.9])
    factor, unit = (1000, "mg/cm³") if max(-low, high) < 0.1 else (1, "g/cm³")
    return factor * min(low, 0), factor * max(high, 1e-9), factor, unit


def show(cells: Any, images: list[np.ndarray], titles: list[str], grid: PlacedGrid, planes: list[Plane]) -> None:
    """Draws each image in a column of `cells`, with a row for each plane. The middle image sets one grey scale."""
    cuts = [[plane.cut(image) for image in images] for plane in planes]
    low, high, factor, unit = window(np.concatenate([each[len(images) // 2].ravel() for each in cuts]))
    for row, plane, flats in zip(cells, planes, cuts, strict=True):
        across, up = plane.axes
        place = f"\n{plane.normal} = {grid.along(plane.normal)[plane.index]:.4g} mm" if grid.dims == 3 else ""
        for axes, flat, title in zip(row, flats, titles, strict=True):
            extent = (*grid.ends(across), *grid.ends(up))
            shown = axes.imshow(factor * flat, cmap="gray", vmin=low, vmax=high, extent=extent)
            size = 12 * min(1, _TITLE_LETTERS / max(len(title), 1))
            axes.set_title(text(title) + place, fontsize=size, y=1)  # a stated y spares the search for one
            axes.set(xlabel=f"{across} (mm)", ylabel=f"{up} (mm)")
            _place_ticks(axes, extent)
        if plane is planes[0]:
            _colour_bar(axes, shown, unit)


def _place_ticks(axes: Any, extent: tuple[float, ...]) -> None:
    """Fewer along the short side of a slab, where they would overlap."""
    sides = np.abs(np.diff(extent)[::2])
    for axis, side in zip((axes.xaxis, axes.yaxis), sides, strict=True):
        steps = max(1, round(_TICK_STEPS * side / sides.max()))
        axis.get_major_locator().set_params(nbins=steps, min_n_ticks=1)


def _colour_bar(axes: Any, shown: Any, unit: str) -> None:
    """In the right margin of a fixed panel."""
    cell, width = axes.get_position(original=True), axes.figure.get_figwidth()
    bar = axes.figure.add_axes((cell.x1 + _BAR_GAP / width, cell.y0, _BAR_WIDTH / width, cell.height))
    axes.figure.colorbar(shown, cax=bar, label=unit)
    bar.locator_params(axis="y", nbins=_TICK_STEPS)
