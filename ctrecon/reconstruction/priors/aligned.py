"""Aligned total variation, the default. Its constants were chosen together with those in `model/aligned.py`."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.linalg import eigh

from ctrecon.arrays import Array
from ctrecon.model.aligned import AlignedBlock, AlignedPrior, WhitenedDifferences
from ctrecon.model.information import Information
from ctrecon.model.memory import Footprint
from ctrecon.model.partial_volume import account_for_partial_volume
from ctrecon.model.preconditioners import Fourier, cone_resonance
from ctrecon.model.sampling import is_densely_scanned
from ctrecon.model.tempering import temper
from ctrecon.reconstruction.options import Options
from ctrecon.reconstruction.priors.base import (
    RAY_PENALTY,
    SOFTNESS,
    Prior,
    Regulariser,
    Smoothed,
    Stages,
    Sweeping,
    on_differences,
)
from ctrecon.reconstruction.setup import Setup, Stage, object_mask
from ctrecon.solvers.swept import denoise

_BRIGHTEST = 3.0  # times a thick ray's count: the most that any ray counts for, in all and in each bin
_FEW_PHOTONS = 30  # that any bin may count for: a weight that followed so noisy a count would bias the fit
_RAY_PENALTY = 0.4  # times the rays' harmonic mean; a stiffer one leaves iodine in bone for hundreds of passes
_EDGE_PENALTY = 3.5  # a lower one is slow to flatten noise, and a higher one slow to raise an edge
# The default solver's penalties in a volume, where a voxel has six edges to hold it and a pass is dear. They were
# chosen on cones of the balls phantom, a rod of bone, and the random bodies with the seeds 2 and 3.
_VOLUME_EDGE_PENALTY = 1.5
_AGREED_RAY_PENALTY = 1.0  # times the harmonic mean, along a mixture of which all rays know alike
_BLUR = 0.4  # of the projector's interpolation
_LONGEST_STEP = 1.0  # a mode swings for ever once its step is 4/3 of its own best
_SWEEPS = {2: 8, 3: 2}  # in a slice, and in a volume that is sparsely scanned
# In any other they grow as the root of its width, between these limits: finer voxels need more, and pay less for them.
_SWEEPS_PER_ROOT, _VOLUME_SWEEPS = 0.75, (6, 8)  # with 12, scans that are only just dense ran away
_CURVATURE = 12  # of the rounded prior, as L-BFGS's preconditioner takes it
# Of each material's own information, that every mixture is credited with. Along a mixture that the bins can hardly
# see, a weight that followed the noise would let the least error in the spectra fill the maps.
_LEAST_INFORMATION = 2e-4
_FIRST_SWEEPS = {2: 16, 3: 4}  # on the start image, by its axes
_NOISY_SWEEPS = 3  # of those, that pass before any line is learnt


def volume_sweeps(shape: tuple[int, ...]) -> int:
    return int(np.clip(round(_SWEEPS_PER_ROOT * max(shape[1:]) ** 0.5), *_VOLUME_SWEEPS))


class AlignedTV(Prior):
    noise_left = 0.2  # as seen at low dose

    def __init__(self, setup: Setup, options: Options) -> None:
        super().__init__(setup, options)
        problem, information = self.problem, self.statistics.pixel_information()
        if len(information) == 1:  # nothing to align, so the weight is plain TV's
            information = np.diag(self.statistics.noise)
        information += _LEAST_INFORMATION * np.diag(np.diag(information))
        self.differences = WhitenedDifferences(problem.grid, problem.backend, information, problem.typical)
        self.term = AlignedPrior(self.differences, options.strength)
        self.is_dense_volume = problem.grid.dims == 3 and is_densely_scanned(problem)

    @classmethod
    def footprint(cls, options: Options, dims: int, materials: int) -> Footprint:
        return Footprint(images=dims + 1 + 1 / materials, per_bin=1)

    @classmethod
    def prepare(cls, setup: Setup) -> None:
        account_for_partial_volume(setup.problem)
        # Rays that graze the object would otherwise be fitted far below the error of the pixel grid itself.
        rays = setup.statistics.rays
        for n, part in setup.problem.each_part():
            most = _BRIGHTEST * rays[n].counts
            temper(part, float(most.sum()), most + _FEW_PHOTONS)
        setup.statistics = replace(setup.statistics, fisher=[group.mean for group in rays])

    def stages(self, smoothed: bool) -> Stages:
        """The lines are kept in the end, as they could flicker for ever. L-BFGS learns them only when it restarts."""
        return Stages(levels=4, level_length=5) if smoothed else Stages(levels=1, level_length=30)

    def sweeping(self, stage: Stage) -> Sweeping:
        grid = self.problem.grid
        if stage.stiff or not self.is_dense_volume:
            return Sweeping(_SWEEPS[grid.dims])
        sweeps, resonance = volume_sweeps(grid.shape), cone_resonance(self.problem)
        return Sweeping(sweeps, share=1.0, blur=_BLUR, resonance=resonance, longest=_LONGEST_STEP, soft=True)

    def _swept_penalty(self, stage: Stage) -> float:
        return _VOLUME_EDGE_PENALTY if self.sweeping(stage).soft else _EDGE_PENALTY

    def _block(self, sigma: float, learning: bool) -> AlignedBlock:
        return AlignedBlock(self.term, sigma, self.setup.prior_store, learning)

    def denoised(self, x: Array) -> Array:
        """A volume's air is emptied too. FDK leaves shades there that a cone's rays hardly see, and so are slow to
        take away; anything real, they see and put back."""
        block, statistics = self._block(self._swept_penalty(Stage()), learning=True), self.statistics

        def learn(sweep: int, image: Array) -> None:
            if sweep >= _NOISY_SWEEPS and sweep % 2 == 1:
                block.learn(image)

        data, sigma = RAY_PENALTY * statistics.total(), block.sigma * self.term.information
        preconditioner = Fourier(self.problem, data, statistics.step, sigma)
        x = denoise(x, [block], preconditioner, _FIRST_SWEEPS[self.problem.grid.dims], learn)
        if self.problem.grid.dims == 3:
            x *= object_mask(self.problem, x)
        return x

    def learn(self, x: Array) -> None:
        self._block(1, learning=True).learn(x)

    def ray_penalties(self) -> list[np.ndarray]:
        """A group with fewer bins than materials leans on the others, and needs the stiffer penalty."""
        groups = zip(self.problem.groups, self.statistics.rays, super().ray_penalties(), strict=True)
        materials = self.problem.shape[0]
        return [stiff if len(group.labels) < materials else self._ray_penalty(rays) for group, rays, stiff in groups]

    def _ray_penalty(self, rays: Information) -> np.ndarray:
        """In a volume it is soft only along mixtures of which some rays, such as those through bone, know little."""
        if self.problem.grid.dims == 2:
            return _RAY_PENALTY * rays.harmonic
        spreads, mixtures = eigh(rays.mean, rays.harmonic)  # the mean over the harmonic mean, along each mixture
        axes = rays.harmonic @ mixtures
        return (axes * np.maximum(_AGREED_RAY_PENALTY / spreads, _RAY_PENALTY)) @ axes.T

    def split(self, size: float, stage: Stage) -> Regulariser:
        return self._split(size, _EDGE_PENALTY, stage)

    def split_for_sweeps(self, size: float, stage: Stage) -> Regulariser:
        return self._split(size, self._swept_penalty(stage), stage)

    def _split(self, size: float, edge_penalty: float, stage: Stage) -> Regulariser:
        block, information = self._block(size * edge_penalty, learning=stage.level == 0), self.term.information
        # Midway between what a pixel knows of a material with the others held, and with them free.
        positivity = size * np.sqrt(np.diag(information) / np.diag(np.linalg.inv(information)))
        return Regulariser(block.sigma * information, positivity, [block])

    def smoothed(self, x: Array, stage: Stage) -> Smoothed:
        block = self._block(1, learning=False)

        def rounded(edges: Array) -> tuple[float, Array]:
            return self.term.smoothed(edges, block.line, block.across, SOFTNESS)

        block.reset(x)
        block.u = rounded(self.differences.forward(x))[1]
        block.learn(x)
        return Smoothed(on_differences(self.differences, rounded), _CURVATURE * self.term.information)

    def edge_stiffness(self, whole: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        return lambda height: self.term.stiffness(height, whole)
