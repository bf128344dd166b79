"""Checks the arguments of `reconstruct` and `sweep`, and runs them."""

import logging
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

from ctrecon.errors import InputError
from ctrecon.reconstruction import methods
from ctrecon.reconstruction.callbacks import Callback
from ctrecon.reconstruction.checkpoint import read_header
from ctrecon.reconstruction.options import Options
from ctrecon.reconstruction.result import Result
from ctrecon.reconstruction.run import Job, run
from ctrecon.reconstruction.sweep_files import SweepFiles, state_path
from ctrecon.scan.scan import Scan, load_scan

log = logging.getLogger("ctrecon")


def reconstruct(
    scan: Any,
    keywords: dict[str, Any],
    callback: Callback | None,
    comm: Any,
    save: Callable[[Result], object] | None = None,
) -> Result:
    options = methods.choose_options(keywords)
    if options.prior == "none" and options.strength not in (0, 1):
        log.warning("strength has no effect here: it scales the prior, and there is none.")
    if options.resume and options.checkpoint and options.checkpoint.is_file():
        header = read_header(options.checkpoint)
        saved = methods.stored_options(header.origin.settings)
        # A run that began under TV ends under it.
        if keywords.get("prior") is None and saved.prior == "tv" and options.aligned:
            options = options.model_copy(update={"prior": "tv"})
        header.check_settings(saved, options)
    return _run(scan, Job([options], callback, comm, save))[0]


def sweep(
    scan: Any, strengths: Iterable[float], keywords: dict[str, Any], callback: Callback | None, overwrite: bool = True
) -> dict[float, Result]:
    job = Job(_for_each_strength(strengths, keywords), callback)
    if folder := job.each[0].checkpoint:
        if folder.exists() and not folder.is_dir():
            raise InputError(f"checkpoint: a sweep needs a folder, and {folder} is a file")
        each = [options.model_copy(update={"checkpoint": state_path(folder, options.strength)}) for options in job.each]
        if len({options.checkpoint for options in each}) < len(each):
            raise InputError("strengths: two of them agree to six digits, and so would share a file")
        job = replace(job, each=each, sweep=SweepFiles(folder, each, overwrite))
    results = _run(scan, job)
    return {options.strength: result for options, result in zip(job.each[::-1], results[::-1], strict=True)}


def _for_each_strength(strengths: Iterable[float], keywords: dict[str, Any]) -> list[Options]:
    """From the strongest to the weakest."""
    for key in ("strength", "published", "uncertainty", "tv_limit"):
        if keywords.get(key):
            raise InputError(f"a sweep does not take {key}")
    if isinstance(strengths, str) or not isinstance(strengths, Iterable):
        raise InputError(f"strengths: should be a list of numbers, not {strengths!r}")
    methods.choose_options(keywords | {"strength": 1})
    try:
        listed = [methods.choose_options(keywords | {"strength": strength}) for strength in strengths]
    except InputError as error:
        raise InputError(f"strengths: {str(error).removeprefix('strength: ')}") from None
    each = sorted({options.strength: options for options in listed}.values(), key=lambda options: -options.strength)
    if not each or each[0].penalty_name is None:
        raise InputError("a sweep needs a prior, and strengths of which at least one is above zero")
    each[0]._weakest = each[-1].strength  # the first's projector serves them all
    for n, options in enumerate(each):
        options._stronger = tuple(earlier.strength for earlier in each[:n])
    return each


def _run(scan: Any, job: Job) -> list[Result]:
    if not isinstance(scan, Scan | str) and not hasattr(scan, "__fspath__"):
        raise InputError(f"scan: should be a Scan or the path of a description, not a {type(scan).__name__}")
    if job.callback is not None and not callable(job.callback):
        raise InputError(f"callback: should be a function, not {job.callback!r}")
    if job.comm is not None and not hasattr(job.comm, "allgather"):
        raise InputError(f"comm: should be an mpi4py communicator, not {job.comm!r}")
    return run(scan if isinstance(scan, Scan) else load_scan(scan), job)
