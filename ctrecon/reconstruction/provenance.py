"""What a result keeps of where it came from, so that its report needs no other file."""

from typing import TYPE_CHECKING, Any

import h5py

from ctrecon.errors import InputError
from ctrecon.io.arrays import split_reference

if TYPE_CHECKING:
    from ctrecon.scan.scan import Scan


def provenance_of(scan: "Scan") -> dict[str, Any]:
    """The description's full path, if it has one, and the file and notes of each calibration."""
    references = [str(each.keys.calibration) for each in scan.acquisitions if each.keys.calibration is not None]
    calibrations = {}
    for reference in references:
        try:
            path = split_reference(reference, scan.folder)[0].resolve()
            with h5py.File(path, "r", locking=False) as file:
                calibrations[str(path)] = str(file.attrs.get("notes", "")).splitlines()
        except (InputError, OSError):  # it has gone during the run, which must not cost the result
            calibrations[reference] = []
    return {"description": str(scan.folder / scan.path.name) if scan.path else None, "calibrations": calibrations}
