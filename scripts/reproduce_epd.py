"""Gao, Pan and Chen, "An extended primal-dual algorithm framework for nonconvex problems with application to nonlinear
imaging": Tests 1 to 3, Table 5.1, and the partial-volume and phase-retrieval operators.

As in the paper, the data are the model's own, on the reconstruction grid. The phantom and the spectra are ours.
"""

import logging
from unittest import mock

import common
import numpy as np
from scipy.special import logsumexp, softmax

import ctrecon
from ctrecon.analysis import pictures
from ctrecon.backend.ranks import Ranks
from ctrecon.physics.spectra import expected
from ctrecon.projectors.base import Projector
from ctrecon.projectors.choose import make_projector
from ctrecon.scan.phantom import Phantom
from ctrecon.selection import choose_backend
from ctrecon.solvers import EPD, FixedStep, Linearisation, NonlinearSplit, least_squares, nonnegative

TUBES = ({"kvp": 80, "filters_mm": {"Al": 2.5}}, {"kvp": 140, "filters_mm": {"Al": 2.5, "Cu": 1}})
TABLE = {"water": 94.60, "bone": 131.86, "60 keV": 108.34, "100 keV": 109.96}
# Views of each voltage, signal-to-noise ratio in dB, TV's weight, and the paper's iterations and PSNR.
TESTS = {
    "Test 1": (180, None, 0, "10⁶", TABLE),
    "Test 2": (180, 27.11, 1e-6, "10⁵", {"60 keV": 69.51, "100 keV": 70.01}),
    "Test 3": (60, 27.14, 1e-6, "10⁶", {"60 keV": 63.35, "100 keV": 64.04}),
}


def dual_energy(side: int, views: int, snr_db: float | None) -> tuple[ctrecon.Scan, dict]:
    """A 10 cm image, and two voltages whose parallel views interleave."""
    columns, image = round(181 * side / 128), {"shape": [side, side], "pixel_mm": 100 / side}
    acquisitions = [
        {
            "minus_log": np.zeros((views, columns)), "axes": ["view", "column"], "photons": 1e6, "geometry": "parallel",
            "angles_deg": {"start": n * 90 / views, "step": 180 / views}, "pitch_mm": 141 / columns,
            "tube": tube, "detector": {"kind": "counting"},
        }
        for n, tube in enumerate(TUBES)
    ]  # fmt: skip
    scan, backend = (
        ctrecon.Scan(["water", "bone"], image, acquisitions),
        choose_backend("auto", "double", None, Ranks()),
    )
    truth, random = Phantom("head").draw(scan.grid)[0], np.random.default_rng(0)
    truth = {name: values.astype(float).round(6).clip(0) for name, values in truth.items()}
    for keys, acquisition in zip(acquisitions, scan.acquisitions, strict=True):
        lines = make_projector(acquisition.placement.geometry, scan.grid, backend).forward(
            backend.array(list(truth.values()))
        )
        spectra, mu = acquisition.response.spectra.through(scan.materials)
        logs = -np.log(expected(spectra.shares(), mu, lines)[0])
        keys["minus_log"] = logs + (
            random.normal(size=logs.shape) * np.sqrt(np.mean(logs**2)) * 10 ** (-snr_db / 20) if snr_db else 0
        )
        if snr_db:
            del keys["photons"]  # so that the noise is measured
    return ctrecon.Scan(["water", "bone"], image, acquisitions), truth


def psnr(scan: ctrecon.Scan, maps: dict, truth: dict) -> dict[str, float]:
    """With a peak of one, as the paper has it."""
    errors = {name: maps[name] - truth[name] for name in truth}
    errors |= {f"{kev} keV": sum(m.at(kev) * errors[m.name] for m in scan.materials) for kev in (60, 100)}
    return {name: float(-10 * np.log10(np.mean(error**2))) for name, error in errors.items()}


