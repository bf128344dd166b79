"""What a pixel of a semiconductor sensor records of a photon.

A photon is absorbed, or undergoes Compton scattering. Either may send out a second photon: a K line, or the scattered
one. That stays in the pixel, is absorbed in another, or leaves the sensor. Each deposit of energy makes a Gaussian
cloud of charge, which the pixels beneath it share, and each pixel adds its electronic noise. The beam is taken as even
over neighbouring pixels, so a pixel gets from its neighbours what it gives them, and a photon may be counted twice.

Second photons set out evenly in all directions. One that scatters, as most do in silicon, leaves the recoil's energy in
a pixel of its own and is followed no further. Coherent scattering changes nothing.
"""

from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np
import xraylib
from scipy.special import exprel, ndtr

from ctrecon.physics.materials import Material

_ELECTRON_KEV = 510.999
_SOFTEST_LINE_KEV = 3  # softer K lines, such as silicon's, travel some 10 µm or less and stay with their cloud
_COMPTON_COSINES, _COMPTON_WEIGHTS = np.polynomial.legendre.leggauss(8)
_SHARES = np.linspace(0, 1, 49)  # of a cloud, that a pixel may collect
_DEPOSIT_STEP_KEV = 0.5
_CLOUD_REACH = 4  # deviations from a pixel's border, past which a cloud is not shared
# A cloud's deviation: its size at birth, and what diffusion and repulsion add on drifting 1 mm at about 400 V/mm.
_FIRST_CLOUD_UM, _DRIFT_CLOUD_UM = 10, 16


def usual_cloud_um(thickness_mm: float) -> float:
    return float(np.hypot(_FIRST_CLOUD_UM, _DRIFT_CLOUD_UM * thickness_mm**0.5))


@dataclass(frozen=True)
class Sensor:
    material: Material
    thickness_mm: float
    fluorescence: bool

    def absorbed_energy(self, energies: np.ndarray) -> np.ndarray:
        """The mean keV that a photon leaves in the sensor, which an integrating detector reads."""
        events = _events(self, tuple(energies))
        lost = (events.chances * (1 - events.caught) * events.second_keV).sum(1)
        return events.interacting * (energies - lost + (events.recoils * events.recoil_keV).sum(1))


