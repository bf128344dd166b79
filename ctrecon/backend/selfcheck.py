"""Runs every library, kernel and projector of a back end on small seeded inputs, beside NumPy."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np
import scipy.fft
import scipy.sparse

from ctrecon.arrays import Array, mix, to_host
from ctrecon.backend import loop_checks, ray_checks
from ctrecon.backend.base import Backend, Unavailable
from ctrecon.backend.plain import NumpyBackend
from ctrecon.penalties import L1, Cauchy, Log, Penalty
from ctrecon.projectors.choose import Choice, make_projector
from ctrecon.projectors.geometry import Grid, MatrixRays, orbit
from ctrecon.projectors.plain import PlainProjector

KERNEL_TOLERANCE = {"single": 2e-3, "double": 1e-8}
ASTRA_TOLERANCE = 0.08  # it interpolates in other ways; a flipped or transposed layout is far beyond this
# The detector's rows, the source's distances to the axis and the detector, and whether that is curved.
GEOMETRIES = {
    "parallel": (1, None, False),
    "fan": (1, (9.0, 14.0), False),
    "curved fan": (1, (9.0, 14.0), True),
    "parallel stack": (16, None, False),
    "cone": (16, (9.0, 14.0), False),
    "curved cone": (16, (9.0, 14.0), True),
}
_LONGEST_CAUSE = 300  # characters


@dataclass(frozen=True)
class Case:
    kernel: str
    work: tuple[int, int]
    defines: dict[str, Any]
    arguments: dict[str, Any]

    def run(self, backend: Backend) -> list[np.ndarray]:
        """The sums that the kernel reports, and every array as it leaves it."""
        given = {k: backend.array(v.copy()) if isinstance(v, np.ndarray) else v for k, v in self.arguments.items()}
        sums = backend.launch(self.kernel, self.work, self.defines, **given)
        return [*map(np.array, sums), *(to_host(v) for v in given.values() if hasattr(v, "flags"))]

    def error(self, backend: Backend) -> float:
        pairs = zip(self.run(backend), self.run(NumpyBackend("double")), strict=True)
        return _worst(_relative(found, wanted) for found, wanted in pairs)


def _relative(found: np.ndarray, wanted: np.ndarray) -> float:
    return float(np.linalg.norm(found - wanted) / (np.linalg.norm(wanted) + 1e-30))


def _worst(errors: Iterable[float]) -> float:
    """NaN if any is."""
    return float(np.max(list(errors)))


def ray_cases(materials: int = 3, bins: int = 5, extras: bool = False) -> Iterator[Case]:
    """`extras` turns on spectra for each pixel, scatter, a robust loss and the scaled, mirrored update."""
    random, work, energies = np.random.default_rng(1), (3, 37), 12

    def field(*leading: int) -> np.ndarray:
        return random.random((*leading, *work))

    mu, spectra = (
        random.random((energies, materials)) + 0.1,
        random.random((energies, bins, *(work[1:] if extras else ()))) ** 6,
    )
    beam = {"mu": mu, "spectra": spectra / spectra.sum(0), "energies": energies}
    data = beam | {
        "signal": field(bins) * (field(bins) > 0.1),
        "weights": 50 * field(bins),
        "scatter": 0.1 * field(bins) if extras else None,
    }
    sizes = {"MATERIALS": materials, "BINS": bins, "PER_PIXEL": extras, "SCATTER": extras, "PENALTY": None}
    robust = sizes | {"PENALTY": Cauchy() if extras else None}
    loss, y = {"width": 3, "shape": 0}, field(materials) - 0.3
    for order in (2, 3):
        outputs = {"gradient": 0 * y, "curvature": 0 * field(materials, materials)}
        yield Case("ray_likelihood", work, robust | {"ORDER": order}, data | loss | outputs | {"y": y})
    split = {
        "matrix": 9 * np.eye(materials) + 1,
        "scale": field() + 0.5,
        "about": y + 0.1,
        "u": field(materials),
        "reflected": 0 * y,
    }
    yield Case("ray_split", work, robust | {"MIRROR": extras, "SCALED": extras}, data | loss | split | {"target": y})
    yield Case("ray_newton", work, sizes, data | {"steps": 3, "sigma": 5 + field(), "target": y + 0.1, "y": y})
    damping = {"typical": mu.mean(0), "ridge": np.full(materials, 5.0)}
    yield from (Case(*case) for case in ray_checks.cases(sizes, data, damping, y))
    yield Case(
        "ray_log_model",
        work,
        sizes | {"ORDER": 1},
        beam | {"y": 30 * y, "value": 0 * field(bins), "jacobian": 0 * field(bins, materials)},
    )


def image_cases(dims: int = 3, penalties: Iterable[Penalty] = (L1(), Log())) -> Iterator[Case]:
    random, shape = np.random.default_rng(2), (3, 5, 19)[-dims:]
    work = (int(np.prod(shape[:-1])), shape[-1])
    x, edges = random.normal(size=(2, *shape)), random.normal(size=(2, dims, *shape))
    for adjoint in (False, True):
        yield Case(
            "differences",
            work,
            {"DIMS": dims, "ADJOINT": adjoint},
            {"materials": 2, "height": 5, "x": x, "edges": edges},
        )
    for n, penalty in enumerate(penalties):
        arguments = {"shape": penalty.shape, "tau": 0.7, "w": 3 * x[0], "out": 0 * x[0]}
        yield Case("penalty", work, {"PENALTY": penalty, "PROX": True}, arguments)
        tables = {"weight": np.array([0.6, 0.6]), "scale": np.array([1.0, 2.0]), "sigma": np.array([1.5, 6.0])}
        arguments = {
            "materials": 2,
            "first": 1,
            "last": work[0] - 1,
            "shape": penalty.shape,
            "target": edges,
            "u": edges[::-1] / 2,
            "reflected": 0 * edges,
        }
        groups = {"GROUP_M": 2 - n % 2, "GROUP_D": 1 if n % 3 == 1 else dims}
        yield Case("edge_split", work, {"PENALTY": penalty, "DIMS": dims} | groups, arguments | tables)
    yield from _aligned_cases(random, work, shape)
    yield from (Case(*case) for case in loop_checks.cases(dims))
    cameras = np.array([[0.9, 0.2, 0, 1], [0.01, 0, 1.1, 0.3], [0, 0.02, 0, 1]]) + 0.01 * random.random((4, 3, 4))
    tall = 5 if dims == 3 else 1
    arguments = {
        "cameras": cameras,
        "shares": np.ones(4),
        "views": random.random((2, 4, tall, 23)),
        "image": x,
        "seen": 0 * x[0],
    }
    yield Case(
        "smear", work, {"MATERIALS": 2, "DIMS": dims}, arguments | {"height": 5, "count": 4, "tall": tall, "wide": 23}
    )


def _aligned_cases(random: np.random.Generator, work: tuple[int, int], shape: tuple[int, ...]) -> Iterator[Case]:
    materials, dims = 3, len(shape)
    sizes = {"MATERIALS": materials, "DIMS": dims}
    pure = np.triu(np.ones((materials, materials))).T / np.sqrt(np.arange(1, materials + 1))[:, None]
    # Edges that run along the second material, and some noise.
    edges = np.multiply.outer(pure[1], random.normal(size=(dims, *shape)))
    edges += 0.2 * random.normal(size=edges.shape)
    line = 1 + random.random((materials, *shape))
    learnt = {"line": line / np.linalg.norm(line, axis=0), "across": 0.5 + random.random(shape)}
    arguments = {"sigma": 1.5, "along": 0.8, "target": edges, "u": edges[::-1] / 2, "reflected": 0 * edges}
    yield Case("aligned_split", work, sizes | {"UPDATE": True}, arguments | learnt)
    arguments = {"height": shape[-2], "lean": 0.02, "snap": 2, "snap_width": 0.1, "weight": 3, "knee": 0.7}
    window = {"REACH": 3, "SLICES": 0} if dims == 2 else {"REACH": 2, "SLICES": 2}
    arguments |= {"first": 0, "last": work[0], "hidden": 0.9, "whitening": pure.T.copy(), "pure": pure}
    images = {"x": 0.1 * random.normal(size=line.shape), "u": edges}
    yield Case("aligned_line", work, sizes | window, arguments | learnt | images)


def _blas_error(backend: Backend) -> float:
    """Products of matrices and of vectors."""
    random = np.random.default_rng(3)
    matrix, fields = random.random((3, 3)), random.random((3, 500))
    products = (mix, lambda m, f: mix(m[:1], f), lambda m, f: m[0] @ f, lambda m, f: f @ f.T, lambda m, f: f[0] @ f[1])
    given = backend.array(matrix), backend.array(fields)
    return _worst(_relative(to_host(product(*given)), product(matrix, fields)) for product in products)


def _fft_error(backend: Backend) -> float:
    """The transforms of filtered back projection and of the preconditioner."""
    images, errors = np.random.default_rng(4).random((2, 12, 15)), []
    for there, back, keywords in (("rfft", "irfft", {"n": 30}), ("dctn", "idctn", {"axes": (1, 2), "norm": "ortho"})):
        found, wanted = backend.array(images), images
        for name in (there, back):
            found, wanted = getattr(backend.fft, name)(found, **keywords), getattr(scipy.fft, name)(wanted, **keywords)
            errors.append(_relative(to_host(found), wanted))
    return _worst(errors)


def _sparse_error(backend: Backend) -> float:
    random = np.random.default_rng(5)
    matrix = random.random((30, 20)) * (random.random((30, 20)) < 0.3)
    projector = make_projector(MatrixRays(scipy.sparse.csr_matrix(matrix)), Grid((4, 5), 1), backend)
    x = random.random(20)
    lines = projector.forward(backend.array(x.reshape(1, 4, 5)))
    found = to_host(lines).ravel(), to_host(projector.adjoint(lines)).ravel()
    return _worst(map(_relative, found, (matrix @ x, matrix.T @ matrix @ x)))


def _array_error(backend: Backend) -> float:
    """Arithmetic, reductions and indexing, which CuPy compiles as it meets them."""
    values = np.random.default_rng(6).random((3, 700))
    operations: tuple[Callable[[Array], Array], ...] = (
        lambda v: np.where(v > 0.5, np.exp(v), np.hypot(1, v)),
        lambda v: v.sum(0) * v.mean() / v.max(),
        lambda v: np.cumsum(v, 1),
        lambda v: np.stack([v[0], v[2]])[:, v[1] > 0.5],
    )
    return _worst(_relative(to_host(each(backend.array(values))), each(values)) for each in operations)


def _projector_error(backend: Backend, projector: str, geometry: str) -> float:
    """On a lopsided blob, forwards and back."""
    rows, distances, curved = GEOMETRIES[geometry]
    grid = Grid((20, 24) if rows == 1 else (12, 20, 24), 0.1)
    angles = np.linspace(0, 2 * np.pi, 24, endpoint=False) + 0.1
    beams = orbit(angles, (rows, 36), (0.13, 0.13) if distances else (0.1, 0.1), distances, curved=curved)
    x, y, z = grid.coordinates()
    blob = np.exp(-8 * ((x - 0.4) ** 2 + (y - 0.3) ** 2 + 2 * (z - 0.15) ** 2)).reshape(grid.shape)
    blob = np.stack([blob, blob[..., ::-1], blob[..., ::-1, :]])  # one material alone may take another kernel
    plain, checked = (
        PlainProjector(beams, grid, NumpyBackend("double")),
        make_projector(beams, grid, backend, Choice(projector)),
    )
    lines = plain.forward(blob)
    found = to_host(checked.forward(backend.array(blob))), to_host(checked.adjoint(backend.array(lines)))
    return _worst(map(_relative, found, (lines, plain.adjoint(lines))))


def astra_geometries(backend: Backend) -> list[str]:
    """Those that ASTRA projects on this back end."""
    if backend.name == "cuda":
        return list(GEOMETRIES)
    return ["parallel", "fan"] if find_spec("astra") else []


@dataclass(frozen=True)
class Finding:
    name: str
    error: float  # relative to NumPy in double precision
    tolerance: float
    failure: str = ""  # what was raised, if the check did not run

    @property
    def fault(self) -> str:
        if self.failure:
            return f"{self.name} failed ({self.failure})"
        return "" if self.error <= self.tolerance else f"{self.name} differs from NumPy by {self.error:.2g}"


def findings(backend: Backend, astra: bool = True) -> list[Finding]:
    """One for each library, kernel and projector."""
    found: list[Finding] = []

    def attempt(name: str, measure: Callable[[], dict[str, float]], tolerance: float) -> None:
        try:
            found.extend(Finding(each, error, tolerance) for each, error in measure().items())
        except Exception as error:  # compilers, CuPy and ASTRA each have their own errors
            if backend.name == "cuda" and backend.is_full(error):
                raise Unavailable("the GPU has too little free memory even for its self-check.") from None
            cause = " ".join(f"{type(error).__name__}: {error}".split())
            found.append(Finding(name, np.inf, tolerance, cause[:_LONGEST_CAUSE]))

    def single(name: str, measure: Callable[[Backend], float], tolerance: float) -> None:
        attempt(name, lambda: {name: measure(backend)}, tolerance)

    tolerance, prefix = KERNEL_TOLERANCE[backend.precision], "cu" if backend.name == "cuda" else ""
    single("array arithmetic", _array_error, tolerance)
    for library, measure in (("BLAS", _blas_error), ("FFT", _fft_error), ("SPARSE", _sparse_error)):
        single(prefix + library, measure, tolerance)
    cases = (*ray_cases(), *image_cases())
    for kernel in dict.fromkeys(case.kernel for case in cases):
        single(kernel, partial(_kernel_error, [case for case in cases if case.kernel == kernel]), tolerance)
    attempt("the solver's loop", partial(loop_checks.errors, backend), tolerance)
    for geometry in GEOMETRIES:
        single(f"joseph, {geometry}", partial(_projector_error, projector="joseph", geometry=geometry), tolerance)
    for geometry in astra_geometries(backend) if astra else []:
        single(f"astra, {geometry}", partial(_projector_error, projector="astra", geometry=geometry), ASTRA_TOLERANCE)
    return found


def _kernel_error(cases: list[Case], backend: Backend) -> float:
    return _worst(case.error(backend) for case in cases)


def summary(found: list[Finding]) -> tuple[float, list[str]]:
    """The largest relative error of all but ASTRA's projectors, and what is at fault."""
    worst = _worst(finding.error for finding in found if finding.tolerance < ASTRA_TOLERANCE)
    return worst, [finding.fault for finding in found if finding.fault]


def check(backend: Backend, astra: bool = True) -> tuple[float, list[str]]:
    return summary(findings(backend, astra))
