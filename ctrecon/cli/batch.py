"""Many scans, each in a process of its own, here or as a Slurm job array."""

import subprocess
import sys
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

from ctrecon.cli.slurm import request
from ctrecon.cli.terminal import log
from ctrecon.errors import InputError
from ctrecon.io import stored
from ctrecon.io.output import claim
from ctrecon.reconstruction.options import Options
from ctrecon.reconstruction.result import FORMAT


class Outcome(NamedTuple):
    scan: Path
    status: str  # done, skipped, refused or failed
    detail: str


def _summary(output: Path) -> str | None:
    try:
        with stored.reading(output, "result", FORMAT) as file:
            state = "converged" if file.attrs["converged"] else "not converged"
            return f"{file.attrs['iterations']} iterations, {state}, {file.attrs['solve_seconds']:.3g} s"
    except InputError:
        return None


def run_one(scan: Path, output: Path, flags: list[str]) -> Outcome:
    """A crash, or the kernel's killer, takes only this scan with it."""
    command = [
        sys.executable,
        "-m",
        "ctrecon",
        "reconstruct",
        str(scan.absolute()),
        "-o",
        str(output.absolute()),
        *flags,
    ]
    printed = output.with_suffix(".log")
    with printed.open("w") as file:
        status = subprocess.run(command, stdin=subprocess.DEVNULL, stdout=file, stderr=file, check=False).returncode
    if status == 0:
        return Outcome(scan, "done", _summary(output) or "")
    last = (printed.read_text(errors="replace").strip().splitlines() or [""])[-1].removeprefix("ctrecon: error: ")
    return Outcome(scan, "refused" if status == 2 else "failed", last if status > 0 else f"killed by signal {-status}")


def run_batch(
    scans: Iterable[Path],
    folder: Path,
    flags: list[str],
    options: Options,
    overwrite: bool,
    jobs: int | None,
    slurm: dict[str, Any] | None,
    finished: Callable[[Outcome], None],
) -> list[Outcome]:
    """`flags` go to `ctrecon reconstruct`, where they mean `options`. `slurm` goes to sbatch."""
    outputs: dict[Path, Path] = {}
    for scan in scans:
        other = outputs.setdefault(folder / f"{scan.stem}.h5", scan)
        if other.resolve() != scan.resolve():
            raise InputError(f"{other} and {scan} would both be written to {folder / scan.stem}.h5; rename one")
    outcomes, work = {}, []
    for output, scan in outputs.items():
        claim(output)
        if not overwrite and (summary := _summary(output)):
            outcomes[scan] = Outcome(scan, "skipped", f"already there: {summary}")
        else:
            work.append((scan, output, [*flags, "--overwrite" if overwrite else "--resume"]))
    with ThreadPoolExecutor(jobs or 1) as pool:
        waiting = (
            _submit(work, folder, jobs, options, slurm)
            if slurm is not None and work
            else [pool.submit(run_one, *job) for job in work]
        )
        try:
            for (scan, _, _), job in zip(work, waiting, strict=True):
                try:
                    outcomes[scan] = job.result()
                except Exception as error:  # the scheduler lost, cancelled or timed out the job
                    outcomes[scan] = Outcome(scan, "failed", str(error).strip().partition("\n")[0])
                finished(outcomes[scan])
        finally:
            pool.shutdown(cancel_futures=True)
    return [outcomes[scan] for scan in outputs.values()]


def _submit(
    work: list[tuple[Path, Path, list[str]]], folder: Path, jobs: int | None, options: Options, slurm: dict[str, Any]
) -> list[Any]:
    try:
        import submitit

        executor = submitit.SlurmExecutor(folder / "slurm")
    except ImportError:
        raise InputError("--slurm needs submitit, which comes with the `cluster` extra") from None
    except RuntimeError:
        raise InputError("--slurm needs Slurm's sbatch and srun, which were not found") from None
    asked = request([scan for scan, _, _ in work], options, slurm)
    log.info("Each job asks for %s.", ", ".join(f"{key}={value}" for key, value in asked.items()))
    # srun does not take the count of CPUs from sbatch in every version of Slurm.
    step = [f"--cpus-per-task={asked['cpus-per-task']}"] if "cpus-per-task" in asked else []
    name = asked.pop("job-name", "ctrecon")  # submitit always gives one
    executor.update_parameters(
        job_name=name, array_parallelism=jobs or 256, additional_parameters=asked, srun_args=step
    )
    try:
        return list(executor.map_array(run_one, *zip(*work, strict=True)))
    except submitit.core.utils.FailedJobError as error:
        raise InputError(f"Slurm refused the jobs: {error}") from None
