"""Reserving outputs, and putting them in place."""

import errno
import os
import signal
import subprocess
import sys
import tomllib
from pathlib import Path

import h5py
import numpy as np
import pytest

from ctrecon.errors import InputError, RunError
from ctrecon.io import output
from ctrecon.io.csv_file import write_csv
from ctrecon.io.locks import partial_name
from ctrecon.io.output import atomic, beside, file_name, locking_outputs, reserved, together, write_text


def contents(folder):
    return {path.name: path.read_text() for path in folder.iterdir() if path.is_file()}


def reserve(path, inputs=(), overwrite=True):
    with reserved([path], overwrite, inputs):
        pass


def test_a_number_in_a_name_is_no_ending():
    names = ["out.h5", "out.HDF5", "run_0.5", "run_0.7", "run_0.5.h5", "run.tv", "fitted.toml"]
    pictures = ["out.png", "out.png", "run_0.5.png", "run_0.7.png", "run_0.5.png", "run.tv.png", "fitted.png"]
    assert [beside(Path(name), ".png").name for name in names] == pictures


def test_an_input_is_known_under_any_name(tmp_path):
    (data := tmp_path / "data").mkdir()
    for name in ("f_1.tif", "f_2.tif", "f_1.tif.dsc", "values.dat", "part.h5", "free.h5"):
        (data / name).write_text("data")
    (data / "volume.mhd").write_text("ElementDataFile = values.dat\n")
    with h5py.File(data / "master.h5", "w") as file:
        file["entry/data"] = h5py.ExternalLink("part.h5", "data")
    (tmp_path / "soft").symlink_to(data / "f_1.tif")
    (tmp_path / "folder").symlink_to(data)
    os.link(data / "f_2.tif", tmp_path / "hard")
    cases = [
        ("soft", "data/f_1.tif"),
        ("data/f_1.tif", "soft"),
        ("hard", "data"),
        ("folder/f_2.tif", "data/f_*.tif"),
        ("data/f_1.tif.dsc", "data"),
        ("data/values.dat", "data/volume.mhd"),
        ("data/part.h5", "data/master.h5"),
    ]
    for written, read in cases:
        with pytest.raises(InputError, match="never changed"):
            reserve(tmp_path / written, [tmp_path / read])
    for written, read in [("folder/out.png", "data"), ("data/f_3.tif", "folder/f_*.tif")]:
        with pytest.raises(InputError, match="one of the frames"):
            reserve(tmp_path / written, [tmp_path / read])
    for name in ("free.h5", "notes.txt", "sub/out.png"):
        reserve(data / name, [tmp_path / read for _, read in cases])
    reserve(data / "out.png", [data / "f_*.tif"])


def test_a_pipe_and_a_link_to_nothing_are_not_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(InputError, match="pipe; the output"):
        reserve(tmp_path / "pipe")
    (tmp_path / "link").symlink_to("unmounted")
    with pytest.raises(InputError, match="--overwrite"):
        reserve(tmp_path / "link", overwrite=False)


@pytest.mark.parametrize("links", [True, False])
def test_a_file_that_appears_is_spared_and_the_whole_set_goes_beside_it(links, tmp_path, monkeypatch):
    def no_links(*_):
        raise OSError(errno.EPERM, "no links here")

    def work(paths, meanwhile):
        with reserved(paths, False), together():
            for path in paths:
                write_text(path, "ours")
            meanwhile()

    if not links:
        monkeypatch.setattr(os, "link", no_links)
    with pytest.raises(RunError, match="b appeared during the run") as caught:
        work([tmp_path / "a", tmp_path / "b"], lambda: (tmp_path / "b").write_text("theirs"))
    assert contents(tmp_path) == {"b": "theirs"}
    assert contents(Path(str(caught.value).rpartition(" is in ")[2])) == {"a": "ours", "b": "ours"}
    work([tmp_path / "c"], lambda: None)
    assert contents(tmp_path) == {"b": "theirs", "c": "ours"}


def test_old_and_new_files_of_a_set_never_stand_side_by_side(tmp_path, monkeypatch):
    paths, seen = [tmp_path / name for name in ("a", "b", "key", "stale")], []
    for path in paths:
        path.write_text("old")

    def watched(step):
        def watch(*arguments, **keywords):
            step(*arguments, **keywords)
            seen.append({path.name: path.read_text() for path in paths if path.exists()})

        return watch

    for name in ("replace", "unlink"):
        monkeypatch.setattr(os, name, watched(getattr(os, name)))
    with reserved(paths, True), together(paths[3:]):
        for path in paths[:3]:
            write_text(path, "new")
    assert all(len(set(state.values())) == 1 for state in seen)
    assert all({"a", "b"} <= set(state) for state in seen if "key" in state)
    assert contents(tmp_path) == {"a": "new", "b": "new", "key": "new"}


