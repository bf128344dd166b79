"""What is assumed of an unknown object: it turns draft maps into a body that the spectra can be fitted to.

The maps alone would agree with any spectra. So the anchor, the vials and any solutions of a contrast agent are given
the composition that they must have, and the rest is cut into segments whose composition is fitted.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import nnls

from ctrecon.calibration import segments
from ctrecon.calibration.assays import Assay
from ctrecon.calibration.draft import Draft
from ctrecon.calibration.fitting import Parameter
from ctrecon.calibration.joint import Amount, Body
from ctrecon.calibration.vials import Vial
from ctrecon.errors import InputError
from ctrecon.physics.materials import Material, known_material
from ctrecon.scan.response import Response

_DOUBT = 0.3  # of the attenuation of whatever is not known
_LEAST_SHARE = 0.1  # of the object, that an anchor must make up
_SURE_SHARE = 0.3  # below this, K edges or vials are the better guide
_LIKELY_DENSITY = 0.08  # how far a density that nobody stated may be from the usual one, as a share of it
_DISPLACED = 0.01  # the doubt about the solvent that a solute displaces, as a share of it
_SOLVENT = 0.05  # the same for an unknown agent; in 35 mg/cm³ of barium as chloride, the chlorine adds about this
_FILLED = 0.9  # of a vial's core, that must lie within the object
_VIAL_ERROR = (0.08, 0.5)  # a share, and mg/cm³: a vial that reads further off than both is reported
_MIXING, _LEAST_ERROR = 0.005, 2e-5  # how closely a vial is to be read: a share of what it holds, and g/cm³
_GRAIN = 4  # pixels of a draft whose noise is alike
_PROBES_KEV = np.array([25.0, 35, 45, 60, 90])  # two materials that agree to 1 % at these are one


@dataclass(frozen=True)
class Anchor:
    material: int
    density: float
    stated: bool  # whether the user named it or its density


@dataclass(frozen=True)
class _Attenuations:
    """Of each material, as some responses see it."""

    by_bin: np.ndarray  # [bin, material]
    middling: np.ndarray  # [material], at an energy where the total hardly depends on how it is split
    agents: list[bool]  # whether it has a K edge within the bins


@dataclass
class _Sketch:
    """A body in the making, as images."""

    maps: np.ndarray
    foreign: np.ndarray  # the attenuation of what is not known
    unknown: np.ndarray  # where the composition is left to the fit
    amounts: list[Amount] = field(default_factory=list)


class Contents:
    def __init__(self, draft: Draft, anchor: Anchor, vials: list[Vial]) -> None:
        self.draft, self.anchor, self.vials = draft, anchor, vials
        self.materials, self.listed = list(draft.scan.materials), len(draft.scan.materials)
        self.bins = [len(sample.logs) for sample in draft.samples]
        self.water = self._place(known_material("water")) if vials else 0
        self.solutes = [self._place(vial.material) for vial in vials]
        if max(self.bins) > len(self.materials) + 1:
            self._place(known_material("bone"))  # whether or not it is asked for, it must not bend the spectra
        self.anchored: bool | None = None  # settled on the first maps
        self.share = 0.0  # of the object, that the anchor makes up
        self.solutions: list[np.ndarray] = []  # where a K edge shows, if nothing else anchors the fit

    def _place(self, material: Material) -> int:
        """Among the materials, which gain it if they lack it."""
        for n, other in enumerate(self.materials):
            alike = np.allclose(other.at(_PROBES_KEV), material.at(_PROBES_KEV), 0.01)
            if alike or other.name.lower() == material.name.lower():
                return n
        self.materials.append(material)
        return len(self.materials) - 1

    def maps(self, responses: list[Response]) -> np.ndarray:
        return self.draft.reconstruct(responses, len(self.materials))

    def first_maps(self, responses: list[Response]) -> np.ndarray:
        """Wrong spectra can throw a reconstruction of many materials so far that no fit finds its way back.

        With no anchor to mend that, each segment of the bins' own images gets one composition that is possible.
        """
        mu = self._attenuations(responses)
        guided = any(mu.agents) or self.vials
        if self.anchor.stated or not (guided and self.draft.has_beams and sum(self.bins) > self.listed):
            return self.maps(responses)
        images = self.draft.bin_images()
        level = images.mean(0)
        found = segments.find_anchor(level[None], np.ones(1), 0, np.zeros(level.shape, bool))
        if found.share >= _SURE_SHARE:
            return self.maps(responses)
        masks = segments.cluster(images, np.eye(len(images)), found.inside)
        energies = np.concatenate([response.spectra.mean_energies() for response in responses])
        self.solutions = segments.solutions(images[energies.argsort()], masks) if any(mu.agents) else []
        if not (self.solutions or self.vials):
            return self.maps(responses)
        self._decide(found.share, other_guide=True)
        maps = np.zeros((len(self.materials), *level.shape), np.float32)
        for mask in [~found.inside, *masks]:
            if level[mask].sum() > 0:
                composition = nnls(mu.by_bin, images[:, mask].sum(1, dtype=float) / level[mask].sum())[0]
                maps[:, mask] = np.outer(composition, level[mask])
        return maps

    def _attenuations(self, responses: list[Response]) -> _Attenuations:
        beams = [response.spectra.average().through(self.materials) for response in responses]
        energy = 1.15 * np.mean([spectra.mean_energies().mean() for spectra, _ in beams])
        low, high = min(s.ranges()["bins_keV"][0][0] for s, _ in beams), max(s.energies[-1] for s, _ in beams)
        return _Attenuations(
            np.vstack([spectra.shares().T @ mu for spectra, mu in beams]),
            np.array([material.at(energy) for material in self.materials]),
            [_has_edge(material, low, high) for material in self.materials],
        )

    def _decide(self, share: float, other_guide: bool) -> None:
        """Whether the anchor is used."""
        if self.anchored is None:
            self.anchored = share >= (_SURE_SHARE if other_guide and not self.anchor.stated else _LEAST_SHARE)
            if not self.anchored and (self.anchor.stated or not other_guide):
                raise InputError(
                    "no one material makes up much of this object, so it cannot anchor a fit. Use --vial, --slabs, "
                    "--wedge or --known"
                )
        self.share = share

    def body(self, maps: np.ndarray, responses: list[Response], lenient: bool = False) -> Body:
        """`lenient` lets the anchor's density be a little off the usual one."""
        mu = self._attenuations(responses)
        cores = [segments.vial_content(vial, maps, mu.middling, self.draft.grid) for vial in self.vials]
        in_vials = np.any([np.zeros(maps.shape[1:], bool), *cores], 0)
        found = segments.find_anchor(maps, mu.middling, self.anchor.material, in_vials)
        for vial, core in zip(self.vials, cores, strict=True):
            if found.inside[core].mean() < _FILLED:
                raise InputError(f"vial: {vial} reaches into air. Places are in mm from the middle, with y upwards")
        self._decide(found.share, bool(self.vials))
        if self.anchored:
            sketch = self._with_anchor(maps, mu, found, in_vials, lenient)
        else:
            sketch = self._with_solutions(maps, mu, found, in_vials)
        self._fill_vials(sketch, cores)
        if max(self.bins) > 1 or self.vials:
            self._free_segments(sketch, mu)
        lines = [np.stack(paths) for paths in zip(*map(self.draft.project, sketch.maps), strict=True)]
        doubts = [_DOUBT * path for path in self.draft.project(sketch.foreign)]
        return Body(self.materials, lines, doubts, sketch.amounts)

    def _with_anchor(
        self, maps: np.ndarray, mu: _Attenuations, found: segments.Anchoring, in_vials: np.ndarray, lenient: bool
    ) -> _Sketch:
        maps, foreign = segments.anchored(maps, mu.middling, found, self.anchor.material, self.anchor.density)
        sketch = _Sketch(maps, foreign, found.strange & ~in_vials)
        if lenient:
            paths = self.draft.project(maps[self.anchor.material] * ~found.strange)
            room = Parameter("", _LIKELY_DENSITY, 0, -_LIKELY_DENSITY, _LIKELY_DENSITY)
            sketch.amounts.append(Amount(self.anchor.material, paths, room))
        return sketch

    def _with_solutions(
        self, maps: np.ndarray, mu: _Attenuations, found: segments.Anchoring, in_vials: np.ndarray
    ) -> _Sketch:
        """Each holds the anchor as its solvent, and unknown amounts of the materials that have a K edge."""
        sketch = _Sketch(maps.copy(), np.tensordot(mu.middling, maps, 1).clip(0), found.inside & ~in_vials)
        solvent = self.anchor.density * np.eye(len(maps))[self.anchor.material]
        for mask in filter(np.any, (solution & ~in_vials for solution in self.solutions)):
            solutes = nnls(mu.by_bin * mu.agents, mu.by_bin @ (maps[:, mask].mean(1) - solvent))[0]
            sketch.maps[:, mask] = (solvent + solutes)[:, None]
            sketch.foreign[mask], sketch.unknown[mask], paths = 0, False, self.draft.project(mask)
            sketch.amounts.append(Amount(self.anchor.material, paths, Parameter("", _SOLVENT * self.anchor.density)))
            for m in np.flatnonzero(mu.agents).tolist():
                sketch.amounts.append(Amount(m, paths, Parameter("", 1 / mu.middling[m], 0, -solutes[m])))
        return sketch

    def _fill_vials(self, sketch: _Sketch, cores: list[np.ndarray]) -> None:
        for vial, core, solute in zip(self.vials, cores, self.solutes, strict=True):
            sketch.maps[:, core], sketch.foreign[core] = 0, 0
            sketch.maps[self.water, core] = 1
            if solute != self.water:
                sketch.maps[solute, core] = vial.mg_cm3 / 1000
            sketch.amounts.append(Amount(self.water, self.draft.project(core), Parameter("", _DISPLACED)))

    def _free_segments(self, sketch: _Sketch, mu: _Attenuations) -> None:
        """Each may hold more or less of each material, but not less than none of one with a K edge."""
        attenuation = np.tensordot(mu.middling, sketch.maps, 1).clip(0)
        for mask in segments.cluster(sketch.maps, mu.by_bin, sketch.unknown):
            if (level := float(attenuation[mask].mean())) > 0:
                paths = self.draft.project(attenuation * mask / level)
                for m, held in enumerate(sketch.maps[:, mask].mean(1, dtype=float).tolist()):
                    least = -held if mu.agents[m] or m >= self.listed else -np.inf
                    sketch.amounts.append(Amount(m, paths, Parameter("", level / mu.middling[m], 0, least)))

    def notes(self) -> list[str]:
        anchor = f"{self.materials[self.anchor.material].name} at {self.anchor.density:g} g/cm³"
        if self.anchored:
            first = (
                f"the commonest content of the object, {self.share:.0%} of it, is {anchor}, with no other material "
                "and no slow change in density. Densities are relative to that."
            )
        else:
            first = (
                "the object holds the listed materials, and no negative amount of one with a K edge. None makes up "
                "enough of it to be an anchor."
            )
            if self.solutions:
                first += f" The {len(self.solutions)} even regions that show a K edge are solutions in {anchor}."
        vials = [f"{vial} holds {vial.mg_cm3:g} mg/cm³ of {vial.material.name} in water." for vial in self.vials]
        return [f"Assumed: {note}" for note in (first, *vials)]

    def assays(self, maps: np.ndarray, responses: list[Response]) -> dict[int, Assay]:
        """By the vial's number, for those whose solute has a map."""
        assays, mu = {}, self._attenuations(responses).middling
        for n, (vial, solute) in enumerate(zip(self.vials, self.solutes, strict=True)):
            if solute != self.water and solute < self.listed <= sum(self.bins):
                core = segments.vial_content(vial, maps, mu, self.draft.grid)
                stated, pixels = vial.mg_cm3 / 1000, maps[: self.listed, core].astype(float)
                noise = pixels[solute].std() * np.sqrt(_GRAIN / core.sum())
                error = float(np.linalg.norm([_MIXING * stated, _LEAST_ERROR, noise]))
                assays[n] = Assay(pixels.mean(1), solute, stated, error, self.draft.project(core))
        return assays

    def vial_warnings(self, assays: dict[int, Assay]) -> list[str]:
        warnings = []
        for n, assay in assays.items():
            vial, read = self.vials[n], 1000 * assay.read[assay.solute]
            if abs(read - vial.mg_cm3) > max(_VIAL_ERROR[0] * vial.mg_cm3, _VIAL_ERROR[1]):
                warnings.append(
                    f"{vial} still reads {read:.3g} mg/cm³ of {vial.material.name}, not {vial.mg_cm3:g}. Check its "
                    "place, material and concentration."
                )
        return warnings


def _has_edge(material: Material, low: float, high: float) -> bool:
    """Whether its attenuation doubles at an edge between those energies."""
    within = (material.energies[1:] > low) & (material.energies[1:] < high)
    return bool((within & (material.values[1:] > 2 * material.values[:-1])).any())
