"""Projecting slab by slab gives what projecting the whole volume does."""

import numpy as np
import pytest

from ctrecon.backend.ranks import Ranks
from ctrecon.backend.selection import open_backend
from ctrecon.projectors.choose import Choice, make_projector
from ctrecon.projectors.fbp import FilteredBackProjection
from ctrecon.projectors.geometry import Grid, orbit
from ctrecon.projectors.overlaps import Overlaps, projected_slabs
from ctrecon.projectors.slabbed import SlabBackProjection, SlabProjector
from ctrecon.slabs import SlabArray, Slabs, collect
from validation.full_size import Cluster

GRID, TURN = Grid((23, 10, 12), 0.1), np.linspace(0, 2 * np.pi, 14, endpoint=False)
SCANS = {
    "cone": orbit(TURN, (30, 16), (0.2, 0.2), (4, 8), axis=(13.2, 7.9)),
    "short of the ends": orbit(TURN, (6, 16), (0.2, 0.2), (4, 8)),
    "parallel": orbit(TURN, (25, 16), (0.1, 0.1)),
    "helix": orbit(np.arange(60) * 0.4, (6, 16), (0.2, 0.2), (4, 8), heights=np.linspace(-1.3, 1.3, 60), curved=True),
    "tilted": orbit(TURN, (30, 16), (0.2, 0.2), (2, 4), tilt=(0.5, 0.3, 0.1)),
}


def overlaps_of(beams, views):
    slabs = Slabs(GRID.shape, 2, allowance=0)
    return Overlaps(beams, views, GRID, slabs, 5, open_backend("cpu", "double"), Ranks())


@pytest.mark.parametrize("name", SCANS)
def test_the_pair_is_that_of_the_whole_volume(name):
    beams, random = SCANS[name], np.random.default_rng(0)
    overlaps = overlaps_of(beams, range(3, beams.views))
    split, whole = (
        SlabProjector(overlaps, Choice("joseph")),
        make_projector(beams.take(slice(3, None)), GRID, overlaps.backend),
    )
    x, y = random.random((3, *GRID.shape)), random.random((3, *whole.sinogram_shape))
    np.testing.assert_allclose(split.forward(SlabArray.of(overlaps.slabs, x)), whole.forward(x), 0, 1e-11)
    np.testing.assert_allclose(collect(split.adjoint(y)), whole.adjoint(y), 0, 1e-11)


@pytest.mark.parametrize("name", ["cone", "short of the ends", "parallel", "helix"])
def test_so_is_the_filtered_back_projection(name):
    beams = SCANS[name]
    each = [overlaps_of(beams, views) for views in (range(5), range(5, beams.views))]
    lines = np.random.default_rng(0).random((3, beams.views, beams.pixels))
    split, whole = SlabBackProjection(beams, each, 3), FilteredBackProjection(beams, GRID, each[0].backend, 3)
    whole.add(lines, slice(0, beams.views))
    for views in (slice(0, 5), slice(5, beams.views)):
        split.add(lines[:, views].copy(), views)
    np.testing.assert_allclose(collect(split.image()), whole.image(), 0, 1e-9)


def test_a_slab_takes_only_the_rows_or_views_that_cross_it():
    cone, helix = (overlaps_of(SCANS[name], range(SCANS[name].views)).caught for name in ("cone", "helix"))
    assert max(len(shadow.rows) for (shadow,) in cone) < 30 / 2
    assert max(len(shadow.views) for (shadow,) in helix) < 60 * 0.6


@pytest.mark.parametrize(("slices", "ranks", "thickness"), [(128, 1, 21), (100, 2, 40), (33, 3, 7), (65, 2, 16)])
def test_projected_slabs_cover_the_volume_in_whole_layers_where_they_can(slices, ranks, thickness):
    steps = projected_slabs(slices, Cluster(ranks), thickness)
    assert [z for of_rank in zip(*steps, strict=True) for slab in of_rank for z in slab] == list(range(slices))
    assert all(0 < len(slab) <= thickness for step in steps for slab in step)
    if slices >= 100:
        assert all(len(slab) % 16 == 0 for step in steps[:-1] for slab in step)
