"""Calibration on a scan of an object: one that is known, or one of which something is."""

import copy
import logging
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize, nnls

from ctrecon.arrays import to_host
from ctrecon.backend.ranks import Ranks
from ctrecon.backend.selection import choose_backend
from ctrecon.calibration import segments
from ctrecon.calibration.fitting import Parameter
from ctrecon.calibration.joint import Amount, Body, Trial, fit_responses, try_responses
from ctrecon.calibration.parameters import Unknowns
from ctrecon.calibration.rays import Sample
from ctrecon.calibration.verdict import Curve, Outcome
from ctrecon.calibration.vials import Vial
from ctrecon.errors import InputError
from ctrecon.physics.materials import Material, known_material
from ctrecon.projectors.choose import make_projector
from ctrecon.projectors.fbp import FilteredBackProjection
from ctrecon.projectors.geometry import Beams, Grid
from ctrecon.reconstruction.api import reconstruct
from ctrecon.scan.loading import Loaded
from ctrecon.scan.phantom import Phantom
from ctrecon.scan.response import Response
from ctrecon.scan.scan import Scan

_ROUNDS, _ITERATIONS, _STEPS = 8, 8, 6  # of fitting, of each round's reconstruction, and of its fit
_SETTLED = 3e-4  # the rms change in the modelled −log signal at which the rounds end
_STRENGTH = 0.15  # of the prior: what a stronger one moves between the maps would be fitted into the spectra
_MOST_UNEXPLAINED = 0.3  # of the spread of the data; a phantom that leaves more is another object
_WIDEST = {2: 224, 3: 96}  # pixels across the working image
_DOUBT = 0.3  # of the attenuation of whatever is not known
_LEAST_SHARE, _SURE_SHARE = (
    0.1,
    0.3,
)  # of the object, for an anchor; below the second, K edges or vials are the better guide
_WORTHWHILE = 0.95  # of the held-out cost of the given responses, that a fit must get below
_LIKELY_DENSITY = 0.08  # how far a density that nobody stated may be from the usual one, as a share of it
_WATER_IN_VIAL = 0.01  # g/cm³, the doubt about the water that a solute displaces
_SOLVENT = 0.01  # the same, as a share, where the solute is not known
_VIAL_ERROR = (0.15, 1.0)  # a share, and mg/cm³: a vial that reads further off than both is reported
log = logging.getLogger("ctrecon")


@dataclass(frozen=True)
class Anchor:
    material: int
    density: float
    stated: bool  # whether the user named it or its density


def fit_known(loaded: list[Loaded], given: list[Response], scan: Scan, phantom: Phantom) -> Outcome:
    samples = [Sample.of(*pair) for pair in zip(loaded, given, strict=True)]

    def lines(sample: Sample, shift: np.ndarray) -> np.ndarray:
        beams = sample.geometry
        if not isinstance(beams, Beams):
            raise InputError("a known object needs a beam geometry, not a matrix")
        move = np.append(shift, 0)
        source = beams.source if beams.parallel else beams.source - move  # a direction does not move
        beams = replace(beams, centre=beams.centre - move, source=source)
        return phantom.through(beams).reshape(len(phantom.materials), -1)[:, sample.rays]

    def unexplained(shift: np.ndarray) -> float:
        path = lines(samples[0], shift)
        basis = np.vstack([path, path.sum(0) ** 2, np.ones(path.shape[1])]).T
        measured = samples[0].logs.mean(0)
        return float(np.std(measured - basis @ np.linalg.lstsq(basis, measured)[0]) / np.std(measured))

    simplex = 0.1 * phantom.radius() * np.array([[0, 0], [1, 0], [0, 1]])
    found = minimize(
        unexplained, np.zeros(2), method="Nelder-Mead", options={"initial_simplex": simplex, "xatol": 1e-3}
    )
    if found.fun > _MOST_UNEXPLAINED:
        raise InputError(f"{phantom.path} does not look like the object in this scan, wherever it is placed")
    paths = [lines(sample, found.x) for sample in samples]
    body = Body(phantom.materials, paths, [np.zeros(path.shape[1]) for path in paths])
    unknowns = Unknowns(scan.acquisitions, {"gain", "background"})
    before, after = try_responses(given, samples, body), fit_responses(unknowns, samples, body, _ROUNDS * _STEPS)
    note = f"Assumed: the object is {phantom.path.name}, moved by ({10 * found.x[0]:.2f}, {10 * found.x[1]:.2f}) mm."
    return _outcome(unknowns, samples, body, before, after, [note], [])


