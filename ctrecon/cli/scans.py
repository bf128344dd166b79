"""The commands that make, inspect and calibrate scans."""

import sys
from argparse import Namespace
from contextlib import redirect_stdout
from pathlib import Path

import ctrecon
from ctrecon.cli.terminal import log, print_table
from ctrecon.errors import InputError, RunError
from ctrecon.io.output import beside, reserved
from ctrecon.scan.portable import files_named_in


def simulate(arguments: Namespace) -> None:
    from ctrecon.simulation.simulator import planned_files

    names, inputs = planned_files(arguments.phantom, arguments.scanner)
    changes = {key: value for key in ("photons", "view_count") if (value := getattr(arguments, key)) is not None}
    with reserved([arguments.output / name for name in names], arguments.overwrite, inputs):
        simulation = ctrecon.simulate(
            arguments.phantom, arguments.scanner, seed=arguments.seed, noise=not arguments.no_noise, **changes
        )
        path = simulation.save(arguments.output)
    log.info("Wrote %s, with its counts and truth.npz.", path)


def inspect(arguments: Namespace) -> None:
    from ctrecon.reconstruction import inspection

    scan, picture = ctrecon.load_scan(arguments.scan), arguments.output
    if picture and picture.suffix.lower() != ".png":
        raise InputError(f"{picture}: the picture's name must end in .png")
    with reserved([picture] if picture else [], arguments.overwrite, scan.files()):
        found = inspection.inspect(scan)
        warnings = [f"Warning: {warning}" for warning in found.warnings]
        print(*found.lines, *(warnings or ["Nothing looks wrong."]), sep="\n")
        if picture:
            found.draw(picture)
    if picture:
        log.info("Drew %s.", picture)


def calibrate(arguments: Namespace) -> None:
    from ctrecon.calibration.calibrate import KEYWORDS
    from ctrecon.calibration.files import paths_of
    from ctrecon.calibration.wedge import WedgeCalibration
    from ctrecon.cli.run_files import refuse_earlier_run
    from ctrecon.reconstruction.pieces import Pieces

    scan, output = arguments.scan and ctrecon.load_scan(arguments.scan), arguments.output
    if output.suffix.lower() != ".toml":
        raise InputError(f"{output}: the output should be a new .toml file")
    paths = paths_of(output)
    inputs, kept = _calibration_inputs(arguments) | (scan.files() if scan else set()), beside(output, ".checkpoint")
    cut_short = arguments.resume and kept.is_dir() and not output.exists()  # perhaps between its files
    own = [path for path in paths if cut_short and path.exists()]
    with redirect_stdout(sys.stderr if arguments.predict else sys.stdout):
        with reserved(paths, arguments.overwrite, inputs, own):
            refuse_earlier_run(kept, arguments.overwrite or arguments.resume)
            keywords = {key: getattr(arguments, key) for key in KEYWORDS}
            try:
                calibration = ctrecon.calibrate(scan, **keywords, checkpoint=kept, resume=arguments.resume)
                calibration.save(output)
            except KeyboardInterrupt:
                if not kept.is_dir():
                    raise
                raise RunError(f"stopped. The finished steps are in {kept}; go on with --resume") from None
            Pieces(kept).discard()
        if not arguments.quiet:
            print(*calibration.notes, sep="\n")
            if isinstance(calibration, WedgeCalibration):
                print_table([("Held-out rms error in −ln T", "before", "after", "noise"), *calibration.misfits])
            else:
                print_table([("Held-out misfit over noise", "before", "after"), *calibration.misfits_over_noise])
        log.info("Wrote %s, %s and %s.", *paths)
    if isinstance(calibration, WedgeCalibration):
        for row in calibration.predicted:
            print(",".join(f"{value:.10g}" for value in row))


def _calibration_inputs(arguments: Namespace) -> set[Path]:
    """Those beside the scan's own."""
    lists = [Path(given) for given in (arguments.slabs, arguments.known) if given]
    return {path for path in (arguments.wedge, arguments.predict) if path}.union(*map(files_named_in, lists))
