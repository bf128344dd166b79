"""No column of a table, and no unit, is guessed."""

import numpy as np
import pytest
import xraylib

import ctrecon
from ctrecon import InputError
from ctrecon.calibration.wedge_table import read_wedge
from ctrecon.io.lists import read_list
from ctrecon.physics.materials import known_material

KEV = np.array([10.0, 15, 20, 30, 40, 50, 60, 80, 100, 150])
BONE, DENSITY = known_material("bone").at(KEV), 1.85
ANGLES = np.arange(24) * 7.5


def scan_with(tmp_path, text, key, columns="", material=None, bins=1, **keys):
    """A scan in which that key names a file with that text."""
    (tmp_path / "t.csv").write_text(text, encoding="utf-8")
    name = f"{tmp_path / 't.csv'}{columns}"
    keys = {"counts": np.ones((bins, 24, 4)), "axes": ["bin", "view", "column"], "geometry": "parallel"} | keys
    keys |= {"pitch_mm": 1} | ({} if key.startswith("angles") else {"angles_deg": ANGLES})
    if key == "tube":
        return ctrecon.Scan(["water"], **keys, tube={"spectrum": name}, detector={"kind": "counting"})
    if key == "table":
        return ctrecon.Scan([{"name": "mine", "table": name} | (material or {})], **keys, energy_keV=40)
    return ctrecon.Scan(["water"], **keys, **{key: name}, **({} if key == "spectra" else {"energy_keV": 40}))


def attenuation(tmp_path, text, columns="", **material):
    return scan_with(tmp_path, text, "table", columns, material).materials[0]


def rows(*columns, separator=","):
    cells = ([cell if isinstance(cell, str) else f"{cell:.6g}" for cell in row] for row in zip(*columns, strict=True))
    return "".join(separator.join(row) + "\n" for row in cells)


@pytest.mark.parametrize(("length", "in_cm"), [("cm", 1), ("mm", 0.1), ("m", 100)])
@pytest.mark.parametrize(
    ("head", "separator"),
    [
        ("energy_keV,mu (1/{})", ","),
        ("keV,mu_per_{}", ","),
        ("keV;µ [{}⁻¹]", ";"),
        ("keV,mu_1_per_{}", ","),
        ("keV,mu/{}", ","),
        ("keV,mu_{}-1", ","),
        ("keV,mu_inv_{}", ","),
        ("keV,$\\mu$ ({}$^{{-1}}$)", ","),
        ("Energy (keV) LAC ({}^-1)", " "),
        ("# E [keV]   mu [1 / {}]", " "),
        ("Energy\tAttenuation\nkeV\t{}**-1", "\t"),
        ("# linear attenuation in 1/{}, density 1.85 g/cm3\n# made by hand\nkeV,mu", ","),
    ],
)
def test_linear_attenuation_is_converted_with_the_density_or_refused(head, separator, length, in_cm, tmp_path):
    text = f"{head.format(length)}\n{rows(KEV, BONE * DENSITY * in_cm, separator=separator)}"
    assert np.allclose(attenuation(tmp_path, text, density_g_cm3=DENSITY).values, BONE, 1e-5)
    assert np.allclose(attenuation(tmp_path, text, name="bone").values, BONE, 1e-5)
    with pytest.raises(InputError, match=f"t.csv is in 1/{length}.*density_g_cm3"):
        attenuation(tmp_path, text)


def test_a_solution_is_not_converted_with_the_density_of_the_solid(tmp_path):
    text = "keV,1/cm\n" + rows(KEV, 0.01 * known_material("iodine").at(KEV))
    with pytest.raises(InputError, match=r"usual 4\.93 g/cm³.*density_g_cm3"):
        attenuation(tmp_path, text, name="iodine")


