"""Divides a reconstruction into what is taken as known, and segments whose composition is fitted with the spectra."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import binary_dilation, binary_erosion, gaussian_filter, gaussian_filter1d, label, median_filter

from ctrecon.calibration.vials import Vial
from ctrecon.errors import InputError
from ctrecon.projectors.geometry import Grid

_SEGMENTS = 8
_CLUSTER_PASSES = 5  # of k-means, after each split
_EDGE_RISE = 1.08  # of attenuation from a bin to a higher one; escape from the sensor alone gives a few per cent
_LEAST_SOLUTION, _MOST_SOLUTIONS = 30, 12  # the pixels in one, and their number
_VIAL_CORE = 0.8  # of its radius, so that the wall stays out
_FILLED = 0.5  # of the attenuation in its fullest slice; a slice with less is beyond the end of a vial
_EVEN = 0.04  # of the same, by which the slices of one liquid may differ


@dataclass(frozen=True)
class Anchoring:
    """Where the commonest content of an object lies."""

    inside: np.ndarray  # the object
    strange: np.ndarray  # the part of it that is something else
    ratio: np.ndarray  # the attenuation over that of the commonest content
    level: np.ndarray  # the slowly changing attenuation of that content
    odd: np.ndarray  # how far the split between materials is from its own
    share: float  # of the object


def find_anchor(maps: np.ndarray, mu: np.ndarray, anchor: int, excluded: np.ndarray) -> Anchoring:
    """`mu` is each material's attenuation at a middling energy, at which the total hardly depends on the split."""
    attenuation = np.tensordot(mu, maps, 1)
    smooth = gaussian_filter(attenuation, 0.7)
    inside = smooth > 0.25 * np.average(smooth.clip(0), weights=smooth.clip(0) ** 0.5 + 1e-30)
    if inside.sum() < 50:
        raise InputError("the scan shows no object to calibrate on")
    edges = np.arange(np.log(smooth[inside].min()) - 0.1, np.log(smooth.max()) + 0.1, 0.005)
    counts = np.histogram(np.log(smooth[inside & ~excluded]), edges)[0]
    ratio = smooth / np.exp(edges[gaussian_filter1d(counts.astype(float), 5).argmax()])
    typical = binary_erosion(np.abs(ratio - 1) < 0.15, border_value=1) & ~excluded
    if not typical.any():
        return Anchoring(inside, inside, ratio, np.ones_like(ratio), np.zeros_like(ratio), 0.0)
    # Contrast agents may add little attenuation, but they show in the split between materials.
    others = gaussian_filter(attenuation - mu[anchor] * maps[anchor], 1) / smooth.clip(1e-9)
    odd = np.abs(others - np.median(others[typical]))
    # Fat and plastic are thinner than the anchor. So is its own edge, but that is too narrow to outlast the erosion.
    strange = inside & ((ratio < 0.9) | (ratio > 1.2) | (odd > max(0.06, 6 * np.median(odd[typical]))))
    strange = binary_dilation(binary_erosion(strange, border_value=1) | (ratio > 1.2) | excluded, iterations=2)
    middle = np.median(smooth[typical])
    typical &= ~strange
    width = 0.04 * max(attenuation.shape)
    near = gaussian_filter(typical * 1.0, width)
    level = (gaussian_filter(attenuation * typical, width) + 1e-3 * middle) / (near + 1e-3)
    share = typical.sum() / max(binary_erosion(inside, border_value=1).sum(), 1)
    return Anchoring(inside, strange, ratio, level, odd, float(share))


def anchored(
    maps: np.ndarray, mu: np.ndarray, found: Anchoring, anchor: int, density: float
) -> tuple[np.ndarray, np.ndarray]:
    """The maps as the anchor demands, and the attenuation of what is foreign to it."""
    attenuation, forced = np.tensordot(mu, maps, 1), np.zeros_like(maps)
    forced[anchor] = density * attenuation / found.level * binary_dilation(found.ratio > 0.1)
    forced[:, found.strange] = (maps * (density * mu[anchor] / found.level))[:, found.strange]
    excess = (attenuation / found.level - 1).clip(0) + found.odd.clip(max=1) * found.inside
    return forced, found.strange * excess * density * mu[anchor]


def vial_content(vial: Vial, maps: np.ndarray, mu: np.ndarray, grid: Grid) -> np.ndarray:
    """The core of its circle. In a volume, only the slices that its liquid fills: it may end in air, or in water."""
    core, attenuation = vial.inside(grid, _VIAL_CORE), np.tensordot(mu, maps, 1)
    if grid.dims == 2:
        return core
    means = np.array([image[mask].mean() for image, mask in zip(attenuation, core, strict=True)])
    fullest, contrast = median_filter(means, 3, mode="mirror").max(), vial.contrast()
    least = (1 + contrast / 2) / (1 + contrast) if contrast > _EVEN else _FILLED  # halfway down to water, or to air
    filled = np.sort(means[means >= min(least * fullest, means.max())])
    return core & (np.abs(means - filled[len(filled) // 2]) <= _EVEN * abs(fullest))[:, None, None]


def cluster(maps: np.ndarray, signatures: np.ndarray, where: np.ndarray) -> list[np.ndarray]:
    """Masks that divide `where` by k-means on each bin's attenuation. `signatures` is [bin, material].

    Its level and its change from bin to bin both count, the second for more, as it tells the materials apart.
    """
    if not where.any():
        return []
    bins = np.stack([gaussian_filter(image, 0.7)[where] for image in maps], 1) @ signatures.T
    level = bins.mean(1, keepdims=True)
    points = np.hstack([np.sqrt(level.clip(0) * np.abs(level).mean()), 2 * (bins - level)])
    centres = [points.mean(0)]
    for _ in range(_SEGMENTS - 1):  # each new centre splits the segment with the most spread, along its longest axis
        labels = _nearest(points, centres)
        members = [points[labels == k] for k in range(len(centres))]
        widest = int(
            np.argmax([np.square(group - centre).sum() for group, centre in zip(members, centres, strict=True)])
        )
        if len(members[widest]) < 20:
            break
        spreads, axes = np.linalg.eigh(np.cov(members[widest].T))
        step = max(spreads[-1], 0) ** 0.5 * axes[:, -1]
        centres[widest : widest + 1] = [centres[widest] - step, centres[widest] + step]
        for _ in range(_CLUSTER_PASSES):
            labels = _nearest(points, centres)
            centres = [points[labels == k].mean(0) for k in np.unique(labels)]
    image = np.full(where.shape, -1)
    image[where] = _nearest(points, centres)
    return [image == k for k in np.unique(image[where])]


def solutions(images: np.ndarray, masks: list[np.ndarray]) -> list[np.ndarray]:
    """The cores of the segments' largest pieces, among those that show a K edge. `images` go by rising energy."""
    pieces = []
    for mask in masks:
        labels = label(binary_erosion(mask, iterations=2, border_value=1))[0]
        for k in 1 + np.flatnonzero(np.bincount(labels.ravel())[1:] >= _LEAST_SOLUTION):
            means = images[:, labels == k].mean(1)
            if (means > _EDGE_RISE * np.minimum.accumulate(means)).any():
                pieces.append(labels == k)
    return sorted(pieces, key=np.count_nonzero, reverse=True)[:_MOST_SOLUTIONS]


def _nearest(points: np.ndarray, centres: list[np.ndarray]) -> np.ndarray:
    return (np.square(centres).sum(1) - 2 * points @ np.transpose(centres)).argmin(1)