def fit_own(loaded: list[Loaded], given: list[Response], scan: Scan, anchor: Anchor, vials: list[Vial]) -> Outcome:
    """Reconstruct, impose what is known of the object, fit the spectra and the rest of it, and repeat."""
    samples = [Sample.of(*pair) for pair in zip(loaded, given, strict=True)]
    draft = _Draft(scan, samples, anchor, vials)
    maps = draft.first_maps(loaded, given)
    before = try_responses(given, samples, draft.body(maps, given, lenient=not anchor.stated))
    # Without an even anchor, nothing tells glare or scatter from a denser object.
    kinds = {"gain"} | ({"background"} if draft.anchored else set()) | ({"smooth"} if vials else set())
    unknowns, responses = Unknowns(scan.acquisitions, kinds), given
    for turn in range(_ROUNDS):
        log.info("Round %d of at most %d.", turn + 1, _ROUNDS)
        maps = draft.reconstruct(responses) if turn else maps
        body, earlier = draft.body(maps, responses), responses
        after = fit_responses(unknowns, samples, body, _STEPS if turn else 3 * _STEPS)
        responses = [unknowns.response(n, unknowns.values) for n in range(len(samples))]
        if turn and _change(earlier, responses, body) < _SETTLED:
            break
    return _outcome(unknowns, samples, body, before, after, draft.notes(), draft.vial_warnings(maps))


def _change(earlier: list[Response], later: list[Response], body: Body) -> float:
    """The rms change in the −log signal behind some of the object's rays."""
    changes = []
    for *pair, lines in zip(earlier, later, body.lines, strict=True):
        logs = []
        for response in pair:
            spectra, mu = response.spectra.average().through(body.materials)
            primary = spectra.shares().T @ np.exp(-(mu @ lines[:, ::20]).clip(-3, 200))
            logs.append(np.log(primary + response.scatter[:, None] + 1e-30))
        changes.append(np.std(logs[1] - logs[0]))
    return float(max(changes))


def _outcome(
    unknowns: Unknowns,
    samples: list[Sample],
    body: Body,
    before: Trial,
    after: Trial,
    notes: list[str],
    warnings: list[str],
) -> Outcome:
    curves = []
    for n, (sample, doubt) in enumerate(zip(samples, body.doubts, strict=True)):
        depth = sample.logs.mean(0)
        through = sample.held & (depth >= 0.1 * np.percentile(depth[sample.held], 99))
        sure = through & (doubt <= max(np.median(sample.noise), np.percentile(doubt[through], 25)))
        sure = sure if len(sample.logs) == 1 else through  # several bins tell a ray's thickness themselves
        curves.append(Curve(*(a[:, sure] for a in (sample.logs, sample.noise, before.models[n], after.models[n]))))
    responses = [unknowns.response(n, unknowns.values) for n in range(len(samples))]
    better = after.cost < _WORTHWHILE * before.cost
    surprise = unknowns.surprise() if better else 0.0
    score = after.cost + surprise if better else before.cost
    return Outcome(responses, curves, better, notes, unknowns.notes(), unknowns.warnings(), warnings, score, surprise)


