"""Twins of the kernels that only add up."""

import numpy as np

from ctrecon.arrays import Array, inner, mix
from ctrecon.backend.base import Defines


def inner_product(defines: Defines, matrix: Array, a: Array, b: Array) -> list[float]:
    return [inner(a, mix(matrix, b) if defines["METRIC"] else b)]


def movement(defines: Defines, mask: Array, x: Array, anchor: Array) -> list[float]:
    return [*(inner(image, mask * image) for image in (*(x - anchor), *x)), float(np.sum(mask, dtype=float))]
