"""The sweep for volumes and untilted detectors, against the general sweep and NumPy's projector."""

from dataclasses import replace
from importlib.util import find_spec

import numpy as np
import pytest

from ctrecon.backend import compiler
from ctrecon.backend.cpu import CpuBackend
from ctrecon.backend.plain import NumpyBackend
from ctrecon.projectors.geometry import Grid, orbit
from ctrecon.projectors.joseph import JosephProjector
from ctrecon.projectors.plain import PlainProjector


def awkward_scan(random, parallel):
    """Of any shape, with rays dense or sparse, mirrored, off centre, on a helix, and the source even in the volume."""
    grid = Grid((int(random.integers(6, 50)), *random.integers(1, 90, 2).tolist()), 0.1)
    to_axis, magnification = 10 ** random.uniform(0.4, 2), 1 if parallel else random.uniform(1, 3)
    pitch = 0.1 * magnification * np.array([10 ** random.uniform(-1, 0.25), 10 ** random.uniform(-0.6, 0.8)])
    rows, columns = int(random.integers(1, 1 + min(300, 6 / pitch[0]))), int(random.integers(1, 60))
    angles = np.append(random.uniform(0, 7, 2), np.radians(random.choice([0, 90, 180])))
    beams = orbit(
        angles, (rows, columns), tuple(pitch), None if parallel else (to_axis, to_axis * magnification),
        axis=(rows * random.uniform(-0.3, 1.3), random.uniform(0, columns)),
        heights=random.normal(0, 1, 3) * random.integers(2), curved=not parallel and random.random() < 0.4,
    )  # fmt: skip
    if parallel:
        beams = replace(beams, source=beams.source + np.array([0, 0, random.normal(0, 0.2) * random.integers(2)]))
    return grid, replace(beams, across=beams.across * random.choice([-1, 1]), up=beams.up * random.choice([-1, 1]))


def noise(random, backend, materials, projector):
    """An image with some air about it, and a sinogram."""
    shapes = (projector.grid.shape, projector.sinogram_shape)
    x, y = (backend.array(random.normal(size=(materials, *shape))) for shape in shapes)
    x[:, :, : random.integers(x.shape[2])] *= random.integers(2)
    x[:, random.integers(20) :, :, 1 + random.integers(x.shape[3]) :] *= random.integers(2)
    return x, y


@pytest.mark.parametrize(
    ("precision", "size", "materials", "parallel", "zig"),
    [
        ("double", 32, 3, False, False),
        ("single", 32, 3, False, False),
        ("double", 32, 2, True, False),
        ("single", 16, 1, False, False),
        ("single", 16, 5, True, False),
        ("single", 64, 4, False, False),
        ("double", 64, 7, False, False),
        ("single", 32, 3, False, True),
    ],
)
@pytest.mark.slow(but_for=["double-32-3-False-False"])
def test_it_agrees_with_the_general_sweep_on_awkward_scans(precision, size, materials, parallel, zig):
    random, backend, taken = np.random.default_rng(size + materials), CpuBackend(precision, 1), 0
    if zig and not find_spec("ziglang"):
        pytest.skip("zig is not installed")
    backend.command = (*(compiler.zig() if zig else backend.command), f"-DVECTOR_BYTES={size}")
    for n in range(60):
        grid, beams = awkward_scan(random, parallel)
        chosen, general = (JosephProjector(beams, grid, backend) for _ in range(2))
        general.sweep, taken = "general", taken + (chosen.sweep == "upright")
        x, y = noise(random, backend, materials, chosen)
        for found, wanted in ((chosen.forward(x), general.forward(x)), (chosen.adjoint(y), general.adjoint(y))):
            assert np.abs(found - wanted).max() < (2e-3 if precision == "single" else 1e-11), n
    assert taken > 40


HELIX = orbit(np.linspace(0, 9, 7), (20, 37), (0.17, 0.3), (12, 20), heights=np.linspace(-3, 3, 7), curved=True)


def test_it_is_matched_and_equals_numpys():
    grid, random, backend = Grid((70, 35, 41), 0.1), np.random.default_rng(1), CpuBackend("double")
    fast, plain = JosephProjector(HELIX, grid, backend), PlainProjector(HELIX, grid, NumpyBackend("double"))
    x, y = noise(random, backend, 3, fast)
    assert fast.sweep == "upright"
    assert np.abs(fast.forward(x) - plain.forward(x)).max() < 1e-12
    assert np.abs(fast.adjoint(y) - plain.adjoint(y)).max() < 1e-12
    assert np.vdot(fast.forward(x), y) == pytest.approx(np.vdot(x, fast.adjoint(y)), rel=1e-12)


@pytest.mark.parametrize(("precision", "error"), [("double", 1e-12), ("single", 3e-5)])
def test_the_deepest_bricks_keep_their_rounding_small(precision, error):
    """Running sums of a solid object grow with the square of their length."""
    grid, backend = Grid((128, 256, 128), 0.1), CpuBackend(precision)
    beams = orbit(np.array([0.0, 0.78, 1.6, 2.5]), (90, 70), (0.2, 0.4), (40, 70))
    fast, exact = JosephProjector(beams, grid, backend), JosephProjector(beams, grid, CpuBackend("double"))
    assert (fast.sweep, fast._blocks(1, adjoint=True), fast._blocks(2, adjoint=True)) == ("upright", 2, 1)
    exact.sweep, random = "general", np.random.default_rng(3)
    x, y = (1 + random.random((3, *shape)) for shape in (grid.shape, fast.sinogram_shape))
    pairs = (fast.forward(backend.array(x)), exact.forward(x)), (fast.adjoint(backend.array(y)), exact.adjoint(y))
    for found, wanted in pairs:
        assert np.linalg.norm(found - wanted) < error * np.linalg.norm(wanted)


def test_threads_change_no_bit():
    one, many = (JosephProjector(HELIX, Grid((70, 35, 41), 0.1), CpuBackend("double", n)) for n in (1, 3))
    x, y = noise(np.random.default_rng(2), one.backend, 3, one)
    assert np.array_equal(one.forward(x), many.forward(x))
    assert np.array_equal(one.adjoint(y), many.adjoint(y))


@pytest.mark.parametrize("central_row", [-8, 10, 28])
def test_voxels_outside_the_cone_get_exactly_nothing(central_row):
    """Steps that divide by a voxel's sum of weights would blow rounding up."""
    beams = orbit(np.array([0.3, 1.4]), (20, 50), (0.17, 0.17), (12, 20), axis=(central_row, None))
    fast, general = (JosephProjector(beams, Grid((60, 40, 40), 0.1), CpuBackend("double")) for _ in range(2))
    general.sweep, ones = "general", np.ones((3, *fast.sinogram_shape))
    unseen = general.adjoint(ones) == 0
    assert 0.3 < unseen.mean() < 0.9
    assert not fast.adjoint(ones)[unseen].any()
