"""The table of `doctor --benchmark`. Each problem grows until it takes long enough to time."""

import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ctrecon.arrays import mix
from ctrecon.backend import selfcheck
from ctrecon.backend.base import Backend
from ctrecon.errors import RunError
from ctrecon.projectors.choose import Choice, make_projector
from ctrecon.projectors.geometry import Grid, orbit

_LONG_ENOUGH = 0.01  # seconds, beside which a launch costs nothing
_REPEATS = 3
_MATERIALS = 3
_TILES = (16, 128, 1024, 8192)  # copies of a kernel's self-check case, side by side
_IMAGE_SIDES, _VOLUME_SIDES = (32, 64, 128, 256, 512, 1024), (12, 24, 48, 96, 192, 384)


class Row(NamedTuple):
    operation: str
    check: str
    error: str
    size: str = ""
    milliseconds: str = ""
    nanoseconds_an_item: str = ""


class _Job(NamedTuple):
    run: Callable[[], object]
    size: str
    items: int


def _seconds(backend: Backend, run: Callable[[], object]) -> float:
    """The best of a few runs, after one that compiles."""
    times = []
    for _ in range(1 + _REPEATS):
        began = time.perf_counter()
        run()
        if backend.name == "cuda":
            backend.xp.cuda.Device().synchronize()
        times.append(time.perf_counter() - began)
    return min(times[1:])


def _figure(value: float) -> str:
    return f"{value:.3g}" if value < 100 else f"{value:,.0f}"


def _timing(backend: Backend, make: Callable[[int], _Job], sizes: tuple[int, ...]) -> tuple[str, ...]:
    """The last three cells of a row, at the first size that takes long enough, or the last that fits."""
    cells: tuple[str, ...] = ()
    for size in sizes:
        try:
            job = make(size)
            seconds = _seconds(backend, job.run)
        except Exception as error:
            if cells and isinstance(error, MemoryError):
                break
            raise RunError(f"{type(error).__name__}: {error}") from None
        cells = (job.size, _figure(1e3 * seconds), _figure(1e9 * seconds / job.items))
        if seconds > _LONG_ENOUGH:
            break
    return cells


def _kernel_job(backend: Backend, case: selfcheck.Case, tiles: int) -> _Job:
    rows, columns = case.work
    arguments = {
        name: backend.array(np.tile(value, tiles if value.shape[-1] == columns else 1))
        for name, value in case.arguments.items()
        if isinstance(value, np.ndarray)
    }
    case = replace(case, work=(rows, columns * tiles), arguments=case.arguments | arguments)
    items = rows * columns * tiles
    return _Job(partial(backend.launch, case.kernel, case.work, case.defines, **case.arguments), f"{items:,}", items)


def _image_job(backend: Backend, name: str, side: int) -> _Job:
    images, matrix = backend.zeros(_MATERIALS, side, side) + 1, backend.array(np.eye(_MATERIALS))
    run: Callable[[], object] = partial(mix, matrix, images)
    if name.endswith("FFT"):
        run = partial(backend.fft.dctn, images, axes=(1, 2))
    elif name == "cosine_lines" and (fused := backend.cosine_filter((side, side))):
        run = partial(fused.filter, images, matrix, images, matrix, np.empty_like(images))
    return _Job(run, f"{side}²", side**2)


def _projector_job(backend: Backend, projector: str, geometry: str, back: bool, side: int) -> _Job:
    """As many views as pixels across, and rays a pixel apart. An item is one pixel in one view."""
    rows, distances, curved = selfcheck.GEOMETRIES[geometry]
    grid = Grid((side,) * (2 if rows == 1 else 3), 3 / side)
    pitch = grid.pixel * (distances[1] / distances[0] if distances else 1)
    angles = np.linspace(0, 2 * np.pi, side, endpoint=False)
    beams = orbit(angles, (1 if rows == 1 else side, side), (pitch, pitch), distances, curved=curved)
    pair = make_projector(beams, grid, backend, Choice(projector))
    x, y = (backend.zeros(_MATERIALS, *shape) + 1 for shape in (grid.shape, pair.sinogram_shape))
    run = partial(pair.adjoint, y, x) if back else partial(pair.forward, x, y)
    return _Job(run, f"{side}{'²' if rows == 1 else '³'}, {side} views", grid.size * side)


def timed_rows(backend: Backend, findings: list[selfcheck.Finding]) -> Iterator[Row]:
    """A row for each finding of the self-check, and two for a projector. What is at fault is not timed."""
    cases = {case.kernel: case for case in (*selfcheck.ray_cases(), *selfcheck.image_cases())}
    for finding in findings:
        name, error = finding.name, f"{finding.error:.1e}"
        projector, _, geometry = name.partition(", ")
        jobs: dict[str, Callable[[int], _Job]] = {}
        sizes: tuple[int, ...] = _IMAGE_SIDES
        if name in cases:
            jobs, sizes = {name: partial(_kernel_job, backend, cases[name])}, _TILES
        elif geometry:
            ways = {"forward": False, "back": True}
            jobs = {f"{name}, {way}": partial(_projector_job, backend, projector, geometry, ways[way]) for way in ways}
            sizes = _IMAGE_SIDES if selfcheck.GEOMETRIES[geometry][0] == 1 else _VOLUME_SIDES
        elif name == "cosine_lines" and backend.name != "cuda":
            continue  # only a GPU has it
        elif name.endswith(("BLAS", "FFT")) or name == "cosine_lines":
            jobs = {name: partial(_image_job, backend, name)}
        if finding.fault or not jobs:
            yield Row(name, "FAULTY" if finding.fault else "ok", error)
            continue
        for label, make in jobs.items():
            try:
                yield Row(label, "ok", error, *_timing(backend, make, sizes))
            except RunError as failure:
                yield Row(label, "FAILED", error, str(failure).splitlines()[0])
