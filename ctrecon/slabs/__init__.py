"""Volumes that are split along z: over ranks, or in slabs that wait in host memory or a scratch file.

Every function here takes plain arrays too, so that the code which calls it need not ask how a volume is held.
"""

from ctrecon.slabs.array import SlabArray, busy_like, lodged, slabwise, zeros_like
from ctrecon.slabs.layout import Slabs
from ctrecon.slabs.moving import collect, read_slabs, total_over, write_slabs
from ctrecon.slabs.walk import Slab, each_slab

__all__ = [
    "Slab",
    "SlabArray",
    "Slabs",
    "busy_like",
    "collect",
    "each_slab",
    "lodged",
    "read_slabs",
    "slabwise",
    "total_over",
    "write_slabs",
    "zeros_like",
]