@dataclass(frozen=True)
class Pixel:
    sensor: Sensor
    width_mm: float
    cloud_um: float  # the deviation of a cloud of charge when it reaches the pixels
    noise_keV: float
    tail: float  # the share of pulses that lose any part of their charge with equal chance, as by trapping

    def counts(self, energies: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
        """The mean counts [energy, bin], in all pixels, for a photon that arrives. The last bin has no upper end."""
        events = _events(self.sensor, tuple(energies))
        deposits = np.arange(0, energies.max() + 2 * _DEPOSIT_STEP_KEV, _DEPOSIT_STEP_KEV)
        staying = np.interp(np.log(events.second_per_mm * self.width_mm), *_staying())
        together = events.chances * events.caught * staying
        elsewhere, apart = events.chances * events.caught - together, events.chances - together
        whole = 1 - apart.sum(1, keepdims=True)
        keV = np.hstack(
            [energies[:, None], energies[:, None] - events.second_keV, events.second_keV, events.recoil_keV]
        )
        chances = events.interacting[:, None] * np.hstack([whole, apart, elsewhere, events.recoils])
        above = _on_grid(keV / _DEPOSIT_STEP_KEV, chances, len(deposits)) @ self._above(deposits, thresholds)
        return -np.diff(above, append=0).clip(max=0)

    def _above(self, deposits: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
        """The mean number of pixels [deposit, threshold] whose pulse passes each threshold."""
        pixels = _sharing(self.cloud_um / 1000 / self.width_mm)
        trapped = np.cumsum((pixels / np.arange(1, len(pixels) + 1))[::-1])[::-1]
        pixels = ((1 - self.tail) * pixels + self.tail * trapped)[1:]
        noise = max(self.noise_keV, _DEPOSIT_STEP_KEV / 2)
        heights = np.multiply.outer(deposits, _SHARES[1:])
        # Noise alone would pass a very low threshold with no photon; that belongs to the dark.
        passing = ndtr((deposits[:, None] - thresholds) / noise) - ndtr(-thresholds / noise)
        return _on_grid(heights / _DEPOSIT_STEP_KEV, np.broadcast_to(pixels, heights.shape), len(deposits)) @ passing


@dataclass(frozen=True)
class _Events:
    """What a photon does. Arrays are [energy], or [energy, second photon]: the K lines, then the Compton angles."""

    interacting: np.ndarray  # the chance that it does anything
    chances: np.ndarray  # of each second photon, if so
    second_keV: np.ndarray
    second_per_mm: np.ndarray  # the sensor's attenuation of that photon
    caught: np.ndarray  # the chance that the sensor absorbs it
    recoils: np.ndarray  # [energy, second photon and angle], the chance that it is sent out and then scatters
    recoil_keV: np.ndarray  # what it leaves behind in doing so


@lru_cache(16)
def _events(sensor: Sensor, listed: tuple[float, ...]) -> _Events:
    elements = tuple(sensor.material.composition().items())
    total, chances, second_keV, second_total, second_absorbed = _cross_sections(elements, listed, sensor.fluorescence)
    per_mm = sensor.material.usual_density() / 10
    depth, second_depth = total * per_mm * sensor.thickness_mm, second_total * per_mm * sensor.thickness_mm
    stopped = 1 - _escaping(depth[:, None], second_depth)
    kept, angles = _compton(second_keV)
    recoils = ((chances * stopped * (1 - second_absorbed))[..., None] * angles).reshape(len(listed), -1)
    recoil_keV = (second_keV[..., None] * (1 - kept)).reshape(len(listed), -1)
    caught = stopped * second_absorbed
    return _Events(-np.expm1(-depth), chances, second_keV, second_total * per_mm, caught, recoils, recoil_keV)


def _compton(keV: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each angle [..., angle]: the share of its energy that a photon keeps, and Klein and Nishina's chance."""
    kept = 1 / (1 + np.multiply.outer(keV, 1 - _COMPTON_COSINES) / _ELECTRON_KEV)
    weights = _COMPTON_WEIGHTS * kept**2 * (kept + 1 / kept - 1 + _COMPTON_COSINES**2)
    return kept, weights / weights.sum(-1, keepdims=True)


@lru_cache(16)
def _cross_sections(
    elements: tuple[tuple[int, float], ...], listed: tuple[float, ...], fluorescence: bool
) -> tuple[np.ndarray, ...]:
    """The cm²/g of interaction; and of each second photon its chance, keV, cm²/g and photoelectric share of that."""

    def absorption_and_compton(keV: np.ndarray) -> np.ndarray:
        at = keV.clip(1, 790).ravel().tolist()  # xraylib's range
        kinds = (xraylib.CS_Photo, xraylib.CS_Compt)
        values = [[sum(share * kind(z, e) for z, share in elements) for e in at] for kind in kinds]
        return np.reshape(values, (2, *keV.shape))

    energies = np.array(listed)
    absorption, compton = absorption_and_compton(energies)
    lines, emission = [], []
    for z, share in elements if fluorescence else ():
        for line in (xraylib.KA_LINE, xraylib.KB_LINE) if z > 10 else ():
            if (keV := xraylib.LineEnergy(z, line)) > _SOFTEST_LINE_KEV:
                edge = xraylib.EdgeEnergy(z, xraylib.K_SHELL)
                lines.append(np.minimum(keV, energies))
                emission.append([share * xraylib.CS_FluorLine(z, line, e) if edge < e < 790 else 0 for e in listed])
    kept, angles = _compton(energies)
    total, second_keV = absorption + compton, np.column_stack([*lines, energies[:, None] * kept])
    second = absorption_and_compton(second_keV)
    chances = np.column_stack([*emission, compton[:, None] * angles]) / total[:, None]
    return total, chances, second_keV, second.sum(0), second[0] / second.sum(0)


def _escaping(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The chance that a second photon leaves by either face. Both are the sensor's thickness in mean free paths."""
    nodes, weights = np.polynomial.legendre.leggauss(12)
    first, slanted = first[..., None], second[..., None] / ((nodes + 1) / 2)
    front = exprel(-first - slanted)
    back = np.exp(-np.minimum(first, slanted)) * exprel(-np.abs(first - slanted))
    return ((front + back) / exprel(-first)) @ weights / 4


@cache
def _staying() -> tuple[np.ndarray, np.ndarray]:
    """The log of a pixel's width in mean free paths, and the chance that a photon from within it is absorbed there."""
    middles = (np.arange(24) + 0.5) / 24
    sideways = np.outer(-np.log((np.arange(200) + 0.5) / 200), np.sqrt(1 - middles**2)).ravel()
    widths = np.geomspace(1e-3, 1e4, 57)
    staying = []
    for width in widths:
        x, y = (np.outer(sideways / width, part(middles[1::3] * np.pi / 2)) for part in (np.cos, np.sin))
        staying.append(np.mean((1 - x).clip(0) * (1 - y).clip(0)))
    return np.log(widths), np.array(staying)


def _sharing(cloud: float) -> np.ndarray:
    """The mean number of pixels that collect each of `_SHARES` of a cloud, whose deviation is in pixel widths."""
    cloud = max(cloud, 1e-6)
    borders = np.append(0, np.linspace(max(0.5 - _CLOUD_REACH * cloud, 0), 0.5 + _CLOUD_REACH * cloud, 65))
    places, lengths = (borders[1:] + borders[:-1]) / 2, 2 * np.diff(borders)
    along = ndtr((0.5 - places) / cloud) - ndtr((-0.5 - places) / cloud)
    shares, areas = np.outer(along, along).reshape(1, -1), np.outer(lengths, lengths).reshape(1, -1)
    return _on_grid(shares * (len(_SHARES) - 1), areas, len(_SHARES))[0]


def _on_grid(places: np.ndarray, weights: np.ndarray, length: int) -> np.ndarray:
    """[row, length]: each row's weights, split between the two whole numbers about their places."""
    below = places.astype(int).clip(0, length - 2)
    beyond, rows = places - below, len(places)
    cells = (below + length * np.arange(rows)[:, None]).ravel()
    lower = np.bincount(cells, (weights * (1 - beyond)).ravel(), rows * length)
    return (lower + np.bincount(cells + 1, (weights * beyond).ravel(), rows * length)).reshape(rows, length)
