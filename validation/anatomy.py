"""Random bodies with organs, bones, vessels and texture, scanned by code that shares nothing with ctrecon's model.

A body lives on a grid twice as fine as the image. ASTRA projects it, two rays to a detector pixel along each axis, and
the pixel averages their intensities. The spectra follow Kramers' law, and the attenuation is xraylib's.
"""

from dataclasses import dataclass

import astra
import numpy as np
import xraylib
from scipy.ndimage import binary_dilation, gaussian_filter

import ctrecon

FINER = 2
ENERGIES = np.arange(15.5, 140)
FORMULAS = {
    "water": "H2O",
    "bone": "Bone, Cortical (ICRP)",
    "iodine": "I",
    "gadolinium": "Gd",
    "gold": "Au",
    "tungsten": "W",
}
CORTICAL = 1.85  # g/cm³


def beam(kvp: float, photons: float, thresholds: tuple[float, ...] = (), aluminium_mm: float = 5) -> np.ndarray:
    """Counts [energy, bin] on a ray through air. With no thresholds there is one bin."""
    aluminium = 2.699 * np.array([xraylib.CS_Total(13, energy) for energy in ENERGIES])
    tube = np.clip(kvp / ENERGIES - 1, 0, None) * np.exp(-aluminium * aluminium_mm / 10)
    above = [0.5 + 0.5 * np.tanh((ENERGIES - threshold) / 5) for threshold in thresholds] or [np.ones_like(tube)]
    bins = -np.diff([*above, np.zeros_like(tube)], axis=0)
    return (bins * tube * photons / tube.sum()).T


