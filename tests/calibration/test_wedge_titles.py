"""What the titles of a wedge's table, and of a list of thicknesses, say of their columns."""

import pytest

from ctrecon.calibration.wedge_table import read_thicknesses, read_wedge
from ctrecon.errors import InputError


@pytest.mark.parametrize("title", ["sigma", "σ", "Sigma_T", "±"])
def test_a_column_of_errors_is_no_bin(title, tmp_path):
    rows = "".join(f"{mm},{0.8**mm},{0.002 * 0.8**mm}\n" for mm in range(5))
    (tmp_path / "wedge.csv").write_text(f"mm,I/I0,{title}\n{rows}", "utf-8")
    assert read_wedge(tmp_path / "wedge.csv")[1].tolist() == [[0.8**mm] for mm in range(5)]


@pytest.mark.parametrize("title", ["thickness ({})", "# thickness in {}"])
def test_thicknesses_in_another_unit_are_refused(title, tmp_path):
    path = tmp_path / "list.txt"
    path.write_text(title.format("mm") + "\n0.5\n3\n")
    assert read_thicknesses(path).tolist() == [0.5, 3]
    path.write_text(title.format("cm") + "\n0.5\n3\n")
    with pytest.raises(InputError, match="titles say cm"):
        read_thicknesses(path)
