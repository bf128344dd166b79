"""The aligned prior's dual step with its gradient, which each kind of back end makes in its own way.

`kernels/aligned_sweep.cu` gives the formulas and the arguments. Neither kernel needs an array of edges.
"""

from collections.abc import Sequence
from math import prod
from typing import Any

from ctrecon.arrays import Array, Scalar
from ctrecon.backend.base import Backend

_THICKEST = 16  # layers in a CPU's task, which needs room for one more
_FEWEST_TASKS = 4  # so that threads can share a thin slab too


def aligned_step(backend: Backend, x: Array, step: Array | None, **arguments: Any) -> Sequence[Scalar]:
    """Update `u` and write `out`. With no `step`, it returns the prior's value at x and ADMM's residual."""
    work, height = (prod(x.shape[1:-1]), x.shape[-1]), x.shape[-2]
    defines = {"MATERIALS": len(x), "DIMS": x.ndim - 1, "AHEAD": step is not None, "SUMS": 2 if step is None else 0}
    arguments |= {"x": x, "step": step, "height": height}
    if backend.name == "cpu":
        return _in_layers(backend, defines, arguments)
    backend.enqueue("aligned_sweep", work, defines | {"UPDATE": False, "SUMS": 0}, **arguments)
    return backend.enqueue("aligned_sweep", work, defines | {"UPDATE": True}, **arguments)


def _in_layers(backend: Any, defines: dict[str, Any], arguments: dict[str, Any]) -> list[float]:
    out = arguments["out"]
    thickness = min(_THICKEST, -(-out.shape[1] // _FEWEST_TASKS))
    tasks = -(-out.shape[1] // thickness)
    carried = backend.empty(tasks, len(out), *out.shape[2:])
    sizes = {"slices": prod(out.shape[1:-2]), "width": out.shape[-1], "thickness": thickness}
    sums = backend.launch_tasks(
        "aligned_sweep_layers", (tasks, 1), tasks, defines, arguments | sizes | {"carried": carried}
    )
    out[:, thickness::thickness] += carried[:-1].swapaxes(0, 1)
    return sums
