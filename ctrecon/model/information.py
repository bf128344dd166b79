"""How much the rays through the thick of the object know of each material, from a sample of them."""

from dataclasses import dataclass

import numpy as np

from ctrecon.arrays import Array, to_host
from ctrecon.backend.ranks import Ranks
from ctrecon.model.problem import Group, Part

_SAMPLES = 8000  # rays of a group, roughly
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
    width = min(_NEIGHBOURS, pixels // 12 + 1)
    whole = pixels // width * width
    smooth, blocks = lines.copy(), lines[..., :whole].reshape(materials, views, -1, width)
    smooth[..., :whole] = (blocks.mean(3, keepdims=True) + 0 * blocks).reshape(materials, views, whole)
    stride = (group.geometry.views * pixels // _SAMPLES) | 1
    while np.gcd(stride, pixels) > 1:  # so that every pixel has its turn
        stride += 2
    chosen = np.s_[:, -part.views.start * pixels % stride :: stride]
    fisher, smooth, signal, weights = (
        to_host(values.reshape(-1, views * pixels)[chosen]).astype(float)
        for values in (part.likelihood(smooth, 2)[2], smooth, part.signal, part.photons())
    )
    depth = np.where((weights > 0).all(0), group.typical @ smooth, 0)  # a masked ray counts as air
    return np.vstack([depth, signal * weights, fisher]).T


def summarise(samples: list[np.ndarray], materials: int, ranks: Ranks) -> Information:
    depth, counts, fishers = np.split(np.vstack(ranks.gather(np.vstack(samples))), [1, -(materials**2)], axis=1)
    depth, fishers = depth[:, 0].clip(1e-3), fishers.reshape(-1, materials, materials)
    deepest = _BEHIND_METAL * np.median(depth[depth >= depth.mean() / 4])
    shares = thickness_weights(np.minimum(depth, deepest**3 / depth**2))
    shares /= shares.sum()
    mean = firm(np.tensordot(shares, fishers, 1))
    harmonic = np.linalg.inv(np.tensordot(shares, np.linalg.inv(fishers + _LEAST_SHARE * mean), 1))
    return Information(mean, harmonic, shares @ counts)
