"""In plain text, what a result says of how it was made. The first release's files say less, and that is stated."""

from pathlib import Path, PurePath
from typing import Any

from ctrecon.reconstruction.methods import stored_options
from ctrecon.reconstruction.result import Result
from ctrecon.scan.inputs import CHANGED

# The keys of an acquisition that ask for a correction, and what each does.
_STATED = {
    "dark": "the dark field was subtracted",
    "flat": "the open beam was taken from the flat field",
    "mask": "the values marked by the mask were left out",
    "cumulative": "the threshold counters were turned into bins",
    "bowtie": "the bowtie filter was modelled",
    "scatter": "a level of scatter was allowed for",
    "glare": "the detector's glare was allowed for",
    "object_scatter": "the object's scatter was allowed for",
    "dead_time_ns": "the counters' dead time was allowed for",
    "pileup": "pile-up was allowed for",
}
_CALIBRATED = ("bowtie", "scatter", "glare", "object_scatter", "dead_time_ns", "pileup")  # a calibration has its own
_IN_MEMORY = "(an array of"  # how a stored description begins an array that had no file


def _acquisitions(result: Result) -> list[dict[str, Any]]:
    given = result.settings.get("scan", {}).get("acquisition", [])
    return given if isinstance(given, list) else [given]


def _first_text(given: Any) -> str:
    if isinstance(given, dict | list):
        return next(filter(None, map(_first_text, given.values() if isinstance(given, dict) else given)), "")
    return given if isinstance(given, str) else ""


def _data(keys: dict[str, Any]) -> str:
    """The file of an acquisition's data, or the first of several."""
    return _first_text(keys.get("counts", keys.get("minus_log")))


def scan_name(result: Result) -> str:
    """The description, or else the first file of data, with its folder. A scan of arrays has no name."""
    names = [result.provenance.get("description"), *map(_data, _acquisitions(result))]
    parts = PurePath(next((name for name in names if name and _IN_MEMORY not in name), "")).parts
    return Path(*parts[-2:]).as_posix() if parts else ""


def scan_facts(result: Result) -> dict[str, str]:
    unnamed = "none: the scan was made in Python" if result.provenance else "its name was not recorded"
    facts = {"Description": result.provenance.get("description") or unnamed}
    for n, (keys, beam) in enumerate(zip(_acquisitions(result), result.settings.get("beams", []), strict=False)):
        bins = len(beam["bins_keV"])
        detector = "integrating" if beam["integrating"] else f"{bins} counting bin{'s' if bins > 1 else ''}"
        facts[f"acquisition[{n}]"] = (
            f"{_data(keys)}; {keys.get('geometry')} geometry, {detector}, up to {beam['top_keV']:.0f} keV"
        )
    grid, options = result._grid, result.settings.get("options", {})
    facts["Image"] = f"{' × '.join(map(str, grid.shape))} pixels of {result.pixel_mm:.4g} mm"
    if grid.dims == 3:
        facts["Image"] += ", from z = {:.4g} to {:.4g} mm".format(*grid.ends("z"))
    if options.get("slices"):
        facts["Slices"] = f"only {options['slices']} of the volume"
    if (binning := options.get("binning") or 1) > 1:
        facts["Binning"] = f"{binning}: a quick look, coarser than the scan allows"
    return facts


def run_facts(result: Result) -> dict[str, str]:
    options = stored_options(result.settings.get("options", {}))
    state = "converged" if result.converged else "not converged"
    misfits = [residual["typical"] for residual in result.residuals]
    return {
        "Solver": f"{result.solver} on the {result.backend} back end, ctrecon {result.version}",
        "Prior": f"{options.prior_name}, strength {options.strength:g}" if options.penalty_name else "none",
        "Iterations": f"{result.iterations}, {state}, in {result.solve_seconds:.3g} s",
        "Misfit over noise": f"{max(misfits):.2f} in the worst bin; noise alone gives 1" if misfits else "not known",
        "Resolution": ", ".join(f"{name} {mm:.2g} mm" for name, mm in result.resolution_mm.items()) or "not known",
    }


