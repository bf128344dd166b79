"""NIfTI files. Their axes are (column, row, slice), and their right, anterior and superior are −x, y and z."""

from pathlib import Path

import nibabel
import numpy as np
from nibabel.affines import apply_affine

from ctrecon.errors import InputError
from ctrecon.io.arrays import reading
from ctrecon.io.text import existing

ENDINGS = (".nii.gz", ".nii")
Point = tuple[float, float, float]  # x, y and z in mm


def _affine(sizes: tuple[int, ...], pixel_mm: float, centre_mm: Point) -> np.ndarray:
    affine = np.diag([-pixel_mm, -pixel_mm, pixel_mm, 1])
    affine[:3, 3] = np.multiply(centre_mm, [-1, 1, 1]) - affine[:3, :3] @ (np.array(sizes) - 1) / 2
    return affine


def write(path: Path, image: np.ndarray, pixel_mm: float, note: str, centre_mm: Point = (0, 0, 0)) -> None:
    values = image.astype(np.float32).reshape(-1, *image.shape[-2:]).T
    affine = _affine(values.shape, pixel_mm, centre_mm)
    volume = nibabel.Nifti1Image(values, affine)
    volume.set_qform(affine, "scanner")
    volume.set_sform(affine, "scanner")
    volume.header.set_xyzt_units("mm")
    volume.header["descrip"] = note.encode()[-79:]
    nibabel.save(volume, path)


def read_onto(path: Path, box: tuple[int, ...], pixel_mm: float, centre_mm: Point = (0, 0, 0)) -> np.ndarray:
    """The values in their places among [slice, row, column], with zeros around them.

    Viewers may turn, flip and crop what they save, so the file's affine says where each voxel goes.
    """
    with reading(str(path)):
        volume = nibabel.squeeze_image(nibabel.load(existing(path)))
        values = np.atleast_3d(volume.get_fdata())
    if values.ndim > 3:
        raise InputError(f"{path} has the shape {values.shape}, but should be one image or volume")
    if not (volume.header["qform_code"] or volume.header["sform_code"]):  # it claims no place
        return values.T
    exact = np.linalg.solve(_affine(box[::-1], pixel_mm, centre_mm), volume.affine)
    to_ours = exact.round().astype(int)
    corners = np.array([[0, 0, 0], np.subtract(values.shape, 1)])
    ends = apply_affine(to_ours, corners)
    aligned = all((np.abs(to_ours[:3, :3]).sum(axis) == 1).all() for axis in (0, 1))
    if not (aligned and np.allclose(apply_affine(exact, corners), ends, atol=0.1)) or (
        ends.min() < 0 or (ends >= box[::-1]).any()
    ):
        raise InputError(f"{path}: its affine does not put it on the maps' voxels. Draw it on an export of this result")
    placed, marked = np.zeros(box[::-1]), np.argwhere(values)
    placed[*apply_affine(to_ours, marked).T] = values[*marked.T]
    return placed.T
