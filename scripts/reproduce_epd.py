"""Gao, Pan and Chen, "An extended primal-dual algorithm framework for nonconvex problems with application to nonlinear
imaging": Tests 1 to 3, the schemes side by side, and the partial-volume and phase-retrieval operators.

As in the paper, the data are the model's own, on the reconstruction grid. The phantom and the spectra are ours.
reproduce_epd_rate.py runs Test 1 for much longer.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import common
import numpy as np
from scipy.ndimage import gaussian_filter

import ctrecon
from ctrecon.analysis import pictures
from ctrecon.analysis.metrics import total_variation
from ctrecon.backend.ranks import Ranks
from ctrecon.backend.selection import choose_backend
from ctrecon.physics.spectra import expected
from ctrecon.projectors.base import Projector
from ctrecon.projectors.choose import make_projector
from ctrecon.scan.phantom import Phantom
from ctrecon.solvers import EPD, FixedStep, Linearisation, NonlinearSplit, least_squares, nonnegative

Maps = dict[str, np.ndarray]

# The paper's image and detector.
SIDE, COLUMNS, IMAGE_MM, DETECTOR_MM = 128, 181, 100, 141
TUBES = ({"kvp": 80, "filters_mm": {"Al": 2.5}}, {"kvp": 140, "filters_mm": {"Al": 2.5, "Cu": 1}})
BAND_KEV = 5  # the spectra are gathered into bands this wide, since an iteration's cost grows with their number
LEAST_SHARE = 1e-6  # of the photons; a band with fewer is left out
STEP = 0.1  # τ = σ. The paper's 0.2 diverges with these spectra and 180 views
SCHEMES = ("1", "2", "3", "4", "5", "6", "ncpd")
OPERATOR_ITERATIONS = 1500


class Quality(NamedTuple):
    psnr_db: float
    one_minus_ssim: float


class Test(NamedTuple):
    views: int  # at each voltage
    snr_db: float | None
    weight: float  # λ
    iterations: str  # the paper's
    table: dict[str, Quality]  # the paper's


TABLE_5_1 = {
    "water": Quality(94.60, 6.02e-8),
    "bone": Quality(131.86, 7.51e-12),
    "60 keV": Quality(108.34, 4.35e-9),
    "100 keV": Quality(109.96, 3.04e-9),
}
TESTS = {
    "Test 1": Test(180, None, 0, "10⁶", TABLE_5_1),
    "Test 2": Test(180, 27.11, 1e-6, "10⁵", {"60 keV": Quality(69.51, 1.82e-5), "100 keV": Quality(70.01, 1.78e-5)}),
    "Test 3": Test(60, 27.14, 1e-6, "10⁶", {"60 keV": Quality(63.35, 7.75e-5), "100 keV": Quality(64.04, 7.37e-5)}),
}


def matches_table_5_1(psnr: dict[str, float]) -> bool:
    return all(psnr[image] >= theirs.psnr_db for image, theirs in TABLE_5_1.items())


def ssim(a: np.ndarray, b: np.ndarray) -> float:
    """Structural similarity with its usual Gaussian window and constants. Like the paper's PSNR it takes the grey
    values to span one, where `Result.compare` takes the truth's own span."""
    level_floor, detail_floor = 0.01**2, 0.03**2
    mean_a, mean_b, aa, bb, ab = (gaussian_filter(v, sigma=1.5, radius=5) for v in (a, b, a * a, b * b, a * b))
    level = (2 * mean_a * mean_b + level_floor) / (mean_a**2 + mean_b**2 + level_floor)
    detail = (2 * (ab - mean_a * mean_b) + detail_floor) / (aa - mean_a**2 + bb - mean_b**2 + detail_floor)
    return float(np.mean(level * detail))


