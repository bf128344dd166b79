"""`reconstruct` and `sweep` as the command line runs them: a result is saved as soon as there is one."""

import json
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from ctrecon.errors import InputError
from ctrecon.io import stored
from ctrecon.reconstruction import jobs
from ctrecon.reconstruction.callbacks import Callback
from ctrecon.reconstruction.checkpoint import remove
from ctrecon.reconstruction.result import FORMAT, Result
from ctrecon.reconstruction.uncertainty import UNFINISHED, kept_replicates
from ctrecon.scan.scan import Scan


def reconstruct(
    scan: Scan, keywords: dict[str, Any], callback: Callback | None, comm: Any, save: Callable[[Result], object]
) -> None:
    """The first rank calls `save`: for the maps, and again once they have any error bars. No other gets the maps."""
    checkpoint = Path(keywords["checkpoint"])

    def save_and_tidy(result: Result) -> None:
        save(result)
        if result.settings.get(UNFINISHED):
            return
        kept_replicates(checkpoint).discard()
        if result.converged:  # otherwise, more iterations may be wanted
            remove(checkpoint)

    jobs.reconstruct(scan, keywords, callback, comm, save_and_tidy)


def awaits_error_bars(result: Path, checkpoint: Path) -> bool:
    """Whether that file holds the maps of a run which was stopped during its error bars, and can go on."""
    try:
        with stored.reading(result, "result", FORMAT, large_arrays=False) as file:
            return bool(json.loads(file.attrs["settings"]).get(UNFINISHED)) and checkpoint.is_file()
    except InputError:
        return False


def sweep(
    scan: Scan,
    strengths: Iterable[float],
    keywords: dict[str, Any],
    callback: Callback | None,
    folder: Path,
    overwrite: bool,
) -> dict[float, Result]:
    return jobs.sweep(scan, strengths, keywords | {"checkpoint": folder}, callback, overwrite)