@pytest.mark.parametrize(
    ("head", "factor"),
    [
        ("", 1),
        ("keV,mu", 1),
        ("# density 1.85 g/cm^3, or 1850 kg/m3; 2 mm thick\nkeV,mu/rho", 1),
        ("# from a table in 1/cm\nkeV,cm² g⁻¹", 1),
        ("keV,mu (m2/kg)", 0.1),
        ("keV,mm^2/g", 100),
    ],
)
def test_mass_attenuation_needs_no_density(head, factor, tmp_path):
    assert np.allclose(attenuation(tmp_path, f"{head}\n{rows(KEV, BONE * factor)}").values, BONE, 1e-5)


@pytest.mark.parametrize(
    "head", ["keV,linear attenuation", "keV,mu_mm", "keV,barns/atom", "keV,Atten Length (microns)", "# 1/cm or cm2/g"]
)
def test_a_unit_in_doubt_is_asked_for(head, tmp_path):
    text = f"{head}\n{rows(KEV, BONE * DENSITY / 10)}"
    with pytest.raises(InputError, match=r"t\.csv.*attenuation_unit"):
        attenuation(tmp_path, text, density_g_cm3=DENSITY)
    assert np.allclose(attenuation(tmp_path, text, density_g_cm3=DENSITY, attenuation_unit="1/mm").values, BONE, 1e-5)


def test_a_unit_that_contradicts_the_title_is_refused(tmp_path):
    with pytest.raises(InputError, match="attenuation_unit is cm2/g, but"):
        attenuation(tmp_path, "keV,1/mm\n" + rows(KEV, BONE), attenuation_unit="cm2/g")


WEB = (
    "Photon|Coherent|Incoher.|Photoel.|Nuclear|Electron|Tot. w/|Tot. wo/",
    "Energy|Scatter.|Scatter.|Absorb.|Pr. Prd.|Pr. Prd.|Coherent|Coherent",
)
PRINTED = """Constituents (Atomic Number:Fraction by Weight)
 53:1.00000

  PHOTON       SCATTERING         PHOTO-    PAIR PRODUCTION    TOTAL ATTENUATION
  ENERGY    COHERENT INCOHER.    ELECTRIC    IN        IN       WITH     WITHOUT
                                ABSORPTION NUCLEAR  ELECTRON  COHERENT  COHERENT
                                            FIELD     FIELD    SCATT.    SCATT.
   (MeV)    (cm2/g)   (cm2/g)   (cm2/g)   (cm2/g)   (cm2/g)   (cm2/g)   (cm2/g)
"""


def xcom(separator, kept=range(8), label=""):
    """Iodine as XCOM's pages give it, with the K edge twice."""
    titles = [separator.join(line.split("|")[n].ljust(9) for n in kept) for line in WEB]
    if label:
        titles = [f"{edge:5}{separator}{line}" for edge, line in zip(("Edge", ""), titles, strict=True)]
    lines = []
    for kev in sorted([*KEV, 33.166, 33.174]):
        parts = [section(53, kev) for section in (xraylib.CS_Rayl, xraylib.CS_Compt, xraylib.CS_Photo)]
        row = [kev / 1000, *parts, 0, 0, sum(parts), sum(parts[1:])]
        edge = f"{label if kev == 33.174 else '':5}{separator}" if label else ""
        lines.append(edge + separator.join(f"{row[n]:.3E}" for n in kept) + separator)
    return "\n".join(titles) + "\n\n", "\n".join(lines) + "\n"


def assert_iodine(material):
    energies = np.array([10, 30, 33.1, 33.3, 60, 150])
    assert np.allclose(material.at(energies), known_material("iodine").at(energies), 2e-3)


@pytest.mark.parametrize("label", ["", "K", "53 K"])
@pytest.mark.parametrize("separator", [" ", "|", "\t", ","])
@pytest.mark.parametrize("kept", [range(8), (0, 1, 2, 3, 6, 7), (0, 6, 7), (0, 3, 6), (0, 6)])
def test_xcom_gives_the_total_with_coherent_scattering(separator, kept, label, tmp_path):
    assert_iodine(attenuation(tmp_path, "".join(xcom(separator, kept, label))))


@pytest.mark.parametrize("head", [PRINTED, ""])
def test_xcom_with_other_titles_is_known_by_its_sums(head, tmp_path):
    assert_iodine(attenuation(tmp_path, head + xcom(" ", label="53 K")[1]))


