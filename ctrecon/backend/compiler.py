"""Builds C++ for this processor at first use, and keeps the result."""

import ctypes
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from importlib.util import find_spec
from pathlib import Path

from ctrecon.backend import source
from ctrecon.backend.base import Unavailable
from ctrecon.io import cache as disk_cache

# No -ffast-math: linking with it changes how the whole process treats denormal numbers.
_FLAGS = [
    "-std=c++17",
    "-O2",
    "-shared",
    "-fPIC",
    "-fno-math-errno",
    "-ffp-contract=fast",
    "-fno-strict-aliasing",
    "-w",
]
_FLAGS += ["-fno-exceptions", "-fno-rtti"]
_FLAGS += ["-march=native", "-mprefer-vector-width=512"] if platform.machine() == "x86_64" else ["-mcpu=native"]
if (sys.platform, platform.machine()) == ("linux", "x86_64"):
    _FLAGS += ["-nostdlib"]  # a kernel calls only memcpy, which the process has; linking takes half the time
_SCRATCH_BYTES = 4_000_000  # ample for a compiler's passing files, which come to about 300 kB
_ADVICE = "Install g++ or clang++, or run `pip install ziglang`, to get the fast cpu back end."
_libraries: dict[str, ctypes.CDLL] = {}  # that this process has loaded


@cache
def _processor() -> str:
    """Enough to tell apart the nodes of a cluster that share a home folder."""
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
    except OSError:
        lines = []
    features = {line for line in lines if line.startswith(("model name", "flags", "Features", "CPU part"))}
    return platform.machine() + "".join(sorted(features))


def vector_bytes() -> int:
    """Of this processor's widest vectors, as far as it tells. Only speed may depend on the answer."""
    features = _processor().split()
    return 64 if "avx512f" in features else 32 if "avx" in features else 16


def zig() -> list[str]:
    return [
        sys.executable,
        "-m",
        "ziglang",
        "c++",
        "-nostdlib",
        "-nostdinc++",
        "-fno-sanitize=all",
        "-fno-stack-protector",
    ]


def find_compiler() -> list[str]:
    """$CXX if it is set, or else the first of g++, clang++, c++ and zig that builds `kernels/probe.cpp`."""
    if os.environ.get("CXX"):
        candidates = [shlex.split(os.environ["CXX"])]
    else:
        candidates = [[name] for name in ("g++", "clang++", "c++")] + ([zig()] if find_spec("ziglang") else [])
    reason = "no C++ compiler was found."
    for command in candidates:
        if shutil.which(command[0]):
            try:
                build_kernel(source.load("probe", {}, "single").text, command)
                return command
            except Unavailable as error:
                reason = str(error)
    raise Unavailable(f"{reason} {_ADVICE}")


def build_kernel(text: str, command: list[str], wait: bool = True) -> ctypes.CDLL:
    return build("#define HOST_LANES\n" + text, command, wait)


def build(text: str, command: list[str], wait: bool = True) -> ctypes.CDLL:
    """Unless it is to `wait`, raises `cache.Busy` while another is compiling the same."""
    key = hashlib.sha256("\0".join([text, *command, *_FLAGS, _processor()]).encode()).hexdigest()[:24]
    if key not in _libraries:
        _libraries[key] = _load(key, disk_cache.kept(f"{key}.so", lambda: _compile(text, command), wait))
    return _libraries[key]


def _scratch_places() -> Iterator[Path]:
    """Folders for passing files, from the most usual."""
    with suppress(OSError):
        yield Path(tempfile.gettempdir())
    if home := disk_cache.folder():
        yield home
    yield Path("/dev/shm")


def _compile(text: str, command: list[str]) -> bytes:
    cause = "the disk is full"
    for place in _scratch_places():
        try:
            if shutil.disk_usage(place).free >= _SCRATCH_BYTES:
                with tempfile.TemporaryDirectory(prefix="ctrecon-", dir=place, ignore_cleanup_errors=True) as scratch:
                    return _compile_in(Path(scratch), text, command)
        except OSError as error:
            cause = str(error)
    raise Unavailable(f"{shlex.join(command)} could not be run in any temporary folder: {cause}.")


def _compile_in(scratch: Path, text: str, command: list[str]) -> bytes:
    written, built = scratch / "kernel.cpp", scratch / "kernel.so"
    written.write_text(text, encoding="utf-8")
    words = [*command, *_FLAGS, str(written), "-o", str(built)]
    # zig and ccache have caches of their own, which may be as full or as damaged. The second try does without them.
    for names in (["TMPDIR"], ["TMPDIR", "ZIG_GLOBAL_CACHE_DIR", "ZIG_LOCAL_CACHE_DIR", "CCACHE_DIR"]):
        environment = os.environ | dict.fromkeys(names, str(scratch))
        run = subprocess.run(words, capture_output=True, text=True, errors="replace", env=environment)
        if not run.returncode and built.exists():
            return built.read_bytes()
    raise Unavailable(f"{shlex.join(command)} failed: {run.stderr.strip()[:2000] or 'it gave no message'}.")


def _load(key: str, library: bytes) -> ctypes.CDLL:
    """From a private copy. The cache's disk may forbid running code, and a file that changes while it is loaded kills
    the process."""
    cause = ""
    for place in _scratch_places():
        try:
            with tempfile.NamedTemporaryFile(prefix=f"ctrecon-{key}-", suffix=".so", dir=place) as copy:
                copy.write(library)
                copy.flush()
                return ctypes.CDLL(copy.name)
        except OSError as error:
            cause = cause or str(error)
    if hasattr(os, "memfd_create"):
        with suppress(OSError):
            # It stays open, as the loader would take a second file with the same number for this one.
            descriptor = os.memfd_create(key)
            os.write(descriptor, library)
            return ctypes.CDLL(f"/proc/self/fd/{descriptor}")
    raise Unavailable(f"a compiled kernel would not load: {cause}.")
