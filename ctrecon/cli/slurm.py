"""A batch as a Slurm job array, and what it asks for."""

import math
import re
import subprocess
from collections.abc import Generator, Iterable
from pathlib import Path
from typing import Any

from ctrecon.cli.jobs import Job, Outcome, run_one
from ctrecon.cli.terminal import log
from ctrecon.errors import InputError
from ctrecon.io.signals import signals_held
from ctrecon.model import memory
from ctrecon.reconstruction import methods
from ctrecon.reconstruction.options import Options
from ctrecon.scan.faults.corrections import Cleaning
from ctrecon.scan.quick_look import QuickScan
from ctrecon.scan.scan import load_scan

_MINUTES = 60
_RAYS_A_CPU = 250_000  # about what a 512² slice has; it is a rule of thumb
_MOST_CPUS = 16
_CPUS_BESIDE_A_GPU = 2
_BESIDES = 300e6  # bytes for the job's own Python, the compiler and the picture
_CUDA_LIBRARIES = 2e9  # bytes of host memory that are allowed for them
_NODE_SHARE = 0.95  # of its memory, as a site may keep some for the system
_MIB = 2**20  # Slurm's unit
# Options of sbatch that rule out ours.
_MEMORY_KEYS = {"mem", "mem-per-cpu", "mem-per-gpu"}
_CPU_KEYS = {"cpus-per-task", "cpus-per-gpu"}
_LONG_NAMES = {"c": "cpus-per-task", "t": "time", "p": "partition", "G": "gpus", "n": "ntasks", "N": "nodes"}
_NOT_TEXT_TO_SLURM = re.compile(r"""[%\\'"\x00-\x1f\ud800-\udfff]""")


def sbatch_options(pairs: Iterable[str]) -> dict[str, Any]:
    """From KEY=VALUE. Each becomes one line of a script, which it must not leave."""
    given: dict[str, Any] = {}
    for pair in pairs:
        key, _, value = pair.lstrip("-").partition("=")
        if not re.fullmatch(r"[\w-]+", key, re.ASCII) or not value.isprintable():
            raise InputError(f"--sbatch: should be KEY=VALUE on one line, such as time=120, not {pair!r}")
        given[key] = value or True
    return given


def run_on_slurm(
    work: list[Job], folder: Path, at_a_time: int | None, given: dict[str, Any]
) -> Generator[Outcome, None, None]:
    """When this is broken off, the jobs are cancelled, and those under way save their state."""
    submitted: list[Any] = []
    try:
        executor = _executor(work, folder, at_a_time, given)
        with signals_held():
            submitted += _submit(executor, work)
        for job in work:
            try:
                outcome = submitted[0].result()
            except Exception as error:  # the scheduler lost, cancelled or timed out the job
                outcome = job.outcome("failed", str(error).strip().partition("\n")[0])
            del submitted[0]
            yield outcome
    except KeyboardInterrupt:
        if submitted:
            with signals_held():
                subprocess.run(["scancel", *(queued.job_id for queued in submitted)], check=False)
        raise


def _executor(work: list[Job], folder: Path, at_a_time: int | None, given: dict[str, Any]) -> Any:
    try:
        import submitit

        executor = submitit.SlurmExecutor(script_folder(folder))
    except ImportError:
        raise InputError("--slurm needs submitit, which comes with the `cluster` extra") from None
    except RuntimeError:
        raise InputError("--slurm needs Slurm's sbatch and srun, which were not found") from None
    asked = request([job.scan for job in work], work[0].options, given)
    log.info("Each job asks for %s.", ", ".join(f"{key}={value}" for key, value in asked.items()))
    # srun does not take the count of CPUs from sbatch in every version of Slurm.
    step = [f"--cpus-per-task={asked['cpus-per-task']}"] if "cpus-per-task" in asked else []
    name = asked.pop("job-name", "ctrecon")  # submitit always gives one
    executor.update_parameters(
        job_name=name, array_parallelism=at_a_time or 256, additional_parameters=asked, srun_args=step
    )
    return executor


def _submit(executor: Any, work: list[Job]) -> list[Any]:
    from submitit.core.utils import FailedJobError

    try:
        return list(executor.map_array(run_one, work))
    except FailedJobError as error:
        raise InputError(f"Slurm refused the jobs: {error}") from None
    except OSError as error:
        raise InputError(f"{executor.folder}: the jobs' scripts cannot be written there: {error}") from None


