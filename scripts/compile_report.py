"""Compiles every kernel to a cubin with NVRTC, which needs no GPU, and prints its registers and spills."""

import argparse

import common  # noqa: F401 (it puts `validation` on the path)

from ctrecon.cli.terminal import print_table
from validation.cubins import ARCHITECTURES, cubin, kernels


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--materials", type=int, default=3)
    parser.add_argument("--bins", type=int, default=5)
    arguments = parser.parse_args()
    rows = []
    for kernel, defines in kernels(arguments.materials, arguments.bins).items():
        row: list[object] = [kernel]
        for precision in ("single", "double"):
            built = [cubin(kernel, defines, precision, architecture) for architecture in ARCHITECTURES]
            row += [max(each.registers for each in built), max(each.spilled for each in built)]
        rows.append(tuple(row))
    print(f"The most over sm_{ARCHITECTURES[0]} to sm_{ARCHITECTURES[-1]}")
    print_table([("kernel", "registers", "spilled bytes", "in double", "spilled"), *rows])


if __name__ == "__main__":
    main()
