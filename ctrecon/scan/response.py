"""Everything that turns line integrals into an acquisition's signal, and the calibration file that stores it."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ctrecon.errors import InputError
from ctrecon.io import stored
from ctrecon.io.output import atomic
from ctrecon.physics.scatter import object_scatter
from ctrecon.physics.spectra import Spectra

FORMAT = 2  # adds the object's scatter; a file without that is still written as 1
_ARRAYS = ("open_beam", "gain", "scatter")
_NUMBERS = ("glare", "dead_time", "pileup")
_KERNEL = ("object_scatter", "object_scatter_mm")


@dataclass(frozen=True, eq=False)
class Response:
    spectra: Spectra
    open_beam: np.ndarray | None = None  # counts [bin, pixel or 1] where there is no flat, if they are known
    gain: np.ndarray = field(default_factory=lambda: np.ones(1))  # [bin], what air reads, as a share of the open beam
    scatter: np.ndarray = field(default_factory=lambda: np.zeros(1))  # [bin], a share of the open beam
    glare: float = 0.0
    dead_time: float = 0.0  # over the exposure
    pileup: float = 0.0
    object_scatter: float = 0.0  # scatter over primary behind a wide slab, for each unit of −ln T
    object_scatter_mm: float = 0.0  # the deviation of its kernel on the detector

    def scattered(self, signal: np.ndarray, columns: int, pitch_mm: list[float] | None) -> np.ndarray:
        """The object's scatter [bin, view, pixel], as a share of the open beam."""
        if not pitch_mm:
            raise InputError("the object's scatter needs pitch_mm")
        widths = (self.object_scatter_mm / pitch_mm[0], self.object_scatter_mm / pitch_mm[-1])
        return self.object_scatter * object_scatter(signal, signal.shape[2] // columns, widths)


def save_calibration(path: Path, responses: list[Response], notes: list[str]) -> None:
    version = FORMAT if any(response.object_scatter for response in responses) else 1
    with atomic(path) as partial, stored.writing(partial, "calibration", version) as file:
        file.attrs["notes"] = "\n".join(notes)
        for n, response in enumerate(responses):
            group = file.create_group(str(n))
            group["energies_keV"], group["spectra"] = response.spectra.energies, response.spectra.counts
            group.update({key: getattr(response, key) for key in _ARRAYS if getattr(response, key) is not None})
            group.attrs.update({key: getattr(response, key) for key in (*_NUMBERS, *_KERNEL)})


def stored_warnings(path: Path) -> list[str]:
    """Those that a calibration gave when it was made."""
    with stored.reading(path, "calibration", FORMAT) as file:
        notes = str(file.attrs.get("notes", "")).splitlines()
    return [note.removeprefix("Warning: ") for note in notes if note.startswith("Warning: ")]


def load_calibration(path: Path, inside: str | None, index: int) -> Response:
    """With no number inside the file, acquisition `index` takes the entry of its own number."""
    with stored.reading(path, "calibration", FORMAT) as file:
        if (name := inside or str(index)) not in file:
            raise InputError(f"{path} has no entry {name}; it holds {', '.join(file)}")
        group = file[name]
        fields: dict[str, Any] = {key: group[key][...] for key in _ARRAYS if key in group} | {
            k: float(group.attrs[k]) for k in _NUMBERS
        }
        fields |= {key: float(group.attrs[key]) for key in _KERNEL if key in group.attrs}
        return Response(Spectra(group["energies_keV"][...], group["spectra"][...]), **fields)
