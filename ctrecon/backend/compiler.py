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
from functools import cache
from importlib.util import find_spec
from pathlib import Path

from ctrecon.backend.base import Unavailable
from ctrecon.io.assets import cache_folder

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
_ADVICE = "Install g++ or clang++, or run `pip install ziglang`, to get the fast cpu back end."


@cache
def _processor() -> str:
    """Enough to tell apart the nodes of a cluster that share a home folder."""
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
    except OSError:
        lines = []
    features = {line for line in lines if line.startswith(("model name", "flags", "Features", "CPU part"))}
    return platform.machine() + "".join(sorted(features))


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
    """$CXX if it is set, or else the first of g++, clang++, c++ and zig that builds a SIMD probe."""
    if os.environ.get("CXX"):
        candidates = [shlex.split(os.environ["CXX"])]
    else:
        candidates = [[name] for name in ("g++", "clang++", "c++")] + ([zig()] if find_spec("ziglang") else [])
    reason = "no C++ compiler was found."
    for command in candidates:
        if shutil.which(command[0]):
            try:
                build("typedef float v __attribute__((vector_size(16))); v f(v a) { return a > 0 ? a : -a; }", command)
                return command
            except Unavailable as error:
                reason = str(error)
    raise Unavailable(f"{reason} {_ADVICE}")


def build(source: str, command: list[str]) -> ctypes.CDLL:
    key = hashlib.sha256("\0".join([source, *command, *_FLAGS, _processor()]).encode()).hexdigest()[:24]
    library = cache_folder() / f"{key}.so"
    try:
        return ctypes.CDLL(str(library))
    except OSError:
        pass  # not built yet, or damaged
    with tempfile.TemporaryDirectory(dir=cache_folder()) as scratch:
        text, built = Path(scratch, "kernel.cpp"), Path(scratch, "kernel.so")
        text.write_text(source, encoding="utf-8")
        run = subprocess.run([*command, *_FLAGS, str(text), "-o", str(built)], capture_output=True, text=True)
        if run.returncode or not built.exists():
            raise Unavailable(f"{shlex.join(command)} failed: {run.stderr.strip()[:2000] or 'it gave no message'}.")
        built.replace(library)
    try:
        return ctypes.CDLL(str(library))
    except OSError as error:
        raise Unavailable(f"a compiled kernel would not load: {error}.") from None
