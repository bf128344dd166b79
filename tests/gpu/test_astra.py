"""ASTRA on the device: where `auto` takes it, and that none of its failures is silent."""

from contextlib import contextmanager

import numpy as np
import pytest

import ctrecon
from ctrecon.backend.cuda import CudaBackend
from ctrecon.projectors.choose import MATCHED, Choice, choose_projector, make_projector
from ctrecon.projectors.geometry import Grid, orbit
from validation.gpu_agreement import simulation

TURN = np.linspace(0, 2 * np.pi, 12, endpoint=False) + 0.1
FAN = (orbit(TURN, (1, 40), (0.15, 0.15), (8, 12)), Grid((30, 32), 0.1))
CONE = (orbit(TURN, (14, 24), (0.15, 0.15), (8, 12)), Grid((12, 18, 20), 0.1))


def astra_projector(beams, grid):
    return make_projector(beams, grid, CudaBackend(), Choice("astra"))


def ones(projector):
    return [projector.backend.zeros(1, *shape) + 1 for shape in (projector.grid.shape, projector.sinogram_shape)]


def choice_for(geometry, ratio, wanted="auto", precision="single"):
    scan = simulation(geometry, ratio).scan
    choice = choose_projector(scan.acquisitions[0].placement.geometry, scan.grid, CudaBackend(precision), wanted)
    return choice.name, choice.supersampling > 1


@pytest.mark.parametrize(
    ("geometry", "ratio", "wanted", "taken"),
    [
        ("parallel", 0.5, "auto", ("joseph", False)),
        ("parallel", 1, "auto", ("astra", False)),
        ("parallel", 1, MATCHED, ("joseph", False)),
        ("fan", 2, "auto", ("astra", True)),
        ("fan", 4, "auto", ("joseph", False)),
        ("fan", 4, "astra", ("astra", True)),
        ("cone", 1, "auto", ("astra", False)),
        ("cone", 2, "auto", ("joseph", False)),
        ("helical", 0.5, MATCHED, ("astra", False)),
    ],
)
def test_the_choice(geometry, ratio, wanted, taken):
    assert choice_for(geometry, ratio, wanted) == taken


def test_even_the_curved_detectors_pair_is_not_taken_for_very_coarse_voxels():
    beams = orbit(np.linspace(0, 6, 30), (24, 40), (0.15, 0.15), (10, 15), curved=True)
    grids = Grid((12, 20, 20), 0.2), Grid((6, 10, 10), 0.4)
    assert [choose_projector(beams, grid, CudaBackend()).name for grid in grids] == ["astra", "joseph"]


def test_double_precision_is_not_left_to_astra():
    assert choice_for("parallel", 1, precision="double") == ("joseph", False)


@pytest.mark.slow
def test_a_run_with_little_or_no_prior_gets_a_matched_pair():
    scan = simulation("fan", 1).scan
    for options, taken in (({}, "astra"), ({"prior": "none"}, "joseph"), ({"strength": 0.1}, "joseph")):
        assert ctrecon.reconstruct(scan, backend="cuda", iterations=1, **options).settings["projectors"] == [taken]
    results = ctrecon.sweep(scan, [0.1, 2], backend="cuda", iterations=1)
    assert [result.settings["projectors"] for result in results.values()] == [["joseph"]] * 2


@pytest.mark.parametrize(("ratio", "warned"), [(1, False), (0.5, True)])
def test_astra_by_name_is_taken_and_warns_where_it_is_unsound(ratio, warned):
    result = ctrecon.reconstruct(simulation("fan", ratio).scan, backend="cuda", projector="astra", iterations=1)
    assert result.settings["projectors"] == ["astra"]
    assert any("from matched" in warning for warning in result.warnings) == warned


