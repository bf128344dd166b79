"""The aligned prior's dual step with its gradient, which each kind of back end makes in its own way.

`kernels/aligned_sweep.cu` gives the formulas and the arguments. Neither kernel needs an array of edges.
"""

from collections.abc import Sequence
from math import prod
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided

from ctrecon.arrays import Array, Scalar
from ctrecon.backend.base import Backend

_THICKEST = 16  # layers in a CPU's task, which needs room for one more
_TASKS_AT_ONCE = 4  # there is a multiple of so many, so that threads share even a thin slab evenly


def aligned_step(backend: Backend, x: Array, step: Array | None, **arguments: Any) -> Sequence[Scalar]:
    """Update `u` and write `out`. With no `step`, it returns the prior's value at x and ADMM's residual."""
    work, height = (prod(x.shape[1:-1]), x.shape[-1]), x.shape[-2]
    defines = {"MATERIALS": len(x), "DIMS": x.ndim - 1, "AHEAD": step is not None, "SUMS": 2 if step is None else 0}
    arguments |= {"x": x, "step": step, "height": height}
    if takes_views(backend):
        return _in_layers(backend, defines, arguments)
    backend.enqueue("aligned_sweep", work, defines | {"UPDATE": False, "SUMS": 0}, **arguments)
    return backend.enqueue("aligned_sweep", work, defines | {"UPDATE": True}, **arguments)


def takes_views(backend: Backend) -> bool:
    """Whether the arrays may be slabs of larger ones. It then changes no halo, and reads `u` in the lower one alone."""
    return backend.name == "cpu"


def _in_layers(backend: Any, defines: dict[str, Any], arguments: dict[str, Any]) -> list[float]:
    out, height, dims = arguments["out"], arguments["height"], defines["DIMS"]
    lowest, top = (arguments["first"] // height, -(-arguments["last"] // height)) if dims == 3 else (0, height)
    layers = range(max(lowest - 1, 0), top)
    tasks = min(len(layers), _TASKS_AT_ONCE * -(-len(layers) // (_TASKS_AT_ONCE * _THICKEST)))
    starts = layers.start + len(layers) * np.arange(tasks + 1, dtype=np.int64) // tasks
    carried = backend.empty(tasks, len(out), *out.shape[2:])
    strided = {name: arguments[name] for name in ("x", "step", "line", "base", "out", "u")}
    pitches = [0 if array is None else array.strides[-1 - dims] // array.itemsize for array in strided.values()]
    arguments |= {name: _spanned(array) for name, array in strided.items() if array is not None}
    arguments |= {"slices": prod(out.shape[1:-2]), "width": out.shape[-1], "starts": starts, "lowest": lowest}
    arguments |= {"pitches": np.array(pitches, np.int64), "carried": carried}
    sums = backend.launch_tasks("aligned_sweep_layers", (tasks, 1), tasks, defines, arguments)
    if dims == 2:  # rows are short and many
        out[:, starts[1:-1]] += carried[:-1].swapaxes(0, 1)
    else:
        for start, plane in zip(starts[1:-1], carried, strict=False):
            out[:, start] += plane
    return sums


def _spanned(array: np.ndarray) -> np.ndarray:
    """All the memory from its first number to its last. Only its volumes may lie apart."""
    if array.flags.c_contiguous:
        return array
    *leading, volume = array.strides[:-2]
    assert array[(0,) * len(leading)].flags.c_contiguous
    assert leading[0] == leading[-1] * prod(array.shape[1:-3])
    span = leading[-1] * (prod(array.shape[:-3]) - 1) + volume * array.shape[-3]
    return as_strided(array, (span // array.itemsize,), (array.itemsize,))
