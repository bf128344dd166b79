"""Calibration on a scan of an object whose shapes and densities are known."""

from dataclasses import replace

import numpy as np
from scipy.optimize import minimize

from ctrecon.calibration.joint import Body, fit_responses, outcome, try_responses
from ctrecon.calibration.parameters import Unknowns
from ctrecon.calibration.rays import Sample
from ctrecon.calibration.verdict import Outcome
from ctrecon.errors import InputError
from ctrecon.projectors.geometry import Beams
from ctrecon.scan.phantom import Phantom
from ctrecon.scan.response import Response
from ctrecon.scan.scan import Scan

_STEPS = 48  # of the fit, at most
_MOST_UNEXPLAINED = 0.3  # of the spread of the data; a phantom that leaves more is another object


def fit_known(scan: Scan, samples: list[Sample], given: list[Response], phantom: Phantom) -> Outcome:
    shift = _find_place(phantom, samples[0])
    lines = [_lines(phantom, sample, shift) for sample in samples]
    body = Body(phantom.materials, lines, [np.zeros(len(sample.rays)) for sample in samples])
    unknowns = Unknowns(scan.acquisitions, {"gain", "background"})
    before, after = try_responses(given, samples, body), fit_responses(unknowns, samples, body, _STEPS)
    note = f"Assumed: the object is {phantom.path.name}, moved by ({10 * shift[0]:.2f}, {10 * shift[1]:.2f}) mm."
    return replace(outcome(unknowns, samples, body, before, after), assumed=[note])


def _lines(phantom: Phantom, sample: Sample, shift: np.ndarray) -> np.ndarray:
    """The line integrals [material, ray] of the phantom, moved by so many cm in x and y."""
    beams = sample.geometry
    if not isinstance(beams, Beams):
        raise InputError("a known object needs a beam geometry, not a matrix")
    move = np.append(shift, 0)
    source = beams.source if beams.parallel else beams.source - move  # a direction does not move
    beams = replace(beams, centre=beams.centre - move, source=source)
    return phantom.through(beams).reshape(len(phantom.materials), -1)[:, sample.rays]


def _find_place(phantom: Phantom, sample: Sample) -> np.ndarray:
    """The shift at which some simple function of the line integrals follows the data best. It needs no spectra."""
    measured = sample.logs.mean(0)

    def unexplained(shift: np.ndarray) -> float:
        lines = _lines(phantom, sample, shift)
        basis = np.vstack([lines, lines.sum(0) ** 2, np.ones(lines.shape[1])]).T
        return float(np.std(measured - basis @ np.linalg.lstsq(basis, measured)[0]) / np.std(measured))

    options = {"initial_simplex": 0.1 * phantom.radius() * np.array([[0, 0], [1, 0], [0, 1]]), "xatol": 1e-3}
    found = minimize(unexplained, np.zeros(2), method="Nelder-Mead", options=options)
    if found.fun > _MOST_UNEXPLAINED:
        raise InputError(f"{phantom.path} does not look like the object in this scan, wherever it is placed")
    return found.x
