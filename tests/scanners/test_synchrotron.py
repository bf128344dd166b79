"""NeXus and DataExchange files, in forms that the samples do not have."""

import h5py
import numpy as np
import pytest
from describing import acquisition_of, all_counts, frames, keys_of, wanted
from numpy.testing import assert_allclose, assert_array_equal

import ctrecon

KINDS = np.array([2, 2, 1, 0, 0, 0, 0, 1, 0, 3, 0, 0, 0, 0, 0, 0, 1, 0])  # the last view is taken again
FRAMES, DEGREES = frames(len(KINDS), 3, 40), 13.0 * np.arange(len(KINDS))
NXTOMO = {
    "instrument/detector/data": FRAMES,
    "instrument/detector/image_key": KINDS,
    "instrument/detector/image_key_control": np.r_[KINDS[:-1], -1],
    "instrument/detector/x_pixel_size": (6.5e-6, "m"),
    "instrument/beam/incident_energy": (19_000, "eV"),
    "sample/rotation_angle": (np.radians(DEGREES), "rad"),
}


def write(path, entries):
    with h5py.File(path, "w") as file:
        for entry, fields in entries.items():
            for name, field in fields.items():
                if field is not None:
                    file[f"{entry}/{name}"] = field[0] if isinstance(field, tuple) else field
                if isinstance(field, tuple):
                    file[f"{entry}/{name}"].attrs["units"] = field[1]
    return path


def test_frames_are_sorted_by_their_keys(tmp_path):
    acquisition = acquisition_of(write(tmp_path / "a.nx", {"entry": NXTOMO}), dark=None, axis_column=20)
    views = np.flatnonzero(KINDS == 0)
    assert_array_equal(all_counts(acquisition)[0], FRAMES[views[:-1]])
    assert_allclose(np.degrees(acquisition.placement.angles), DEGREES[views[:-1]])
    assert_allclose(acquisition.flat.ravel(), FRAMES[KINDS == 1].mean(0).ravel())
    assert (acquisition.keys.pitch_mm, acquisition.keys.energy_keV) == ([0.0065], 19)


def distances(source_m):
    return {"instrument/source/distance": (-source_m, "m"), "instrument/detector/distance": (30, "mm")}


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"sample/x_pixel_size": (650, "nm")}, {"pitch_mm": 0.00065}),
        ({"instrument/detector/y_pixel_size": (13, "microns")}, {"pitch_mm": [0.013, 0.0065]}),
        ({"instrument/detector/x_pixel_size": 6.5}, {"pitch_mm": "FILL IN"}),
        ({"instrument/beam/incident_energy": (0, "keV")}, {"energy_keV": "FILL IN"}),
        (distances(150), {"geometry": "parallel"}),
        (
            distances(0.002) | {"instrument/detector/x_pixel_size": (0.2, "mm")},
            {"geometry": "cone", "source_axis_mm": 2, "source_detector_mm": 32, "pitch_mm": 0.2},
        ),
        ({"sample/y_translation": (DEGREES, "mm")}, {"heights_mm": "FILL IN"}),
        ({"sample/rotation_angle": (0 * DEGREES, "deg")}, {"angles_deg": "FILL IN"}),
    ],
    ids=lambda value: ",".join(value),
)
def test_what_an_nxtomo_entry_may_state(changes, expected, tmp_path):
    keys, _ = keys_of(write(tmp_path / "a.nx", {"entry": NXTOMO | changes}))
    assert {key: keys[key] for key in expected} == expected


def test_entries_make_acquisitions_only_if_their_energies_differ(tmp_path):
    path = write(tmp_path / "a.nx", {"one": NXTOMO, "two": NXTOMO | {"instrument/beam/incident_energy": (35, "keV")}})
    assert ctrecon.describe(path).text.count("[[acquisition]]") == 2
    write(path, {"one": NXTOMO, "two": NXTOMO})
    with pytest.raises(ctrecon.InputError, match=r"a\.nx:one, .*a\.nx:two"):
        ctrecon.describe(path)
    assert "a.nx:two/" in keys_of(f"{path}:two")[0]["counts"]["file"]


def test_dataexchange_in_sinogram_order(tmp_path):
    exchange = {"data": FRAMES.swapaxes(0, 1), "data_white": np.full((3, 2, 40), 4000), "theta": DEGREES}
    instrument = {"objective/resolution": (0.69, "um"), "monochromator/energy": (25, "keV")}
    path = write(tmp_path / "a.h5", {"exchange": exchange, "measurement/instrument": instrument})
    with h5py.File(path, "a") as file:
        file["exchange/data"].attrs["axes"] = "y:theta:x"
    acquisition = acquisition_of(path)
    assert_array_equal(all_counts(acquisition)[0], FRAMES)
    assert_allclose(np.degrees(acquisition.placement.angles), DEGREES)
    assert (acquisition.keys.pitch_mm, acquisition.keys.energy_keV, acquisition.flat.mean()) == ([0.00069], 25, 4000)


def test_a_cameras_pixel_is_not_taken_for_the_objects(tmp_path):
    entries = {"exchange": {"data": FRAMES}, "measurement/instrument": {"detector/pixel_size_x": (6.5, "um")}}
    assert wanted(keys_of(write(tmp_path / "a.h5", entries))[1]) == ["angles_deg", "energy_keV", "pitch_mm"]