@pytest.mark.parametrize("titled", [True, False])
def test_xcom_without_that_total_is_refused(titled, tmp_path):
    head, body = xcom(" ", (0, 1, 2, 3, 7))
    with pytest.raises(InputError, match=r"which column is the total.*t\.csv:B"):
        attenuation(tmp_path, head * titled + body)


@pytest.mark.parametrize(
    ("head", "columns"),
    [
        ("keV,mu_en/rho,mu/rho", ""),
        ("Energy,μen/ρ,μ/ρ\n(keV),(cm2/g),(cm2/g)", ""),
        ("keV,photoelectric,total", ""),
        ("keV,mu (1/cm),mu/rho (cm2/g)", ""),
        ("keV,other,mine", ""),
        ("keV,error,value", ""),
        ("keV,first,second (cm2/g)", ":Second"),
        ("", ":C"),
    ],
)
def test_the_attenuation_is_chosen_by_its_title(head, columns, tmp_path):
    assert np.allclose(attenuation(tmp_path, f"{head}\n{rows(KEV, BONE / 2, BONE)}", columns).values, BONE, 1e-5)


@pytest.mark.parametrize(("head", "columns"), [("", ""), ("keV,fat,bone", ""), ("keV,a,b", ":2"), ("", ":A")])
def test_otherwise_the_user_is_asked(head, columns, tmp_path):
    with pytest.raises(InputError, match=r"table: .*t\.csv.*columns B.*C.*Say which"):
        attenuation(tmp_path, f"{head}\n{rows(KEV, known_material('fat').at(KEV), BONE)}", columns)


def test_absorbed_energy_is_not_taken_for_attenuation(tmp_path):
    with pytest.raises(InputError, match="absorbed energy"):
        attenuation(tmp_path, "keV,mu_en/rho\n" + rows(KEV, BONE))


def shares(scan):
    return scan.acquisitions[0].response.spectra.shares()


@pytest.mark.parametrize(
    ("head", "columns"),
    [("keV,bremsstrahlung,total", ""), ("keV,std,photons", ""), ("keV,80 kV,140 kV", ":140 kV"), ("", ":c")],
)
def test_a_tube_takes_one_column(head, columns, tmp_path):
    body = rows(KEV, KEV, KEV[::-1])
    alone = shares(scan_with(tmp_path, rows(KEV, KEV[::-1]), "tube"))
    assert np.array_equal(shares(scan_with(tmp_path, f"{head}\n{body}", "tube", columns)), alone)
    with pytest.raises(InputError, match=r"several spectra.*B \(80 kV\), C \(140 kV\)"):
        scan_with(tmp_path, f"keV,80 kV,140 kV\n{body}", "tube")


@pytest.mark.parametrize(
    ("head", "columns"), [("keV,total,bin2,bin1", ""), ("keV,x,high,low", ":low,high"), ("", ":D, C")]
)
def test_spectra_take_a_column_for_each_bin(head, columns, tmp_path):
    body = rows(KEV, KEV + KEV[::-1], KEV, KEV[::-1])
    found = shares(scan_with(tmp_path, f"{head}\n{body}", "spectra", columns, bins=2))
    assert np.allclose(found, np.stack([KEV[::-1], KEV], 1) / KEV.sum())
    with pytest.raises(InputError, match=r"3 bins .* but the data have 2.*t\.csv:B,C"):
        scan_with(tmp_path, body, "spectra", bins=2)


def test_an_error_beside_a_wedge_is_not_a_bin(tmp_path):
    mm = np.arange(5.0)
    (tmp_path / "w.csv").write_text("thickness_mm,T,T_std\n" + rows(mm, 0.5**mm, 0.01 * 0.7**mm))
    assert read_wedge(tmp_path / "w.csv")[1].tolist() == (0.5 ** mm[:, None]).tolist()


