"""The kernels compiled by CuPy, a thread to an item."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from ctrecon.arrays import Scalar
from ctrecon.backend import cupy_cache, source
from ctrecon.backend.base import Backend, Defines, Unavailable
from ctrecon.backend.conveyor import Conveyor, PinnedStore
from ctrecon.backend.cosine import CosineFilter
from ctrecon.backend.pool import pool_of
from ctrecon.backend.scalars import DeviceAlgebra

OPTIONS = ("--std=c++17",)
_BLOCK = 128  # threads; at 255 registers each, a block still fits a multiprocessor
_MOST_BLOCKS = 4096
_FFT_PLANS = 2  # that are kept, each with its workspace: one forwards and one back
# How the runtime, the driver and the libraries say that the device is full. CuPy's pool raises MemoryError.
_FULL = ("cudaErrorMemoryAllocation", "CUDA_ERROR_OUT_OF_MEMORY", "_ALLOC_FAILED")
_MOST_SUMS = 128  # of one kernel
_SUMS = np.dtype([("totals", np.uintp), ("shares", np.uintp), ("arrived", np.uintp)])  # as in device_lanes.cuh


class CudaBackend(Backend):
    """Everything runs on CuPy's default stream, because ASTRA takes no other."""

    name = "cuda"
    algebra: DeviceAlgebra

    def __init__(self, precision: str = "single", threads: int | None = None, local_rank: int | None = None) -> None:
        super().__init__(precision, threads)
        cupy_cache.find_folder()
        try:
            import astra
            import cupy
            import cupyx.scipy.fft
        except ImportError as error:
            raise Unavailable(f"{error.name or error} cannot be imported; it comes with the `gpu` extra.") from None
        cupy_cache.tolerate_faults(cupy)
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
        properties = cupy.cuda.runtime.getDeviceProperties(self.device)
        name = properties["name"].decode()
        self.address = cupy.cuda.runtime.deviceGetPCIBusId(self.device), properties["uuid"]
        self.shared_memory = max(properties["sharedMemPerBlock"], properties["sharedMemPerBlockOptin"])
        driver = cupy.cuda.runtime.driverGetVersion()
        self.identity = f"{name}, driver {driver}, CuPy {cupy.__version__}, ASTRA {astra.__version__}"
        self._functions: dict[str, Any] = {}
        self._arrived = cupy.zeros(_MOST_SUMS, "uint32")
        self.algebra, self.pool = DeviceAlgebra(self), pool_of(cupy, self.device)

    def describe(self) -> str:
        return f"cuda (device {self.device}: {self.identity})"

    def free_memory(self) -> int:
        """What a pool keeps after that are pieces of blocks in use, which no run can count on."""
        self.release_memory()
        return int(self.xp.cuda.runtime.memGetInfo()[0])

    def waiting_stores(self) -> Callable[[], PinnedStore]:
        return Conveyor(self.xp).new_store

    def keep_within(self, budget: float) -> None:
        self.pool.budget = budget

    def is_full(self, error: BaseException) -> bool:
        return isinstance(error, MemoryError) or any(word in str(error) for word in _FULL)

    def release_memory(self) -> None:
        self.xp.fft.config.get_plan_cache().clear()
        self.pool.release()
        self.xp.get_default_memory_pool().free_all_blocks()

    @contextmanager
    def active(self) -> Iterator[None]:
        """Arrays come from our pool meanwhile. What the device was given is given back at the end."""
        plans = self.xp.fft.config.get_plan_cache()
        usual = plans.get_size()
        self.release_memory()
        plans.set_size(_FFT_PLANS)
        try:
            with super().active(), self.xp.cuda.using_allocator(self.pool.allocate):
                yield
        finally:
            plans.set_size(usual)
            self.pool.budget = math.inf
            self.xp.cuda.runtime.deviceSynchronize()  # a conveyor's copies must end before their arrays do
            self.release_memory()

    def cosine_filter(self, shape: tuple[int, ...]) -> CosineFilter | None:
        return CosineFilter(self, shape) if CosineFilter.fits(self, shape) else None

    def launch(self, kernel: str, work: tuple[int, int], defines: Defines, **arguments: Any) -> list[float]:
        return [float(total) for total in self.enqueue(kernel, work, defines, **arguments)]

    def enqueue(self, kernel: str, work: tuple[int, int], defines: Defines, **arguments: Any) -> Sequence[Scalar]:
        blocks = max(1, min(_MOST_BLOCKS, -(-int(work[0]) * int(work[1]) // _BLOCK)))
        return self.launch_blocks(kernel, work, defines, blocks, _BLOCK, 0, **arguments)

    def launch_blocks(
        self,
        kernel: str,
        work: tuple[int, int],
        defines: Defines,
        blocks: int,
        threads: int,
        shared: int,
        **arguments: Any,
    ) -> Sequence[Scalar]:
        """With that many blocks, of at most that many threads, and `shared` bytes of dynamic shared memory each."""
        code = source.load(kernel, defines, self.precision)
        function, most_threads = self._function(code.text, shared)
        bound = code.bind(arguments, self.dtype, self.xp.ndarray)
        totals, places = self.algebra.new_scalars(code.sums) if code.sums else [], np.zeros(1, _SUMS)
        if totals:
            assert code.sums <= _MOST_SUMS
            shares = self.xp.empty((code.sums, blocks), "float64")
            places[0] = (totals[0].array.data.ptr, shares.data.ptr, self._arrived.data.ptr)
        function((blocks,), (min(threads, most_threads),), (*map(int, work), places, *bound), shared_mem=shared)
        return totals

    def _function(self, text: str, shared: int) -> tuple[Any, int]:
        """The compiled kernel, and how many threads its registers allow in a block."""
        if text not in self._functions:
            began = time.perf_counter()
            function = self.xp.RawModule(code=text, options=OPTIONS).get_function("entry")
            if shared:
                function.max_dynamic_shared_size_bytes = shared
            self._functions[text] = function, function.max_threads_per_block
            self.compile_seconds += time.perf_counter() - began
        return self._functions[text]
