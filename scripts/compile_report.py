"""Compiles every kernel to a cubin with NVRTC, which needs no GPU, and prints its registers and spills."""

import argparse
import ctypes
import re
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path

from cuda.bindings import nvrtc

from ctrecon.backend import selfcheck, source
from ctrecon.backend.cuda import OPTIONS
from ctrecon.cli.terminal import print_table

ARCHITECTURES = (70, 75, 80, 86, 89, 90)


@cache
def _load_wheel() -> None:
    """The wheel's NVRTC, rather than a newer one of the system's that has dropped sm_70."""
    for library in sorted(Path(sysconfig.get_path("purelib")).glob("nvidia/cuda_nvrtc/lib/libnvrtc*.so.*")):
        if ".alt." not in library.name:
            ctypes.CDLL(str(library), ctypes.RTLD_GLOBAL)


def cases(materials: int = 3, bins: int = 5) -> list[selfcheck.Case]:
    """One of each kernel, in a volume and with the log penalty."""
    return list(
        {case.kernel: case for case in (*selfcheck.ray_cases(materials, bins), *selfcheck.image_cases())}.values()
    )


def cubin(case: selfcheck.Case, precision: str, architecture: int) -> tuple[bytes, int, int]:
    """The binary, its registers, and the bytes that it spills."""
    _load_wheel()
    _, program = nvrtc.nvrtcCreateProgram(
        source.load(case.kernel, case.defines, precision).text.encode(), b"kernel.cu", 0, [], []
    )
    options = [option.encode() for option in (*OPTIONS, f"--gpu-architecture=sm_{architecture}", "--ptxas-options=-v")]
    (status,) = nvrtc.nvrtcCompileProgram(program, len(options), options)
    nvrtc.nvrtcGetProgramLog(program, log := b" " * nvrtc.nvrtcGetProgramLogSize(program)[1])
    if status != nvrtc.nvrtcResult.NVRTC_SUCCESS:
        raise RuntimeError(log.decode())
    nvrtc.nvrtcGetCUBIN(program, binary := b" " * nvrtc.nvrtcGetCUBINSize(program)[1])
    nvrtc.nvrtcDestroyProgram(program)
    return binary, *(
        max(map(int, re.findall(pattern, log.decode())))
        for pattern in (r"(\d+) registers", r"(\d+) bytes spill stores")
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--materials", type=int, default=3)
    parser.add_argument("--bins", type=int, default=5)
    arguments = parser.parse_args()
    found = {}
    with ThreadPoolExecutor() as pool:
        for case in cases(arguments.materials, arguments.bins):
            for precision in ("single", "double"):
                built = pool.map(lambda architecture, c=case, p=precision: cubin(c, p, architecture)[1:], ARCHITECTURES)
                found.setdefault(case.kernel, {}).setdefault(precision, []).extend(built)
    print(f"The most over sm_{ARCHITECTURES[0]} to sm_{ARCHITECTURES[-1]}")
    rows = [
        (name, *(max(column) for built in own.values() for column in zip(*built, strict=True)))
        for name, own in found.items()
    ]
    print_table([("kernel", "registers", "spilled bytes", "in double", "spilled"), *rows])


if __name__ == "__main__":
    main()
