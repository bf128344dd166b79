"""How much memory a run needs, from shapes alone."""

from collections.abc import Iterator, Sequence
from dataclasses import astuple, dataclass
from math import gcd

from ctrecon.backend.base import Backend
from ctrecon.model.plan import Plan, SlabPlan
from ctrecon.projectors.fbp import filtered_size
from ctrecon.projectors.geometry import Beams, Geometry, Grid, MatrixRays
from ctrecon.scan.acquisition import Acquisition
from ctrecon.scan.scan import Scan

PROGRAM = 130e6  # the interpreter and its libraries
_SAMPLED_RAYS = 8000  # of a group, roughly, from which the start learns how much the rays know
_PART = 1 << 20  # rays in a part, unless the image is large enough to want more
_HALO = 2  # slices on each side of a slab, as most of the prior's kernels take it
_FACE, _FACE_IMAGES = 9, 6.5  # slices that are copied where two ranks meet, and of how many images, to learn lines
_SLAB_COPIES = 2  # of a slab's images that a kernel has in hand, beyond a footprint's
_SWEPT_SHARE = 1 / 3  # of those, that a sweep needs beside a lodged multiplier and the busy images
_OVERLAP_COPIES = 3  # of a part's line integrals, on their way to or from the slabs
_SHADOW_SPREAD = 1.3  # a slab's share of a cone's rows, over its share of the slices
_CPU_IMAGES = 1  # that a CPU needs besides a footprint's, as traced on one
# These were counted on an emulated device.
_PASSING_IMAGES = 1  # of a solver's, that are free between its steps
_FILTER_COPIES = 5  # of the padded rows in filtered back projection, with cuFFT's two workspaces
_COSINE_COPIES = 8  # of the image, where CuPy's cosine transform must stand in for ours
_VIEW_TABLE = 28  # numbers that the projector keeps for a view
_PITCH = 128  # numbers, to which ASTRA rounds up a row in 2-D


@dataclass(frozen=True)
class Footprint:
    """The arrays that a method, a prior or an option needs. Footprints add up."""

    images: float = 0  # for each material
    host_images: float = 0  # likewise, but never on a GPU
    per_bin: int = 0  # kept for every ray and bin
    per_material: int = 0  # kept for every ray and material
    per_ray: int = 0
    jacobians: int = 0  # [bin, material] for each ray of the part at work

    def __add__(self, other: "Footprint") -> "Footprint":
        return Footprint(*(mine + theirs for mine, theirs in zip(astuple(self), astuple(other), strict=True)))