def machine_facts(result: Result) -> dict[str, str]:
    record = result.provenance
    if "inputs" not in record:
        return {"Inputs": "This result does not record their hashes, nor the libraries and the device."}
    ranks, threads = record["ranks"], record["threads"]
    return {
        "Began": record["began"],
        "Device": "; ".join(record["devices"]),
        "System": record["system"],
        "Processes": f"{ranks} rank{'s' if ranks > 1 else ''} of {threads} thread{'s' if threads > 1 else ''}",
        "Versions": ", ".join(f"{name} {version}" for name, version in record["versions"].items()),
    }


def input_rows(result: Result, states: dict[str, str]) -> list[tuple[str, str, str, str]]:
    """Each input's key, its state today, its file and its hash."""
    rows = []
    for key, found in result.provenance.get("inputs", {}).items():
        place = (found["path"] or "an array") + (f" ({found['files']} files)" if found.get("files", 1) > 1 else "")
        sampled = f"{found['sha256_of_samples']} (of samples)" if "sha256_of_samples" in found else ""
        rows.append((key, states[key], place, found.get("sha256") or sampled or f"none: {found['error']}"))
    return rows


def input_warnings(states: dict[str, str]) -> list[str]:
    changed = ", ".join(key for key, state in states.items() if state == CHANGED)
    return [f"These inputs have changed since the result was made: {changed}."] if changed else []


def calibration(result: Result) -> list[str]:
    """Each acquisition's source of spectra, and then each calibration's own notes of what it assumed and fitted."""
    lines = [f"acquisition[{n}]: {_spectra(keys)}" for n, keys in enumerate(_acquisitions(result))]
    kept = result.provenance.get("calibrations", {})
    for file, notes in kept.items():
        if len(kept) > 1:
            lines.append(f"From {file}:")
        lines += notes or [f"{file} gave no account of what it assumed."]
    if not kept and any("calibration" in keys for keys in _acquisitions(result)):
        lines.append("This result does not record what the calibration assumed. Its file does, under `notes`.")
    return lines


def _spectra(keys: dict[str, Any]) -> str:
    if "calibration" in keys:
        return f"calibrated, by {keys['calibration']}."
    if "tube" in keys:
        assumed = "the spectra were assumed to be those of the tube and detector in the description"
    elif "energy_keV" in keys:
        assumed = f"the beam was assumed to have the one energy of {keys['energy_keV']} keV"
    else:
        source = keys.get("spectra")
        named = isinstance(source, str) and _IN_MEMORY not in source
        assumed = f"the spectra {f'in {source}' if named else 'that were given'} were assumed to be right"
    return f"not calibrated; {assumed}."


def corrections(result: Result) -> list[str]:
    """Those that the description asked for, and then those of faults that were found in the data."""
    lines = []
    for n, keys in enumerate(_acquisitions(result)):
        if asked := [words for key, words in _STATED.items() if _in_force(key, keys)]:
            lines.append(f"acquisition[{n}], as described: {'; '.join(asked)}.")
    for n, axis in enumerate(result.settings.get("axes", [])):
        if axis and axis["found"]:
            pooled = ", pooled with the other acquisitions" if axis["pooled"] else ""
            lines.append(f"acquisition[{n}]: the axis was found at column {axis['column']:.2f}{pooled}.")
    for found in result.corrections:
        place = "The scan" if found["acquisition"] is None else f"acquisition[{found['acquisition']}]"
        lines.append(f"{place}: {found['message']}")
    if not result.settings.get("options", {}).get("clean", True):
        lines.append("Cleaning was turned off, with --no-clean.")
    elif not result.corrections:
        unlisted = "This result keeps no list of the faults that were corrected. Any are among the warnings."
        lines.append("No fault was found to correct." if result.provenance else unlisted)
    return lines


def _in_force(key: str, keys: dict[str, Any]) -> bool:
    measured_scatter = key == "scatter" and isinstance(keys.get(key), str)
    overridden = "calibration" in keys and key in _CALIBRATED and not measured_scatter
    return bool(keys.get(key)) and not overridden


def other_warnings(result: Result) -> list[str]:
    """Without those that only tell of a correction."""
    told = tuple(found["message"] for found in result.corrections)
    return [warning for warning in result.warnings if not warning.endswith(told)]


def uncertainty(result: Result) -> str:
    if not result.replicates:
        return "No uncertainty was estimated. For errors, reconstruct with --uncertainty."
    return (
        f"Errors are standard deviations over {len(next(iter(result.replicates.values())))} resampled scans. "
        "They cover noise, and not the prior's bias or a wrong spectrum."
    )
