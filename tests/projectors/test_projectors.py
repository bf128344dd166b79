from dataclasses import replace

import numpy as np
import pytest

from ctrecon.backend import compiler
from ctrecon.backend.cpu import CpuBackend
from ctrecon.backend.plain import NumpyBackend
from ctrecon.physics.shapes import Shape
from ctrecon.projectors.choose import make_projector
from ctrecon.projectors.fbp import FilteredBackProjection
from ctrecon.projectors.geometry import Grid, orbit

TURN = np.linspace(0, 2 * np.pi, 60, endpoint=False)
FLAT, BOX = Grid((36, 40), 0.1), Grid((26, 36, 40), 0.09)
GEOMETRIES = {
    "parallel": (FLAT, orbit(TURN / 2, (1, 55), (0.1, 0.1), axis=(None, 25.3))),
    "fan": (FLAT, orbit(TURN, (1, 70), (0.15, 0.15), (8, 14))),
    "curved short scan": (FLAT, orbit(TURN * 0.65, (1, 70), (0.15, 0.15), (8, 14), curved=True, axis=(None, 32))),
    "stack": (BOX, orbit(TURN / 2, (22, 45), (0.12, 0.12))),
    "tilted cone": (BOX, orbit(TURN, (30, 45), (0.2, 0.2), (12, 20), axis=(13, 23.5), tilt=(0.03, 0.05, -0.04))),
    "curved helix": (
        BOX,
        orbit(
            3 * TURN + 0.01 * np.arange(60),
            (16, 45),
            (0.2, 0.2),
            (12, 20),
            heights=np.linspace(-1.3, 1.3, 60),
            curved=True,
        ),
    ),
}
BALL = Shape("ellipse", (0.5, 0.35, 0.2), (1.7, 1.4, 1.5), 0.4)


@pytest.mark.parametrize(("name", "materials"), list(zip(GEOMETRIES, (3, 6, 1, 2, 3, 1), strict=True)))
def test_matched_and_equal_to_the_plain_projector(name, materials):
    (grid, beams), random = GEOMETRIES[name], np.random.default_rng(0)
    fast, plain = (make_projector(beams, grid, backend) for backend in (CpuBackend("double"), NumpyBackend("double")))
    x, y = random.normal(size=(materials, *grid.shape)), random.normal(size=(materials, *fast.sinogram_shape))
    assert np.vdot(fast.forward(x), y) == pytest.approx(np.vdot(x, fast.adjoint(y)), rel=1e-11)
    # A ray at exactly 45° may follow either axis.
    assert np.quantile(np.abs(fast.forward(x) - plain.forward(x)), 0.95) < 1e-11
    assert np.vdot(plain.forward(x), y) == pytest.approx(np.vdot(x, plain.adjoint(y)), rel=1e-11)


def of_width(size, precision="single"):
    backend = CpuBackend(precision)
    backend.command += (f"-DVECTOR_BYTES={size}",)
    backend.vector_bytes = size
    return backend


@pytest.mark.parametrize(("precision", "size"), [("single", 16), ("single", 32), ("single", 64), ("double", 32)])
@pytest.mark.slow(but_for=["single-32"])
def test_the_sweeps_agree_on_random_images_and_detectors(precision, size):
    """From eight rays a pixel to eight pixels a ray, mirrored, tilted, off centre, and with the source close by."""
    random, backend, fast = np.random.default_rng(5), of_width(size, precision), 0
    for n in range(150):
        grid = Grid(tuple(random.integers(1, 90, 2).tolist()), 0.1)
        columns, to_axis = int(random.integers(1, 200)), 5 * 10 ** random.uniform(0, 1.5)
        angles = np.append(random.uniform(0, 7, 5), np.radians([0, 90, 180]))
        beams = orbit(
            angles, (1, columns), (0.1, 0.1 * 8 ** random.uniform(-1, 1) if n % 5 else 0.1),
            (to_axis, to_axis * random.uniform(1, 3)) if n % 2 else None,
            axis=(None, random.uniform(0, columns)), tilt=tuple(random.normal(0, 0.15, 3) * (n % 3 == 0)),
        )  # fmt: skip
        beams = replace(beams, across=beams.across * random.choice([-1, 1]))
        projector, results = make_projector(beams, grid, backend), []
        x, y = (backend.array(random.normal(size=(3, *shape))) for shape in (grid.shape, projector.sinogram_shape))
        fast += projector.sweep == "image"
        for sweep in ("general", "pairs", projector.sweep):
            projector._sweep_for = lambda *_, sweep=sweep: sweep
            results.append(np.append(projector.forward(x), projector.adjoint(y)))
        assert np.ptp(results, axis=0).max() < (1e-3 if precision == "single" else 1e-11), n
    assert 100 < fast < 150


