"""What a calibration on a scan or on slabs hands back, and the files that it writes."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import tomli_w

from ctrecon.calibration.files import paths_of, save_set
from ctrecon.calibration.verdict import Curve
from ctrecon.io.arguments import as_path
from ctrecon.io.output import toml_comments
from ctrecon.scan.description import FORMAT
from ctrecon.scan.portable import rebased
from ctrecon.scan.response import Response
from ctrecon.scan.scan import Scan


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    notes: list[str]  # what was assumed, and what was fitted
    _scan: Scan
    _responses: list[Response]
    _curves: list[Curve]
    warnings: list[str] = field(default_factory=list)
    _other_inputs: frozenset[Path] = frozenset()  # the files of the slabs or the phantom

    def __repr__(self) -> str:
        rows = (f"{name}: {before:.3g} → {after:.3g}" for name, before, after in self.misfits_over_noise)
        return "\n  ".join(["Calibration, with the held-out misfit over noise before and after", *rows])

    @property
    def misfits(self) -> list[tuple[str, float, float, float]]:
        """For each bin: its name, and on held-out data the rms in −log signal of the error before and after, and of the
        noise."""
        rows = []
        for acquisition, curve in zip(self._scan.acquisitions, self._curves, strict=True):
            arrays = (curve.before - curve.measured, curve.after - curve.measured, curve.noise)
            for b, (before, after, noise) in enumerate(np.sqrt(np.mean(np.square(arrays), 2)).T.tolist()):
                rows.append((f"{acquisition.label}, bin {b}", before, after, noise))
        return rows

    @property
    def misfits_over_noise(self) -> list[tuple[str, float, float]]:
        """For each bin: its name, and the misfit over noise on held-out data, before and after."""
        return [
            (f"{acquisition.label}, bin {b}", float(before), float(after))
            for acquisition, c in zip(self._scan.acquisitions, self._curves, strict=True)
            for b, (before, after) in enumerate(zip(c.over_noise(c.before), c.over_noise(c.after), strict=True))
        ]

    def save(self, path: str | Path, *, overwrite: bool = True) -> None:
        """Write NEW.toml, ready to reconstruct, with NEW.calibration.h5 and NEW.png beside it.

        For a scan of arrays in memory, only the last two: pass the first of them as the key `calibration`.
        """
        path = as_path("path", path)
        notes = self.notes + [f"Warning: {warning}" for warning in self.warnings]
        text = f"{toml_comments(notes)}\n{self._description(path)}" if self._scan.path else None
        save_set(path, overwrite, self._scan.files() | self._other_inputs, self._responses, notes, self._draw, text)

    def _description(self, path: Path) -> str:
        stored = paths_of(path)[1]
        description = rebased(self._scan.description, self._scan.folder, path.parent)
        given = description["acquisition"]
        listed = given if isinstance(given, list) else [given]
        description["acquisition"] = [keys | {"calibration": f"{stored.name}:{n}"} for n, keys in enumerate(listed)]
        return tomli_w.dumps({"ctrecon_format": FORMAT} | description)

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
