"""The commands that make, inspect and calibrate scans."""

from argparse import Namespace

import ctrecon
from ctrecon.cli.terminal import log, print_table
from ctrecon.errors import InputError
from ctrecon.io.output import claim


def simulate(arguments: Namespace) -> None:
    claim(arguments.output / "scan.toml", arguments.overwrite)
    changes = {key: value for key in ("photons", "view_count") if (value := getattr(arguments, key)) is not None}
    simulation = ctrecon.simulate(
        arguments.phantom, arguments.scanner, seed=arguments.seed, noise=not arguments.no_noise, **changes
    )
    log.info("Wrote %s, with its counts and truth.npz.", simulation.save(arguments.output))


def inspect(arguments: Namespace) -> None:
    from ctrecon.reconstruction import inspection

    scan = ctrecon.load_scan(arguments.scan)
    if arguments.output:
        if arguments.output.suffix.lower() != ".png":
            raise InputError(f"{arguments.output}: the picture's name must end in .png")
        claim(arguments.output)
    found = inspection.inspect(scan)
    print(*found.lines, *([f"Warning: {warning}" for warning in found.warnings] or ["Nothing looks wrong."]), sep="\n")
    if arguments.output:
        found.draw(arguments.output)
        log.info("Drew %s.", arguments.output)


def calibrate(arguments: Namespace) -> None:
    scan, output = ctrecon.load_scan(arguments.scan), arguments.output
    if output.resolve() in scan.files() or output.suffix.lower() != ".toml":
        raise InputError(f"{output}: the output should be a new .toml file; the scan's own files are never changed")
    claim(output, arguments.overwrite)
    claim(output.with_suffix(".calibration.h5"), arguments.overwrite)
    keys = ("slabs", "known", "anchor", "density", "per_pixel")
    calibration = ctrecon.calibrate(scan, **{key: getattr(arguments, key) for key in keys})
    calibration.save(output)
    if not arguments.quiet:
        print(*calibration.notes, sep="\n")
        print_table([("rms in −log signal", "before", "after", "noise"), *calibration.misfits])
    log.info("Wrote %s, %s and %s.", output, output.with_suffix(".calibration.h5"), output.with_suffix(".png"))
