"""NIfTI files. Their axes are (column, row, slice), and their right, anterior and superior are −x, y and z."""

from pathlib import Path
from typing import Any

import nibabel
import numpy as np
from nibabel.affines import apply_affine
from nibabel.openers import Opener

from ctrecon.analysis import volumes
from ctrecon.analysis.places import PlacedGrid
from ctrecon.analysis.volumes import Computed, Volume
from ctrecon.errors import InputError
from ctrecon.io.arrays import reading
from ctrecon.io.mapped import release
from ctrecon.io.output import one_line
from ctrecon.io.text import existing
from ctrecon.slabs.scratch import Scratch

ENDINGS = (".nii.gz", ".nii")
Point = tuple[float, float, float]  # x, y and z in mm
_THICK = 16  # of a file's slices, placed at once. Those of a turned file each reach through the whole volume
_FAR = 1e6  # voxels, beyond which no grid reaches


def _affine(sizes: tuple[int, ...], pixel_mm: float, centre_mm: Point) -> np.ndarray:
    affine = np.diag([-pixel_mm, -pixel_mm, pixel_mm, 1])
    affine[:3, 3] = np.multiply(centre_mm, [-1, 1, 1]) - affine[:3, :3] @ (np.array(sizes) - 1) / 2
    return affine


def write(path: Path, image: Volume, pixel_mm: float, note: str, centre_mm: Point = (0, 0, 0)) -> None:
    sizes = volumes.box_of(image)[::-1]
    header, affine = nibabel.Nifti1Header(), _affine(sizes, pixel_mm, centre_mm)
    header.set_data_shape(sizes)
    header.set_data_dtype(np.float32)
    header.set_slope_inter(1, 0)
    header.set_qform(affine, "scanner")
    header.set_sform(affine, "scanner")
    header.set_xyzt_units("mm")
    header["descrip"] = one_line(note).encode()[-79:].decode(errors="ignore").encode()
    with Opener(str(path), "wb") as file:
        header.write_to(file)
        for block in volumes.blocks(image):
            file.write(block.astype(np.float32).tobytes())


def read_onto(path: Path, grid: PlacedGrid) -> np.ndarray:
    """The values in their places on the grid, with zeros around them.

    Viewers may turn, flip and crop what they save, so the file's affine says where each voxel goes.
    """
    with reading(str(path)):
        file: Any = nibabel.load(existing(path), mmap=False, keep_file_open=True)
        shape = file.shape
    if any(length != 1 for length in shape[3:]):
        raise InputError(f"{path} has the shape {shape}, but should be one image or volume")
    sizes = (*shape, 1, 1)[:3]

    def slices(slab: slice) -> np.ndarray:
        with reading(str(path)):
            values = file.dataobj[:, :, slab] if len(shape) > 2 else np.asarray(file.dataobj)
            return values.reshape(*sizes[:2], -1).T

    if file.header["qform_code"] or file.header["sform_code"]:
        to_ours = _voxel_affine(path, file.affine, sizes, grid)
    else:  # it claims no place
        grid.check_fits(str(path), sizes[::-1])
        to_ours = None
    stored = Computed(sizes[::-1], slices)
    placed = _zeros(grid.box, volumes.read(stored, slice(0, 1)).dtype)
    target = placed.reshape(stored.shape) if to_ours is None else _seen_as_stored(placed, to_ours, sizes)
    for slab in volumes.slabs_of(stored, least=_THICK):
        _fill(target[slab], volumes.read(stored, slab))
    return placed.reshape(grid.shape)


def _voxel_affine(path: Path, affine: np.ndarray, sizes: tuple[int, ...], grid: PlacedGrid) -> np.ndarray:
    """From the file's voxels to our column, row and slice."""
    exact = np.linalg.solve(_affine(grid.box[::-1], 10 * grid.pixel, grid.centre_mm), affine)
    if (np.abs(exact) < _FAR).all():
        to_ours, corners = exact.round().astype(int), np.array([[0, 0, 0], np.subtract(sizes, 1)])
        ends = apply_affine(to_ours, corners)
        aligned = all((np.abs(to_ours[:3, :3]).sum(axis) == 1).all() for axis in (0, 1))
        inside = ends.min() >= 0 and (ends < grid.box[::-1]).all()
        if aligned and inside and np.allclose(apply_affine(exact, corners), ends, atol=0.1):
            return to_ours
    raise InputError(f"{path}: its affine does not put it on the maps' voxels. Draw it on an export of this result")


def _zeros(box: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    large = np.prod(box) > volumes.SLAB_VOXELS
    return np.asarray(Scratch().mapped(box, dtype)) if large else np.zeros(box, dtype)


def _seen_as_stored(placed: np.ndarray, to_ours: np.ndarray, sizes: tuple[int, ...]) -> np.ndarray:
    """A view of the part that the file covers, with its axes and directions as the file's slices have them."""
    ours = np.abs(to_ours[:3, :3]).argmax(0)  # for each of the file's axes
    view = placed.T.transpose(ours)
    index = tuple(slice(to_ours[axis, 3], None, to_ours[axis, n]) for n, axis in enumerate(ours))
    return view[index][: sizes[0], : sizes[1], : sizes[2]].T


def _fill(target: np.ndarray, values: np.ndarray) -> None:
    """One of our slices at a time, however the target is turned, so that few pages are in memory."""
    slowest = int(np.abs(target.strides).argmax())
    for plane, given in zip(np.moveaxis(target, slowest, 0), np.moveaxis(values, slowest, 0), strict=True):
        if given.any():
            plane[...] = given
            release(plane)
