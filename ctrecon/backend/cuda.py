"""The kernels compiled by CuPy, a thread to an item."""

import time
from typing import Any

from ctrecon.backend import source
from ctrecon.backend.base import Backend, Defines, Unavailable

OPTIONS = ("--std=c++17",)
_BLOCK = 128  # threads; at 255 registers each, a block still fits a multiprocessor
_MOST_BLOCKS = 4096


class CudaBackend(Backend):
    """Everything runs on CuPy's default stream, because ASTRA takes no other."""

    name = "cuda"

    def __init__(self, precision: str = "single", threads: int | None = None, local_rank: int | None = None) -> None:
        super().__init__(precision, threads)
        try:
            import astra
            import cupy
            import cupyx.scipy.fft
        except ImportError as error:
            raise Unavailable(f"{error.name or error} cannot be imported; it comes with the `gpu` extra.") from None
        try:
            devices = cupy.cuda.runtime.getDeviceCount()
        except cupy.cuda.runtime.CUDARuntimeError as error:
            raise Unavailable(f"CUDA found no device ({error}).") from None
        # Without this question, a 3-D call to an ASTRA that has no GPU kills the process.
        if not devices or not astra.use_cuda():
            raise Unavailable("ASTRA sees no CUDA device.")
        self.device = cupy.cuda.runtime.getDevice() if local_rank is None else local_rank % devices
        cupy.cuda.Device(self.device).use()
        astra.set_gpu_index(self.device)
        self.xp, self.fft = cupy, cupyx.scipy.fft
        name = cupy.cuda.runtime.getDeviceProperties(self.device)["name"].decode()
        driver = cupy.cuda.runtime.driverGetVersion()
        self.identity = f"{name}, driver {driver}, CuPy {cupy.__version__}, ASTRA {astra.__version__}"
        self._functions: dict[str, Any] = {}

    def describe(self) -> str:
        return f"cuda (device {self.device}: {self.identity})"

    def free_memory(self) -> int:
        return int(self.xp.cuda.runtime.memGetInfo()[0] + self.xp.get_default_memory_pool().free_bytes())

    def launch(self, kernel: str, work: tuple[int, int], defines: Defines, **arguments: Any) -> list[float]:
        code = source.load(kernel, defines, self.precision)
        if code.text not in self._functions:
            began = time.perf_counter()
            self._functions[code.text] = self.xp.RawModule(code=code.text, options=OPTIONS).get_function("entry")
            self.compile_seconds += time.perf_counter() - began
        rows, cols = map(int, work)
        blocks = max(1, min(_MOST_BLOCKS, -(-rows * cols // _BLOCK)))
        sums = self.xp.empty((code.sums, blocks * _BLOCK), "float64") if code.sums else None
        values = (rows, cols, sums, *code.bind(arguments, self.dtype, self.xp.ndarray))
        self._functions[code.text]((blocks,), (_BLOCK,), values)
        return [] if sums is None else sums.sum(axis=1).get().tolist()
