"""Arrays that a user brings to a result in files: label images, and a known truth."""

import math
import shutil
import tempfile
import zipfile
from collections.abc import Callable
from functools import lru_cache
from pathlib import Path

import numpy as np

from ctrecon.analysis import volumes
from ctrecon.analysis.places import PlacedGrid
from ctrecon.analysis.volumes import Computed, Volume
from ctrecon.errors import InputError, RunError
from ctrecon.io import formats
from ctrecon.io.arrays import Stored, open_array, reading, split_reference
from ctrecon.io.mapped import private_mapping
from ctrecon.io.text import existing


def read_labels(reference: str, grid: PlacedGrid) -> dict[int, Volume]:
    """A mask for each value but zero in a label image."""
    labels, values = _label_image(reference, grid), set()
    for block in volumes.blocks(labels):
        if not (np.isfinite(block).all() and (block.dtype.kind != "f" or (block == block.round()).all())):
            raise InputError(f"{reference}: labels should be whole numbers")
        values.update(np.unique(block[block != 0]).tolist())
    if not values:
        raise InputError(f"{reference} marks no region: every value is zero")
    last_read = lru_cache(1)(lambda start, stop: volumes.read(labels, slice(start, stop)))

    def marked(value: float) -> Callable[[slice], np.ndarray]:
        return lambda slab: last_read(slab.start, slab.stop) == value

    return {int(value): Computed(grid.shape, marked(value)) for value in sorted(values)}


def _label_image(reference: str, grid: PlacedGrid) -> Volume:
    from ctrecon.analysis import nifti  # here, as nibabel is slow to load

    if reference.lower().endswith(nifti.ENDINGS):
        return nifti.read_onto(Path(reference), grid)
    stored = open_array(reference, Path())
    grid.check_fits(reference, stored.shape)
    path, inside = split_reference(reference, Path())
    if _is_large(stored) and path.suffix.lower() == ".npz":
        return _member(path, inside or formats.npz_names(path)[0]).reshape(grid.shape)
    if grid.box[0] == 1 or not _is_large(stored):
        return stored.part((slice(None),) * len(stored.shape)).reshape(grid.shape)
    along = next(axis for axis, length in enumerate(stored.shape) if length > 1)

    def slices(slab: slice) -> np.ndarray:
        index = tuple(slab if axis == along else slice(None) for axis in range(len(stored.shape)))
        return stored.part(index).reshape(-1, *grid.box[1:])

    return Computed(grid.shape, slices)


def read_truth(path: Path, materials: list[str]) -> dict[str, np.ndarray]:
    """The arrays of an .npz file that are maps of those materials, or regions called roi_<name>."""
    with reading(str(path)):
        names = formats.npz_names(existing(path))
    return {name: _member(path, name) for name in names if name in materials or name.startswith("roi_")}


def _is_large(stored: Stored) -> bool:
    return stored.size > volumes.SLAB_VOXELS


def _member(path: Path, name: str) -> np.ndarray:
    """A large one is unpacked to a scratch file, as reaching any part of it in the archive unpacks all before it."""
    stored = open_array(f"{path}:{name}", Path())
    if not _is_large(stored):
        return stored.all()
    with tempfile.TemporaryFile(prefix="ctrecon-") as scratch:
        if shutil.disk_usage(tempfile.gettempdir()).free < stored.size * stored.dtype.itemsize:
            raise RunError(f"there is no room to unpack {stored.name} in {tempfile.gettempdir()}; set TMPDIR")
        with reading(stored.name), zipfile.ZipFile(path) as archive, archive.open(f"{name}.npy") as member:
            first_version = np.lib.format.read_magic(member) == (1, 0)
            header = np.lib.format.read_array_header_1_0 if first_version else np.lib.format.read_array_header_2_0
            shape, fortran, dtype = header(member)
            scratch.writelines(iter(lambda: member.read(1 << 20), b""))
            scratch.flush()
            values = np.ndarray(math.prod(shape), dtype, private_mapping(scratch))
    return values.reshape(shape, order="F" if fortran else "C")
