import os
import pty
import re
import select
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from conftest import SMALL, apart, simulated

import ctrecon
from ctrecon import solvers
from ctrecon.backend.base import usable_cores
from ctrecon.cli.flags import OPTIONS
from ctrecon.penalties.base import REGISTRY
from ctrecon.reconstruction.options import Options
from ctrecon.scan.description import AcquisitionKeys, DetectorKeys, TubeKeys

ROOT = Path(__file__).parents[2]


def test_demo(cli, tmp_path):
    assert "Converged" in cli("demo", "-o", tmp_path)
    assert (tmp_path / "result.png").read_bytes().startswith(b"\x89PNG")
    before = (tmp_path / "result.h5").read_bytes()
    assert "--overwrite" in cli("demo", "-o", tmp_path, status=2)
    assert (tmp_path / "result.h5").read_bytes() == before
    assert cli("demo", "-o", tmp_path, "--overwrite", "--quiet") == ""


def test_simulate_inspect_reconstruct_and_sweep(cli, tmp_path):
    cli("simulate", SMALL, "dual_kvp", "-o", tmp_path / "first")
    scan = shutil.move(tmp_path / "first", tmp_path / "moved") / "scan.toml"
    printed = cli("inspect", scan, "-o", tmp_path / "look.png")
    assert all(words in printed for words in ("Nothing looks wrong", "condition number", "Memory"))
    assert len(printed.splitlines()) <= 24
    assert "\r" not in cli("reconstruct", scan, "-o", tmp_path / "out.h5", "--uncertainty")
    assert apart(ctrecon.load_result(tmp_path / "out.h5"), ctrecon.reconstruct(simulated(SMALL, "dual_kvp").scan)) == 0
    cli("sweep", scan, "-o", tmp_path, "--strengths", "0.5,2")
    assert {path.name for path in tmp_path.iterdir()} == {
        "moved",
        "look.png",
        "out.h5",
        "out.png",
        "sweep.png",
        "sweep.csv",
        "strength_0.5.h5",
        "strength_2.h5",
    }


def test_doctor(cli):
    assert re.search(r"cpu +ok.*\nnumpy +ok", cli("doctor"))


def test_a_terminal_gets_a_progress_bar(write_scan, tmp_path):
    ours, theirs = pty.openpty()
    command = [sys.executable, "-m", "ctrecon", "reconstruct", write_scan(), "-o", tmp_path / "out.h5"]
    shown = b""
    with subprocess.Popen(command, stdout=theirs, env=os.environ | {"TERM": "xterm", "COLUMNS": "120"}) as run:
        while run.poll() is None or select.select([ours], [], [], 0)[0]:
            shown += os.read(ours, 1 << 16) if select.select([ours], [], [], 0.1)[0] else b""
    assert run.returncode == 0
    assert b"of at most" in shown


@pytest.mark.parametrize(
    ("words", "hint"),
    [
        (["--iteration", "3"], "'--iterations'"),
        (["--prior", "joint_tv"], "'joint-tv'"),
        (["--solver", "adm"], "'admm'"),
        (["--iterations", "0"], "greater than 0"),
        (["--strength", "nan"], "finite"),
        (["--scheme", "2"], "epd"),
        (["--weight", "1,2,3"], "2 materials"),
        (["--max-memory", "lots"], "8GB"),
        (["--prior", "lp", "--shape", "2"], "between 0 and 1"),
    ],
)
def test_a_wrong_option_is_refused_with_a_hint(words, hint, cli, write_scan, tmp_path):
    assert hint in cli("reconstruct", write_scan(), "-o", tmp_path / "out.h5", *words, status=2)


def test_a_wrong_command_preset_or_result_is_refused(cli, tmp_path):
    assert "'reconstruct'" in cli("reconstuct", status=2)
    assert "'contrast'" in cli("simulate", "contrst", "k_edge", "-o", tmp_path, status=2)
    assert "not a ctrecon result" in cli("report", SMALL, "-o", tmp_path / "r.html", status=2)


def test_help_loads_nothing_heavy():
    code = "import sys, ctrecon.cli as c; c.build_parser().format_help(); print('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "False\n"