def test_a_set_that_fails_leaves_the_old_one(tmp_path):
    def work():
        with reserved([tmp_path / "a", tmp_path / "b"], True), together():
            write_text(tmp_path / "a", "new")
            with atomic(tmp_path / "b"):
                raise OSError(errno.ENOSPC, "full")

    (tmp_path / "a").write_text("old")
    with pytest.raises(RunError, match="full"):
        work()
    assert contents(tmp_path) == {"a": "old"}


def test_ctrl_c_waits_for_the_file_in_hand(tmp_path):
    def work():
        with atomic(tmp_path / "a") as partial:
            signal.raise_signal(signal.SIGINT)
            partial.write_text("whole")

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        work()
    signal.signal(signal.SIGINT, before)
    assert contents(tmp_path) == {"a": "whole"}


_WRITER = """
import sys
from pathlib import Path
from ctrecon.io.output import atomic, locking_outputs, reserved
with locking_outputs(), reserved([path := Path(sys.argv[1])], True), atomic(path) as partial:
    partial.write_text("half")
    print(flush=True)
    input()
"""


def test_a_lock_and_a_partial_file_last_as_long_as_their_process(tmp_path):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", _WRITER, tmp_path / "out.h5"], **pipes) as writer, locking_outputs():
        writer.stdout.readline()
        with pytest.raises(InputError, match="another run is writing"):
            reserve(tmp_path / "out.h5")
        reserve(tmp_path / "other.h5")
        assert "half" in contents(tmp_path).values()
        writer.kill()
    write_text(tmp_path / "other.h5", "")
    assert "half" not in contents(tmp_path).values()
    with locking_outputs():
        reserve(tmp_path / "out.h5")
    assert list(contents(tmp_path)) == ["other.h5"]


def test_another_machines_partial_file_goes_only_under_the_lock(tmp_path, monkeypatch):
    def no_locks(*_):
        raise OSError(errno.ENOLCK, "no locks here")

    (left := tmp_path / ".partial-00000000.999999999.0123abcd-out.h5").touch()
    reserve(tmp_path / "out.h5")
    with locking_outputs():
        with monkeypatch.context() as patch:
            patch.setattr("fcntl.flock", no_locks)
            reserve(tmp_path / "out.h5")
        assert list(tmp_path.iterdir()) == [left]
        reserve(tmp_path / "out.h5")
    assert not contents(tmp_path)


def test_any_name_becomes_a_file_of_its_own(tmp_path):
    names = ["../up", "-rf", "CON", "nul.x", "a\nb", "a/b", "a%2Fb", "é" * 300, "é" * 301, "\udce9", "x.", "\x7f"]
    for name in names:
        with locking_outputs(), reserved([path := tmp_path / f"{file_name(name)}.tif"], False):
            write_text(path, "")
    written = list(contents(tmp_path))
    assert len(written) == len(names)
    assert all(name.isprintable() and not name.lower().startswith(("-", ".", "con.", "nul.")) for name in written)
    assert [file_name(name) for name in ("contrast", "70 keV", "é")] == ["contrast", "70 keV", "é"]
    assert len(os.fsencode(partial_name(Path("é" * 120 + ".npy")).name)) <= 255


def test_a_note_stays_a_comment_and_a_name_is_never_misspelt_in_toml(tmp_path):
    assert tomllib.loads(output.toml_comments(["a\nb = 1", "c\rd = 2\x00\x7f"])) == {}
    with pytest.raises(InputError, match="not UTF-8"):
        write_text(tmp_path / "scan.toml", 'counts = "caf\udce9.npy"')


def test_a_name_stays_text_in_a_spreadsheet(tmp_path):
    cells = ["=1+1", " @a", "\t-2", "a;=1+1", "a\t=1+1", "a\n=1", "\uff1d1", "circle -5 2 1", -1.5, np.float64(-2)]
    write_csv(tmp_path / "t.csv", [cells])
    wanted = "'=1+1,' @a,'\t'-2,a;'=1+1,a\t'=1+1,\"a\n'=1\",'\uff1d1,circle -5 2 1,-1.5,-2.0\r\n"
    assert (tmp_path / "t.csv").read_bytes().decode() == wanted
