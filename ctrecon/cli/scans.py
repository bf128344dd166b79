"""The commands that make, inspect and calibrate scans."""

import sys
from argparse import Namespace
from contextlib import redirect_stdout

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
    from ctrecon.calibration.calibrate import KEYWORDS
    from ctrecon.calibration.wedge import WedgeCalibration

    scan, output = arguments.scan and ctrecon.load_scan(arguments.scan), arguments.output
    inputs = {path.resolve() for path in (arguments.wedge, arguments.predict, arguments.slabs) if path}
    if output.resolve() in inputs | (scan.files() if scan else set()) or output.suffix.lower() != ".toml":
        raise InputError(f"{output}: the output should be a new .toml file; the scan's own files are never changed")
    claim(output, arguments.overwrite)
    claim(output.with_suffix(".calibration.h5"), arguments.overwrite)
    with redirect_stdout(sys.stderr if arguments.predict else sys.stdout):
        calibration = ctrecon.calibrate(scan, **{key: getattr(arguments, key) for key in KEYWORDS})
        calibration.save(output)
        if not arguments.quiet:
            print(*calibration.notes, sep="\n")
            if isinstance(calibration, WedgeCalibration):
                print_table([("Held-out rms error in −ln T", "before", "after", "noise"), *calibration.misfits])
            else:
                print_table([("Held-out misfit over noise", "before", "after"), *calibration.misfits_over_noise])
        log.info("Wrote %s, %s and %s.", output, output.with_suffix(".calibration.h5"), output.with_suffix(".png"))
    if isinstance(calibration, WedgeCalibration):
        for row in calibration.predicted:
            print(",".join(f"{value:.10g}" for value in row))
