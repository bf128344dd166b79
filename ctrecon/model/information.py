"""How much the rays through the thick of the object know of each material, from a sample of them."""

from dataclasses import dataclass

import numpy as np

from ctrecon.arrays import Array, to_host
from ctrecon.backend.ranks import Ranks
from ctrecon.model.needs import sample_stride
from ctrecon.model.problem import Group
from ctrecon.model.rays import Part

_NEIGHBOURS = 15  # detector pixels whose line integrals are averaged, unless that is over a twelfth of them
_BEHIND_METAL = 1.7  # times the median depth of the object's rays: a deeper ray counts less, not more
_LEAST_SHARE = 0.003  # of the mean, that the harmonic mean credits every ray with, so that starved ones do not rule it


@dataclass(frozen=True)
class Information:
    """Matrices are [material, material], for one ray."""

    mean: np.ndarray  # of the Fisher matrix
    harmonic: np.ndarray  # its harmonic mean, which follows the rays that know least, such as those through bone
    counts: np.ndarray  # the mean photon count in each bin


def thickness_weights(depth: Array) -> Array:
    """Weights that pick the rays through the thick of the object, but not the few behind metal."""
    return np.square(np.square(np.square(np.clip(depth, 1e-3, 9))))


def firm(matrix: np.ndarray) -> np.ndarray:
    """Kept clear of singular, as far as single precision needs."""
    return matrix + 1e-5 * np.diag(np.diag(matrix))


def sample(group: Group, part: Part, lines: Array) -> np.ndarray:
    """A row for each of some rays: its depth, its counts and its Fisher matrix. Any split into parts picks the same.

    The matrix is taken at line integrals averaged over neighbouring pixels. At a ray's own noisy ones it points a
    little differently on every ray, and the mean then knows up to thirty times too much of the weakest mixture.
    """
    materials, views, pixels = lines.shape
    stride = sample_stride(group.geometry)
    chosen = np.arange(-part.views.start * pixels % stride, views * pixels, stride)
    if not len(chosen):
        return np.zeros((0, 1 + len(group.labels) + materials**2))
    rays, smooth = part.sample(part.backend.xp.asarray(chosen)), _averaged(part, lines, chosen)
    fisher = rays.likelihood(smooth[:, None], order=2)[2]
    fisher, smooth, signal, weights = (
        to_host(values).reshape(-1, len(chosen)).astype(float)
        for values in (fisher, smooth, rays.signal, rays.photons())
    )
    depth = np.where((weights > 0).all(0), group.typical @ smooth, 0)  # a masked ray counts as air
    return np.vstack([depth, signal * weights, fisher]).T


def _averaged(part: Part, lines: Array, chosen: np.ndarray) -> Array:
    """The mean [material, ray] over each ray's block of pixels. The last few make no whole block, and stand alone."""
    materials, _, pixels = lines.shape
    width, pixel = min(_NEIGHBOURS, pixels // 12 + 1), chosen % pixels
    in_block, total = pixel < pixels // width * width, part.backend.zeros(materials, len(chosen))
    for place in range(width):
        neighbours = chosen + np.where(in_block, place - pixel % width, 0)
        total += np.take(lines.reshape(materials, -1), part.backend.xp.asarray(neighbours), 1)
    total /= width
    return total


def summarise(samples: list[np.ndarray], materials: int, ranks: Ranks) -> Information:
    depth, counts, fishers = np.split(np.vstack(ranks.gather(np.vstack(samples))), [1, -(materials**2)], axis=1)
    depth, fishers = depth[:, 0].clip(1e-3), fishers.reshape(-1, materials, materials)
    deepest = _BEHIND_METAL * np.median(depth[depth >= depth.mean() / 4])
    shares = thickness_weights(np.minimum(depth, deepest**3 / depth**2))
    shares /= shares.sum()
    mean = firm(np.tensordot(shares, fishers, 1))
    harmonic = np.linalg.inv(np.tensordot(shares, np.linalg.inv(fishers + _LEAST_SHARE * mean), 1))
    return Information(mean, harmonic, shares @ counts)
