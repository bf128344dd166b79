"""Keeps bright rays from being fitted far below the error of the pixel grid itself."""

import numpy as np

from ctrecon.model.rays import Part


def temper(part: Part, brightest: float, brightest_by_bin: np.ndarray) -> None:
    """Lower the weights of bright rays, so that none counts for more photons than these, in all or in any bin."""
    backend, weights = part.backend, part.photons()
    trust = np.empty_like(weights)
    backend.enqueue(
        "ray_temper", weights.shape[1:], {"BINS": len(weights)}, brightest=brightest,
        by_bin=backend.array(brightest_by_bin), signal=part.signal, weights=weights, trust=trust,
    )  # fmt: skip
    part.trust, part.weights = trust, weights
