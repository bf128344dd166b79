"""Maps of material density from spectral CT scans, in one step."""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from ctrecon._moved import OldPaths
from ctrecon._version import __version__
from ctrecon.errors import InputError, RunError

if TYPE_CHECKING:
    from ctrecon.calibration.calibrate import calibrate
    from ctrecon.export.images import export_images
    from ctrecon.export.report import write_report
    from ctrecon.reconstruction.api import reconstruct, sweep
    from ctrecon.reconstruction.result import Result, load_result
    from ctrecon.scan.scan import Scan, load_scan
    from ctrecon.scanners.describe import describe
    from ctrecon.simulation.simulator import simulate

sys.meta_path.append(OldPaths())

# Loaded at first use, so that the command line starts at once.
_HOMES = {
    "Result": "reconstruction.result",
    "load_result": "reconstruction.result",
    "reconstruct": "reconstruction.api",
    "sweep": "reconstruction.api",
    "Scan": "scan.scan",
    "load_scan": "scan.scan",
    "describe": "scanners.describe",
    "simulate": "simulation",
    "calibrate": "calibration.calibrate",
    "export_images": "export.images",
    "write_report": "export.report",
}
__all__ = [
    "InputError",
    "Result",
    "RunError",
    "Scan",
    "__version__",
    "calibrate",
    "describe",
    "export_images",
    "load_result",
    "load_scan",
    "reconstruct",
    "simulate",
    "sweep",
    "write_report",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'ctrecon' has no attribute {name!r}")
    return getattr(import_module(f"ctrecon.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
