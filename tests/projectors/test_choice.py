"""The option `projector`, without a GPU."""

import pytest
from conftest import SMALL_VOLUME, apart, simulated

import ctrecon


@pytest.mark.parametrize(
    ("backend", "projector", "taken"),
    [("cpu", "auto", "joseph"), ("cpu", "astra", "astra"), ("numpy", "auto", "astra"), ("numpy", "joseph", "joseph")],
)
def test_the_command_says_which_it_took(cli, write_scan, tmp_path, backend, projector, taken):
    pytest.importorskip("astra")
    output, flags = tmp_path / "out.h5", (f"--backend={backend}", f"--projector={projector}", "--iterations=2")
    assert f"Projector: {taken}." in cli("reconstruct", write_scan(), "-o", output, *flags)
    result = ctrecon.load_result(output)
    assert result.settings["projectors"] == [taken]
    assert apart(result, ctrecon.reconstruct(simulated().scan, backend="cpu", iterations=2)) < 0.01


def test_a_named_projector_never_falls_back(data):
    with pytest.raises(ctrecon.InputError, match=r"projector: astra (needs a GPU for a volume|is not installed)"):
        ctrecon.reconstruct(simulated(SMALL_VOLUME, "cone").scan, backend="cpu", projector="astra")
    with pytest.raises(ctrecon.InputError, match="is its own projector"):
        ctrecon.reconstruct(data / "barber_sidky" / "scan.toml", backend="cpu", projector="joseph")
    with pytest.raises(ctrecon.InputError, match="Did you mean 'joseph'"):
        ctrecon.sweep(simulated().scan, projector="josef")


def test_the_benchmark_runs_without_a_gpu(cli, monkeypatch):
    monkeypatch.setattr("ctrecon.cli.doctor.NAMES", ("cpu",))
    monkeypatch.setattr("ctrecon.cli.timing._LONG_ENOUGH", 0)
    assert "joseph, cone, back" in cli("doctor", "--benchmark")
