"""The commands that work on a result."""

import csv
import io
from argparse import Namespace
from typing import Any

import ctrecon
from ctrecon.analysis.regions import read_labels, select
from ctrecon.cli.terminal import log, print_table
from ctrecon.errors import InputError, about
from ctrecon.io.arrays import read_archive
from ctrecon.io.output import claim, write_text


def _load(arguments: Namespace) -> "ctrecon.Result":
    if arguments.output and arguments.output.resolve() == arguments.result.resolve():
        raise InputError(f"{arguments.output} is the result itself; choose another name")
    return ctrecon.load_result(arguments.result)


def export(arguments: Namespace) -> None:
    options = {key: getattr(arguments, key) for key in ("kev", "derived", "hu", "overwrite")}
    for path in ctrecon.export_images(_load(arguments), arguments.output, arguments.format, **options):
        log.info("Wrote %s.", path)


def report(arguments: Namespace) -> None:
    ctrecon.write_report(_load(arguments), arguments.output, overwrite=arguments.overwrite)
    log.info("Wrote %s.", arguments.output)


def regions(arguments: Namespace) -> None:
    result = _load(arguments)
    truth = read_archive(arguments.truth) if arguments.truth else {}
    tables = []
    if chosen := _chosen_regions(arguments, result, truth):
        tables.append(_means(result, chosen, arguments))
    elif arguments.recovery:
        raise InputError("--recovery needs a region: give --circle, --box or --labels")
    if truth:
        with about(arguments.truth):
            tables.append(_metrics(result, truth))
    if not tables:
        raise InputError("give a region with --circle, --box or --labels, or give --truth")
    for rows in tables:
        print_table(rows)
    if chosen:
        log.info("Errors cover noise alone." if result.replicates else "For errors, reconstruct with --uncertainty.")
        if not arguments.recovery:
            log.info("For the share of each mean that the prior keeps, add --recovery.")
        elif any(row[-1] == "insert" for row in tables[0]):
            log.info("A recovery of an insert is what the region would show of one. It does not correct the mean.")
    if output := arguments.output:
        paths = [output, output.with_stem(f"{output.stem}_metrics")][: len(tables)]
        for path in paths:
            claim(path, arguments.overwrite)
        for path, rows in zip(paths, tables, strict=True):
            csv.writer(text := io.StringIO()).writerows(rows)
            write_text(path, text.getvalue())
            log.info("Wrote %s.", path)


def _chosen_regions(arguments: Namespace, result: "ctrecon.Result", truth: dict) -> dict[str, dict[str, Any]]:
    """The keywords of `Result.region`, by name. If none is asked for, they are the truth's own regions."""
    chosen: dict[str, dict[str, Any]] = {
        f"{kind} {' '.join(f'{n:g}' for n in numbers)}": {f"{kind}_mm": numbers}
        for kind in ("circle", "box")
        for numbers in getattr(arguments, kind)
    }
    if arguments.labels:
        masks = read_labels(arguments.labels, result._grid)
        chosen |= {f"label {value}": {"mask": mask} for value, mask in masks.items()}
    return chosen or {name[4:]: {"mask": mask} for name, mask in truth.items() if name.startswith("roi_")}


def _means(result: "ctrecon.Result", chosen: dict[str, dict[str, Any]], arguments: Namespace) -> list[tuple]:
    masks = []
    for name, region in chosen.items():
        with about(name):
            masks.append(select(result._grid, **region))
    titles = ("region", "material", "mean_g_cm3", "error_g_cm3", "volume_mm3", "pixels", "recovery", "recovery_of")
    rows: list[tuple] = [titles]
    for name, measurements in zip(chosen, result._regions(masks, arguments.recovery, arguments.scan), strict=True):
        rows += [
            (name, material, *found, found.recovery, found.recovery_of) for material, found in measurements.items()
        ]
    return rows if arguments.recovery else [row[:-2] for row in rows]


def _metrics(result: "ctrecon.Result", truth: dict) -> list[tuple]:
    measures = result.compare(truth)
    return [("material", *next(iter(measures.values()))), *((name, *row.values()) for name, row in measures.items())]
