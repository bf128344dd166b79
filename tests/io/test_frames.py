"""Frames as detectors and their programs save them, read through a description with no conversion."""

import pickle
import subprocess
import sys
import zlib

import fabio
import h5py
import hdf5plugin
import imagecodecs
import numpy as np
import pytest
import tifffile
import tomli_w
from numpy.testing import assert_array_equal

from ctrecon import InputError, Scan, load_scan
from ctrecon.io import formats
from ctrecon.io.arrays import open_array
from ctrecon.scan.portable import rebased

COUNTS = np.random.default_rng(0).integers(1, 3000, (2, 12, 5, 7)).astype("u2")  # [bin, view, row, column]
STACK, PART = COUNTS[0], (slice(1, 11, 3), slice(2, 4), slice(None))
KEYS = {
    "axes": ["bin", "view", "row", "column"], "geometry": "parallel", "angles_deg": {"stop": 180}, "pitch_mm": 1,
    "spectra": [[30, 1, 0], [60, 0, 1]],
}  # fmt: skip


@pytest.fixture(autouse=True)
def in_a_folder_with_brackets(tmp_path, monkeypatch):
    (tmp_path / "run [1]").mkdir()
    monkeypatch.chdir(tmp_path / "run [1]")


@pytest.fixture
def here(tmp_path):
    return tmp_path / "run [1]"


def assert_reads(reference, folder, array=STACK):
    stored = open_array(reference, folder)
    assert_array_equal(stored.all(), array)
    assert_array_equal(stored.part(PART[-array.ndim :]), array[PART[-array.ndim :]])


def acquisition_of(folder, **keys):
    """As saved, moved to another folder's description, and pickled."""
    description = rebased({"materials": ["water"], "acquisition": [KEYS | keys]}, folder, folder.parent)
    (folder.parent / "scan.toml").write_text(tomli_w.dumps(description))
    return pickle.loads(pickle.dumps(load_scan(folder.parent / "scan.toml"))).acquisitions[0]


def assert_counts(acquisition):
    assert_array_equal(acquisition.raw(range(3, 9)), COUNTS[:, 3:9].reshape(2, 6, -1))


@pytest.mark.parametrize("codec", ["Bitshuffle", "LZ4", "Blosc", "Zstd"])
def test_compressed_hdf5(codec, here):
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("data", data=STACK, chunks=(1, 5, 7), **getattr(hdf5plugin, codec)())
    assert_reads("a.h5:data", here)


def test_the_reader_loads_the_codecs_itself():
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("data", data=STACK, **hdf5plugin.Bitshuffle())
    code = "import pathlib, ctrecon.io.arrays as a; print(a.open_array('a.h5', pathlib.Path()).all().sum())"
    assert float(subprocess.check_output([sys.executable, "-c", code])) == STACK.sum()


@pytest.mark.parametrize("codec", ["lzw", "deflate", "packbits", None])
@pytest.mark.parametrize("order", "<>")
def test_compressed_tiff(codec, order, here):
    tifffile.imwrite("a.tif", STACK, compression=codec, byteorder=order, photometric="minisblack")
    assert_reads("a.tif", here)


def test_only_the_wanted_rows_of_large_frames_are_read(here, monkeypatch):
    frames, taken = np.arange(4 * 200 * 300, dtype="u4").reshape(4, 200, 300), []
    tifffile.imwrite("a.tif", frames, photometric="minisblack")
    stored, frombuffer = open_array("a.tif", here), np.frombuffer
    monkeypatch.setattr(formats.np, "frombuffer", lambda raw, dtype: taken.append(len(raw)) or frombuffer(raw, dtype))
    part = stored.part((slice(1, 3), slice(50, 60), slice(None)))
    assert_array_equal(part, frames[1:3, 50:60])
    assert sum(taken) == part.nbytes


