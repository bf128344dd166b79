"""The part of the Fourier preconditioner that couples the slices.

After the cosine transform within each slice, each mode obeys (a + b DᵀD) v = g along z. That is a smoothing of g/a
by r^|distance|, with the volume mirrored in its two faces: one recurrence upwards and one downwards. So all that a slab
needs of the rest of the volume is two planes, the sums that enter it from below and from above.
"""

import numpy as np

from ctrecon.arrays import Array, to_host
from ctrecon.backend.ranks import Ranks
from ctrecon.backend.transforms import CosineTransform
from ctrecon.slabs import SlabArray, each_slab
from ctrecon.slabs.layout import cut


class VolumeFilter:
    """`a` is [material, row, column], and `b` must broadcast to it."""

    def __init__(self, transform: CosineTransform, slices: int, a: np.ndarray, b: np.ndarray) -> None:
        self.transform, self.backend, self.slices = transform, transform.backend, slices
        decay = 2 * b / (a + 2 * b + np.sqrt(a * (a + 4 * b)))  # the root of b (1 − r)² = a r that is below one
        decay = np.minimum(decay, 1 - np.finfo(self.backend.dtype.name).eps)
        self.decay, self.gains = self.backend.array(decay), self.backend.array(1 / a)
        self.laps = self.backend.array(1 / (1 - to_host(self.decay).astype(float) ** (2 * slices)))  # see `_in_slabs`

    def __call__(self, images: Array, before: Array, after: Array, out: Array) -> None:
        """As `CosineTransform.filter`."""
        if isinstance(out, SlabArray):
            self._in_slabs(images, before, after, out)
            return
        self.transform.forward(images, out)
        ends, powers = self.backend.empty(2, *self.decay.shape), np.empty_like(self.decay)
        self._recur(out, ends, powers, before, after, solve=True, whole=True)
        self.transform.inverse(out)

    def _in_slabs(self, images: Array, before: Array, after: Array, out: SlabArray) -> None:
        at_hand = images.resident is not None and out.resident is not None
        thickness = len(out.slabs.owned) if at_hand else out.slabs.thickness
        lengths = [len(slices) for slices in cut(out.slabs.owned, thickness)]
        ends, powers = [], {length: np.empty_like(self.decay) for length in set(lengths)}
        for slab in each_slab(read=[images], write=[out], thickness=thickness):
            self.transform.forward(*slab.arrays)
            ends.append(self.backend.empty(2, *self.decay.shape))
            self._recur(slab.arrays[1], ends[-1], powers[len(slab.slices)], before, after, solve=False)
        # Up the volume and down again is one period of the mirrored volume. A first lap finds what enters the second.
        lap = _Lap(out, ends, [powers[length] for length in lengths])
        period = lap.run(np.zeros_like(self.decay), keep=False)
        lap.run(period * self.laps, keep=True)
        for n, slab in enumerate(each_slab(change=[out], thickness=thickness)):
            self._recur(slab.arrays[0], ends[n], powers[len(slab.slices)], before, after, solve=True)
            self.transform.inverse(slab.arrays[0])

    def _recur(
        self, modes: Array, ends: Array, powers: Array, before: Array, after: Array, solve: bool, whole: bool = False
    ) -> None:
        self.backend.enqueue(
            "mode_recurrence", (1, self.decay[0].size), {"MATERIALS": len(modes)},
            slices=modes.shape[1], solve=solve, whole=whole, before=before, decay=self.decay, gains=self.gains,
            after=after, ends=ends, powers=powers, modes=modes,
        )  # fmt: skip


class _Lap:
    """Carries the recurrence's sum up through every rank's slabs, and down again."""

    def __init__(self, image: SlabArray, ends: list[Array], powers: list[Array]) -> None:
        self.ranks, self.xp = image.slabs.ranks or Ranks(), image.slabs.xp
        self.slabs = list(zip(ends, powers, strict=True))

    def run(self, carried: Array, keep: bool) -> Array:
        """Both `carried` and the result count on the first rank alone. With `keep`, what enters a slab takes the place
        in its `ends` of what it adds."""
        for side, direction in enumerate((1, -1)):
            carried = self._receive(-direction, carried)
            for ends, power in self.slabs[::direction]:
                entering, carried = carried, ends[side] + power * carried
                if keep:
                    ends[side] = entering
            self._send(direction, carried)
        return carried

    def _receive(self, side: int, otherwise: Array) -> Array:
        if not 0 <= (neighbour := self.ranks.rank + side) < self.ranks.size:
            return otherwise
        plane = np.empty(otherwise.shape, otherwise.dtype)
        self.ranks.exchange({}, {neighbour: plane})
        return self.xp.asarray(plane)

    def _send(self, side: int, plane: Array) -> None:
        if 0 <= (neighbour := self.ranks.rank + side) < self.ranks.size:
            self.ranks.exchange({neighbour: to_host(plane)}, {})