def banded_spectrum(tube: dict[str, Any]) -> dict[str, Any]:
    """The keys that describe a tube's spectrum, with each band's photons at their mean energy."""
    probe = ctrecon.Scan(
        ["water"], minus_log=np.zeros((4, 4)), axes=["view", "column"], photons=1e6, geometry="parallel",
        angles_deg={"step": 45}, pitch_mm=1, tube=tube, detector={"kind": "counting"},
    )  # fmt: skip
    spectra = probe.acquisitions[0].response.spectra
    band, shares = (spectra.energies // BAND_KEV).astype(int), spectra.shares()[:, 0]
    totals, moments = np.bincount(band, shares), np.bincount(band, shares * spectra.energies)
    kept = totals > LEAST_SHARE
    return {"spectra": totals[kept, None], "energies_keV": moments[kept] / totals[kept]}


@dataclass
class Experiment:
    scan: ctrecon.Scan
    truth: Maps
    data_norm: float  # |g|
    weight: float

    def images(self, maps: Maps) -> Maps:
        """The two maps, and the attenuation in 1/cm that they give at two energies."""
        return maps | {f"{kev} keV": sum(m.at(kev) * maps[m.name] for m in self.scan.materials) for kev in (60, 100)}

    def psnr(self, maps: Maps) -> dict[str, float]:
        """In dB, with a peak of one, as the paper has it."""
        errors = self.images({name: maps[name] - self.truth[name] for name in maps})
        return {name: float(-10 * np.log10(np.mean(error**2))) for name, error in errors.items()}

    def quality(self, maps: Maps) -> dict[str, Quality]:
        found, wanted = self.images(maps), self.images(self.truth)
        return {name: Quality(db, 1 - ssim(found[name], wanted[name])) for name, db in self.psnr(maps).items()}

    def published(self, iterations: int, callback: Callable[[Any], object], scheme: str = "1") -> ctrecon.Result:
        return ctrecon.reconstruct(
            self.scan, solver="epd", published=True, scheme=scheme, sigma=STEP, weight=self.weight,
            iterations=iterations, precision="double", callback=callback,
        )  # fmt: skip


def dual_energy(side: int, test: Test) -> Experiment:
    """Two voltages whose parallel views interleave. A smaller image has fewer views and columns in proportion."""
    views, columns = round(test.views * side / SIDE), round(COLUMNS * side / SIDE)
    image = {"shape": [side, side], "pixel_mm": IMAGE_MM / side}
    acquisitions: list[dict[str, Any]] = [
        {
            "minus_log": np.zeros((views, columns)), "axes": ["view", "column"], "photons": 1e6, "geometry": "parallel",
            "angles_deg": {"start": n * 90 / views, "step": 180 / views}, "pitch_mm": DETECTOR_MM / columns,
            **banded_spectrum(tube),
        }
        for n, tube in enumerate(TUBES)
    ]  # fmt: skip
    empty = ctrecon.Scan(["water", "bone"], image, acquisitions)
    backend, random = choose_backend("cpu", "double", None, Ranks()), np.random.default_rng(0)
    truth = {name: drawn.astype(float).round(6).clip(0) for name, drawn in Phantom("head").draw(empty.grid)[0].items()}
    for keys, acquisition in zip(acquisitions, empty.acquisitions, strict=True):
        projector = make_projector(acquisition.placement.geometry, empty.grid, backend)
        spectra, mu = acquisition.response.spectra.through(empty.materials)
        logs = -np.log(expected(spectra.shares(), mu, projector.forward(backend.array(list(truth.values()))))[0])
        if test.snr_db is not None:
            logs += random.normal(size=logs.shape) * np.sqrt(np.mean(logs**2)) * 10 ** (-test.snr_db / 20)
            del keys["photons"]  # so that the noise is measured
        keys["minus_log"] = logs
    data_norm = float(np.linalg.norm([keys["minus_log"] for keys in acquisitions]))
    return Experiment(ctrecon.Scan(["water", "bone"], image, acquisitions), truth, data_norm, test.weight)


class Trace(NamedTuple):
    passes: list[int]  # each is one forward and one back projection of all views
    psnr_db: list[float]  # at 60 keV
    last: dict[str, Quality]


def traced(experiment: Experiment, limit: int, **options: Any) -> Trace:
    """A run that ends within `limit` passes, those of its start included, or as soon as it has matched Table 5.1."""
    passes: list[int] = []
    psnr_db: list[float] = []
    maps: Maps = {}
    projections = 0

    def counted(method: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            nonlocal projections
            projections += 1
            return method(*arguments)

        return call

    def note(state: Any) -> None:
        done = int(np.ceil(projections / (2 * len(TUBES))))
        if done > limit:
            raise StopIteration
        maps.update(state.materials)
        passes.append(done)
        psnr = experiment.psnr(maps)
        psnr_db.append(psnr["60 keV"])
        if matches_table_5_1(psnr):
            raise StopIteration

    with mock.patch.multiple(Projector, forward=counted(Projector.forward), adjoint=counted(Projector.adjoint)):
        ctrecon.reconstruct(
            experiment.scan, precision="double", iterations=limit, tolerance=0, clean=False, callback=note, **options
        )
    return Trace(passes, psnr_db, experiment.quality(maps))


def the_three_tests(side: int, passes: int, table_passes: int, output: Path) -> None:
    figure, (panels,) = pictures.panels(1, 3)
    rows = []
    for axes, (name, test) in zip(panels, TESTS.items(), strict=True):
        experiment, prior = dual_energy(side, test), "none" if test.snr_db is None else "tv"
        runs = {
            "EPD, published": traced(experiment, passes, solver="epd", published=True, weight=test.weight, sigma=STEP),
            "EPD, default": traced(experiment, passes, solver="epd", nonnegative=True, prior=prior),
        }
        if test.snr_db is None:
            runs["L-BFGS"] = traced(
                experiment, table_passes, solver="lbfgs", prior="none", loss="unweighted", nonnegative=True
            )
        for method, trace in runs.items():
            axes.semilogx(trace.passes, trace.psnr_db, label=method)
            for image, theirs in test.table.items():
                rows.append((f"{name}, {method}: {image}", trace.passes[-1], *trace.last[image], *theirs))
        axes.axhline(test.table["60 keV"].psnr_db, color="k", ls=":", label=f"the paper, after {test.iterations}")
        axes.set(title=name, xlabel="passes", ylabel="PSNR at 60 keV, dB")
        axes.legend(fontsize="x-small")
    titles = ("run", "passes", "PSNR", "1 − SSIM", "the paper's PSNR", "its 1 − SSIM")
    common.finish(rows, figure, output / "epd.png", titles)


def convergence(experiment: Experiment, scheme: str, iterations: int) -> np.ndarray:
    """The paper's RE, RD and RT [measure, iteration]: the relative error, data misfit and error of total variation."""
    truth = np.stack(list(experiment.truth.values()))
    true_tv, found = sum(map(total_variation, truth)), []

    def note(state: Any) -> None:
        f = np.stack(list(state.materials.values()))
        tv = sum(map(total_variation, f))
        misfit = 2 * (state.objective - experiment.weight * tv)
        error = np.linalg.norm(f - truth) / np.linalg.norm(truth)
        found.append((error, misfit / experiment.data_norm**2, abs(tv - true_tv) / true_tv))

    experiment.published(iterations, note, scheme)
    return np.transpose(found)


def the_schemes(side: int, iterations: int, output: Path) -> None:
    """Test 1. The curves all but coincide, so the lower row has each one's ratio to scheme 1's."""
    experiment, measures = dual_energy(side, TESTS["Test 1"]), ("RE", "RD", "RT")
    figure, (top, bottom) = pictures.panels(2, 3)
    curves = {scheme: convergence(experiment, scheme, iterations) for scheme in SCHEMES}
    counts = np.arange(1, iterations + 1)
    for n, measure in enumerate(measures):
        for scheme, curve in curves.items():
            top[n].loglog(counts, curve[n], label=scheme, linewidth=1)
            bottom[n].semilogx(counts, curve[n] / curves["1"][n], linewidth=1)
        top[n].set(xlabel="iteration", ylabel=measure)
        bottom[n].set(xlabel="iteration", ylabel=f"{measure} over scheme 1's")
    top[0].legend(title="scheme", fontsize="x-small", ncols=2)
    rows = [(f"scheme {scheme}", *curve[:, -1].tolist()) for scheme, curve in curves.items()]
    common.finish(rows, figure, output / "epd_schemes.png", (f"after {iterations} iterations", *measures))


def partial_volume(scheme: int, iterations: int) -> list[float]:
    """The relative error at each iteration, for 20 unknowns and 120 pixels that each average three thin rays."""
    unknowns, pixels, rays = 20, 120, 3
    random, errors = np.random.default_rng(3), []
    truth, lengths = random.random(unknowns), random.random((pixels * rays, unknowns))
    matrix = np.where(np.repeat(random.random((pixels, unknowns)) < 0.3, rays, 0), lengths, 0)

    def linearise(y: np.ndarray) -> Linearisation:
        transmitted = np.exp(-y.reshape(pixels, rays))
        shares = transmitted / transmitted.sum(1, keepdims=True)
        return Linearisation(
            np.log(transmitted.mean(1)),
            lambda d: -(shares * d.reshape(pixels, rays)).sum(1),
            lambda u: -(shares * u[:, None]).ravel(),
        )

    step = 1.5 / np.linalg.norm(matrix, 2)  # the shares' own norm is near 1/√3
    block = NonlinearSplit(matrix, linearise, least_squares(linearise(matrix @ truth).value), step)
    solver = EPD(np.zeros(unknowns), [block], FixedStep(step), nonnegative(), scheme=scheme)
    solver.solve(iterations, callback=lambda at: errors.append(np.linalg.norm(at.x - truth) / np.linalg.norm(truth)))
    return errors


def phase_retrieval(scheme: int, iterations: int) -> list[float]:
    """The same for a complex signal of 20 entries, from 160 intensities |⟨a_j, f⟩|². These say nothing of the signal's
    overall phase, so the error is taken at the best one."""
    unknowns, intensities = 20, 160
    random, errors = np.random.default_rng(3), []
    truth = random.normal(size=unknowns) + 1j * random.normal(size=unknowns)
    truth /= np.linalg.norm(truth)
    matrix = (random.normal(size=(intensities, unknowns)) + 1j * random.normal(size=(intensities, unknowns))) / 2**0.5
    data = np.abs(matrix @ truth) ** 2

    def linearise(y: np.ndarray) -> Linearisation:
        return Linearisation(np.abs(y) ** 2, lambda d: 2 * (y.conj() * d).real, lambda u: 2 * y * u)

    def note(solver: EPD) -> None:
        errors.append(float(np.linalg.norm(solver.x - truth * np.exp(1j * np.angle(np.vdot(truth, solver.x))))))

    # Zero is a stationary point, so it starts along the leading eigenvector of Σ g_j a_j a_jᴴ.
    first = np.linalg.eigh(matrix.conj().T @ (data[:, None] * matrix))[1][:, -1] * np.sqrt(data.mean())
    # The Jacobian's norm is bounded at the solution, and the half leaves room for its change along the way.
    step = 0.5 / np.linalg.norm(2 * np.sqrt(data)[:, None] * matrix, 2)
    block = NonlinearSplit(matrix, linearise, least_squares(data), step)
    EPD(first, [block], FixedStep(step), scheme=scheme).solve(iterations, callback=note)
    return errors


def the_other_operators(iterations: int, output: Path) -> None:
    figure, (panels,) = pictures.panels(1, 2)
    problems, rows = {"partial volume": partial_volume, "phase retrieval": phase_retrieval}, []
    for axes, (name, problem) in zip(panels, problems.items(), strict=True):
        curves = {scheme: problem(scheme, iterations) for scheme in range(1, 7)}
        for scheme, errors in curves.items():
            axes.semilogy(range(1, iterations + 1), errors, label=str(scheme), linewidth=1)
        axes.set(title=name.capitalize(), xlabel="iteration", ylabel="relative error")
        axes.legend(title="scheme", fontsize="x-small", ncols=2)
        rows.append((name, iterations, max(errors[-1] for errors in curves.values())))
    common.finish(rows, figure, output / "epd_operators.png", ("operator", "iterations", "worst error of six schemes"))


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--passes", type=int, default=300, help="for each run of EPD in Tests 1 to 3")
    parser.add_argument("--scheme-iterations", type=int, default=100, help="for the schemes side by side")
    parser.add_argument("--table-passes", type=int, default=5000, help="at most, for L-BFGS on Table 5.1")
    arguments = parser.parse_args()
    logging.getLogger("ctrecon").setLevel(logging.ERROR)
    side, passes, table_passes = (24, 60, 1500) if arguments.quick else (SIDE, arguments.passes, arguments.table_passes)
    the_other_operators(OPERATOR_ITERATIONS, arguments.output)
    the_schemes(side, arguments.scheme_iterations, arguments.output)
    the_three_tests(side, passes, table_passes, arguments.output)


if __name__ == "__main__":
    main()
