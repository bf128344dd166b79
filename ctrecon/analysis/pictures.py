"""What all pictures share. They use no pyplot, so they need no screen and keep no global state."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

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


def show(axes: Any, image: np.ndarray, pixel_mm: float, title: str, like: np.ndarray | None = None) -> None:
    """Of a volume, the slice where the map is strongest. `like` sets the slice and the grey scale in its place."""
    like = image if like is None else like
    if image.ndim == 3:
        strength = (like**2).sum((1, 2))
        near = np.flatnonzero(strength >= 0.98 * strength.max())
        at = int(near[len(near) // 2])
        image, like, title = image[at], like[at], f"{title}, z = {(at - (len(image) - 1) / 2) * pixel_mm:.3g} mm"
    low, high, factor, unit = window(like)
    height, width = (n * pixel_mm / 2 for n in image.shape)
    shown = axes.imshow(factor * image, cmap="gray", vmin=low, vmax=high, extent=(-width, width, -height, height))
    axes.set(title=text(title), xlabel="x (mm)", ylabel="y (mm)")
    axes.figure.colorbar(shown, ax=axes, label=unit, shrink=0.9)
