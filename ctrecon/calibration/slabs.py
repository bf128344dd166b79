"""Calibration on slabs and step wedges."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from ctrecon.calibration.fitting import fit, robust_cost
from ctrecon.calibration.parameters import Unknowns, smooth_basis
from ctrecon.calibration.verdict import Curve, Outcome
from ctrecon.errors import InputError, about
from ctrecon.io.arrays import open_array
from ctrecon.io.schema import Keys, OneOrMore, Positive
from ctrecon.io.text import read_toml
from ctrecon.physics.materials import Material, known_material
from ctrecon.physics.spectra import expected
from ctrecon.projectors.geometry import Beams, dot
from ctrecon.scan.acquisition import Acquisition
from ctrecon.scan.response import Response
from ctrecon.scan.scan import Scan

_STEPS = 40
_PIXELS = 64  # that the shared parameters are fitted on
_MODEL_ERROR = 3e-4  # in −log signal, beside the noise
_ENOUGH_FOR_SMOOTH = 6  # different slabs
_LEVELS = 12  # of thickness, that count as different: the slant of a fan's rays is less than one of them
_PIXEL_SPREAD = 0.1  # the prior deviation of a pixel's own correction
_PIXEL_STEPS = 2  # of Gauss-Newton on that correction, which is small and so nearly linear
_NUDGE = 1e-3  # the finite difference that gives its slopes
_BLOCK = 1024  # pixels at a time, to bound the memory of their spectra
_ENOUGH_TO_HOLD = 6  # slabs, for every fourth to be held out; with fewer, every fourth pixel is
_LEAST_PHOTONS = 10  # the logarithm of fewer is too biased to fit


class SlabKeys(Keys):
    counts: Any
    mm: dict[str, Any] = Field(default_factory=dict)
    acquisition: Annotated[int, Field(ge=0)] = 0


class SlabsKeys(Keys):
    slab: Annotated[list[SlabKeys], OneOrMore, Field(min_length=1, max_length=1000)]
    density_g_cm3: dict[str, Positive] = Field(default_factory=dict)


@dataclass
class _Stack:
    """One acquisition's slabs. A flat counts as one more, of no thickness."""

    acquisition: Acquisition
    materials: list[Material]
    counts: np.ndarray  # [bin, slab, pixel], the mean of each slab's frames
    frames: np.ndarray  # [slab, 1]
    lines: np.ndarray  # [material, slab, pixel]

    @property
    def brightest(self) -> float:
        return float(np.nanmedian(self.counts.sum(0), 1).max())

    @property
    def variety(self) -> int:
        """The number of clearly different slabs or steps, whatever their material's scale of thickness."""
        lines = self.lines.reshape(len(self.lines), -1)
        levels = np.round(_LEVELS * np.sqrt(lines / lines.max(1, keepdims=True).clip(1e-30)))
        return np.unique(levels, axis=1).shape[1]

    def held(self, pixels: np.ndarray) -> np.ndarray:
        """[slab, pixel]: what is kept out of the fit that is judged. The thinnest and thickest slabs never are."""
        slabs = self.lines.shape[1]
        if slabs < _ENOUGH_TO_HOLD:
            return np.broadcast_to(np.arange(len(pixels)) % 4 == 2, (slabs, len(pixels)))
        ranks = np.argsort(np.argsort(self.lines.sum((0, 2)), kind="stable"))
        return np.broadcast_to(((ranks % 4 == 2) & (ranks < slabs - 1))[:, None], (slabs, len(pixels)))

    def compare(self, response: Response, pixels: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The measured −log signal, the model's, the weights, and the open beam [bin, pixel] that fits them best."""
        counts = self.counts[..., pixels]
        if response.dead_time:
            counts = self.acquisition.dead_time(response).restore(counts)[0]
        spectra, mu = response.spectra.through(self.materials)
        shares = spectra.shares()
        lines = self.lines[..., pixels]
        primary = expected(shares[..., pixels] if shares.ndim == 3 else shares, mu, lines)
        signal = response.gain[:, None, None] * (primary + response.scatter[:, None, None])
        model = -np.log(np.where(lines.any(0), signal, 1).clip(1e-30))  # air is the open beam, with or without a floor
        photons = np.nan_to_num(self.counts[..., pixels]).clip(0) * self.frames
        weights = np.where((photons > _LEAST_PHOTONS) & (counts > 0), photons / (1 + photons * _MODEL_ERROR**2), 0)
        logs = np.log(np.where(weights > 0, counts, 1))
        level = (weights * (logs + model)).sum(1, keepdims=True) / weights.sum(1, keepdims=True).clip(1e-30)
        return level - logs, model, weights, np.exp(level[:, 0]) * weights.any(1)


def _read(scan: Scan, path: Path) -> list[_Stack]:
    given = read_toml(path)
    with about(path):
        keys = SlabsKeys.parse(given)
        in_scan = {material.name: material for material in scan.materials}
        names = list(dict.fromkeys(name for slab in keys.slab for name in slab.mm))
        materials = [in_scan.get(name) or known_material(name) for name in names]
        densities = [
            keys.density_g_cm3.get(name) or m.usual_density() for name, m in zip(names, materials, strict=True)
        ]
        found: list[list[tuple]] = [[] for _ in scan.acquisitions]
        for n, slab in enumerate(keys.slab):
            with about(f"slab[{n}]"):
                if slab.acquisition >= len(found):
                    raise InputError(
                        f"acquisition = {slab.acquisition}, but the scan has only {len(found)}, counted from 0"
                    )
                found[slab.acquisition].append(
                    _slab(scan.acquisitions[slab.acquisition], slab, names, densities, path.parent)
                )
        stacks = []
        for acquisition, slabs in zip(scan.acquisitions, found, strict=True):
            if acquisition.flat is not None and slabs:
                taken = acquisition.layout.companion(open_array(acquisition.keys.flat, scan.folder), True).length(
                    "view"
                )
                slabs.append((np.broadcast_to(acquisition.flat[:, 0], slabs[0][0].shape), taken, 0 * slabs[0][2]))
            if len(slabs) < 2 or not np.ptp([slab[2] for slab in slabs], axis=0).any():
                raise InputError(f"{acquisition.label} needs at least two thicknesses; air or a flat counts as one")
            counts, frames, lines = zip(*slabs, strict=True)
            stacks.append(
                _Stack(acquisition, materials, np.stack(counts, 1), np.array(frames)[:, None], np.stack(lines, 1))
            )
    return stacks


def _slab(acquisition: Acquisition, keys: SlabKeys, names: list[str], densities: list[float], folder: Path) -> tuple:
    layout, beams = acquisition.layout, acquisition.placement.geometry
    if not isinstance(beams, Beams):
        raise InputError("slabs need a beam geometry, not a matrix")
    with about("counts"):
        stored = open_array(keys.counts, folder)
        counts = np.broadcast_to(
            acquisition.recorded(layout.mean_frame(stored), range(1))[:, 0], (layout.bins, layout.pixels)
        )
    lines = np.zeros((len(names), layout.pixels))
    slant = 1 / np.abs(dot(beams.take([0]).rays()[1], beams.heading()[0])).ravel()  # a slab faces the central ray
    for name, mm in keys.mm.items():
        with about(f"mm.{name}"):
            thickness = layout.mean_frame(open_array(mm, folder))[0, 0]
            if not (thickness >= 0).all():
                raise InputError("a thickness is negative or not finite")
        lines[names.index(name)] = densities[names.index(name)] * thickness / 10 * slant
    return counts, layout.companion(stored, True).length("view"), lines


def fit_slabs(scan: Scan, given: list[Response], path: Path, per_pixel: bool) -> Outcome:
    """Fit to most of the data, judge that on the rest, and then fit to all."""
    stacks = _read(scan, path)
    varied = min(stack.variety for stack in stacks)
    unknowns = Unknowns(
        scan.acquisitions, {"dead time", "floor"} | ({"smooth"} if varied >= _ENOUGH_FOR_SMOOTH else set())
    )
    chosen = [np.unique(np.linspace(0, stack.counts.shape[2] - 1, _PIXELS).astype(int)) for stack in stacks]
    held = [stack.held(pixels) for stack, pixels in zip(stacks, chosen, strict=True)]

    def fitted(used: list[np.ndarray], steps: int) -> list[Response]:
        def residuals(values: np.ndarray) -> np.ndarray:
            parts = []
            for n, stack in enumerate(stacks):
                measured, model, weights, _ = stack.compare(unknowns.response(n, values, stack.brightest), chosen[n])
                parts.append(((model - measured) * weights**0.5)[:, used[n]].ravel())
            return np.concatenate(parts)

        unknowns.values = fit(residuals, list(unknowns.listed.values()), unknowns.values, steps=steps)
        return [unknowns.response(n, unknowns.values, stack.brightest) for n, stack in enumerate(stacks)]

    curves, costs = [], np.zeros(2)
    for n, (stack, response) in enumerate(zip(stacks, fitted([~mask for mask in held], _STEPS), strict=True)):
        measured, model, weights, _ = stack.compare(response, chosen[n])
        old, nominal, _, _ = stack.compare(given[n], chosen[n])
        usable = (weights > 0).any(0)
        used = usable & held[n] if (usable & held[n]).any() else usable
        costs += [robust_cost((errors * weights**0.5)[:, used]) for errors in (nominal - old, model - measured)]
        lit = used & (weights > 0).all(0)
        if not lit.any():
            raise InputError(f"{stack.acquisition.label}: no held-out slab has {_LEAST_PHOTONS} counts in every bin")
        curves.append(
            Curve(measured[:, lit], weights[:, lit] ** -0.5, (nominal - old + measured)[:, lit], model[:, lit])
        )
    better = bool(costs[1] <= costs[0])
    responses = fitted([np.ones_like(mask) for mask in held], _STEPS // 4) if better else given
    responses = [_for_each_pixel(*pair, per_pixel) for pair in zip(stacks, responses, strict=True)]
    assumed = ["Assumed: each slab faces the central ray, and has its stated thickness and density."]
    pixels = "each pixel's gain and spectra" if per_pixel else "each pixel's gain"
    score = min(costs) + unknowns.surprise()
    if not better:
        notes = [f"Fitted: only {pixels}, as other spectra did no better on held-out data."]
        curves = [replace(curve, after=curve.before) for curve in curves]
        return Outcome(responses, curves, True, score=score, assumed=assumed, fitted=notes)
    found = Outcome(responses, curves, True, score=score, surprise=unknowns.surprise(), assumed=assumed)
    return replace(found, fitted=[*unknowns.notes(), f"  {pixels}"], bounds=unknowns.warnings())


def _for_each_pixel(stack: _Stack, response: Response, own_spectra: bool) -> Response:
    """With each pixel's open beam, and perhaps its own spectra."""
    blocks = [slice(first, first + _BLOCK) for first in range(0, stack.counts.shape[2], _BLOCK)]
    for _ in range(_PIXEL_STEPS if own_spectra else 0):
        factors = np.concatenate([_pixel_factors(stack, response, block) for block in blocks], 2)
        response = replace(response, spectra=response.spectra.filtered(factors))
    return replace(response, open_beam=np.hstack([stack.compare(response, block)[3] for block in blocks]))


def _pixel_factors(stack: _Stack, response: Response, pixels: slice) -> np.ndarray:
    """One Gauss-Newton step on each pixel's smooth correction [energy, bin, pixel]."""
    basis = smooth_basis(response.spectra)
    measured, model, weights, _ = stack.compare(response, pixels)
    slopes = []
    for wave in basis:
        moved = stack.compare(replace(response, spectra=response.spectra.filtered(np.exp(_NUDGE * wave))), pixels)
        slopes.append(((moved[1] - moved[0]) - (model - measured)) / _NUDGE)
    matrix = np.einsum("kbsp,lbsp,bsp->bpkl", slopes, slopes, weights) + np.eye(len(basis)) / _PIXEL_SPREAD**2
    terms = np.linalg.solve(matrix, np.einsum("kbsp,bsp->bpk", slopes, weights * (measured - model))[..., None])[..., 0]
    return np.exp(np.einsum("keb,bpk->ebp", basis, terms.clip(-1, 1)))