@pytest.mark.parametrize("counts", [["th0", "th1"], ["th0/*.tif", "th1/*.tif"], "th*/*.tif"], ids=str)
def test_a_folder_for_each_threshold(counts, here):
    for b, view in np.ndindex(2, 12):
        (here / f"th{b}").mkdir(exist_ok=True)
        tifffile.imwrite(f"th{b}/th{b}_{view + 1}.tif", COUNTS[b, view])
    assert_counts(acquisition_of(here, counts=counts))


def test_a_file_for_each_view_and_threshold(here):
    for b, view in np.ndindex(2, 12):
        tifffile.imwrite(f"p{view}_th{b}.tif", COUNTS[b, view])
        tifffile.imwrite(f"flat{view % 3}_th{b}.tif", np.full((5, 7), 4000 + 1000 * b + view % 3, "u2"))
        tifffile.imwrite(f"frame{2 * view + b}.tif", COUNTS[b, view])
    acquisition = acquisition_of(here, counts="p*_th*.tif", flat="flat*.tif", axes=["view", "bin", "row", "column"])
    assert_counts(acquisition)
    assert acquisition.flat[:, 0, 0].tolist() == [4001, 5001]
    assert_counts(acquisition_of(here, counts=["p*_th0.tif", "p*_th1.tif"]))
    assert_counts(acquisition_of(here, counts=[{"file": "frame*.tif", "frames": f"{b}::2"} for b in (0, 1)]))
    (here / "p4_th1.tif").unlink()
    with pytest.raises(InputError, match=r"th1.tif has the shape \(11, 5, 7\)"):
        acquisition_of(here, counts=["p*_th0.tif", "p*_th1.tif"])
    with pytest.raises(InputError, match=r"several series \(flat\*_th\*.tif, frame\*.tif, p\*_th\*.tif\)"):
        open_array(".", here)


def test_files_joined_and_frames_chosen(here):
    for n, frames in enumerate(np.split(STACK, [5, 10])):
        with h5py.File(f"scan_{n}.h5", "w") as file:
            file["entry/data"] = frames
    table = {"file": "scan_*.h5:entry/data", "join": True}
    assert_reads(table, here)
    assert_reads(table | {"frames": "0:2, 4, 5:12:3, 3:7"}, here, STACK[[0, 1, 4, 5, 8, 11, 3, 4, 5, 6]])
    for frames in ("0:13", "5:5", "-1", "a"):
        with pytest.raises(InputError, match="frames: "):
            open_array(table | {"frames": frames}, here)


def test_a_virtual_or_linked_dataset_needs_its_files(here):
    with h5py.File("frames.h5", "w") as file:
        file["data"] = STACK
    with h5py.File("master.h5", "w") as file:
        layout = h5py.VirtualLayout(STACK.shape, STACK.dtype)
        layout[:] = h5py.VirtualSource("frames.h5", "data", STACK.shape)
        file.create_virtual_dataset("virtual", layout)
        file["linked"] = h5py.ExternalLink("frames.h5", "data")
    for name in ("virtual", "linked"):
        assert_reads(f"master.h5:{name}", here)
    (here / "frames.h5").unlink()
    for name in ("virtual", "linked"):
        with pytest.raises(InputError, match=r"frames\.h5.*is missing"):
            open_array(f"master.h5:{name}", here)


def test_raw_frames(here):
    for view, frame in enumerate(STACK):
        (here / f"p{view}.raw").write_bytes(b"head" + frame.astype(">u2").tobytes())
    table = {"file": "p*.raw", "dtype": "uint16", "shape": [5, 7], "header_bytes": 4, "byte_order": "big"}
    assert_reads(table, here)
    with pytest.raises(InputError, match=r"has 74 bytes, but uint8 .* makes 39"):
        open_array(table | {"dtype": "uint8"}, here)
    for reference in ("p*.raw", {"file": "p*.raw", "dtype": "uint16"}):
        with pytest.raises(InputError, match=r"type and shape"):
            open_array(reference, here)


