"""A run's whole state in one HDF5 file.

Rays are stored by view and images whole, so the ranks, chunks and slabs may differ on resuming.
"""

import json
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ctrecon.arrays import Array, to_host
from ctrecon.backend.ranks import Ranks
from ctrecon.errors import InputError, RunError
from ctrecon.io import output, stored
from ctrecon.io.signals import signals_held
from ctrecon.model.problem import Problem
from ctrecon.reconstruction.options import Options
from ctrecon.reconstruction.origin import ROUNDING, Origin
from ctrecon.reconstruction.setup import Stage
from ctrecon.scan.faults.corrections import Cleaning
from ctrecon.slabs import SlabArray, read_slabs, write_slabs
from ctrecon.solvers.loop import History, Settling, Solver

FORMAT = 1
_KIND = "checkpoint"
_OTHER_AXIS = 2e-3  # relative, in a scan's summaries. The first release found an axis from data cleaned otherwise
_LISTS = ("objective", "seconds", "gap")


@dataclass(frozen=True)
class Header:
    """All of a checkpoint that says which run it belongs to, and how far that had come."""

    path: Path
    origin: Origin
    stronger: list[float]  # the strengths that a sweep solved before
    stated_cleaning: Cleaning | None  # the first release states none
    stage: Stage
    iterations: int

    @property
    def cleaning(self) -> Cleaning:
        return Cleaning.PIXELS if self.stated_cleaning is None else self.stated_cleaning

    def check_settings(self, saved: Options, options: Options) -> None:
        now = options.defining()
        changed = [f"{key} was {was!r}" for key, was in saved.defining().items() if now[key] != was]
        if self.stronger != list(options._stronger):
            changed.append(f"the strengths before it were {self.stronger}")
        if changed:
            raise InputError(f"{self.path} was made with other settings: {', '.join(changed)}")

    def check_scan(self, problem: Problem) -> None:
        now, acquisitions = Origin.of(problem, {}), [loaded.acquisition for loaded in problem.loaded]
        found_anew = self.stated_cleaning is None and any(each.placement.find_axis for each in acquisitions)
        if not now.has_scan_of(self.origin, _OTHER_AXIS if found_anew else ROUNDING):
            detectors = (each.keys.detector for each in acquisitions)
            older = now.has_data_of(self.origin) and any(
                d and d.fluoresces and d.fluorescence is None for d in detectors
            )
            hint = ". If the first release made it, put ctrecon_format = 1 at the top of the description"
            raise InputError(f"{self.path} was made from another scan{hint if older else ''}")


def read_header(path: Path) -> Header:
    with stored.reading(path, _KIND, FORMAT, large_arrays=False) as file:
        attributes = file.attrs
        return Header(
            path,
            Origin(
                json.loads(attributes["settings"]), file["checksums"][...].tolist(), file["summaries"][...].tolist()
            ),
            json.loads(attributes.get("stronger", "[]")),
            Cleaning(int(attributes["cleaning"])) if "cleaning" in attributes else None,
            Stage(**{key: attributes[key].item() for key in vars(Stage()) if key in attributes}),
            len(file["history/objective"]),
        )


def verify(path: Path, ranks: Ranks) -> None:
    """Refuse a file of which any part is damaged. The ranks share the reading."""
    stored.verify(path, _KIND, FORMAT, team=ranks)


def remove(path: Path) -> None:
    """Unless a command has found it to be another run's."""
    with output.reserved([path], overwrite=True):
        output.discard(path)


