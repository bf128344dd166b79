"""What a result keeps of how well its maps explain each bin."""

from dataclasses import dataclass

import numpy as np

EDGES = np.linspace(-6, 6, 49)  # of the histogram of residuals, in deviations


@dataclass(frozen=True)
class Residual:
    """One bin's residuals in −log signal, over rays through the object."""

    label: str
    ratio: float  # their rms, in deviations
    typical: float  # the same from their median, which passes over the few rays that graze an edge
    noise: float  # the typical deviation
    bias: float  # their mean
    histogram: list[int]
