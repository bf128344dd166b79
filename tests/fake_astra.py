"""A stand-in for ASTRA's GPU projectors, written from ASTRA's conventions and sharing no code with ctrecon's.

Arrays are float32, contiguous and exactly shaped. Axes are (y, x) and (view, column) in 2-D, where row 0 is +y, and
(z, y, x) and (row, view, column) in 3-D, where it is −y. The back projector is pixel-driven, so it is no transpose.
A failed call leaves its output as it was, and raises nothing.
"""

from itertools import product
from types import SimpleNamespace

import numpy as np
import scipy.sparse

__version__ = "2.5"
state = SimpleNamespace(failing=False, gpu=True, index=None, flip=False)


def use_cuda():
    return state.gpu


def set_gpu_index(index):
    state.index = index


def create_vol_geom(rows, columns, slices=None):
    return (slices, rows, columns)


def create_proj_geom(kind, *sizes_and_vectors):
    return kind, sizes_and_vectors[:-1], sizes_and_vectors[-1]


def _interpolation(places, shape, owners, weights, count):
    """A matrix that adds to each owner the linear interpolation at its places [axis, n]."""
    rows, columns, values = [], [], []
    for corner in product((0, 1), repeat=len(shape)):
        index = np.floor(places).astype(int) + np.array(corner)[:, None]
        inside = ((index >= 0) & (index < np.array(shape)[:, None])).all(0)
        rows.append(owners[inside])
        columns.append(np.ravel_multi_index(index[:, inside], shape))
        values.append((weights * (1 - np.abs(places - index)).prod(0))[inside])
    return scipy.sparse.csr_array(
        (np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))), (count, np.prod(shape))
    )


def create_projector(method, rays, volume):
    kind, sizes, vectors = rays
    flat, parallel, views = volume[0] is None, kind.startswith("parallel"), len(vectors)
    assert state.gpu, "with no GPU, this kills the process"
    assert method == ("cuda" if flat else "cuda3d")
    assert vectors.shape[1] == (6 if flat else 13 if kind == "cyl_cone_vec" else 12)
    if flat:
        source, centre, across = (np.pad(vectors[:, n : n + 2], ((0, 0), (0, 1))) for n in (0, 2, 4))
        up = np.tile([0.0, 0, 1], (views, 1))
    else:
        source, centre, across, up = (vectors[:, n : n + 3] for n in (0, 3, 6, 9))
    box, (rows, columns) = np.array([volume[0] or 1, *volume[1:]]), (1, *sizes)[-2:]
    signs = np.array([1, -1 if flat != state.flip else 1, 1])

    row, view, column = (v.ravel() for v in np.indices((rows, views, columns)))
    offset, pixels = (column - (columns - 1) / 2)[:, None], centre[view] + (row - (rows - 1) / 2)[:, None] * up[view]
    if kind == "cyl_cone_vec":
        radius, pitch = vectors[view, 12:], np.linalg.norm(across[0])
        inward = np.cross(across, up)[view]
        inward *= np.sign((inward * (source - centre)[view]).sum(1, keepdims=True)) / np.linalg.norm(inward[0])
        pixels += radius * (
            np.sin(offset * pitch / radius) * across[view] / pitch + (1 - np.cos(offset * pitch / radius)) * inward
        )
    else:
        pixels += offset * across[view]
    heading = source[view] if parallel else pixels - source[view]
    heading = heading / np.linalg.norm(heading, axis=1, keepdims=True)
    steps = np.arange(-np.linalg.norm(box) / 2 - 1, np.linalg.norm(box) / 2 + 1, 0.5)
    points = (pixels - (pixels * heading).sum(1, keepdims=True) * heading)[:, None] + steps[:, None] * heading[:, None]
    places = (points.reshape(-1, 3)[:, ::-1] * signs + (box - 1) / 2).T
    near = ((places > -1) & (places < box[:, None])).all(0)
    forward = _interpolation(
        places[:, near], tuple(box), np.repeat(np.arange(len(view)), len(steps))[near], 0.5, len(view)
    )

    back = forward.T  # the curved detector alone has a matched one
    if kind != "cyl_cone_vec":
        voxels = ((np.indices(box).reshape(3, -1).T - (box - 1) / 2) * signs)[:, ::-1]
        inverse = np.linalg.inv(np.stack([across, up, source if parallel else centre - source], -1))
        u, v, w = np.einsum("vij,vnj->ivn", inverse, voxels - (centre if parallel else source)[:, None])
        w = np.ones_like(w) if parallel else w
        weights = 1 / (np.linalg.norm(np.cross(across, up), axis=1)[:, None] * w ** (1 if flat else 2))
        places = np.array(
            [v / w + (rows - 1) / 2, np.arange(views)[:, None] + 0 * u, u / w + (columns - 1) / 2]
        ).reshape(3, -1)
        back = _interpolation(
            places, (rows, views, columns), np.tile(np.arange(len(voxels)), views), weights.ravel(), len(voxels)
        )
    shapes = (tuple(box[1:]), (views, columns)) if flat else (tuple(box), (rows, views, columns))
    return SimpleNamespace(forward=forward, back=back, shapes=shapes, flat=flat)


def _direct(matrix, given, out, shapes):
    for array, shape in zip((given._values, out._values), shapes, strict=True):
        assert (array.dtype, array.shape, array.flags.c_contiguous, array.flags.writeable) == (
            np.float32,
            shape,
            True,
            True,
        )
    if not state.failing:
        out._values[...] = (matrix @ given._values.ravel()).reshape(shapes[1])


def _calls(flat):
    def own(made):
        assert made.flat == flat
        return made

    return SimpleNamespace(
        direct_FP=lambda made, given, out: _direct(own(made).forward, given, out, made.shapes),
        direct_BP=lambda made, given, out: _direct(own(made).back, given, out, made.shapes[::-1]),
        delete=lambda made: None,
    )


projector, projector3d = _calls(True), _calls(False)
