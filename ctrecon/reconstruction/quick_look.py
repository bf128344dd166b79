"""The options `binning` and `slices`, as a smaller scan that is solved in place of the whole."""

import logging
from typing import Any

from ctrecon.reconstruction.options import Options
from ctrecon.scan.faults.corrections import Cleaning
from ctrecon.scan.quick_look import QuickScan
from ctrecon.scan.scan import Scan

log = logging.getLogger("ctrecon")


def scan_for(scan: Scan, options: Options) -> Scan:
    """The scan that those options solve."""
    if isinstance(scan, QuickScan) or (options.binning == 1 and options.slices is None):
        return scan
    clean = Cleaning.ALL if options.clean and not options.published else Cleaning.NONE
    quick = QuickScan(scan, options.binning, options.chosen_slices, clean, options.max_memory)
    log.info(
        "Quick look: solving on %s pixels of %.4g mm.", " × ".join(map(str, quick.grid.shape)), 10 * quick.grid.pixel
    )
    if options.binning > 1:
        log.info("Large pixels follow edges poorly, so the misfit over noise will be above that of the full run.")
    return quick


def mark_found_axes(whole: Scan, axes: list[dict[str, Any] | None]) -> None:
    """A quick look finds its axes before the solve, which therefore takes them as given."""
    for acquisition, axis in zip(whole.acquisitions, axes, strict=True):
        if axis and acquisition.placement.find_axis:
            axis["found"] = True


def centre_mm(scan: Scan) -> tuple[float, float, float]:
    """Where the middle of its maps lies."""
    return 0.0, 0.0, round(10 * scan.kept_height, 9) if isinstance(scan, QuickScan) else 0.0
