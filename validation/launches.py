"""The kernels that real runs launch, in the form of `kernels/forecast.toml`."""

from unittest.mock import patch

import ctrecon
from ctrecon.backend import source
from ctrecon.backend.cpu import CpuBackend
from ctrecon.reconstruction import forecast


def line_of(kernel: str, defines: dict, constants: dict[str, int]) -> str:
    """A constant that has the scan's value stands by its name alone."""
    words = [kernel]
    for name, value in source.constants_of(defines):
        words.append(name if constants.get(name) == value else f"{name}={value if name == 'PENALTY' else int(value)}")
    return " ".join(words)


def launched(scan: ctrecon.Scan, **options: object) -> list[str]:
    """By a whole run on the cpu back end, in the order of their first launch."""
    lines, constants, launch = [], forecast.scan_constants(scan), CpuBackend.launch_tasks

    def noted(backend, kernel, work, tasks, defines, *rest):
        lines.append(line_of(kernel, defines, constants))
        return launch(backend, kernel, work, tasks, defines, *rest)

    backend = CpuBackend(threads=1)
    with (
        patch.object(CpuBackend, "launch_tasks", noted),
        patch("ctrecon.reconstruction.run.choose_backend", return_value=backend),  # whose own check is no part of it
    ):
        ctrecon.reconstruct(scan, backend="cpu", threads=1, **options)
    return list(dict.fromkeys(lines))
