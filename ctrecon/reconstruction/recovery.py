"""The share of a region's true concentration that a reconstruction keeps, found by solving scans of known objects.

A prior loses more of a faint insert than of a strong one, so the known object must be like the real one. It is the
result, with as much added in the region as the data ask for when no prior resists.
"""

import logging
from collections.abc import Iterator

import numpy as np
from scipy.ndimage import maximum_filter

from ctrecon.arrays import Array, to_host
from ctrecon.backend.ranks import Ranks
from ctrecon.backend.selection import choose_backend
from ctrecon.errors import InputError
from ctrecon.io.progress import steps
from ctrecon.model import fit
from ctrecon.model.problem import Problem
from ctrecon.reconstruction import methods
from ctrecon.reconstruction.method import IterativeMethod, Method
from ctrecon.reconstruction.options import Options
from ctrecon.reconstruction.quick_look import scan_for
from ctrecon.reconstruction.resolution import standard_contrast
from ctrecon.reconstruction.schedule import Schedule
from ctrecon.reconstruction.setup import load
from ctrecon.scan.faults.corrections import Cleaning
from ctrecon.scan.scan import Scan

_SIGNIFICANT = 4  # deviations, from which a region is taken to hold a material
_DOUBTFUL = 2.5  # deviations, up to which a shortfall may be noise
_TRACE = 0.1  # of the standard contrast, below which it is not
_APART = 4  # pixels between regions, from which the prior cannot carry one's change to the other
_SAME_MISFIT = 0.02  # relative; other back ends differ by less, and other data by more
log = logging.getLogger("ctrecon")


def recoveries(
    scan: Scan, options: Options, maps: np.ndarray, misfit: float, masks: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """The shares [region, material], for the `maps` that those options made of the scan with that relative `misfit`.

    The second array is true where a share is of the region's mean, and false where it is of a standard insert.
    """
    if options.published:
        raise InputError("recovery needs a run that converges, not a published iteration")
    scan = scan_for(scan, options)
    kind, backend = methods.find(options.solver), choose_backend("auto", options.precision, None, Ranks())
    with backend.active():
        for cleaning in (Cleaning.ALL, Cleaning.PIXELS):  # the first release's results had the second
            footprint = kind.footprint(options, scan.grid.dims, len(scan.materials))
            problem = load(scan, options, footprint, backend, Ranks(), cleaning=cleaning)
            if maps.shape != (len(scan.materials), *problem.reading.image.shape):
                refusal = "as its materials or its image differ"
                continue
            method = kind(kind.set_up(problem, options), options)
            whole = (maps, masks) if problem.grid == problem.reading.image else _with_border(method, maps, masks)
            x = backend.array(whole[0])
            if not abs(fit.residuals(problem, x)[1] - misfit) > _SAME_MISFIT * misfit + 1e-10:
                break
            refusal = "or its files have changed since"
        else:
            raise InputError(f"scan: this is not the result's scan, {refusal}")
        maps, masks = whole
        refits = [_refit(problem, x, mask) for mask in masks]  # before the measured signal is replaced
        found, present = np.empty((len(masks), len(maps))), np.empty((len(masks), len(maps)), bool)
        for batch in steps(list(_batches(masks)), "Recovery"):
            chosen = [masks[n] for n in batch], [refits[n] for n in batch]
            found[batch], present[batch] = _solve_known(method, maps, *chosen)
    return found, present


def _with_border(method: Method, maps: np.ndarray, masks: list[np.ndarray]) -> tuple[np.ndarray, list[np.ndarray]]:
    """A result keeps nothing of what lay around its image, so that is solved for again."""
    problem, x = method.problem, method.setup.start
    x = Schedule(method).solve(x) if isinstance(method, IterativeMethod) else x
    whole, regions = to_host(x).copy(), np.zeros((len(masks), *problem.grid.shape), bool)
    whole = np.maximum(whole, 0) if method.options.nonnegative else whole
    whole[:, *problem.reading.window], regions[:, *problem.reading.window] = maps, masks
    return whole, list(regions)


def _refit(problem: Problem, x: Array, mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What one Newton step on the data alone adds to each material in the region, and the deviation of that."""
    materials, indicator = len(x), problem.backend.array(mask[None])
    gradient, fisher = np.zeros(materials), np.zeros((materials, materials))
    for _, part in problem.each_part():
        chords = part.projector.forward(indicator)[0]
        _, slope, curvature = part.likelihood(part.projector.forward(x), 2)
        gradient += to_host((slope * chords).sum((1, 2), dtype=float))
        fisher += to_host((curvature * chords**2).sum((2, 3), dtype=float))
    # The step is taken mixture by mixture, and only as far as each stands out of its noise.
    units = 1 / problem.typical
    information, mixtures = np.linalg.eigh(fisher * np.outer(units, units))
    deviations, mixtures = information.clip(1e-30) ** -0.5, units[:, None] * mixtures
    scores = -(gradient @ mixtures) * deviations
    kept = np.maximum(1 - _DOUBTFUL**2 / np.maximum(scores**2, 1e-30), 0)
    return mixtures @ (kept * scores * deviations), np.linalg.norm(mixtures * deviations, axis=1)


def _batches(masks: list[np.ndarray]) -> Iterator[list[int]]:
    """Regions that lie apart share their solves."""
    waiting = list(range(len(masks)))
    while waiting:
        batch, taken = [], np.zeros_like(masks[0])
        for n in waiting:
            if not (taken & masks[n]).any():
                batch.append(n)
                taken |= maximum_filter(masks[n], 2 * _APART + 1)
        waiting = [n for n in waiting if n not in batch]
        yield batch


def _solve_known(
    method: Method, maps: np.ndarray, masks: list[np.ndarray], refits: list[tuple[np.ndarray, np.ndarray]]
) -> tuple[np.ndarray, np.ndarray]:
    def means(images: np.ndarray) -> np.ndarray:
        return np.array([images[:, mask].mean(1, dtype=float) for mask in masks])

    known = maps.copy()
    for mask, (shortfall, _) in zip(masks, refits, strict=True):
        known[:, mask] += shortfall[:, None]
    true, solved = means(known), means(_solve(method, known))
    contrast = standard_contrast(method.problem, method.problem.backend.array(maps))
    # What the known object lost is what the real one is taken to have lost.
    measured = means(maps)
    restored = measured + true - solved
    least = np.maximum(_SIGNIFICANT * np.array([deviation for _, deviation in refits]), _TRACE * contrast)
    present = (true > least) & (restored > least / 2)
    found = measured / np.where(present, restored, 1)
    # Where a region holds none of a material, the question is how much of a small amount it would show.
    for material in np.flatnonzero(~present.all(0)):
        absent, probed = ~present[:, material], known.copy()
        for n in np.flatnonzero(absent):
            probed[material][masks[n]] += contrast[material]
        gain = means(_solve(method, probed)) - solved
        found[absent, material] = gain[absent, material] / contrast[material]
    return found, present


def _solve(method: Method, known: np.ndarray) -> np.ndarray:
    """The maps of a scan of that object, from a new start but with the real scan's weights."""
    problem, options = method.problem, method.options
    log.info("Solving a scan of a known object, for the recovery.")
    problem.replace_signal(problem.backend.array(known))
    method.setup.forget()
    x = method.start_image(problem, options).start
    if isinstance(method, IterativeMethod):
        x = Schedule(method).solve(x)
    return to_host(np.maximum(x, 0) if options.nonnegative else x)
