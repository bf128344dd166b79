import shutil

import numpy as np

from ctrecon.backend.cuda import CudaBackend
from ctrecon.penalties import L1


def shrunk():
    backend = CudaBackend()
    values = backend.array(np.ones((1, 4)))
    backend.launch("penalty", (1, 4), {"PENALTY": L1(), "PROX": True}, shape=0, tau=0.25, w=values, out=values)
    return values.get().tolist() == [[0.75] * 4]


def test_cupys_cache_heals_and_may_be_unwritable(tmp_path, monkeypatch, caplog):
    import cupy

    folder = tmp_path / "cache"
    monkeypatch.setenv("CUPY_CACHE_DIR", str(folder))
    monkeypatch.delenv("CUPY_CACHE_IN_MEMORY", raising=False)
    monkeypatch.setattr(cupy.cuda.compiler, "_kernel_cache_backend", cupy.cuda.compiler._DiskKernelCacheBackend())
    cupy.clear_memo()  # an earlier self-check may have compiled this kernel
    assert shrunk()
    (path,) = folder.iterdir()
    whole = path.read_bytes()
    path.write_bytes(whole[: len(whole) // 2])
    cupy.clear_memo()
    assert shrunk()
    assert path.stat().st_size == len(whole)

    shutil.rmtree(folder)
    folder.touch()
    cupy.clear_memo()
    assert shrunk()
    assert ["CuPy's cache" in message for message in caplog.messages] == [True]
