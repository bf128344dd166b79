"""A flipped bit in a stored file gives the same contents or a refusal."""

import shutil
import tracemalloc
from pathlib import Path
from types import SimpleNamespace

import h5py
import numpy as np
import pytest

import ctrecon
from ctrecon.errors import InputError
from ctrecon.io import checksums, seal, stored

OLD = Path(__file__).parents[1] / "files" / "format1"
KINDS = {"result": "result.h5", "checkpoint": "checkpoint.h5", "calibration": "scan.calibration.h5"}


def rewritten(kind, folder):
    """The first release's sample, as it would be stored today."""
    with h5py.File(OLD / KINDS[kind]) as old, stored.writing(path := folder / "new.h5", kind, 1) as new:
        new.attrs.update(old.attrs)
        for name in old:
            old.copy(name, new)
    return path


def contents(path, kind):
    with stored.reading(path, kind, 1) as file:
        items = [file["/"]]
        file.visititems(lambda _, item: items.append(item))
        found = {item.name: item[()].tobytes() for item in items if isinstance(item, h5py.Dataset)}
        names = [(item, name) for item in items for name in item.attrs if name not in ("note", checksums.ATTRIBUTE)]
        return found | {(item.name, name): repr(item.attrs[name]) for item, name in names}


def flip(path, place, bit=0):
    with path.open("r+b") as file:
        file.seek(place)
        byte = file.read(1)[0]
        file.seek(place)
        file.write(bytes([byte ^ 1 << bit]))


def refusals(path, kind, places, rng):
    """How many of the flips are refused. The others must change nothing."""
    wanted, refused = contents(path, kind), 0
    for place in places:
        flip(path, place, bit := int(rng.integers(8)))
        try:
            found = contents(path, kind)
        except InputError as error:
            found, refused = wanted if "damaged" in str(error) else error, refused + 1
        assert found == wanted, (place, bit)
        flip(path, place, bit)
    return refused


def add_note(path):
    with h5py.File(path, "r+") as file:
        file.attrs["note"] = "mouse 3, second day"


@pytest.mark.parametrize("kind", KINDS)
def test_every_flipped_bit_is_refused(kind, tmp_path):
    path, rng = rewritten(kind, tmp_path), np.random.default_rng(1)
    with path.open("rb") as file:
        length = seal.find(file).length
    places = [*range(100), *rng.integers(length, size=400)]
    assert refusals(path, kind, places, rng) == len(places)


def test_a_broken_seal_does_not_make_a_file_an_old_one(tmp_path):
    path = rewritten("result", tmp_path)
    wanted = contents(path, "result")
    flip(path, path.stat().st_size - 3)
    assert contents(path, "result") == wanted
    with h5py.File(path) as file:
        place = file["materials/water"].id.get_offset()
    flip(path, place)
    with pytest.raises(InputError, match=r"damaged.*/materials/water"):
        ctrecon.load_result(path)


def test_a_note_may_be_added_but_a_changed_value_is_named(tmp_path):
    path = rewritten("result", tmp_path)
    water = ctrecon.load_result(path).materials["water"]
    with h5py.File(path, "r+") as file:
        file["materials/water"].attrs["seen"] = 1
        file["mine/outline"] = np.arange(5)
    np.testing.assert_array_equal(ctrecon.load_result(path).materials["water"], water)
    with h5py.File(path, "r+") as file:
        file.attrs["pixel_mm"] = 7.0
    with pytest.raises(InputError, match=r"damaged or edited: the attribute pixel_mm.*delete.*ctrecon_checksums"):
        ctrecon.load_result(path)
    with h5py.File(path, "r+") as file:
        del file.attrs["ctrecon_checksums"]
    assert ctrecon.load_result(path).pixel_mm == 7


@pytest.mark.parametrize("count", [3, pytest.param(300, marks=pytest.mark.slow)])
def test_flipped_bits_are_noticed_after_a_note_was_added(count, tmp_path):
    path, rng = rewritten("calibration", tmp_path), np.random.default_rng(2)
    add_note(path)
    name = path.read_bytes().index(checksums.ATTRIBUTE.encode())
    assert refusals(path, "calibration", [name], rng) == 1
    assert refusals(path, "calibration", rng.integers(path.stat().st_size, size=count), rng)


def test_an_old_file_on_which_hdf5_would_never_return_is_refused(tmp_path):
    whole = bytearray((OLD / "result.h5").read_bytes())
    first_string = whole.index(b"GCOL") + 16
    whole[first_string : first_string + 16] = bytes(16)  # an entry of no length, which HDF5 steps over for ever
    (tmp_path / "r.h5").write_bytes(whole)
    with pytest.raises(InputError, match="damaged"):
        ctrecon.load_result(tmp_path / "r.h5")


def test_files_are_checked_where_no_process_can_be_started(tmp_path, monkeypatch):
    monkeypatch.setattr("sys.executable", None)
    assert ctrecon.load_result(shutil.copy(OLD / "result.h5", tmp_path)).materials
    with h5py.File(path := rewritten("result", tmp_path), "r+") as file:
        file["materials/water"][0, 0] += 1
    with pytest.raises(InputError, match="/materials/water does not match"):
        ctrecon.load_result(path)


def test_turns_at_large_datasets_are_checked_once_and_in_pieces(tmp_path):
    path, shape = tmp_path / "c.h5", (2, 8, 1024, 1024)
    tracemalloc.start()
    for turn in range(8):
        if turn == 7:
            with pytest.raises(InputError, match="damaged"):
                stored.verify(path, "checkpoint", 1)
        with stored.writing(path, "checkpoint", 1, last=turn == 7) as file:
            file.require_dataset("x", shape, np.float32)[:, turn] = np.full((2, 1024, 1024), turn, np.float32)
            file.require_dataset("y", (8, 1 << 16), np.float32)[turn] = np.full(1 << 16, turn, np.float32)
    with stored.reading(path, "checkpoint", 1) as file:
        assert file["x"][1, :, 5, 5].tolist() == list(range(8))
        place = file["y"].id.get_offset() + 12345
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4 * np.prod(shape) / 3

    flip(path, place)
    with stored.reading(path, "checkpoint", 1, large_arrays=False) as file:
        assert file.attrs["ctrecon_format"] == 1
    told = []
    for rank in (1, 0):  # the second dataset falls to rank 1, which tells rank 0
        team = SimpleNamespace(rank=rank, size=2, gather=lambda fault: told.append(fault) or told)
        with pytest.raises(InputError, match="damaged: /y does not"):
            stored.verify(path, "checkpoint", 1, team=team)
    assert [bool(fault) for fault in told] == [True, False]
