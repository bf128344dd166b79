"""The commands that reconstruct."""

import logging
from argparse import Namespace
from pathlib import Path
from typing import Any

import ctrecon
from ctrecon.backend.base import usable_cores
from ctrecon.backend.ranks import Ranks, launched
from ctrecon.cli.flags import OPTIONS
from ctrecon.cli.terminal import log, log_objective, print_table
from ctrecon.errors import InputError
from ctrecon.io.csv_file import write_csv
from ctrecon.io.output import claim, warn_of_ending
from ctrecon.reconstruction.methods import choose_options
from ctrecon.reconstruction.options import Options


def _options(arguments: Namespace) -> dict[str, Any]:
    return {name: value for name in OPTIONS if (value := getattr(arguments, name, None)) is not None}


def _finish(result: "ctrecon.Result", output: Path) -> None:
    result.save(output)
    from ctrecon.export.figures import draw_result

    draw_result(result, output.with_suffix(".png"))
    state = "Converged" if result.converged else "Stopped"
    log.info("%s after %d iterations in %.3g s.", state, result.iterations, result.solve_seconds)
    log.info("Misfit over noise, by bin: %s.", ", ".join(f"{residual['typical']:.2f}" for residual in result.residuals))
    if result.resolution_mm:
        log.info("Resolution: %s.", ", ".join(f"{name} {mm:.2g} mm" for name, mm in result.resolution_mm.items()))
    if result.uncertainty:
        log.info("The uncertainty covers noise, and not the prior's bias or a wrong spectrum.")
    log.info("Wrote %s and %s.", output, output.with_suffix(".png"))


def reconstruct(arguments: Namespace) -> None:
    output, ranks = arguments.output, Ranks(launched())
    if ranks.rank:
        log.setLevel(logging.ERROR)
    if output.suffix.lower() == ".png" or not output.name:
        raise InputError(f"{output}: the result is an HDF5 file, such as out.h5; its picture goes beside it")
    checkpoint = output.with_suffix(".checkpoint.h5")
    options = _options(arguments) | {"checkpoint": checkpoint}
    choose_options(options)
    scan = ctrecon.load_scan(arguments.scan)
    if output.resolve() in scan.files():
        raise InputError(f"{output} is one of the scan's own files, which are never changed")
    claim(output, arguments.overwrite)
    claim(output.with_suffix(".png"))
    warn_of_ending(output, "HDF5", "`ctrecon export` makes images of it.")
    result = ctrecon.reconstruct(scan, callback=log_objective, comm=ranks.comm, **options)
    if ranks.rank == 0:
        _finish(result, output)
        if result.converged:  # otherwise, more iterations may be wanted
            checkpoint.unlink(missing_ok=True)


def demo(arguments: Namespace) -> None:
    output = arguments.output / "result.h5"
    choose_options(_options(arguments))
    claim(output, arguments.overwrite)
    log.info("Simulating a photon-counting scan of water, iodine and gadolinium.")
    simulation = ctrecon.simulate("contrast", "photon_counting")
    result = ctrecon.reconstruct(simulation.scan, callback=log_objective, **_options(arguments))
    _finish(result, output)
    rows: list[tuple[object, ...]] = [("region", "material", "true mg/cm³", "found")]
    for region, mask in simulation.regions.items():
        for name, found in result.region(mask).items():
            if (true := float(simulation.truth[name][mask].mean())) and (name != "water" or region == "water"):
                rows.append((region, name, 1000 * true, round(1000 * found.mean, 2)))
    if not arguments.quiet:
        print_table(rows)


def sweep(arguments: Namespace) -> None:
    outputs = {strength: arguments.output / f"strength_{strength:g}.h5" for strength in arguments.strengths}
    if len(set(outputs.values())) < len(outputs):
        raise InputError("--strengths: two of them agree to six digits, and so would share a file")
    picture, table = arguments.output / "sweep.png", arguments.output / "sweep.csv"
    scan = ctrecon.load_scan(arguments.scan)
    if table.resolve() in scan.files():
        raise InputError(f"{table} is one of the scan's own files, which are never changed")
    for output in outputs.values():
        claim(output, arguments.overwrite)
    for output in (picture, table):
        claim(output)
    results = ctrecon.sweep(scan, arguments.strengths, callback=log_objective, **_options(arguments))
    for strength, result in results.items():
        result.save(outputs[strength])
    from ctrecon.export.figures import draw_sweep
    from ctrecon.export.strengths import sweep_table

    write_csv(table, rows := sweep_table(results))
    draw_sweep(results, picture)
    if not arguments.quiet:
        print_table(rows)
    log.info("A good strength has a low roughness, and a bright mean that has not yet begun to fall.")
    log.info("Wrote %s, %s, and a result for each strength beside them.", picture, table)


def batch(arguments: Namespace) -> int:
    from ctrecon.cli.batch import run_batch
    from ctrecon.cli.slurm import sbatch_options

    options = _options(arguments)
    checked = choose_options(options | {"checkpoint": "checked for each scan"})
    if arguments.jobs is not None and arguments.jobs < 1:
        raise InputError(f"--jobs should be at least 1, not {arguments.jobs}")
    if arguments.jobs and not arguments.slurm:
        options.setdefault("threads", max(1, usable_cores() // arguments.jobs))
    if arguments.sbatch and not arguments.slurm:
        raise InputError("--sbatch goes with --slurm")
    flags = Options.flags(options)
    slurm = sbatch_options(arguments.sbatch)
    outcomes = run_batch(
        arguments.scans,
        arguments.output,
        flags,
        checked,
        arguments.overwrite,
        arguments.jobs,
        slurm if arguments.slurm else None,
        lambda outcome: log.info("%s: %s", outcome.scan, outcome.status),
    )
    print_table([("scan", "status", "result", "detail"), *outcomes])
    statuses = {outcome.status for outcome in outcomes}
    return 1 if statuses & {"failed", "refused"} else 0
