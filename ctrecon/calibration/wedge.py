"""Calibration on a table of thickness and transmission, with nothing known of the beam but its voltage.

Each bin is fitted alone: a tungsten tube's spectrum behind unknown filters, times a smooth function that stands for the
detector, with a floor of scatter.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from ctrecon.calibration.files import paths_of, save_set
from ctrecon.calibration.fitting import Parameter, fit
from ctrecon.calibration.verdict import Curve
from ctrecon.calibration.wedge_table import read_thicknesses, read_wedge
from ctrecon.errors import InputError, about
from ctrecon.io.arguments import as_number, as_path, wrong
from ctrecon.io.output import toml_comments
from ctrecon.io.progress import steps
from ctrecon.physics.materials import Material, known_material
from ctrecon.physics.spectra import Spectra
from ctrecon.physics.tube import tube_spectrum
from ctrecon.scan.portable import files_of
from ctrecon.scan.response import Response

_USUAL_AL_MM, _ANODE_ANGLE_DEG = 2.5, 12
_WAVES = 8  # cosines in the log of a bin's spectrum
_WAVE_OF_WHOLE, _WAVE_OF_PART = 0.7, 5.0  # the prior deviation of the first, for the whole beam or one bin of several
_FIRST_NOISE, _LEAST_NOISE, _MOST_NOISE = 0.003, 0.001, 0.02  # in −ln T, of a table that does not state its own
_FOLDS = 6
_POOR_ERROR = 0.03  # held-out rms in −ln T; about twice what careful measurements leave
_ODD_START = 0.05  # how far from 1 the transmission of no thickness may come out
log = logging.getLogger("ctrecon")


@dataclass(frozen=True, eq=False, repr=False)
class WedgeCalibration:
    notes: list[str]  # what was assumed, and what was fitted
    warnings: list[str]
    predicted: np.ndarray  # [thickness, 1 + bin]: the mm that were asked for, and the modelled transmissions
    _response: Response
    _material: Material
    _mm: np.ndarray
    _curve: Curve  # each plate as it was modelled when held out; NaN where it never was
    _inputs: frozenset[Path] = frozenset()  # the tables' files

    def __repr__(self) -> str:
        rows = (
            f"{name}: {before:.3g} → {after:.3g} (noise {noise:.3g})" for name, before, after, noise in self.misfits
        )
        return "\n  ".join(["Calibration, with the held-out rms error in −ln T before and after", *rows])

    @property
    def misfits(self) -> list[tuple[str, float, float, float]]:
        """For each bin: its name, and on held-out plates the rms in −ln T of the error before and after, and of the
        noise. Before is a usual beam of that voltage, and the noise is what the fit to all plates leaves."""
        return _misfits(self._curve)

    def save(self, path: str | Path, *, overwrite: bool = True) -> None:
        """Write NEW.toml, which holds one acquisition with this beam, and NEW.calibration.h5 and NEW.png beside it."""
        path = as_path("path", path)
        notes = self.notes + [f"Warning: {text}" for text in self.warnings]
        advice = [
            "Add materials above [[acquisition]], and below it counts, axes, a flat and a geometry.",
            'If the detector integrates, add detector = { kind = "integrating" } too.',
        ]
        keys = tomli_w.dumps({"calibration": f"{paths_of(path)[1].name}:0"})
        text = f"{toml_comments(notes + advice)}\n[[acquisition]]\n{keys}"
        save_set(path, overwrite, self._inputs, [self._response], notes, self._draw, text)

    def _draw(self, path: Path) -> None:
        from ctrecon.analysis import pictures

        figure, ((left, middle, right),) = pictures.panels(1, 3)
        left.plot(self._response.spectra.energies, self._response.spectra.shares(), linewidth=1)
        left.set(title="Fitted spectra", xlabel="keV", ylabel="share of the bin")
        mm = np.linspace(0, self._mm.max(), 200)
        middle.plot(mm, -np.log(_transmissions(self._response, self._material, mm)), linewidth=1)
        middle.set_prop_cycle(None)
        middle.plot(self._mm, self._curve.measured.T, ".")
        middle.set(title="Fit", xlabel=f"mm of {self._material.name}", ylabel="−ln T")
        right.plot(self._mm, (self._curve.measured - self._curve.after).T, ".")
        right.axhline(0, color="k", linewidth=0.6)
        right.set(title="Errors of held-out plates", xlabel="mm", ylabel="measured less model")
        pictures.save(figure, path)


class _Beam:
    """One bin's model. Its values are the floor, the level at no thickness, two filters and the waves."""

    def __init__(self, kvp: float, material: Material, whole: bool) -> None:
        energies, photons = tube_spectrum(kvp, "W", _ANODE_ANGLE_DEG)
        self.energies, photons = energies[photons > 0], photons[photons > 0]
        aluminium, copper = (self._per_mm(known_material(name)) for name in ("Al", "Cu"))
        # A detector weighs photons by something between their number and their energy.
        self.log_usual = np.log(photons * self.energies**0.5) - _USUAL_AL_MM * aluminium
        waves = np.cos(np.pi * np.arange(1, _WAVES + 1)[:, None] * self.energies / kvp)
        self.basis, self.per_mm = np.vstack([-aluminium, -copper, waves]), self._per_mm(material)
        first = _WAVE_OF_WHOLE if whole else _WAVE_OF_PART
        self.parameters = [
            Parameter("the floor of scatter is {:.2%} of the open beam", 0.05, 0, 0, 0.5, True),
            Parameter("no thickness would read {:.3f}", 0.01, 1, 0.5, 1.5),
            Parameter("{:+.2f} mm of Al", 4, 0, 0.05 - _USUAL_AL_MM, np.inf, True),
            Parameter("{:+.3f} mm of Cu", 0.3, 0, 0, np.inf, True),
            *(Parameter("", first / k**1.5) for k in range(1, _WAVES + 1)),
        ]
        self.start = np.array([parameter.start for parameter in self.parameters], float)

    def _per_mm(self, material: Material) -> np.ndarray:
        return material.over_steps(self.energies) * material.usual_density() / 10

    def shares(self, values: np.ndarray) -> np.ndarray:
        logs = self.log_usual + values[2:] @ self.basis
        weights = np.exp(logs - logs.max())
        return weights / weights.sum()

    def model(self, mm: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """−ln T at those thicknesses, as a function of the values."""
        passed = np.exp(-np.outer(mm, self.per_mm))
        return lambda values: -np.log(values[1] * (passed @ self.shares(values) + values[0]) / (1 + values[0]) + 1e-300)

    def fitted(self, mm: np.ndarray, logs: np.ndarray, noise: float, start: np.ndarray) -> np.ndarray:
        model = self.model(mm)
        return fit(lambda values: (model(values) - logs) / noise, self.parameters, start, steps=100)


def fit_wedge(table: Any, name: Any, density: float | None, kvp: Any, predict: Any) -> WedgeCalibration:
    if not isinstance(name, str):
        raise wrong("material", "the name of what the wedge is made of", name)
    if kvp is None:
        raise InputError("kvp: a wedge needs the tube's voltage")
    kvp = as_number("kvp", kvp)
    with about("material"):
        material = known_material(name, density)
        if material.density is None:
            raise InputError(f"the usual density of {name} is not known; give --density")
    with about("wedge"):
        mm, transmissions = read_wedge(table)
    with about("predict"):
        wanted = np.zeros(0) if predict is None else read_thicknesses(predict)
    beam = _Beam(kvp, material, whole=transmissions.shape[1] == 1)
    measured = -np.log(np.where(transmissions > 0, transmissions, np.nan)).T
    fits = [_fit_bin(beam, mm, logs) for logs in steps(measured, "Calibrating")]
    values, noise, held_out = (np.array(part) for part in zip(*fits, strict=True))
    spectra = Spectra(beam.energies, np.stack([beam.shares(row) for row in values], 1))
    response = Response(spectra, gain=values[:, 1] / (1 + values[:, 0]), scatter=values[:, 0])
    usual = np.broadcast_to(beam.model(mm)(beam.start), measured.shape)
    curve = Curve(measured, np.broadcast_to(noise[:, None], measured.shape), usual, held_out)
    notes = [
        f"Assumed: the wedge is {material.name} at {material.density:g} g/cm³, before a tungsten tube at {kvp:g} kV.",
        "Fitted: a smooth spectrum and a floor of scatter for each bin.",
        *(
            f"  bin {b}: a mean of {mean:.1f} keV, and a floor of {row[0] / (1 + row[0]):.2%} of the open beam"
            for b, (mean, row) in enumerate(zip(spectra.mean_energies(), values, strict=True))
        ),
        f"Checked: the worst bin misses held-out plates by {max(row[2] for row in _misfits(curve)):.2g} rms in −ln T.",
    ]
    warnings = _warnings(beam, values, curve)
    if (wanted > 1.5 * mm.max()).any():
        warnings.append(f"{wanted.max():g} mm is far beyond the thickest plate, {mm.max():g} mm; that is a guess.")
    for warning in warnings:
        log.warning(warning)
    predicted = np.column_stack([wanted, _transmissions(response, material, wanted)])
    files = frozenset(files_of({"table": [table, predict]}, Path()))
    return WedgeCalibration(notes, warnings, predicted, response, material, mm, curve, files)


def _fit_bin(beam: _Beam, mm: np.ndarray, logs: np.ndarray) -> tuple[np.ndarray, float, np.ndarray]:
    """The values, the noise, and −ln T of each plate by a fit without it. The thinnest and thickest always stay."""
    used = np.isfinite(logs) & (mm > 0)  # a row of no thickness is the open beam itself, and may lack the floor
    values = beam.start
    for noise in (30 * _FIRST_NOISE, _FIRST_NOISE):  # a loose fit first, which keeps out of false minima
        values = beam.fitted(mm[used], logs[used], noise, values)
    left = beam.model(mm[used])(values) - logs[used]
    noise = float(np.clip(np.sqrt(left @ left / max(len(left) - 3, 1)), _LEAST_NOISE, _MOST_NOISE))
    values = beam.fitted(mm[used], logs[used], noise, values)
    inner, held_out = np.unique(mm[used])[1:-1], np.full(len(mm), np.nan)
    for fold in range(min(_FOLDS, len(inner))):
        held = used & np.isin(mm, inner[fold::_FOLDS])
        held_out[held] = beam.model(mm[held])(beam.fitted(mm[used & ~held], logs[used & ~held], noise, values))
    return values, noise, held_out


def _transmissions(response: Response, material: Material, mm: np.ndarray) -> np.ndarray:
    """[thickness, bin]"""
    spectra, mu = response.spectra.through([material])
    primary = np.exp(-np.outer(mm * material.usual_density() / 10, mu[:, 0])) @ spectra.shares()
    return np.where(mm[:, None] > 0, response.gain * (primary + response.scatter), 1)


def _misfits(curve: Curve) -> list[tuple[str, float, float, float]]:
    errors = np.array([curve.before - curve.measured, curve.after - curve.measured, curve.noise])
    rms = np.sqrt(np.mean(errors**2, 2, where=np.isfinite(curve.after)))
    return [(f"bin {b}", before, after, noise) for b, (before, after, noise) in enumerate(rms.T.tolist())]


def _warnings(beam: _Beam, values: np.ndarray, curve: Curve) -> list[str]:
    advice = "Check the material, the voltage, and that thicknesses are in mm."
    warnings = []
    for (name, _, error, _), row in zip(_misfits(curve), values, strict=True):
        pairs = list(zip(beam.parameters, row, strict=True))
        if error > _POOR_ERROR:
            warnings.append(f"{name}: held-out plates are missed by {error:.2g} rms in −ln T. {advice}")
        elif abs(row[1] - 1) > _ODD_START:
            warnings.append(f"{name}: by the fit, no thickness would let through {row[1]:.2f}, not 1. {advice}")
        warnings += [f"{name}: {p.words.format(v)}, which is at its bound. {advice}" for p, v in pairs if p.at_bound(v)]
    return warnings
