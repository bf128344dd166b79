"""How well a response explains data that its fit did not use."""

from dataclasses import KW_ONLY, dataclass, field

import numpy as np

from ctrecon.scan.response import Response

_MEDIAN_OF_GAUSSIAN = 0.6745  # of its absolute value, in deviations
_FAR_ABOVE_NOISE = 3.0
_SMALL_ERROR = 0.005  # in −log signal; less does little harm, however low the noise


@dataclass(frozen=True)
class Curve:
    """One acquisition's −log signals [bin, ray]: as measured, their deviation, and the model's before and after."""

    measured: np.ndarray
    noise: np.ndarray
    before: np.ndarray
    after: np.ndarray

    def over_noise(self, model: np.ndarray) -> np.ndarray:
        """Each bin's misfit over noise, as a reconstruction reports it: from the median, and 1 for noise alone."""
        return np.median(np.abs(model - self.measured) / self.noise, 1) / _MEDIAN_OF_GAUSSIAN

    def note(self, label: str) -> str:
        before, after = (self.over_noise(model).max() for model in (self.before, self.after))
        return (
            f"Checked: on held-out data of {label}, the worst bin's misfit over noise was {before:.2f} and is "
            f"{after:.2f}. Noise alone gives 1."
        )

    def warnings(self, label: str) -> list[str]:
        errors = np.median(np.abs(self.after - self.measured), 1) / _MEDIAN_OF_GAUSSIAN
        ratios = np.where(errors > _SMALL_ERROR, self.over_noise(self.after), 0)
        if ratios.max() < _FAR_ABOVE_NOISE:
            return []
        worst = int(ratios.argmax())
        return [
            f"{label}: on held-out data the misfit over noise is still {ratios[worst]:.1f} in bin {worst}, or "
            f"{errors[worst]:.2g} in −log signal. Check the geometry, the hardware, the materials and what was assumed."
        ]


@dataclass(frozen=True)
class Outcome:
    """What a fit found. Lists of responses and curves have one for each acquisition."""

    responses: list[Response]
    curves: list[Curve]  # of held-out data
    better: bool  # than the responses that were given
    _: KW_ONLY
    score: float  # the held-out cost and the surprise together, by which two models are compared
    surprise: float = 0.0  # of the fitted values, by their priors
    assumed: list[str] = field(default_factory=list)
    fitted: list[str] = field(default_factory=list)
    bounds: list[str] = field(default_factory=list)  # warnings of parameters that reached theirs
    warnings: list[str] = field(default_factory=list)
    objection: str = "a fit did no better on held-out data"  # why it is not better, if it is not
