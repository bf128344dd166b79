"""The matched CUDA projector, beside the CPU's."""

from dataclasses import replace

import numpy as np
import pytest

from ctrecon.backend.cpu import CpuBackend
from ctrecon.backend.cuda import CudaBackend
from ctrecon.errors import InputError
from ctrecon.projectors.geometry import Grid, orbit
from ctrecon.projectors.joseph import JosephProjector
from ctrecon.projectors.joseph_cuda import CudaJosephProjector

KINDS = {
    "parallel": (2, True, False),
    "fan": (2, False, False),
    "curved fan": (2, False, True),
    "stack": (3, True, False),
    "cone": (3, False, False),
    "curved helix": (3, False, True),
}


def random_scan(random, dims, parallel, curved):
    """From five rays a pixel to five pixels a ray: mirrored, tilted, off centre, and with the source even inside."""
    grid = Grid(tuple(random.integers(1, 40 if dims == 2 else 14, dims).tolist()), 0.1)
    rows, columns = 1 if dims == 2 else int(random.integers(1, 20)), int(random.integers(1, 60 if dims == 2 else 30))
    pitch, to_axis = 0.1 * 5 ** random.uniform(-1, 1, 2), 10 ** random.uniform(-0.5, 2)
    to_detector = max(to_axis * random.uniform(1, 3), 0.4 * columns * pitch[1] if curved else 0)
    beams = orbit(
        random.uniform(0, 7, 5), (rows, columns), tuple(pitch), None if parallel else (to_axis, to_detector),
        axis=(random.uniform(0, rows) if dims == 3 else None, random.uniform(0.2, 0.8) * (columns - 1)),
        heights=random.normal(0, 0.3, 5) if dims == 3 else 0,
        tilt=tuple(random.normal(0, random.choice([0, 0.15]), 3)), curved=curved,
    )  # fmt: skip
    beams = replace(beams, across=beams.across * random.choice([-1, 1]))
    if dims == 3 and random.random() < 0.4:  # about any axis, so that rays follow z too
        turn = np.linalg.qr(random.normal(size=(3, 3)))[0]
        beams = replace(beams, **{key: getattr(beams, key) @ turn for key in ("source", "centre", "across", "up")})
    return grid, beams


def both_ways(projector, x, y):
    array = projector.backend.array
    found = projector.forward(array(x)), projector.adjoint(array(y))
    return [(values.get() if hasattr(values, "get") else values).astype(float) for values in found]


@pytest.mark.parametrize("precision", ["single", "double"])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow(but_for=["single", "cone"])
def test_matched_and_equal_to_the_cpus_on_random_scans(kind, precision):
    random, device, host, seen = np.random.default_rng(3), CudaBackend(precision), CpuBackend("double"), 0
    matched, equal = (1e-6, 1e-3) if precision == "single" else (1e-14, 1e-11)
    for n in range(25):
        grid, beams = random_scan(random, *KINDS[kind])
        x, y = random.normal(size=(2, *grid.shape)), random.normal(size=(2, beams.views, beams.pixels))
        lines, image = both_ways(CudaJosephProjector(beams, grid, device), x, y)
        assert abs(np.vdot(lines, y) - np.vdot(x, image)) <= matched * np.linalg.norm(lines * y) * 10, n
        for found, wanted in zip((lines, image), both_ways(JosephProjector(beams, grid, host), x, y), strict=True):
            assert np.abs(found - wanted).max() <= equal * max(np.abs(wanted).max(), 0.1), n
        seen += bool(lines.any())
    assert seen > 15


@pytest.mark.parametrize("kind", KINDS)
def test_the_adjoint_test_with_rays_along_the_axes_and_diagonals(kind):
    """There a ray may follow either of two axes, and both kernels must take the same one."""
    (dims, parallel, curved), random = KINDS[kind], np.random.default_rng(4)
    grid = Grid((9, 21, 21)[-dims:], 0.1)
    detector = (1 if dims == 2 else 11, 31)
    beams = orbit(
        np.radians(np.arange(0, 360, 15)), detector, (0.1, 0.1), None if parallel else (54, 95), curved=curved
    )
    projector, x = CudaJosephProjector(beams, grid, CudaBackend()), random.normal(size=(2, *grid.shape))
    y = random.normal(size=(2, beams.views, beams.pixels))
    lines, image = both_ways(projector, x, y)
    assert np.vdot(lines, y) == pytest.approx(np.vdot(x, image), rel=1e-5)


def test_a_detector_that_lies_along_the_rays():
    grid, beams = Grid((9, 8), 0.1), orbit(np.array([0.3, 1.2]), (1, 7), (0.1, 0.1))
    beams = replace(beams, across=np.array([beams.across[0], 0.1 * beams.source[1]]))
    x, y = np.ones((2, *grid.shape)), np.random.default_rng(0).random((2, 2, 7))
    lines, image = both_ways(CudaJosephProjector(beams, grid, CudaBackend()), x, y)
    assert lines[:, 1].min() > 0
    assert np.vdot(lines, y) == pytest.approx(np.vdot(x, image), rel=1e-5)


def test_it_adds_to_an_image_and_refuses_what_does_not_fit():
    backend, grid = CudaBackend(), Grid((9, 8), 0.1)
    projector = CudaJosephProjector(orbit(np.array([0.3, 1.2]), (1, 7), (0.1, 0.1)), grid, backend)
    y = backend.zeros(2, 2, 7) + 1
    assert np.allclose(projector.adjoint(y, backend.zeros(2, 9, 8) + 5).get(), projector.adjoint(y).get() + 5)
    with pytest.raises(ValueError, match="do not fit"):
        projector.forward(backend.zeros(2, 8, 9))
    with pytest.raises(InputError, match="180°"):
        CudaJosephProjector(orbit(np.zeros(1), (1, 70), (0.1, 0.1), (1, 2), curved=True), grid, backend)