def traced(scan: ctrecon.Scan, truth: dict, passes: int, **options: object) -> tuple[list[int], list[dict]]:
    """PSNR against passes, each being one forward and one back projection of all views. It ends within `passes`."""
    calls, counts, scores = [0], [], []

    def counted(method: object) -> object:
        def call(*arguments: object) -> object:
            calls[0] += 1
            return method(*arguments)

        return call

    def note(state: object) -> None:
        if (done := -(-calls[0] // (2 * len(scan.acquisitions)))) > passes:
            raise StopIteration
        counts.append(done)
        scores.append(psnr(scan, state.materials, truth))

    with mock.patch.multiple(Projector, forward=counted(Projector.forward), adjoint=counted(Projector.adjoint)):
        ctrecon.reconstruct(
            scan, precision="double", iterations=passes, tolerance=0, clean=False, callback=note, **options
        )
    return counts, scores


def table(side: int, passes: int) -> tuple[list[int], list[dict]]:
    scan, truth = dual_energy(side, round(180 * side / 128), None)
    return traced(scan, truth, passes, solver="lbfgs", prior="none", loss="unweighted", nonnegative=True)


def small_problem(kind: str, scheme: int, iterations: int) -> float:
    """The relative error left, on 20 unknowns and 120 measurements without noise."""
    random = np.random.default_rng(3)
    truth = random.random(20)
    if kind == "partial volume":  # each detector pixel averages the transmission of three thin rays
        matrix, first = random.random((360, 20)) * np.repeat(random.random((120, 20)) < 0.3, 3, 0), np.zeros(20)

        def linearise(y: np.ndarray) -> Linearisation:
            shares = softmax(-y.reshape(-1, 3), 1)
            value = logsumexp(-y.reshape(-1, 3), 1) - np.log(3)
            return Linearisation(
                value, lambda d: -(shares * d.reshape(-1, 3)).sum(1), lambda u: -(shares * u[:, None]).ravel()
            )

        size = 1.5 / np.linalg.norm(matrix, 2)
    else:  # phase retrieval, with real and imaginary parts as separate rows
        matrix, first = random.normal(size=(240, 20)) / 6, np.full(20, 0.5)

        def linearise(y: np.ndarray) -> Linearisation:
            parts = y.reshape(2, -1)
            return Linearisation(
                (parts**2).sum(0), lambda d: 2 * (parts * d.reshape(2, -1)).sum(0), lambda u: 2 * (parts * u).ravel()
            )

        size = 0.3 / np.linalg.norm(matrix, 2)
    block = NonlinearSplit(matrix, linearise, least_squares(linearise(matrix @ truth).value), size)
    solver = EPD(first, [block], FixedStep(size), nonnegative(), scheme=scheme)
    solver.solve(iterations)
    return float(np.linalg.norm(solver.x - truth) / np.linalg.norm(truth))


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--passes", type=int, default=300, help="for each run of EPD itself")
    parser.add_argument("--table-passes", type=int, default=5000, help="for L-BFGS on Table 5.1")
    arguments = parser.parse_args()
    logging.getLogger("ctrecon").setLevel(logging.ERROR)
    side, passes = (24, 30) if arguments.quick else (128, arguments.passes)
    figure, (axes,) = pictures.panels(1, 3)
    rows = []
    for own, (name, (views, snr_db, weight, count, theirs)) in zip(axes, TESTS.items(), strict=True):
        scan, truth = dual_energy(side, round(views * side / 128), snr_db)
        runs = {
            # The paper's τ = σ = 0.2 diverges with these spectra and 180 views.
            "EPD, published with 0.1": traced(
                scan, truth, passes, solver="epd", published=True, weight=weight, sigma=0.1
            ),
            "EPD, default": traced(
                scan, truth, passes, solver="epd", nonnegative=True, prior="tv" if snr_db else "none"
            ),
        }
        if not snr_db:
            runs["L-BFGS"] = table(side, 30 if arguments.quick else arguments.table_passes)
        for method, (counts, scores) in runs.items():
            own.semilogx(counts, [score["60 keV"] for score in scores], label=method)
            rows += [
                (f"{name}, {method}, {counts[-1]} passes: {key}, dB", scores[-1][key], f"{theirs[key]} after {count}")
                for key in theirs
            ]
        own.axhline(theirs["60 keV"], color="k", linestyle=":", label=f"the paper, after {count}")
        own.set(title=name, xlabel="passes", ylabel="PSNR at 60 keV, dB")
        own.legend(fontsize="x-small")
    for kind in ("partial volume", "phase retrieval"):
        rows.append(
            (
                f"{kind}: worst relative error of six schemes",
                max(small_problem(kind, n, passes) for n in range(1, 7)),
                "none given",
            )
        )
    common.finish(rows, figure, arguments.output / "epd.png")


if __name__ == "__main__":
    main()
