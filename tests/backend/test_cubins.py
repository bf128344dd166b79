"""Every kernel compiles to machine code, which needs no GPU. What the kernels do is tested in tests/gpu."""

import pytest
from conftest import needs

from ctrecon.backend import selfcheck
from ctrecon.io import assets
from ctrecon.penalties.base import REGISTRY
from validation import cubins

KERNELS = cubins.kernels()
PENALTIES = [kind() for kind in REGISTRY.values()]


@pytest.fixture(autouse=True)
def nvrtc():
    needs(cubins.available(), "needs NVRTC")


def test_every_kernel_file_is_listed():
    assert {path.stem for path in assets.folder("kernels").glob("*.cu")} == set(KERNELS)


@pytest.mark.parametrize(("precision", "architectures"), [("single", (70, 90)), ("double", (80,))])
@pytest.mark.parametrize("kernel", KERNELS)
def test_kernels_compile_from_the_oldest_architecture_to_the_newest(kernel, precision, architectures):
    """`scripts/compile_report.py` takes each architecture in both precisions."""
    for architecture in architectures:
        built = cubins.cubin(kernel, KERNELS[kernel], precision, architecture)
        assert built.binary.startswith(b"\x7fELF")
        assert 0 < built.registers <= 255
        assert built.spilled == 0 or (precision == "double" and not kernel.startswith("joseph"))


@pytest.mark.parametrize("kernel", ["joseph_forward", "joseph_back"])
def test_the_projectors_keep_to_registers_in_every_geometry(kernel):
    for dims in (2, 3):
        for parallel, curved in ((True, False), (False, False), (False, True)):
            defines = KERNELS[kernel] | {"MATERIALS": 6, "DIMS": dims, "PARALLEL": parallel, "CURVED": curved}
            built = cubins.cubin(kernel, defines, "single", 80)
            assert (built.spilled, built.stack) == (0, 0), defines


@pytest.mark.slow
def test_variants_compile():
    cases = (*selfcheck.image_cases(2, PENALTIES), *selfcheck.ray_cases(1, 1, True), *selfcheck.ray_cases(6, 16))
    for n, case in enumerate(cases):
        assert cubins.cubin(case.kernel, case.defines, ("single", "double")[n % 2], 80).binary.startswith(b"\x7fELF")
