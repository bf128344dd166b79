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
from validation import anatomy, bodies, measures, resolution


def ending(result: ctrecon.Result) -> str:
    return f"{result.iterations} iterations" + ("" if result.converged else ", not converged")


def hard_cases(data: Path, folder: Path) -> Iterator[tuple[str, str]]:
    """Scans whose bins know little, with the defaults and with TV."""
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
    for options in ({}, {"prior": "tv"}):
        for name, simulation in simulations.items():
            result = ctrecon.reconstruct(simulation.scan, **options)
            yield f"{name}, {options}", f"worst mean {measures.worst_mean(result, simulation):.1%}, {ending(result)}"
        result = ctrecon.reconstruct(data / "barber_sidky" / "scan.toml", **options)
        error = np.linalg.norm(list(result.materials.values()) - truth) / np.linalg.norm(truth)
        yield f"thin rods, {options}", f"rms error {error:.1%}, {ending(result)}"


def textured_bodies() -> Iterator[tuple[str, str]]:
    for name, make in bodies.SCANS.items():
        thing, scan = make()
        for prior in ("aligned-tv", "tv"):
            result = ctrecon.reconstruct(scan, prior=prior)
            yield f"{name}, {prior}", f"{bodies.score(result, thing)}; {ending(result)}"
    trunk = ctrecon.simulate("trunk", "photon_counting")
    for prior in ("aligned-tv", "tv"):
        maps = ctrecon.reconstruct(trunk.scan, prior=prior).materials
        means = (f"{name} {1000 * maps['iodine'][mask].mean():.1f}" for name, mask in trunk.regions.items())
        yield f"iodine in the trunk phantom, {prior}", ", ".join(means)


def stops_in_volumes() -> Iterator[tuple[str, str]]:
    for name in bodies.CONES:
        result, distances, recoveries = bodies.from_a_long_run(name)
        apart = ", ".join(f"{distance:.1%}" for distance in distances)
        yield name, f"{apart} from a long run; recoveries {np.round(recoveries, 2)}; {ending(result)}"


def causes_of_iodine_in_bone() -> Iterator[tuple[str, str]]:
    rod, spectra = bodies.bone_rod(), anatomy.beam(125, 1e6, bodies.FOUR_BINS)
    scans = [rod.scan(spectra, seed=None, partial_volume=partial) for partial in (True, False)]
    slower = ({"solver": "epd"}, {"solver": "mocca"}, {"solver": "lbfgs"}, {"nonnegative": True})
    for options in ({"prior": "tv"}, {"prior": "none", "iterations": 30}, {"solver": "two-step"}, {}, *slower):
        found = [bodies.score(ctrecon.reconstruct(scan, **options), rod).iodine_in_bone for scan in scans]
        yield f"iodine in the rod, {options}", "{:.2f} with partial volume, {:.2f} without".format(*found)


def costs_of_the_prior() -> Iterator[tuple[str, str]]:
    """What results report of their recovery and resolution, beside what is known."""
    for prior in ("aligned-tv", "tv"):
        reported, true = bodies.recoveries(8, prior=prior).mean(0).round(2)
        yield f"recovery, {prior}", f"reported {reported}, true {true}"
        for materials in (("water", "iodine", "gadolinium"), ("water", "bone", "iodine")):
            cases = ((chosen, photons) for chosen in materials for photons in (2e3, 2e4, 2e5))
            ratios = [np.divide(*resolution.reported_and_seen(materials, *case, prior=prior)) for case in cases]
            yield f"resolution, reported over seen, {prior}, {materials[1]}", str(np.round(ratios, 2))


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
    yield from textured_bodies()
    yield from stops_in_volumes()
    yield from causes_of_iodine_in_bone()
    yield from hard_cases(data, folder)
    yield from costs_of_the_prior()
    result, rods = measures.xcist_rods(data)
    yield "XCIST", f"{', '.join(f'{found:.4g} for {true:g}' for true, found in rods)}; {ending(result)}"
    for prior in ("aligned-tv", "tv", "log", "lp", "mcp"):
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
        (f"quail, {r['label']}", f"misfit {r['typical']:.2f} times the noise of {r['noise']:.3f}")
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
