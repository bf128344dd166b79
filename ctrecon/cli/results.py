"""The commands that work on a result."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import ctrecon
from ctrecon.analysis.drawn import read_labels, read_truth
from ctrecon.analysis.regions import choose
from ctrecon.analysis.volumes import Volume
from ctrecon.cli.terminal import log, print_table
from ctrecon.errors import InputError, about
from ctrecon.io.arrays import split_reference
from ctrecon.io.csv_file import write_csv
from ctrecon.io.inputs import keep_off
from ctrecon.io.output import reserved, together, warn_of_ending
from ctrecon.scan.inputs import MISSING, SAME


def _other_inputs(arguments: Namespace) -> set[Path]:
    """The files that a command reads beside the result."""
    files = {getattr(arguments, "truth", None)}
    if arguments.labels:
        files.add(split_reference(arguments.labels, Path())[0])
    if getattr(arguments, "scan", None):
        with about("scan"):
            files |= ctrecon.load_scan(arguments.scan).files()
    return {file for file in files if file}


def export(arguments: Namespace) -> None:
    options = {key: getattr(arguments, key) for key in ("kev", "derived", "hu", "overwrite")}
    for path in ctrecon.export_images(
        ctrecon.load_result(arguments.result), arguments.output, arguments.format, **options
    ):
        log.info("Wrote %s.", path)


def report(arguments: Namespace) -> None:
    result = ctrecon.load_result(arguments.result)
    keep_off(_other_inputs(arguments), [arguments.output])
    masks = _chosen_regions(arguments, result, {})
    warn_of_ending(arguments.output, "HTML")
    ctrecon.write_report(result, arguments.output, regions=masks or None, overwrite=arguments.overwrite)
    log.info("Wrote %s.", arguments.output)


def provenance(arguments: Namespace) -> int:
    """The status is 1 unless every input is known to be the same."""
    from ctrecon.export import account

    result = ctrecon.load_result(arguments.result)
    with about(arguments.result):
        states = result.check_inputs(arguments.scan)
    print_table([*account.machine_facts(result).items()])
    print("", *account.calibration(result), "", sep="\n")
    print_table([("input", "today", "file", "sha256"), *account.input_rows(result, states)])
    for warning in account.input_warnings(states):
        log.warning("%s", warning)
    if MISSING in states.values() and not arguments.scan:
        log.info("If the scan has moved, give its description with --scan.")
    return int(set(states.values()) != {SAME})


def regions(arguments: Namespace) -> None:
    result = ctrecon.load_result(arguments.result)
    truth = read_truth(arguments.truth, list(result.materials)) if arguments.truth else {}
    masks = _chosen_regions(arguments, result, truth)
    _check_flags(arguments, bool(masks))
    paths = _table_paths(arguments.output, bool(masks) + bool(arguments.truth))
    with reserved(paths, arguments.overwrite, result._files_to_spare() | _other_inputs(arguments)):
        with about(arguments.truth):
            metrics = [_metrics(result, truth)] if arguments.truth else []
        tables = [_means(result, masks, arguments), *metrics] if masks else metrics
        for rows in tables:
            print_table(rows)
        if masks:
            _explain_means(result, tables[0], arguments.recovery)
        with together():
            for path, rows in zip(paths, tables, strict=False):
                write_csv(path, rows)
    for path in paths:
        log.info("Wrote %s.", path)


def _explain_means(result: "ctrecon.Result", rows: list[tuple], recovery: bool) -> None:
    log.info("Errors cover noise alone." if result.replicates else "For errors, reconstruct with --uncertainty.")
    if not recovery:
        log.info("For the share of each mean that the prior keeps, add --recovery.")
    elif any(row[-1] == "insert" for row in rows):
        log.info("A recovery of an insert is what the region would show of one. It does not correct the mean.")


def _check_flags(arguments: Namespace, has_regions: bool) -> None:
    if arguments.recovery and not has_regions:
        raise InputError("--recovery needs a region: give --circle, --box or --labels")
    if not (has_regions or arguments.truth):
        raise InputError("give a region with --circle, --box or --labels, or give --truth")
    if arguments.scan and not arguments.recovery:
        raise InputError("--scan goes with --recovery")
    if arguments.overwrite and not arguments.output:
        log.warning("--overwrite has no effect here: without -o, the table is printed and no file is written.")


def _table_paths(output: Path | None, count: int) -> list[Path]:
    """The CSV files to write, if any."""
    if not output:
        return []
    warn_of_ending(output, "CSV")
    return [output] if count == 1 else [output, output.parent / f"{output.stem}_metrics{output.suffix}"]


def _chosen_regions(arguments: Namespace, result: "ctrecon.Result", truth: dict) -> dict[str, Volume]:
    """Masks by name. If none is asked for, they are the truth's own regions."""
    chosen: dict[str, dict[str, Any]] = {
        f"{kind} {' '.join(f'{n:.15g}' for n in numbers)}": {f"{kind}_mm": numbers}
        for kind in ("circle", "box")
        for numbers in getattr(arguments, kind)
    }
    if arguments.labels is not None:
        with about("--labels"):
            labelled = read_labels(arguments.labels, result._grid)
        chosen |= {f"label {value}": {"mask": mask} for value, mask in labelled.items()}
    chosen = chosen or {name[4:]: {"mask": mask} for name, mask in truth.items() if name.startswith("roi_")}
    masks: dict[str, Volume] = {}
    for name, region in chosen.items():
        with about(name):
            masks[name] = choose(result._grid, **region)
    return masks


def _means(result: "ctrecon.Result", masks: dict[str, Volume], arguments: Namespace) -> list[tuple]:
    measured = result._regions(list(masks.values()), arguments.recovery, arguments.scan)
    titles = ("region", "material", "mean_g_cm3", "error_g_cm3", "volume_mm3", "pixels", "recovery", "recovery_of")
    rows: list[tuple] = [titles]
    for name, measurements in zip(masks, measured, strict=True):
        rows += [
            (name, material, *found, found.recovery, found.recovery_of) for material, found in measurements.items()
        ]
    return rows if arguments.recovery else [row[:-2] for row in rows]


def _metrics(result: "ctrecon.Result", truth: dict) -> list[tuple]:
    measures = result.compare(truth)
    return [("material", *next(iter(measures.values()))), *((name, *row.values()) for name, row in measures.items())]
