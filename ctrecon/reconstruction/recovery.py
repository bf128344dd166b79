"""The share of a region's true concentration that a reconstruction keeps, found by solving scans of known objects.

A prior loses more of a faint insert than of a strong one, so the known object must be like the real one. It is the
result, with as much added in the region as the data ask for when no prior resists.
"""

import logging
from collections.abc import Iterator, Sequence

import numpy as np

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
from ctrecon.reconstruction.patches import Region, paste, window_corner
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
    scan: Scan, options: Options, maps: Sequence[np.ndarray] | np.ndarray, misfit: float, masks: list[np.ndarray]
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
            if (len(maps), *maps[0].shape) != (len(scan.materials), *problem.reading.image.shape):
                refusal = "as its materials or its image differ"
                continue
            method = kind(kind.set_up(problem, options), options)
            x = _on_the_grid(method, maps)
            if not abs(fit.residuals(problem, x)[1] - misfit) > _SAME_MISFIT * misfit + 1e-10:
                break
            refusal = "or its files have changed since"
        else:
            raise InputError(f"scan: this is not the result's scan, {refusal}")
        regions = [Region.of(mask, window_corner(problem)) for mask in masks]
        refits = [_refit(problem, x, region) for region in regions]  # before the measured signal is replaced
        found, present = np.empty((len(masks), len(maps))), np.empty((len(masks), len(maps)), bool)
        for batch in steps(list(_batches(regions)), "Recovery"):
            chosen = [regions[n] for n in batch], [refits[n] for n in batch]
            found[batch], present[batch] = _solve_known(method, x, *chosen)
    return found, present


def _on_the_grid(method: Method, maps: Sequence[np.ndarray] | np.ndarray) -> Array:
    """A result keeps nothing of what lay around its image, so that is solved for again."""
    problem = method.problem
    x = problem.zeros(len(maps)) if problem.grid == problem.reading.image else _solved(method, method.take_start())
    for image, values in zip(x, maps, strict=True):
        paste(problem, values, window_corner(problem), image)
    return x


def _refit(problem: Problem, x: Array, region: Region) -> tuple[np.ndarray, np.ndarray]:
    """What one Newton step on the data alone adds to each material in the region, and the deviation of that."""
    materials, indicator = len(x), region.indicator(problem)[None]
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


def _batches(regions: list[Region]) -> Iterator[list[int]]:
    """Regions that lie apart share their solves."""
    waiting = list(range(len(regions)))
    while waiting:
        batch: list[int] = []
        for n in waiting:
            if not any(regions[taken].is_within(_APART, regions[n]) for taken in batch):
                batch.append(n)
        waiting = [n for n in waiting if n not in batch]
        yield batch


def _solve_known(
    method: Method, x: Array, regions: list[Region], refits: list[tuple[np.ndarray, np.ndarray]]
) -> tuple[np.ndarray, np.ndarray]:
    problem = method.problem
    shortfalls, deviations = (np.array(column) for column in zip(*refits, strict=True))

    def means(images: Array) -> np.ndarray:
        return np.array([region.means(problem, images) for region in regions])

    def solved_with(amounts: np.ndarray) -> np.ndarray:
        _scan_known(problem, x, regions, amounts)
        return means(_solve(method))

    measured, contrast = means(x), standard_contrast(problem, x)
    true, solved = measured + shortfalls, solved_with(shortfalls)
    # What the known object lost is what the real one is taken to have lost.
    restored = measured + true - solved
    least = np.maximum(_SIGNIFICANT * deviations, _TRACE * contrast)
    present = (true > least) & (restored > least / 2)
    found = measured / np.where(present, restored, 1)
    # Where a region holds none of a material, the question is how much of a small amount it would show.
    for material in np.flatnonzero(~present.all(0)):
        absent, probed = ~present[:, material], shortfalls.copy()
        probed[absent, material] += contrast[material]
        gain = solved_with(probed) - solved
        found[absent, material] = gain[absent, material] / contrast[material]
    return found, present


def _scan_known(problem: Problem, x: Array, regions: list[Region], amounts: np.ndarray) -> None:
    """Replace the signal by that of `x`, with those amounts [region, material] added."""
    known = x.copy()
    for region, added in zip(regions, amounts, strict=True):
        region.add(problem, added, known)
    problem.replace_signal(known)


def _solve(method: Method) -> Array:
    """The maps of the signal that there is, from a new start but with the real scan's weights."""
    log.info("Solving a scan of a known object, for the recovery.")
    method.setup.forget()
    return _solved(method, method.start_image(method.problem, method.options).start)


def _solved(method: Method, x: Array) -> Array:
    if isinstance(method, IterativeMethod):
        return Schedule(method).solve(x)
    return np.maximum(x, 0) if method.options.nonnegative else x
