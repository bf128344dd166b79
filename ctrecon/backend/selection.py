"""Chooses a back end that works here."""

import hashlib
import logging
import sys
from pathlib import Path

from ctrecon._version import __version__
from ctrecon.backend import selfcheck
from ctrecon.backend.base import Backend, Unavailable, usable_cores
from ctrecon.backend.cpu import CpuBackend
from ctrecon.backend.cuda import CudaBackend
from ctrecon.backend.plain import NumpyBackend
from ctrecon.backend.ranks import Ranks
from ctrecon.errors import InputError
from ctrecon.io import assets

NAMES = ("cuda", "cpu", "numpy")
log = logging.getLogger("ctrecon")


def cuda_packages() -> list[str]:
    """The installed packages of NVIDIA's libraries, with their versions."""
    files = (path for folder in sys.path for path in Path(folder).glob("nvidia_*.dist-info"))
    return sorted({path.stem.replace("-", " ").replace("_", "-") for path in files})


def _receipt(device: CudaBackend) -> Path:
    """The file that marks a passed self-check. Its name changes with anything that the check vouches for."""
    digest = hashlib.sha256(f"{device.identity} {device.precision} {__version__} {cuda_packages()}".encode())
    for path in sorted(assets.folder("kernels").rglob("*.cu*")):
        digest.update(path.read_bytes())
    return assets.cache_folder() / f"{digest.hexdigest()[:24]}.checked"


def _trusted(device: CudaBackend) -> bool:
    return _receipt(device).exists()


def open_backend(
    name: str, precision: str = "single", threads: int | None = None, ranks: Ranks | None = None, trust: bool = False
) -> Backend:
    """Raises Unavailable, with the reason. Unless `trust` is set, a new device must first pass the self-check."""
    ranks = ranks or Ranks()
    threads = threads or ranks.cores_each(usable_cores())
    if name == "numpy":
        return NumpyBackend(precision, threads)
    if name == "cpu":
        backend = CpuBackend(precision, threads)
        next(selfcheck.image_cases(2)).run(backend)  # a compiler may pass the probe and still refuse a kernel
        return backend
    device = CudaBackend(precision, threads, ranks.local_rank if ranks.size > 1 else None)
    if not (trust or _trusted(device)):
        log.info("Checking this GPU against NumPy, once.")
        faults = selfcheck.check(device, astra=False)[1]  # a run tests ASTRA on its own geometry
        if faults:
            log.warning("the GPU failed its self-check: %s", "; ".join(faults))
            raise Unavailable(f"the device failed its self-check: {'; '.join(faults)}.")
        _receipt(device).touch()
    return device


def choose_backend(name: str, precision: str, threads: int | None, ranks: Ranks) -> Backend:
    """The fastest that works on every rank, for "auto". A named one never falls back."""
    for candidate in NAMES if name == "auto" else (name,):
        try:
            backend, reason = open_backend(candidate, precision, threads, ranks), None
        except Unavailable as error:
            reason = str(error)
        reason = next(filter(None, ranks.gather(reason)), None)
        if reason is None:
            return backend
        if name == "auto" and candidate == "cpu":
            log.warning("falling back to the slow numpy back end: %s", reason)
    raise InputError(f"the {name} back end cannot run here: {reason}")
