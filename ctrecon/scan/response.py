"""Everything that turns line integrals into an acquisition's signal, and the calibration file that stores it."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ctrecon.errors import InputError
from ctrecon.io import stored
from ctrecon.io.output import atomic
from ctrecon.physics.spectra import Spectra

FORMAT = 1
_ARRAYS = ("open_beam", "gain", "scatter")
_NUMBERS = ("glare", "dead_time", "pileup")


@dataclass(frozen=True, eq=False)
class Response:
    spectra: Spectra
    open_beam: np.ndarray | None = None  # counts [bin, pixel or 1] where there is no flat, if they are known
    gain: np.ndarray = field(default_factory=lambda: np.ones(1))  # [bin], what air reads, as a share of the open beam
    scatter: np.ndarray = field(default_factory=lambda: np.zeros(1))  # [bin], a share of the open beam
    glare: float = 0.0
    dead_time: float = 0.0  # over the exposure
    pileup: float = 0.0


def save_calibration(path: Path, responses: list[Response], notes: list[str]) -> None:
    with atomic(path) as partial, stored.writing(partial, "calibration", FORMAT) as file:
        file.attrs["notes"] = "\n".join(notes)
        for n, response in enumerate(responses):
            group = file.create_group(str(n))
            group["energies_keV"], group["spectra"] = response.spectra.energies, response.spectra.counts
            group.update({key: getattr(response, key) for key in _ARRAYS if getattr(response, key) is not None})
            group.attrs.update({key: getattr(response, key) for key in _NUMBERS})


def load_calibration(path: Path, inside: str | None, index: int) -> Response:
    """With no number inside the file, acquisition `index` takes the entry of its own number."""
    with stored.reading(path, "calibration", FORMAT) as file:
        if (name := inside or str(index)) not in file:
            raise InputError(f"{path} has no entry {name}; it holds {', '.join(file)}")
        group = file[name]
        fields: dict[str, Any] = {key: group[key][...] for key in _ARRAYS if key in group} | {
            k: float(group.attrs[k]) for k in _NUMBERS
        }
        return Response(Spectra(group["energies_keV"][...], group["spectra"][...]), **fields)
