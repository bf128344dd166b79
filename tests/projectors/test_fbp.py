"""FDK of a volume on the CPU, which has a kernel of its own, against NumPy's."""

from dataclasses import replace

import numpy as np
import pytest

from ctrecon.backend.cpu import CpuBackend
from ctrecon.backend.plain import NumpyBackend
from ctrecon.projectors import fbp
from ctrecon.projectors.geometry import Grid, dot, orbit

ANGLES = np.linspace(0.1, 6, 19)
TILTED = orbit(ANGLES, (14, 45), (0.2, 0.2), (12, 20), axis=(5.2, 23.4), tilt=(0.03, 0.05, -0.04))
CONE = orbit(ANGLES, (60, 31), (0.05, 0.3), (12, 20), axis=(20.3, None))
SCANS = {
    "cone": CONE,
    "upside down": replace(CONE, up=-CONE.up),
    "curved helix": orbit(3 * ANGLES, (6, 45), (0.31, 0.2), (12, 20), heights=np.linspace(-2, 2, 19), curved=True),
    "stack": orbit(ANGLES / 2, (9, 45), (0.123, 0.12)),
    "tilted": TILTED,
}


@pytest.mark.parametrize(("size", "materials"), [(32, 3), (16, 1), (64, 2), (32, 5)])
@pytest.mark.slow(but_for=["32-3"])
def test_the_cpu_gives_numpys_sums(size, materials, monkeypatch):
    compiled, grid = CpuBackend("double"), Grid((27, 19, 37), 0.1)
    compiled.command += (f"-DVECTOR_BYTES={size}",)
    monkeypatch.setattr(fbp, "_BLOCK", 8 * CONE.pixels)  # so that a part takes several launches
    monkeypatch.setattr(fbp, "_FEWEST_VIEWS", 8)
    monkeypatch.setattr(fbp, "_CACHED", 3 * CONE.pixels)
    for name, beams in SCANS.items():
        lines = np.random.default_rng(0).normal(size=(materials, beams.views, beams.pixels))
        found, wanted = (
            fbp.FilteredBackProjection(beams, grid, b, materials) for b in (compiled, NumpyBackend("double"))
        )
        for views in (slice(0, 2), slice(2, 19)):
            found.add(lines[:, views], views)
        wanted.add(lines, slice(0, 19))
        assert np.abs(found.sums - wanted.sums).max() < 1e-11, name
        assert np.ptp(wanted.sums[-1]) > 0, name  # some voxels are outside the beam


def test_a_rays_weight_is_its_cosine():
    shares = np.arange(1.0, 20)
    cosines = dot(TILTED.rays()[1], TILTED.heading()[:, None, None])
    assert np.allclose(fbp._ray_weights(TILTED, shares, NumpyBackend("double")), shares[:, None, None] * cosines, 1e-13)
