"""Chooses how to calibrate, and writes what was found."""

from dataclasses import dataclass
from pathlib import Path
from typing import Never

import numpy as np
import tomli_w

from ctrecon.calibration import objects
from ctrecon.calibration.parameters import Curve, Unknowns
from ctrecon.calibration.slabs import fit_slabs
from ctrecon.errors import InputError, about, suggest
from ctrecon.io.arguments import as_flag, as_number, as_path, refuse_unknown, wrong
from ctrecon.io.output import claim, write_text
from ctrecon.reconstruction.inspection import look_over
from ctrecon.scan.description import FORMAT
from ctrecon.scan.phantom import Phantom
from ctrecon.scan.portable import rebased
from ctrecon.scan.response import Response, save_calibration
from ctrecon.scan.scan import Scan, described, load_scan


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    notes: list[str]  # what was assumed, and what was fitted
    _scan: Scan
    _responses: list[Response]
    _curves: list[Curve]

    def __repr__(self) -> str:
        rows = (
            f"{name}: {before:.3g} → {after:.3g} (noise {noise:.3g})" for name, before, after, noise in self.misfits
        )
        return "\n  ".join(["Calibration, with the rms misfit in −log signal before and after", *rows])

    @property
    def misfits(self) -> list[tuple[str, float, float, float]]:
        """For each bin: its name, and the rms in −log signal of the misfit before and after, and of the noise."""
        rows = []
        for acquisition, curve in zip(self._scan.acquisitions, self._curves, strict=True):
            arrays = (curve.before - curve.measured, curve.after - curve.measured, curve.noise)
            for b, (before, after, noise) in enumerate(np.sqrt(np.mean(np.square(arrays), 2)).T.tolist()):
                rows.append((f"{acquisition.label}, bin {b}", before, after, noise))
        return rows

    def save(self, path: str | Path, *, overwrite: bool = True) -> None:
        """Write NEW.toml, ready to reconstruct, with NEW.calibration.h5 and NEW.png beside it.

        For a scan of arrays in memory, only the last two: pass the first of them as the key `calibration`.
        """
        path = as_path("path", path)
        claim(path, as_flag("overwrite", overwrite))
        stored = path.with_suffix(".calibration.h5")
        save_calibration(stored, self._responses, self.notes)
        self._draw(path.with_suffix(".png"))
        if self._scan.path is None:
            return
        description = rebased(self._scan.description, self._scan.folder, path.parent)
        given = description["acquisition"]
        listed = given if isinstance(given, list) else [given]
        description["acquisition"] = [keys | {"calibration": f"{stored.name}:{n}"} for n, keys in enumerate(listed)]
        comments = "".join(f"# {note}\n" for note in self.notes)
        write_text(path, f"{comments}\n{tomli_w.dumps({'ctrecon_format': FORMAT} | description)}")

    def _draw(self, path: Path) -> None:
        from ctrecon.analysis import pictures

        figure, axes = pictures.panels(len(self._curves), 3)
        for n, ((left, middle, right), curve) in enumerate(zip(axes, self._curves, strict=True)):
            acquisition, few = self._scan.acquisitions[n], slice(None, None, max(1, curve.measured.size // 4000))
            for response, style in ((acquisition.response, "--"), (self._responses[n], "-")):
                left.set_prop_cycle(None)
                left.plot(response.spectra.energies, response.spectra.average().shares(), style, linewidth=1)
            left.set(title=f"{acquisition.label}: nominal (dashed) and fitted", xlabel="keV", ylabel="share of the bin")
            measured = curve.measured[:, few].ravel()
            for name, model, colour in (("nominal", curve.before, "0.65"), ("fitted", curve.after, "C0")):
                middle.plot(measured, model[:, few].ravel(), ".", markersize=2, color=colour, label=name)
            middle.axline((0, 0), slope=1, color="k", linewidth=0.6)
            middle.set(title="Fit", xlabel="measured −log signal", ylabel="model")
            middle.legend(markerscale=4)
            right.plot(curve.after[:, few].T, (curve.measured - curve.after)[:, few].T, ".", markersize=2)
            right.axhline(0, color="k", linewidth=0.6)
            right.set(title="Residuals after the fit, by bin", xlabel="model −log signal", ylabel="measured less model")
        pictures.save(figure, path)


def calibrate(
    scan: Scan | str | Path,
    *,
    slabs: str | Path | None = None,
    known: str | Path | None = None,
    anchor: str | None = None,
    density: float | None = None,
    per_pixel: bool = False,
    **unknown: Never,
) -> Calibration:
    """Fit the spectra to a file of `slabs`, to a `known` phantom, or else to the scan itself.

    In the last case, the commonest content of the object is taken to be `anchor` at `density`.

    Args:
        scan: A Scan, or the path of its description. Required.
        slabs: A TOML file that lists scans of slabs or step wedges, with their thicknesses in mm. Default: none.
        known: The phantom that was scanned, as a preset's name or a TOML file. Default: none.
        anchor: The name of the scan's material that most of the object is made of. Default: the first.
        density: The anchor's density in g/cm³, between 0 and 25. Default: its usual density.
        per_pixel: With `slabs`, whether to fit each detector pixel's spectra as well as its gain. Default: False.
    """
    refuse_unknown(unknown, ["slabs", "known", "anchor", "density", "per_pixel"])
    slabs, known = _optional_path("slabs", slabs), _optional_path("known", known)
    if anchor is not None and not isinstance(anchor, str):
        raise wrong("anchor", "the name of a material", anchor)
    density = None if density is None else as_number("density", density)
    per_pixel = as_flag("per_pixel", per_pixel)
    scan = _nominal(scan if isinstance(scan, Scan) else load_scan(as_path("scan", scan, "a Scan or a path")))
    if [bool(slabs), bool(known), anchor is not None or density is not None].count(True) > 1:
        raise InputError("give just one of slabs, known, and anchor with density")
    if per_pixel and not slabs:
        raise InputError("per_pixel goes with slabs")
    if slabs:
        with about("slabs"):
            responses, curves, notes = fit_slabs(scan, slabs, per_pixel)
        return Calibration(notes, scan, responses, curves)
    unknowns = Unknowns(scan.acquisitions, {"scan"})
    if known:
        with about("known"):
            phantom = Phantom(known)
        curves, notes = objects.fit_known(unknowns, look_over(scan), phantom)
    else:
        names = [material.name for material in scan.materials]
        if (anchor := anchor or names[0]) not in names:
            raise InputError(f"anchor: {anchor!r} is not one of the scan's materials. {suggest(anchor, names)}")
        if density is not None and not 0 < density < 25:
            raise InputError(f"density: should be between 0 and 25 g/cm³, not {density}")
        material = scan.materials[names.index(anchor)]
        if density is None and material.density is None:
            raise InputError(f"anchor: the usual density of {anchor} is not known; give --density")
        curves, notes = objects.fit_anchored(
            unknowns, look_over(scan), scan, names.index(anchor), density or material.usual_density()
        )
    responses = [unknowns.response(n, unknowns.values) for n in range(len(scan.acquisitions))]
    return Calibration(notes + unknowns.notes(), scan, responses, curves)


def _optional_path(name: str, value: str | Path | None) -> Path | None:
    return None if value is None or (isinstance(value, str) and not value) else as_path(name, value)


def _nominal(scan: Scan) -> Scan:
    """The scan without an earlier calibration."""
    if not any(acquisition.keys.sets("calibration") for acquisition in scan.acquisitions):
        return scan
    listed = scan.description["acquisition"]
    listed = [
        {k: v for k, v in keys.items() if k != "calibration"}
        for keys in (listed if isinstance(listed, list) else [listed])
    ]
    fresh = described(scan.description | {"acquisition": listed}, scan.path or scan.folder / "the scan")
    fresh.path = scan.path
    return fresh
