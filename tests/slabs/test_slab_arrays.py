"""A split volume behaves as the plain array does, wherever its slabs wait."""

import tempfile

import numpy as np
import pytest
from neighbours import on_threads

from ctrecon.arrays import PLAIN, inner, mix
from ctrecon.errors import RunError
from ctrecon.slabs import (
    SlabArray,
    Slabs,
    busy_like,
    collect,
    each_slab,
    lodged,
    moving,
    read_slabs,
    scratch,
    write_slabs,
)

SHAPE = (11, 4, 5)
A, B = np.random.default_rng(0).standard_normal((2, 3, *SHAPE))


@pytest.fixture(params=[(3, np.inf), (3, 0), (1, A.nbytes), (20, np.inf)], ids=["memory", "disk", "both", "one slab"])
def split(request):
    slabs = Slabs(SHAPE, request.param[0], allowance=request.param[1])
    return lambda array: SlabArray.of(slabs, array)


def in_place(a, b):
    a[1] *= 2
    a -= b
    np.maximum(a, 0, out=a)
    PLAIN.advance(a, 0.5, b)
    np.copyto(a[2], b[0])
    return a


@pytest.mark.parametrize(
    "function",
    [
        lambda a, b: 1 - a * b**2 / 3,
        lambda a, b: np.arange(3.0)[:, None, None, None] * a + np.arange(11.0)[:, None, None],
        lambda a, b: np.where(a > 0, np.abs(b), 0).clip(max=1),
        lambda a, b: (a[:, None] * b[None]).sum((0, 1), keepdims=True),
        lambda a, b: np.stack([a[0], np.zeros_like(b)[1], np.ones_like(b[2])]),
        lambda a, b: mix(np.arange(6.0).reshape(2, 3), a),
        lambda a, b: a.sum((1, 2, 3)),
        lambda a, b: a[0].sum((1, 2)),
        lambda a, b: a[0].mean(0),
        lambda a, b: (a > 2).any(1),
        lambda a, b: a.max() - np.min(b) + inner(a, b),
        lambda a, b: np.array(PLAIN.movement(a, b, a[0] > 0)),
        in_place,
    ],
)
def test_arithmetic_is_numpys(split, function):
    found, wanted = function(split(A), split(B)), function(A.copy(), B.copy())
    assert found.shape == wanted.shape
    np.testing.assert_allclose(collect(found) if isinstance(found, SlabArray) else found, wanted, 1e-12, 1e-12)


@pytest.mark.parametrize("plain", [False, True])
def test_halos_hold_the_values_from_before_the_walk(split, plain):
    def smooth(block):
        block[:, 2:-2] = block[:, :-4] + block[:, 4:]

    array, wanted = A.copy() if plain else split(A), A.copy()
    smooth(wanted)
    for slab in each_slab(change=[array], halo=2, thickness=2 if plain else None):
        smooth(slab.arrays[0])
    np.testing.assert_array_equal(collect(array), wanted)


def test_a_slab_whose_halo_spans_the_volume_is_a_copy_like_the_others():
    array, wanted = SlabArray.of(Slabs(SHAPE, 2), A), A.copy()
    for slab in each_slab(change=[array], halo=5):
        np.testing.assert_array_equal(slab.arrays[0], wanted[:, slab.slices.start : slab.slices.stop])
        slab.arrays[0] += 1
    np.testing.assert_array_equal(collect(array), A + 1)


@pytest.mark.parametrize("halo", [1, 2, 3])  # three ranks have 3, 4 and 4 slices
@pytest.mark.parametrize("size", [2, 3])
def test_ranks_work_in_place_and_copy_only_their_faces(size, halo):
    def smooth(block):
        block[:, halo:-halo] = block[:, : -2 * halo] + block[:, 2 * halo :]

    def share(ranks):
        array, in_place = SlabArray.of(Slabs(SHAPE, 2, ranks=ranks), A), 0
        for slab in each_slab(change=[array], halo=halo):
            in_place += slab.arrays[0] is array.resident
            smooth(slab.arrays[0])
        assert in_place == (len(array.slabs.owned) > 2 * halo)
        return array.resident

    smooth(wanted := A.copy())
    np.testing.assert_array_equal(np.concatenate(on_threads(size, share), 1), wanted)


def test_large_maps_are_collected_in_a_file(split, monkeypatch):
    monkeypatch.setattr(moving, "_LARGE", 100)
    window = np.s_[2:9, 1:3, :4]
    maps = collect(split(A), window)
    assert isinstance(maps, np.memmap)
    np.testing.assert_array_equal(maps, A[:, *window])


def test_slabs_go_to_a_dataset_and_back(split):
    dataset, other = np.empty_like(A), split(B)
    write_slabs(split(A), dataset)
    read_slabs(dataset, other)
    np.testing.assert_array_equal(collect(other), A)


def test_the_room_of_a_temporary_is_used_again():
    slabs = Slabs(SHAPE, 3, allowance=A.nbytes)
    a = SlabArray.of(slabs, A)
    for _ in range(5):
        assert (a + 1).resident is None
    assert slabs._scratch.end == A.nbytes
    del a
    assert SlabArray.of(slabs, A).resident is not None


def test_a_reserve_is_for_busy_arrays_alone():
    a = SlabArray.of(Slabs(SHAPE, 3, allowance=0, reserve=A.nbytes), A)
    busy = busy_like(a)
    assert (a.resident is None, busy.resident is None, busy_like(a).resident is None) == (True, False, True)
    del busy
    assert busy_like(a).resident is not None


@pytest.mark.parametrize("fits", [False, True])
def test_a_lodged_array_takes_its_changes_back_to_disk(fits):
    a = SlabArray.of(Slabs(SHAPE, 3, allowance=0, lodging=A.nbytes - (not fits)), A)
    with lodged(a):
        assert (a.resident is not None) == fits
        a *= 2
    assert a.resident is None
    np.testing.assert_array_equal(collect(a), 2 * A)


def test_threads_have_a_file_each(monkeypatch):
    monkeypatch.setattr(scratch, "_STRIPE", 100)
    np.testing.assert_array_equal(collect(SlabArray.of(Slabs(SHAPE, 3, allowance=0, threads=7), A)), A)


def test_nothing_takes_the_whole_volume_by_accident(split):
    for misuse in (np.asarray, lambda a: a[0, 1], lambda a: a[A > 0]):
        with pytest.raises(TypeError, match="split volume"):
            misuse(split(A))


def test_a_scratch_folder_that_fails_is_named(monkeypatch, tmp_path):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "gone"))
    with pytest.raises(RunError, match="gone; set TMPDIR"):
        SlabArray.of(Slabs(SHAPE, 3, allowance=0), A)
