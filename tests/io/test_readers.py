import numpy as np
import pytest
import tifffile

from ctrecon import InputError
from ctrecon.io import formats, text
from ctrecon.io.arrays import open_array
from ctrecon.io.tables import read_table
from ctrecon.physics.materials import known_material, tabulated_material


@pytest.mark.parametrize("seed", range(60))
def test_a_table_reads_the_same_however_it_is_saved(seed, tmp_path):
    random = np.random.default_rng(seed)

    def pick(*options):
        return options[random.integers(len(options))]

    energies, values = (
        np.arange(10.5, pick(40, 80, 150), pick(0.5, 1, 2)),
        random.random((400, pick(1, 2, 5))) * 10.0 ** pick(-6, 0, 3, 9),
    )
    values, (unit, factor) = values[: len(energies)], pick(("keV", 1), ("eV", 1e3), ("MeV", 1e-3))
    separator, mark = pick(
        (",", "."), (", ", "."), (";", "."), (";", ","), ("\t", "."), ("\t", ","), ("   ", "."), (" ", ",")
    )
    quote, style, end = pick("", "", '"') * (separator in ",;"), pick(".10g", ".9e", ".9E"), pick("", "", separator)
    rows = np.column_stack([energies * factor, values])[:: pick(1, 1, -1)]
    lines = [separator.join(quote + format(v, style).replace(".", mark) + quote for v in row) + end for row in rows]
    head = pick(
        [],
        ["# made at 120 kV, 2.5 mm"],
        ["A title, with 2 numbers: 3"],
        [str(len(lines))],
        [f"energy ({unit}){separator}photons"],
        ["sep=;", ""],
    )
    tail = pick([], [""], ["7.0"], ["end"], [separator.join(["-1"] * rows.shape[1])])
    (tmp_path / "t").write_bytes(
        pick("\n", "\r\n", "\r").join(head + lines + tail).encode(pick("utf-8", "utf-8-sig", "utf-16", "utf-16-le"))
    )
    table = read_table(tmp_path / "t", "spectrum")
    assert np.allclose(table.energies, energies, 1e-8, 0)
    assert np.allclose(table.values, values, 1e-8, 0)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("10,1\n20,oops\n30,3\n", "line 2"),
        ("10,1,1\n20,2,2\n30,3\n", "line 3"),
        ("10,1\n20,2\n30,\n", "line 3"),
        ("10,1\n20,nan\n30,3\n", "line 2"),
        ("10,1\n20,-2\n30,3\n", "negative"),
        ("keV,a,b\nn/a,1,2\n40,2,3\n60,3,4\n", "line 2"),
        ("10,5;1.25\n20,5;2.500\n40,5;3,5\n", "line 2: 2.500 is ambiguous"),
        ("", "no table"),
        ("\x00\x01\x02 binary and long enough", "not a text file"),
        ("1000,1\n9000,2\n18000,3\n", "energy_unit"),
        ("2,1\n9,2\n18,3\n", "energy_unit"),
    ],
)
def test_a_damaged_or_ambiguous_table_is_refused(content, words, tmp_path):
    (tmp_path / "t").write_text(content)
    with pytest.raises(InputError, match=words):
        read_table(tmp_path / "t", "spectrum")


@pytest.mark.parametrize(
    "content",
    [
        "bin,energy_keV\n2500,20.5\n3,40\n",
        "20,5;2.500\n40;3\n",
        "keV,1,note\n20.5,2500,first\n40,3,\n",
        "\uff120.5 2500\n40 3",
    ],
)
def test_tables_from_spreadsheets(content, tmp_path):
    (tmp_path / "t").write_text(content, encoding="utf-8")
    table = read_table(tmp_path / "t", "spectrum")
    assert (table.energies.tolist(), table.values.tolist()) == ([20.5, 40], [[2500], [3]])


@pytest.mark.parametrize(
    "content",
    [
        "bin10,bin2,energy_keV\n2,1,20\n4,3,40\n",
        'keV;"Bin 2";"Bin 1";\n20;2;1;\n40;4;3;\n',
        ",bin_0,keV,bin_1\n0,1,20,2\n1,3,40,4\n",
        "keV,140 kV,80 kV\n20,1,2\n40,3,4\n",
    ],
)
def test_columns_titled_as_bins_go_by_their_numbers(content, tmp_path):
    (tmp_path / "t").write_text(content)
    table = read_table(tmp_path / "t", "spectrum")
    assert (table.energies.tolist(), table.values.tolist()) == ([20, 40], [[1, 2], [3, 4]])


