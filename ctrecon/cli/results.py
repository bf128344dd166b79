"""The commands that work on a result."""

import csv
import io
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

import ctrecon
from ctrecon.cli.terminal import log, print_table
from ctrecon.errors import InputError, about
from ctrecon.io.arrays import open_array, read_archive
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
    if arguments.output:
        claim(arguments.output, arguments.overwrite)
    chosen: dict[str, dict[str, Any]] = {
        f"{kind} {' '.join(f'{n:g}' for n in numbers)}": {f"{kind}_mm": numbers}
        for kind in ("circle", "box")
        for numbers in getattr(arguments, kind)
    }
    if arguments.labels:
        labels = open_array(arguments.labels, Path()).all()
        if not (labels == labels.round()).all():
            raise InputError(f"{arguments.labels}: labels should be whole numbers")
        chosen |= {f"label {value:g}": {"mask": labels == value} for value in np.unique(labels[labels != 0])}
    truth = read_archive(arguments.truth) if arguments.truth else {}
    chosen = chosen or {name[4:]: {"mask": mask} for name, mask in truth.items() if name.startswith("roi_")}
    if not (chosen or truth):
        raise InputError("give a region with --circle, --box or --labels, or give --truth")
    rows: list[tuple[Any, ...]] = [("region", "material", "mean_g_cm3", "error_g_cm3", "volume_mm3", "pixels")]
    for name, region in chosen.items():
        with about(name):
            rows += [(name, material, *found) for material, found in result.region(**region).items()]
    if chosen:
        print_table(rows)
        log.info("Errors cover noise alone." if result.replicates else "For errors, reconstruct with --uncertainty.")
    if truth:
        with about(arguments.truth):
            measures = result.compare(truth)
        print_table(
            [("material", *next(iter(measures.values()))), *((name, *own.values()) for name, own in measures.items())]
        )
    if arguments.output:
        csv.writer(text := io.StringIO()).writerows(rows)
        write_text(arguments.output, text.getvalue())