FILES, SECONDS, NUMBERS = [f"view {n}.tif" for n in range(24)], 0.25 * np.arange(24), np.arange(24)
CLOCK = [f"2024-05-01 12:00:{n:02}" for n in range(24)]


def angles(tmp_path, text, key="angles_deg", columns=""):
    return np.degrees(scan_with(tmp_path, text, key, columns).acquisitions[0].placement.angles)


@pytest.mark.parametrize("separator", [",", ";", "\t"])
@pytest.mark.parametrize(
    ("head", "columns"),
    [
        ("angle", [ANGLES]),
        ("Angle, deg", [ANGLES]),
        ("Scan 12 of 3 May\n\nAngle (°)", [ANGLES]),
        ("file|angle_deg", [FILES, ANGLES]),
        ("", [FILES, ANGLES]),
        ("", [ANGLES, FILES]),
        ("", [CLOCK, ANGLES]),
        ("", [ANGLES, SECONDS]),
        ("", [NUMBERS, ANGLES]),
        ("", [1.7e5 + NUMBERS * 5, ANGLES]),
        ("time_s|theta", [ANGLES * 2, ANGLES]),
        ("# frame|position|file", [NUMBERS, ANGLES, FILES]),
        ("|tilt angle|RotationAngle|z_mm", [NUMBERS, SECONDS, ANGLES, SECONDS]),
        ("angle_rad|angle_deg", [np.radians(ANGLES), ANGLES]),
    ],
)
def test_angles_beside_other_columns(head, columns, separator, tmp_path):
    body = rows(*columns, separator=separator)
    body = body.replace(".5", ",5") if separator == ";" else body
    assert np.allclose(angles(tmp_path, f"{head.replace('|', separator)}\n{body}"), ANGLES)


def test_whole_numbers_beside_a_comma(tmp_path):
    assert np.allclose(angles(tmp_path, rows(NUMBERS, 15 * NUMBERS)), 15 * NUMBERS)
    assert np.allclose(angles(tmp_path, "view,angle\n" + rows(NUMBERS, 15 * NUMBERS[::-1])), 15 * NUMBERS[::-1])
    assert np.allclose(angles(tmp_path, "".join(f"{angle:.2f}\n" for angle in ANGLES).replace(".", ",")), ANGLES)
    assert np.allclose(
        angles(tmp_path, "file angle\n" + rows([f"{n}.tif" for n in NUMBERS], ANGLES, separator=" ")), ANGLES
    )


@pytest.mark.parametrize(
    ("text", "key", "words"),
    [
        (rows(ANGLES, 2 * ANGLES), "angles_deg", "which column holds the angles"),
        (rows(1.1 * ANGLES, 2 * ANGLES), "angles_deg", "which column holds the angles"),
        ("theta,phi\n" + rows(ANGLES, SECONDS), "angles_deg", r"A \(theta\), B \(phi\)"),
        ("angle [rad]\n" + rows(ANGLES), "angles_deg", "Use the key angles_rad"),
        ("n,angle_deg\n" + rows(NUMBERS, SECONDS), "angles_rad", "Use the key angles_deg"),
        (rows(sorted(FILES), ANGLES), "angles_deg", "view 2.tif after view 19.tif"),
        ("angle\n" + rows(ANGLES).replace("22.5", "n/a"), "angles_deg", "line 5"),
    ],
)
def test_angles_in_doubt_are_refused(text, key, words, tmp_path):
    with pytest.raises(InputError, match=rf"{key}: .*t\.csv.*{words}"):
        angles(tmp_path, text, key)


def test_the_column_of_angles_can_be_named(tmp_path):
    assert np.allclose(angles(tmp_path, rows(2 * ANGLES, ANGLES), columns=":B"), ANGLES)


def test_the_numbers_of_the_frames_are_not_taken_for_missing_angles(tmp_path):
    (path := tmp_path / "angles.csv").write_text("frame,angle\n" + "".join(f"{n},\n" for n in range(360)))
    with pytest.raises(ctrecon.InputError, match="counts the views"):
        read_list(path, None, "angles_deg")
    assert read_list(path, "A", "angles_deg")[-1] == 359
