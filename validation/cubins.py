"""Compiles the kernels to cubins with NVRTC, which needs no GPU."""

import ctypes
import re
import sysconfig
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

from ctrecon.backend import cosine, selfcheck, source
from ctrecon.backend.base import Defines
from ctrecon.backend.cuda import OPTIONS

ARCHITECTURES = (70, 75, 80, 86, 89, 90)


class Cubin(NamedTuple):
    binary: bytes
    registers: int
    spilled: int  # bytes
    stack: int  # bytes of arrays that are not in registers


def available() -> bool:
    return bool(find_spec("cuda") and find_spec("cuda.bindings"))


@cache
def _load_wheel() -> None:
    """The wheel's NVRTC, rather than a newer one of the system's that has dropped sm_70."""
    for library in sorted(Path(sysconfig.get_path("purelib")).glob("nvidia/cuda_nvrtc/lib/libnvrtc*.so.*")):
        if ".alt." not in library.name:
            ctypes.CDLL(str(library), ctypes.RTLD_GLOBAL)


def kernels(materials: int = 3, bins: int = 5) -> dict[str, Defines]:
    """The constants of one variant of each kernel: in a volume, with the log penalty and a curved detector."""
    listed = {case.kernel: case.defines for case in (*selfcheck.ray_cases(materials, bins), *selfcheck.image_cases())}
    rays = {"MATERIALS": materials, "DIMS": 3, "PARALLEL": False, "CURVED": True}
    listed["aligned_sweep"] = {"MATERIALS": materials, "DIMS": 3, "AHEAD": True, "UPDATE": False, "SUMS": 0}
    listed["cosine_lines"] = cosine.defines(1920)
    return listed | {"joseph_forward": rays, "joseph_back": rays | {"STEEP": False}}


def cubin(kernel: str, defines: Defines, precision: str, architecture: int) -> Cubin:
    from cuda.bindings import nvrtc

    _load_wheel()
    _, program = nvrtc.nvrtcCreateProgram(
        source.load(kernel, defines, precision).text.encode(), b"kernel.cu", 0, [], []
    )
    options = [option.encode() for option in (*OPTIONS, f"--gpu-architecture=sm_{architecture}", "--ptxas-options=-v")]
    (status,) = nvrtc.nvrtcCompileProgram(program, len(options), options)
    nvrtc.nvrtcGetProgramLog(program, log := b" " * nvrtc.nvrtcGetProgramLogSize(program)[1])
    if status != nvrtc.nvrtcResult.NVRTC_SUCCESS:
        raise RuntimeError(log.decode())
    nvrtc.nvrtcGetCUBIN(program, binary := b" " * nvrtc.nvrtcGetCUBINSize(program)[1])
    nvrtc.nvrtcDestroyProgram(program)
    patterns = (r"(\d+) registers", r"(\d+) bytes spill stores", r"(\d+) bytes stack frame")
    return Cubin(binary, *(max(map(int, re.findall(pattern, log.decode()))) for pattern in patterns))
