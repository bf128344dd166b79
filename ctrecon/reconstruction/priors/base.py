"""What a method may ask of a prior."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ctrecon.arrays import Array
from ctrecon.model.edges import Differences
from ctrecon.model.memory import Footprint
from ctrecon.reconstruction.options import Options
from ctrecon.reconstruction.setup import Setup, Stage
from ctrecon.solvers import Term
from ctrecon.solvers.blocks import Block
from ctrecon.solvers.terms import ZERO

# Both were chosen on the shipped phantoms and the five-bin benchmark.
RAY_PENALTY = 1.5  # times the mean Fisher matrix of a ray
SOFTNESS = 0.08  # of a corner that L-BFGS needs rounded, in units of 1/√N
_SWEEPS = {2: 4, 3: 2}  # by the image's axes


@dataclass
class Regulariser:
    """A prior in the form that a splitting takes."""

    sigma: np.ndarray  # the penalty Σ_D on the differences, [material, material]
    positivity: np.ndarray  # a penalty [material] of a like size, should x ≥ 0 be split off too
    blocks: list[Block] = field(default_factory=list)
    f: Term = ZERO


@dataclass
class Smoothed:
    """A prior with its corners rounded."""

    add_gradient: Callable[[Array, Array], float]  # at x, to the second argument; it returns the value
    curvature: np.ndarray  # its typical one on the differences, [material, material]


@dataclass(frozen=True)
class Sweeping:
    """How the default solver steps on the image between two passes over the rays."""

    sweeps: int  # of the prior
    share: float = 0.75  # of PᵀP's symbol, which with no `blur` is on the high side for most of the spectrum
    blur: float = 0.0  # as `Fourier` takes it
    resonance: float = 0.0  # likewise
    longest: float = np.inf  # step of the line search
    soft: bool = False  # they trust the preconditioner far, and so may swing where views are few


@dataclass(frozen=True)
class Stages:
    """Lengths are in iterations of the default solver."""

    warm_up: int = 0  # under TV
    levels: int = 0  # stages that follow it, before the last
    level_length: int = 0


class Prior:
    """No prior at all, and the base of the others."""

    # The share of a pixel's noise that stays in a map, beside which a change is judged. TV leaves next to none.
    noise_left = 0.0

    def __init__(self, setup: Setup, options: Options) -> None:
        self.setup, self.problem, self.statistics, self.options = setup, setup.problem, setup.statistics, options
        self.edge_penalty = self.statistics.noise * self.statistics.weight_factors()  # Σ_D under TV

    @classmethod
    def footprint(cls, options: Options, dims: int, materials: int) -> Footprint:
        return Footprint()

    @classmethod
    def prepare(cls, setup: Setup) -> None:
        """Change what all solves of the scan share."""

    def stages(self, smoothed: bool) -> Stages:
        return Stages()

    def sweeping(self, stage: Stage) -> Sweeping:
        return Sweeping(_SWEEPS[self.problem.grid.dims])

    def denoised(self, x: Array) -> Array:
        """The start image under the prior, with the preconditioner's quadratic for the data. It costs no projection."""
        return x

    def learn(self, x: Array) -> None:
        """Bring up to date whatever the prior takes from the image."""

    def is_met(self, x: Array, tolerance: float) -> bool:
        """Whether a prior that is a constraint holds at x, to that relative tolerance."""
        return True

    def ray_penalties(self) -> list[np.ndarray]:
        """For each group, the penalty on y = Px that suits this prior under the Fourier preconditioner."""
        return [RAY_PENALTY * fisher for fisher in self.statistics.fisher]

    def split(self, size: float, stage: Stage) -> Regulariser:
        """Under `size` times its usual penalty."""
        return Regulariser(np.diag(0 * self.edge_penalty), size * self.edge_penalty)

    def split_for_sweeps(self, size: float, stage: Stage) -> Regulariser:
        """The same for the default solver, which takes several steps on the prior for each pass over the rays."""
        return self.split(size, stage)

    def split_under(self, sigma: np.ndarray) -> Regulariser:
        """Under that penalty [material], as a paper's iteration asks."""
        return Regulariser(np.diag(0 * sigma), sigma)

    def smoothed(self, x: Array, stage: Stage) -> Smoothed:
        return Smoothed(lambda x, gradient: 0.0, np.diag(0 * self.edge_penalty))

    def edge_stiffness(self, whole: np.ndarray) -> Callable[[np.ndarray], np.ndarray] | None:
        """`EdgePrior.stiffness`, for edges whose true heights are `whole`. None if it is not known."""
        return lambda height: np.zeros((*height.shape, height.shape[-1]))


def on_differences(differences: Differences, rounded: Callable[[Array], tuple[float, Array]]) -> Callable:
    """`Smoothed.add_gradient`, from a function that gives the value and gradient at some edges."""

    def add_gradient(x: Array, gradient: Array) -> float:
        value, slope = rounded(differences.forward(x))
        differences.adjoint(slope, gradient)
        return value

    return add_gradient
