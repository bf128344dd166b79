"""Whether a stored result is the one that a scan and options would give."""

import json
from pathlib import Path

from ctrecon.io import stored
from ctrecon.reconstruction.methods import stored_options
from ctrecon.reconstruction.options import Options
from ctrecon.reconstruction.provenance import altered, input_states
from ctrecon.reconstruction.result import FORMAT
from ctrecon.scan.inputs import CHANGED, MISSING, REDATED, UNKNOWN, meaning
from ctrecon.scan.scan import Scan

_MACHINERY = ("backend", "threads", "max_memory")  # these change the maps by rounding at most


def difference(path: Path, scan: Scan, options: Options) -> str:
    """Why the result in `path` is not of this scan and these options, or nothing if it is.

    Files may have moved or been renamed. A damaged result raises an InputError.
    """
    with stored.reading(path, "result", FORMAT) as file:
        settings, record = json.loads(file.attrs["settings"]), json.loads(file.attrs.get("provenance", "{}"))
    was, now = stored_options(settings.get("options", {})).stored(), options.stored()
    if changed := [f"{key} was {was[key]!r}" for key in was if key not in _MACHINERY and was[key] != now[key]]:
        return f"it was made with other options: {', '.join(changed)}"
    if "inputs" not in record:
        return "it does not record what it was made of"
    if record.get("meaning") != meaning(scan.description, scan.folder, scan.format):
        return "it was made of another description"
    states = input_states(record, scan.description, scan.folder, None, thorough=False)
    if names := altered(record, states, (CHANGED, MISSING)):
        return f"it was made of other data: {names}"
    if names := altered(record, states, (REDATED, UNKNOWN)):
        return f"it may have been made of other data: {names}"
    return ""