def script_folder(results: Path) -> Path:
    """In the results' folder, unless Slurm would read its path as a pattern; then in the nearest one above it."""
    results = results.absolute()
    plain = next(folder for folder in (results, *results.parents) if not _NOT_TEXT_TO_SLURM.search(str(folder)))
    return plain / ("slurm" if plain == results else "ctrecon-slurm")


def request(scans: Iterable[Path], options: Options, given: dict[str, Any]) -> dict[str, Any]:
    """The options of sbatch for a job array. It has one size, which is the largest scan's. What is `given` wins."""
    given = {_LONG_NAMES.get(key, key).replace("_", "-"): value for key, value in given.items()}
    on_gpu = any(key.startswith("gpus") for key in given) or "gpu" in str(given.get("gres", ""))
    on_gpu = options.backend == "cuda" or (on_gpu and options.backend == "auto")
    ranks, on_a_node = _ranks(given)
    needs = [_needs(path, options, ranks) for path in scans]
    rays, size = max(rays for rays, _ in needs), max(size for _, size in needs)
    cpus = _CPUS_BESIDE_A_GPU if on_gpu else min(max(1, round(rays / ranks / _RAYS_A_CPU)), _MOST_CPUS)
    mebibytes = math.ceil(on_a_node * (size + _BESIDES + (_CUDA_LIBRARIES if on_gpu else 0)) / _MIB)
    if nodes := _nodes(given.get("partition")):  # more would be refused, whereas a run can work in chunks
        mebibytes = min(mebibytes, int(_NODE_SHARE * max(has for _, has in nodes)))
        cpus = min(cpus, max(1, max(count for count, has in nodes if has >= mebibytes) // on_a_node))
    asked: dict[str, Any] = {"time": _MINUTES}
    if not given.keys() & _CPU_KEYS:
        asked["cpus-per-task"] = options.threads or cpus
    if not given.keys() & _MEMORY_KEYS and mebibytes > 1:  # a cluster that does not count memory gives each node 1
        asked["mem"] = f"{mebibytes}M"
    return asked | given


def _ranks(given: dict[str, Any]) -> tuple[int, int]:
    """Of one job: in all, and on its fullest node. Of a range of nodes, such as 2-4, the fewest count."""
    nodes, tasks, on_a_node = (
        int(digits[0]) if (digits := re.match(r"[1-9]\d*", str(given.get(key)))) else None
        for key in ("nodes", "ntasks", "ntasks-per-node")
    )
    tasks = tasks or (nodes or 1) * (on_a_node or 1)
    return tasks, on_a_node or math.ceil(tasks / (nodes or 1))


def _needs(path: Path, options: Options, ranks: int) -> tuple[int, float]:
    """The rays that are solved for, and the bytes for each rank with which none of that need go in chunks."""
    try:
        scan = load_scan(path)
        if options.binning > 1 or options.slices:
            scan = QuickScan(scan, options.binning, options.chosen_slices, Cleaning.NONE, options.max_memory)
    except InputError:  # its job will say why
        return 0, 0.0
    footprint = methods.find(options.solver).footprint(options, scan.grid.dims, len(scan.materials))
    word = 4 if options.precision == "single" else 8
    size = memory.MARGIN * memory.estimate(scan, footprint, word=word, ranks=ranks)
    rays = sum(len(acquisition.layout.views) * acquisition.layout.pixels for acquisition in scan.acquisitions)
    return rays, min(size, options.max_memory or size) / memory.HOST_SHARE


def _nodes(partition: str | None) -> list[tuple[int, int]]:
    """The CPUs and the MiB of each kind of node of that partition, or of the default one."""
    command = ["sinfo", "--noheader", "--exact", "--format=%P|%c|%m|"]
    try:
        listing = subprocess.run(command, capture_output=True, text=True, timeout=60)
    except (OSError, subprocess.TimeoutExpired):
        return []
    return [
        (int(cpus), int(mebibytes))
        for name, default, cpus, mebibytes in re.findall(r"([^|*\s]+)(\*?)\|(\d+)\|(\d+)\|", listing.stdout)
        if (name in str(partition).split(",") if partition else default)
    ]
