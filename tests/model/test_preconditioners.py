"""The Fourier preconditioner against its definition, whole and in slabs."""

from types import SimpleNamespace

import numpy as np
import pytest
import scipy.fft
from neighbours import on_threads

from ctrecon.backend import loop_checks
from ctrecon.backend.cpu import CpuBackend
from ctrecon.backend.plain import NumpyBackend
from ctrecon.model.preconditioners import Diagonal, Fourier
from ctrecon.projectors.geometry import Grid
from ctrecon.slabs import SlabArray, Slabs, collect

DATA = np.array([[2.0, 0.5, 0.1], [0.5, 1, 0.2], [0.1, 0.2, 3]])
SIGMA = np.diag([0.0, 0.4, 900])  # no coupling of slices, some, and one that reaches through the volume many times
STEP = 0.3


def gradient_on(shape):
    return np.random.default_rng(0).normal(size=(3, *shape)) + 0.3


def by_definition(gradient):
    """A matrix across the materials is inverted at each frequency of the whole image."""
    shape, axes = gradient.shape[1:], range(1, gradient.ndim)
    frequencies = np.meshgrid(*(np.arange(n) / (2 * n) for n in shape), indexing="ij")
    radius = np.sqrt(frequencies[-1] ** 2 + frequencies[-2] ** 2 + (np.pi * max(shape[-2:])) ** -2)
    laplacian = sum(2 - 2 * np.cos(2 * np.pi * f) for f in frequencies)
    matrices = np.multiply.outer(STEP / (np.pi * radius), DATA) + np.multiply.outer(laplacian, SIGMA)
    modes = np.moveaxis(scipy.fft.dctn(gradient, axes=axes), 0, -1)
    return scipy.fft.idctn(np.moveaxis(np.linalg.solve(matrices, modes[..., None])[..., 0], -1, 0), axes=axes)


def problem_on(shape, backend):
    return SimpleNamespace(grid=Grid(shape, 0.1), backend=backend)


def fourier(shape, backend):
    return Fourier(problem_on(shape, backend), DATA, STEP, SIGMA)


@pytest.mark.parametrize("shape", [(17, 40), (2, 3, 5), (11, 33, 36)])
@pytest.mark.parametrize(("kind", "precision"), [(NumpyBackend, "double"), (CpuBackend, "single")])
def test_fourier_inverts_its_symbol(shape, kind, precision):
    backend, gradient = kind(precision), gradient_on(shape)
    found, wanted = fourier(shape, backend)(backend.array(gradient)), by_definition(gradient)
    for one, other in zip(found, wanted, strict=True):
        assert np.abs(one - other).max() < (1e-11 if precision == "double" else 2e-5) * np.abs(other).max()


@pytest.mark.parametrize("shape", [(1, 1), (2, 7), (31, 64), (75, 49), (129, 130), (3, 4099)])
@pytest.mark.parametrize("threads", [1, 2])
def test_the_cpu_transforms_lines_of_any_length(shape, threads):
    assert loop_checks.filter_error(CpuBackend(threads=threads), shape) < 1e-6


@pytest.mark.parametrize(("thickness", "allowance"), [(1, np.inf), (4, 0), (20, np.inf)])
def test_slabs_change_nothing(thickness, allowance):
    shape, backend = (11, 6, 9), NumpyBackend("double")
    slabs, gradient = Slabs(shape, thickness, allowance=allowance), gradient_on(shape)
    split, weights = SlabArray.of(slabs, gradient), 1 + gradient[0] ** 2
    assert np.allclose(collect(fourier(shape, backend).descent(split)), -by_definition(gradient), 0, 1e-10)
    diagonal = Diagonal(problem_on(shape, backend), DATA, SIGMA, 0 * DATA, SlabArray.of(slabs, weights), 2)
    matrices = np.multiply.outer(weights, DATA) + 2 * SIGMA
    assert np.allclose(np.einsum("...mk,k...->m...", matrices, collect(diagonal(split))), gradient)


def test_ranks_need_only_planes_from_their_neighbours():
    shape = (14, 6, 9)
    gradient = gradient_on(shape)

    def share(ranks):
        return fourier(shape, NumpyBackend("double"))(SlabArray.of(Slabs(shape, 3, ranks=ranks), gradient)).resident

    assert np.allclose(np.concatenate(on_threads(3, share), 1), by_definition(gradient), 0, 1e-10)
