"""A quick test of ASTRA's GPU pair on a scan's own geometry.

Its forward projector is Joseph's, but its back projector reads the detector at one point for each voxel. That is near
the transpose only while rays are about a voxel apart. Where they are closer, it passes over some of them, and several
points to a voxel (supersampling) make up for that, in part. The test puts white noise through ASTRA and through the
matched pair, in a sample of the views, and measures how far the results lie apart.
"""

from dataclasses import dataclass, replace

import numpy as np

from ctrecon.arrays import distance, inner
from ctrecon.backend.base import Backend
from ctrecon.projectors.astra import AstraProjector
from ctrecon.projectors.geometry import Beams, Grid
from ctrecon.projectors.joseph_cuda import CudaJosephProjector

# The limits come from reconstructions with both pairs; `scripts/gpu_survey.py` repeats them. Beyond them, region
# means were more than 1 % apart.
_MATCHED = 0.05  # ASTRA picks one axis for all the rays of a view, which alone makes up to 0.03
_NEAR = 0.19
_NEAR_SUPERSAMPLED = 0.14
# Voxels that are coarser than the rays leave large residuals, which magnify any mismatch. So the mismatch times the
# rays that cross a voxel in one view has a limit too.
_MOST_MAGNIFIED = 0.29
_OTHER_RAYS = 0.8  # two unrelated sinograms differ by √2
_MOST_POINTS = 16  # in a voxel; the back projector's work grows with them

_VIEWS = 34
_GOLDEN = (5**0.5 - 1) / 2  # steps of this share of the scan favour no angle


@dataclass(frozen=True)
class Trial:
    """Relative rms differences from the matched pair."""

    supersampling: int
    forward: float
    back: float
    rays_a_voxel: float

    def sound(self, exact: bool) -> bool:
        """Whether it will do for a run that needs an `exact` transpose, or for one that does not."""
        near = _NEAR if self.supersampling == 1 else _NEAR_SUPERSAMPLED
        alike = self.forward <= _MATCHED and self.back <= (_MATCHED if exact else near)
        return alike and self.mismatch * self.rays_a_voxel <= _MOST_MAGNIFIED

    @property
    def same_rays(self) -> bool:
        """Whether ASTRA has understood the geometry at all."""
        return self.forward < _OTHER_RAYS

    @property
    def mismatch(self) -> float:
        return max(self.forward, self.back)


def best_trial(beams: Beams, grid: Grid, backend: Backend, exact: bool) -> Trial:
    """With the least supersampling that is sound, or failing that the one that comes nearest."""
    views = np.unique((np.arange(1, _VIEWS + 1) * _GOLDEN % 1 * beams.views).astype(int))
    step = max(1, grid.size // beams.pixels)  # so that a sinogram is no larger than an image or a view
    sample = [beams.take(views[first : first + step]) for first in range(0, len(views), step)]
    forward = _forward_difference(sample, grid, backend)
    best = Trial(1, forward, _back_difference(sample, grid, backend, 1), _rays_a_voxel(beams, grid))
    # ASTRA does not supersample for a curved detector.
    while not (best.sound(exact) or beams.curved) and (finer := best.supersampling + 1) ** grid.dims <= _MOST_POINTS:
        trial = replace(best, supersampling=finer, back=_back_difference(sample, grid, backend, finer))
        if not trial.back < best.back:
            break
        best = trial
    return best


def _rays_a_voxel(beams: Beams, grid: Grid) -> float:
    """In one view, at the axis; and at least one along each side."""
    steps = (beams.across, beams.up)[: grid.dims - 1]
    spacings = np.median(np.linalg.norm(steps, axis=-1), axis=1) / beams.magnification()
    return float(np.prod(np.maximum(grid.pixel / spacings, 1)))


def _relative(apart: float, size: float) -> float:
    """From two sums of squares. Views that miss the image prove nothing."""
    return (apart / size) ** 0.5 if size and np.isfinite(apart) else np.inf


def _forward_difference(sample: list[Beams], grid: Grid, backend: Backend) -> float:
    noise = backend.array(np.random.default_rng(0).standard_normal((1, *grid.shape), np.float32))
    apart = size = 0.0
    for beams in sample:
        matched = CudaJosephProjector(beams, grid, backend).forward(noise)
        apart += distance(AstraProjector(beams, grid, backend).forward(noise), matched)
        size += inner(matched, matched)
    return _relative(apart, size)


def _back_difference(sample: list[Beams], grid: Grid, backend: Backend, supersampling: int) -> float:
    random = np.random.default_rng(1)
    matched, found = backend.zeros(1, *grid.shape), backend.zeros(1, *grid.shape)
    for beams in sample:
        noise = backend.array(random.standard_normal((1, beams.views, beams.pixels), np.float32))
        CudaJosephProjector(beams, grid, backend).adjoint(noise, matched)
        AstraProjector(beams, grid, backend, supersampling).adjoint(noise, found)
    return _relative(distance(found, matched), inner(matched, matched))