def test_more_views_than_astra_takes_in_a_call():
    beams, grid = orbit(np.linspace(0, 6, 16500), (2, 3), (0.15, 0.15), (8, 12)), Grid((1, 2, 2), 0.1)
    theirs, ours = astra_projector(beams, grid), make_projector(beams, grid, CudaBackend())
    x = theirs.backend.array([[[[1, 2], [4, 8]]]])
    y = ours.forward(x)
    assert np.quantile(np.abs((theirs.forward(x) - y).get()), 0.99) < 0.02 * float(y.max())
    y[:, :16400] = 0  # so that only the last call has anything to give
    assert np.allclose(theirs.adjoint(y).get(), ours.adjoint(y).get(), rtol=0.25)


def test_a_detector_too_wide_for_astra():
    beams, grid = orbit(TURN[:1], (1, 16500), (0.1, 0.1)), Grid((1, 4, 4), 0.1)
    choice = choose_projector(beams, grid, CudaBackend())
    assert (choice.name, choice.reason[:21]) == ("joseph", "ASTRA failed its test")
    with pytest.raises(ctrecon.RunError, match="ASTRA's projector failed") as raised:
        choose_projector(beams, grid, CudaBackend(), "astra")
    assert not isinstance(raised.value, MemoryError)


@contextmanager
def device_filled(cupy):
    blocker = cupy.cuda.runtime.malloc(cupy.cuda.runtime.memGetInfo()[0] - 2048)
    try:
        yield
    finally:
        cupy.cuda.runtime.free(blocker)


@pytest.mark.usefixtures("counters")  # only the emulated device can be filled to the byte
@pytest.mark.parametrize("scan", [FAN, CONE], ids=["fan", "cone"])
@pytest.mark.parametrize("back", [False, True])
def test_a_nearly_full_device(scan, back, monkeypatch):
    projector = astra_projector(*scan)
    cupy, (x, y) = projector.backend.xp, ones(projector)

    def project():
        return (projector.adjoint(y) if back else projector.forward(x)).get()

    wanted = project()
    cupy.empty(1 << 20, "uint8")  # which CuPy's pool keeps
    with device_filled(cupy):
        with monkeypatch.context() as patch:
            patch.setattr(projector.backend, "release_memory", lambda: None)
            with pytest.raises(MemoryError, match=r"ASTRA's projector failed .*out of memory"):
                project()
        assert np.array_equal(project(), wanted)


@pytest.mark.parametrize(("scan", "module"), [(FAN, "projector"), (CONE, "projector3d")], ids=["fan", "cone"])
def test_zeros_with_no_word_in_the_log(scan, module, monkeypatch):
    projector = astra_projector(*scan)
    for name in ("direct_FP", "direct_BP"):
        monkeypatch.setattr(f"astra.{module}.{name}", lambda number, given, out: out.fill(0))
    for project, given in zip((projector.forward, projector.adjoint), ones(projector), strict=True):
        with pytest.raises(ctrecon.RunError, match="only zeros"):
            project(given)


def test_zeros_that_are_right_pass():
    beams, grid = CONE
    above = astra_projector(orbit(TURN, (14, 24), (0.15, 0.15), (8, 12), heights=9), grid)
    x, y = ones(above)
    assert not above.forward(x).any()
    assert not above.adjoint(y).any()
    assert not astra_projector(beams, grid).forward(0 * x).any()
    y[..., 1:] = 0  # a corner of the detector, whose ray misses a small volume
    assert not astra_projector(beams, Grid((4, 4, 4), 0.1)).adjoint(y).any()


def test_a_flipped_axis_is_caught(monkeypatch):
    import astra

    direct = astra.projector3d.direct_FP
    monkeypatch.setattr(astra.projector3d, "direct_FP", lambda n, x, out: direct(n, x[:, ::-1].copy(), out=out))
    assert choose_projector(*CONE, CudaBackend()).name == "joseph"
    with pytest.raises(ctrecon.InputError, match="does not reproduce"):
        choose_projector(*CONE, CudaBackend(), "astra")


def test_astra_is_asked_before_it_is_used(monkeypatch):
    monkeypatch.setattr("astra.use_cuda", lambda: False)
    with pytest.raises(ctrecon.InputError, match="ASTRA sees no"):
        ctrecon.reconstruct(simulation("fan", 1).scan, backend="cuda")