def pixet_text(frame, layout):
    if layout == "matrix":
        return "".join(" ".join(map(str, row)) + " \r\n" for row in frame)
    places = {"[X,Y,C]": lambda y, x: f"{x}\t{y}", "[X,C]": lambda y, x: y * frame.shape[1] + x}[layout]
    return "".join(f"{places(y, x)}\t{frame[y, x]}\r\n" for y, x in np.argwhere(frame))


@pytest.mark.parametrize("layout", ["matrix", "[X,Y,C]", "[X,C]"])
def test_pixet_frames(layout, here):
    frames = STACK * (STACK > 1500)
    frames[[4, -1]] = 0
    texts, form = [pixet_text(frame, layout) for frame in frames], f"[F0]\nType=i16 {layout} width=7 height=5\n"
    for view, text in enumerate(texts):
        (here / f"p{view}.txt").write_text(text)
        (here / f"p{view}.txt.dsc").write_text(f"A000000001\n{form}")
    (here / "all.pmf").write_text(("" if layout == "matrix" else "#\r\n").join(texts))
    (here / "all.pmf.dsc").write_text(f"A000000012\n{form}")
    for reference in ("p*.txt", "p*", "all.pmf"):
        assert_reads(reference, here, frames)
    (here / "p0.txt.dsc").write_text(f"A000000001\n{form}".replace("height=5", "height=2"))
    with pytest.raises(InputError, match=r"p0\.txt.*its \.dsc"):
        open_array("p0.txt", here).all()


def test_pixet_frames_that_are_binary_or_have_no_dsc(here):
    (here / "a.pmf").write_bytes(STACK.astype("<u4").tobytes())
    (here / "a.pmf.dsc").write_text("B000000012\n[F0]\nType=u32 matrix width=7 height=5\n")
    assert_reads("a.pmf", here)
    for view, frame in enumerate(STACK):
        (here / f"p{view}.txt").write_text(pixet_text(frame, "matrix"))
    assert_reads("p*.txt", here)


def test_a_measured_timepix_frame(data):
    frame = open_array("data000.txt", data / "scanner_files" / "timepix").all()
    assert (frame.shape, np.count_nonzero(frame), frame.sum()) == ((256, 256), 735, 41_786)
    assert frame[250, 62] == frame.max() == 639


def test_edf_cbf_png_and_metaimage(here):
    for view, frame in enumerate(STACK):
        fabio.edfimage.EdfImage(frame).write(f"p{view}.edf")
        fabio.cbfimage.CbfImage(frame.astype("i4")).write(f"p{view}.cbf")
        imagecodecs.imwrite(f"p{view}.png", frame)
    header = "NDims = 3\nDimSize = 7 5 12\nElementType = MET_USHORT\nCompressedData = {}\nElementDataFile = {}\n"
    (here / "a.mha").write_bytes(header.format(True, "LOCAL").encode() + zlib.compress(STACK.tobytes()))
    (here / "a.mhd").write_text(header.format(False, "a.raw"))
    (here / "a.raw").write_bytes(STACK.tobytes())
    for reference in ("p*.edf", "p*.cbf", "p*.png", "a.mha", "a.mhd"):
        assert_reads(reference, here)


def test_the_mask_of_a_masked_array_is_used():
    def normalised(**keys):
        acquisition = Scan(["water"], **KEYS, **keys).acquisitions[0]
        return acquisition.normalise(acquisition.raw(range(12)), range(12), acquisition.stated_open_beam())

    hidden, flat = COUNTS > 2500, np.stack([np.full((2, 5, 7), level) for level in (4000, 9)], 1)
    found = normalised(counts=np.ma.array(COUNTS, mask=hidden), flat=np.ma.masked_less(flat, 10))
    for one, other in zip(found, normalised(counts=COUNTS, mask=hidden, flat=4000), strict=True):
        assert_array_equal(one, other)
    assert_array_equal(found[1] == 0, hidden.reshape(2, 12, -1))
    by_bin = normalised(counts=list(np.ma.array(COUNTS, mask=hidden)), flat=4000)
    assert_array_equal(by_bin[1], found[1])