class Checkpoint:
    """`learnt` is the prior's state, which a solver without blocks does not hold itself."""

    has_ended = False  # if set, the solve that is restored takes no further step

    def __init__(self, path: Path, options: Options, learnt: dict[str, Array]) -> None:
        self.path, self.options, self.learnt = path, options, learnt

    def read_stage(self, problem: Problem) -> Stage:
        (header := read_header(self.path)).check_scan(problem)
        return header.stage

    def save(
        self, problem: Problem, stage: Stage, solver: Solver | None, settling: Settling | None, history: History
    ) -> None:
        """The file that is there stays until the new one has been read back from the disk, and found whole."""
        ranks = problem.ranks
        partial = ranks.gather(output.partial_name(self.path))[0]

        def write() -> None:
            with stored.writing(partial, _KIND, FORMAT, last=ranks.rank == ranks.size - 1) as file:
                if ranks.rank == 0:
                    self._write_header(file, problem, stage, history)
                self._write_state(file, problem, solver, settling)
            _send_to_disk(partial)

        try:
            for rank in range(ranks.size):
                _on_one_rank(ranks, rank, write)
            verify(partial, ranks)
            _on_one_rank(ranks, 0, lambda: output.publish(partial, self.path))
        except (InputError, RunError) as error:
            raise RunError(f"{self.path} could not be written, and is as it was: {error}") from None
        finally:
            if ranks.rank == 0:
                partial.unlink(missing_ok=True)

    def restore(self, problem: Problem, solver: Solver, settling: Settling, history: History) -> None:
        with stored.reading(self.path, _KIND, FORMAT, team=problem.ranks) as file:
            history.converged = self.has_ended or bool(file.attrs["converged"])
            for key in _LISTS:
                setattr(history, key, file["history"][key][...].tolist())
            for name, owner, key in _attributes(solver, settling):
                if name in file:
                    setattr(owner, key, _restored(file[name], getattr(owner, key), problem))
            for name, store, key in _prior_arrays(solver, self.learnt):
                store[key] = _restored(file[name], store.get(key), problem)
            for name, store, key, views, _ in _ray_arrays(problem, solver):
                store[key] = problem.backend.array(file[name][:, views.start : views.stop])

    def _write_header(self, file: h5py.File, problem: Problem, stage: Stage, history: History) -> None:
        origin = Origin.of(problem, self.options.defining())
        file.attrs.update(vars(stage), settings=json.dumps(origin.settings), cleaning=int(problem.clean))
        file.attrs.update(converged=history.converged, stronger=json.dumps(self.options._stronger))
        file.update(checksums=np.array(origin.checksums, np.uint64), summaries=np.array(origin.summaries))
        file.update({f"history/{key}": getattr(history, key) for key in _LISTS})

    def _write_state(self, file: h5py.File, problem: Problem, solver: Solver | None, settling: Settling | None) -> None:
        """This rank's share of it."""
        values = {name: getattr(owner, key) for name, owner, key in _attributes(solver, settling)}
        values |= {name: store[key] for name, store, key in _prior_arrays(solver, self.learnt)}
        for name, value in values.items():
            if isinstance(value, SlabArray):
                write_slabs(value, file.require_dataset(name, value.shape, value.dtype))
            elif value is not None and problem.ranks.rank == 0:
                file[name] = to_host(value)
        for name, store, key, views, count in _ray_arrays(problem, solver):
            array = to_host(store[key])
            dataset = file.require_dataset(name, (len(array), count, *array.shape[2:]), array.dtype)
            dataset[:, views.start : views.stop] = array


def _on_one_rank(ranks: Ranks, rank: int, action: Callable[[], None]) -> None:
    """The others wait for it, and hear of a failure."""
    failure = None
    if ranks.rank == rank:
        try:
            with signals_held():
                action()
        except (OSError, RunError) as error:
            failure = str(error)
    if (failure := ranks.gather(failure)[rank]) is not None:
        raise RunError(failure)


def _send_to_disk(path: Path) -> None:
    """And have the system forget its copy, so that the next reading is of what the disk holds."""
    with path.open("rb+") as file:
        os.fsync(file.fileno())
        if hasattr(os, "posix_fadvise"):
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def _restored(dataset: h5py.Dataset, present: Any, problem: Problem) -> Any:
    """A number, or an array. That is the `present` one where there is one, so that no second copy is made."""
    if not dataset.ndim:
        return dataset[()].item()
    dims = problem.grid.dims
    if dims < 3 or dataset.shape[-dims:] != problem.grid.shape:  # it is small
        return problem.backend.array(dataset[...])
    image = present if getattr(present, "shape", None) == dataset.shape else problem.zeros(*dataset.shape[:-dims])
    read_slabs(dataset, image)
    return image


def _attributes(solver: Solver | None, settling: Settling | None) -> list[tuple[str, Any, str]]:
    owners: dict[str, Any] = {"solver": solver, "settling": settling}
    present = {group: owner for group, owner in owners.items() if owner is not None}
    return [(f"{group}/{name}", owner, key) for group, owner in present.items() for name, key in owner.SAVED.items()]


def _prior_arrays(solver: Solver | None, learnt: dict[str, Array]) -> list[tuple[str, Any, str]]:
    """For each: its name, and its store and key."""
    if not (blocks := getattr(solver, "blocks", [])):
        return [(f"priors/0/{key}", learnt, key) for key in ("line", "across") if key in learnt]
    shared = [block for block in blocks if not block.local]
    return [(f"priors/{n}/{key}", block.store, key) for n, block in enumerate(shared) for key in block.KEPT]


def _ray_arrays(problem: Problem, solver: Solver | None) -> list[tuple[str, Any, str, range, int]]:
    """For each: its name, its store and key, its views, and how many views its group has."""
    local = (block for block in getattr(solver, "blocks", []) if block.local)
    return [
        (f"rays/{n}/{key}", block.store, key, part.views, problem.groups[n].geometry.views)
        for block, (n, part) in zip(local, problem.each_part(), strict=False)
        for key in block.KEPT
    ]