def coarsened(fine: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    for axis in axes:
        fine = fine.reshape(*fine.shape[:axis], -1, FINER, *fine.shape[axis + 1 :]).mean(axis + 1)
    return fine


@dataclass
class Body:
    fine: dict[str, np.ndarray]  # g/cm³, as [slice, row, column] or [row, column]
    pixel_mm: float  # of the image

    @property
    def truth(self) -> dict[str, np.ndarray]:
        return {name: coarsened(image, tuple(range(image.ndim))) for name, image in self.fine.items()}

    def scan(
        self,
        *beams: np.ndarray,
        views: int | None = None,
        seed: int | None = 0,
        interleaved: bool = True,
        partial_volume: bool = True,
    ) -> ctrecon.Scan:
        """In parallel beam. Several beams take turns from view to view, as in kVp switching, or share their rays.

        With no `seed` there is no noise. Without `partial_volume`, a pixel averages line integrals, as none can.
        """
        shape = next(iter(self.truth.values())).shape
        views, random, acquisitions = views or 3 * shape[-1] // 2, np.random.default_rng(seed), []
        mu = np.array([[xraylib.CS_Total_CP(FORMULAS[name], energy) for energy in ENERGIES] for name in self.fine])
        for number, spectra in enumerate(beams):
            angles = (np.arange(views) + (number / len(beams) if interleaved else 0)) * 180 / views
            paths = self._paths(np.radians(angles))
            across = tuple(range(1, paths.ndim - 1))
            paths = paths if partial_volume else coarsened(paths, across)
            expected = np.stack([np.exp(-view @ mu) @ spectra for view in paths])
            expected = coarsened(expected, across) if partial_volume else expected
            counts = expected if seed is None else random.poisson(expected)
            acquisitions.append(
                {
                    "counts": counts,
                    "axes": ["view", "row", "column", "bin"] if len(shape) == 3 else ["view", "column", "bin"],
                    "geometry": "parallel",
                    "angles_deg": angles,
                    "pitch_mm": self.pixel_mm,
                    "spectra": spectra,
                    "energies_keV": ENERGIES,
                }
            )
        return ctrecon.Scan(list(self.fine), {"shape": list(shape), "pixel_mm": self.pixel_mm}, acquisitions)

    def _paths(self, angles: np.ndarray) -> np.ndarray:
        """Line integrals [view, (row,) column, material] in g/cm² along the fine rays."""
        maps = np.stack(list(self.fine.values()))
        size = maps.shape[-1]
        rays = astra.create_proj_geom("parallel", 1.0, size + 4 * FINER, angles)
        projector = astra.create_projector("line", rays, astra.create_vol_geom(size, size))
        sinograms = []
        for image in maps.reshape(-1, size, size):
            handle, sinogram = astra.create_sino(image, projector)
            astra.data2d.delete(handle)
            sinograms.append(sinogram * self.pixel_mm / FINER / 10)
        astra.projector.delete(projector)
        return np.moveaxis(np.reshape(sinograms, (*maps.shape[:-2], *sinograms[0].shape)), (-2, 0), (0, -1))


class _Painter:
    """Draws wavy ellipsoids and textures. Places run from −1 to 1 across the image."""

    def __init__(self, seed: int, shape: tuple[int, ...]) -> None:
        self.random, self.shape = np.random.default_rng(seed), tuple(FINER * length for length in shape)
        places = [(np.arange(length) - (length - 1) / 2) * 2 / self.shape[-1] for length in self.shape]
        *z, y, x = np.meshgrid(*places, indexing="ij")
        self.x, self.y = (axis + 0.012 * self.texture(0.06) for axis in (x, y))
        self.z = z[0] if z else np.zeros_like(x)

    def texture(self, grain: float) -> np.ndarray:
        """Noise of unit rms, whose features are about `grain` across."""
        noise = gaussian_filter(self.random.standard_normal(self.shape), grain * self.shape[-1] / 2, mode="wrap")
        return (noise - noise.mean()) / noise.std()

    def blob(self, x: float, y: float, half_width: float, half_height: float, half_depth: float = np.inf) -> np.ndarray:
        """It leans at random, so that the slices of a volume differ."""
        lean_x, lean_y = self.random.uniform(-0.4, 0.4, 2)
        across, up = (self.x - x - lean_x * self.z) / half_width, (self.y - y - lean_y * self.z) / half_height
        return across**2 + up**2 + (self.z / half_depth) ** 2 < 1

    def scattered(self, reach: float, least: float, most: float, half_depth: float = np.inf) -> np.ndarray:
        """A blob somewhere within `reach` of the middle, with half axes between `least` and `most`."""
        radius, angle = reach * np.sqrt(self.random.random()), self.random.uniform(0, 2 * np.pi)
        size = np.exp(self.random.uniform(np.log(least), np.log(most)))
        half_axes = size * self.random.uniform(0.8, 1.25, 2)
        return self.blob(radius * np.cos(angle), 0.7 * radius * np.sin(angle), *half_axes, half_depth)


def body(seed: int, shape: tuple[int, ...], width_mm: float, agents: tuple[str, ...] = ("iodine",)) -> Body:
    """A trunk of fat and muscle, with organs and vessels that hold the `agents`, gas, a spine and ribs.

    The textures of water, bone and each agent are independent, and some lesions are hidden in total attenuation, so
    the maps do not all follow one another.
    """
    paint = _Painter(seed, shape)
    random, z = paint.random, paint.z
    trunk = (paint.x / 0.92) ** 2 + (paint.y / 0.72) ** 2
    water = np.select([trunk < 0.62, trunk < 0.82, trunk < 0.96, trunk < 1], [0.93, 1.05, 0.92, 1.05], 0.0)
    contrast = {name: np.zeros_like(water) for name in agents}

    def fill(region: np.ndarray, density: float, agent: str | None = None, level: np.ndarray | float = 0) -> None:
        water[region] = density
        for name, image in contrast.items():
            image[region] = np.broadcast_to(level, image.shape)[region] if name == agent else 0

    turns = [*agents] * 40 or [None] * 40
    for agent in turns[:7]:  # organs
        uptake = random.uniform(0.001, 0.005) * np.exp(0.3 * paint.texture(0.03))
        fill(paint.scattered(0.5, 0.08, 0.22, 0.3), random.uniform(1.02, 1.07), agent, uptake)
    for _ in range(3):  # gas
        fill(paint.scattered(0.6, 0.02, 0.07, 0.1), 0)
    for agent in turns[:2]:  # fatty lesions that take up as much as hides them
        fill(paint.scattered(0.5, 0.04, 0.07, 0.1), 0.93, agent, 0.004)
    for agent in turns[:18]:  # vessels
        fill(paint.scattered(0.62, 0.012, 0.06), 1.05, agent, random.uniform(0.007, 0.012))
    water *= 1 + 0.012 * paint.texture(0.012) + 0.01 * paint.texture(0.05)

    share = np.zeros_like(water)  # of the volume that cortical bone takes
    bones = [(0.0, 0.42, 0.13, 0.11)]
    bones += [(0.78 * np.cos(angle), 0.6 * np.sin(angle), 0.045, 0.035) for angle in random.uniform(0, 2 * np.pi, 7)]
    spongy = np.clip(0.22 + 0.07 * paint.texture(0.01) + 0.04 * np.cos(25 * z), 0, 1)
    for place in bones:
        region = paint.blob(*place) & (trunk < 1)
        cortex = region & binary_dilation(~region, iterations=max(2, paint.shape[-1] // 130))
        fill(region, 1.03)
        share[region], share[cortex] = spongy[region], random.uniform(0.5, 0.9)
    maps = {"water": water * (1 - share), "bone": CORTICAL * share} | contrast
    return Body({name: gaussian_filter(image, 0.8) for name, image in maps.items()}, width_mm / shape[-1])


def without_bone(given: Body) -> Body:
    """For two beams: the bone becomes the mixture of water and iodine that attenuates most like it."""
    energies = np.arange(40.0, 110)
    mu = {name: np.array([xraylib.CS_Total_CP(FORMULAS[name], e) for e in energies]) for name in FORMULAS}
    mixture = np.linalg.lstsq(np.column_stack([mu["water"], mu["iodine"]]), mu["bone"])[0]
    parts = zip(("water", "iodine"), mixture, strict=True)
    maps = {name: given.fine[name] + part * given.fine["bone"] for name, part in parts}
    return Body(maps, given.pixel_mm)
