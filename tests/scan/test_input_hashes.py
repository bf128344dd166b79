"""An input's hash covers every file that its values come from."""

import h5py
import numpy as np
import pytest
import scipy.sparse

from ctrecon.scan.inputs import inputs_of


def series(folder, value):
    for n in range(3):
        np.save(folder / f"frame_{n}.npy", np.full(4, value if n == 1 else 0))
    return "frame_*.npy"


def listed(folder, value):
    series(folder, value)
    return {"file": ["frame_0.npy", "frame_1.npy"], "join": True}


def metaimage(folder, value):
    (folder / "a.mhd").write_text("DimSize = 4\nElementType = MET_UCHAR\nElementDataFile = a.raw\n")
    (folder / "a.raw").write_bytes(bytes([value] * 4))
    return "a.mhd"


def pixet_header(folder, value):
    (folder / "a.txt").write_text("1 2 3 4")
    (folder / "a.txt.dsc").write_text(f"A1\nType=i16 matrix width={value} height=1")
    return "a.txt"


def master_file(folder, value):
    """A virtual dataset that draws on a link to another file."""
    with h5py.File(folder / "frames.h5", "w") as file:
        file["data"] = np.full(4, value)
    if not (folder / "master.h5").exists():
        with h5py.File(folder / "master.h5", "w") as file:
            file["link"], layout = h5py.ExternalLink("frames.h5", "data"), h5py.VirtualLayout((4,), int)
            layout[:] = h5py.VirtualSource(".", "link", (4,))
            file.create_virtual_dataset("all", layout)
    return "master.h5:all"


def bare_table(folder, value):
    (folder / "table").write_text(f"keV,low\n40,{value}\n")
    return "table:low"


IN_MEMORY = {
    "arrays": lambda _, value: [np.zeros(3), np.full(3, value)],
    "masked": lambda _, value: np.ma.masked_equal([1, 2, 3], value),
    "sparse": lambda _, value: scipy.sparse.eye(4, k=value),
}
KINDS = {make.__name__: make for make in (series, listed, metaimage, pixet_header, master_file, bare_table)} | IN_MEMORY


@pytest.mark.parametrize("kind", KINDS)
def test_a_change_anywhere_is_seen(kind, tmp_path):
    def made(value):
        return inputs_of({"acquisition": {"flat": KINDS[kind](tmp_path, value)}}, tmp_path)["acquisition[0].flat"]

    recorded = made(1).fingerprint(sampled=False)
    assert made(1).state(recorded, thorough=True) == "same"
    assert made(2).state(recorded, thorough=True) == "changed"
