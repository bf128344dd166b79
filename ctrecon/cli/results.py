"""The commands that work on a result."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

import ctrecon
from ctrecon.analysis.regions import read_labels, select
from ctrecon.cli.terminal import log, print_table
from ctrecon.errors import InputError, about
from ctrecon.io.arrays import read_archive, split_reference
from ctrecon.io.csv_file import write_csv
from ctrecon.io.output import claim, warn_of_ending
from ctrecon.scan.inputs import MISSING, SAME


def _load(arguments: Namespace) -> "ctrecon.Result":
    inputs = {"the result": arguments.result, "the truth": getattr(arguments, "truth", None)}
    if labels := getattr(arguments, "labels", None):
        inputs["the label image"] = split_reference(labels, Path())[0]
    for name, path in inputs.items():
        if path and arguments.output and arguments.output.resolve() == path.resolve():
            raise InputError(f"{arguments.output} is {name} itself; choose another name")
    return ctrecon.load_result(arguments.result)


def export(arguments: Namespace) -> None:
    options = {key: getattr(arguments, key) for key in ("kev", "derived", "hu", "overwrite")}
    for path in ctrecon.export_images(_load(arguments), arguments.output, arguments.format, **options):
        log.info("Wrote %s.", path)


def report(arguments: Namespace) -> None:
    result = _load(arguments)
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
    result = _load(arguments)
    truth = read_archive(arguments.truth) if arguments.truth else {}
    masks = _chosen_regions(arguments, result, truth)
    _check_flags(arguments, bool(masks))
    metrics = []
    if arguments.truth:
        with about(arguments.truth):
            metrics.append(_metrics(result, truth))
    paths = _claim_tables(arguments, bool(masks) + len(metrics))
    tables = [_means(result, masks, arguments), *metrics] if masks else metrics
    for rows in tables:
        print_table(rows)
    if masks:
        log.info("Errors cover noise alone." if result.replicates else "For errors, reconstruct with --uncertainty.")
        if not arguments.recovery:
            log.info("For the share of each mean that the prior keeps, add --recovery.")
        elif any(row[-1] == "insert" for row in tables[0]):
            log.info("A recovery of an insert is what the region would show of one. It does not correct the mean.")
    for path, rows in zip(paths, tables, strict=False):
        write_csv(path, rows)
        log.info("Wrote %s.", path)


def _check_flags(arguments: Namespace, has_regions: bool) -> None:
    if arguments.recovery and not has_regions:
        raise InputError("--recovery needs a region: give --circle, --box or --labels")
    if not (has_regions or arguments.truth):
        raise InputError("give a region with --circle, --box or --labels, or give --truth")
    if arguments.scan and not arguments.recovery:
        raise InputError("--scan goes with --recovery")
    if arguments.overwrite and not arguments.output:
        log.warning("--overwrite has no effect here: without -o, the table is printed and no file is written.")


def _claim_tables(arguments: Namespace, count: int) -> list[Path]:
    """The CSV files to write, if any."""
    if not (output := arguments.output):
        return []
    claim(output, arguments.overwrite)
    warn_of_ending(output, "CSV")
    if count == 1:
        return [output]
    claim(second := output.with_stem(f"{output.stem}_metrics"), arguments.overwrite)
    return [output, second]


def _chosen_regions(arguments: Namespace, result: "ctrecon.Result", truth: dict) -> dict[str, np.ndarray]:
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
    masks = {}
    for name, region in chosen.items():
        with about(name):
            masks[name] = select(result._grid, **region)
    return masks


def _means(result: "ctrecon.Result", masks: dict[str, np.ndarray], arguments: Namespace) -> list[tuple]:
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
