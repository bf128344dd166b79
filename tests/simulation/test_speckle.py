"""Textured phantoms."""

import numpy as np
import pytest
import tomli_w
from numpy.testing import assert_allclose, assert_array_equal

import ctrecon
from ctrecon.projectors.geometry import Grid, orbit
from ctrecon.scan.phantom import Phantom

SPECKLE = {"count": 40, "size_mm": [2, 6], "g_cm3": {"water": 0.02, "iodine": -0.001}}


@pytest.fixture
def phantom(tmp_path):
    """A lopsided body with a hole in it."""

    def make(speckle=SPECKLE, kind="ellipse", size=(70, 44)):
        body = {"name": "body", "kind": kind, "size_mm": size, "centre_mm": [4, -3], "angle_deg": 25}
        body |= {"g_cm3": {"water": 1, "iodine": 0.01}} | ({} if speckle is None else {"speckle": speckle})
        hole = {"name": "hole", "kind": "ellipse", "size_mm": [20, 16, 18], "centre_mm": [14, 2, 4]}
        shapes = [body, hole | {"g_cm3": {"water": -1, "iodine": -0.01}}]
        (tmp_path / "body.toml").write_text(tomli_w.dumps({"materials": ["water", "iodine"], "shape": shapes}))
        return Phantom(tmp_path / "body.toml")

    return make


@pytest.mark.parametrize("kind", ["ellipse", "cylinder", "box"])
@pytest.mark.parametrize("size", [(70, 44), (70, 44, 30)])
def test_specks_keep_to_their_shape_and_leave_the_masks(phantom, kind, size):
    grid, textured = Grid((32, 90, 90), 0.1), phantom(kind=kind, size=size)
    (maps, masks), (plain, plain_masks) = textured.draw(grid), phantom(None, kind, size).draw(grid)
    texture = maps["water"] - plain["water"]
    assert texture.min() < -0.019 < 0.019 < texture.max()
    assert_allclose(maps["iodine"] - plain["iodine"], -texture / 20, atol=1e-7)
    assert not texture[plain["water"] == 0].any()
    assert list(masks) == ["body", "hole"]
    assert_array_equal(list(masks.values()), list(plain_masks.values()))
    widths = np.array([speck.size for speck, _ in textured.specks])
    assert widths.shape == (40, len(size))
    assert 0.2 <= widths.min() < 0.25 < 0.55 < widths.max() <= 0.6


@pytest.mark.parametrize("size", [(70, 44), (70, 44, 30)])
def test_specks_project_as_if_each_were_listed_as_a_shape(phantom, size, tmp_path):
    textured = phantom(size=size)
    listed = [
        {
            "kind": "ellipse",
            "centre_mm": [10 * cm for cm in speck.centre],
            "size_mm": [10 * cm for cm in speck.size],
            "angle_deg": float(np.degrees(speck.angle)),
            "g_cm3": dict(zip(["water", "iodine"], densities.tolist(), strict=True)),
        }
        for speck, densities in textured.specks
    ]
    (tmp_path / "specks.toml").write_text(tomli_w.dumps({"materials": ["water", "iodine"], "shape": listed}))
    beams = orbit(np.arange(7.0), (9, 60), (0.5, 0.25), (15, 30))
    specks = Phantom(tmp_path / "specks.toml").through(beams)
    assert np.abs(specks[0]).max() > 0.005
    assert_allclose(textured.through(beams) - phantom(None, size=size).through(beams), specks, atol=1e-8)


def test_drawn_specks_have_the_area_of_their_ellipses(phantom):
    grid = Grid((400, 400), 0.02)
    for speck, _ in phantom().specks:
        assert speck.coverage(grid).sum() * grid.pixel**2 == pytest.approx(np.pi / 4 * np.prod(speck.size), rel=0.01)


def test_the_seed_picks_the_pattern(phantom):
    first, again, other = ([speck for speck, _ in phantom(SPECKLE | {"seed": seed}).specks] for seed in (0, 0, 1))
    assert first == again != other


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"count": 0}, "count"),
        ({"count": 10**6}, "count"),
        ({"count": 2.5}, "count"),
        ({"size_mm": [6, 2]}, "least width and then"),
        ({"size_mm": [0, 2]}, "size_mm"),
        ({"size_mm": [1, 2, 3]}, "size_mm"),
        ({"size_mm": 50}, "no room for a speck 50 mm"),
        ({"g_cm3": {}}, "g_cm3"),
        ({"g_cm3": {"water": np.nan}}, "g_cm3"),
        ({"g_cm3": {"watre": 1}}, "Did you mean 'water'"),
        ({"seed": -1}, "seed"),
        ({"cuont": 3}, "Did you mean 'count'"),
    ],
)
def test_bad_speckle_is_refused(phantom, change, words):
    with pytest.raises(ctrecon.InputError, match=rf"body.toml: shape\[0\].speckle.*{words}"):
        phantom(SPECKLE | change)


@pytest.fixture(scope="module")
def trunk():
    return ctrecon.simulate("trunk", "photon_counting")


def test_the_trunk_holds_what_the_docs_say(trunk):
    stated = {
        "fat": (0.92, 0, 0), "muscle": (1.04, 0, 0), "gas": (0, 0, 0),
        "liver": (1.06, 0, 0.002), "lesion": (1.03, 0, 0.0005), "spleen": (1.06, 0, 0.003), "kidney": (1.05, 0, 0.005),
        "aorta": (1.06, 0, 0.01), "small_vessels": (1.06, 0, 0.008),
        "bone": (0, 1.5, 0), "cortex": (0, 1.8, 0), "marrow": (0.85, 0.35, 0),
    }  # fmt: skip
    assert trunk.regions.keys() == stated.keys()
    for name, mask in trunk.regions.items():
        assert mask.sum() >= 20, name
        assert_allclose([np.median(image[mask]) for image in trunk.truth.values()], stated[name], atol=1e-6)
    assert min(image.min() for image in trunk.truth.values()) > -1e-6
    assert trunk.truth["water"][trunk.regions["liver"]].std() > 0.008


def test_the_trunk_reconstructs(trunk):
    result = ctrecon.reconstruct(trunk.scan)
    for region, material in (("liver", "water"), ("liver", "iodine"), ("small_vessels", "iodine"), ("bone", "bone")):
        mask = trunk.regions[region]
        assert result.materials[material][mask].mean() == pytest.approx(trunk.truth[material][mask].mean(), rel=0.05)


@pytest.mark.parametrize("change", [{"iodine": 0.007}, {"iodine": -0.03}, {"water": 0.6, "iodine": 0.001}])
def test_no_speck_takes_more_than_is_there(phantom, change):
    textured = phantom({"count": 150, "size_mm": [3, 7], "g_cm3": change})
    maps, _ = textured.draw(Grid((90, 90), 0.1))
    assert min(image.min() for image in maps.values()) > -1e-6
    assert len(textured.specks) == 150


def test_a_speck_that_must_take_too_much_is_refused(phantom):
    with pytest.raises(ctrecon.InputError, match=r"speckle: g_cm3: .* negative"):
        phantom(SPECKLE | {"g_cm3": {"water": 2, "iodine": -0.1}})
