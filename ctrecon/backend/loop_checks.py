"""The self-check's cases for what makes up the default solver's loop."""

from collections.abc import Iterator
from itertools import chain
from typing import Any

import numpy as np
import scipy.fft

from ctrecon.arrays import PLAIN, Algebra, Array, mix, to_host
from ctrecon.backend.aligned_step import aligned_step
from ctrecon.backend.base import Backend
from ctrecon.backend.plain import NumpyBackend
from ctrecon.backend.transforms import cosine_transform

_FILTERED_SHAPES = ((140, 11), (11, 48))  # between them every radix, and a length that needs a chirp


def cases(dims: int = 3) -> Iterator[tuple[str, tuple[int, int], dict[str, Any], dict[str, Any]]]:
    """Kernel, work, defines and arguments."""
    random, materials, shape = np.random.default_rng(5), 3, (3, 5, 19)[-dims:]
    work, sizes = (int(np.prod(shape[:-1])), shape[-1]), {"MATERIALS": materials, "DIMS": dims}
    x, other = random.normal(size=(2, materials, *shape))
    edges, matrix = random.normal(size=(materials, dims, *shape)), random.normal(size=(materials, materials))
    whitened = {"height": shape[-2], "whitening": matrix}
    forward = whitened | {"first": 1, "last": work[0] - 1, "share": 0.3, "x": x, "edges": 0 * edges}
    for sums in (0, 1):
        yield "whitened_edges", work, sizes | {"SUMS": sums}, forward
    yield "whitened_adjoint", work, sizes, whitened | {"edges": edges, "base": x, "out": 0 * x}
    mixing = {"before": matrix, "after": matrix.T.copy()}
    yield "mode_gains", work, {"MATERIALS": materials}, mixing | {"gains": other, "modes": x}
    decay, ends = random.random(x.shape), random.normal(size=(2, *x.shape))
    planes = {"slices": dims, "decay": 0.9 * decay, "gains": other, "ends": ends, "powers": 0 * x, "modes": edges}
    for solve, whole in ((0, 0), (1, 0), (1, 1)):
        yield "mode_recurrence", work, {"MATERIALS": materials}, mixing | planes | {"solve": solve, "whole": whole}
    pair = {"matrix": matrix @ matrix.T, "a": x, "b": x + other / 3}
    yield "inner_product", work, {"MATERIALS": materials, "METRIC": True}, pair
    masked = {"mask": np.where(other[0] > 0, 1.0, 0.0), "x": x, "anchor": other}
    yield "movement", work, {"MATERIALS": materials, "SUMS": 2 * materials + 1}, masked


def filter_error(backend: Backend, shape: tuple[int, int], materials: int = 2) -> float:
    """Of the back end's cosine transform, beside SciPy's: as a filter, and there and back."""
    random, transform = np.random.default_rng(6), cosine_transform(backend, shape)
    images, gains = random.normal(size=(2, materials, *shape))
    before, after = random.normal(size=(2, materials, materials))
    wanted = mix(after, scipy.fft.idctn(gains * scipy.fft.dctn(mix(before, images), axes=(1, 2)), axes=(1, 2)))
    filtered, modes = backend.empty(*images.shape), backend.empty(*images.shape)
    transform.filter(backend.array(images), backend.array(before), backend.array(gains), backend.array(after), filtered)
    transform.forward(backend.array(mix(before, images)), modes)
    modes *= backend.array(gains)
    transform.inverse(modes)
    return float(np.max([_relative(filtered, wanted), _relative(mix(after, to_host(modes)), wanted)]))


def step_error(backend: Backend, shape: tuple[int, ...] = (18, 3, 11), materials: int = 3) -> float:
    """Of the aligned prior's dual step, beside NumPy's: ahead of x, and at it."""
    random, rows = np.random.default_rng(9), int(np.prod(shape[:-1]))
    x, step, base, line = random.normal(size=(4, materials, *shape))
    arrays = {"x": x, "base": base, "out": 0 * x, "u": random.normal(size=(materials, len(shape), *shape))}
    arrays |= {"line": line / np.linalg.norm(line, axis=0), "across": 1 + 6 * random.random(shape)}
    arrays["whitening"] = random.normal(size=(materials, materials))

    def run(backend: Backend, step: np.ndarray | None) -> list[Array]:
        given = {name: backend.array(values.copy()) for name, values in arrays.items()}
        ahead = None if step is None else backend.array(step)
        sums = aligned_step(backend, step=ahead, first=1, last=rows - 1, sigma=1.5, along=2.8, **given)
        return [given["u"], given["out"], *(np.array(float(total)) for total in sums)]

    pairs = (zip(run(backend, each), run(NumpyBackend("double"), each), strict=True) for each in (step / 3, None))
    return float(np.max([_relative(found, wanted) for found, wanted in chain(*pairs)]))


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
        "aligned_sweep": step_error(backend),
        "cosine_lines": float(np.max([filter_error(backend, shape) for shape in _FILTERED_SHAPES])),
    }