def _rays(acquisition: Acquisition, ranks: int) -> int:
    return -(-len(acquisition.layout.views) // ranks) * acquisition.layout.pixels


def _kept(acquisition: Acquisition, materials: int, footprint: Footprint) -> int:
    """The numbers that are kept for each ray, with its signal, weights and any scatter."""
    response = acquisition.response
    scatter = response.glare or response.scatter.any() or acquisition.scatter_array
    per_bin = footprint.per_bin + (3 if scatter else 2)
    return acquisition.layout.bins * per_bin + materials * footprint.per_material + footprint.per_ray


def sample_stride(geometry: Geometry) -> int:
    """From one ray of the start's sample to the next."""
    stride = (geometry.views * geometry.pixels // _SAMPLED_RAYS) | 1
    while gcd(stride, geometry.pixels) > 1:  # so that every pixel has its turn
        stride += 2
    return stride


def owned_voxels(grid: Grid, ranks: int) -> int:
    """Of the rank with the thickest slab."""
    return -(-grid.shape[0] // ranks) * (grid.size // grid.shape[0])


def in_hand(grid: Grid, materials: int, footprint: Footprint, slabs: SlabPlan, ranks: int) -> float:
    """The numbers in the copies of the slab at work."""
    area, owned = grid.size // grid.shape[0], -(-grid.shape[0] // ranks)
    if slabs.streamed:
        for_prior = (footprint.images + _SLAB_COPIES) * materials * min(slabs.thickness + 2 * _HALO, grid.shape[0])
    else:  # the rest is worked on where it lies
        for_prior = _FACE_IMAGES * materials * _FACE * min(ranks - 1, 2)
    copied = (slabs.streamed and not slabs.reserve) or slabs.projected < owned  # else in a busy image's room
    return area * max(for_prior, (materials + 1) * min(slabs.projected, owned) * copied)


class Needs:
    """Bytes on a host: for the image, for each ray that is kept, and for each ray of the part at work."""

    def __init__(self, scan: Scan, footprint: Footprint, word: int, ranks: int = 1) -> None:
        materials, grid, layouts = len(scan.materials), scan.grid, [a.layout for a in scan.acquisitions]
        self.word, self.grid, self.materials, self.footprint, self.ranks = word, grid, materials, footprint, ranks
        self.kept, self.other = 0.0, PROGRAM
        for acquisition, layout in zip(scan.acquisitions, layouts, strict=True):
            response, geometry = acquisition.response, acquisition.placement.geometry
            self.kept += _kept(acquisition, materials, footprint) * _rays(acquisition, ranks) * self.word
            self.other += 3 * response.spectra.counts.nbytes + (
                layout.data.stored.size * 8 if layout.data.stored.whole else 0
            )
            self.other += 4 * layout.bins * len(layout.views) * layout.columns * self.word  # the central sinogram
            self.other += 3 * 12 * geometry.matrix.nnz if isinstance(geometry, MatrixRays) else 0
        bins = max(layout.bins for layout in layouts)
        self.working = self.word * (3 * bins + materials**2 + 3 * materials + footprint.jacobians * bins * materials)
        self.spilled = self.word * (3 * bins + 4 * materials)
        self.view = max(layout.pixels for layout in layouts)
        self.share = max(_rays(acquisition, ranks) for acquisition in scan.acquisitions)

    def usual(self, shared: bool) -> int:
        """The rays in a part, if memory is no object. `shared` is whether ranks have a slab each."""
        voxels = owned_voxels(self.grid, self.ranks if shared else 1)
        return min(self.share, max(_PART, voxels // 2, self.view))

    def image(self, shared: bool) -> int:
        """A rank's share of one, with all its materials."""
        return self.materials * owned_voxels(self.grid, self.ranks if shared else 1) * self.word

    def images(self, shared: bool) -> float:
        """All that a rank has."""
        return (self.footprint.images + _CPU_IMAGES) * self.image(shared)

    def beside_images(self, slabs: SlabPlan | None) -> float:
        """What is always on the host. A run in slabs keeps its `host_images` in a scratch file."""
        return self.other + (0 if slabs else self.footprint.host_images * self.materials * self.grid.size * 4)

    def peak(self, rays: int, resident: bool, slabs: SlabPlan | None = None) -> float:
        total = self.beside_images(slabs) + (self.kept if resident else 0)
        for_rays = rays * (self.working + (0 if resident else self.spilled))
        if slabs is None:
            return total + for_rays + self.images(shared=False)
        for_rays += self.word * _OVERLAP_COPIES * self.materials * rays
        for_slab = self.word * in_hand(self.grid, self.materials, self.footprint, slabs, self.ranks)
        total += min(self.images(slabs.shared), slabs.allowance) + slabs.reserve
        if slabs.reserve:  # no slab is then in hand while rays are
            sweeping = slabs.lodging + _SWEPT_SHARE * for_slab
            return total + max(for_slab, sweeping, for_rays + _CPU_IMAGES * self.image(slabs.shared))
        return total + for_slab + for_rays

    def foreign(self, rays: int, slabs: SlabPlan | None = None) -> float:
        return 0


class DeviceNeeds:
    """Bytes on a GPU: the most of the start image, the iterations and the closing residuals."""

    def __init__(self, scan: Scan, footprint: Footprint, backend: Backend, ranks: int, projector: str) -> None:
        self.scan, self.footprint, self.ranks, self.word = scan, footprint, ranks, backend.dtype.itemsize
        self.materials, self.astra = len(scan.materials), projector != "joseph"
        self.sets = _sharing_rays(scan.acquisitions)
        self.cosine_copies = 0 if backend.cosine_filter(scan.grid.shape) else _COSINE_COPIES
        self.tables = 0.0
        for acquisition in scan.acquisitions:
            geometry, counts = acquisition.placement.geometry, acquisition.response.spectra.counts
            self.tables += counts.size + _VIEW_TABLE * len(acquisition.layout.views) / ranks
            if isinstance(geometry, MatrixRays):  # it and its transpose, with their indices
                self.tables += 2 * geometry.matrix.nnz * (1 + 4 / self.word) / ranks

    def peak(self, rays: int, resident: bool, slabs: SlabPlan | None = None) -> float:
        grid, images = self.scan.grid, 0.0
        if slabs is None:
            numbers = max(self._phases(rays, resident, grid.size, self.cosine_copies))
        else:
            voxels, images = (0, slabs.allowance) if slabs.streamed else (owned_voxels(grid, self.ranks), 0)
            images += slabs.reserve
            slab = self.materials * slabs.thickness * (grid.size // grid.shape[0])
            for_slab = in_hand(grid, self.materials, self.footprint, slabs, self.ranks) + self.cosine_copies * slab
            overlaps = _OVERLAP_COPIES * self.materials * rays
            # Unless the projector works on a copy, no slab is in hand while line integrals are on their way.
            passing = for_slab + overlaps if slabs.streamed and not slabs.reserve else max(for_slab, overlaps)
            shadow = min(_SHADOW_SPREAD * slabs.projected / grid.shape[0], 1)
            numbers = max(self._phases(rays, resident, voxels, 0, passing, shadow))
        return self.word * (self.tables + numbers) + images + self.foreign(rays, slabs)

    def foreign(self, rays: int, slabs: SlabPlan | None = None) -> float:
        """ASTRA's copies of one material's image and sinogram, which it makes for each call."""
        grid, columns = self.scan.grid, min(a.layout.columns for a in self.scan.acquisitions)
        if not self.astra:
            return 0
        if grid.dims == 3:
            return 4 * max(grid.size // grid.shape[0] * slabs.projected if slabs else grid.size, rays)
        image, sinogram = (
            grid.size / grid.shape[1] * -(-grid.shape[1] // _PITCH),
            rays / columns * -(-columns // _PITCH),
        )
        return 4 * _PITCH * (2 * image + sinogram)

    def _phases(
        self, most_rays: int, resident: bool, voxels: int, cosine_copies: int, passing: float = 0, shadow: float = 1
    ) -> Iterator[float]:
        """The numbers that each phase holds at its fullest, for each set of acquisitions.

        Slabs add `passing` numbers, and filter only that share of a part's rays which is in one's `shadow`.
        """
        materials, grid, footprint = self.materials, self.scan.grid, self.footprint
        image = materials * voxels
        data, kept = self._held(Footprint(), most_rays, resident), self._held(footprint, most_rays, resident)
        for members in self.sets:
            rays, geometry = self._part(members[0], most_rays), members[0].placement.geometry
            bins = sum(member.layout.bins for member in members)
            filtered = filtered_size(geometry, grid, int(shadow * rays)) if isinstance(geometry, Beams) else 0
            sampled = rays / sample_stride(geometry)
            sampling = sampled * (materials**2 + 2 * materials + 3 * bins + 2)
            starting = materials * rays + max(materials * _FILTER_COPIES * filtered, sampling)
            jacobians = footprint.jacobians * bins * materials * rays
            yield 2 * image + voxels + data + starting + passing
            yield (footprint.images + cosine_copies) * image + kept + jacobians + passing
            yield max(footprint.images - _PASSING_IMAGES, 2) * image + kept + jacobians + (bins + 1) * rays

    def _part(self, acquisition: Acquisition, most_rays: int) -> int:
        """The rays in its largest part, as `Plan.parts` cuts them."""
        pixels = acquisition.layout.pixels
        views = range(_rays(acquisition, self.ranks) // pixels)
        return pixels * max(map(len, Plan(most_rays, "", 0).parts(views, pixels)))

    def _held(self, footprint: Footprint, most_rays: int, resident: bool) -> float:
        """Of every ray; or else of the part at work, the one that is arriving, and what the last one put back."""
        sizes = []
        for first, *others in self.sets:
            per_bin = Footprint(per_bin=footprint.per_bin)
            each = _kept(first, self.materials, footprint) + sum(_kept(other, 0, per_bin) for other in others)
            if resident:
                sizes.append(each * _rays(first, self.ranks))
            else:
                sizes.append((2 * each + 2 * self.materials) * self._part(first, most_rays))
        return sum(sizes) if resident else max(sizes)


def _sharing_rays(acquisitions: Sequence[Acquisition]) -> list[list[Acquisition]]:
    """As a `Problem` will group them, unless finding their axes parts them."""
    sets: list[list[Acquisition]] = []
    for acquisition in acquisitions:
        geometry = acquisition.placement.geometry
        if same := next((found for found in sets if found[0].placement.geometry.matches(geometry)), None):
            same.append(acquisition)
        else:
            sets.append([acquisition])
    return sets