def test_the_presets_are_what_their_script_makes(tmp_path):
    subprocess.run([sys.executable, ROOT / "scripts" / "make_presets.py", "-o", tmp_path], check=True)
    assert {path.name for path in tmp_path.iterdir()} == {path.name for path in (ROOT / "spectra").iterdir()}
    for path in tmp_path.glob("*.csv"):
        assert np.allclose(
            *(np.loadtxt(table, delimiter=",", skiprows=2) for table in (path, ROOT / "spectra" / path.name)),
            1e-3,
            1e-3,
        )
    assert all(path.read_text() == (ROOT / "spectra" / path.name).read_text() for path in tmp_path.glob("*.toml"))


def test_the_docs_name_every_option_key_and_export():
    docs = "".join(path.read_text() for path in (ROOT / "docs").glob("*.md"))
    assert set(OPTIONS) == set(Options.model_fields) - {"checkpoint"}
    words = [name.replace("_", "-") for name in OPTIONS] + [*REGISTRY, *ctrecon.__all__, *solvers.__all__]
    words += [key for keys in (AcquisitionKeys, TubeKeys, DetectorKeys) for key in keys.model_fields]
    assert [word for word in words if word not in docs] == []
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        assert all((page.parent / link).exists() for link in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text())), page


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)


def python(code, folder):
    (folder / "example.py").write_text(code)
    run = subprocess.run([sys.executable, "example.py"], cwd=folder, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    return [float(number) for number in re.findall(r"-?\d+\.\d+", run.stdout)]


def test_the_lab_script_in_the_docs(tmp_path):
    simulation, script = simulated(pitch_mm=2, view_count=90), blocks("python.md", "python")[0]
    spectra = simulation.scan.acquisitions[0].response.spectra
    counts = simulation.scan.description["acquisition"][0]["counts"][:, :, 0]
    np.savez(tmp_path / "scan.npz", counts=counts, energies=spectra.energies, spectra=3 * spectra.counts)
    mean, error = python(script, tmp_path)
    assert len(script.splitlines()) < 15
    assert 0 < error < 0.1
    assert mean == pytest.approx(10, abs=0.2)


def test_the_solver_and_penalty_examples_in_the_docs(tmp_path):
    (solver, penalty), (kernel,) = blocks("extending.md", "python"), blocks("extending.md", "cpp")
    assert python(solver, tmp_path) == pytest.approx([3, -2], abs=0.1)
    (tmp_path / "capped.cuh").write_text(kernel)
    assert python(penalty, tmp_path) == pytest.approx([12], rel=0.02)


def test_stored_files_of_format_1_still_open(tmp_path):
    folder = shutil.copytree(Path(__file__).parents[1] / "files" / "format1", tmp_path / "stored")
    stored, seen = ctrecon.load_result(folder / "result.h5"), []
    assert stored.region(circle_mm=(18, 12, 8))["iodine"].mean == pytest.approx(0.01, rel=0.03)
    ctrecon.write_report(stored, tmp_path / "report.html")
    ctrecon.export_images(stored, tmp_path / "dicom", "dicom", kev=[70])
    resumed = ctrecon.reconstruct(
        folder / "scan.toml", checkpoint=folder / "checkpoint.h5", resume=True, callback=seen.append
    )
    assert seen[0].iteration == 4
    assert apart(resumed, stored) < 0.02


def test_a_flag_that_is_given_twice_is_not_dropped_in_silence(cli, tmp_path):
    words = ["simulate", SMALL, "k_edge", "--view-count", 4, "--overwrite", "-o", tmp_path]
    assert "more than once" not in cli(*words, "--view-count", 4)
    assert "--view-count is given more than once" in cli(*words, "--view-count", 6)


def test_threads_reach_the_back_end_of_a_command_that_is_no_reconstruction(cli, monkeypatch):
    monkeypatch.setattr("ctrecon.backend.selection.usable_cores", usable_cores)
    assert "cpu (1 thread)" in cli("doctor", "--threads", 1)
    assert "threads: should be from 1" in cli("doctor", "--threads", 0, status=2)
