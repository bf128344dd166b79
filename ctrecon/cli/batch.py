"""Many scans, each in a process of its own, here or as a Slurm job array."""

from collections.abc import Callable, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

from ctrecon.cli.jobs import Job, Outcome, run_here
from ctrecon.cli.places import find_places
from ctrecon.cli.slurm import run_on_slurm
from ctrecon.errors import InputError, RunError
from ctrecon.io.inputs import keep_off
from ctrecon.io.output import claim
from ctrecon.reconstruction.options import Options
from ctrecon.scan.portable import files_named_in


def run_batch(
    scans: Sequence[Path],
    folder: Path,
    flags: list[str],
    options: Options,
    overwrite: bool,
    jobs: int | None,
    slurm: dict[str, Any] | None,
    finished: Callable[[Outcome], None],
) -> list[Outcome]:
    """`flags` go to `ctrecon reconstruct`, where they mean `options`. `slurm` goes to sbatch."""
    places = find_places(scans, folder, options)
    inputs = {file for scan in places for file in files_named_in(scan)}
    keep_off(inputs, [file for place in places.values() for file in place.files()])
    for place in places.values():
        claim(place.result)
    outcomes, work = {}, []
    for scan, place in places.items():
        job = Job(scan, place, options, flags, overwrite)
        if outcome := job.settled() or _open_log(job):
            outcomes[scan] = outcome
        else:
            work.append(job)
    on_slurm = slurm is not None and work
    try:
        with closing(run_on_slurm(work, folder, jobs, slurm or {}) if on_slurm else run_here(work, jobs or 1)) as ends:
            for outcome in ends:
                outcomes[outcome.scan] = outcome
                finished(outcome)
    except KeyboardInterrupt:
        left = len(places) - len(outcomes)
        raise RunError(f"stopped with {left} of {len(places)} scans unfinished; run it again to go on") from None
    return [outcomes[scan] for scan in places]


def _open_log(job: Job) -> Outcome | None:
    try:
        job.place.open_log(job.scan, job.overwrite)
    except InputError as error:
        return job.outcome("refused", str(error))
    return None
