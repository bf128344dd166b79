"""Which kernels a run will launch, so that they can be compiled together while its scan is read.

`kernels/forecast.toml` lists those of real runs, and `scripts/make_forecast.py` writes it. A kernel that it lacks is
compiled when it is first launched, so a wrong forecast costs only time.
"""

import tomllib
from functools import cache

from ctrecon.backend.base import Backend, Defines
from ctrecon.backend.compiler import vector_bytes
from ctrecon.backend.cpu import CpuBackend
from ctrecon.io import assets
from ctrecon.model.decomposition import sums_of_start
from ctrecon.projectors.joseph import usual_image_sweep
from ctrecon.reconstruction.options import Options
from ctrecon.scan.scan import Scan

FILE = assets.folder("kernels") / "forecast.toml"


def compile_ahead(backend: Backend, scan: Scan, options: Options) -> None:
    if isinstance(backend, CpuBackend):
        backend.compile_ahead(expected_kernels(scan, options))


def kind_of_run(scan: Scan, options: Options) -> str:
    usual = not options.published and options.loss == "poisson" and options.penalty_name
    return f"{scan.grid.dims}-D {options.solver} {options.prior_name if usual else 'none'}"


def scan_constants(scan: Scan) -> dict[str, int]:
    """The kernels' compile-time constants that follow from a description."""
    first = scan.acquisitions[0]
    geometry, response = first.placement.geometry, first.response
    alike = [each for each in scan.acquisitions if each is first or geometry.matches(each.placement.geometry)]
    return {
        "MATERIALS": len(scan.materials),
        "SUMS": sums_of_start(len(scan.materials)),
        "BINS": sum(each.layout.bins for each in alike),
        "PARALLEL": getattr(geometry, "parallel", False),
        "PER_PIXEL": response.spectra.open_beam().shape[1] > 1,
        "SCATTER": bool(response.glare or response.object_scatter or response.scatter.any() or first.scatter_array),
    }


def expected_kernels(scan: Scan, options: Options) -> list[tuple[str, Defines]]:
    """Those of its kind of run; or for a kind that is not listed, those that all kinds share."""
    if any(each.keys.geometry == "matrix" for each in scan.acquisitions):
        return []
    kinds = {kind: lines for kind, lines in _recorded().items() if kind.startswith(f"{scan.grid.dims}-D")}
    shared = [line for line in next(iter(kinds.values()), []) if all(line in lines for lines in kinds.values())]
    constants = scan_constants(scan)
    return [_kernel(line, constants) for line in kinds.get(kind_of_run(scan, options), shared)]


@cache
def _recorded() -> dict[str, list[str]]:
    return tomllib.loads(FILE.read_text(encoding="utf-8"))


def _kernel(line: str, constants: dict[str, int]) -> tuple[str, Defines]:
    """From a line such as "ray_likelihood MATERIALS ORDER=2". A constant with no value takes the scan's."""
    name, *words = line.split()
    if name in ("joseph_image", "joseph_pairs"):  # the file may have been made on another processor
        name = "joseph_" + usual_image_sweep(constants["MATERIALS"], itemsize=4, vector_bytes=vector_bytes())
    defines: dict[str, int | str] = {}
    for key, _, value in (word.partition("=") for word in words):
        defines[key] = constants[key] if not value else value if key == "PENALTY" else int(value)
    return name, defines
