"""Where a description puts each detector pixel, against the manual's conventions written out again.

The simulator shares this code with the reconstruction, so a fault in it would cancel in every simulated scan.
"""

import numpy as np
import pytest

import ctrecon
from ctrecon.scan.quick_look import Excerpt

VIEWS, ROWS, COLUMNS = 9, 6, 11
ANGLES = np.radians(10 + 50 * np.arange(VIEWS))
TO_AXIS, TO_DETECTOR, ROW_PITCH, COLUMN_PITCH = 200, 350, 1.5, 2.5
ORBIT = {
    "angles_rad": ANGLES,
    "pitch_mm": [ROW_PITCH, COLUMN_PITCH],
    "source_axis_mm": TO_AXIS,
    "source_detector_mm": TO_DETECTOR,
}


def rays(**keys):
    """A point on each ray in mm, and its direction, as [view, row, column, xyz]."""
    counts, axes = np.full((VIEWS, ROWS, COLUMNS), 900), ["view", "row", "column"]
    image = {"shape": [4, 8, 8], "pixel_mm": 1}
    scan = ctrecon.Scan(["water"], image, counts=counts, axes=axes, energy_keV=60, geometry="cone", **keys)
    points, directions = np.broadcast_arrays(*scan.acquisitions[0].placement.geometry.rays())
    shape = (VIEWS, -1, COLUMNS, 3)
    return 10 * points.reshape(shape), (directions / np.linalg.norm(directions, axis=-1, keepdims=True)).reshape(shape)


def turned(points, angle, first, second):
    """From the `first` axis towards the `second`."""
    out = points.copy()
    out[..., first] = np.cos(angle) * points[..., first] - np.sin(angle) * points[..., second]
    out[..., second] = np.sin(angle) * points[..., first] + np.cos(angle) * points[..., second]
    return out


def by_the_manual(axis_column=5, centre_row=2.5, tilt_deg=(0, 0, 0), curved=False, feed_mm_per_turn=0):
    """The source [view, 1, 1, xyz] and the pixels [view, row, column, xyz]."""
    up, across = np.meshgrid(np.arange(ROWS) - centre_row, np.arange(COLUMNS) - axis_column, indexing="ij")
    up, across = ROW_PITCH * up, COLUMN_PITCH * across
    pixels = np.stack([across, 0 * up, up], -1)
    if curved:
        pixels[..., 0] = TO_DETECTOR * np.sin(across / TO_DETECTOR)
        pixels[..., 1] = TO_DETECTOR * (np.cos(across / TO_DETECTOR) - 1)
    for angle, plane in zip(np.radians(tilt_deg), ((2, 0), (1, 2), (0, 1)), strict=True):
        pixels = turned(pixels, angle, *plane)
    pixels[..., 1] += TO_DETECTOR - TO_AXIS
    source = np.array([[[0.0, -TO_AXIS, 0]]])
    rise = np.outer((ANGLES - ANGLES.mean()) / (2 * np.pi) * feed_mm_per_turn, [0, 0, 1])[:, None, None]
    return [np.array([turned(points, angle, 0, 1) for angle in ANGLES]) + rise for points in (source, pixels)]


def assert_they_join(found, source, pixels):
    points, directions = found
    for place in (source, pixels):
        assert np.abs(np.cross(place - points, directions)).max() < 1e-9


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"axis_column": 3.7, "centre_row": 1.2},
        {"axis_column": 6.5, "tilt_deg": (10, -15, 20)},
        {"axis_column": 2.2, "centre_row": 4, "curved": True},
        {"feed_mm_per_turn": 7},
    ],
    ids=str,
)
def test_an_orbit(keys):
    assert_they_join(rays(**ORBIT, **keys), *by_the_manual(**keys))


def test_an_offset_in_mm_moves_the_detector_along_its_rows_and_columns():
    expected = by_the_manual(axis_column=5 - 4 / COLUMN_PITCH, centre_row=2.5 + 3 / ROW_PITCH, tilt_deg=(7, 0, 0))
    assert_they_join(rays(**ORBIT, offset_mm=[-3, 4], tilt_deg=7), *expected)
    with pytest.raises(ctrecon.InputError, match="offset_mm stands for"):
        rays(**ORBIT, offset_mm=[-3, 4], axis_column=3)


def test_a_quick_look_keeps_an_offset():
    counts, axes = np.full((VIEWS, ROWS, COLUMNS), 900), ["view", "row", "column"]
    scan = ctrecon.Scan(["water"], counts=counts, axes=axes, energy_keV=60, geometry="cone", offset_mm=[-3, 4], **ORBIT)
    whole = scan.acquisitions[0]
    part = Excerpt(whole, range(VIEWS), range(1, 3))
    assert np.allclose(part.placement.geometry.rays()[0], whole.placement.geometry.rays()[0][:, 1:3])


def test_a_pitch_scales_only_vectors_with_unit_steps():
    source, pixels = by_the_manual()
    across, up = pixels[:, 0, 1] - pixels[:, 0, 0], pixels[:, 1, 0] - pixels[:, 0, 0]
    places, pitch = [source[:, 0, 0], pixels.mean((1, 2))], [ROW_PITCH, COLUMN_PITCH]
    found = rays(vectors_mm=np.hstack([*places, across / COLUMN_PITCH, up / ROW_PITCH]), pitch_mm=pitch)
    assert_they_join(found, source, pixels)
    with pytest.raises(ctrecon.InputError, match="pitch_mm has no meaning"):
        rays(vectors_mm=np.hstack([*places, across, up]), pitch_mm=pitch)


@pytest.mark.parametrize("free", [False, True])
def test_a_choice_of_rows_leaves_them_in_their_place(free):
    source, pixels = by_the_manual()
    corner = pixels[:, 0, 0]
    vectors = np.hstack([source[:, 0, 0], pixels.mean((1, 2)), pixels[:, 0, 1] - corner, pixels[:, 1, 0] - corner])
    found = rays(rows={"start": 1, "stop": 4, "step": 2}, **({"vectors_mm": vectors} if free else ORBIT))
    assert_they_join(found, source, pixels[:, 1:4:2])
