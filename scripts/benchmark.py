"""Speed and memory beside RTK and ASTRA, on two threads each, printed as ratios.

RTK goes in an environment of its own:  python -m venv rtk && rtk/bin/pip install itk-rtk
Then:  python scripts/benchmark.py --rtk rtk/bin/python [PART ...]
"""

import json
import logging
import subprocess
import sys
import tempfile
import timeit
from collections.abc import Iterator
from pathlib import Path

import benchmark_kernels
import common
import numpy as np

import ctrecon
from ctrecon.analysis import pictures
from ctrecon.backend.plain import NumpyBackend
from ctrecon.backend.selection import open_backend
from ctrecon.cli.terminal import print_table
from ctrecon.model import memory
from ctrecon.projectors.choose import make_projector
from validation.inside import footprint

THREADS = 2
DENSITIES = {"iodine": 4.933, "gadolinium": 7.9, "water": 1.0}  # RTK's unknowns are volume fractions
RTK_WEIGHTS = {"iodine": 30000.0, "gadolinium": 30000.0, "water": 3.0}  # from the benchmark's authors
_PEAK = (
    "import sys; from ctrecon.cli import main; code = main(); print(open('/proc/self/status').read()); sys.exit(code)"
)


class Bench:
    def __init__(self, arguments: object, scratch: Path) -> None:
        self.arguments, self.scratch = arguments, scratch
        self.backend = open_backend(arguments.backend, threads=THREADS)
        self.five_bin = arguments.data / "five_bin_benchmark"

    def run(self, scan: ctrecon.Scan, **options: object) -> ctrecon.Result:
        return ctrecon.reconstruct(scan, backend=self.backend.name, threads=THREADS, **options)

    def command(self, scan: Path, *flags: str, threads: int = THREADS, ranks: int = 1) -> tuple[float, float]:
        """Seconds an iteration, and peak bytes, in a fresh process."""
        out = self.scratch / "out.h5"
        launcher = [str(Path(sys.executable).with_name("mpiexec")), "-n", str(ranks)] if ranks > 1 else []
        words = [
            "reconstruct",
            scan,
            "-o",
            out,
            "--overwrite",
            f"--threads={threads}",
            f"--backend={self.backend.name}",
            *flags,
        ]
        printed = subprocess.run(
            [*launcher, sys.executable, "-c", _PEAK, *words], capture_output=True, text=True, check=True
        ).stdout
        return a_pass(ctrecon.load_result(out)), 1024 * float(printed.split("VmHWM:")[1].split()[0])

    def rtk(self, scan: ctrecon.Scan, runs: list[dict], **job: object) -> dict:
        """With no runs, it projects `volume`."""
        (acquisition,) = scan.acquisitions
        layout, keys = acquisition.layout, acquisition.keys
        spectra, mu = acquisition.response.spectra.through(scan.materials)
        job = {
            "counts": acquisition.raw(range(len(layout.views)), np.float32).reshape(
                layout.bins, -1, len(layout.rows), layout.columns
            ),
            "spectra": spectra.shares() * acquisition.stated_open_beam().ravel(),
            "mu": mu,
            "shape": scan.grid.box,
            "angles_deg": np.degrees(acquisition.placement.angles),
            "pitch_mm": keys.pitch_mm[0],
            "pixel_mm": 10 * scan.grid.pixel,
            "distances_mm": [keys.source_axis_mm or 0.0, keys.source_detector_mm or 0.0],
            "threads": THREADS,
            "densities": [DENSITIES[material.name] for material in scan.materials],
        } | job
        np.savez(self.scratch / "job.npz", **job)
        peer = Path(__file__).with_name("rtk_peer.py")
        subprocess.run(
            [self.arguments.rtk, peer, self.scratch / "job.npz", json.dumps(runs), self.scratch / "rtk.npz"], check=True
        )
        return dict(np.load(self.scratch / "rtk.npz"))

    def volume(self, side: int, views: int) -> Path:
        """A cone-beam scan of the balls phantom on side³ voxels."""
        text = (ctrecon.io.assets.folder("phantoms") / "balls.toml").read_text()
        text = text.replace("[48, 64, 64]", str([side] * 3)).replace("pixel_mm = 2.0", f"pixel_mm = {128 / side}")
        (self.scratch / "balls.toml").write_text(text)
        return ctrecon.simulate(self.scratch / "balls.toml", "cone", view_count=views).save(
            self.scratch / f"cone{side}-{views}"
        )


def a_pass(result: ctrecon.Result) -> float:
    return float(np.median(np.diff(result.history["seconds"])))


def ratio(name: str, peer: float, ours: float, unit: str = "s") -> tuple:
    return name, f"{peer / ours:.3g}×", f"{ours:.3g} {unit} against {peer:.3g} {unit}"


