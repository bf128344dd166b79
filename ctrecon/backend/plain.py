"""The `numpy` back end: each kernel's twin in plain NumPy. It is the fallback, and the others' oracle."""

from collections.abc import Callable
from typing import Any

from ctrecon.backend.base import Backend, Defines
from ctrecon.backend.twins import aligned, images, modes, preparing, rays, sums

_TWINS: dict[str, Callable[..., list[float] | None]] = {
    twin.__name__: twin
    for twin in (
        *(rays.ray_likelihood, rays.ray_split, rays.ray_newton, rays.ray_log_model),
        *(preparing.ray_start, preparing.ray_partial_volume, preparing.ray_temper, preparing.ray_misfit),
        *(images.differences, images.penalty, images.edge_split, images.smear),
        *(aligned.whitened_edges, aligned.whitened_adjoint),
        *(aligned.aligned_split, aligned.aligned_sweep, aligned.aligned_line),
        *(modes.mode_gains, modes.mode_recurrence),
        *(sums.inner_product, sums.movement),
    )
}


class NumpyBackend(Backend):
    name = "numpy"

    def launch(self, kernel: str, work: tuple[int, int], defines: Defines, **arguments: Any) -> list[float]:
        return _TWINS[kernel](defines, **arguments) or []