def test_a_unit_can_be_given_and_a_size_is_limited(tmp_path, monkeypatch):
    (tmp_path / "t").write_text("1000,1\n9000,2\n18000,3\n")
    assert read_table(tmp_path / "t", "spectrum", "eV").energies.tolist() == [1, 9, 18]
    monkeypatch.setattr(text, "MOST_BYTES", 10)
    with pytest.raises(InputError, match="limit"):
        read_table(tmp_path / "t", "spectrum")


@pytest.mark.parametrize(
    ("name", "top", "mean"),
    [
        ("mcgpu_siemens/W30kVp_Rh50um_Be1mm.spc", 29.5, (18.9, 19.4)),
        ("spekpy/spekpy_120kVp_2.5mmAl.spk", 119.75, (54.438, 54.439)),
        ("mirt/spectra.80", 80, (15, 45)),
        ("mirt/spectra.140", 140, (25, 70)),
        ("xcist/tungsten_tar7.0_120_filt.dat", 119.75, (50, 70)),
        ("xcist/xcist_kVp80_tar7_bin1.dat", 80, (35, 55)),
    ],
)
def test_spectra_as_tools_save_them(data, name, top, mean):
    table = read_table(data / "spectrum_files" / name, "spectrum")
    assert table.energies[-1] == top
    assert mean[0] < np.average(table.energies, weights=table.values[:, 0]) < mean[1]


@pytest.mark.parametrize(("name", "material"), [("53-iodine", "I"), ("64-gadolinium", "Gd"), ("water", "water")])
def test_nist_tables_in_mev_with_each_edge_twice(data, name, material):
    table, energies = (
        read_table(data / "spectrum_files" / "mirt" / name, "attenuation"),
        np.array([20, 33.1, 33.25, 50.2, 50.3, 100]),
    )
    assert np.allclose(
        tabulated_material(name, table.energies, table.values[:, 0], None).at(energies),
        known_material(material).at(energies),
        0.02,
    )


@pytest.mark.parametrize("seed", range(30))
def test_any_part_of_an_array_reads_as_numpy_slices_it(seed, tmp_path, monkeypatch):
    random = np.random.default_rng(seed)
    monkeypatch.setattr(formats, "_PIECE", int(random.choice([16, 200, 10**6])))
    array = (100 * random.random(random.integers(1, 7, random.integers(2, 5)))).astype(
        random.choice(["<u2", ">i4", ">f4", "<f8"])
    )
    array = np.asarray(array, order=random.choice(["C", "F"]))
    np.save(tmp_path / "a.npy", array)
    np.savez_compressed(tmp_path / "a.npz", array)
    tifffile.imwrite(tmp_path / "a.tif", array, photometric="minisblack")
    index = tuple(
        slice(int(start := random.integers(n)), int(random.integers(start, n) + 1), int(random.integers(1, 3)))
        for n in array.shape
    )
    for name in ("a.npy", "a.npz", "a.tif"):
        assert np.array_equal(open_array(name, tmp_path).part(index), array[index]), name


@pytest.mark.parametrize("seed", range(20))
def test_a_mangled_array_file_reads_or_is_refused(seed, tmp_path):
    random, array = np.random.default_rng(seed), np.arange(600.0).reshape(6, 100)
    np.savez_compressed(tmp_path / "a.npz", array)
    raw = bytearray((tmp_path / "a.npz").read_bytes())
    raw[random.integers(len(raw))] ^= 0xFF
    (tmp_path / "a.npz").write_bytes(raw[: random.choice([len(raw), random.integers(len(raw))])])
    try:
        outcome = np.array_equal(open_array("a.npz", tmp_path).all(), array)
    except InputError as error:
        outcome = "a.npz" in str(error)
    assert outcome


def test_pickles_are_never_loaded(tmp_path):
    np.save(tmp_path / "a.npy", np.array([{}]))
    with pytest.raises(InputError, match="not real numbers"):
        open_array("a.npy", tmp_path)
