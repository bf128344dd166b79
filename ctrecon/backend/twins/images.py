"""Twins of the kernels that work on images and their edges."""

from typing import Any

import numpy as np

from ctrecon.arrays import Array
from ctrecon.backend.base import Defines


def rows_of(values: Array, dims: int, first: int, last: int) -> Array:
    """A view of those rows of work."""
    return values.reshape(*values.shape[:-dims], -1, values.shape[-1])[..., first:last, :]


def differences(defines: Defines, x: Array, edges: Array, **sizes: int) -> None:
    for axis in range(defines["DIMS"]):
        image, edge = np.moveaxis(x, axis + 1, 0), np.moveaxis(edges[:, axis], axis + 1, 0)
        if defines["ADJOINT"]:
            image[:-1] -= edge[:-1]
            image[1:] += edge[:-1]
        else:
            edge[:-1], edge[-1] = image[1:] - image[:-1], 0


def penalty(defines: Defines, shape: float, tau: float, w: Array, out: Array) -> None:
    phi = defines["PENALTY"]
    out[...] = phi.prox(w, tau) if defines["PROX"] else phi.profile(np.abs(w))


def edge_split(
    defines: Defines,
    first: int,
    last: int,
    weight: Array,
    scale: Array,
    sigma: Array,
    target: Array,
    u: Array,
    reflected: Array,
    **unused: Any,
) -> list[float]:
    phi = defines["PENALTY"]
    weight, scale, sigma = (v.reshape(-1, *[1] * (u.ndim - 1)) for v in (weight, scale, sigma))
    joined = tuple(axis for axis, key in enumerate(("GROUP_M", "GROUP_D")) if defines[key] > 1)
    given, moved = target, target + u / sigma
    given, length = (np.sqrt(((scale * v) ** 2).sum(joined, keepdims=True)) for v in (given, moved))
    groups = slice(len(length))
    kept = phi.shrink(length, (weight * scale**2 / sigma)[groups])
    change = sigma * (length - kept) / np.maximum(length, np.finfo(u.dtype).tiny) * moved - u
    u += change
    reflected[...] = u + change
    terms = weight[groups] * phi.profile(given), change**2 / sigma
    return [float(rows_of(term, defines["DIMS"], first, last).sum(dtype=float)) for term in terms]


def smear(
    defines: Defines,
    tall: int,
    wide: int,
    cameras: Array,
    shares: Array,
    views: Array,
    image: Array,
    seen: Array,
    **sizes: int,
) -> None:
    *slices, row, column = np.indices(image.shape[1:], image.dtype, sparse=True)
    depth = slices[0] if slices else 0
    for n, camera in enumerate(cameras):
        u, v, w = (c[0] * column + (c[1] * row + c[2] * depth + c[3]) for c in camera)
        near = 1 / np.maximum(w, 1e-2)
        u, v = np.clip(u * near, 0, wide - 2), v * near
        place, weight = u.astype(int), near**2
        right, view = u - np.floor(u), views[:, n].reshape(len(views), -1)
        corners = [(0, 1 - right), (1, right)]
        if slices:
            reach = np.abs(v - (tall - 2) / 2) <= (tall - 1) / 2
            v = np.clip(v, 0, tall - 2)
            place, up, weight = place + v.astype(int) * wide, v - np.floor(v), weight * reach
            corners = [(step + rise, part * more) for step, part in corners for rise, more in ((0, 1 - up), (wide, up))]
            seen += reach * shares[n]
        for step, part in corners:
            image += view[:, place + step] * (weight * part)
