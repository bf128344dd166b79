"""Texture as small random ellipses or ellipsoids, whose chords are as exact as any shape's."""

from collections.abc import Sequence

import numpy as np

from ctrecon.errors import InputError
from ctrecon.physics.shapes import Shape

_TRIES = 500  # places for each speck: enough to find a free part that is a few hundredths of the shape
_ROUNDING = 1e-12  # g/cm³


def scatter_specks(
    host: Shape, avoided: Sequence[Shape], count: int, widths: tuple[float, float], random: np.random.Generator
) -> list[Shape]:
    """Specks wholly inside `host` and clear of `avoided`, with each width drawn evenly from that range.

    If the host has no end along z, neither have they. They may overlap each other.
    """
    dims, specks = len(host.size), []
    sizes, angles = random.uniform(*widths, (count, dims)), random.uniform(0, np.pi, count)
    half = np.array([host.radius(), host.radius(), host.size[2] / 2 if dims == 3 else 0])
    for size, angle in zip(sizes, angles, strict=True):
        places = np.array((*host.centre, 0)[:3]) + half * random.uniform(-1, 1, (_TRIES, 3))
        radii = np.array([size.max() / 2])
        places = places[host.gauge(places, radii)[1] <= 1]
        for other in avoided:
            if dims == 2:  # an endless speck meets another shape where that is widest
                places[:, 2] = (*other.centre, 0)[2]
            places = places[other.gauge(places, radii)[0] > 1]
        if not len(places):
            raise InputError(
                f"there is no room for a speck {10 * size.max():.3g} mm wide, inside this shape and clear of later ones"
            )
        specks.append(Shape("ellipse", tuple(places[0, :dims].tolist()), tuple(size.tolist()), float(angle)))
    return specks


class Ground:
    """The least of each material that may lie under each speck, so that none takes more than is there."""

    def __init__(self, shapes: Sequence[Shape], densities: np.ndarray, specks: Sequence[Shape]) -> None:
        """`densities` [shape, material] are those of the shapes, the last of which holds the specks."""
        self.places = np.array([(*speck.centre, *shapes[-1].centre[2:], 0)[:3] for speck in specks])
        self.radii = np.array([max(speck.size) / 2 for speck in specks])
        self.least = np.tile(densities[-1], (len(specks), 1))
        for shape, held in zip(shapes[:-1], densities[:-1], strict=True):
            near, far = shape.gauge(self.places, self.radii)
            self.least += np.outer(far <= 1, held.clip(0)) + np.outer(near <= 1, held.clip(max=0))
        self.least = self.least.clip(0)

    def add(self, n: int, change: np.ndarray) -> np.ndarray | None:
        """What speck `n` adds: `change`, or else its opposite, or None if either could leave a density negative."""
        for signed in (change, -change):
            if (self.least[n] + signed >= -_ROUNDING).all():
                touching = np.linalg.norm(self.places - self.places[n], axis=1) < self.radii + self.radii[n]
                self.least[touching] = (self.least[touching] + signed.clip(max=0)).clip(0)
                return signed
        return None
