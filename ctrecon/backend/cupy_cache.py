"""Keeps a run alive when CuPy's cache of compiled kernels cannot be written.

CuPy itself checks each entry against a hash, and compiles a damaged one again. But it raises an error if it cannot make
its folder, or write there.
"""

import os
import sys
import tempfile
from importlib.util import find_spec
from typing import Any

from ctrecon.io.cache import warn_once


def _folder() -> str:
    return os.environ.get("CUPY_CACHE_DIR", os.path.expanduser("~/.cupy/kernel_cache"))


def _warn(folder: str, error: OSError) -> None:
    warn_once(
        f"CuPy's cache {folder} cannot be written ({error.strerror}), so each run compiles its kernels again. Set "
        "CUPY_CACHE_DIR to another folder."
    )


def find_folder() -> None:
    """Call this before CuPy is imported, which is when it makes its folder."""
    if "cupy" in sys.modules or not find_spec("cupy"):
        return
    try:
        os.makedirs(_folder(), exist_ok=True)
    except OSError as error:
        _warn(_folder(), error)
        # The folder must exist, although nothing is then read or written there.
        os.environ.update(CUPY_CACHE_DIR=tempfile.gettempdir(), CUPY_CACHE_IN_MEMORY="1")


class _Tolerant:
    """CuPy's store of kernels, whose faults become misses."""

    def __init__(self, store: Any) -> None:
        self.store, self.writable = store, True

    def load(self, name: str) -> bytes | None:
        try:
            return self.store.load(name)
        except OSError:
            return None

    def save(self, *entry: Any) -> None:
        try:
            if self.writable:
                self.store.save(*entry)
        except OSError as error:
            self.writable = False  # each try would leave a partial file
            _warn(_folder(), error)


def tolerate_faults(cupy: Any) -> None:
    """For CuPy's own kernels too. The store is private to CuPy, so one that has none of that name is left alone."""
    store = getattr(cupy.cuda.compiler, "_kernel_cache_backend", None)
    if store is not None and not isinstance(store, _Tolerant):
        cupy.cuda.compiler._kernel_cache_backend = _Tolerant(store)
