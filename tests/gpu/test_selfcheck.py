"""The self-check, and the choice of a device."""

from types import SimpleNamespace

import pytest

from ctrecon.backend import selection, selfcheck
from ctrecon.backend.base import Unavailable
from ctrecon.backend.cuda import CudaBackend
from ctrecon.io import assets
from ctrecon.penalties.base import REGISTRY


@pytest.mark.slow
def test_every_variant_of_the_kernels_in_double_precision():
    penalties = [kind() for kind in REGISTRY.values()]
    for case in (*selfcheck.ray_cases(extras=True), *selfcheck.image_cases(2, penalties)):
        assert case.error(CudaBackend("double")) < selfcheck.KERNEL_TOLERANCE["double"], case.kernel


@pytest.mark.slow
def test_the_benchmark_checks_and_times_every_kernel_and_both_projectors(cli, monkeypatch):
    monkeypatch.setattr("ctrecon.cli.doctor.NAMES", ("cuda",))
    monkeypatch.setattr("ctrecon.cli.timing._LONG_ENOUGH", 0)
    text = cli("doctor", "--benchmark")
    assert "auto takes: cuda" in text
    kernels = {path.stem for path in assets.folder("kernels").glob("*.cu")} - {"joseph_forward", "joseph_back"}
    ways = [f"{name}, curved cone, {way}" for name in ("joseph", "astra") for way in ("forward", "back")]
    for name in (*kernels, *ways, "cuBLAS", "cuFFT"):
        (line,) = (line for line in text.splitlines() if line.startswith(name + "  "))
        assert " ok " in line
        assert float(line.split()[-1].replace(",", "")) > 0


def test_doctor_names_each_library_that_fails(cli, monkeypatch):
    def absent(*arguments, **keywords):
        raise ImportError("no such library")

    import astra

    direct = astra.projector3d.direct_FP
    monkeypatch.setattr(astra.projector3d, "direct_FP", lambda n, x, out: direct(n, x[:, ::-1].copy(), out=out))
    for function in ("cupyx.scipy.fft.dctn", "cupyx.scipy.sparse.csr_matrix"):
        monkeypatch.setattr(function, absent)
    monkeypatch.setattr("ctrecon.cli.doctor.NAMES", ("cuda",))
    text = cli("doctor", status=1)
    for fault in ("cuFFT failed (ImportError: no such", "cuSPARSE failed", "astra, cone differs", "takes: nothing"):
        assert fault in text
    assert "joseph" not in text


def test_a_device_is_checked_once_and_again_when_its_libraries_change(monkeypatch, tmp_path):
    monkeypatch.setattr(selection, "assets", SimpleNamespace(cache_folder=lambda: tmp_path, folder=assets.folder))
    monkeypatch.setattr(selfcheck, "check", lambda backend, astra: (0, []))
    assert selection.open_backend("cuda").name == "cuda"
    monkeypatch.setattr(selfcheck, "check", lambda backend, astra: (1, ["cuBLAS failed"]))
    assert selection.open_backend("cuda").name == "cuda"
    monkeypatch.setattr(selection, "cuda_packages", lambda: ["another"])
    for _ in range(2):
        with pytest.raises(Unavailable, match="self-check: cuBLAS failed"):
            selection.open_backend("cuda")


def test_each_rank_takes_the_gpu_of_its_local_rank(monkeypatch):
    import cupy

    taken, device, properties = [], cupy.cuda.Device, cupy.cuda.runtime.getDeviceProperties(0)
    monkeypatch.setattr(cupy.cuda.runtime, "getDeviceCount", lambda: 4)
    monkeypatch.setattr(cupy.cuda.runtime, "getDeviceProperties", lambda number: properties)
    monkeypatch.setattr(cupy.cuda, "Device", lambda number=None: taken.append(number) or device())
    monkeypatch.setattr("astra.set_gpu_index", taken.append)
    monkeypatch.setattr("cupy.cuda.runtime.deviceGetPCIBusId", lambda device: f"0000:0{device}:00.0")
    assert [CudaBackend(local_rank=rank).device for rank in (1, 6)] == [1, 2]
    assert [number for number in taken if number is not None] == [1, 1, 2, 2]


def test_a_full_device_is_not_called_faulty(cli, monkeypatch):
    import cupy

    def full(backend):
        raise cupy.cuda.memory.OutOfMemoryError(1000, 0)

    monkeypatch.setattr(selfcheck, "_array_error", full)
    monkeypatch.setattr("ctrecon.cli.doctor.NAMES", ("cuda",))
    assert "unavailable  the GPU has too little free memory" in cli("doctor")
