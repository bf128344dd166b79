"""Every test in this folder is marked `gpu`, and runs on the real CuPy and ASTRA.

They need a CUDA device, which may be an emulated one, and skip without it. With CTRECON_TEST_GPU set they fail instead.
"""

import gc
import os
import sys
from functools import cache
from pathlib import Path

import pytest

from ctrecon.backend.base import Unavailable
from ctrecon.backend.cuda import CudaBackend
from ctrecon.backend.selection import open_backend
from ctrecon.model import memory


@cache
def why_no_device():
    try:
        CudaBackend()
    except Unavailable as error:
        return str(error)
    return None


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if Path(__file__).parent in item.path.parents:
            item.add_marker(pytest.mark.gpu)


@pytest.fixture(autouse=True, scope="session")
def device():
    if reason := why_no_device():
        (pytest.fail if os.environ.get("CTRECON_TEST_GPU") else pytest.skip)(reason)


@pytest.fixture
def counters():
    """The emulated device's counts of launches, copies and bytes. A real one keeps none."""
    if "cuda_emulator.hooks" not in sys.modules:
        pytest.skip("needs the emulated device")
    from cuda_emulator import counters

    return counters


@pytest.fixture
def plans(monkeypatch):
    made, plan = [], memory.plan
    monkeypatch.setattr(memory, "plan", lambda *given: made.append(plan(*given)) or made[-1])
    return made


@pytest.fixture
def leave_free(counters, monkeypatch):
    """Makes the emulated device so small that it has that many bytes free."""
    from cuda_emulator import memory as device

    open_backend("cuda")  # while there is room for the self-check

    def shrink(size):
        gc.collect()
        monkeypatch.setattr(device, "CAPACITY", device.used + int(size))
        counters.totals["peak_device_bytes"] = device.used
        return device.used

    CudaBackend().release_memory()
    return shrink