def rtk_run(scan: ctrecon.Scan, iterations: int, subsets: int = 16, factor: float = 1) -> dict:
    return {
        "iterations": iterations,
        "subsets": subsets,
        "weights": [factor * RTK_WEIGHTS[m.name] for m in scan.materials],
    }


def five_bin(bench: Bench) -> Iterator[tuple]:
    scan, truth = ctrecon.load_scan(bench.five_bin / "scan.toml"), np.load(bench.five_bin / "truth.npz")
    names = [material.name for material in scan.materials]

    def rmse(maps: object) -> np.ndarray:
        return np.array(
            [1000 * np.sqrt(np.mean((image - truth[name]) ** 2)) for name, image in zip(names, maps, strict=True)]
        )

    runs = []
    for _ in range(3):
        errors = []
        runs.append(
            bench.run(scan, callback=lambda state, errors=errors: errors.append(rmse(state.materials.values())))
        )
    result, errors = sorted(runs, key=lambda run: run.history["seconds"][0])[1], np.array(errors)
    seconds = result.history["seconds"]
    yield (
        "converged RMSE, mg/cm³",
        np.array2string(errors[-1], precision=3),
        f"{', '.join(names)}; {result.iterations} iterations",
    )
    yield "peak memory", memory.size_text(bench.command(bench.five_bin / "scan.toml")[1]), "of the whole command"
    if not bench.arguments.rtk:
        return

    def sooner(name: str, their_seconds: float, theirs: np.ndarray) -> tuple:
        reached = (errors <= theirs).all(1)
        name = f"{name} {np.array2string(theirs, precision=3)}"
        return ratio(name, their_seconds, seconds[reached.argmax()]) if reached.any() else (name, "not reached", "")

    trials = [(1, 1, 1), (2, 16, 1)]  # its cheapest pass, and the benchmark's own weights
    if not bench.arguments.quick:
        trials += [(1, 16, 1), *((2, 16, factor) for factor in (0.3, 0.1, 0.03))]
        trials += [(2, 8, 0.1), (2, 12, 0.1), (2, 24, 0.1), (4, 8, 0.1), (4, 16, 0.1), (8, 4, 0.1)]
    peer = bench.rtk(scan, [rtk_run(scan, *trial) for trial in trials])
    theirs = np.array([rmse(maps[:, 0]) for maps in peer["outputs"]])
    for trial, time, error in zip(trials, peer["seconds"], theirs, strict=True):
        yield (
            "RTK, {} iterations, {} subsets, weights × {}".format(*trial),
            np.array2string(error, precision=3),
            f"{time:.3g} s",
        )
    each = min(peer["seconds"] / [trial[0] for trial in trials])
    score = np.nan_to_num(np.log(theirs).sum(1), nan=np.inf)
    short = np.where([trial[0] == 2 for trial in trials], score, np.inf).argmin()
    for name, n in (
        ("time to RTK's two-iteration RMSE", 1),
        ("to its best after two", short),
        ("to its best of all", score.argmin()),
    ):
        yield sooner(name, peer["seconds"][n], theirs[n])
    yield ratio("one pass, beside RTK's cheapest", each, a_pass(result))
    yield ratio("converged, beside one RTK iteration", each, result.solve_seconds)
    figure, (axes,) = pictures.panels(1, len(names))
    for m, plot in enumerate(axes):
        plot.loglog(seconds, errors[:, m], ".-", label="ctrecon, defaults")
        plot.loglog(peer["seconds"], theirs[:, m], "x", color="C3", label="RTK, each setting tried")
        plot.set(title=names[m], xlabel="seconds", ylabel="RMSE, mg/cm³")
    axes[0].legend()
    pictures.save(figure, bench.arguments.output / "speed.png")


def projector(bench: Bench) -> Iterator[tuple]:
    scan = ctrecon.load_scan(bench.five_bin / "scan.toml")
    x, times, images = np.random.default_rng(0).random((3, *scan.grid.shape)), [], []
    for backend, repeats in ((NumpyBackend(), 2), (bench.backend, 7)):  # the first projects with ASTRA
        projector, image = make_projector(scan.acquisitions[0].placement.geometry, scan.grid, backend), backend.array(x)
        images.append(ctrecon.arrays.to_host(projector.forward(image)))
        times.append(
            min(
                timeit.repeat(
                    lambda o=projector, i=image: float(o.adjoint(o.forward(i)).max()), number=1, repeat=repeats
                )
            )
        )
    yield ratio("forward and back, beside ASTRA's CPU projector", *times)
    yield "their difference", f"{np.linalg.norm(images[0] - images[1]) / np.linalg.norm(images[0]):.1g}", "relative"


