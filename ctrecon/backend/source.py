"""A kernel's source as one text, and the check of arguments against its signature."""

import re
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from ctrecon.backend.base import Defines
from ctrecon.io import assets

_INCLUDE = re.compile(r'#include (?:"(.+)"|PENALTY)')


@dataclass(frozen=True)
class Source:
    text: str
    parameters: tuple[tuple[str, str], ...]  # (name, C type) in order
    sums: int  # the constant SUMS if there is one, or else one for each report in the text

    def bind(self, arguments: dict[str, Any], dtype: np.dtype, array_type: type) -> list[Any]:
        """The arguments in the kernel's order and types. Neither CuPy nor ctypes would check them."""
        if arguments.keys() != {name for name, _ in self.parameters}:
            raise TypeError(f"the kernel takes {[name for name, _ in self.parameters]}, not {list(arguments)}")
        bound: list[Any] = []
        for name, kind in self.parameters:
            value = arguments[name]
            if not kind.endswith("*"):
                value = {"i64": int, "double": float}[kind](value)
            elif value is not None:
                wanted = dtype if kind == "real*" else np.int64
                if not isinstance(value, array_type):
                    raise TypeError(f"{name} is a {type(value)}, not a {array_type}")
                array: Any = value
                if array.dtype != wanted or not array.flags.c_contiguous:
                    raise TypeError(f"{name} must be a C-contiguous array of {wanted}")
            bound.append(value)
        return bound


def load(kernel: str, defines: Defines, precision: str) -> Source:
    """Headers are pasted in, so that every cache sees edits to them; errors still name the real file and line."""
    return _load(kernel, constants_of(defines), precision)


def constants_of(defines: Defines) -> tuple[tuple[str, Any], ...]:
    """Those that are set, with a penalty as the name of its header."""
    return tuple((name, getattr(value, "kernel", value)) for name, value in defines.items() if value is not None)


@cache
def _load(kernel: str, constants: tuple[tuple[str, Any], ...], precision: str) -> Source:
    folder = assets.folder("kernels")
    (path,) = [path for path in (folder / f"{kernel}.cu", folder / f"{kernel}.cpp") if path.exists()]
    real, bits = ("float", 32) if precision == "single" else ("double", 64)
    lines = [f"#define REAL {real}", f"#define PRECISION {bits}"]
    lines += [f"#define {name} {1 if name == 'PENALTY' else int(value)}" for name, value in constants]
    seen = set()

    def paste(file: Path) -> None:
        seen.add(file)
        lines.append(f'#line 1 "{file.name}"')
        for number, line in enumerate(file.read_text(encoding="utf-8").splitlines(), start=2):
            include = _INCLUDE.match(line)
            if not include:
                lines.append("" if line == "#pragma once" else line)
                continue
            name = include[1] or dict(constants).get("PENALTY")
            if name and folder / name not in seen:
                paste(folder / name)
            lines.append(f'#line {number} "{file.name}"')

    paste(path)
    text = "\n".join(lines) + "\n"
    signature = text.split("\nKERNEL(")[1].split(")")[0].replace("const ", "")
    parameters = tuple((name, kind) for kind, name in map(str.split, signature.split(",")))
    return Source(text, parameters, int(dict(constants).get("SUMS", text.count(".report(sums"))))
