import os
import shutil
import subprocess
import sys
import threading
import time
from importlib.machinery import ModuleSpec
from types import SimpleNamespace

import numpy as np
import pytest
from conftest import needs

from ctrecon.backend import compiler, cupy_cache
from ctrecon.backend.ahead import Ahead
from ctrecon.backend.cpu import CpuBackend
from ctrecon.penalties import L1

ANSWER = 'extern "C" int answer() {{ return {}; }}'
# Each disk is a small one in memory, which only this shell and its children see.
DISKS = """
for disk in full fixed noexec; do mkdir $disk && mount -t tmpfs -o size=64k tmpfs $disk || exit 77; done
head -c 65536 /dev/zero > full/filler
mount -o remount,ro fixed && mount -o remount,noexec,size=16m noexec && exec "$0" -c "$1"
"""
ON_EACH_DISK = f"""
import os, tempfile
from ctrecon.backend import compiler
command = compiler.find_compiler()
for number, disk in enumerate(["full", "fixed", "noexec"]):
    os.environ["CTRECON_CACHE"] = os.environ["TMPDIR"] = tempfile.tempdir = os.path.abspath(disk)
    for _ in range(2):
        compiler._libraries.clear()
        assert compiler.build({ANSWER!r}.format(number), command).answer() == number
    print(disk, len(os.listdir(disk)))
"""


@pytest.fixture
def command():
    return compiler.find_compiler()


def test_a_damaged_library_is_never_loaded_and_is_built_again(command, tmp_path, monkeypatch):
    monkeypatch.setenv("CTRECON_CACHE", str(tmp_path))
    monkeypatch.setattr(compiler, "_libraries", {})
    first = compiler.build(ANSWER.format(0x12345678), command)
    (path,) = tmp_path.iterdir()
    whole = path.read_bytes()
    flipped = whole.replace(b"\x78\x56", b"\x79\x56")  # on x86 it would load, and give another answer
    for damaged in (whole[: len(whole) // 3], b"", flipped if flipped != whole else whole[::-1]):
        path.write_bytes(damaged)
        assert first.answer() == 0x12345678  # one that is in use is not harmed
        compiler._libraries.clear()
        assert compiler.build(ANSWER.format(0x12345678), command).answer() == 0x12345678
        assert path.read_bytes() != damaged


def test_a_full_read_only_or_noexec_disk_costs_only_time(tmp_path):
    needs(shutil.which("unshare"), "needs unshare")
    unshare = ["unshare", "-m" if os.geteuid() == 0 else "-rm"]
    needs(subprocess.run([*unshare, "true"], capture_output=True).returncode == 0, "cannot make a mount namespace")
    words = [*unshare, "sh", "-c", DISKS, sys.executable, ON_EACH_DISK]
    run = subprocess.run(words, cwd=tmp_path, capture_output=True, text=True)
    if run.returncode == 77:
        pytest.skip("cannot mount a disk in memory")
    assert run.stdout.split() == ["full", "1", "fixed", "0", "noexec", "1"], run.stderr
    full, fixed = run.stderr.splitlines()
    assert "full cannot be written (No space left on device)" in full
    assert "fixed cannot be written (Read-only file system)" in fixed


@pytest.mark.skipif(not hasattr(os, "memfd_create"), reason="needs Linux")
def test_libraries_load_where_no_folder_will_take_them(command, monkeypatch):
    libraries = [compiler._compile(ANSWER.format(number), command) for number in (1, 2)]
    monkeypatch.setattr(compiler, "_scratch_places", list)
    assert [compiler._load("key", library).answer() for library in libraries] == [1, 2]


def test_kernels_compile_side_by_side_and_the_wait_is_counted(monkeypatch):
    backend, together, done = CpuBackend(threads=3), threading.Barrier(3, timeout=120), []

    def slow(kernel, defines):
        together.wait()  # for two other threads and the launch
        time.sleep(0.2)
        done.append(threading.get_ident())

    monkeypatch.setattr(backend, "_compile", slow)
    backend.compile_ahead([("penalty", {})] * 3)
    assert (done, backend.compile_seconds) == ([], 0)
    values = np.ones((1, 4), "float32")
    backend.launch("penalty", (1, 4), {"PENALTY": L1(), "PROX": True}, shape=0, tau=0.25, w=values, out=values)
    assert len(set(done)) == 3
    assert backend.compile_seconds >= 0.2
    assert (values == 0.75).all()


def test_a_job_that_fails_is_dropped_and_a_run_that_ends_drops_the_rest():
    ahead, done = Ahead(), []
    ahead.start([lambda: 1 / 0, lambda: done.append(1)], threads=0)
    ahead.finish()
    assert done == [1]
    backend = CpuBackend(threads=1)
    backend._compile = lambda *kernel: done.append(kernel)
    with backend.active():
        backend.compile_ahead([("penalty", {})])
    backend._ahead.finish()
    assert done == [1]


def test_cupy_is_given_a_folder_that_it_can_make(tmp_path, monkeypatch, caplog):
    (tmp_path / "file").touch()
    monkeypatch.setattr(os, "environ", {"CUPY_CACHE_DIR": str(tmp_path / "file" / "cache")})
    monkeypatch.delitem(sys.modules, "cupy", raising=False)
    monkeypatch.setattr(cupy_cache, "find_spec", lambda name: ModuleSpec(name, None))
    cupy_cache.find_folder()
    assert os.path.isdir(os.environ["CUPY_CACHE_DIR"])
    assert os.environ["CUPY_CACHE_IN_MEMORY"] == "1"
    assert ["CUPY_CACHE_DIR" in message for message in caplog.messages] == [True]


def test_a_cupy_with_another_kind_of_store_is_left_alone():
    cupy = SimpleNamespace(cuda=SimpleNamespace(compiler=SimpleNamespace()))
    cupy_cache.tolerate_faults(cupy)
    assert not vars(cupy.cuda.compiler)
