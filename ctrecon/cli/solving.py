"""The commands that reconstruct."""

import logging
from argparse import Namespace
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import ctrecon
from ctrecon.backend.base import usable_cores
from ctrecon.backend.ranks import Ranks, launched
from ctrecon.cli.flags import OPTIONS
from ctrecon.cli.run_files import RunFiles, checkpoint_to_resume
from ctrecon.cli.terminal import log, log_objective, print_table
from ctrecon.errors import InputError
from ctrecon.io.csv_file import write_csv
from ctrecon.io.output import outdated_by, reserved, together, warn_of_ending
from ctrecon.reconstruction import commands
from ctrecon.reconstruction.methods import choose_options
from ctrecon.reconstruction.options import Options
from ctrecon.reconstruction.sweep_files import state_path
from ctrecon.reconstruction.uncertainty import UNFINISHED


def _options(arguments: Namespace) -> dict[str, Any]:
    return {name: value for name in OPTIONS if (value := getattr(arguments, name, None)) is not None}


def _sum_up(result: "ctrecon.Result") -> None:
    state = "Converged" if result.converged else "Stopped"
    log.info("%s after %d iterations in %.3g s.", state, result.iterations, result.solve_seconds)
    log.info("Misfit over noise, by bin: %s.", ", ".join(f"{residual['typical']:.2f}" for residual in result.residuals))
    if result.resolution_mm:
        log.info("Resolution: %s.", ", ".join(f"{name} {mm:.2g} mm" for name, mm in result.resolution_mm.items()))
    if result.uncertainty:
        log.info("The uncertainty covers noise, and not the prior's bias or a wrong spectrum.")


def reconstruct(arguments: Namespace) -> None:
    output, ranks = arguments.output, Ranks(launched())
    if ranks.rank:
        log.setLevel(logging.ERROR)
    if output.suffix.lower() == ".png" or not output.name:
        raise InputError(f"{output}: the result is an HDF5 file, such as out.h5; its picture goes beside it")
    files, keywords = RunFiles.of(output), _options(arguments)
    options = choose_options(keywords | {"checkpoint": files.checkpoint})
    scan, first = ctrecon.load_scan(arguments.scan), ranks.rank == 0
    if options.resume:
        files = replace(files, checkpoint=ranks.gather(checkpoint_to_resume(files, options, "prior" in keywords))[0])
        if ranks.gather(first and not arguments.overwrite and files.has_result_of(scan, options))[0]:
            if first:
                files.complete(scan.files())
            return log.info("%s was finished already. Its picture is %s.", output, files.picture)

    def save(result: "ctrecon.Result") -> None:
        files.save(result)
        if not result.settings.get(UNFINISHED):
            _sum_up(result)

    with files.reserved(arguments.overwrite, options.resume, scan.files()) if first else nullcontext():
        ranks.gather(None)  # no rank begins until the first has found the outputs free
        warn_of_ending(output, "HDF5", "`ctrecon export` makes images of it.")
        commands.reconstruct(scan, keywords | {"checkpoint": files.checkpoint}, log_objective, ranks.comm, save)
    log.info("Wrote %s and %s.", output, files.picture)


def demo(arguments: Namespace) -> None:
    files = RunFiles.of(arguments.output / "result.h5")
    choose_options(_options(arguments))
    with reserved([files.result, files.picture], arguments.overwrite):
        log.info("Simulating a photon-counting scan of water, iodine and gadolinium.")
        simulation = ctrecon.simulate("contrast", "photon_counting")
        result = ctrecon.reconstruct(simulation.scan, callback=log_objective, **_options(arguments))
        with together():
            files.save(result)
    _sum_up(result)
    log.info("Wrote %s and %s.", files.result, files.picture)
    rows: list[tuple[object, ...]] = [("region", "material", "true mg/cm³", "found")]
    for region, mask in simulation.regions.items():
        for name, found in result.region(mask).items():
            if (true := float(simulation.truth[name][mask].mean())) and (name != "water" or region == "water"):
                rows.append((region, name, 1000 * true, round(1000 * found.mean, 2)))
    if not arguments.quiet:
        print_table(rows)


def sweep(arguments: Namespace) -> None:
    folder, strengths = arguments.output, list(dict.fromkeys(arguments.strengths))
    outputs = [folder / f"strength_{strength:g}.h5" for strength in strengths]
    if len(set(outputs)) < len(outputs):
        raise InputError("--strengths: two of them agree to six digits, and so would share a file")
    states = [state_path(folder, strength) for strength in strengths]
    picture, table = folder / "sweep.png", folder / "sweep.csv"
    scan = ctrecon.load_scan(arguments.scan)
    # The sweep itself checks whose these are.
    own = [path for path in (*outputs, *states) if arguments.resume and path.exists()]
    own += [table, picture] if set(outputs) <= set(own) else []
    with reserved([table, picture, *states, *outputs], arguments.overwrite, scan.files(), own):
        outdated_by(outputs, [table, picture])
        results = commands.sweep(scan, strengths, _options(arguments), log_objective, folder, arguments.overwrite)
        from ctrecon.export.figures import draw_sweep
        from ctrecon.export.strengths import sweep_table

        with together():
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
