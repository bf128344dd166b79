"""Which projector serves a geometry on a back end."""

from dataclasses import dataclass
from importlib.util import find_spec

from ctrecon.backend.base import Backend
from ctrecon.backend.cpu import CpuBackend
from ctrecon.errors import InputError
from ctrecon.projectors.base import Projector
from ctrecon.projectors.geometry import Beams, Geometry, Grid, MatrixRays
from ctrecon.projectors.joseph import JosephProjector
from ctrecon.projectors.joseph_cuda import CudaJosephProjector
from ctrecon.projectors.matrix import MatrixProjector
from ctrecon.projectors.plain import PlainProjector

MATCHED = "auto, if matched"
"""What `auto` becomes in a run that needs the back projector to be the forward one's transpose."""


@dataclass(frozen=True)
class Choice:
    """It is made once for a whole geometry, and then serves every part of its views on every rank."""

    name: str  # "astra", "joseph" or "matrix"
    supersampling: int = 1
    reason: str = ""
    mismatch: float = 0  # of ASTRA's GPU pair, if that was taken
    near: bool = True  # it will do under a prior
    matched: bool = True  # it will do for any run

    def describe(self) -> str:
        finer = f", with {self.supersampling}× supersampling" if self.supersampling > 1 else ""
        return self.name + finer + (f" ({self.reason})" if self.reason else "")


def choose_projector(geometry: Geometry, grid: Grid, backend: Backend, wanted: str = "auto") -> Choice:
    """`wanted` is "auto", MATCHED, or the name of a projector, which never falls back."""
    named = wanted not in ("auto", MATCHED)
    if isinstance(geometry, MatrixRays):
        if named:
            raise InputError(f"projector: a scan with `matrix` geometry is its own projector, and cannot use {wanted}")
        return Choice("matrix")
    if wanted == "joseph":
        return Choice("joseph")
    if backend.name == "cuda":
        return _choose_on_gpu(geometry, grid, backend, wanted)
    flat = grid.dims == 2 and not geometry.curved
    if named and not find_spec("astra"):
        raise InputError("projector: astra is not installed. It comes with the `astra` extra, on Linux x86-64")
    if named and not flat:
        raise InputError(
            f"projector: astra needs a GPU for a volume or a curved detector, and the back end is {backend.name}"
        )
    # ASTRA's CPU pair is matched. It is faster than NumPy's, and slower than the compiled one.
    faster = backend.name == "numpy" and flat and backend.precision == "single" and find_spec("astra")
    return Choice("astra" if named or faster else "joseph")


def _choose_on_gpu(beams: Beams, grid: Grid, backend: Backend, wanted: str) -> Choice:
    from ctrecon.projectors.astra import AstraFailure
    from ctrecon.projectors.soundness import best_trial

    named, exact = wanted == "astra", wanted == MATCHED
    if backend.precision == "double" and not named:
        return Choice("joseph", reason="ASTRA has only single precision")
    try:
        trial = best_trial(beams, grid, backend, exact)
    except AstraFailure as failure:
        if named:
            raise
        return Choice("joseph", reason=f"ASTRA failed its test: {failure.cause}")
    if named and not trial.same_rays:
        raise InputError("projector: astra does not reproduce this geometry's line integrals. Use joseph, or auto")
    measured = f"{trial.mismatch:.0%} from matched on white noise"
    if named or trial.sound(exact):
        verdicts = {"near": trial.sound(exact=False), "matched": trial.sound(exact=True)}
        harm = ", which is harmless in this run" if trial.sound(exact) else ""
        single = "; it projects in single precision" if backend.precision == "double" else ""
        reason = f"its pair is {measured}{harm}{single}"
        return Choice("astra", trial.supersampling, reason, trial.mismatch, **verdicts)
    return Choice("joseph", reason=f"ASTRA's pair is {measured}, too far for this run")


def make_projector(geometry: Geometry, grid: Grid, backend: Backend, choice: Choice | None = None) -> Projector:
    """With no `choice`, a matched one."""
    if isinstance(geometry, MatrixRays):
        return MatrixProjector(geometry, grid, backend)
    choice = choice or choose_projector(geometry, grid, backend, "joseph" if backend.name == "cuda" else "auto")
    if choice.name == "astra":
        from ctrecon.projectors.astra import AstraProjector

        return AstraProjector(geometry, grid, backend, choice.supersampling)
    if isinstance(backend, CpuBackend):
        return JosephProjector(geometry, grid, backend)
    if backend.name == "cuda":
        return CudaJosephProjector(geometry, grid, backend)
    return PlainProjector(geometry, grid, backend)