@pytest.mark.parametrize("name", GEOMETRIES)
def test_against_exact_chords_and_back(name):
    (grid, beams), backend = GEOMETRIES[name], CpuBackend()
    chords, image = BALL.chords(*beams.rays()).reshape(1, beams.views, -1), BALL.coverage(grid)[None]
    assert np.linalg.norm(make_projector(beams, grid, backend).forward(image) - chords) < 0.06 * np.linalg.norm(chords)
    fbp = FilteredBackProjection(beams, grid, backend, 1)
    fbp.add(backend.array(chords), slice(0, beams.views))
    core = Shape("ellipse", BALL.centre, (1.0, 0.8, 0.9), 0.4).coverage(grid) == 1
    assert fbp.image()[0][core].mean() == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize(
    ("size", "materials", "distances"), [(16, 3, (8, 14)), (16, 1, None), (32, 3, (8, 14)), (64, 5, (8, 14))]
)
@pytest.mark.parametrize("pitch", [0.03, 0.1, 0.3])
def test_filtered_back_projection_at_every_vector_width(size, materials, distances, pitch):
    """The first case's pairs are too wide for its vectors."""
    beams, images = orbit(TURN, (1, 70), (pitch, pitch), distances), []
    for backend in (of_width(size), NumpyBackend()):
        fbp = FilteredBackProjection(beams, FLAT, backend, materials)
        fbp.add(backend.array(np.random.default_rng(0).normal(size=(materials, 60, 70))), slice(0, 60))
        images.append(fbp.image())
    assert np.abs(images[0] - images[1]).max() < 1e-3 * np.abs(images[1]).max()


@pytest.mark.slow
def test_pairs_under_clang():
    """It shuffles their weights in another way."""
    pytest.importorskip("ziglang")
    (grid, beams), backends, results = GEOMETRIES["fan"], (CpuBackend(), NumpyBackend("double")), []
    backends[0].command, backends[0].vector_bytes = (*compiler.zig(), "-DVECTOR_BYTES=32"), 32
    lines = np.random.default_rng(0).normal(size=(3, beams.views, beams.pixels))
    for backend in backends:
        fbp, projector = FilteredBackProjection(beams, grid, backend, 3), make_projector(beams, grid, backend)
        fbp.add(backend.array(lines), slice(0, beams.views))
        results.append((fbp.image(), projector.forward(fbp.sums[:-1]), projector.adjoint(backend.array(lines))))
    for found, wanted in zip(*results, strict=True):
        assert np.abs(found - wanted).max() < 1e-3 * np.abs(wanted).max()


def test_the_conventions():
    """Row 0 is +y, and a point lands at s = x cos θ + y sin θ; the source is at R (sin θ, −cos θ)."""
    image = np.zeros((1, 9, 9), np.float32)
    image[0, 1, 6] = 1  # x = 2, y = 3
    lines = make_projector(orbit(np.radians([0, 90]), (1, 9), (1, 1)), Grid((9, 9), 1), CpuBackend()).forward(image)
    assert (lines[0].argmax(1) - 4).tolist() == [2, 3]
    assert np.allclose(orbit(np.radians([30]), (1, 9), (1, 1), (10, 20)).source, [5, -(75**0.5), 0])


@pytest.mark.parametrize(("name", "tolerance"), [("parallel", 1e-3), ("fan", 0.05)])
def test_against_astra(name, tolerance):
    pytest.importorskip("astra")
    grid, beams = GEOMETRIES[name]
    ours, theirs = (make_projector(beams, grid, backend) for backend in (CpuBackend(), NumpyBackend()))
    assert type(theirs).__name__ == "AstraProjector"
    image = BALL.coverage(grid)[None]
    assert np.linalg.norm(ours.forward(image) - theirs.forward(image)) < tolerance * np.linalg.norm(ours.forward(image))
