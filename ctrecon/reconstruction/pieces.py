"""Finished pieces of a long job, such as replicates or the steps of a calibration.

Each has a file of its own in one folder. So a piece is written once, and a kill can cost only the one in hand.
"""

import json
import logging
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ctrecon.errors import InputError, RunError
from ctrecon.io import stored
from ctrecon.io.locks import clear_partials
from ctrecon.io.output import atomic

FORMAT = 1
_KIND, _ENDING = "piece of a checkpoint", ".piece.h5"
log = logging.getLogger("ctrecon")


class Pieces:
    def __init__(self, folder: Path) -> None:
        self.folder, self.warned = folder, False

    def save(self, name: str, arrays: Mapping[str, np.ndarray], notes: dict[str, Any]) -> None:
        """The job can do without it, so a failure only gives a warning."""
        try:
            with atomic(self._path(name)) as partial, stored.writing(partial, _KIND, FORMAT) as file:
                file.attrs["notes"] = json.dumps(notes)
                file.update(arrays)
        except (InputError, RunError) as error:
            if not self.warned:
                log.warning("%s. The work goes on, but would be done again after a stop.", error)
            self.warned = True

    def read(self, name: str, take: Callable[[h5py.File, dict[str, Any]], Any]) -> Any:
        """What `take` makes of the arrays and the notes; or None, if the piece is missing or damaged."""
        if not self._path(name).is_file():
            return None
        try:
            with stored.reading(self._path(name), _KIND, FORMAT) as file:
                return take(file, json.loads(file.attrs["notes"]))
        except InputError:
            log.warning("%s is damaged, so that piece of the work is done again.", self._path(name))
            return None

    def discard(self) -> None:
        """Whatever else is in the folder stays."""
        clear_partials(self.folder)
        with suppress(OSError):
            for path in [path for path in self.folder.iterdir() if path.name.endswith(_ENDING)]:
                path.unlink()
            self.folder.rmdir()

    def _path(self, name: str) -> Path:
        return self.folder / f"{name}{_ENDING}"
