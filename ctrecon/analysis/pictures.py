"""What all pictures share. They use no pyplot, so they need no screen and keep no global state."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ctrecon.analysis.places import PlacedGrid, Plane
from ctrecon.io.output import atomic


def text(name: str) -> str:
    """A user's words, kept from being read as mathematics."""
    return name.replace("$", r"\$")


def panels(rows: int, columns: int) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(4.1 * columns, 3.4 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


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
    middle = images[len(images) // 2]
    low, high, factor, unit = window(np.concatenate([plane.cut(middle).ravel() for plane in planes]))
    for row, plane in zip(cells, planes, strict=True):
        across, up = plane.axes
        place = f"\n{plane.normal} = {grid.along(plane.normal)[plane.index]:.4g} mm" if grid.dims == 3 else ""
        for axes, image, title in zip(row, images, titles, strict=True):
            extent = (*grid.ends(across), *grid.ends(up))
            shown = axes.imshow(factor * plane.cut(image), cmap="gray", vmin=low, vmax=high, extent=extent)
            axes.set(title=text(title) + place, xlabel=f"{across} (mm)", ylabel=f"{up} (mm)")
        axes.figure.colorbar(shown, ax=axes, label=unit, shrink=0.9)
