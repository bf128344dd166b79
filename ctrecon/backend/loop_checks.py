"""The self-check's cases for what makes up the default solver's loop."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.fft

from ctrecon.arrays import PLAIN, Algebra, Array, mix, to_host
from ctrecon.backend.base import Backend

_FILTERED_SHAPES = ((140, 11), (11, 48, 11))  # between them every radix, and a length that needs a chirp


def cases(dims: int = 3) -> Iterator[tuple[str, tuple[int, int], dict[str, Any], dict[str, Any]]]:
    """Kernel, work, defines and arguments."""
    random, materials, shape = np.random.default_rng(5), 3, (3, 5, 19)[-dims:]
    work, sizes = (int(np.prod(shape[:-1])), shape[-1]), {"MATERIALS": materials, "DIMS": dims}
    x, other = random.normal(size=(2, materials, *shape))
    edges, matrix = random.normal(size=(materials, dims, *shape)), random.normal(size=(materials, materials))
    whitened = {"height": shape[-2], "whitening": matrix}
    forward = whitened | {"share": 0.3, "x": x, "extra": edges, "edges": 0 * edges}
    for add, sums in ((False, 0), (False, 1), (True, 0)):
        yield "whitened_edges", work, sizes | {"ADD": add, "SUMS": sums}, forward
    yield "whitened_adjoint", work, sizes, whitened | {"edges": edges, "base": x, "out": 0 * x}
    weights = {
        "sigma": 1.5,
        "along": 2.8,
        "line": x / np.linalg.norm(x, axis=0),
        "across": 1 + 6 * random.random(shape),
    }
    arrays = {"x": other, "step": x[::-1] / 3, "u": edges, "out": 0 * edges}
    yield "aligned_sweep", work, sizes, whitened | weights | arrays
    pair = {"matrix": matrix @ matrix.T, "a": x, "b": x + other / 3}
    yield "inner_product", work, {"MATERIALS": materials, "METRIC": True}, pair
    masked = {"mask": np.where(other[0] > 0, 1.0, 0.0), "x": x, "anchor": other}
    yield "movement", work, {"MATERIALS": materials, "SUMS": 2 * materials + 1}, masked


def filter_error(backend: Backend, shape: tuple[int, ...], materials: int = 2) -> float:
    """Of the back end's own cosine filter, beside SciPy's transforms. It is zero if there is no such filter."""
    if (fused := backend.cosine_filter(shape)) is None:
        return 0.0
    random, axes = np.random.default_rng(6), tuple(range(1, len(shape) + 1))
    images, gains = random.normal(size=(2, materials, *shape))
    before, after = random.normal(size=(2, materials, materials))
    wanted = mix(after, scipy.fft.idctn(gains * scipy.fft.dctn(mix(before, images), axes=axes), axes=axes))
    return _relative(fused(*map(backend.array, (images, before, gains, after))), wanted)


def _line_search(algebra: Algebra, x: Array, direction: Array) -> Array:
    shares = [algebra.inner(direction, direction), algebra.inner(x, x)]
    length = algebra.line_minimum(algebra.inner(x, direction), algebra.total(shares, [9.0], lambda array: 2 * array))
    algebra.advance(x, length, direction)
    algebra.scale_and_advance(x, length, direction)
    return x * direction


def _round_trip(backend: Backend, values: np.ndarray) -> np.ndarray:
    """The rows doubled, twice, as they go by in stores beside the device."""
    new_store = backend.waiting_stores()
    stores = [new_store() for _ in values]
    for store, row in zip(stores, values, strict=True):
        store["row"] = backend.array(row)
    for store in 2 * stores:
        store["row"] = 2 * store["row"]
    return np.stack([to_host(store.pop("row")) for store in stores])


def _relative(found: Array, wanted: np.ndarray) -> float:
    return float(np.linalg.norm(to_host(found) - wanted) / np.linalg.norm(wanted))


def errors(backend: Backend) -> dict[str, float]:
    """Relative ones, of all that is more than one kernel."""
    vectors = np.random.default_rng(7).random((2, 1000))
    rows = np.random.default_rng(8).random((3, 200_000))  # long enough for a copy to be overtaken
    found = _line_search(backend.algebra, *backend.array(vectors.copy()))
    return {
        "line search": _relative(found, _line_search(PLAIN, *vectors)),
        "copies to and from the host": _relative(_round_trip(backend, rows), 4 * rows),
        "cosine_lines": float(np.max([filter_error(backend, shape) for shape in _FILTERED_SHAPES])),
    }
