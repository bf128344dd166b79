"""How small an insert each map can show, from a model of one round insert. It costs no projection.

The data hold an insert of radius r to its true contrast with a force that grows as r³, and the prior pulls on its rim,
which grows as r. Their balance gives the share of the contrast that is kept.
"""

from dataclasses import dataclass

import numpy as np

from ctrecon.arrays import Array
from ctrecon.model.problem import Problem
from ctrecon.reconstruction.method import Method
from ctrecon.reconstruction.setup import object_mask

_CONTRAST = 0.2  # of the object's mean attenuation: 200 HU in water, or about 5 mg/cm³ of iodine
_RIM = 1.7  # on the pull, for a ragged rim and a halo; fitted to the inserts of validation/resolution.py
_KEPT = 0.5  # of that contrast, at the size that is reported
_MOSTLY_PRIOR = 1 / 8  # of the object's width
_LEAST_PIXELS = 6  # a map that is this sharp is limited by its pixels, however small the object
_REWEIGHTINGS = 40


def standard_contrast(problem: Problem, x: Array) -> np.ndarray:
    """For each material, the density of the insert by which resolution and recovery are judged."""
    inside = object_mask(problem, x)
    mean = float((problem.attenuation(x) * inside).sum(dtype=float)) / int(inside.sum())
    return _CONTRAST * abs(mean) / problem.typical


@dataclass(frozen=True)
class Resolution:
    mm: dict[str, float]  # the diameter from which a standard insert keeps half its contrast
    warnings: list[str]


def resolution(method: Method, x: Array) -> Resolution:
    problem = method.problem
    contrast, inside = standard_contrast(problem, x), object_mask(problem, x)
    true = np.diag(contrast)  # a row for each insert
    stiffness = method.prior.edge_stiffness(true)
    if stiffness is None or method.options.published or not contrast.all():
        return Resolution({}, [])
    diameters = np.geomspace(1, max(problem.grid.shape[-2:]), 48)  # in pixels
    radii = diameters[:, None, None, None] / 2
    # Each view's squared chords through a disc add up to 16r³/3, where those through one pixel give 2/3.
    data = 8 * radii**3 * method.statistics.pixel_information() * 1.5 ** (problem.grid.dims - 2)
    wanted, found = data @ true[..., None], true * np.ones((len(diameters), 1, 1))
    for _ in range(_REWEIGHTINGS):
        found = np.linalg.solve(data + _RIM * 2 * np.pi * radii * stiffness(found), wanted)[..., 0]
    kept = np.diagonal(found, axis1=1, axis2=2) / contrast

    mm, warnings, pixel_mm = {}, [], 10 * problem.grid.pixel
    width = 2 * np.sqrt(float((inside.any(0) if inside.ndim == 3 else inside).sum()) / np.pi)
    for material, shares, density in zip(problem.materials, kept.T, contrast, strict=True):
        pixels = float(np.interp(_KEPT, np.minimum.accumulate(shares[::-1])[::-1], diameters))
        mm[material.name] = pixels * pixel_mm
        if pixels > max(_MOSTLY_PRIOR * width, _LEAST_PIXELS):
            insert = np.format_float_positional(1000 * density, 2, fractional=False, trim="-")
            warnings.append(
                f"the {material.name} map is mostly prior: an insert of {insert} mg/cm³ must be "
                f"{pixels * pixel_mm:.2g} mm wide to keep half of that, in an object of {width * pixel_mm:.3g} mm. "
                "Lower the strength, or use fewer materials or more dose."
            )
    return Resolution(mm, warnings)
