"""RTK's geometries, against the projection matrices that RTK writes or its manual defines."""

from xml.etree import ElementTree

import numpy as np
import pytest
from describing import acquisition_of, keys_of, wanted

from ctrecon import InputError

ROWS, COLUMNS, PITCH = 30, 40, (9.0, 10.0)
CENTRED = (-PITCH[1] * (COLUMNS - 1) / 2, -PITCH[0] * (ROWS - 1) / 2)


def pixels_off(acquisition, matrices, origin=CENTRED, arcs=None):
    """The most by which points on our rays miss their pixels under RTK's matrices, in pixels of 0.1 mm.

    `arcs` is a cylinder's radius and each view's ProjectionOffsetX, as RTK's matrices are for a flat panel.
    """
    places, directions = acquisition.placement.geometry.rays()
    v, u = np.meshgrid(origin[1] + PITCH[0] * np.arange(ROWS), origin[0] + PITCH[1] * np.arange(COLUMNS), indexing="ij")
    worst = 0
    for back_mm in (0, 300):
        x, y, z = np.moveaxis(10 * places - back_mm * directions, -1, 0)
        a, b, w = np.einsum("vij,jvrc->ivrc", matrices, np.stack([x, z, -y, np.ones_like(x)]))
        found_u, found_v = a / w, b / w
        if arcs:
            radius, offset_u, offset_v = arcs
            angle = np.arctan((found_u + offset_u) / radius)
            found_u, found_v = radius * angle - offset_u, (found_v + offset_v) * np.cos(angle) - offset_v
        worst = max(worst, np.abs(found_u - u).max(), np.abs(found_v - v).max())
    return worst / 0.1


def each_view(path, tag):
    return np.array([element.text.split() for element in ElementTree.parse(path).iter(tag)], float)


@pytest.mark.parametrize("name", ["circle.xml", "cylindrical.xml"])
def test_rtks_own_matrices(data, name):
    path = data / "scanner_files" / "rtk" / name
    matrices = each_view(path, "Matrix").reshape(-1, 3, 4)
    assert wanted(keys_of(path)[1]) == ["energy_keV", "minus_log", "pitch_mm"]
    edits = {"minus_log": np.zeros((len(matrices), ROWS, COLUMNS)), "pitch_mm": PITCH, "energy_keV": 60}
    offsets = [each_view(path, f"ProjectionOffset{axis}")[..., None] for axis in "XY"]
    arcs = (1536, *offsets) if name == "cylindrical.xml" else None
    assert pixels_off(acquisition_of(path, **edits), matrices, arcs=arcs) < 0.01


def matrix(view):
    """As RTK's manual builds it."""

    def turn(degrees, first, second):
        out, angle = np.eye(4), -np.radians(view[degrees])
        out[np.ix_([first, second], [first, second])] = [
            [np.cos(angle), -np.sin(angle)],
            [np.sin(angle), np.cos(angle)],
        ]
        return out

    source, offset = (np.array([view[f"{what}Offset{axis}"] for axis in "XY"]) for what in ("Source", "Projection"))
    after, before, sdd = np.eye(3), np.eye(4), view["SourceToDetectorDistance"]
    after[:2, 2], before[:2, 3] = source - offset, -source
    cone = [[-sdd, 0, 0, 0], [0, -sdd, 0, 0], [0, 0, 1, -view["SourceToIsocenterDistance"]]]
    project = np.array(cone) if sdd else np.eye(4)[[0, 1, 3]]
    return (
        after
        @ project
        @ before
        @ turn("InPlaneAngle", 0, 1)
        @ turn("OutOfPlaneAngle", 1, 2)
        @ turn("GantryAngle", 2, 0)
    )


RIGID = {
    "SourceToIsocenterDistance": 700, "SourceToDetectorDistance": 1200, "OutOfPlaneAngle": 3, "InPlaneAngle": 355,
    "SourceOffsetX": 7, "SourceOffsetY": -11, "ProjectionOffsetX": 20, "ProjectionOffsetY": 5,
}  # fmt: skip
CYLINDER = {"RadiusCylindricalDetector": 1200, "SourceOffsetX": 0, "SourceOffsetY": 0}


def write(folder, views, origin=CENTRED):
    def fields(view):
        return "".join(f"<{key}>{value}</{key}>" for key, value in view.items())

    body = "".join(f"<Projection>{fields(view)}</Projection>" for view in views)
    (folder / "g.xml").write_text(f'<RTKThreeDCircularGeometry version="3">{body}</RTKThreeDCircularGeometry>')
    header = (
        f"NDims = 3\nOffset = {origin[0]} {origin[1]} 0\nElementSpacing = {PITCH[1]} {PITCH[0]} 1\n"
        f"DimSize = {COLUMNS} {ROWS} {len(views)}\nElementType = MET_FLOAT\nElementDataFile = LOCAL\n"
    )
    (folder / "p.mha").write_bytes(header.encode() + bytes(4 * ROWS * COLUMNS * len(views)))
    return folder / "g.xml"


@pytest.mark.parametrize(
    ("changes", "flex", "key"),
    [
        ({}, 0, "angles_deg"),
        ({}, 0.01, "vectors_mm"),
        ({"InPlaneAngle": 90}, 0, "vectors_mm"),
        ({"SourceToDetectorDistance": 0, "OutOfPlaneAngle": 0}, 0, "angles_deg"),
        ({"SourceToDetectorDistance": 0}, 0, "vectors_mm"),
        (CYLINDER | {"OutOfPlaneAngle": 0}, 0, "angles_deg"),
        (CYLINDER, 0, "vectors_mm"),
    ],
    ids=str,
)
def test_every_parameter_with_projections_off_centre(changes, flex, key, tmp_path):
    views = [RIGID | changes | {"GantryAngle": (300 + 40 * n) % 360} for n in range(9)]
    views = [{name: value * (1 + flex * n) for name, value in view.items()} for n, view in enumerate(views)]
    path = write(tmp_path, views, origin := (-170, -150))
    assert key in keys_of(path)[0]
    arcs = (1200, 20, 5) if "RadiusCylindricalDetector" in changes else None
    assert pixels_off(acquisition_of(path, energy_keV=60), list(map(matrix, views)), origin, arcs) < 0.01


def test_what_cannot_be_modelled_is_refused(tmp_path):
    for changes, words in (
        ({"RadiusCylindricalDetector": 900}, "not centred"),
        ({"InPlaneAngle": "x"}, "InPlaneAngle"),
    ):
        with pytest.raises(InputError, match=words):
            keys_of(write(tmp_path, [RIGID | changes]))
