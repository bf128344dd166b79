"""A run's whole state in one HDF5 file. Rays are stored by view, so the ranks and chunks may differ on resuming."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from ctrecon.arrays import Array, to_host
from ctrecon.errors import InputError, RunError
from ctrecon.io import output, stored
from ctrecon.model.problem import Problem
from ctrecon.projectors.geometry import Beams
from ctrecon.reconstruction.options import Options
from ctrecon.reconstruction.setup import Stage
from ctrecon.scan.faults.corrections import Cleaning
from ctrecon.solvers.loop import History, Settling, Solver

FORMAT = 1
# Relative differences in a scan's summaries. The first release found an axis from data that were cleaned otherwise.
_ROUNDING, _OTHER_AXIS = 2e-6, 2e-3
_LISTS = ("objective", "seconds", "gap")


def stored_settings(path: Path) -> dict[str, Any]:
    with stored.reading(path, "checkpoint", FORMAT) as file:
        return json.loads(file.attrs["settings"])


def stored_cleaning(path: Path) -> Cleaning:
    """A run goes on with the corrections that it began with."""
    with stored.reading(path, "checkpoint", FORMAT) as file:
        return Cleaning(int(file.attrs.get("cleaning", Cleaning.PIXELS)))


def check_settings(path: Path, saved: Options, options: Options) -> None:
    now = options.defining()
    if changed := [f"{key} was {was!r}" for key, was in saved.defining().items() if now[key] != was]:
        raise InputError(f"{path} was made with other settings: {', '.join(changed)}")


class Checkpoint:
    """`learnt` is the prior's state, which a solver without blocks does not hold itself."""

    def __init__(self, path: Path, options: Options, learnt: dict[str, Array]) -> None:
        self.path, self.settings, self.learnt = path, options.defining(), learnt

    def read_stage(self, problem: Problem) -> Stage:
        with stored.reading(self.path, "checkpoint", FORMAT) as file:
            saved, (checksums, summaries) = file["summaries"][...], _identity(problem).values()
            same = np.array_equal(file["checksums"], checksums) and saved.shape == summaries.shape
            found_anew = "cleaning" not in file.attrs and any(a.acquisition.placement.find_axis for a in problem.loaded)
            if not (same and np.allclose(saved, summaries, _OTHER_AXIS if found_anew else _ROUNDING, 0)):
                detectors = (loaded.acquisition.keys.detector for loaded in problem.loaded)
                older = same and any(d and d.fluoresces and d.fluorescence is None for d in detectors)
                hint = ". If the first release made it, put ctrecon_format = 1 at the top of the description"
                raise InputError(f"{self.path} was made from another scan{hint if older else ''}")
            return Stage(**{key: file.attrs[key].item() for key in vars(Stage()) if key in file.attrs})

    def save(self, problem: Problem, stage: Stage, solver: Solver, settling: Settling, history: History) -> None:
        ranks = problem.ranks
        partial = ranks.gather(output.partial_name(self.path))[0]
        try:
            for _ in ranks.turns():
                with stored.writing(partial, "checkpoint", FORMAT) as file:
                    if ranks.rank == 0:
                        file.attrs.update(vars(stage), settings=json.dumps(self.settings), cleaning=int(problem.clean))
                        file.update(_identity(problem))
                        file.attrs["converged"] = history.converged
                        file.update({f"history/{key}": getattr(history, key) for key in _LISTS})
                        for name, owner, key in _attributes(solver, settling):
                            if (value := getattr(owner, key)) is not None:
                                file[name] = to_host(value)
                    for name, store, key, views, count in _arrays(problem, solver, self.learnt):
                        if count or ranks.rank == 0:
                            array = to_host(store[key])
                            shape = (len(array), count, *array.shape[2:]) if count else array.shape
                            file.require_dataset(name, shape, array.dtype)[views] = array
            if ranks.rank == 0:
                output.publish(partial, self.path)
        except OSError as error:
            raise RunError(f"{self.path} could not be written, and is as it was: {error}") from None
        finally:
            if ranks.rank == 0:
                partial.unlink(missing_ok=True)
        ranks.gather(None)

    def restore(self, problem: Problem, solver: Solver, settling: Settling, history: History) -> None:
        with stored.reading(self.path, "checkpoint", FORMAT) as file:
            history.converged = bool(file.attrs["converged"])
            for key in _LISTS:
                setattr(history, key, file["history"][key][...].tolist())
            for name, owner, key in _attributes(solver, settling):
                if name in file:
                    value = file[name][...]
                    setattr(owner, key, problem.backend.array(value) if value.ndim else value.item())
            for name, store, key, views, _ in _arrays(problem, solver, self.learnt):
                store[key] = problem.backend.array(file[name][views])


def _identity(problem: Problem) -> dict[str, np.ndarray]:
    """The stored data exactly, and all else by weighted sums, which may differ in rounding between machines."""

    def summary(values: np.ndarray) -> float:
        return float(np.abs(values.ravel()) @ (2 + np.sin(np.arange(values.size))))

    summaries = [*problem.grid.box, problem.grid.pixel]
    for loaded in problem.loaded:
        response, rays = loaded.acquisition.response, loaded.geometry
        spectra, mu = response.spectra.through(problem.materials)
        arrays = [rays.source, rays.centre, rays.across, rays.up] if isinstance(rays, Beams) else [rays.matrix.data]
        arrays += [*(mu * spectra.average().shares().sum(1, keepdims=True)).T, spectra.shares(), response.scatter]
        summaries += [*map(summary, arrays), *loaded.totals, loaded.axis, response.glare]
    checksums = np.array([loaded.checksum for loaded in problem.loaded], np.uint64)
    return {"checksums": checksums, "summaries": np.array(summaries, float)}


def _attributes(solver: Solver, settling: Settling) -> list[tuple[str, Any, str]]:
    owners: dict[str, Any] = {"solver": solver, "settling": settling}
    return [(f"{group}/{name}", owner, key) for group, owner in owners.items() for name, key in owner.SAVED.items()]


def _arrays(problem: Problem, solver: Solver, learnt: dict[str, Array]) -> list[tuple[str, Any, str, Any, int]]:
    """For each array of a block: its name, its store and key, its place in the whole, and the views of the whole."""
    blocks = getattr(solver, "blocks", [])
    arrays: list[tuple[str, Any, str, Any, int]] = []
    for block, (n, part) in zip((b for b in blocks if b.local), problem.each_part(), strict=False):
        views, count = np.s_[:, part.views.start : part.views.stop], problem.groups[n].geometry.views
        arrays += [(f"rays/{n}/{key}", block.store, key, views, count) for key in block.KEPT]
    for n, block in enumerate(b for b in blocks if not b.local):
        arrays += [(f"priors/{n}/{key}", block.store, key, ..., 0) for key in block.KEPT]
    if not blocks:
        arrays += [(f"priors/0/{key}", learnt, key, ..., 0) for key in ("line", "across") if key in learnt]
    return arrays
