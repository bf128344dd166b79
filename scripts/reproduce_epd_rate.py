"""Test 1 of Gao, Pan and Chen by the published iteration of scheme 1, run long enough to show its rate, and how many
iterations their Table 5.1 would need. It ends early if it gets there.

The error is a sum of modes that each decay geometrically. While many are alive it falls like a power of the iteration
count, and once the slowest is left alone it falls geometrically. Both laws are carried on from the second half of the
run. The geometric one is hopeful, because the slower modes have yet to show.
"""

import logging
from pathlib import Path
from typing import Any

import common
import numpy as np
from reproduce_epd import SIDE, TABLE_5_1, TESTS, dual_energy, matches_table_5_1

from ctrecon.analysis import pictures

SAMPLES = 400  # iterations at which the error is noted, evenly spread on a logarithmic scale


def long_run(side: int, iterations: int, record: Path) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Iteration counts, and each image's PSNR at them. They go to `record` as they come, since a run may take hours."""
    experiment = dual_energy(side, TESTS["Test 1"])
    wanted = set(np.geomspace(1, iterations, SAMPLES).round().astype(int).tolist())
    found: dict[int, dict[str, float]] = {}
    record.parent.mkdir(parents=True, exist_ok=True)
    record.write_text(",".join(["iteration", *TABLE_5_1]) + "\n")

    def note(state: Any) -> None:
        if state.iteration in wanted:
            found[state.iteration] = psnr = experiment.psnr(state.materials)
            with record.open("a") as file:
                print(state.iteration, *(psnr[image] for image in TABLE_5_1), sep=",", file=file)
            if matches_table_5_1(psnr):
                raise StopIteration

    experiment.published(iterations, note)
    return np.array(list(found)), {image: np.array([psnr[image] for psnr in found.values()]) for image in TABLE_5_1}


def summary(counts: np.ndarray, psnr: np.ndarray, goal: float) -> tuple[Any, ...]:
    late = counts >= counts[-1] / 2
    per_decade = float(np.polyfit(np.log10(counts[late]), psnr[late], 1)[0])
    per_iteration = float(np.polyfit(counts[late], psnr[late], 1)[0])
    short = goal - psnr[-1]
    if short <= 0:
        needed = [f"reached by {counts[np.argmax(psnr >= goal)]}"] * 2
    else:
        needed = [f"{counts[-1] + short / per_iteration:.2g}", f"{counts[-1] * 10 ** (short / per_decade):.2g}"]
    return (float(psnr[0]), float(psnr[-1]), goal, per_decade, 1000 * per_iteration, *needed)


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--side", type=int, default=SIDE, help="of the image; the paper's by default")
    parser.add_argument("--iterations", type=int, default=20_000)
    arguments = parser.parse_args()
    logging.getLogger("ctrecon").setLevel(logging.ERROR)
    side, iterations = (24, 300) if arguments.quick else (arguments.side, arguments.iterations)
    counts, curves = long_run(side, iterations, arguments.output / "epd_rate.csv")

    figure, ((logarithmic, linear),) = pictures.panels(1, 2)
    for axes, scale in ((logarithmic, "log"), (linear, "linear")):
        for n, (image, psnr) in enumerate(curves.items()):
            axes.plot(counts, psnr, color=f"C{n}", label=image)
            axes.axhline(TABLE_5_1[image].psnr_db, color=f"C{n}", linestyle=":")
        axes.set(xscale=scale, xlabel="iteration", ylabel="PSNR, dB", title=f"{side}² pixels (dotted: Table 5.1)")
    logarithmic.legend(fontsize="x-small")
    linear.locator_params(axis="x", nbins=4)
    rows = [(image, *summary(counts, psnr, TABLE_5_1[image].psnr_db)) for image, psnr in curves.items()]
    titles = (
        "image", "first PSNR", f"after {counts[-1]}", "the paper's", "dB a decade", "dB in 1,000",
        "needed if geometric", "if a power",
    )  # fmt: skip
    common.finish(rows, figure, arguments.output / "epd_rate.png", titles)


if __name__ == "__main__":
    main()
