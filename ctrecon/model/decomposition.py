"""Each ray's line integrals from its own signal, and what the rays then know of the materials."""

import numpy as np

from ctrecon.arrays import Array
from ctrecon.model.problem import Group
from ctrecon.model.rays import Part

# The ridge on a ray's line integrals, in inverse squared attenuation lengths:
_TWO_STEP_RIDGE, _RIDGE, _RIDGE_WITH_FEW_BINS = 1e-4, 0.3, 1.0


def sums_of_start(materials: int) -> int:
    """That `ray_start` reports."""
    return materials * (materials + 1) + 2


def decompose(group: Group, part: Part, plain: bool, typical: np.ndarray) -> tuple[Array, np.ndarray]:
    """Line integrals, and sums of (Fisher, 1) over rays weighted by their attenuation and towards the thick.

    `plain` takes more steps, with next to no ridge. `typical` is each material's attenuation in the whole scan's beam.
    """
    backend, materials = part.backend, len(typical)
    # The lightest material is left nearly free, so what the bins cannot tell apart goes to it.
    enough = len(group.photons) >= materials
    ridge = (_RIDGE_WITH_FEW_BINS if not enough else _TWO_STEP_RIDGE if plain else _RIDGE) * group.typical**2
    ridge[group.typical.argmin()] *= 0.01
    lines, (rows, columns) = part.empty(materials), np.tril_indices(materials)
    reported = part.launch(
        "ray_start", {"SUMS": sums_of_start(materials)}, lightest=group.typical.argmin(), steps=10 if plain else 2,
        y=lines, typical=backend.array(group.typical), ridge=backend.array(ridge), overall=backend.array(typical),
    )  # fmt: skip
    sums, fishers = np.reshape([float(total) for total in reported], (2, -1)), np.zeros((2, materials, materials))
    fishers[:, rows, columns] = fishers[:, columns, rows] = sums[:, :-1]
    return lines, np.hstack([fishers.reshape(2, -1), sums[:, -1:]])
