"""The figures of docs/accuracy.md."""

import logging
import tempfile
import tomllib
from collections.abc import Iterator
from pathlib import Path

import common
import numpy as np
import tomli_w

import ctrecon
from ctrecon.io import assets
from ctrecon.reconstruction.inspection import look_over
from validation import measures


def ending(result: ctrecon.Result) -> str:
    return f"{result.iterations} iterations" + ("" if result.converged else ", not converged")


def hard_cases(data: Path, folder: Path) -> Iterator[tuple[str, str]]:
    """Scans whose bins know little, with the defaults and with the two usual remedies."""
    body = tomllib.loads(assets.find("phantoms", "four_materials").read_text())
    body["image"]["pixel_mm"] *= 1.5
    for shape in body["shape"]:
        shape |= {key: [1.5 * mm for mm in shape[key]] for key in shape if key.endswith("_mm")}
    (folder / "body.toml").write_text(tomli_w.dumps(body))
    simulations = {
        "four, 25 cm across": ctrecon.simulate(folder / "body.toml", "k_edge"),
        "three, 600 photons": ctrecon.simulate("contrast", "photon_counting", photons=600),
    }
    truth = np.load(data / "barber_sidky" / "expected.npz")["truth"]
    for options in ({}, {"prior": "log"}, {"strength": 0.2}):
        for name, simulation in simulations.items():
            result = ctrecon.reconstruct(simulation.scan, **options)
            yield f"{name}, {options}", f"worst mean {measures.worst_mean(result, simulation):.1%}, {ending(result)}"
        result = ctrecon.reconstruct(data / "barber_sidky" / "scan.toml", **options)
        error = np.linalg.norm(list(result.materials.values()) - truth) / np.linalg.norm(truth)
        yield f"thin rods, {options}", f"rms error {error:.1%}, {ending(result)}"


def figures(data: Path, folder: Path, quick: bool) -> Iterator[tuple[str, str]]:
    for name, (phantom, scanner, changes) in list(measures.PHANTOMS.items())[: 1 if quick else None]:
        simulation = ctrecon.simulate(phantom, scanner, **changes)
        for solver in ("admm", "epd", "mocca")[: 3 if "dual" in name else 1]:
            result = ctrecon.reconstruct(simulation.scan, solver=solver)
            yield (
                f"{name}, {solver}",
                f"worst mean {measures.worst_mean(result, simulation):.1%}, {ending(result)}",
            )
    if quick:
        return
    yield from hard_cases(data, folder)
    for prior in ("tv", "log", "lp", "mcp"):
        result, rmse, bias = measures.five_bin(data, prior=prior)
        yield (
            f"five-bin, {prior}",
            f"RMSE {np.round(rmse, 3)}, worst mean {bias:.1%}, {ending(result)}",
        )
    yield (
        "acrylic disc",
        "{:.3f} g/cm³, rim over centre {:.3f}".format(
            *measures.disc(ctrecon.reconstruct(data / "acrylic_disc" / "scan.toml"))
        ),
    )
    yield (
        "acrylic disc, calibrated",
        "{:.3f} g/cm³, rim over centre {:.3f}".format(*measures.calibrated_disc(data, folder)),
    )
    found = measures.quail(data, folder)
    yield from (
        (f"quail, {r['label']}", f"misfit {r['ratio']:.2f} times the noise of {r['noise']:.3f}")
        for r in found.pop("residuals")
    )
    yield "quail", ", ".join(f"{key} {value:.3f}" for key, value in found.items())
    yield "slabs", "iodine off by {:.1%} without, {:.1%} with".format(*measures.slab_calibration(folder))
    for name in ("tooth", "dead_pixels"):
        scan = measures.single_energy(data, name)
        dirty, clean = (
            measures.rings(ctrecon.reconstruct(scan, clean=clean, iterations=30).materials["water"])
            for clean in (False, True)
        )
        yield (
            name,
            f"axis {look_over(scan)[0].axis:.2f}, strongest ring {clean:.1%} of the object, and {dirty:.1%} uncleaned",
        )


if __name__ == "__main__":
    arguments = common.parser(__doc__).parse_args()
    logging.getLogger("ctrecon").setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory() as scratch:
        for row in figures(arguments.data, Path(scratch), arguments.quick):
            print(*row, sep=": ", flush=True)
