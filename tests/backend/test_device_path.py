"""The `cuda` back end, as far as it can be proved with no GPU; and with `-m gpu`, on a real one."""

import sys
from types import SimpleNamespace

import fake_astra
import fake_cupy
import numpy as np
import pytest
from conftest import SMALL, SMALL_VOLUME, apart, counts_of, needs, remade, simulated

import ctrecon
from ctrecon.backend import selection, selfcheck
from ctrecon.backend.base import Unavailable
from ctrecon.backend.cuda import CudaBackend
from ctrecon.penalties.base import REGISTRY

KERNELS = {case.kernel: case for case in (*selfcheck.ray_cases(), *selfcheck.image_cases())}
PENALTIES = [kind() for kind in REGISTRY.values()]


@pytest.fixture
def device(monkeypatch, tmp_path):
    adapter = pytest.importorskip("ctrecon.projectors.astra")
    cupyx = SimpleNamespace(scipy=SimpleNamespace(fft=fake_cupy.fft, sparse=fake_cupy.sparse))
    modules = {"cupy": fake_cupy, "astra": fake_astra, "cupyx": cupyx, "cupyx.scipy": cupyx.scipy}
    for name, module in (modules | {f"cupyx.scipy.{key}": value for key, value in vars(cupyx.scipy).items()}).items():
        monkeypatch.setitem(sys.modules, name, module)
    monkeypatch.setattr(adapter, "astra", fake_astra)
    monkeypatch.setattr(fake_astra, "state", SimpleNamespace(**vars(fake_astra.state)))
    monkeypatch.setattr(selection, "assets", SimpleNamespace(cache_folder=lambda: tmp_path))


@pytest.fixture
def trusted(device, monkeypatch):
    monkeypatch.setattr(selfcheck, "check", lambda backend: (0, []))


@pytest.fixture
def nvrtc():
    try:
        import compile_report
    except ImportError:
        needs(False, "needs NVRTC")
    return compile_report


def test_every_kernel_file_has_a_case():
    assert {path.stem for path in ctrecon.io.assets.folder("kernels").glob("*.cu")} == set(KERNELS)


@pytest.mark.parametrize("precision", ["single", "double"])
@pytest.mark.parametrize("kernel", KERNELS)
def test_kernels_compile_for_every_architecture(nvrtc, kernel, precision):
    for architecture in nvrtc.ARCHITECTURES:
        binary, registers, spilled = nvrtc.cubin(KERNELS[kernel], precision, architecture)
        assert binary.startswith(b"\x7fELF")
        assert 0 < registers <= 255
        assert spilled == 0 or precision == "double"


def test_variants_compile(nvrtc):
    for n, case in enumerate(
        (*selfcheck.image_cases(2, PENALTIES), *selfcheck.ray_cases(1, 1, True), *selfcheck.ray_cases(6, 16))
    ):
        assert nvrtc.cubin(case, ("single", "double")[n % 2], 80)[0].startswith(b"\x7fELF")


@pytest.mark.parametrize(("precision", "dims", "extras"), [("single", 3, False), ("double", 2, True)])
def test_entry_points_agree_with_numpy(device, precision, dims, extras):
    for case in (*selfcheck.ray_cases(extras=extras), *selfcheck.image_cases(dims, PENALTIES)):
        assert case.error(CudaBackend(precision)) < selfcheck.KERNEL_TOLERANCE[precision], case.kernel


def test_the_shim_catches_a_wrong_bound_type_or_order(device):
    backend, case = CudaBackend(), KERNELS["penalty"]
    small = backend.zeros(*case.work)
    with pytest.raises(AssertionError, match="wrote past"):
        backend.launch(
            "penalty", (case.work[0] + 1, case.work[1]), case.defines, shape=0, tau=1, w=backend.zeros(999), out=small
        )
    with pytest.raises(TypeError, match="float32"):
        backend.launch("penalty", case.work, case.defines, shape=0, tau=1, w=small.astype(float), out=small)
    (entry,) = backend._functions.values()
    with pytest.raises(AssertionError):
        entry((1,), (1,), (1, 1, None, small, 0.0, 1.0, small))