def cone(bench: Bench) -> Iterator[tuple]:
    side, views = (32, 32) if bench.arguments.quick else (128, 192)
    path = bench.volume(side, views)
    scan = ctrecon.load_scan(path)
    seconds, peak = bench.command(path, "--iterations=4")
    estimate = memory.estimate(scan, footprint(scan))
    yield (
        f"{side}³, {views} views: estimate over peak memory",
        f"{estimate / peak:.2f}",
        f"{memory.size_text(peak)} measured",
    )
    if bench.arguments.rtk:
        peer = bench.rtk(scan, [rtk_run(scan, 1, subsets=1)])  # its cheapest pass
        yield ratio("one pass, beside RTK", peer["seconds"][0], seconds)
        yield ratio("peak memory, beside RTK", peer["peak"] / 1e6, peak / 1e6, "MB")
        volume, beams = np.load(path.with_name("truth.npz"))["iodine"], scan.acquisitions[0].placement.geometry
        theirs = bench.rtk(scan, [], volume=volume, shape=(views, beams.rows, beams.columns))["outputs"][0].ravel() / 10
        ours = ctrecon.arrays.to_host(
            make_projector(beams, scan.grid, bench.backend).forward(bench.backend.array(volume[None]))
        ).ravel()
        yield (
            "difference from RTK's projector",
            f"{np.linalg.norm(ours - theirs) / np.linalg.norm(theirs):.1g}",
            "relative",
        )


def quick_look(bench: Bench) -> Iterator[tuple]:
    """Whole commands, to convergence. The full run takes many minutes."""
    side, views = (48, 96) if bench.arguments.quick else (256, 384)
    path, middle = bench.volume(side, views), f"--slices={side // 2 - 2}:{side // 2 + 2}"
    bench.command(path, "--binning=4", "--iterations=2")  # so that no run compiles a kernel

    def seconds(*flags: str) -> float:
        return timeit.timeit(lambda: bench.command(path, *flags), number=1)

    quick = {flag: seconds(flag) for flag in ("--binning=4", middle)}
    full = seconds()
    for flag, taken in quick.items():
        yield ratio(f"{side}³, {views} views: {flag}, beside the full run", full, taken)


def ranks(bench: Bench) -> Iterator[tuple]:
    """mpiexec listens on every interface; on a shared machine, run this part in a network namespace."""
    path = bench.volume(*((32, 32) if bench.arguments.quick else (128, 192)))
    yield ratio(
        "two one-thread ranks, beside one",
        *(bench.command(path, "--iterations=5", threads=1, ranks=n)[0] for n in (1, 2)),
    )


def scaling(bench: Bench) -> Iterator[tuple]:
    few, many = (
        bench.command(bench.volume(24 if bench.arguments.quick else 64, views), "--iterations=6") for views in (96, 960)
    )
    yield "ten times the rays: time an iteration", f"{many[0] / few[0]:.3g}×", f"{many[0]:.3g} s against {few[0]:.3g} s"
    yield (
        "ten times the rays: peak memory",
        f"{many[1] / few[1]:.3g}×",
        f"{many[1] / 1e6:.0f} MB against {few[1] / 1e6:.0f} MB",
    )


def passes(bench: Bench) -> Iterator[tuple]:
    for phantom, scanner in (("four_materials", "k_edge"), ("head", "dual_kvp")):
        scan = ctrecon.simulate(phantom, scanner).scan
        result = bench.run(scan)
        yield (
            f"{phantom} on {scanner}",
            f"{result.iterations} passes",
            "converged" if result.converged else "not converged",
        )
        cost = bench.run(scan, uncertainty=True).solve_seconds / bench.run(scan).solve_seconds
        yield "  with --uncertainty", f"{cost:.3g}×", "the time without"


def startup(bench: Bench) -> Iterator[tuple]:
    commands = ([Path(sys.executable).with_name("ctrecon"), "--help"], [sys.executable, "-c", "import numpy"])
    ours, peer = (
        min(timeit.repeat(lambda c=c: subprocess.run(c, capture_output=True, check=True), number=1, repeat=9))
        for c in commands
    )
    yield "ctrecon --help over import numpy", f"{ours / peer:.2g}", f"{ours:.3g} s against {peer:.3g} s"


def kernels(bench: Bench) -> Iterator[tuple]:
    return benchmark_kernels.measure(ctrecon.load_scan(bench.five_bin / "scan.toml"), bench.backend)


PARTS = {
    part.__name__: part for part in (five_bin, projector, kernels, cone, quick_look, ranks, scaling, passes, startup)
}


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"default: all of {', '.join(PARTS)}")
    parser.add_argument("--rtk", help="a Python that has itk-rtk; without it, RTK is left out")
    parser.add_argument("--backend", choices=("cpu", "cuda"), default="cpu")
    arguments = parser.parse_args()
    logging.getLogger("ctrecon").setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory() as scratch:
        bench = Bench(arguments, Path(scratch))  # a GPU is checked against NumPy here
        print(bench.backend.describe())
        for name in arguments.parts or PARTS:
            print(f"\n{name}", flush=True)
            print_table(list(PARTS[name](bench)))


if __name__ == "__main__":
    main()