class _Draft:
    """Quick reconstructions of a scan, and the objects that they stand for."""

    def __init__(self, scan: Scan, samples: list[Sample], anchor: Anchor, vials: list[Vial]) -> None:
        self.anchor, self.vials, self.samples = anchor, vials, samples
        self.backend = choose_backend("auto", "single", None, Ranks())
        self.scan = copy.copy(scan)
        self.scan.acquisitions = [copy.copy(acquisition) for acquisition in scan.acquisitions]
        if all(isinstance(sample.geometry, Beams) for sample in samples):
            coarser = max(1, max(scan.grid.shape[-2:]) / _WIDEST[scan.grid.dims])
            self.scan.grid = Grid(tuple(int(np.ceil(n / coarser)) for n in scan.grid.shape), scan.grid.pixel * coarser)
        self.projectors = [make_projector(sample.geometry, self.scan.grid, self.backend) for sample in samples]
        self.materials = list(scan.materials)
        self.spare_bins = sum(len(sample.logs) for sample in samples) > len(scan.materials)
        self.water = self._place(known_material("water")) if vials else 0
        self.solutes = [self._place(vial.material) for vial in vials]
        if max(len(sample.logs) for sample in samples) > len(self.materials) + 1:
            self._place(known_material("bone"))  # whether or not it is asked for, it must not bend the spectra
        self.anchored: bool | None = None  # settled on the first reconstruction
        self.share = 0.0
        self.solutions: list[np.ndarray] = []  # where a K edge shows, if nothing else anchors the fit

    def _place(self, material: Material) -> int:
        """Among the materials, which gain it if they lack it."""
        probes = np.array([25.0, 35, 45, 60, 90])
        for n, other in enumerate(self.materials):
            if other.name.lower() == material.name.lower() or np.allclose(other.at(probes), material.at(probes), 0.01):
                return n
        self.materials.append(material)
        return len(self.materials) - 1

    def reconstruct(self, responses: list[Response]) -> np.ndarray:
        for acquisition, response in zip(self.scan.acquisitions, responses, strict=True):
            acquisition.response = response
        log.addFilter(silence := lambda record: False)
        try:
            result = reconstruct(
                self.scan, prior="tv", strength=_STRENGTH, iterations=_ITERATIONS, backend=self.backend.name
            )
        finally:
            log.removeFilter(silence)
        maps = np.zeros((len(self.materials), *self.scan.grid.shape), np.float32)
        maps[: len(result.materials)] = list(result.materials.values())
        return maps

    def first_maps(self, loaded: list[Loaded], responses: list[Response]) -> np.ndarray:
        """Wrong spectra can throw a reconstruction of many materials so far that no fit finds its way back.

        With no anchor to mend that, each segment of the bins' own images gets one composition that is possible.
        """
        signatures, _, agents = self._attenuations(responses)
        if not (
            self.spare_bins
            and (any(agents) or self.vials)
            and all(isinstance(measured.geometry, Beams) for measured in loaded)
        ):
            return self.reconstruct(responses)
        images = np.concatenate([self._bin_images(measured) for measured in loaded])
        level = images.mean(0)
        found = segments.find_anchor(level[None], np.ones(1), 0, np.zeros(level.shape, bool))
        if self.anchor.stated or found.share >= _SURE_SHARE:
            return self.reconstruct(responses)
        maps = np.zeros((len(self.materials), *level.shape), np.float32)
        masks = segments.cluster(images, np.eye(len(images)), found.inside)
        energies = np.concatenate([response.spectra.mean_energies() for response in responses])
        self.solutions = segments.solutions(images[energies.argsort()], masks) if any(agents) else []
        if not (self.solutions or self.vials):
            return self.reconstruct(responses)
        self._decide(found.share, other_guide=True)
        for mask in [~found.inside, *masks]:
            if level[mask].sum() > 0:
                composition = nnls(signatures, images[:, mask].sum(1, dtype=float) / level[mask].sum())[0]
                maps[:, mask] = np.outer(composition, level[mask])
        return maps

    def _bin_images(self, loaded: Loaded) -> np.ndarray:
        """Each bin's attenuation, by filtered back projection of its own −log signal."""
        assert isinstance(loaded.geometry, Beams)
        fbp = FilteredBackProjection(loaded.geometry, self.scan.grid, self.backend, loaded.acquisition.layout.bins)
        first = 0
        for store in loaded.stores:
            signal, weights = store["signal"], store["weights"]
            logs = -np.log((signal * weights + 0.5) / (weights + 0.5))
            if (lost := weights == 0).any() and not lost.all():
                logs[lost] = np.interp(np.flatnonzero(lost), np.flatnonzero(~lost), logs[~lost])
            fbp.add(self.backend.array(logs), slice(first, first + logs.shape[1]))
            first += logs.shape[1]
        return to_host(fbp.image())

    def _attenuations(self, responses: list[Response]) -> tuple[np.ndarray, np.ndarray, list[bool]]:
        """Each material's in each bin [bin, material] and at a middling energy, and whether it has a K edge in view."""
        beams = [response.spectra.average().through(self.materials) for response in responses]
        signatures = np.vstack([spectra.shares().T @ mu for spectra, mu in beams])
        energy = 1.15 * np.mean([spectra.mean_energies().mean() for spectra, _ in beams])
        mu = np.array([material.at(energy) for material in self.materials])
        low, high = min(s.ranges()["bins_keV"][0][0] for s, _ in beams), max(s.energies[-1] for s, _ in beams)
        agents = [_has_edge(material, low, high) for material in self.materials]
        return signatures, mu, agents

    def body(self, maps: np.ndarray, responses: list[Response], lenient: bool = False) -> Body:
        """`lenient` lets the anchor's density be a little off the usual one."""
        signatures, mu, agents = self._attenuations(responses)
        cores = [segments.vial_content(vial, maps, mu, self.scan.grid) for vial in self.vials]
        in_vials = np.any([np.zeros(maps.shape[1:], bool), *cores], 0)
        found = segments.find_anchor(maps, mu, self.anchor.material, in_vials)
        for vial, core in zip(self.vials, cores, strict=True):
            if found.inside[core].mean() < 0.9:
                raise InputError(f"vial: {vial} reaches into air. Places are in mm from the middle, with y upwards")
        self._decide(found.share, bool(self.vials))
        amounts = []
        if self.anchored:
            maps, foreign = segments.anchored(maps, mu, found, self.anchor.material, self.anchor.density)
            unknown = found.strange & ~in_vials
            if lenient:
                room = Parameter("", _LIKELY_DENSITY, 0, -_LIKELY_DENSITY, _LIKELY_DENSITY)
                amounts.append(
                    Amount(self.anchor.material, self._project(maps[self.anchor.material] * ~found.strange), room)
                )
        else:
            maps, foreign, unknown = maps.copy(), np.tensordot(mu, maps, 1).clip(0), found.inside & ~in_vials
            for mask in (solution & ~in_vials for solution in self.solutions):
                if mask.any():
                    solvent = self.anchor.density * np.eye(len(maps))[self.anchor.material]
                    solutes = nnls(signatures * agents, signatures @ (maps[:, mask].mean(1) - solvent))[0]
                    maps[:, mask] = (solvent + solutes)[:, None]
                    foreign[mask], unknown[mask], paths = 0, False, self._project(mask)
                    amounts.append(Amount(self.anchor.material, paths, Parameter("", _SOLVENT * self.anchor.density)))
                    for m in np.flatnonzero(agents).tolist():
                        amounts.append(Amount(m, paths, Parameter("", 1 / mu[m], 0, -float(maps[m, mask].mean()))))
        for vial, core, solute in zip(self.vials, cores, self.solutes, strict=True):
            maps[:, core], foreign[core] = 0, 0
            maps[self.water, core] = 1
            if solute != self.water:
                maps[solute, core] = vial.mg_cm3 / 1000
            amounts.append(Amount(self.water, self._project(core), Parameter("", _WATER_IN_VIAL)))
        if max(len(sample.logs) for sample in self.samples) > 1 or self.vials:
            amounts += self._amounts(maps, mu, segments.cluster(maps, signatures, unknown), agents)
        lines = [np.stack(paths) for paths in zip(*map(self._project, maps), strict=True)]
        return Body(self.materials, lines, [_DOUBT * path for path in self._project(foreign)], amounts)

    def _decide(self, share: float, other_guide: bool) -> None:
        if self.anchored is None:
            self.anchored = share >= (_SURE_SHARE if other_guide and not self.anchor.stated else _LEAST_SHARE)
            if not self.anchored and (self.anchor.stated or not other_guide):
                raise InputError(
                    "no one material makes up much of this object, so it cannot anchor a fit. Use --vial, --slabs, "
                    "--wedge or --known"
                )
        self.share = share

    def _amounts(self, maps: np.ndarray, mu: np.ndarray, masks: list[np.ndarray], agents: list[bool]) -> list[Amount]:
        """Each segment may hold more or less of each material, but not less than none of one with a K edge."""
        attenuation, amounts = np.tensordot(mu, maps, 1).clip(0), []
        for mask in masks:
            if (level := float(attenuation[mask].mean())) > 0:
                paths = self._project(attenuation * mask / level)
                for m, held in enumerate(maps[:, mask].mean(1, dtype=float).tolist()):
                    bounded = agents[m] or m >= len(self.scan.materials)
                    amounts.append(Amount(m, paths, Parameter("", level / mu[m], 0, -held if bounded else -np.inf)))
        return amounts

    def _project(self, image: np.ndarray) -> list[np.ndarray]:
        array = self.backend.array(image[None].astype(np.float32))
        pairs = zip(self.projectors, self.samples, strict=True)
        return [to_host(projector.forward(array)).ravel()[sample.rays].astype(float) for projector, sample in pairs]

    def notes(self) -> list[str]:
        notes = [
            f"Assumed: {vial} holds {vial.mg_cm3:g} mg/cm³ of {vial.material.name} in water." for vial in self.vials
        ]
        if not self.anchored:
            anchor = f"{self.materials[self.anchor.material].name} at {self.anchor.density:g} g/cm³"
            dissolved = f" The {len(self.solutions)} even regions that show a K edge are solutions in {anchor}."
            return [
                "Assumed: the object holds the listed materials, and no negative amount of one with a K edge. None "
                f"makes up enough of it to be an anchor.{dissolved if self.solutions else ''}",
                *notes,
            ]
        return [
            f"Assumed: the commonest content of the object, {self.share:.0%} of it, is "
            f"{self.materials[self.anchor.material].name} at {self.anchor.density:g} g/cm³, with no other material and "
            "no slow change in density. Densities are relative to that.",
            *notes,
        ]

    def vial_warnings(self, maps: np.ndarray) -> list[str]:
        warnings = []
        for vial, solute in zip(self.vials, self.solutes, strict=True):
            if solute == self.water or solute >= len(self.scan.materials):
                continue
            mu = np.array([material.at(60) for material in self.materials])
            reading = 1000 * float(maps[solute][segments.vial_content(vial, maps, mu, self.scan.grid)].mean())
            if abs(reading - vial.mg_cm3) > max(_VIAL_ERROR[0] * vial.mg_cm3, _VIAL_ERROR[1]):
                warnings.append(
                    f"{vial} still reads {reading:.3g} mg/cm³ of {vial.material.name}, not {vial.mg_cm3:g}. Check its "
                    "place, material and concentration."
                )
        return warnings


def _has_edge(material: Material, low: float, high: float) -> bool:
    """Whether its attenuation doubles at an edge between those energies."""
    within = (material.energies[1:] > low) & (material.energies[1:] < high)
    return bool((within & (material.values[1:] > 2 * material.values[:-1])).any())