def test_the_self_check_runs_once_and_catches_a_flipped_axis(device, monkeypatch, caplog):
    fake_astra.state.flip = True
    with pytest.raises(Unavailable, match="cone projector differs"):
        selection.open_backend("cuda")
    fake_astra.state.flip = False
    assert selection.open_backend("cuda").name == "cuda"
    monkeypatch.setattr(selfcheck, "check", None)
    assert selection.open_backend("cuda").name == "cuda"


def test_a_silent_astra_failure_is_an_error(trusted):
    fake_astra.state.failing = True
    with pytest.raises(ctrecon.RunError, match="ASTRA"):
        ctrecon.reconstruct(simulated().scan, backend="cuda")


def test_astra_is_asked_before_it_is_used(device):
    fake_astra.state.gpu = False
    with pytest.raises(ctrecon.InputError, match="ASTRA sees no"):
        ctrecon.reconstruct(simulated().scan, backend="cuda")


def test_each_rank_takes_the_gpu_of_its_local_rank(device):
    assert [(CudaBackend(local_rank=rank).device, fake_astra.state.index) for rank in (1, 6)] == [(1, 1), (2, 2)]


@pytest.mark.parametrize(
    ("phantom", "scanner", "options"),
    [
        (SMALL, "k_edge", {}),
        (SMALL, "dual_kvp", {"prior": "log", "uncertainty": True}),
        (SMALL, "k_edge", {"solver": "epd", "nonnegative": True, "loss": "cauchy", "iterations": 30}),
        (SMALL, "k_edge", {"solver": "mocca", "prior": "log-sum", "inner": 2, "iterations": 12}),
        (SMALL, "k_edge", {"solver": "lbfgs", "prior": "joint-tv", "nonnegative": True, "iterations": 8}),
        (SMALL, "k_edge", {"tv_limit": [170, 0.4], "mean": True, "iterations": 8}),
        (SMALL, "k_edge", {"solver": "two-step"}),
        (SMALL_VOLUME, "cone", {}),
    ],
)
def test_drivers_stay_on_the_device_and_converge_with_an_unmatched_projector(trusted, phantom, scanner, options):
    scan, marks = simulated(phantom, scanner).scan, []
    result = ctrecon.reconstruct(scan, callback=lambda _: marks.append(len(fake_cupy.downloads)), **options)
    assert result.backend == "cuda"
    assert result.converged or "iterations" in options
    assert apart(result, ctrecon.reconstruct(scan, backend="cpu", **options)) < 0.12
    if marks:
        assert max(fake_cupy.downloads[marks[0] : marks[-1]]) <= 6


def test_published_matrix_checkpoint_and_chunks_on_the_device(trusted, data, tmp_path, monkeypatch):
    options = {
        "published": True,
        "weight": 5,
        "precision": "double",
        "checkpoint": tmp_path / "c.h5",
        "checkpoint_every": 2,
    }
    monkeypatch.setattr(fake_cupy.state, "free", 700_000)
    ctrecon.reconstruct(data / "barber_sidky" / "scan.toml", iterations=2, **options)
    result = ctrecon.reconstruct(data / "barber_sidky" / "scan.toml", iterations=3, resume=True, **options)
    assert result.backend == "cuda"
    assert np.allclose(
        list(result.materials.values()), np.load(data / "barber_sidky" / "expected.npz")["x_tv_sigma10"][2], 0, 1e-6
    )


def test_a_scan_takes_device_arrays():
    scan = remade(simulated(), counts=fake_cupy.asarray(counts_of(simulated())))
    assert apart(*(ctrecon.reconstruct(own, iterations=2) for own in (scan, simulated().scan))) == 0


@pytest.mark.gpu
@pytest.mark.parametrize("precision", ["single", "double"])
def test_a_real_gpu_agrees_with_numpy(precision):
    try:
        backend = CudaBackend(precision)
    except Unavailable as error:
        pytest.skip(str(error))
    assert selfcheck.check(backend)[1] == []
    for case in (*selfcheck.ray_cases(extras=True), *selfcheck.image_cases(2, PENALTIES)):
        assert case.error(backend) < selfcheck.KERNEL_TOLERANCE[precision], case.kernel
    for scan in (simulated().scan, simulated(SMALL_VOLUME, "cone").scan):
        assert apart(*(ctrecon.reconstruct(scan, backend=name, precision=precision) for name in ("cuda", "cpu"))) < 0.12
