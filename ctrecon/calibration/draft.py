"""Quick, coarse images of the scan that is being calibrated, and their line integrals on the sampled rays."""

import copy
import logging

import numpy as np

from ctrecon.arrays import to_host
from ctrecon.backend.ranks import Ranks
from ctrecon.backend.selection import choose_backend
from ctrecon.calibration import kept
from ctrecon.calibration.rays import Sample
from ctrecon.projectors.choose import make_projector
from ctrecon.projectors.fbp import FilteredBackProjection
from ctrecon.projectors.geometry import Beams, Grid
from ctrecon.reconstruction.api import reconstruct
from ctrecon.scan.loading import Loaded
from ctrecon.scan.reading import Reading
from ctrecon.scan.response import Response
from ctrecon.scan.scan import Scan
from ctrecon.scan.survey import Survey

_ITERATIONS = 8
_STRENGTH = 0.15  # of the prior: what a stronger one moves between the maps would be fitted into the spectra
_WIDEST = {2: 224, 3: 96}  # pixels across an image, and across a volume
_BRIGHTEST = 10  # per cent of the rays, that are taken for air
log = logging.getLogger("ctrecon")


class Draft:
    """Its grid holds the whole object, even where the scan's image does not."""

    def __init__(self, scan: Scan, reading: Reading, samples: list[Sample]) -> None:
        self.samples, self.loaded, self.grid = samples, reading.loaded, reading.grid
        self.has_beams = all(isinstance(sample.geometry, Beams) for sample in samples)
        if self.has_beams:
            coarser = max(1, max(self.grid.shape[-2:]) / _WIDEST[self.grid.dims])
            self.grid = Grid(tuple(int(np.ceil(n / coarser)) for n in self.grid.shape), self.grid.pixel * coarser)
        self.scan = copy.copy(scan)
        self.scan.acquisitions = [copy.copy(acquisition) for acquisition in scan.acquisitions]
        self.scan.grid, image = self.grid, {"shape": list(self.grid.shape), "pixel_mm": 10 * self.grid.pixel}
        self.scan.description = scan.description | {"image": image}
        self.backend = choose_backend("auto", "single", None, Ranks())
        self.projectors = [make_projector(sample.geometry, self.grid, self.backend) for sample in samples]

    def reconstruct(self, responses: list[Response], count: int) -> np.ndarray:
        """The scan's maps, and then empty ones to make up `count`."""
        for acquisition, response in zip(self.scan.acquisitions, responses, strict=True):
            acquisition.response = response
        return kept.step([responses, count, self.grid], lambda: self._solve(count))

    def _solve(self, count: int) -> np.ndarray:
        log.addFilter(silence := lambda record: False)
        try:
            result = reconstruct(
                self.scan, prior="tv", strength=_STRENGTH, iterations=_ITERATIONS, backend=self.backend.name
            )
        finally:
            log.removeFilter(silence)
        maps = np.zeros((count, *self.grid.shape), np.float32)
        maps[: len(result.materials)] = list(result.materials.values())
        return maps

    def bin_images(self) -> np.ndarray:
        """Each bin's attenuation, by filtered back projection of its own −log signal."""
        return np.concatenate([self._back_project(loaded) for loaded in self.loaded])

    def _back_project(self, loaded: Loaded) -> np.ndarray:
        assert isinstance(loaded.geometry, Beams)
        fbp = FilteredBackProjection(loaded.geometry, self.grid, self.backend, loaded.acquisition.layout.bins)
        first, air = 0, _air(loaded.survey)
        for store in loaded.stores:
            signal, weights = store["signal"], store["weights"]
            logs = -np.log((signal * weights + 0.5) / (weights * air + 0.5)).astype(np.float32)
            if (lost := weights == 0).any() and not lost.all():
                logs[lost] = np.interp(np.flatnonzero(lost), np.flatnonzero(~lost), logs[~lost])
            fbp.add(self.backend.array(logs), slice(first, first + logs.shape[1]))
            first += logs.shape[1]
        return to_host(fbp.image())

    def project(self, image: np.ndarray) -> list[np.ndarray]:
        """For each acquisition [ray]."""
        array = self.backend.array(image[None].astype(np.float32))
        pairs = zip(self.projectors, self.samples, strict=True)
        return [to_host(projector.forward(array)).ravel()[sample.rays].astype(float) for projector, sample in pairs]


def _air(survey: Survey) -> np.ndarray:
    """What the brightest rays read [bin, 1, 1]. With no flat, wrong spectra make that differ from bin to bin."""
    bright = survey.attenuation <= np.percentile(survey.attenuation, _BRIGHTEST)
    counts, weights = (survey.signal * survey.weights)[:, bright].sum(1), survey.weights[:, bright].sum(1)
    return ((counts + 1) / (weights + 1))[:, None, None]
