"""What `export_images` and `write_report` take and refuse."""

import subprocess
import sys

import numpy as np
import pytest
from conftest import simulated

from ctrecon import InputError, export_images, reconstruct, write_report

WRONG = {
    "result": [None, "result.h5", {"water": np.ones((2, 2))}],
    "path": [None, 3, b"x", "a\0b", "x" * 5000],
    "format": [None, 3, "png", ["tiff"], np.zeros(2)],
    "kev": [None, np.nan, "70", ["a"], [None], -1, 1e6, True, 1j],
    "derived": [None, 3, [None], ["vcn"], np.zeros(2)],
    "hu": [None, "no", np.nan, np.zeros(2)],
    "overwrite": [None, "no", np.nan, np.zeros(2)],
}


@pytest.fixture(scope="module")
def result():
    return reconstruct(simulated().scan, iterations=1)


@pytest.mark.parametrize("name", WRONG)
def test_a_wrong_argument_is_named_and_nothing_is_written(name, result, tmp_path):
    for value in WRONG[name]:
        with pytest.raises(InputError, match=rf"\b{name}\b"):
            export_images(**{"result": result, "path": tmp_path, "format": "tiff", name: value})
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("kev", [60, np.float32(60), [60.0], np.array([[60]]), range(60, 61)])
def test_lone_values_and_arrays_stand_for_lists(kev, result, tmp_path):
    written = export_images(result, tmp_path, "tiff", kev=kev, derived="vnc", hu=np.True_, overwrite=0)
    assert [path.name for path in written] == ["60keV.tif", "vnc_60keV.tif"]


def test_the_dicom_writer_does_not_import_its_caller():
    code = "import sys, ctrecon.export.dicom; assert 'ctrecon.export.images' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)


WRONG_FOR_REPORT = {name: WRONG[name] for name in ("result", "path", "overwrite")} | {
    "regions": [
        *(3, "a", [(0, 0, 5)], np.ones((48, 48))),
        *({"a": region} for region in (None, (0, 0, 5), {}, {"circle": (0, 0, 5)}, {"circle_mm": (900, 0, 5)}, {1: 2})),
    ]
}


@pytest.mark.parametrize("name", WRONG_FOR_REPORT)
def test_the_same_for_a_report(name, result, tmp_path):
    for value in WRONG_FOR_REPORT[name]:
        with pytest.raises(InputError, match=rf"^{name}: "):
            write_report(**{"result": result, "path": tmp_path / "new" / "r.html", name: value})
    assert not list(tmp_path.iterdir())
